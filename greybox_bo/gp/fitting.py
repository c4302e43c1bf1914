"""Hyperparameters by marginal likelihood, with analytic gradients."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from greybox_bo.gp.kernels import matern
from greybox_bo.gp.posterior import JITTER, Posterior, inverse_factor

logger = logging.getLogger(__name__)

# Inputs span a unit box and targets have unit variance. Priors are normal in the logarithm.
LENGTH_PRIOR_WIDTH = 1.5  # its median is the square root of the number of inputs
LENGTH_RANGE = (1e-2, 1e3)
PLAIN_LENGTH_RANGE = (0.1, 1e3)  # without a prior, as in González and Zavala's code
SIGNAL_PRIOR = (0.0, 4.0)  # mean and width; used only where the noise is known
SIGNAL_RANGE = (1e-4, 1e6)
NUGGET_PRIOR = (math.log(1e-3), 4.0)  # of learned noise variance over signal variance
NUGGET_RANGE = (JITTER, 10.0)
MOST_POINTS = 200  # for the hyperparameters; the posterior uses all
CLUSTER_RADIUS = 1e-3
MAX_EVALUATIONS = 40
UNUSABLE = 1e10


@dataclass(frozen=True)
class Fit:
    posterior: Posterior
    parameters: np.ndarray  # logarithms: the length scales, then the signal or the nugget, if any
    cost: float  # minus the log of likelihood times prior


class Likelihood:
    """The covariance is signal * (matern + diagonal).

    `noise` holds known variances, or is None to learn one. Where it is zero or learned, the
    signal variance has a closed form and is no parameter.
    """

    def __init__(
        self, x: np.ndarray, t: np.ndarray, noise: np.ndarray | None, nu: float, priors: bool
    ) -> None:
        self._t, self._nu, self._priors, self._noise = t, nu, priors, noise
        self._width = width = x.shape[1]
        self._squares = ((x[:, None] - x) ** 2).reshape(-1, width)
        self._known = noise is not None and bool(noise.any())
        prior = [(math.log(width) / 2, LENGTH_PRIOR_WIDTH)] * width
        ranges = [LENGTH_RANGE if priors else PLAIN_LENGTH_RANGE] * width
        if self._known or noise is None:
            prior.append(SIGNAL_PRIOR if self._known else NUGGET_PRIOR)
            ranges.append(SIGNAL_RANGE if self._known else NUGGET_RANGE)
        self.centre, spread = np.array(prior).T
        self._precision = spread**-2.0 * priors
        self.bounds = np.log(ranges)

    def variances(self, parameters: np.ndarray) -> tuple[float, float]:
        """The signal variance, and the learned noise variance or zero."""
        self(parameters)
        return self._signal, self._signal * math.exp(parameters[-1]) * (self._noise is None)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Cost and gradient."""
        t, count, self._signal = self._t, len(self._t), 1.0
        curvature = np.exp(-2 * parameters[: self._width])
        matrix, slope = matern(self._nu, self._squares @ curvature, 1)
        relative_noise: float | np.ndarray = 0.0
        if self._noise is None:
            relative_noise = math.exp(parameters[-1])
        elif self._known:
            self._signal = math.exp(parameters[-1])
            relative_noise = self._noise / self._signal
        matrix[:: count + 1] += JITTER + relative_noise
        whitener = inverse_factor(matrix.reshape(count, count))
        if whitener is None:
            return UNUSABLE, np.zeros_like(parameters)
        whitened = whitener @ t
        misfit = float(whitened @ whitened)
        if self._priors and not self._known and misfit > 0:
            self._signal = misfit / count
        signal, alpha = self._signal, whitened @ whitener
        cost = (misfit / signal + count * math.log(signal)) / 2 - np.log(whitener.diagonal()).sum()
        pull = (whitener.T @ whitener - alpha[:, None] * (alpha / signal)) / 2  # d cost / d matrix
        gradient = -curvature * ((pull.ravel() * slope) @ self._squares)
        if len(parameters) > self._width:
            along_noise = (pull.diagonal() * relative_noise).sum()
            last = (count - misfit / signal) / 2 - along_noise if self._known else along_noise
            gradient = np.append(gradient, last)
        offset = parameters - self.centre
        return cost + self._precision @ offset**2 / 2, gradient + self._precision * offset


def representatives(x: np.ndarray, noisy: bool) -> np.ndarray:
    """The observations to fit hyperparameters to.

    Without noise, a cluster counts once. Each further member is predicted perfectly, and would
    talk the signal variance down until the GP is sure of itself everywhere.
    """
    kept = np.arange(len(x))
    if not noisy:
        kept = kept[~np.tril(cdist(x, x) < CLUSTER_RADIUS, -1).any(axis=1)]
    return kept[np.linspace(0, len(kept) - 1, min(len(kept), MOST_POINTS)).astype(int)]


def fit(
    x: np.ndarray,
    t: np.ndarray,
    noise: np.ndarray | None,
    nu: float,
    priors: bool,
    warm: np.ndarray | None,
    used: np.ndarray,
) -> Fit:
    """The posterior of targets `t` at `x`, with hyperparameters fitted to the `used` ones."""
    likelihood = Likelihood(x[used], t[used], None if noise is None else noise[used], nu, priors)
    parameters = likelihood.centre
    cost = likelihood(parameters)[0]
    if np.ptp(t[used]) > 0:  # constant data say nothing about length scales
        if warm is not None and len(warm) == len(parameters):
            warm = np.clip(warm, *likelihood.bounds.T)
            parameters = warm if likelihood(warm)[0] < cost else parameters
        result = minimize(
            likelihood,
            parameters,
            jac=True,
            method="L-BFGS-B",
            bounds=likelihood.bounds,
            options={"maxfun": MAX_EVALUATIONS, "gtol": 1e-2, "ftol": 1e-5},
        )
        if result.fun < UNUSABLE:
            parameters, cost = result.x, result.fun
        else:
            logger.warning("a GP fit failed; falling back on the prior's length scales")
            parameters = likelihood.centre
    signal, learned = likelihood.variances(parameters)
    variances = JITTER * signal + (np.full(len(t), learned) if noise is None else noise)
    lengths = np.exp(parameters[: x.shape[1]])
    return Fit(Posterior(x, t, variances, lengths, signal, nu), parameters, cost)
