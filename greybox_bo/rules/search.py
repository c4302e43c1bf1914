"""Which rules a study follows, one wrapped in another."""

from collections.abc import Sequence

from greybox_bo.errors import StudyError
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.types import Block
from greybox_bo.optimise.solver import Solver
from greybox_bo.rules.black_boxes import WhichBlackBox
from greybox_bo.rules.caution import Cautious, restrained
from greybox_bo.rules.fixed_kappa import FixedKappa
from greybox_bo.rules.initial_design import InitialDesign
from greybox_bo.rules.pareto import Pareto
from greybox_bo.rules.rule import Proposal, Rule
from greybox_bo.rules.sites import WhichSite
from greybox_bo.rules.trust_region import TrustRegion


def default_rule(kappa: float | None, has_front: bool) -> Rule:
    """The innermost rule, which poses the subproblem of each step."""
    if has_front:
        return Pareto(kappa or 0.0)
    return TrustRegion() if kappa is None else FixedKappa(kappa)


def propose(
    rule: Rule,
    model: HybridModel,
    solver: Solver,
    among: Sequence[str],
    confirms: bool,
    is_in_service: bool = False,
) -> Proposal:
    """The next run: of one of these black boxes, or for "" of the whole plant."""
    solver.diagnostics.warn_if_unguarded(model)
    rule = Cautious(rule) if model.safety_constraints else InitialDesign(rule, is_in_service)
    if "" not in among:
        rule = WhichSite(rule, among) if model.laws else WhichBlackBox(rule, among, confirms)
    return rule.propose(model, solver)


def acquisition_model(rule: Rule, model: HybridModel, solver: Solver) -> Block:
    """The NLP of a step as a Pyomo model, whether or not the first design is complete."""
    solver = restrained(solver) if model.safety_constraints else solver
    if len(model.history.points) and (result := rule.propose(model, solver).result):
        return solver.pyomo_model(result)
    raise StudyError("there is no observation to build a model from. Tell one first.")
