"""The paper's rule: one kappa for every step, in the whole box."""

from dataclasses import dataclass

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.solver import Solver
from greybox_bo.optimise.subproblem import Subproblem
from greybox_bo.rules.phases import exploits
from greybox_bo.rules.retries import step
from greybox_bo.rules.rule import Proposal

MARGIN = 1.0  # standard deviations


@dataclass(frozen=True)
class FixedKappa:
    """Steps take turns to keep inside the limits, and to be optimistic about them."""

    kappa: float

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        safe = Subproblem(self.kappa, MARGIN, continuation=False)
        return step(model, safe if exploits(model) else safe.optimistic(self.kappa), solver)
