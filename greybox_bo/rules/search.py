"""`Search`: which rules a study follows, one wrapped in another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from greybox_bo.errors import StudyError
from greybox_bo.model.constraints import safety_constraints
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.types import Block
from greybox_bo.optimise.solver import Solver
from greybox_bo.rules.black_boxes import WhichBlackBox
from greybox_bo.rules.caution import Cautious, restrained
from greybox_bo.rules.failures import RetryFailures
from greybox_bo.rules.fixed_kappa import FixedKappa
from greybox_bo.rules.initial_design import InitialDesign, design_size
from greybox_bo.rules.pareto import LookElsewhere, Pareto
from greybox_bo.rules.rule import Proposal, Rule
from greybox_bo.rules.schedule import Schedule


@dataclass(frozen=True)
class Search:
    solver: Solver
    rule: Rule | None = None  # for the steps, in the place of the one that the method implies

    def propose(
        self, model: HybridModel, rng: np.random.Generator, among: Sequence[str], confirms: bool
    ) -> Proposal:
        """The next run: of one of these black boxes, or for "" of the whole plant."""
        rule, size = self._step_rule(model), design_size(model, self.solver.method.kappa)
        if safety_constraints(model.problem):
            rule = Cautious(rule)
        else:
            rule = InitialDesign(LookElsewhere(rule) if model.problem.goals else rule, size)
        if "" not in among:
            rule = WhichBlackBox(rule, size, among, confirms)
        return rule.propose(model, self.solver, rng)

    def pyomo_model(self, model: HybridModel, rng: np.random.Generator) -> Block:
        """The NLP of a step, whether or not the first design is complete."""
        solver = restrained(self.solver) if safety_constraints(model.problem) else self.solver
        rule = self._step_rule(model)
        if len(model.history.points) and (result := rule.propose(model, solver, rng).result):
            return solver.pyomo_model(result)
        raise StudyError("there is no observation to build a model from. Tell one first.")

    def _step_rule(self, model: HybridModel) -> Rule:
        kappa, has_front = self.solver.method.kappa, bool(model.problem.goals)
        if self.rule is not None:
            return self.rule
        if kappa is not None:
            return Pareto(kappa) if has_front else FixedKappa(kappa)
        return RetryFailures(Pareto(0.0) if has_front else Schedule())
