"""The latent GP and a law as plain Pyomo algebra, for solvers that cannot call Python."""

import math
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from greybox_bo.gp.basis import TRACE, Basis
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
    value, variance, *rest = moments(block, gp, list(block.inputs.values()), slopes)
    block.posterior = pyo.Constraint(outputs)
    for name, formula in zip(outputs, [value, pyo.sqrt(variance), *rest], strict=True):
        block.posterior[name] = block.outputs[name] == formula


def moments(
    block: Block, gp: Posterior, u: Sequence[Expression], slopes: Sequence[int] = ()
) -> list[Expression]:
    """The mean, the variance and the mean's `slopes` at `u`. Their shared terms go on `block`."""
    if isinstance(gp, PosteriorWithPrior):
        own = [j for j in slopes if j < len(u) - 1]
        value, variance, *rest = moments(block, gp.residual, u[:-1], own)
        along = dict(zip(own, rest, strict=True))
        return [
            value + gp.mean(u[-1]),
            variance,
            *(along.get(j, gp.mean(u[-1], 1)) for j in slopes),
        ]
    data, lengths, alpha = gp.inputs.tolist(), gp.lengths.tolist(), gp.weights.tolist()
    whitener, signal = gp.whitener.tolist(), float(gp.signal)
    points, trend, basis = range(len(data)), gp.trend_covariances.T.tolist(), _trend(u)

    block.squared_distance = pyo.Expression(points)
    block.covariance = pyo.Expression(points)
    block.whitened = pyo.Expression(points)
    for i in points:
        block.squared_distance[i] = _squared_distance(u, data[i], lengths)
        radial = matern(gp.nu, block.squared_distance[i], 0, pyo, signal)[0]
        block.covariance[i] = radial + float(gp.bias) + _weighted(trend[i], basis)
        block.whitened[i] = sum(whitener[i][j] * block.covariance[j] for j in range(i + 1))

    prior = float(signal + gp.bias + gp.white)
    prior += _weighted(gp.trend_variances.tolist(), [term**2 for term in basis])
    formulas = [
        sum(alpha[i] * block.covariance[i] for i in points),
        # At a data point rounding can leave the difference just below zero.
        abs(prior - sum(block.whitened[i] ** 2 for i in points)) + float(gp.variance_floor),
    ]
    for j in slopes:
        k1 = (matern(gp.nu, block.squared_distance[i], 1, pyo)[1] for i in points)
        terms = (alpha[i] * k * (u[j] - data[i][j]) for i, k in enumerate(k1))
        first, second = (gp.trend_covariances[j :: len(u)] @ gp.weights).tolist()
        formulas.append(signal / lengths[j] ** 2 * sum(terms) + 2 * first + 4 * second * basis[j])
    return formulas


def mean(block: Block, gp: Posterior, u: Sequence[Expression]) -> Expression:
    """The mean alone, whose size grows only in proportion to the data."""
    if isinstance(gp, PosteriorWithPrior):
        return mean(block, gp.residual, u[:-1]) + gp.mean(u[-1])
    block.distance = pyo.Expression(range(len(gp.inputs)))
    for i, point in enumerate(gp.inputs.tolist()):
        block.distance[i] = _squared_distance(u, point, gp.lengths.tolist())
    kernels = [matern(gp.nu, distance, 0, pyo)[0] for distance in block.distance.values()]
    trend = _weighted((gp.trend_covariances @ gp.weights).tolist(), _trend(u))
    constant = float(gp.bias * gp.weights.sum())
    return constant + trend + _weighted((gp.signal * gp.weights).tolist(), kernels)


def weighted_sum(
    block: Block, basis: Basis, weights: np.ndarray, u: Sequence[Expression]
) -> Expression:
    """`basis.features(u) @ weights`."""
    block.scaled = pyo.Expression(range(len(u)))
    middles, spans = (part.tolist() for part in basis.middle_and_span)
    for j, knee in enumerate(basis.knees.tolist()):
        block.scaled[j] = (pyo.asinh(u[j] / knee) - middles[j]) / spans[j]
    z, lengths = list(block.scaled.values()), basis.lengths.tolist()
    logs = [pyo.asinh(u[j] / t) + math.log(TRACE) for j, t in enumerate(basis.traces.tolist())]
    block.distance = pyo.Expression(range(len(basis.centres)))
    for i, centre in enumerate(basis.scaled_centres.tolist()):
        block.distance[i] = _squared_distance(z, centre, lengths)
    kernels = [matern(basis.nu, distance, 0, pyo)[0] for distance in block.distance.values()]
    return _weighted(weights.tolist(), [1, *z, *(value**2 for value in z), *logs, *kernels])


def _squared_distance(
    u: Sequence[Expression], point: Sequence[float], lengths: Sequence[float]
) -> Expression:
    gaps = ((u[j] - point[j]) / length for j, length in enumerate(lengths))
    return sum(gap**2 for gap in gaps) + DISTANCE_FLOOR**2


def _trend(u: Sequence[Expression]) -> list[Expression]:
    centred = [2 * value - 1 for value in u]
    return centred + [value**2 for value in centred]


def _weighted(weights: Sequence[float], terms: Sequence[Expression]) -> Expression:
    return sum(weight * term for weight, term in zip(weights, terms, strict=True) if weight)
