"""The latent GP as plain Pyomo algebra, for solvers that cannot call Python."""

from collections.abc import Sequence

import pyomo.environ as pyo

from greybox_bo.gp.kernels import matern
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.prior import PosteriorWithPrior
from greybox_bo.nlp.types import Block, Expression

# Differentiated term by term, the Matérn formula cancels like 1/r near a data point.
DISTANCE_FLOOR = 1e-8


def write(
    block: Block,
    gp: Posterior,
    inputs: Sequence[str],
    outputs: Sequence[str],
    slopes: Sequence[int],
) -> None:
    """Give `block` the `inputs` and `outputs` of the grey box, tied by equations."""
    block.inputs = pyo.Var(inputs)
    block.outputs = pyo.Var(outputs)
    mean, variance, *rest = moments(block, gp, list(block.inputs.values()), slopes)
    block.posterior = pyo.Constraint(outputs)
    for name, formula in zip(outputs, [mean, pyo.sqrt(variance), *rest], strict=True):
        block.posterior[name] = block.outputs[name] == formula


def moments(
    block: Block, gp: Posterior, u: Sequence[Expression], slopes: Sequence[int] = ()
) -> list[Expression]:
    """The mean, the variance and the mean's `slopes` at `u`. Their shared terms go on `block`."""
    if isinstance(gp, PosteriorWithPrior):
        own = [j for j in slopes if j < len(u) - 1]
        mean, variance, *rest = moments(block, gp.residual, u[:-1], own)
        along = dict(zip(own, rest, strict=True))
        return [mean + gp.mean(u[-1]), variance, *(along.get(j, gp.mean(u[-1], 1)) for j in slopes)]
    data, lengths, alpha = gp.inputs.tolist(), gp.lengths.tolist(), gp.weights.tolist()
    whitener, signal = gp.whitener.tolist(), float(gp.signal)
    points, trend = range(len(data)), gp.trend_covariances.T.tolist()
    centred = [2 * value - 1 for value in u]
    basis = centred + [c**2 for c in centred]

    def weighted(weights: Sequence[float], terms: Sequence[Expression]) -> Expression:
        return sum(weight * term for weight, term in zip(weights, terms, strict=True) if weight)

    block.squared_distance = pyo.Expression(points)
    block.covariance = pyo.Expression(points)
    block.whitened = pyo.Expression(points)
    for i in points:
        gaps = ((u[j] - data[i][j]) / length for j, length in enumerate(lengths))
        block.squared_distance[i] = sum(gap**2 for gap in gaps) + DISTANCE_FLOOR**2
        radial = matern(gp.nu, block.squared_distance[i], 0, pyo, signal)[0]
        block.covariance[i] = radial + float(gp.bias) + weighted(trend[i], basis)
        block.whitened[i] = sum(whitener[i][j] * block.covariance[j] for j in range(i + 1))

    prior = float(signal + gp.bias + gp.white)
    prior += weighted(gp.trend_variances.tolist(), [term**2 for term in basis])
    formulas = [
        sum(alpha[i] * block.covariance[i] for i in points),
        # At a data point rounding can leave the difference just below zero.
        abs(prior - sum(block.whitened[i] ** 2 for i in points)) + float(gp.variance_floor),
    ]
    for j in slopes:
        k1 = (matern(gp.nu, block.squared_distance[i], 1, pyo)[1] for i in points)
        terms = (alpha[i] * k * (u[j] - data[i][j]) for i, k in enumerate(k1))
        first, second = (gp.trend_covariances[j :: len(u)] @ gp.weights).tolist()
        formulas.append(signal / lengths[j] ** 2 * sum(terms) + 2 * first + 4 * second * centred[j])
    return formulas
