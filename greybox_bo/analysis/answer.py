"""`Answer`: a recommendation, with all that it takes to defend it."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from greybox_bo.analysis.deviations import MOST_OVERCONFIDENCE
from greybox_bo.analysis.leeway import Leeway, leeways
from greybox_bo.analysis.limits import Standing, as_table, standings
from greybox_bo.analysis.recommendation import CONFIDENCE, Recommendation, with_details
from greybox_bo.model.response import Response
from greybox_bo.problem.problem import evaluation
from greybox_bo.problem.whitebox.equations import Solution


class Answer:
    """`best` is the best trial's solution, and `is_exact` says that its readings have no noise.

    Attributes:
        point: the design's decisions.
        design: the flowsheet as it is predicted there.
        is_sure: whether it keeps the limits with the probability that it should.
        is_best_trial: whether that trial was run at this design.
        is_measured: whether the values here are that run's own.
        solution: that run if it is exact, and otherwise the prediction.
    """

    def __init__(
        self,
        response: Response,
        found: Recommendation,
        is_sure: bool,
        best: Solution | None,
        is_exact: bool,
    ) -> None:
        self.is_sure = is_sure
        self._response, self._found, problem = response, found, response.problem
        self.point = np.array(list(problem.levels(found.x, {}).values()), dtype=float)
        self.design = response.at(self.point[None])
        self.is_best_trial = best is not None and problem.decisions_in(best) == found.x
        self.is_measured = self.is_best_trial and (is_exact or not self.design.solutions[0].exists)
        self._measured = best if self.is_measured else None
        self.solution = self._measured or self.design.solutions[0]

    @cached_property
    def recommendation(self) -> Recommendation:
        problem = self._response.problem
        solved = evaluation(problem, self.solution) if self.solution.exists else None
        return with_details(self._found, as_table(self.limits), solved)

    @cached_property
    def limits(self) -> list[Standing]:
        margin = float(ndtri(self._response.problem.caution or CONFIDENCE))
        return standings(self._response, self.design, self._measured, MOST_OVERCONFIDENCE * margin)

    @cached_property
    def leeways(self) -> dict[int, Leeway]:
        """By the position of each decision that is a number and can move."""
        return leeways(self._response, self.design.solutions[0])
