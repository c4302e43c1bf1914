"""A flowsheet with its true laws, solved by IPOPT: the simulator, and the reference optimum."""

import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.problems import Point


class WholeModel:
    """A copy of a flowsheet with its true laws. Each solve begins at the values that it came with.

    Args:
        legs: the solves in which to walk from that point to given decisions.
        halvings: how often a leg that fails may be split in two.
        settings: for "greybox_ipopt".
    """

    def __init__(self, model: Any, legs: int = 1, halvings: int = 0, **settings: Any) -> None:
        with quiet():  # Pyomo reports index sets that it cannot copy, which no equation needs
            self.model = model.clone()
        self._legs, self._halvings = legs, halvings
        self._solver = pyo.SolverFactory("greybox_ipopt", **settings)
        self._variables = list(self.model.component_data_objects(pyo.Var))
        self._initial = self._values()
        constraints = self.model.component_data_objects(pyo.Constraint, active=True)
        self._goals = [objective_of(self.model), *(c for c in constraints if not c.equality)]

    def simulate(self, x: Point, outputs: Sequence[str]) -> Point:
        """Solve the equations alone. Raises `RuntimeError` if that fails."""
        self._restore(self._initial)
        for goal in self._goals:
            goal.deactivate()
        decisions = [self.model.find_component(name) for name in x]
        path = np.linspace([var.value for var in decisions], list(x.values()), self._legs + 1)
        for point in path[1:]:
            self._walk(decisions, point, self._halvings)
        return {name: self.model.find_component(name).value for name in outputs}

    def optimize(self, start: Point, given: Point | None = None) -> tuple[float, Point]:
        """The local optimum that is reached from these decisions, and its own decisions."""
        try:
            self.simulate(start | (given or {}), [])
        except RuntimeError:  # IPOPT needs no feasible start
            self._restore(self._initial)
        for name, value in (given or {}).items():
            self.model.find_component(name).fix(value)
        return self.optimize_from_here(start)

    def optimize_from_here(self, start: Point, **options: float) -> tuple[float, Point]:
        """The same from the values that the model holds, with these further options of IPOPT."""
        decisions = [self.model.find_component(name) for name in start]
        for var, value in zip(decisions, start.values(), strict=True):
            var.set_value(value, skip_validation=True)
            var.unfix()
        for goal in self._goals:
            goal.activate()
        results = self._solver.solve(self.model, options={"max_iter": 500} | options)
        pyo.assert_optimal_termination(results)
        return pyo.value(self._goals[0]), {var.name: var.value for var in decisions}

    def _walk(self, decisions: list[Any], point: np.ndarray, halvings: int) -> None:
        before, halfway = self._values(), (point + [var.value for var in decisions]) / 2
        for var, value in zip(decisions, point.tolist(), strict=True):
            var.fix(value, skip_validation=True)
        results = self._solver.solve(self.model)
        if halvings and not pyo.check_optimal_termination(results):
            self._restore(before)
            self._walk(decisions, halfway, halvings - 1)
            self._walk(decisions, point, halvings - 1)
        else:
            pyo.assert_optimal_termination(results)

    def _values(self) -> list[float | None]:
        return [var.value for var in self._variables]

    def _restore(self, values: list[float | None]) -> None:
        for var, value in zip(self._variables, values, strict=True):
            var.set_value(value, skip_validation=True)


def objective_of(model: Any) -> Any:
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return objective


@contextmanager
def quiet() -> Iterator[None]:
    logging.disable(logging.ERROR)
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(logging.NOTSET)
