"""MC-BO: the objective's moments from samples of the intermediates."""

from dataclasses import dataclass

import pyomo.environ as pyo

from greybox_bo.acquisition.method import Method, whole_number
from greybox_bo.model.deviation import STD_FLOOR
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.replication import sample
from greybox_bo.nlp.types import Block, Expression


@dataclass(frozen=True, kw_only=True)
class MCBO(Method):
    """Monte Carlo Bayesian optimization (MC-BO), which samples the uncertain results.

    A Gaussian process (GP) learns each intermediate. A step minimises `mean - kappa * deviation` of
    the cost over samples from the GPs, drawn with the same random numbers throughout the step. It
    needs no linearisation, but repeats the uncertain part of the model for each sample.

    Args:
        kappa: the weight of uncertainty. `BOIS` says more about the options that they share.
        nu: the order of the GPs' Matérn kernel: 1.5, 2.5 or `math.inf`.
        transforms: whether a GP may learn the logarithm, logit or asinh of its quantity.
        trend: whether the GPs have a linear and a quadratic term in each input.
        priors: whether the GPs' hyperparameters have priors.
        parent_uncertainty: whether a GP takes in the uncertainty of its inputs.
        candidates: how many points a step screens for IPOPT to start from.
        starts: how many times a usual step runs IPOPT. With 0 it takes the best candidate.
        samples: how many samples, at least 2.

    Raises:
        StudyError: if an option is out of its range.
    """

    samples: int = 32
    candidates: int = 250

    _paper = Method._paper | {"samples": 100}

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("samples", self.samples, 2)

    def _formulate(self, nlp: Formulation) -> None:
        block, draws = nlp.block, range(self.samples)
        block.draw = pyo.Param(draws, nlp.names, mutable=True, initialize=0.0)
        block.sample = pyo.Block(draws)
        nlp.draws = [{name: block.draw[s, name] for name in nlp.names} for s in draws]
        nlp.set_intermediates(slopes=False)  # the user's own variables hold the means
        nested = self.parent_uncertainty
        in_sample = [sample(nlp, block.sample[s], nlp.draws[s], nested, True) for s in draws]
        block.cost = pyo.Block()
        mean, std = _sample_moments(block.cost, [copy(nlp.cost) for copy in in_sample])
        block.mean, block.std = pyo.Expression(expr=mean), pyo.Expression(expr=std)
        nlp.minimise(block.mean - block.kappa * block.std)
        block.limit_samples = pyo.Block(list(nlp.limits))
        for name, g in nlp.limits.items():
            mean, std = _sample_moments(block.limit_samples[name], [copy(g) for copy in in_sample])
            nlp.require(name, mean, std, block.margin)


def _sample_moments(block: Block, quantities: list[Expression]) -> tuple[Expression, Expression]:
    """The mean, and the deviation with its 1 / (S - 1) inside the root."""
    count = len(quantities)
    block.sampled = pyo.Var(range(count))
    block.sampled_equation = pyo.Constraint(
        range(count), rule=lambda _, s: block.sampled[s] == quantities[s]
    )
    block.mean = pyo.Var()
    block.mean_equation = pyo.Constraint(expr=block.mean == sum(block.sampled.values()) / count)
    squares = sum((value - block.mean) ** 2 for value in block.sampled.values())
    return block.mean, pyo.sqrt(squares / (count - 1) + STD_FLOOR**2)
