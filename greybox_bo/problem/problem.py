"""`Problem`: a Pyomo model with its decisions and intermediates."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.network import Arc

from greybox_bo.errors import ProblemError, UnsupportedModelError, WhiteBoxError
from greybox_bo.problem import declaration
from greybox_bo.problem.cloning import quiet_clone
from greybox_bo.problem.cutting import in_variables
from greybox_bo.problem.diagnosis import no_solution
from greybox_bo.problem.domain import Domain
from greybox_bo.problem.whitebox import Solution, WhiteBox

OF_VALUE, OF_RANGE = 1e-9, 1e-15  # the rounding by which a told decision may miss its bounds


@dataclass(frozen=True)
class Evaluation:
    """The white box, solved. `evaluation[name]` is short for `evaluation.values[name]`."""

    objective: float
    feasible: bool
    values: dict[str, float] = field(repr=False)  # every variable's, by name
    violations: dict[str, float]  # by how much each broken constraint or bound is broken

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def load_into(self, model: Any) -> None:
        """Set the variables of `model`, the one that the problem was made from, to these values."""
        variables = {v.name: v for v in model.component_data_objects(pyo.Var)}
        if not variables.keys() & self.values.keys():
            raise ProblemError(
                f"model '{model.name}' has none of this problem's variables. "
                "Pass the model that the problem was made from."
            )
        for name in variables.keys() & self.values.keys():
            variables[name].set_value(self.values[name], skip_validation=True)


class Problem:
    """Checks the declaration at once, and works on its own copy of `model`.

    In that copy Arcs are expanded, and decisions and intermediates are unfixed.

    Args:
        model: a constructed Pyomo model with one active objective.
        decisions: the Vars that the search sets, each bare or in a `Decision`. Each needs both
            bounds.
        intermediates: what the simulator or experiment gives: Vars, named Expressions and Ports,
            each bare or in an `Intermediate`.
        caution: the least probability with which a suggestion keeps each uncertain limit, such as
            0.95. It is at least 0.5 and less than 1. By default a suggestion may cross a limit to
            learn where it lies.

    Attributes:
        decisions: the copy's scalar Vars, in the order given.
        intermediates: one `Intermediate` for each value to tell, in the order given. A Port's
            member has a name such as "fs.unit.outlet.flow_mol[0.0]".
    """

    def __init__(
        self, model: Any, decisions: Any, intermediates: Any, *, caution: float | None = None
    ) -> None:
        if not hasattr(model, "is_constructed") or not model.is_constructed():
            raise ProblemError(
                f"expected a constructed Pyomo model, got {type(model).__name__}. "
                "Pass a ConcreteModel, or the result of create_instance()."
            )
        if model.parent_block() is not None:
            raise ProblemError(
                f"'{model.name}' is a block inside a model. Pass the whole model, and deactivate "
                "the parts that do not count."
            )
        self._caution = declaration.checked_caution(caution)
        x = declaration.expand_decisions(decisions)
        y = declaration.expand_intermediates(intermediates)
        declaration.check_roles(model, x, y)
        copy, memo = quiet_clone(model)
        declared = [given.replaced(memo[id(given.var)]) for given in x]
        self.decisions = [given.var for given in declared]
        listed = [
            given.replaced(
                memo[id(given.var)], [memo[id(u)] for u in given.inputs or ()] or self.decisions
            )
            for given in y
        ]
        for part in self.decisions + [given.var for given in listed]:
            if part.ctype is pyo.Var:
                part.unfix()
        if next(copy.component_data_objects(Arc, active=True), None) is not None:
            pyo.TransformationFactory("network.expand_arcs").apply_to(copy)
        try:
            self.intermediates = in_variables(copy, self.decisions, listed)
            declaration.check_intermediates(self.intermediates)
            self._white = WhiteBox(copy, declared, self.intermediates)
        except UnsupportedModelError as error:
            raise ProblemError(str(error)) from None
        self._domain = Domain(self._white, declared)
        self._lock = threading.RLock()  # the compiled functions reuse their buffers
        self._x_names = [variable.name for variable in self.decisions]
        self._y_names = [given.name for given in self.intermediates]

    @property
    def caution(self) -> float | None:
        """The least probability with which a suggestion keeps each uncertain limit, or None."""
        return self._caution

    def evaluate(self, x: Mapping[str, float], y: Mapping[str, float]) -> Evaluation:
        """Solve the white box. Raises `WhiteBoxError` where it has no solution."""
        point = self._point(x)
        outputs = declaration.numbers(y, self._y_names, "intermediates")
        with self._lock:
            solution = self._white.solve(point, outputs)
        if not solution.exists:
            raise WhiteBoxError(
                f"{self._no_solution(solution)} at {dict(x)}, {dict(y)}. "
                "Check these values, or give the states initial values nearer to the solution."
            )
        return self._evaluation(solution)

    def _point(self, x: Mapping[str, float]) -> list[float]:
        point = declaration.numbers(x, self._x_names, "decisions")
        for name, value in zip(self._x_names, point, strict=True):
            if not np.isfinite(value):
                raise ProblemError(f"decision '{name}' is {x[name]!r}. Give a finite number.")
        return point

    def _named(self, point: Sequence[float] | np.ndarray) -> dict[str, float]:
        """The point as users see it, with integers for integer decisions."""
        return {
            name: int(value) if integer and value == round(value) else float(value)
            for name, value, integer in zip(
                self._x_names, point, self._domain.is_integer, strict=True
            )
        }

    def _evaluation(self, solution: Solution) -> Evaluation:
        white = self._white
        solved = {id(v): solution.values[slot] for slot, v in white.compiled.variables.items()}
        values = {
            variable.name: float(value)
            for variable in white.model.component_data_objects(pyo.Var)
            if (value := solved.get(id(variable), variable.value)) is not None
        }
        violations = self._violations(solution) | self._outside_bounds(solution)
        return Evaluation(solution.objective, not violations, values, violations)

    def _violations(self, solution: Solution) -> dict[str, float]:
        """The constraints and the states' bounds that are broken."""
        return {
            self._white.limits[i].component.name: float(solution.limits[i])
            for i in np.flatnonzero(solution.broken)
            if i not in self._white.y_bounds
        }

    def _outside_bounds(self, solution: Solution) -> dict[str, float]:
        """The decisions and intermediates that lie outside their bounds or off the integers."""
        white = self._white
        x, lower, upper = solution.values[white.x], *(bound[white.x] for bound in white.bounds)
        fraction = np.abs(x - np.round(x)) * self._domain.is_integer
        excess = np.max([lower - x, x - upper, fraction], axis=0)
        outside = np.flatnonzero(excess > OF_VALUE * np.abs(x) + OF_RANGE * (upper - lower))
        return {self._x_names[j]: float(excess[j]) for j in outside} | {
            self._y_names[j]: float(solution.limits[i])
            for i, j in white.y_bounds.items()
            if solution.limits[i] > solution.tolerances[i]
        }

    def _no_solution(self, solution: Solution) -> str:
        for block in self._white.blocks:
            if not np.isfinite(solution.values[block.unknowns]).all():
                variables = self._white.compiled.variables
                if any(slot in variables for slot in block.unknowns):
                    return no_solution(block, variables)
        return f"objective '{self._white.compiled.objective.source.name}' is undefined"
