"""The contract of a rule: a model and a solver in, a proposal out."""

from typing import NamedTuple, Protocol

import numpy as np

from greybox_bo.model.fit import WarmStart
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.solver import Result, Solver
from greybox_bo.problem.whitebox.scope import CompiledBlackBox


class UnitRun(NamedTuple):
    black_box: CompiledBlackBox
    inputs: np.ndarray


class Proposal(NamedTuple):
    point: np.ndarray | None  # the decisions; None leaves them to the rule that wraps this one
    result: Result | None = None  # of the NLP behind it, if one was solved
    run: UnitRun | None = None  # what to run for that point, if not the whole plant

    def warm_start(self, model: HybridModel) -> WarmStart:
        """For the fits after a step on this model: what its own fits have found."""
        if self.run:
            return model.warm_start | {y: gp.hyperparameters_ for y, gp in model.gps.items()}
        if self.result:
            gps = self.result.model.surrogates
            return {name: gp.hyperparameters_ for name, gp in gps.items()}
        return model.warm_start


class Rule(Protocol):
    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        """The next run. It must follow from these two alone, or a resumed study would differ."""
