"""Which uncertain limits are chance constraints, and so are imposed with a margin."""

from collections.abc import Callable, Collection

import numpy as np
from scipy.special import chdtrc

from greybox_bo.model.history import History
from greybox_bo.observations.slips import slips
from greybox_bo.problem.whitebox.plant import CompiledProblem

MOST_INEQUALITIES = 20  # each costs a set of adjoint equations
BY_CHANCE = 1e-4  # the probability below which noise does not explain the readings beyond a bound


def inequalities(problem: CompiledProblem, history: History) -> list[int]:
    """The uncertain constraints, and each state's bound once a point has broken it.

    The most often broken come first. A flowsheet has thousands of bounds that never bind.
    """
    white = problem.white
    solved = [solution.broken for solution in history.solutions if solution.exists]
    breaks = np.sum(solved, axis=0) if solved else np.zeros(len(white.limits))
    chosen = [
        i
        for i in white.uncertain_limits
        if i not in white.y_bounds and (breaks[i] or not white.limits[i].is_bound)
    ]
    return sorted(chosen, key=lambda i: -breaks[i])


def broken_bounds(
    problem: CompiledProblem, history: History, fitted_noise: Callable[[str], float]
) -> tuple[int, ...]:
    """The intermediates' bounds that readings break by more than noise or a slip explains.

    Any other is taken for a law, such as that a yield is at most 1, and clips the predictions.
    Under `caution` there are no slips: a runaway looks just like one.
    """
    found = []
    for i, position in problem.white.y_bounds.items():
        y, slot = problem.intermediates[position], problem.white.y[position]
        data = history.observations.datasets[position]
        doubted = set() if problem.caution else {slip.value for slip in slips(y, data)}
        breaking = [s for s in history.solutions if s.limits[i] > s.tolerances[i]]
        excess = np.array([s.limits[i] for s in breaking if s.values[slot] not in doubted])
        if not len(excess):
            continue
        noise = fitted_noise(y.name) if isinstance(y.noise, str) else y.noise
        # If the true values sat on the bound, the sum of squares would follow a chi-square law.
        if not noise or chdtrc(len(excess), np.sum((excess / noise) ** 2)) < BY_CHANCE:
            found.append(i)
    return tuple(found)


def safety_constraints(problem: CompiledProblem, broken: Collection[int]) -> list[int]:
    """The uncertain limits that a suggestion must keep under `caution`.

    A bound that looks like a law is among them once it is among the `broken` ones.
    """
    white = problem.white
    return [i for i in white.uncertain_limits if i in broken or not white.limits[i].always_holds]
