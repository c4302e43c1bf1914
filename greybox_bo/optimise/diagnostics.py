"""What stands in the search's way, in words for the log, the command and the report."""

import logging
import math
from collections import Counter

import numpy as np

from greybox_bo.gp.process import mean_and_variance
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.feasibility import no_solution, tally

logger = logging.getLogger(__name__)

SURVEYED, FEWEST_SURVEYED = 64, 8  # points of the box; a large model gets the fewest


class Diagnostics:
    """Logs each finding at most once."""

    def __init__(self) -> None:
        self._told_infeasible = self._told_unguarded = False
        self._next_survey = 0.0  # observations

    def warn_if_infeasible(self, model: HybridModel) -> None:
        if not self._told_infeasible and (finding := infeasible(model)):
            logger.warning("%s", finding)
            self._told_infeasible = True

    def warn_if_unguarded(self, model: HybridModel) -> None:
        if model.problem.caution and not model.safety_constraints and not self._told_unguarded:
            logger.warning(
                "caution has no limit to guard. A lower bound of 0, and the 1 of bounds (0, 1), "
                "are taken for laws until a reading breaks them. To guard one from the start, "
                "write it as a Constraint."
            )
            self._told_unguarded = True

    def warn_if_unsolvable(self, model: HybridModel) -> None:
        """A survey costs as much as a step, so one is made only when the data have doubled."""
        if (count := len(model.history.points)) >= self._next_survey:
            self._next_survey = 2 * count
            if finding := unsolvable(model):
                logger.warning("%s", finding)
                self._next_survey = np.inf


def infeasible(model: HybridModel) -> str | None:
    """Why no trial is feasible. None if one is, or if none is complete."""
    solutions = model.observations.solutions if model.domain.held else model.history.solutions
    if not solutions or model.history.has_feasible:
        return None
    case = " in this case" if len(solutions) < len(model.history.solutions) else ""
    return (
        f"No complete trial is feasible{case}: {tally(model.problem, solutions)}. If more "
        "trials do not help, relax what is broken, or widen the decisions' bounds."
    )


def unsolvable(model: HybridModel) -> str | None:
    """Which equations fail, if the white box has no solution in most of the box.

    It solves the white box alone, since a failed prediction does not tell which is to blame.
    """
    problem, white, domain = model.problem, model.problem.white, model.domain
    count = max(white.system.affordable(SURVEYED), FEWEST_SURVEYED)
    unit = np.random.default_rng(0).random((count, len(white.x)))
    if not model.history.solutions or not len(x := domain.admitted(domain.from_unit(unit))):
        return None
    origins = white.nearest_known(x, model.history.solutions)
    values = origins.copy()
    values[:, white.x] = x
    if not model.unmeasured:
        with np.errstate(all="ignore"):
            for gp, slot, inputs in zip(model.gps.values(), white.y, white.inputs, strict=True):
                bounds = (bound[slot] for bound in white.bounds)
                values[:, slot] = np.clip(mean_and_variance(gp, values[:, inputs])[0], *bounds)
    system = white.system
    if model.laws:
        system = model.laws.plant_system()
        values[:, white.constants] = origins[:, white.constants] = model.laws.weights.constants
    unsolved: list[Solution] = []
    solved, half = 0, math.ceil(len(x) / 2)
    for first in range(0, len(x), half):  # the first half often settles it
        part, starts = values[first : first + half], origins[first : first + half]
        solve_or_walk(system, part, starts.__getitem__, len(part))
        missed = [solution for solution in white.solutions(part) if not solution.exists]
        unsolved += missed
        solved += len(part) - len(missed)
        if 2 * solved >= len(x):
            return None
    ((cause, _),) = Counter(no_solution(problem, s) for s in unsolved).most_common(1)
    return (
        f"Most of the box cannot be searched: {len(unsolved)} of {len(x)} random points have "
        f"no solution, with the intermediates as predicted. Most often {cause}. Narrow the "
        "decisions' bounds, or check these equations and their initial values."
    )
