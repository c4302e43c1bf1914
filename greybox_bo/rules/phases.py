"""Which phase the search is in: exploiting, exploring or converged. Several rules go by it."""

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.subproblem import NEAR, from_incumbent

KAPPA = 1.0  # of an exploring step
MARGIN = 0.5  # standard deviations
MOST_RADIUS = 0.2  # of a trust region, on the unit box
PER_PENDING = 0.5  # more of kappa and radius, or a batch would crowd around its first point
TIE = 1e-4  # of the best objective's size, or of the objective's range if that is less


def has_priors(model: HybridModel) -> bool:
    """Whether every GP of the method starts from a shortcut model."""
    intermediates = model.problem.intermediates
    return model.options.is_composite and all(y.prior is not None for y in intermediates)


def exploits(model: HybridModel) -> bool:
    """Steps take turns. With priors the first, after two points, tries the priors' own optimum."""
    is_odd = model.observations.trials % 2 == 1
    return not is_odd if has_priors(model) else is_odd


def has_converged(model: HybridModel) -> bool:
    """Whether the two best results tie, or the trust region has shrunk as far as it can."""
    history, domain = model.history, model.domain
    costs = np.sort([history.sign * s.objective for s in history.solutions if s.feasible])
    if len(costs) > 2 and costs[1] - costs[0] <= TIE * min(abs(costs[0]), np.ptp(costs)):
        return True
    near = from_incumbent(model, history.points) < NEAR
    return bool(near.sum() > (domain.varies & ~domain.is_choice & ~domain.is_recourse).sum() + 2)


def crowding(model: HybridModel) -> float:
    """The factor on an exploring step's kappa and radius, for the points that are pending."""
    return 1 + PER_PENDING * len(model.observations.pending)
