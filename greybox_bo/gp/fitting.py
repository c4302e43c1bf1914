"""Hyperparameters by marginal likelihood, with analytic gradients."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import fmin_l_bfgs_b
from scipy.spatial.distance import cdist

from greybox_bo.gp.kernels import matern
from greybox_bo.gp.posterior import JITTER, Posterior, inverse_factor, trend_basis

logger = logging.getLogger(__name__)

# Inputs span a unit box and targets have unit variance. Priors are normal in the logarithm, and
# are given as (mean, width).
LENGTH_PRIOR_WIDTH = 1.5  # its median is the square root of the number of inputs
LENGTH_RANGE = (1e-2, 1e3)
PLAIN_LENGTH_RANGE = (0.1, 1e3)  # without a prior, as in González and Zavala's code
TREND_PRIORS = ((0.0, 3.0), (-2.0, 3.0))  # linear and quadratic variance over signal variance
TREND_RANGE = (1e-6, 1e6)
TREND_JITTER = 1e-13  # of the trend's variance, which can dwarf the signal's
SIGNAL_PRIOR = (0.0, 4.0)  # used only where the noise is known
SIGNAL_RANGE = (1e-6, 1e6)
NUGGET_PRIOR = (math.log(1e-3), 4.0)  # learned noise variance over signal variance
NUGGET_RANGE = (JITTER, 1e3)
MOST_POINTS = 200  # for the hyperparameters; the posterior uses all
CLUSTER_RADIUS = 1e-3
MAX_EVALUATIONS, FEW_EVALUATIONS = 40, 3
GRADIENT_TOLERANCE, COST_TOLERANCE = 0.05, 1e-5
UNUSABLE = 1e10


@dataclass(frozen=True)
class Settings:
    nu: float
    priors: bool
    trend: bool


@dataclass(frozen=True)
class Fit:
    posterior: Posterior
    parameters: np.ndarray  # logarithms: length scales, the trend's two, the signal or the nugget
    cost: float  # minus the log of likelihood times prior


class Likelihood:
    """The covariance is signal * (matern + trend + diagonal).

    `noise` holds known variances, or is None to learn one. Where it is zero or learned, the
    signal variance has a closed form and is no parameter.
    """

    def __init__(
        self, x: np.ndarray, t: np.ndarray, noise: np.ndarray | None, settings: Settings
    ) -> None:
        self._t, self._settings, self._noise = t, settings, noise
        self._width = width = x.shape[1]
        self._squares = ((x[:, None] - x) ** 2).reshape(-1, width)
        self._known = noise is not None and bool(noise.any())
        prior = [(math.log(width) / 2, LENGTH_PRIOR_WIDTH)] * width
        ranges = [LENGTH_RANGE if settings.priors else PLAIN_LENGTH_RANGE] * width
        self._trends = np.empty((0, len(t) ** 2))
        if settings.trend:
            # Each term brings a constant with it, since the data are centred and the basis is not.
            parts = np.split(trend_basis(x), 2, axis=1)
            constant = 1 + TREND_JITTER * np.eye(len(t))
            self._trends = np.array([(part @ part.T + constant).ravel() for part in parts])
            prior += TREND_PRIORS
            ranges += [TREND_RANGE] * 2
        self._trend = slice(width, len(prior))
        if self._known or noise is None:
            prior.append(SIGNAL_PRIOR if self._known else NUGGET_PRIOR)
            ranges.append(SIGNAL_RANGE if self._known else NUGGET_RANGE)
        self.centre, spread = np.array(prior).T
        self._precision = spread**-2.0 * settings.priors
        self.bounds = np.log(ranges)
        self._known_results: dict[bytes, tuple[float, np.ndarray, float]] = {}

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Cost and gradient."""
        return self._evaluated(parameters)[:2]

    def posterior(
        self, parameters: np.ndarray, x: np.ndarray, t: np.ndarray, noise: np.ndarray | None
    ) -> Posterior:
        """With these hyperparameters, for any data."""
        signal, values = self._evaluated(parameters)[2], np.exp(parameters)
        linear, quadratic = signal * values[self._trend] if self._settings.trend else (0.0, 0.0)
        bias, lengths = linear + quadratic, values[: self._width]
        variances = np.full(len(t), signal * values[-1]) if noise is None else noise
        variances = variances + JITTER * signal + TREND_JITTER * bias
        nu = self._settings.nu
        return Posterior(x, t, variances, lengths, signal, nu, bias, 0.0, linear, quadratic)

    def _evaluated(self, parameters: np.ndarray) -> tuple[float, np.ndarray, float]:
        key = parameters.tobytes()
        if key not in self._known_results:
            self._known_results[key] = self._evaluate(parameters)
        return self._known_results[key]

    def _evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Cost, gradient and signal variance."""
        t, count, values = self._t, len(self._t), np.exp(parameters)
        curvature, trend = values[: self._width] ** -2.0, values[self._trend]
        matrix, slope = matern(self._settings.nu, self._squares @ curvature, 1)
        matrix = matrix + trend @ self._trends
        signal = values[-1] if self._known else 1.0
        relative_noise = values[-1] if self._noise is None else self._noise / signal
        matrix[:: count + 1] += JITTER + relative_noise
        whitener = inverse_factor(matrix.reshape(count, count))
        gradient = np.zeros(len(parameters))
        if whitener is None:
            return UNUSABLE, gradient, signal
        whitened = whitener @ t
        misfit = float(whitened @ whitened)
        if self._settings.priors and not self._known and misfit > 0:
            signal = misfit / count
        alpha = whitened @ whitener
        cost = (misfit / signal + count * math.log(signal)) / 2 - np.log(whitener.diagonal()).sum()
        # d cost / d matrix
        pull = (whitener.T @ whitener - alpha[:, None] * (alpha / signal)).ravel() / 2
        gradient[: self._width] = -curvature * ((pull * slope) @ self._squares)
        gradient[self._trend] = trend * (self._trends @ pull)
        if len(parameters) > self._trend.stop:
            along = (pull[:: count + 1] * relative_noise).sum()
            gradient[-1] = (count - misfit / signal) / 2 - along if self._known else along
        offset = parameters - self.centre
        penalty = self._precision * offset
        return cost + penalty @ offset / 2, gradient + penalty, signal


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
    settings: Settings,
    warm: np.ndarray,
    used: np.ndarray,
    to_beat: float = math.inf,
) -> Fit:
    """The posterior of targets `t` at `x`, with hyperparameters fitted to the `used` ones.

    A warm start that costs more than `to_beat` gets only a few steps to catch up.
    """
    likelihood = Likelihood(x[used], t[used], None if noise is None else noise[used], settings)
    parameters, evaluations = likelihood.centre, MAX_EVALUATIONS
    if np.ptp(t[used]) > 0:  # constant data say nothing about length scales
        if len(warm) == len(parameters):
            warm = np.clip(warm, *likelihood.bounds.T)
            parameters = min(warm, parameters, key=lambda start: likelihood(start)[0])
            evaluations = FEW_EVALUATIONS if likelihood(parameters)[0] > to_beat else evaluations
        parameters, cost, _ = fmin_l_bfgs_b(
            lambda trial: likelihood(trial)[0],
            parameters,
            lambda trial: likelihood(trial)[1],
            bounds=likelihood.bounds.tolist(),
            maxfun=evaluations,
            pgtol=GRADIENT_TOLERANCE,
            factr=COST_TOLERANCE / np.finfo(float).eps,
        )
        if not cost < UNUSABLE:
            logger.warning("a GP fit failed; falling back on the prior's length scales")
            parameters = likelihood.centre
    posterior = likelihood.posterior(parameters, x, t, noise)
    return Fit(posterior, parameters, likelihood(parameters)[0])
