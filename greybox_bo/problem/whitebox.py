"""The user's equations, compiled: states, objective and limits at given x and y."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.compiled import CompiledModel, Row
from greybox_bo.nlp.rows import RowSet
from greybox_bo.nlp.solver import CONSTRAINT_TOLERANCE, GreyboxIpopt
from greybox_bo.nlp.square import SquareSystem, starting_values
from greybox_bo.nlp.structure import downstream, solve_order
from greybox_bo.problem.cloning import quiet_clone
from greybox_bo.problem.declaration import Intermediate
from greybox_bo.problem.diagnosis import degrees_of_freedom, listing
from greybox_bo.problem.limits import LimitSet, limits_of

EARLIER_STARTS = 3
SCATTERED_STARTS = 16


@dataclass(frozen=True, eq=False)
class Solution:
    values: np.ndarray  # by slot; NaN for a state without solution
    objective: float  # in the user's sense; NaN if there is no solution
    limits: np.ndarray  # g for each of the white box's limits
    broken: np.ndarray  # which of them do not hold

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.objective))

    @property
    def feasible(self) -> bool:
        return self.exists and not self.broken.any()


class WhiteBox:
    """`x`, `y` and `inputs` (for each intermediate) are slots of `compiled`.

    A slot is `uncertain` if its value depends on an intermediate.
    """

    def __init__(self, model: Any, decisions: list[Any], intermediates: list[Intermediate]) -> None:
        self.model = model
        self.compiled = compiled = CompiledModel(model)
        self.x = compiled.slots(decisions)
        self.y = compiled.slots(y.var for y in intermediates)
        self.inputs = [compiled.slots(y.inputs or ()) for y in intermediates]
        self._check_parts()
        self.sign = 1.0 if compiled.objective.source.sense == pyo.minimize else -1.0

        x, y = set(self.x.tolist()), set(self.y.tolist())
        free = np.flatnonzero(compiled.translator.is_free).tolist()
        states = [slot for slot in free if slot not in x and slot not in y]
        self._check_continuous([*y, *states])
        equations = [r for r in compiled.rows if r.is_equality and not x.issuperset(r.variables)]
        blocks = solve_order(equations, states)
        if blocks is None:
            raise degrees_of_freedom(compiled, equations, states)
        self.blocks = blocks
        self.uncertain = downstream(blocks, y)
        self.bounds = compiled.variable_bounds()
        self.start = starting_values(compiled, self.bounds)
        self._system = SquareSystem(compiled, blocks, self.bounds)
        self._objective = RowSet(compiled.translator, [compiled.objective])

        conditions = [r for r in compiled.rows if not r.is_equality or x.issuperset(r.variables)]
        self._check_constants([row for row in conditions if not row.variables])
        self.limits = limits_of(compiled, [row for row in conditions if row.variables], states)
        self._limits = LimitSet(compiled, self.limits)
        self._is_bound = np.array([isinstance(limit.body, int) for limit in self.limits], bool)
        self.uncertain_limits = [
            i for i, limit in enumerate(self.limits) if not self.uncertain.isdisjoint(limit.slots)
        ]

    def solve(self, x: Any, y: Any, earlier: Sequence[Solution] = ()) -> Solution:
        """The first root found that lies within the states' bounds, or else the first found."""
        first = None
        for values in self._starts(x, y, earlier):
            values[:, self.x], values[:, self.y] = x, y
            solved = self._system.solve(values)
            objective = np.where(solved, self._objective.residuals(values)[:, 0], np.nan)
            g, tolerance = self._limits(values)
            objective[~np.isfinite(objective)] = np.nan
            for found in map(Solution, values, objective.tolist(), g, ~(g <= tolerance)):
                if found.exists and not found.broken[self._is_bound].any():
                    return found
                if first is None or (found.exists and not first.exists):
                    first = found
            assert first is not None
            if first.exists and len(values) > EARLIER_STARTS:
                break  # IPOPT is for finding a root at all
        assert first is not None
        return first

    def copy_model(self) -> tuple[Any, Any]:
        """A clone of the model, and a function from its components to their clones."""
        model, memo = quiet_clone(self.model)
        return model, lambda component: memo[id(component)]

    def _starts(self, x: Any, y: Any, earlier: Sequence[Solution]) -> Iterator[np.ndarray]:
        yield self.start[None].copy()
        if self._system.is_explicit:
            return
        recent = [solution.values for solution in earlier if solution.exists][-EARLIER_STARTS:]
        if recent:
            yield np.array(recent[::-1])
        yield self._scattered.copy()
        model, twin, solver = self._simulation
        for slot, value in zip([*self.x, *self.y], [*x, *y], strict=True):
            twin[slot].fix(float(value), skip_validation=True)
        for slot in twin.keys() & set(self._system.unknowns.tolist()):
            twin[slot].set_value(float(self.start[slot]), skip_validation=True)
        if pyo.check_optimal_termination(solver.solve(model)):
            values = self.start.copy()
            values[list(twin)] = [variable.value for variable in twin.values()]
            yield values[None]

    @cached_property
    def _scattered(self) -> np.ndarray:
        """Fixed starts: across the bounds where there are two, else around the initial value."""
        unknowns, (lower, upper) = self._system.unknowns, self.bounds
        rng = np.random.default_rng(0)
        shape = SCATTERED_STARTS, len(unknowns)
        start, low, high = self.start[unknowns], lower[unknowns], upper[unknowns]
        around = start + np.where(start == 0, 1, start) * rng.standard_cauchy(shape)
        with np.errstate(invalid="ignore"):
            across = low + (high - low) * rng.random(shape)
        values = np.tile(self.start, (SCATTERED_STARTS, 1))
        values[:, unknowns] = np.where(np.isfinite(across), across, np.clip(around, low, high))
        return values

    @cached_property
    def _simulation(self) -> tuple[Any, dict[int, Any], GreyboxIpopt]:
        """The equations alone, for IPOPT to try where Newton's method fails."""
        model, clone_of = self.copy_model()
        clone_of(self.compiled.objective.source).deactivate()
        for limit, is_bound in zip(self.limits, self._is_bound, strict=True):
            if not is_bound:
                clone_of(limit.component).deactivate()
        twin = {slot: clone_of(variable) for slot, variable in self.compiled.variables.items()}
        return model, twin, GreyboxIpopt(options={"max_iter": 200})

    def _check_parts(self) -> None:
        compiled = self.compiled
        if compiled.objective.source is None:
            raise ProblemError(
                f"model '{self.model.name}' has no active objective. Add or activate one Objective."
            )
        boxes = [box for box, _, _ in compiled.foreign_boxes]
        boxes += [row.source[0] for row in compiled.rows if isinstance(row.source, tuple)]
        if boxes:
            raise ProblemError(
                f"the white box holds the grey-box block '{boxes[0].name}'. Declare its outputs "
                "as intermediates, or write it as an ExternalFunction."
            )
        for slot, value in enumerate(compiled.translator.values()):
            source = compiled.translator.sources[slot]
            if np.isnan(value) and not compiled.translator.is_free[slot]:
                raise ProblemError(f"'{source.name}' is a constant without a value. Give it one.")
        for variable in compiled.variables.values():
            if variable.model() is not self.model:
                raise ProblemError(
                    f"the equations use '{variable.name}', which belongs to another model. "
                    "Pass the model that holds all variables."
                )

    def _check_continuous(self, slots: list[int]) -> None:
        variables = [self.compiled.variables.get(slot) for slot in slots]
        if discrete := [v for v in variables if v is not None and not v.is_continuous()]:
            raise ProblemError(
                f"only decisions can be discrete, unlike {listing(discrete)}. List it under "
                "decisions, fix it, or relax its domain to Reals."
            )

    def _check_constants(self, rows: list[Row]) -> None:
        limits = limits_of(self.compiled, rows, [])
        g = LimitSet(self.compiled, limits)(self.start[None])[0][0]
        for limit, excess in zip(limits, g, strict=True):
            if not excess <= CONSTRAINT_TOLERANCE:
                raise ProblemError(
                    f"constraint '{limit.component.name}' has no free variable and does not hold. "
                    "Deactivate it, or unfix one of its variables."
                )
