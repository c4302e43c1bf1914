"""A bound on the regret: how much better than the best trial the optimum may plausibly be."""

import math

import numpy as np

from greybox_bo.analysis.deviations import plausible_deviations, wary_of_options
from greybox_bo.analysis.plausible import PlausibleModel
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.problem.whitebox.equations import Solution


def remaining_gain(model: HybridModel, best: Solution | None, enough: float = math.inf) -> float:
    """The best cost less the least plausible one; infinite while that cannot be told.

    The first gain that is found above `enough` is returned, though there may be a larger one.
    """
    if best is None or np.isinf(deviations := plausible_deviations(model)).any():
        return math.inf
    plausible = PlausibleModel(wary_of_options(model), best)
    cost = model.history.sign * best.objective
    least = plausible.least_cost(deviations, np.random.default_rng(0), cost - enough)
    return max(cost - least, 0.0)
