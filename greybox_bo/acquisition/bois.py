"""BOIS: the objective linearised in the intermediates gives closed-form moments."""

from dataclasses import dataclass

import pyomo.environ as pyo

from greybox_bo.acquisition.method import Method
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.linearisation import Linearisation


@dataclass(frozen=True, kw_only=True)
class BOIS(Method):
    """Bayesian Optimization of Interconnected Systems (BOIS), the default way to choose a point.

    A Gaussian process (GP) learns each intermediate y. The cost f is linearised in y, which gives
    its mean and standard deviation in closed form. A step minimises `f(x, y_hat) - kappa * sqrt(J'
    Sigma J)` over the decisions x. Here y_hat is the GPs' mean within its bounds, Sigma holds their
    variances, and J is df/dy.

    Args:
        kappa: the weight of uncertainty. 0 trusts the predictions, and more explores more. By
            default, each step exploits or explores, according to what the model promises.
        nu: how smooth the GPs are, as the order of their Matérn kernel: 1.5, 2.5 or `math.inf`.
        transforms: whether a GP may learn the logarithm, logit or asinh of its quantity. False
            turns each `transform="auto"` into "none".
        trend: whether the GPs have a linear and a quadratic term in each input.
        priors: whether the GPs' hyperparameters have priors. False fits them by plain marginal
            likelihood, as `GaussianProcess` describes. It does not switch off an `Intermediate`'s
            `prior`.
        parent_uncertainty: whether a GP that has other intermediates as inputs takes in their
            uncertainty. False gives it only their means.
        candidates: how many points a step screens for IPOPT to start from. A large model gets
            fewer.
        starts: how many times a usual step runs IPOPT. With 0 it takes the best candidate.

    Raises:
        StudyError: if an option is out of its range.

    Examples:
        >>> import greybox_bo as gbo
        >>> from flowsheets import photobioreactor
        >>> study = gbo.Study(photobioreactor.problem(), gbo.BOIS(kappa=2))
        >>> study.method.kappa
        2
        >>> study.method = gbo.BOIS.paper(starts=4)  # for the steps to come
        >>> study.method.kappa, study.method.starts
        (2.6, 4)
    """

    def _formulate(self, nlp: Formulation) -> None:
        block, linearisation = nlp.block, moments(nlp, self.parent_uncertainty)
        nlp.minimise(block.mean - block.kappa * nlp.damped(block.std))
        linearisation.require_limits(block.margin)  # g(x, y_hat) + margin * sigma_g <= 0


def moments(nlp: Formulation, nested: bool) -> Linearisation:
    """Add the cost's `mean`, f(x, y_hat), and its `std`, sqrt(J' Sigma J)."""
    block, linearisation = nlp.block, Linearisation(nlp, nested)
    linearisation.set_intermediates()  # y_hat = clip(m(x))
    block.mean = pyo.Expression(expr=nlp.cost)
    block.sensitivity = pyo.Block()  # holds J = df/dy
    block.std = pyo.Expression(expr=linearisation.std(block.sensitivity, nlp.cost, nlp.cost_slots))
    return linearisation
