"""The default rule: exploit in the whole box and explore in a trust region, in turn."""

import math

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.solver import Solver
from greybox_bo.optimise.subproblem import NEAR, Subproblem, from_incumbent
from greybox_bo.rules import phases
from greybox_bo.rules.phases import KAPPA, MARGIN, MOST_RADIUS
from greybox_bo.rules.retries import step
from greybox_bo.rules.rule import Proposal

SPACINGS = 1.4  # the trust region's radius, in distances between observations

EXPLOIT = Subproblem(kappa=0.0, margin=MARGIN)
EXPLOIT_HARDER = EXPLOIT._replace(starts=3)  # the white box has local optima of its own
NEARBY_RIVAL = Subproblem(kappa=1.0, margin=MARGIN, apart=NEAR)
OPTIMISTIC = Subproblem(kappa=2.0, margin=-2.0, apart=NEAR)
VERY_OPTIMISTIC = Subproblem(kappa=8.0, margin=-8.0, apart=NEAR)
# To a wide gap in the data, whatever the GPs say: they may be sure and wrong.
FAR_AWAY = Subproblem(kappa=4.0, margin=-4.0, apart=math.inf, starts=0)
ONCE_CONVERGED = VERY_OPTIMISTIC, EXPLOIT_HARDER, OPTIMISTIC, FAR_AWAY
# Each option has an optimum of its own, so there is always a plausible rival to look at.
ONCE_CONVERGED_AMONG_OPTIONS = NEARBY_RIVAL, EXPLOIT_HARDER, OPTIMISTIC, NEARBY_RIVAL


class Schedule:
    """Exploiting at kappa = 0 matters where J vanishes at the optimum, as in least squares: any
    positive kappa aims beside it. Once the search has converged, it looks for a better optimum
    in the whole box. With a choice there is no trust region: another option's optimum lies
    elsewhere.
    """

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        return step(model, _subproblem(model), solver)


def _subproblem(model: HybridModel) -> Subproblem:
    has_choices = bool((model.domain.is_choice & model.domain.varies).any())
    if phases.has_converged(model):
        cycle = ONCE_CONVERGED_AMONG_OPTIONS if has_choices else ONCE_CONVERGED
        return cycle[model.observations.trials % len(cycle)]
    if phases.exploits(model):
        return EXPLOIT
    crowding = phases.crowding(model)
    if has_choices or not model.history.has_feasible:
        return Subproblem(KAPPA * crowding, MARGIN)
    return Subproblem(KAPPA * crowding, MARGIN, _radius(model) * crowding, continuation=False)


def _radius(model: HybridModel) -> float:
    """A little beyond the observations that fix the slopes at the best point.

    So it shrinks as they gather there, and grows when the best point moves away from them.
    """
    learned = model.domain.is_learned & model.domain.varies
    distances = np.sort(from_incumbent(model, model.history.points, learned))
    spacing = distances[min(learned.sum(), len(distances) - 1)]
    return float(np.clip(SPACINGS * spacing, NEAR, MOST_RADIUS))
