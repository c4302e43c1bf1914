"""Screen many candidates cheaply, then run IPOPT from the best few."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.acquisition.compiled_step import CompiledStep, Origin
from greybox_bo.nlp import ipopt
from greybox_bo.nlp.reduced import ReducedNlp

logger = logging.getLogger(__name__)

LIMIT_TOLERANCE = 1e-6  # of a limit's spread over the candidates
START_SPACING = 0.15  # on the unit box; less where the candidates lie denser
LEADERS = 400  # candidates among which the starts are sought
AT_ONCE = 50  # of those leaders
AT_BOUND = 1e-5  # on the unit box
INTEGER_ROUNDS = 3
WALKS = 32  # fewer in a large model
PACE_WINDOW = 3  # iterates over which a solve's progress is measured
STALLED = 1e-4  # of the objective's scale
PATIENCE = 3  # windows at its present pace in which a solve must be able to take the lead
SAME_BASIN = 0.05  # on the unit box, from where an earlier solve ended
OPTIONS = {
    "max_iter": 30,
    "tol": 1e-5,
    "constr_viol_tol": 1e-7,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "mu_init": 1e-4,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_mult_init_method": "mu-based",
    # The linear systems are tiny: MUMPS's preparations would cost more than they save.
    "mumps_mem_percent": 100,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
    "fast_step_computation": "yes",
    "alpha_red_factor": 0.3,
}

# (start, its states, which of its entries may move) -> the point reached and its states, or None
LocalSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None]


class Solved(NamedTuple):
    """Points at which the step's model has a solution, a row each."""

    points: np.ndarray
    states: np.ndarray
    objective: np.ndarray
    violation: np.ndarray  # of all limits, each in units of its spread
    admissible: np.ndarray  # whether it keeps the limits that do not depend on y

    def sorted(self) -> "Solved":
        return self.at(np.lexsort((self.objective, self.violation)))

    def at(self, rows: Any) -> "Solved":
        return Solved(*(part[rows] for part in self))

    def followed_by(self, others: "Solved") -> "Solved":
        return Solved(*map(np.concatenate, zip(self, others, strict=True)))


class Multistart:
    """Keeps every point that it has solved, ranked by violation and then by objective.

    A walk costs ten direct solves or more. So only a step that `explores` walks to candidates
    that Newton's method misses, and only to a few; IPOPT gets to the others by small moves.
    """

    def __init__(self, step: CompiledStep, candidates: np.ndarray, explores: bool) -> None:
        self._step, self._domain = step, step.domain
        self._decisions = len(step.domain.lower)
        self._width = np.where(step.box[1] > step.box[0], step.box[1] - step.box[0], 1.0)
        self._ends: list[np.ndarray] = []
        self._basin = SAME_BASIN * self._width
        self._bounds = step.limit_bounds
        self._slack = np.where(step.is_strict, 0.0, LIMIT_TOLERANCE)
        points, states, outputs = self._solve(candidates, explores * step.system.affordable(WALKS))
        self._scales = np.ones(outputs.shape[1])
        if len(outputs):
            low, high = np.quantile(outputs, [0.1, 0.9], axis=0)
            spread = np.maximum(high - low, 1e-6 * np.abs(high))
            self._scales = np.where(spread > 0, spread, 1.0)
            # The objective's own range can span many decades; only its low end matters.
            gap = low[0] - outputs[:, 0].min()
            self._scales[0] = max(gap, 1e-6 * abs(low[0])) or self._scales[0]
        # A limit that no candidate breaks stays out of IPOPT's way until a solution does.
        excess = self._excess(outputs)
        self._binding = excess.any(axis=0) | np.equal(*self._bounds)
        self._found = self._judged(points, states, outputs, excess).sorted()

    @property
    def points(self) -> np.ndarray:
        return self._found.points

    @property
    def feasible(self) -> bool:
        return len(self.points) > 0 and self._found.violation[0] == 0

    def ranked(self) -> Solved:
        """Without the points that break a limit which does not depend on y."""
        return self._found.at(self._found.admissible)

    def add(self, points: np.ndarray) -> None:
        self._keep(self._evaluate(points, 0))

    def refine(
        self,
        starts: int,
        solver: LocalSolver | None = None,
        gives_up: Callable[[np.ndarray], bool] | None = None,
    ) -> None:
        """Solve from the best points that lie apart, then search the integers around the best.

        The later starts are left out once `gives_up` is true of the best point.
        """
        solve = solver or self._reduced_solve
        step, extra = self._step, len(self._step.step.free)
        varies = step.box[1] > step.box[0]
        integer = np.append(self._domain.is_integer, np.zeros(extra, dtype=bool)) & varies
        continuous = varies & ~integer
        if not starts or not len(self.points):
            return
        if continuous.any():
            spaced, worked = self._spaced(starts), False
            for i in range(len(spaced.points)):
                worked |= self._descend(solve, spaced.at(i), continuous)
                if worked and gives_up and gives_up(self.points[0]):
                    break
            if not worked:
                logger.warning("IPOPT failed from every start; using the best screened point")
        if not integer.any():
            return
        tried = {self.points[0, integer].tobytes()}
        relaxed = solve(self.points[0], self._found.states[0], varies)
        proposals = [] if relaxed is None else [np.where(integer, np.round(relaxed[0]), relaxed[0])]
        moves = np.eye(len(integer))[integer]
        for _ in range(INTEGER_ROUNDS):
            best, states = self.points[0], self._found.states[0]
            proposals += [*(best + moves), *(best - moves)]
            near = self._beside(np.clip(proposals, *step.box), best, states).sorted()
            self._keep(near)
            fresh = [i for i, p in enumerate(near.points) if p[integer].tobytes() not in tried]
            for i in fresh[:starts] if continuous.any() else ():
                tried.add(near.points[i, integer].tobytes())
                self._descend(solve, near.at(i), continuous)
            if np.array_equal(self.points[0, integer], best[integer]):
                break
            proposals = []

    def _descend(self, solve: LocalSolver, start: Solved, moving: np.ndarray) -> bool:
        """Keep what a solve from this one point reaches. Did it get anywhere?"""
        if (reached := solve(start.points, start.states, moving)) is None:
            return False
        point, (lower, upper), near = reached[0], self._step.box, AT_BOUND * self._width
        self._ends.append(point)
        # An interior-point method stops just short of a bound.
        snapped = np.where(
            point < lower + near, lower, np.where(point > upper - near, upper, point)
        )
        found = self._beside(snapped[None], *reached)
        if (snapped != point).any() and found.violation.all():
            found = found.followed_by(self._beside(point[None], *reached))
        self._keep(found)
        return True

    def _beside(self, points: np.ndarray, solved: np.ndarray, states: np.ndarray) -> Solved:
        """These points, admitted, and solved from a point nearby whose states are known."""
        return self._evaluate(self._admitted(points), len(points), (solved, states))

    def _admitted(self, points: np.ndarray) -> np.ndarray:
        """Moved onto the limits that must hold exactly; a solver leaves them slightly broken."""
        if not self._domain.limits:
            return points
        count, kept = self._decisions, [np.empty((0, points.shape[1]))]
        for point in points:
            for x in self._domain.admitted(point[None, :count], move_all=True):
                kept.append(np.append(x, point[count:])[None])
        return np.vstack(kept)

    def _reduced_solve(
        self, start: np.ndarray, states: np.ndarray, moving: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        step = self._step
        values = step.complete(start[None], (start, states))[0][0]
        for _ in range(3):
            limits = np.flatnonzero(self._binding)
            chosen = np.append(0, 1 + limits)
            scales = self._scales[chosen]
            nlp = ReducedNlp(step.reduced, values, np.flatnonzero(moving), step.box, chosen, scales)
            iterate = ipopt.Iterate.at(nlp.start, len(limits))
            unit_box = np.zeros(len(nlp.start)), np.ones(len(nlp.start))
            lower, upper = (bound[limits] / scales[1:] for bound in self._bounds)
            inset = LIMIT_TOLERANCE - self._slack[limits]
            lower, upper = lower + inset, upper - inset
            ipopt.solve(nlp, iterate, unit_box, (lower, upper), OPTIONS, None, self._referee(nlp))
            if len(nlp.visited) < 2 and iterate.status not in ipopt.SOLVED:
                return None
            outputs = np.array([outputs for _, outputs in nlp.visited])
            broken = self._excess(outputs[-1:])[0] > 0
            if not (broken & ~self._binding).any():
                break
            self._binding |= broken
        cost = np.where(np.isfinite(outputs).all(axis=1), outputs[:, 0], np.inf)
        best = np.lexsort((cost, self._excess(outputs).sum(axis=1)))[0]
        return nlp.visited[best][0][step.free], step.states(nlp.visited[best][0])

    def _referee(self, nlp: ReducedNlp) -> Callable[..., bool]:
        """Ends a solve that has stalled, or that trails the best point and will not catch up.

        It will not if it is too slow, or is arriving where an earlier solve has ended.
        """
        leader = self._found.objective[0] / self._scales[0] if self.feasible else np.inf
        course: list[float] = []

        def goes_on(
            mode: int, iteration: int, objective: float, violation: float, *_: float
        ) -> bool:
            course.append(objective if violation <= LIMIT_TOLERANCE else np.nan)
            pace = float(np.ptp(course[-PACE_WINDOW:])) if iteration >= PACE_WINDOW - 1 else np.inf
            if objective > leader and self._is_retracing(nlp.visited[-1][0][self._step.free]):
                return False
            return not (nlp.is_spent or pace < STALLED or PATIENCE * pace < objective - leader)

        return goes_on

    def _is_retracing(self, point: np.ndarray) -> bool:
        return any((np.abs(point - end) <= self._basin).all() for end in self._ends)

    def _spaced(self, count: int) -> Solved:
        """The best points that have no better one nearby, and so may lie in basins of their own."""
        leaders = self.points[:LEADERS]
        unit = (leaders / self._width)[:, : self._decisions]
        nearby = min(START_SPACING, 2 * len(self.points) ** (-1 / self._decisions))
        chosen: list[int] = []
        for first in range(0, len(unit), AT_ONCE):  # the first few nearly always suffice
            near = (
                cdist(unit[first : first + AT_ONCE], unit[: first + AT_ONCE], "chebyshev") < nearby
            )
            chosen += (first + np.flatnonzero(~np.tril(near, first - 1).any(axis=1))).tolist()
            if len(chosen) >= count:
                break
        return self._found.at(np.array(chosen[:count], dtype=int))

    def _evaluate(self, points: np.ndarray, walks: int, origin: Origin | None = None) -> Solved:
        points, states, outputs = self._solve(points, walks, origin)
        return self._judged(points, states, outputs, self._excess(outputs))

    def _solve(
        self, points: np.ndarray, walks: int, origin: Origin | None = None
    ) -> list[np.ndarray]:
        """The points at which the model has a solution, their states, and the outputs there."""
        step, parts = self._step, []
        for part in step.batches(points):
            values, solved = step.complete(part, origin, walks)
            outputs = step.reduced.outputs(values)
            usable = solved & np.isfinite(outputs).all(axis=1)
            parts.append((part[usable], step.states(values)[usable], outputs[usable]))
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def _judged(
        self, points: np.ndarray, states: np.ndarray, outputs: np.ndarray, excess: np.ndarray
    ) -> Solved:
        admissible = excess[:, self._step.is_strict].sum(axis=1) == 0
        return Solved(points, states, outputs[:, 0], excess.sum(axis=1), admissible)

    def _excess(self, outputs: np.ndarray) -> np.ndarray:
        lower, upper = self._bounds
        with np.errstate(invalid="ignore"):
            excess = np.maximum(lower - outputs[:, 1:], outputs[:, 1:] - upper) / self._scales[1:]
        return np.where(excess <= self._slack, 0.0, excess)

    def _keep(self, more: Solved) -> None:
        self._found = self._found.followed_by(more).sorted()
