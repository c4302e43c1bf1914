"""A rule of your own: run next where the objective is least certain.

It uses internal modules, which may change. docs/contributing.md explains it.
"""

from greybox_bo.acquisition.bois import moments
from greybox_bo.optimise.subproblem import Subproblem
from greybox_bo.rules.retries import step


def least_certain(nlp):
    linearisation = moments(nlp, nested=True)  # adds the cost's block.mean and block.std
    nlp.minimise(-nlp.block.std)
    linearisation.require_limits(nlp.block.margin)


class GreatestVariance:
    def propose(self, model, solver, rng):
        return step(model, Subproblem(kappa=0, margin=1, formula=least_certain), solver, rng)
