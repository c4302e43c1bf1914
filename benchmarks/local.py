"""The local methods as contenders: SciPy's COBYQA and Pyomo's trust-region method.

Both work on the unit box, and begin at the better of the given starts. They pay for each distinct
input of the black box, which gives all its outputs at once. Every point that they evaluate is
judged as ours are, also those of finite differences.
"""

import contextlib
import io
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.trustregion.TRF import TrustRegionSolver
from pyomo.core.expr import replace_expressions
from scipy.optimize import NonlinearConstraint, minimize

from benchmarks.problems import Case, Point
from benchmarks.rivals import UnitBox
from greybox_bo.problem.problem import compiled

# These settings are the best of a few that were tried on the constrained suite.
FIRST_RADIUS = 0.25  # COBYQA's, on the unit box
# Both methods near an active limit from either side, and may meet it only in the limit. So they
# aim this share of its bound inside it.
MARGIN = 1e-5
DIFFERENCE_STEP = 1e-6  # on the unit box
# At the default `minimum_feasibility`, the radius is halved wherever the tangent is off by 1e-4.
TRUST_REGION = {"trust_radius": 1.0, "minimum_feasibility": 1.0, "maximum_iterations": 500}
NLP_SOLVER = "greybox_ipopt_within_limits"


@pyo.SolverFactory.register(NLP_SOLVER)
def _ipopt_within_limits(**_: Any) -> Any:
    """By default IPOPT oversteps each limit a little, and its solution would be infeasible."""
    return pyo.SolverFactory("greybox_ipopt", options={"bound_relax_factor": 1e-12})


class Finished(Exception):
    """The run has used its budget, or has come close enough."""


class TrueModel(UnitBox):
    """A point of the unit box -> [cost, *limits], with one simulation for each new input."""

    def __init__(self, case: Case, budget: float = np.inf, enough: float = -1.0) -> None:
        super().__init__(case)
        self._case, self._budget, self._enough = case, budget, enough
        self.white = compiled(self.problem).white
        self.sign = self.white.sign
        self.written = [i for i, limit in enumerate(self.white.limits) if not limit.is_bound]
        self.limit_sizes = np.array([abs(self.white.limits[i].bound) or 1 for i in self.written])
        self._inputs = sorted(set().union(*case.inputs)) or list(range(len(self.names)))
        self._outputs: dict[bytes, np.ndarray] = {}
        self._values: dict[bytes, np.ndarray] = {}
        self.regrets: list[float] = []  # for each simulation, the least until the next

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        if (key := unit.tobytes()) not in self._values:
            y = self._simulate(unit)
            found = self.white.solve(self.point(unit), y)
            if found.feasible:
                self.regrets[-1] = min(self.regrets[-1], self._case.regret(found.objective))
            if self.regrets[-1] <= self._enough:
                raise Finished
            self._values[key] = np.array([self.sign * found.objective, *found.limits[self.written]])
        return self._values[key]

    def outputs(self, unit: np.ndarray) -> np.ndarray:
        self(unit)
        return self._simulate(unit)

    def _simulate(self, unit: np.ndarray) -> np.ndarray:
        if (key := unit[self._inputs].tobytes()) not in self._outputs:
            if len(self.regrets) >= self._budget:
                raise Finished
            y = self._case.simulate(self.named(unit))
            self._outputs[key] = np.array([y[v.name] for v in self.problem.intermediates])
            self.regrets.append(np.inf)
        return self._outputs[key]

    def ranked(self, starts: list[Point]) -> list[np.ndarray]:
        """On the unit box, by their violation and then by their cost."""
        units = [self.unit(x) for x in starts]
        return sorted(units, key=lambda unit: (np.maximum(self(unit)[1:], 0).sum(), self(unit)[0]))


def cobyqa(case: Case, starts: list[Point], budget: int, enough: float = -1.0) -> list[float]:
    """The regret of each evaluation of SciPy's COBYQA."""
    model = TrueModel(case, budget, enough)
    limits = NonlinearConstraint(lambda unit: model(unit)[1:] / model.limit_sizes, -np.inf, -MARGIN)
    with contextlib.suppress(Finished):
        minimize(
            lambda unit: model(unit)[0],
            model.ranked(starts)[0],
            method="COBYQA",
            bounds=[(0, 1)] * len(model.names),
            constraints=[limits] if model.written else [],
            # The model keeps the budget, since a point with known inputs is free.
            options={"maxfev": 2 * budget, "initial_tr_radius": FIRST_RADIUS},
        )
    return model.regrets


def trust_region(case: Case, starts: list[Point], budget: int, enough: float = -1.0) -> list[float]:
    """The regret of each evaluation of pyomo.contrib.trustregion, on an explicit white box.

    It has no restoration phase, and gives up where a step's NLP has no solution. We then start it
    again from its last point, and if that leads nowhere new, from the next of `starts`.
    """
    model = TrueModel(case, budget, enough)
    with contextlib.suppress(Finished):
        units = model.ranked(starts)
        sizes = np.abs([model.outputs(unit) for unit in units]).max(axis=0)
        for unit in units:
            tried = set()
            while unit.tobytes() not in tried:
                tried.add(unit.tobytes())
                run = TrustRegionRun(model, unit, sizes)
                if run.solve():
                    return model.regrets
                unit = run.latest
    return model.regrets


class TrustRegionRun:
    """The white box, with an ExternalFunction for each output over its size."""

    def __init__(self, model: TrueModel, start: np.ndarray, sizes: np.ndarray) -> None:
        self._model, self._start, self._sizes = model, start, sizes
        self.latest = start

    def solve(self) -> bool:
        """Whether it ended of its own accord."""
        m = self._pyomo_model()
        solver = TrustRegionSolver(solver=NLP_SOLVER, **TRUST_REGION)
        with contextlib.redirect_stdout(io.StringIO()), LoggingIntercept(io.StringIO(), "pyomo"):
            try:
                solver.solve(m, list(m.unit.values()), ext_fcn_surrogate_map_rule=self._basis)
            except ArithmeticError:
                return False
        return True

    def _pyomo_model(self) -> Any:
        model, problem = self._model, self._model.problem
        m = pyo.ConcreteModel()
        m.unit = pyo.Var(
            range(len(self._start)), bounds=(0, 1), initialize=dict(enumerate(self._start))
        )
        m.y = pyo.Var(
            range(len(self._sizes)), initialize=dict(enumerate(self._scaled(self._start)))
        )
        m.black_box = pyo.Constraint(m.y.index_set())
        for i in m.y:
            function = self._external_function(i)
            m.add_component(f"output_{i}", function)
            m.black_box[i] = m.y[i] == function(*m.unit.values())

        terms = {
            id(x): model.lower[j] + model.width[j] * m.unit[j]
            for j, x in enumerate(problem.decisions)
        }
        terms |= {id(y.var): self._sizes[i] * m.y[i] for i, y in enumerate(problem.intermediates)}
        source = problem.decisions[0].model()
        (objective,) = source.component_data_objects(pyo.Objective, active=True)
        m.cost = pyo.Objective(expr=model.sign * replace_expressions(objective.expr, terms))
        m.limits = pyo.ConstraintList()
        for i, size in zip(model.written, model.limit_sizes, strict=True):
            limit = model.white.limits[i]
            body = replace_expressions(source.find_component(limit.component.name).body, terms)
            margin = MARGIN if i in model.white.uncertain_limits else 0  # IPOPT meets the others
            m.limits.add(limit.sign * (body - limit.bound) / size <= -margin)
        return m

    def _external_function(self, i: int) -> Any:
        """Of lambdas, since the method clones the model, and would copy a bound method's object."""
        return pyo.ExternalFunction(
            lambda *unit: self._value(i, unit), lambda unit, _fixed: self._gradient(i, unit)
        )

    def _scaled(self, unit: np.ndarray) -> np.ndarray:
        return self._model.outputs(unit) / self._sizes

    def _value(self, i: int, unit: Any) -> float:
        self.latest = np.clip(unit, 0, 1)
        return float(self._scaled(self.latest)[i])

    def _gradient(self, i: int, unit: Any) -> list[float]:
        """By forward differences, or backward ones at an upper bound."""
        unit = np.clip(unit, 0, 1)
        steps = np.where(unit + DIFFERENCE_STEP <= 1, DIFFERENCE_STEP, -DIFFERENCE_STEP)
        here = self._scaled(unit)[i]
        moved = np.array([self._scaled(point)[i] for point in unit + np.diag(steps)])
        return ((moved - here) / steps).tolist()

    def _basis(self, constraint: Any, call: Any) -> Any:
        """The tangent at the start. The method's first NLP has this in place of the black box."""
        i, start = constraint.index(), self._start.tolist()
        terms = zip(self._gradient(i, start), call.args, start, strict=False)
        return self._value(i, start) + sum(slope * (unit - at) for slope, unit, at in terms)
