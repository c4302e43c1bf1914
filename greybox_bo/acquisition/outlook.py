"""What the GPs say about the optimum: where it lies, and how much better it may be."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from greybox_bo.acquisition import candidates
from greybox_bo.acquisition.data import Evidence, Surrogates
from greybox_bo.acquisition.multistart import Solved
from greybox_bo.acquisition.plausible import PlausibleModel
from greybox_bo.acquisition.watching import MOST_WATCHED, watched_limits
from greybox_bo.errors import StudyError
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.plant import CompiledProblem

PLAUSIBLE = 2.0  # deviations, once there are many observations
CONFIDENCE = 0.95  # with which a recommendation keeps each uncertain limit, if there is no caution
CANDIDATES, CENTRES = 1000, 3
REACHES = (1.0, 0.25, 0.05, 0.0)  # from the best trial, on the unit box
EXCUSED_BIAS = 0.5  # deviations: such a point still beats the best trial 3 times in 10
AT_A_FAILURE = 1e-3  # on the unit box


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


class Outlook:
    """Answers from the GPs of the intermediates, whichever method searches.

    It keeps its compiled model; `update` brings in new evidence. Pending points play no part.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._white, self._domain = problem, problem.white, problem.domain
        self._kept: tuple[Any, PlausibleModel] | None = None

    def update(self, gps: Surrogates, evidence: Evidence, best: Solution | None) -> None:
        """`gps` are those of the intermediates and of success; `best` is the best trial's."""
        self._gps, self._evidence, self._best, self._leader = gps, evidence, best, best
        if evidence.predicted and evidence.ranking[0] >= len(evidence.confirmed):
            predicted = evidence.solutions[evidence.ranking[0]]
            self._leader = predicted if predicted.feasible else best

    def remaining_gain(self) -> float:
        """The best cost less the least plausible one; infinite while that cannot be told."""
        if self._best is None or math.isinf(kappa := self._plausible_deviations()):
            return math.inf
        model, rng = self._model(), np.random.default_rng(0)
        if not len(x := self._candidates(model, self._domain, rng)):
            return math.inf
        found = self._without_failures(model.hopeful(x, self._domain, kappa, rng))
        if not len(found.points):
            return math.inf
        return max(self._white.sign * self._best.objective - float(found.objective[0]), 0.0)

    def recommendation(self, is_exact: bool) -> Recommendation:
        """The least predicted cost, within the limits by a margin.

        Where the cost is curved in y, a prediction far from the data can look best and yet be
        expected to lose against the best trial. Then the search is repeated nearer to that trial.
        If the readings are exact, the trial itself is a safe answer, though it may lack the margin.
        """
        model, best, sign = self._model(), self._leader, self._white.sign
        is_exact &= best is self._best
        margin = float(ndtri(self._problem.caution or CONFIDENCE))
        to_beat = math.inf if best is None else sign * best.objective
        for reach in self._reaches():
            domain = self._within(reach)
            if not len(x := self._candidates(model, domain, np.random.default_rng(0))):
                continue
            found = self._without_failures(model.predicted(x, domain, margin))
            if not len(found.points):
                continue
            point = found.points[0, : x.shape[1]]
            cost, std, bias = model.moments(point, found.states[0])
            if is_exact and cost >= to_beat:
                break
            if bias <= max(to_beat - cost, 0.0) + EXCUSED_BIAS * std:
                return self._at(point, sign * cost, math.hypot(std, bias))
        if best is None:
            raise StudyError(
                "there is nothing to recommend: no trial is feasible, and no other point is "
                "predicted to keep the limits. Evaluate more points, or relax the limits."
            )
        point = best.values[self._white.x]
        return self._at(point, best.objective, math.hypot(*model.moments(point)[1:]))

    def _reaches(self) -> tuple[float, ...]:
        if self._leader is None:
            return REACHES[:1]
        return REACHES[-1:] if math.isinf(self._plausible_deviations()) else REACHES

    def _at(self, point: np.ndarray, objective: float, std: float) -> Recommendation:
        x = self._problem.labelled(self._problem.named(point), whole=True)
        return Recommendation(x, objective, std)

    def _plausible_deviations(self) -> float:
        """Student's t in place of the normal: a GP's own scale is a guess from few points.

        With no more points than a GP has inputs, there is a direction of which nothing is known.
        """
        domain, evidence = self._domain, self._evidence
        inputs = min(self._white.most_inputs, int(domain.varies.sum()))
        spare = len(np.unique(evidence.observed, axis=0)) - inputs
        if domain.size <= CANDIDATES:
            points = domain.every_point()
            tried = np.vstack([evidence.observed, evidence.failed, evidence.lost])
            if not domain.nearest(points, tried)[1][domain.holds(points)].any():
                return PLAUSIBLE
        return float(stdtrit(spare, ndtr(PLAUSIBLE))) if spare > 0 else math.inf

    def _within(self, reach: float) -> Domain:
        """Near the best trial in the decisions that the GPs see, and anywhere in the others."""
        if self._leader is None or reach >= 1:
            return self._domain
        centre = self._leader.values[self._white.x]
        return self._domain.around(centre, np.where(self._domain.is_learned, reach, 1.0))

    def _candidates(
        self, model: PlausibleModel, domain: Domain, rng: np.random.Generator
    ) -> np.ndarray:
        centres = self._evidence.leaders(CENTRES)
        if self._best is not None:
            centres = np.vstack([self._best.values[self._white.x], centres])
        x = candidates.screening(domain, model.affordable(CANDIDATES), centres, rng)
        return np.unique(np.vstack([x, domain.admitted(domain.snapped(centres))]), axis=0)

    def _without_failures(self, found: Solved) -> Solved:
        """Without the points that have been tried and have never worked."""
        evidence, nearest = self._evidence, self._domain.nearest
        if not len(evidence.failed) or not len(found.points):
            return found
        x = found.points[:, : len(self._white.x)]
        to_failed, to_observed = nearest(x, evidence.failed)[1], nearest(x, evidence.observed)[1]
        return found.at((to_failed > AT_A_FAILURE) | (to_observed <= to_failed))

    def _model(self) -> PlausibleModel:
        watched = watched_limits(self._problem, self._evidence, MOST_WATCHED, lambda: self._gps)
        key = tuple(self._gps), watched
        if self._kept is None or self._kept[0] != key:
            self._kept = key, PlausibleModel(self._problem, self._gps, watched)
        self._kept[1].update(self._gps, self._evidence)
        return self._kept[1]
