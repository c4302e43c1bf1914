"""Screen many candidates cheaply, then run IPOPT from the best few."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.model.evaluation import CompiledFormulation, Origin
from greybox_bo.nlp import ipopt
from greybox_bo.nlp.equations.reduced import ReducedNlp
from greybox_bo.nlp.warp import Warp

logger = logging.getLogger(__name__)

LIMIT_TOLERANCE = 1e-6  # of a limit's spread over the candidates
LOW_END = 30.0  # times the nearest tenth's distance from a limit: the most that its spread counts
START_SPACING = 0.15  # on the unit box; less where the candidates lie denser
BEST_FEW = 400  # candidates among which the starts are sought
AT_ONCE = 50  # of those
AT_BOUND = 1e-5  # on the unit box
GRID_ROUNDS = 3
FINE = 32  # levels; with more, a decision is solved for as if continuous, and then rounded
CORNERS, FEWEST_CORNERS = 32, 4  # ways to round that are compared; a large model gets the fewest
STRETCHED = 0.05  # dx/du over the range's width, below which a linear law looks flat to IPOPT
WALKS = 32  # fewer in a large model, and none in a very large one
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
LocalSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], Origin | None]


class Solved(NamedTuple):
    """Points at which a formulation has a solution, a row each."""

    points: np.ndarray
    states: np.ndarray
    objective: np.ndarray
    violation: np.ndarray  # of all limits, each in units of its spread
    admissible: np.ndarray  # whether it keeps the limits that do not depend on y

    @property
    def feasible(self) -> "Solved":
        return self.at(self.violation == 0)

    def sorted(self) -> "Solved":
        return self.at(np.lexsort((self.objective, self.violation)))

    def at(self, rows: int | list[int] | np.ndarray) -> "Solved":
        return Solved(*(part[rows] for part in self))

    def followed_by(self, others: "Solved") -> "Solved":
        return Solved(*map(np.concatenate, zip(self, others, strict=True)))


class Multistart:
    """Keeps every point that it has solved, ranked by violation and then by objective.

    Continuation costs ten direct solves or more. So it is used only on request, and only for a few
    of the candidates that Newton's method misses. IPOPT gets to the others by small moves.
    """

    def __init__(
        self,
        compiled: CompiledFormulation,
        candidates: np.ndarray,
        continuation: bool,
        origin: Origin | None = None,
    ) -> None:
        self._compiled, self._domain = compiled, (domain := compiled.domain)
        self._decisions = len(domain.lower)
        lower, upper = compiled.box
        self._box = domain.warp.over(lower, upper)
        own, varies = np.zeros(len(compiled.nlp.free), dtype=bool), upper > lower
        self._stepped = np.append(domain.is_stepped, own) & varies
        self._coarse = np.append((domain.counts <= FINE) | domain.is_choice, own) & varies
        self._choices = np.append(domain.is_choice, own)
        self._continuous = varies & ~self._stepped
        self._ends: list[np.ndarray] = []  # on the unit box
        self._basin = np.where(self._coarse, 0.0, SAME_BASIN)
        self._bounds = compiled.limit_bounds
        self._slack = np.where(compiled.is_strict, 0.0, LIMIT_TOLERANCE)
        walks = compiled.system.affordable(WALKS, math.floor) if continuation else 0
        points, states, outputs = self._solve(candidates, walks, origin)
        self._scales = np.ones(outputs.shape[1])
        if len(outputs):
            low, high = np.quantile(outputs, [0.1, 0.9], axis=0)
            spread = np.maximum(high - low, 1e-6 * np.abs(high))
            # A limit can span many decades, of which only those near its bound matter.
            gaps = np.abs(outputs[:, 1:] - np.array(self._bounds)[:, None]).min(axis=0)
            most = LOW_END * np.quantile(gaps, 0.1, axis=0, method="higher")
            spread[1:] = np.where(most > 0, np.minimum(spread[1:], most), spread[1:])
            self._scales = np.where(spread > 0, spread, 1.0)
            # So can the objective, of which only the low end matters.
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
        """Solve from the best points that lie apart, then search the grid around the best.

        The later starts are left out once `gives_up` is true of the best point.
        """
        solve = solver or self._reduced_solve
        moving = (self._continuous | self._stepped) & ~self._coarse
        if not starts or not len(self.points):
            return
        if moving.any():
            spaced, worked = self._spaced(starts), False
            for i in range(len(spaced.points)):
                worked |= self._descend(solve, spaced.at(i), moving)
                if worked and gives_up and gives_up(self.points[0]):
                    break
            if not worked and self.feasible:
                logger.warning("IPOPT failed from every start; using the best screened point")
            if solver is None:
                self._leave_plateau(moving)
        if self._stepped.any():
            self._search_grid(solve, starts, moving)

    def _leave_plateau(self, moving: np.ndarray) -> None:
        """Solve once more on a linear scale, if the best point lies where a logarithm stretches it.

        A lower bound that only stands for zero is followed by decades in which nothing changes.
        """
        box = self._box
        stretched = moving & (box.slope(self.points[0]) < STRETCHED * box.width)
        if stretched.any():
            ends, self._ends = self._ends, []
            self._box = Warp(box.lower, box.upper, box.log_share * ~stretched, box.shift)
            self._descend(self._reduced_solve, self._found.at(0), moving)
            self._box, self._ends = box, ends

    def _search_grid(self, solve: LocalSolver, starts: int, moving: np.ndarray) -> None:
        """Try the rounded relaxation and the best point's neighbours.

        Each new choice of the coarse decisions has its own best values of the `moving` ones.
        """
        coarse, stepped, proposals = self._coarse, self._stepped, []
        tried = {self.points[0, coarse].tobytes()}
        ordered = coarse & ~self._choices
        if ordered.any() and (
            relaxed := solve(self.points[0], self._found.states[0], moving | ordered)
        ):
            proposals.append(self._rounded(relaxed[0]))
        for _ in range(GRID_ROUNDS):
            best, states = self.points[0], self._found.states[0]
            proposals.append(self._like(best, self._domain.neighbours(best[: self._decisions])))
            near = self._beside(np.vstack(proposals), best, states).sorted()
            self._keep(near)
            firsts = np.sort(np.unique(near.points[:, coarse], axis=0, return_index=True)[1])
            fresh = [i for i in firsts if near.points[i, coarse].tobytes() not in tried]
            if moving.any():
                for i in fresh[:starts]:
                    tried.add(near.points[i, coarse].tobytes())
                    self._descend(solve, near.at(i), moving)
            if np.array_equal(self.points[0, stepped], best[stepped]):
                break
            proposals = []

    def _descend(self, solve: LocalSolver, start: Solved, moving: np.ndarray) -> bool:
        """Keep what a solve from this one point reaches. Did it get anywhere?"""
        if (reached := solve(start.points, start.states, moving)) is None:
            return False
        point, box, unit = reached[0], self._box, self._box.to_unit(reached[0])
        # An interior-point method stops just short of a bound.
        snapped = np.where(
            unit < AT_BOUND, box.lower, np.where(unit > 1 - AT_BOUND, box.upper, point)
        )
        found = self._beside(self._rounded(snapped), *reached)
        if (snapped != point).any() and found.violation.all():
            found = found.followed_by(self._beside(self._rounded(point), *reached))
        self._keep(found)
        if (moving & self._stepped).any() and self._continuous.any() and len(found.points):
            # The continuous decisions can make up for some of what the rounding has cost.
            hoped = self._evaluate(point[None], 0, reached).objective + STALLED * self._scales[0]
            if not self.feasible or (hoped < self._found.objective[0]).any():
                self._descend(solve, found.sorted().at(0), self._continuous)
        self._ends.append(unit)
        return True

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        """The points of the grid around this one; itself, if it is on the grid."""
        if not self._stepped.any():
            return point[None]
        most = max(self._compiled.system.affordable(CORNERS), FEWEST_CORNERS)
        return self._like(point, self._domain.corners(point[: self._decisions], most))

    def _like(self, point: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The decisions `x`, each with the formula's own variables as at `point`."""
        return np.hstack([x, np.tile(point[self._decisions :], (len(x), 1))])

    def _beside(self, points: np.ndarray, solved: np.ndarray, states: np.ndarray) -> Solved:
        """These points, admitted, and solved from a point nearby whose states are known."""
        return self._evaluate(self._admitted(points), len(points), (solved, states))

    def _admitted(self, points: np.ndarray) -> np.ndarray:
        """Moved onto the limits that must hold exactly; a solver leaves them slightly broken."""
        if not self._domain.limits:
            return points
        x, holds = self._domain.onto_limits(points[:, : self._decisions], move_all=True)
        return np.hstack([x, points[:, self._decisions :]])[holds]

    def _reduced_solve(
        self, start: np.ndarray, states: np.ndarray, moving: np.ndarray
    ) -> Origin | None:
        compiled = self._compiled
        values = compiled.complete(start[None], (start, states))[0][0]
        for _ in range(3):
            limits = np.flatnonzero(self._binding)
            chosen = np.append(0, 1 + limits)
            scales = self._scales[chosen]
            nlp = ReducedNlp(
                compiled.reduced, values, np.flatnonzero(moving), self._box, chosen, scales
            )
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
        # A state may rest on its bound only because Newton's method was held there.
        scaled, half = outputs[:, 1 + limits] / scales[1:], inset / 2
        touches = ((inset > 0) & ((scaled < lower - half) | (scaled > upper + half))).any(axis=1)
        best = np.lexsort((cost, touches, self._excess(outputs).sum(axis=1)))[0]
        return nlp.visited[best][0][compiled.free], compiled.states(nlp.visited[best][0])

    def _referee(self, nlp: ReducedNlp) -> Callable[..., bool]:
        """Ends a solve that has stalled, or that trails the best point and will not catch up.

        It will not if it is too slow, or is arriving where an earlier solve has ended.
        """
        incumbent = self._found.objective[0] / self._scales[0] if self.feasible else np.inf
        course: list[float] = []

        def goes_on(
            mode: int, iteration: int, objective: float, violation: float, *_: float
        ) -> bool:
            course.append(objective if violation <= LIMIT_TOLERANCE else np.nan)
            pace = float(np.ptp(course[-PACE_WINDOW:])) if iteration >= PACE_WINDOW - 1 else np.inf
            if objective > incumbent and self._is_retracing(nlp.visited[-1][0]):
                return False
            return not (nlp.is_spent or pace < STALLED or PATIENCE * pace < objective - incumbent)

        return goes_on

    def _is_retracing(self, values: np.ndarray) -> bool:
        unit = self._box.to_unit(values[self._compiled.free])
        return any((np.abs(unit - end) <= self._basin).all() for end in self._ends)

    def _spaced(self, count: int) -> Solved:
        """The best points that have no better one nearby, and so may lie in basins of their own."""
        best = self.points[:BEST_FEW]
        unit = self._box.to_unit(best)[:, : self._decisions]
        unit = np.where(self._domain.is_choice, best[:, : self._decisions], unit)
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
        compiled, parts = self._compiled, []
        for part in compiled.batches(points):
            values, solved = compiled.complete(part, origin, walks)
            outputs = compiled.reduced.outputs(values)
            usable = solved & np.isfinite(outputs).all(axis=1)
            parts.append((part[usable], compiled.states(values)[usable], outputs[usable]))
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def _judged(
        self, points: np.ndarray, states: np.ndarray, outputs: np.ndarray, excess: np.ndarray
    ) -> Solved:
        admissible = excess[:, self._compiled.is_strict].sum(axis=1) == 0
        return Solved(points, states, outputs[:, 0], excess.sum(axis=1), admissible)

    def _excess(self, outputs: np.ndarray) -> np.ndarray:
        lower, upper = self._bounds
        with np.errstate(invalid="ignore"):
            excess = np.maximum(lower - outputs[:, 1:], outputs[:, 1:] - upper) / self._scales[1:]
        return np.where(excess <= self._slack, 0.0, excess)

    def _keep(self, more: Solved) -> None:
        self._found = self._found.followed_by(more).sorted()
