"""The user's equations, compiled: states, objective and limits at given x and y."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core.pyomoobject import PyomoObject
from pyomo.dae import DerivativeVar, Integral

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.equations.square import SquareSystem, starting_values
from greybox_bo.nlp.equations.structure import downstream, needed_for, solve_order
from greybox_bo.nlp.solver.greybox_ipopt import CONSTRAINT_TOLERANCE
from greybox_bo.nlp.translation.compiled import CompiledModel, Row
from greybox_bo.nlp.translation.rows import RowSet
from greybox_bo.nlp.types import Block, Clones, Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.diagnosis import degrees_of_freedom, listing
from greybox_bo.problem.rewrite.cloning import quiet_clone
from greybox_bo.problem.rewrite.preparation import Prepared
from greybox_bo.problem.space import Space
from greybox_bo.problem.whitebox.limits import LimitSet, limits_of, newton_bounds
from greybox_bo.problem.whitebox.roots import RootFinder
from greybox_bo.problem.whitebox.sites import Sites

logger = logging.getLogger(__name__)

NOISE_REACH = 4  # standard deviations


@contextmanager
def errors_logged(where: str) -> Iterator[None]:
    """Go on after an error from the user's external functions: a study must stay readable."""
    try:
        yield
    except Exception:
        logger.exception("the white box raised an error %s", where)


@dataclass(frozen=True, eq=False)
class Solution:
    """The white box at one point. `feasibility.judged` adds `excused` and `outside`."""

    values: np.ndarray  # by slot; NaN for a state without solution
    objective: float  # in the user's sense; NaN if there is no solution
    limits: np.ndarray  # g for each of the white box's limits
    tolerances: np.ndarray  # how far above zero each g may be
    excused: np.ndarray | float = 0.0  # and how much further, since the decisions were rounded
    outside: dict[int, float] = field(default_factory=dict)  # decisions off the box, and how far
    is_settled: bool = True  # False if the search for the slacks' best values has failed
    slack_limits: tuple[int, ...] = ()  # the numbers of the limits that the slacks are to keep
    from_model: tuple[str, ...] = ()  # the objectives and constraints that rest on fitted laws

    @cached_property
    def broken(self) -> np.ndarray:
        """Which limits do not hold."""
        return ~(self.limits <= self.tolerances + self.excused)

    @property
    def exists(self) -> bool:
        return math.isfinite(self.objective)

    @property
    def lacks_slacks(self) -> bool:
        """Whether the slacks have no best value. `values` then holds those that came nearest."""
        return not self.is_settled or bool(self.broken[list(self.slack_limits)].any())

    @cached_property
    def feasible(self) -> bool:
        """Whether it exists and keeps all limits and bounds. The whole package uses this test."""
        return self.exists and self.is_settled and not self.outside and not self.broken.any()


class WhiteBox:
    """The compiled equations. `x`, `y` and each intermediate's `inputs` are slots of `compiled`.

    The inputs of an intermediate that has a prior end with that prior's value. `most_inputs` does
    not count it. The Vars `also` must be determined too, even if nothing else needs them.

    Laws and parameters have `latent` slots, which are given like the intermediates: those of the
    `laws`, and then the `constants`. The user's Vars that follow directly from them are `unknown`.
    `read` has the slots of the readings.

    A slot is `uncertain` if it depends on an intermediate or a latent. `y_bounds` maps the numbers
    of the `limits` that are bounds of an intermediate to that intermediate's position.
    """

    def __init__(self, prepared: Prepared, also: Sequence[Var]) -> None:
        model, decisions, intermediates, *_ = prepared
        self.model, self.decisions = model, decisions
        self.compiled = compiled = CompiledModel(model)
        self.x = compiled.slots(x.var for x in decisions)
        self.y = compiled.slots(y.var for y in intermediates)
        self.binaries = {
            slot: compiled.slots(x.var.binaries)
            for slot, x in zip(self.x.tolist(), decisions, strict=True)
            if options_of(x.var)
        }
        self.inputs = [
            self.features(compiled.slots(u for u in (*(y.inputs or ()), y.prior) if u is not None))
            for y in intermediates
        ]
        priors = (y.prior for y in intermediates if y.prior is not None)
        self.priors: list[int] = compiled.slots(priors).tolist()
        self.most_inputs = max((len(y.inputs or ()) for y in intermediates), default=0)
        self.laws = [Sites(compiled, law, self.features) for law in prepared.laws]
        self.constants = compiled.slots(constant.latent for constant in prepared.constants)
        self.parameters = compiled.slots(constant.var for constant in prepared.constants)
        self.latent = np.hstack([*(law.latents.ravel() for law in self.laws), self.constants])
        self.unknown = np.hstack([*(law.outputs.ravel() for law in self.laws), self.parameters])
        self.read = compiled.slots(y.var for y in prepared.readings)
        # For each slot that is learned, those that it is learned from.
        self.inputs_of = {y: u.tolist() for y, u in zip(self.y.tolist(), self.inputs, strict=True)}
        for law in self.laws:
            for latents, inputs in zip(law.latents.tolist(), law.inputs.tolist(), strict=True):
                self.inputs_of |= dict.fromkeys(latents, inputs)
        wanted = [*self.inputs_of.values(), compiled.slots(also).tolist()]
        wanted.append([slot for slot in self.read.tolist() if compiled.translator.is_free[slot]])
        self._check_parts()
        self.sign = 1.0 if compiled.objective.source.sense == pyo.minimize else -1.0

        learned = np.append(self.y, self.latent)
        x, y = set(self.x.tolist()), set(learned.tolist())
        states = sorted(compiled.in_use.union(*wanted) - x - y)
        self._check_continuous([*y, *states])
        equations = [r for r in compiled.rows if r.is_equality and not x.issuperset(r.variables)]
        blocks = solve_order(equations, states)
        if blocks is None:
            raise degrees_of_freedom(compiled, equations, states)
        self.blocks = blocks
        self.uncertain = downstream(blocks, y)
        self.bounds = compiled.variable_bounds()
        self.start = starting_values(compiled, self.bounds)
        is_set = np.isfinite(compiled.translator.values())
        self.operating_point = self.start[self.x] if is_set[self.x].all() else None
        self.has_initial_y = bool(is_set[learned].all())
        self._objective = RowSet(compiled.translator, [compiled.objective])

        conditions = [r for r in compiled.rows if not r.is_equality or x.issuperset(r.variables)]
        self._check_constants([row for row in conditions if not row.variables])
        kept = set(self.parameters.tolist()).union(*(law.kept_within_bounds for law in self.laws))
        bounded = [slot for slot in states if slot not in kept]
        self.limits = limits_of(compiled, [row for row in conditions if row.variables], bounded)
        self.newton_bounds = newton_bounds(self.bounds, self.limits)
        self._state_bounds = np.flatnonzero([limit.is_bound for limit in self.limits])
        self.y_bounds: dict[int, int] = {}
        for limit in limits_of(compiled, [], self.y.tolist()):
            self.y_bounds[len(self.limits)] = self.y.tolist().index(limit.body)
            self.limits.append(limit)
        self._noise = [0.0 if isinstance(y.noise, str) else y.noise for y in intermediates]
        self._limits = LimitSet(compiled, self.limits)
        self.system = SquareSystem(compiled, blocks, self.newton_bounds)
        self.uncertain_limits = [
            i for i, limit in enumerate(self.limits) if not self.uncertain.isdisjoint(limit.slots)
        ]
        self._space = Space(decisions)
        self.roots = RootFinder(compiled, self.system, self.x, learned, self._space, self.start)

    def solve(
        self,
        x: Sequence[float] | np.ndarray,
        y: Sequence[float] | np.ndarray,
        earlier: Sequence[Solution] = (),
        improve: Callable[[Solution], Solution] = lambda root: root,
    ) -> Solution:
        """The first root found that lies within the states' bounds, or else the first found.

        `y` is followed by any latents. `improve` may then change what is still open at that root.

        Rounding or declared noise can carry a reading just past a bound at which the equations end.
        They are then solved on that bound.
        """
        found = improve(self._root(np.append(x, y), earlier))
        if found.exists:
            return found
        settled = np.array(y, dtype=float)
        for i, j in self.y_bounds.items():
            if 0 < found.limits[i] <= found.tolerances[i] + NOISE_REACH * self._noise[j]:
                settled[j] = self.limits[i].bound
        if np.array_equal(settled, y):
            return found
        if not (inside := improve(self._root(np.append(x, settled), earlier))).exists:
            return found
        bounds = list(self.y_bounds)
        inside.values[self.y], inside.limits[bounds] = y[: len(self.y)], found.limits[bounds]
        return replace(inside)  # without the verdicts that it has cached

    def _root(self, given: np.ndarray, earlier: Sequence[Solution]) -> Solution:
        first = None
        known = [solution.values for solution in earlier if solution.exists]
        for values in self.roots.attempts(given, known):
            for found in self.solutions(values):
                if self.is_physical(found):
                    return found
                if first is None or (found.exists and not first.exists):
                    first = found
        assert first is not None
        return first

    def solutions(self, values: np.ndarray) -> list[Solution]:
        """The objective and the limits at `values` (N, slots) that `system` has filled."""
        objective = self._objective.residuals(values)[:, 0]
        solved = np.isfinite(values[:, self.system.unknowns]).all(axis=1) & np.isfinite(objective)
        objective[~solved] = np.nan
        return list(map(Solution, values, objective.tolist(), *self._limits(values)))

    def keeps_limits(self, values: np.ndarray) -> np.ndarray:
        """For each row of such `values`, whether it is a solution that breaks no limit."""
        g, tolerances = self._limits(values)
        solved = np.isfinite(values[:, self.system.unknowns]).all(axis=1)
        return solved & (g <= tolerances).all(axis=1)

    def known(self, solutions: Sequence[Solution]) -> list[np.ndarray]:
        """Starts for other solves: these solutions' values, or else the model's initial ones."""
        return [s.values for s in solutions if s.exists] or self.roots.initial or [self.start]

    def nearest_known(self, x: np.ndarray, solutions: Sequence[Solution]) -> np.ndarray:
        """For each of the points `x`, the nearest of the `known` values, (N, slots)."""
        known = np.array(self.known(solutions))
        return known[self._space.nearest(x, known[:, self.x])[0]]

    def is_physical(self, solution: Solution) -> bool:
        """Whether it exists, and lies within the states' bounds."""
        return solution.exists and not solution.broken[self._state_bounds].any()

    def features(self, slots: np.ndarray) -> np.ndarray:
        """What a GP takes for these slots: for a choice, its `binaries`."""
        return np.hstack([self.binaries.get(slot, slot) for slot in slots.tolist()])

    def encoded(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values of the `features`, from those (N, slots) of these slots."""
        columns = [
            column[:, None] == range(len(self.binaries[slot])) if slot in self.binaries else column
            for slot, column in zip(slots.tolist(), values.T, strict=True)
        ]
        return np.column_stack(columns).astype(float)

    def behind(self, slots: np.ndarray) -> set[int]:
        """These slots and all that reach them, through equations, GPs and laws."""
        inputs_of = self.inputs_of
        reached: set[int] = set()
        new = set(slots.tolist())
        while new:
            reached |= new.union(*(block.reads for block in needed_for(self.blocks, new)))
            new = {slot for y in reached & inputs_of.keys() for slot in inputs_of[y]} - reached
        return reached

    def copy_model(self) -> tuple[Block, Clones]:
        model, memo = quiet_clone(self.model)
        # Most of the memo is Pyomo's record of the fields that it has copied.
        return model, {key: part for key, part in memo.items() if isinstance(part, PyomoObject)}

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
        for part in [*compiled.variables.values(), *(n for n, _ in compiled.translator.named)]:
            if getattr(part, "ctype", None) in (DerivativeVar, Integral):
                raise ProblemError(
                    f"'{part.name}' of Pyomo.DAE is not discretised. Apply dae.collocation or "
                    "dae.finite_difference first."
                )
        if alien := [v for v in compiled.variables.values() if v.model() is not self.model]:
            raise ProblemError(
                f"the equations use '{alien[0].name}', which belongs to another model. "
                "Pass the model that holds all variables."
            )

    def _check_continuous(self, slots: list[int]) -> None:
        variables = [self.compiled.variables.get(slot) for slot in slots]
        if discrete := [v for v in variables if v is not None and not v.is_continuous()]:
            raise ProblemError(
                f"only decisions can be discrete, unlike {listing(discrete)}. List it under "
                "decisions, bare or as a Choice, fix it, or relax its domain to Reals."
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
