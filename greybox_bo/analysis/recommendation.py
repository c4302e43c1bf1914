"""The best point according to the GPs of the intermediates, whichever method searches."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from greybox_bo.analysis.moments import linearised
from greybox_bo.analysis.plausible import PlausibleModel
from greybox_bo.errors import StudyError
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.problem.whitebox import feasibility
from greybox_bo.problem.whitebox.equations import Solution

logger = logging.getLogger(__name__)

CONFIDENCE = 0.95  # with which a recommendation keeps each uncertain limit, if there is no caution
RADII = (1.0, 0.25, 0.05, 0.0)  # from the best trial, on the unit box
EXCUSED_BIAS = 0.5  # deviations: such a point still beats the best trial 3 times in 10


@dataclass(frozen=True)
class Recommendation:
    """The best feasible point according to the GPs, which may not have been run.

    Attributes:
        x: the decisions by name.
        objective: the objective at the predicted intermediates.
        std: how far off that may be, as a standard deviation in the objective's unit.
    """

    x: dict[str, float]
    objective: float
    std: float


def recommend(model: HybridModel, best: Solution | None, is_exact: bool) -> Recommendation:
    """`best` is the best trial's solution, and `is_exact` says that its readings have no noise."""
    problem = model.problem
    point, objective, std = _least_cost(model, best, is_exact)
    x = problem.labelled(problem.named(point), whole=True)
    if not problem.recourse:
        return Recommendation(x, objective, std)
    # The search leaves a margin in the slacks, which is not needed once the results are known.
    point = np.array(problem.point(x))
    moments = linearised(model, point[None])[0]
    std = float(np.fmax(moments.std[0, 0], std))
    if best is not None and problem.point(problem.decisions_in(best)) == point.tolist():
        return Recommendation(problem.decisions_in(best), best.objective, std)
    solution = problem.solve_at(point, moments.mean[0, 1:], model.history.solutions)
    if not solution.exists or solution.lacks_slacks:
        raise StudyError(
            "there is nothing to recommend: at the point that looks best, "
            f"{feasibility.verdict(problem, solution)}. Give the slacks tighter bounds."
        )
    return Recommendation(problem.decisions_in(solution), solution.objective, std)


def _least_cost(
    model: HybridModel, best: Solution | None, is_exact: bool
) -> tuple[np.ndarray, float, float]:
    """The best point within the limits by a margin, with its objective and deviation.

    Where the cost is curved in y, a prediction far from the data can look best and yet be
    expected to lose against the best trial. Then the search is repeated nearer to that trial.
    If the readings are exact, the trial itself is a safe answer, though it may lack the margin.
    """
    history, white, plausible = model.history, model.problem.white, PlausibleModel(model, best)
    if history.is_led_by_a_prediction:
        best, is_exact = history.solutions[history.ranking[0]], False
    confidence, whole = model.problem.caution or CONFIDENCE, model.problem.domain
    to_beat = math.inf if best is None else white.sign * best.objective
    radii = RADII if _spans_the_inputs(model) else RADII[-1:]
    for radius in RADII[:1] if best is None else radii:
        domain = whole
        if best is not None and radius < 1:  # only in the decisions that the GPs see
            domain = whole.around(best.values[white.x], np.where(whole.is_learned, radius, 1.0))
        if (found := plausible.predicted(domain, float(ndtri(confidence)))) is None:
            continue
        point = found.points[: len(white.x)]
        cost, std, bias = plausible.moments(point, found.states)
        if is_exact and cost >= to_beat:
            break
        if bias <= max(to_beat - cost, 0.0) + EXCUSED_BIAS * std:
            return point, white.sign * cost, math.hypot(std, bias)
    if best is None:
        raise StudyError(
            "there is nothing to recommend: no trial is feasible, and no other point is "
            "predicted to keep the limits. Evaluate more points, or relax the limits."
        )
    if found is None and not is_exact and model.chance_constraints:
        logger.warning(
            "The recommendation may well break a limit. No point that the model can judge keeps "
            "the limits with a probability of %g, so it is the best trial's point, which keeps "
            "them only by an estimate. Run more trials before you rely on it.",
            confidence,
        )
    point = best.values[white.x]
    return point, best.objective, math.hypot(*plausible.moments(point)[1:])


def _spans_the_inputs(model: HybridModel) -> bool:
    """With no more points than a GP has inputs, there is a direction of which nothing is known."""
    inputs = min(model.problem.white.most_inputs, int(model.domain.varies.sum()))
    return len(model.history.distinct) > inputs
