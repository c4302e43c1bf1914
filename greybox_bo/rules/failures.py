"""Try again where one run has failed, since an unlucky failure could hide the optimum for good."""

from dataclasses import dataclass, replace

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.observations.failures import is_isolated
from greybox_bo.optimise.solver import Solver
from greybox_bo.rules.rule import Proposal, Rule

PERIOD = 4  # steps, of which one retries


@dataclass(frozen=True)
class RetryFailures:
    """On some exploiting steps, `rule` takes a failure that no other confirms as transient."""

    rule: Rule

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        seen, history = model.observations, model.history
        if seen.trials % PERIOD == 1 and 0 < len(seen.failed) < len(history.points):
            alone = is_isolated(seen.failed, history.points, model.domain)
            transient = np.vstack([seen.transient, seen.failed[alone]])
            seen = replace(seen, failed=seen.failed[~alone], transient=transient)
            model = model.with_history(replace(history, observations=seen))
        return self.rule.propose(model, solver)
