"""What stands in the search's way, in words for the log, the command and the report."""

import logging
from collections import Counter

import numpy as np

from greybox_bo.acquisition.data import Evidence
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.surrogates import Fitter
from greybox_bo.gp.process import mean_and_variance
from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.problem.whitebox.feasibility import no_solution, tally
from greybox_bo.problem.whitebox.plant import CompiledProblem

logger = logging.getLogger(__name__)

SURVEYED, FEWEST_SURVEYED = 64, 8  # points of the box; a large model gets the fewest


class Obstacles:
    """Each finding follows from the evidence alone, and is logged at most once."""

    def __init__(self, problem: CompiledProblem, method: Method) -> None:
        self._problem, self._method, self._white = problem, method, problem.white
        self._told_infeasible = False
        self._next_survey = 0.0  # observations

    def warn_if_infeasible(self, evidence: Evidence) -> None:
        if not self._told_infeasible and (finding := self.infeasible(evidence)):
            logger.warning("%s", finding)
            self._told_infeasible = True

    def warn_if_unsolvable(self, evidence: Evidence) -> None:
        """A survey costs as much as a step, so one is made only when the data have doubled."""
        if len(evidence.solutions) >= self._next_survey:
            self._next_survey = 2 * len(evidence.solutions)
            if finding := self.unsolvable(evidence):
                logger.warning("%s", finding)
                self._next_survey = np.inf

    def infeasible(self, evidence: Evidence) -> str | None:
        """Why no trial is feasible. None if one is, or if none is complete."""
        if not evidence.solutions or evidence.has_feasible:
            return None
        return (
            f"No complete trial is feasible: {tally(self._problem, evidence.solutions)}. If more "
            "trials do not help, relax what is broken, or widen the decisions' bounds."
        )

    def unsolvable(self, evidence: Evidence) -> str | None:
        """Which equations fail, if the white box has no solution in most of the box."""
        white, domain = self._white, self._problem.domain
        fitter = Fitter(self._problem, self._method, evidence, {})
        count = max(white.system.affordable(SURVEYED), FEWEST_SURVEYED)
        unit = np.random.default_rng(0).random((count, len(white.x)))
        if not evidence.solutions or not len(x := domain.admitted(domain.from_unit(unit))):
            return None
        origins = white.nearest_known(x, evidence.solutions)
        values = origins.copy()
        values[:, white.x] = x
        gps = (fitter.intermediates() or {}).values()
        with np.errstate(all="ignore"):
            for gp, slot, inputs in zip(gps, white.y, white.inputs, strict=False):
                bounds = (bound[slot] for bound in white.bounds)
                values[:, slot] = np.clip(mean_and_variance(gp, values[:, inputs])[0], *bounds)
        solve_or_walk(white.system, values, origins.__getitem__, len(x))
        unsolved = [solution for solution in white.solutions(values) if not solution.exists]
        if 2 * len(unsolved) <= len(x):
            return None
        ((cause, _),) = Counter(no_solution(self._problem, s) for s in unsolved).most_common(1)
        return (
            f"Most of the box cannot be searched: {len(unsolved)} of {len(x)} random points have "
            f"no solution, with the intermediates as predicted. Most often {cause}. Narrow the "
            "decisions' bounds, or check these equations and their initial values."
        )
