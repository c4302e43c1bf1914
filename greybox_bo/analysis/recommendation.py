"""The best point according to the GPs of the intermediates, whichever method searches."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from greybox_bo.analysis.deviations import overconfidence, overconfidence_under_noise
from greybox_bo.analysis.moments import linearised
from greybox_bo.analysis.plausible import PlausibleModel
from greybox_bo.errors import StudyError
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.types import Block
from greybox_bo.problem.problem import Evaluation
from greybox_bo.problem.whitebox import feasibility
from greybox_bo.problem.whitebox.equations import Solution

CONFIDENCE = 0.95  # with which a recommendation keeps each uncertain limit, if there is no caution
RADII = (1.0, 0.25, 0.05, 0.0)  # from the best trial, on the unit box
EXCUSED_BIAS = 0.5  # deviations: such a point still beats the best trial 3 times in 10


class NothingToRecommend(StudyError):
    """No point is known or predicted to be feasible."""


@dataclass(frozen=True)
class Recommendation:
    """The best feasible point according to the GPs, which may not have been run.

    Attributes:
        x: the decisions by name, and then the conditions.
        objective: the objective at the predicted intermediates.
        std: how far off that may be, as a standard deviation in the objective's unit.
    """

    x: dict[str, float]
    objective: float
    std: float

    @property
    def limits(self) -> pd.DataFrame:
        """Each constraint, and each bound that is active or at risk, by its component's name.

        The columns are its `value` with the standard deviation `std`, its `bound`, the
        `probability` that it holds, and its `price`. That is the change of the best objective for
        each unit by which `bound` rises, or NaN if it could not be worked out.
        """
        return self._details("limits").copy()

    def load_into(self, model: Block) -> None:
        """Set the variables of your model to their predicted values at this point.

        Args:
            model: the Pyomo model that the problem was made from.

        Raises:
            ProblemError: if `model` has none of the problem's variables.
        """
        self._details("solution").load_into(model)

    def _details(self, name: str) -> Any:
        """They are no fields, so that `dataclasses.asdict` stays fit for JSON."""
        if (found := vars(self).get(f"_{name}")) is None:
            raise StudyError(
                f"this recommendation has no {name}. Take it as study.recommend() returns it, and "
                "check the log for a flowsheet that could not be solved."
            )
        return found


def with_details(
    found: Recommendation, limits: pd.DataFrame, solution: Evaluation | None
) -> Recommendation:
    vars(whole := replace(found)).update(_limits=limits, _solution=solution)
    return whole


def recommend(
    model: HybridModel, best: Solution | None, is_exact: bool, near: np.ndarray | None = None
) -> tuple[Recommendation, bool]:
    """The recommendation, and whether it keeps the limits with the probability that it should.

    `best` is the best trial's solution, and `is_exact` says that its readings have no noise.
    `near` holds any points that were recommended for like cases.
    """
    point, objective, std, is_sure = _least_cost(model, best, is_exact, near)
    return _with_best_slacks(model, best, model.domain.with_held(point), objective, std), is_sure


def _with_best_slacks(
    model: HybridModel, best: Solution | None, point: np.ndarray, objective: float, std: float
) -> Recommendation:
    problem = model.problem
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
        raise NothingToRecommend(
            "there is nothing to recommend: at the point that looks best, "
            f"{feasibility.verdict(problem, solution)}. Give the slacks tighter bounds."
        )
    return Recommendation(problem.decisions_in(solution), solution.objective, std)


def _least_cost(
    model: HybridModel, best: Solution | None, is_exact: bool, near: np.ndarray | None
) -> tuple[np.ndarray, float, float, bool]:
    """The best point within the limits by a margin; its objective and deviation; and if it is so.

    Where the cost is curved in y, a prediction far from the data can look best and yet be
    expected to lose against the best trial. Then the search is repeated nearer to that trial.
    If the readings are exact, the trial itself is a safe answer, though it may lack the margin.

    If the runs are spread over several cases, few lie near the optimum of any one. Where the GPs
    err in their own favour, no run has gone to check. So that answer is wary.
    """
    history, white = model.history, model.problem.white
    is_wary = history.has_other_cases
    plausible = PlausibleModel(model, best, is_wary)
    if history.is_led_by_a_prediction:
        best, is_exact = history.ranked_by[history.ranking[0]], False
    margins = [float(ndtri(model.problem.caution or CONFIDENCE))]
    if model.chance_constraints:
        widening = overconfidence(model) if is_wary else overconfidence_under_noise(model)
        if widening > 1:
            margins.insert(0, margins[0] * widening)
    whole = model.problem.domain.holding(model.domain.held)
    to_beat = math.inf if best is None else white.sign * best.objective
    radii = RADII if _spans_the_inputs(model) else RADII[-1:]
    for radius in RADII[:1] if best is None else radii:
        domain = whole
        if best is not None and radius < 1:  # only in the decisions that the GPs see
            domain = whole.around(best.values[white.x], np.where(whole.is_learned, radius, 1.0))
        answers = (plausible.predicted(domain, margin, near) for margin in margins)
        if (found := next((answer for answer in answers if answer is not None), None)) is None:
            continue
        point = found.points[: len(white.x)]
        cost, std, bias = plausible.moments(point, found.states)
        if is_exact and cost >= to_beat:
            break
        if bias <= max(to_beat - cost, 0.0) + EXCUSED_BIAS * std:
            return point, white.sign * cost, math.hypot(std, bias), True
    if best is None:
        raise NothingToRecommend(
            "there is nothing to recommend: no trial is feasible, and no other point is "
            "predicted to keep the limits. Evaluate more points, or relax the limits."
        )
    is_sure = found is not None or is_exact or not model.chance_constraints
    point = best.values[white.x]
    return point, best.objective, math.hypot(*plausible.moments(point)[1:]), is_sure


def _spans_the_inputs(model: HybridModel) -> bool:
    """With no more points than a GP has inputs, there is a direction of which nothing is known."""
    inputs = min(model.problem.white.most_inputs, int(model.domain.varies.sum()))
    return len(model.history.distinct) > inputs
