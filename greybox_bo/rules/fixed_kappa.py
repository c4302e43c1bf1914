"""The paper's rule: one kappa for every step, in the whole box."""

from dataclasses import dataclass

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.solver import Solver
from greybox_bo.optimise.subproblem import Subproblem
from greybox_bo.rules.initial_design import has_priors
from greybox_bo.rules.rule import Proposal, step

MARGIN = 1.0  # standard deviations


@dataclass(frozen=True)
class FixedKappa:
    """Points take turns to keep inside the limits, and to be optimistic about them."""

    kappa: float

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        safe = Subproblem(self.kappa, MARGIN, continuation=False)
        is_odd = len(model.history.tried) % 2 == 1
        is_safe = not is_odd if has_priors(model) else is_odd
        return step(model, safe if is_safe else safe.optimistic(self.kappa), solver)
