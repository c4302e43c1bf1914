"""A search that must keep the uncertain limits, because breaking one does harm."""

import numpy as np
from scipy.special import stdtrit

from greybox_bo.acquisition import schedule
from greybox_bo.acquisition.data import Evidence
from greybox_bo.errors import SearchExhausted, StudyError
from greybox_bo.problem.whitebox.limits import Limit
from greybox_bo.problem.whitebox.plant import CompiledProblem

REACH_PER_RUN = 0.05  # on the unit box
FRACTION = (0, 1)


def guarded_limits(problem: CompiledProblem) -> list[int]:
    """The uncertain limits that a suggestion must keep; none without `caution`."""
    white = problem.white
    if problem.caution is None:
        return []
    return [i for i in white.uncertain_limits if not _is_a_law(white.limits[i])]


def _is_a_law(limit: Limit) -> bool:
    """No experiment makes an amount negative, or a fraction more than the whole."""
    if not limit.is_bound:
        return False
    if limit.sign < 0:
        return abs(limit.bound) <= limit.allowance
    return limit.component.bounds == FRACTION


def check_start(problem: CompiledProblem, evidence: Evidence) -> None:
    """Raise `StudyError` if there is no feasible run to grow from."""
    if not evidence.has_feasible:
        known = f"None of the {len(evidence.solutions)} so far is. " * bool(evidence.solutions)
        raise StudyError(
            f"with caution={problem.caution:g} the search starts from a run that is feasible. "
            f"{known}Tell the result of one at settings known to be safe, such as today's "
            "operating point: study.tell(x, y), or `greybox-bo tell` with a table."
        )


def restrained(
    planned: schedule.StepSettings, caution: float, evidence: Evidence
) -> schedule.StepSettings:
    """These settings, with the margin that `caution` asks for, and near the best point.

    The margin is Student's t, since a GP's own scale is a guess from few points. However sure a
    trend is of itself, it is followed only a little beyond the data. The reach never shrinks:
    the margin already draws the steps towards the data, and they would creep along a limit.
    """
    runs = len(np.unique(evidence.observed, axis=0))
    margin = float(stdtrit(max(runs - 1, 1), caution))
    reach = min(REACH_PER_RUN * runs, schedule.MOST_REACH)
    return schedule.StepSettings(planned.kappa, margin, reach, planned.backoff, walks=False)


def safest_run(evidence: Evidence, limits: tuple[int, ...]) -> np.ndarray:
    """The feasible run with the most room at its nearest limit, each in units of its spread."""
    feasible = np.array([solution.feasible for solution in evidence.solutions])
    g = np.array([solution.limits[list(limits)] for solution in evidence.solutions])
    spread = np.nanmax(np.abs(g), axis=0)
    nearest = (g / np.where(spread > 0, spread, 1.0)).max(axis=1)
    return evidence.observed[np.where(feasible, nearest, np.inf).argmin()]


def nothing_safe(problem: CompiledProblem, evidence: Evidence) -> SearchExhausted:
    """The error for when no new point keeps the limits surely enough."""
    waiting = "Tell the pending points, tell" if len(evidence.pending) else "Tell"
    return SearchExhausted(
        f"found no new point that keeps the limits with a probability of {problem.caution:g}. "
        f"{waiting} further runs that are known to be safe, or lower `caution`."
    )
