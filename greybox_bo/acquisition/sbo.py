"""S-BO: standard Bayesian optimization, with one GP on the objective and one on each limit."""

from dataclasses import dataclass
from typing import ClassVar

import pyomo.environ as pyo

from greybox_bo.acquisition.method import Method
from greybox_bo.model.fit import OBJECTIVE
from greybox_bo.model.formulation import Formulation


@dataclass(frozen=True, kw_only=True)
class SBO(Method):
    """Standard Bayesian optimization (S-BO), which treats the whole plant as one black box.

    One Gaussian process (GP) learns the cost itself, and one each uncertain constraint. A step
    minimises `mean - kappa * deviation` of the cost's GP. It is the baseline for the other methods,
    and cannot run a `BlackBox` alone.

    Args:
        kappa: the weight of uncertainty. `BOIS` says more about the options that they share.
        nu: the order of the GPs' Matérn kernel: 1.5, 2.5 or `math.inf`.
        transforms: whether a GP may learn the logarithm, logit or asinh of its quantity.
        trend: whether the GPs have a linear and a quadratic term in each input.
        priors: whether the GPs' hyperparameters have priors.
        parent_uncertainty: has no effect on the search, whose GPs have only the decisions as
            inputs. In predictions of the intermediates it acts as in `BOIS`.
        candidates: how many points a step screens for IPOPT to start from.
        starts: how many times a usual step runs IPOPT. With 0 it takes the best candidate.

    Raises:
        StudyError: if an option is out of its range.
    """

    _composite: ClassVar[bool] = False

    def _formulate(self, nlp: Formulation) -> None:
        block, white = nlp.block, nlp.white
        for row in white.compiled.rows:
            if row.is_constraint and not white.uncertain.isdisjoint(row.variables):
                nlp.clone_of(row.source).deactivate()
        gp, latent = nlp.gp[OBJECTIVE], nlp.latent(OBJECTIVE, nlp.features(white.x))
        block.mean = pyo.Expression(expr=gp.output(latent["mean"]))
        block.std = pyo.Expression(expr=gp.output(latent["mean"], order=1) * latent["std"])
        nlp.minimise(gp.output(latent["mean"] - block.kappa * latent["std"]))
        for name in nlp.limits:
            latent = nlp.latent(name, nlp.features(white.x))
            nlp.require(name, nlp.gp[name].output(latent["mean"] + block.margin * latent["std"]))
