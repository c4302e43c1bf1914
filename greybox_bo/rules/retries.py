"""From a subproblem to a point that is new, with further solves if the first gives none."""

import logging
import math

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.candidates import FAR, SAME_POINT, is_new
from greybox_bo.optimise.solver import Result, Solver
from greybox_bo.optimise.subproblem import Subproblem
from greybox_bo.rules.phases import KAPPA, crowding, has_converged
from greybox_bo.rules.rule import Proposal

logger = logging.getLogger(__name__)

LARGER_BACKOFFS = (3e-4, 3e-3, 1e-2)  # after a safe step led to a point that just breaks a limit
LARGER_KAPPA = 3  # times the last, after it led to a known point
WELL_AWAY = 0.1  # on the unit box


def step(model: HybridModel, subproblem: Subproblem, solver: Solver) -> Proposal:
    """Propose the best new point of this subproblem, with pending points taken into account."""
    if model.learned is None:
        return Proposal(None)
    subproblem = subproblem._replace(seed=int(solver.rng.integers(2**63)))
    return best_new_point(solver.with_fantasies(model, subproblem), subproblem, solver)


def best_new_point(
    model: HybridModel, subproblem: Subproblem, solver: Solver, also: np.ndarray | None = None
) -> Proposal:
    """The proposal's result holds just that point. `also` are further candidates."""
    width = len(model.domain.lower)
    # Once the search has converged, a larger kappa would lead to the same point again.
    may_retry = len(model.observations.pending) > 0 or not has_converged(model)

    def will_be_retried(point: np.ndarray) -> bool:
        return may_retry and not is_new(model, point[None, :width])[0]

    def retried(again: Subproblem, earlier: Result) -> Result:
        # If the known point is still the best, IPOPT sees that soonest by starting there.
        later = solver.solve(model, again, earlier.found.points[:1])
        return later._replace(found=later.found.followed_by(earlier.found))

    result = solver.solve(model, subproblem, also, will_be_retried)
    if not len(result.found.points) and result.subproblem.radius < 1:
        result = retried(result.subproblem._replace(radius=math.inf), result)
    if not len(result.found.points):
        logger.info("no candidate has a solution")
        return Proposal(None, result)
    if (safe := result.subproblem).margin > 0 and model.chance_constraints:
        for backoff in LARGER_BACKOFFS:
            if _is_known_to_break(model, result.found.points[:1, :width]):
                result = retried(safe._replace(backoff=backoff), result)
    if will_be_retried(result.found.points[0]):
        kappa = LARGER_KAPPA * max(result.subproblem.kappa, KAPPA * crowding(model))
        result = retried(result.subproblem.optimistic(kappa), result)
    return _first_new(result)


def _first_new(result: Result) -> Proposal:
    model, subproblem, found = result
    points = found.points[:, : len(model.domain.lower)]
    if not (new := is_new(model, points)).any():
        return Proposal(None, result._replace(found=found.at([])))
    distances = model.domain.nearest(points, model.history.tried)[1]
    widest_gap = distances[found.violation == found.violation[0]].max()
    apart, row = min(subproblem.apart, FAR * widest_gap), 0
    if not new[0] or distances[0] < apart:
        # The model is sure that it has the optimum. Only a point well away can prove it wrong.
        away = new & (distances >= max(apart, WELL_AWAY))
        row = int((away if away.any() else new).argmax())
    return Proposal(points[row], result._replace(found=found.at([row])))


def _is_known_to_break(model: HybridModel, x: np.ndarray) -> bool:
    """Whether the point (1, decisions) has been observed, and never been found feasible."""
    same = np.flatnonzero(model.domain.nearest(model.history.points, x)[1] <= SAME_POINT)
    return len(same) > 0 and not any(model.history.solutions[i].feasible for i in same)
