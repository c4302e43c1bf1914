"""Which uncertain limits a step imposes with a margin for their uncertainty."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from greybox_bo.acquisition.caution import guarded_limits
from greybox_bo.acquisition.data import Evidence, Surrogates
from greybox_bo.acquisition.slips import slips
from greybox_bo.problem.whitebox.plant import CompiledProblem

MOST_WATCHED = 20
BY_CHANCE = 1e-4  # the probability below which noise does not explain the readings beyond a bound

Fit = Callable[[], Surrogates | None]  # gives the intermediates' GPs; called only if need be


def watched_limits(
    problem: CompiledProblem, evidence: Evidence, most: int | None, fit: Fit
) -> tuple[int, ...]:
    """The inequalities, and each bound once an observation has broken it.

    A margin costs a set of adjoint equations, and a flowsheet has thousands of bounds that never
    bind. The intermediates' bounds do not count towards `most`: unwatched, they are not imposed.
    Nor do the limits that `caution` guards, which are watched from the start.
    """
    white = problem.white
    solved = [solution.broken for solution in evidence.solutions if solution.exists]
    breaks = np.sum(solved, axis=0) if solved else np.zeros(len(white.limits))
    chosen = [
        i
        for i in white.uncertain_limits
        if i not in white.y_bounds and (breaks[i] or not white.limits[i].is_bound)
    ]
    chosen = sorted(chosen, key=lambda i: -breaks[i])[:most]
    return tuple(
        sorted({*chosen, *broken_bounds(problem, evidence, fit), *guarded_limits(problem)})
    )


def broken_bounds(problem: CompiledProblem, evidence: Evidence, fit: Fit) -> tuple[int, ...]:
    """The intermediates' bounds that readings break by more than noise or a slip explains.

    Any other is taken for a law, such as that a yield is at most 1, and clips the predictions.
    """
    found = []
    for i, position in problem.white.y_bounds.items():
        y, slot = problem.intermediates[position], problem.white.y[position]
        doubted = {slip.value for slip in slips(y, evidence.data[position])}
        breaking = [s for s in evidence.solutions if s.limits[i] > s.tolerances[i]]
        excess = np.array([s.limits[i] for s in breaking if s.values[slot] not in doubted])
        if not len(excess):
            continue
        noise = y.noise
        if isinstance(noise, str):
            noise = gps[y.name].noise_ if (gps := fit()) else 0.0
        # If the true values sat on the bound, the sum of squares would follow a chi-square law.
        if not noise or chdtrc(len(excess), np.sum((excess / noise) ** 2)) < BY_CHANCE:
            found.append(i)
    return tuple(found)
