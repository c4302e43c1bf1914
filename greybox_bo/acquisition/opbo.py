"""OP-BO: choose the decisions and the most favourable plausible intermediates together."""

import math
from dataclasses import dataclass

import pyomo.environ as pyo

from greybox_bo.acquisition.method import Method
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.linearisation import Linearisation

MODES = 4  # directions in which the laws and constants may be off


@dataclass(frozen=True, kw_only=True)
class OPBO(Method):
    """Optimism-driven Bayesian optimization (OP-BO), which hopes for the best plausible results.

    A Gaussian process (GP) learns each intermediate y. A step minimises the cost `f(x, y)` over the
    decisions x and y together. Each y may lie within `kappa` standard deviations of its GP's mean,
    and within its bounds. Laws and parameters may be off by as much in each of the four ways that
    matter most to the objective and the limits.

    Args:
        kappa: the weight of uncertainty. `BOIS` says more about the options that they share.
        nu: the order of the GPs' Matérn kernel: 1.5, 2.5 or `math.inf`.
        transforms: whether a GP may learn the logarithm, logit or asinh of its quantity.
        trend: whether the GPs have a linear and a quadratic term in each input.
        priors: whether the GPs' hyperparameters have priors.
        parent_uncertainty: whether a GP takes in the uncertainty of its inputs.
        candidates: how many points a step screens for IPOPT to start from.
        starts: how many times a usual step runs IPOPT. With 0 it takes the best candidate.

    Raises:
        StudyError: if an option is out of its range.
    """

    def _formulate(self, nlp: Formulation) -> None:
        block, names = nlp.block, nlp.names
        is_nested = self.parent_uncertainty and bool(nlp.limits)
        linearisation = Linearisation(nlp, is_nested)
        if nlp.laws:
            block.mode = pyo.Var(range(MODES), bounds=(0, 1), initialize=0.5)
            nlp.set_laws(
                is_nested, [block.kappa * (2 * share - 1) for share in block.mode.values()]
            )
            nlp.free += block.mode.values()
        block.lower, block.upper, block.mean = (pyo.Expression(names) for _ in range(3))
        # y's place between its bounds. As two inequalities they would meet at every data point,
        # and leave an interior-point method no interior.
        block.position = pyo.Var(names, bounds=(0, 1), initialize=0.5)
        block.within_bounds = pyo.Constraint(names)
        nlp.free += block.position.values()
        mean_of = {id(y): block.mean[name] for name, y in nlp.y.items()}
        for name, y in nlp.y.items():
            inputs = nlp.inputs(name)
            if not self.parent_uncertainty:
                inputs = [mean_of.get(id(u), u) for u in inputs]
            latent = nlp.latent(name, inputs, linearisation.slopes(name))
            m, sigma = latent["mean"], latent["std"]
            block.mean[name] = nlp.intermediate(name, m)
            block.lower[name] = nlp.intermediate(name, m - block.kappa * sigma)
            block.upper[name] = nlp.intermediate(name, m + block.kappa * sigma)
            width = block.upper[name] - block.lower[name]
            block.within_bounds[name] = y == block.lower[name] + block.position[name] * width
            if nlp.limits:
                linearisation.spread(name)
        nlp.minimise(nlp.cost)
        # The choice of y already stretches each limit by kappa deviations; by more in a corner.
        stretch = math.sqrt(len(nlp.free)) if nlp.is_cautious else 1
        linearisation.require_limits(block.margin + stretch * block.kappa)
