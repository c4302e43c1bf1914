"""The rule for several objectives: aim at the gap in their front that promises most."""

from dataclasses import dataclass

import numpy as np

from greybox_bo.model.formulation import worst
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.candidates import is_new
from greybox_bo.optimise.solver import Solver
from greybox_bo.optimise.subproblem import KAPPA, Gap, Subproblem
from greybox_bo.rules.front import Front
from greybox_bo.rules.rule import Proposal, best_new_point

MARGIN = 0.5  # deviations inside a limit


@dataclass(frozen=True)
class Pareto:
    """There is no best point to stay near, so no trust region. The choice of a gap explores."""

    kappa: float

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        if model.learned is None:
            return Proposal(None)
        subproblem = Subproblem(self.kappa, MARGIN, seed=int(solver.rng.integers(2**63)))
        front = Front(model := solver.with_fantasies(model, subproblem))
        if (target := front.largest_gap(solver.rng)) is None:
            subproblem = subproblem.optimistic(max(self.kappa, KAPPA))
            gap, start = (
                front.random_gap(solver.rng),
                model.domain.with_held(model.history.points[0]),
            )
            return _fill(gap, start, model, subproblem, solver)
        gap, start, gains = target
        proposal = _fill(gap, start, model, subproblem, solver)
        point, result = proposal.point, proposal.result
        if point is None or result is None or not is_new(model, start[None])[0]:
            return proposal
        # The NLP sees one box of the gap, so it can end at a point that adds less in all.
        if gains(np.vstack([point, start])).argmax():
            found = solver.evaluate(result.model, result.subproblem, start[None]).found.feasible
            if len(found.points):
                return Proposal(start, result._replace(found=found))
        return proposal


def _fill(
    gap: Gap, start: np.ndarray, model: HybridModel, subproblem: Subproblem, solver: Solver
) -> Proposal:
    """Solve the problem whose one objective is to fill this gap."""
    costs = model.problem.costs
    model = model.with_objective(lambda s: float(worst((costs(s.values) - gap.corner) / gap.sides)))
    subproblem = subproblem._replace(gap=gap, cost_scale=gap.cost_scale)
    if not model.options.is_composite:  # it has new GPs for the new objective
        model = solver.with_fantasies(model, subproblem)
    return best_new_point(model, subproblem, solver, start[None])
