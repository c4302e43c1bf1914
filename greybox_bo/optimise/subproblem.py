"""`Subproblem`: all that a rule says about one NLP, and the region and backoffs that follow."""

import math
from typing import NamedTuple

import numpy as np

from greybox_bo.model.formulation import Formula
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.problem.whitebox.domain import Domain

KAPPA = 1.0  # of a step that explores
MOST_RADIUS = 0.2  # of a trust region, on the unit box
UNDAMPED = 1e100  # a cost scale; an infinite Param would spoil a continuation
NEAR = 0.02  # on the unit box: points this close to each other form a cluster
RADIUS_AMID_FAILURES = 0.004  # the least
# Distances to keep inside a limit, as shares of its size.
SAFE_BACKOFFS = (1e-5, 1e-4)  # the least and the most
OPTIMISTIC_BACKOFF = 1e-3
LOW_END = 100.0  # times the first points' least distance from a limit: the most that its size is
APPROACH = 0.1  # of the best feasible point's distance from a limit


class Gap(NamedTuple):
    """A box of objective space that no point of the front reaches into."""

    corner: np.ndarray  # its worst costs
    sides: np.ndarray  # from there to the point that is predicted to fill it best
    cost_scale: float = 1.0  # in units of the sides


class Subproblem(NamedTuple):
    kappa: float  # the weight of uncertainty
    margin: float  # standard deviations to keep inside an uncertain limit; negative: outside
    radius: float = math.inf  # from the best point, in each decision, on the unit box
    cost_scale: float | None = None  # beyond which a deviation to first order is not trusted
    continuation: bool = True  # whether candidates far from any known solution are worth it
    starts: float = 1  # times the method's number of IPOPT runs
    is_strict: bool = False  # whether a point that misses the margin is no answer at all
    formula: Formula | None = None  # in the place of the method's acquisition function
    gap: Gap | None = None  # turns several objectives into one cost
    seed: int = 0  # of the formula's random draws

    def optimistic(self, kappa: float) -> "Subproblem":
        """The same cost, but in the whole box, and on the far side of the limits too."""
        return self._replace(kappa=kappa, margin=-kappa, radius=math.inf, continuation=True)


def region(model: HybridModel, radius: float = math.inf) -> Domain:
    """The part of the domain within `radius` of the best point, or less while much fails.

    `radius` holds only for the decisions that a GP depends on. While half of the trials or more
    have failed, all reach halfway to the nearest failure. Each success beyond that doubles this.
    """
    domain, history = model.domain, model.history
    radii = np.where(domain.is_learned, min(radius, 1.0), 1.0)
    works = np.array([solution.exists for solution in history.solutions], dtype=bool)
    failed = np.vstack([model.observations.failed, history.points[~works]])
    if works.any() and len(failed):
        halfway = max(from_incumbent(model, failed).min() / 2, RADIUS_AMID_FAILURES)
        doublings = max(int(works.sum()) - len(failed), 0)
        radii = np.minimum(radii, 2 ** min(math.log2(halfway) + doublings, 0))
    return domain if radii.min() >= 1 else domain.around(history.incumbents(1)[0], radii)


def backoffs(model: HybridModel, subproblem: Subproblem) -> np.ndarray:
    """How far inside each chance constraint to aim, beyond the margin.

    Amid close observations a GP's deviation is smaller than its error, and is no margin. So a
    safe step approaches a limit from inside. An optimistic one crosses it only if it may gain
    much: a point that just keeps the limit teaches as much as one that just breaks it.
    """
    history, limits = model.history, list(model.chance_constraints)
    solved = history.solved
    if not solved or not limits:
        return np.zeros(len(limits))
    g = np.nan_to_num([history.solutions[i].limits[limits] for i in solved], posinf=0, neginf=0)
    apart = model.domain.nearest(history.points[solved], history.incumbents(1))[1] >= NEAR
    size = np.quantile(np.abs(g[apart] if apart.any() else g), 0.75, axis=0)
    # A limit can span many decades, of which only those near its bound matter.
    opening = np.abs(g[: history.points.shape[1] + 2])
    size = np.minimum(size, LOW_END * opening.min(axis=0, where=opening > 0, initial=np.inf))
    if subproblem.margin <= 0:
        return np.clip(-g.min(axis=0) / 2, 0, OPTIMISTIC_BACKOFF * size)
    best = history.ranked_by[history.ranking[0]]
    room = -best.limits[limits] if best.feasible else np.inf
    least, most = (share * size for share in SAFE_BACKOFFS)
    return np.clip(APPROACH * room, least, most)


def cost_scale(model: HybridModel) -> float:
    """How much the first points, which are spread over the box, typically lose against the best."""
    history = model.history
    costs = np.array([history.sign * history.solutions[i].objective for i in history.solved])
    if not len(costs):
        return 1.0
    opening = costs[: history.points.shape[1] + 2]
    return float(np.median(opening - costs.min()) or np.abs(costs).max() or 1.0)


def from_incumbent(
    model: HybridModel, points: np.ndarray, along: np.ndarray | bool = True
) -> np.ndarray:
    """The largest distance from the best point in one of the decisions `along`, on the unit box."""
    moves = model.domain.gaps(points, model.history.incumbents(1))
    return moves.max(axis=1, where=along, initial=0.0)
