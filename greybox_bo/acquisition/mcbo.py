"""MC-BO: the objective's moments from samples of the intermediates."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtri

from greybox_bo.acquisition.linearisation import STD_FLOOR
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.model import AcquisitionModel
from greybox_bo.nlp.equations.structure import needed_for
from greybox_bo.nlp.expressions import substitution


@dataclass(frozen=True, kw_only=True)
class MCBO(Method):
    """Monte Carlo Bayesian optimization (MC-BO), which samples the uncertain results.

    A Gaussian process (GP) learns each intermediate. A step minimises `mean - kappa * deviation` of
    the cost over samples from the GPs, drawn with the same random numbers throughout the step. It
    needs no linearisation, but repeats the uncertain part of the model for each sample.

    Args:
        kappa: the weight of uncertainty. 0 trusts the predictions, and more explores more. By
            default, steps take turns to exploit and to explore.
        nu: how smooth the GPs are, as the order of their Matérn kernel: 1.5, 2.5 or `math.inf`.
        transforms: whether a GP may learn the logarithm or logit of its quantity. False turns each
            `transform="auto"` into "none".
        trend: whether the GPs have a linear and a quadratic term in each input.
        priors: whether the GPs' hyperparameters have priors. False fits them by plain marginal
            likelihood, as `GaussianProcess` describes. It does not switch off an `Intermediate`'s
            `prior`.
        parent_uncertainty: whether a GP that has other intermediates as inputs takes in their
            uncertainty. False gives it only their means.
        candidates: how many points a step screens for IPOPT to start from. A large model gets
            fewer.
        starts: how many times a usual step runs IPOPT. With 0 it takes the best candidate.
        samples: how many samples, at least 2.

    Raises:
        StudyError: if an option is out of its range.
    """

    samples: int = 32
    candidates: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_count("samples", 2)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Make this method with the settings of González and Zavala's paper.

        They are those of `BOIS.paper`, and `samples=100`.

        Args:
            **changes: options that override those settings.

        Returns:
            The method, to pass to `Study`.

        Raises:
            StudyError: if an option is out of its range.
        """
        return replace(super().paper(samples=100), **changes)

    def _formulate(self, step: AcquisitionModel) -> None:
        block, draws = step.block, range(self.samples)
        block.draw = pyo.Param(draws, step.names, mutable=True, initialize=0.0)
        block.sample = pyo.Block(draws)
        set_to_means(step)
        in_sample = [
            sample(step, block.sample[s], {n: block.draw[s, n] for n in step.names}, self)
            for s in draws
        ]
        block.cost = pyo.Block()
        mean, std = _sample_moments(block.cost, [copy(step.cost) for copy in in_sample])
        block.mean, block.std = pyo.Expression(expr=mean), pyo.Expression(expr=std)
        step.minimise(block.mean - block.kappa * block.std)
        block.limit_samples = pyo.Block(list(step.limits))
        for name, g in step.limits.items():
            mean, std = _sample_moments(block.limit_samples[name], [copy(g) for copy in in_sample])
            step.require(name, mean + block.margin * std, std)

    def _redraw(self, step: AcquisitionModel, seed: int) -> None:
        draws = normal_draws(self.samples, len(step.names), seed)
        for parameter, value in zip(step.block.draw.values(), draws.ravel().tolist(), strict=True):
            parameter.value = value


def normal_draws(count: int, width: int, seed: int) -> np.ndarray:
    """Standard normal base samples (count, width) from a scrambled Sobol sequence."""
    from scipy.stats import qmc

    unit = qmc.Sobol(width, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return ndtri(np.clip(unit, 1e-10, 1 - 1e-10))


def set_to_means(step: AcquisitionModel) -> None:
    """The user's own variables hold the case in which every GP is at its mean."""
    step.block.prediction = pyo.Constraint(step.names)
    for name, y in step.y.items():
        latent = step.predict(name, step.inputs(name))
        step.block.prediction[name] = y == step.intermediate(name, latent["mean"])


def sample(
    step: AcquisitionModel, block: Any, draw: Mapping[str, Any], method: Method
) -> Callable[[Any], Any]:
    """Repeat on `block` all that depends on y, with y = clip(mean + draw * deviation).

    Returns the function that turns an expression of the model into its copy in this sample.
    """
    white = step.white
    wanted: list[Any] = [
        white.compiled.objective.variables,
        *step.limit_slots.values(),
        *white.inputs,
    ]
    parts = needed_for(white.blocks, (slot for slots in wanted for slot in slots))
    parts = [part for part in parts if part.unknowns[0] in white.uncertain]
    slots = [*white.y, *(s for part in parts for s in part.unknowns if s in step.variable)]
    block.copy = pyo.Var([step.variable[slot].name for slot in slots])
    copies = list(zip(slots, block.copy.values(), strict=True))
    step.copies += copies
    copy = substitution((step.variable[slot], variable) for slot, variable in copies)

    equations = [step.clone_of(r.source) for part in parts for r in part.rows if r.is_constraint]
    block.equation = pyo.Constraint([equation.name for equation in equations])
    for key, equation in zip(block.equation.index_set(), equations, strict=True):
        block.equation[key] = copy(equation.body) == equation.upper

    nested = [n for n in step.names if method.parent_uncertainty and step.uncertain_inputs(n)]
    block.gp = pyo.Block(nested)
    block.prediction = pyo.Constraint(step.names)
    for name, y in step.y.items():
        latent = step.block.gp[name].latent.outputs
        if name in nested:
            latent = step.predict(name, [copy(u) for u in step.inputs(name)], at=block.gp[name])
        drawn = step.intermediate(name, latent["mean"] + draw[name] * latent["std"])
        block.prediction[name] = copy(y) == drawn
    return copy


def _sample_moments(block: Any, quantities: list[Any]) -> tuple[Any, Any]:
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
