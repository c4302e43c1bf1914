"""Hyperparameters by marginal likelihood, with analytic gradients."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from greybox_bo.gp.kernels import matern
from greybox_bo.gp.posterior import JITTER, Posterior, inverse_factor, trend_basis

logger = logging.getLogger(__name__)

# Inputs span a unit box and targets have unit variance. Priors are Student's t in the logarithm,
# and are given as (centre, width). Their tails let enough data overrule them.
TAILS = 4.0  # degrees of freedom
LENGTH_PRIOR = (math.log(0.5), 0.5)  # of a length over the square root of the number of inputs
OPTIONS_APART = math.log(2) / 2  # two options lie root 2 apart: at first, as a range's two ends
LENGTH_RANGE = (1e-2, 1e3)
PLAIN_LENGTH_RANGE = (0.1, 1e3)  # without a prior, as in González and Zavala's code
TREND_PRIORS = ((-1.0, 3.0), (-3.0, 3.0))  # linear and quadratic variance over signal variance
TREND_RANGE = (1e-6, 1e6)
TREND_JITTER = 1e-13  # of the trend's variance, which can dwarf the signal's
SIGNAL_PRIOR = (0.0, 4.0)  # used only where the noise is known
SIGNAL_RANGE = (1e-6, 1e6)
NUGGET_PRIOR = (math.log(1e-3), 4.0)  # learned noise variance over signal variance
NUGGET_RANGE = (JITTER, 1e3)
MAX_EVALUATIONS, FEW_EVALUATIONS = 40, 3
GRADIENT_TOLERANCE, COST_TOLERANCE = 0.05, 1e-5
UNUSABLE = 1e10
FORESEEN = 0.1  # of the signal variance: a reading that was known this well beforehand counts half
OPTIMISM = 2.0  # readings' worth of misfit that each fitted hyperparameter hides


@dataclass(frozen=True)
class Settings:
    nu: float
    priors: bool
    trend: bool
    categories: tuple[tuple[int, ...], ...] = ()  # for each choice, the columns of its options


class Within(NamedTuple):
    """The scatter of replicates about their settings' means."""

    squares: float = 0.0
    freedom: int = 0  # readings less settings


NO_REPLICATES = Within()


class Result(NamedTuple):
    cost: float  # minus the log of likelihood times prior
    gradient: np.ndarray
    signal: float  # variance
    precisions: np.ndarray  # of each reading given the earlier ones, times the signal variance


class Likelihood:
    """The covariance is signal * (matern + trend + diagonal).

    `noise` holds known variances, or is None to learn one, of which each point has the share
    `exposure`. Where it is zero or learned, the signal variance has a closed form. Replicates
    enter as their means, and by their scatter `within`, which together give the exact likelihood.

    The parameters are logarithms: of the length scales, of the trend's two variances, and of the
    signal variance (if the noise is known) or the nugget (if it is learned).
    """

    def __init__(
        self,
        x: np.ndarray,
        t: np.ndarray,
        noise: np.ndarray | None,
        settings: Settings,
        exposure: np.ndarray | float = 1.0,
        within: Within = NO_REPLICATES,
    ) -> None:
        self._t, self._settings, self._within = t, settings, within
        self._noise, self._exposure = noise, exposure
        self._width = width = x.shape[1]
        self._squares = ((x[:, None] - x) ** 2).reshape(-1, width)
        self._known = noise is not None and bool(noise.any())
        self._spare = sum(len(columns) - 1 for columns in settings.categories)
        prior = [(LENGTH_PRIOR[0] + math.log(width - self._spare) / 2, LENGTH_PRIOR[1])] * width
        for j in (j for columns in settings.categories for j in columns):
            prior[j] = (prior[j][0] + OPTIONS_APART, LENGTH_PRIOR[1])
        ranges = [LENGTH_RANGE if settings.priors else PLAIN_LENGTH_RANGE] * width
        self._trends = np.empty((0, len(t) ** 2))
        if settings.trend:
            # Each term brings a constant with it, since the data are centred and the basis is not.
            basis = trend_basis(x)
            parts = basis[:, :width], basis[:, width:]
            constant = 1 + TREND_JITTER * np.eye(len(t))
            self._trends = np.array([(part @ part.T + constant).ravel() for part in parts])
            prior += TREND_PRIORS
            ranges += [TREND_RANGE] * 2
        self._trend = slice(width, len(prior))
        if self._known or noise is None:
            prior.append(SIGNAL_PRIOR if self._known else NUGGET_PRIOR)
            ranges.append(SIGNAL_RANGE if self._known else NUGGET_RANGE)
        self.centre, spread = np.array(prior).T
        self._precision = spread**-2.0 if settings.priors else np.zeros(len(spread))
        self.bounds = np.log(ranges)
        self.start = self.centre.copy()
        if within.squares:
            # A few settings cannot show that the signal is far below the noise. Taken as nil, it
            # would leave the GP sure that all settings are alike.
            self.bounds[-1, 1] = math.log(len(t)) / 2
            self.start[-1] = np.clip(math.log(within.squares / within.freedom), *self.bounds[-1])
        self._known_results: dict[bytes, Result] = {}

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Cost and gradient."""
        return self._evaluated(parameters)[:2]

    def without_nugget(self, parameters: np.ndarray) -> float:
        """The cost at these length scales and trend without the nugget and its prior."""
        parameters = np.append(parameters, self.bounds[-1, 0])
        return self(parameters)[0] - self._penalties(parameters)[0][-1]

    def usual_whitener(self, nugget: float) -> np.ndarray:
        """W with W'W the inverse covariance at the priors' centres, but for the signal variance."""
        whitener = inverse_factor(self._covariance(np.append(np.exp(self.centre[:-1]), nugget))[0])
        return np.eye(len(self._t)) if whitener is None else whitener

    def nugget(self, parameters: np.ndarray) -> float:
        """The noise variance that is learned; 0 if none is."""
        learned = self._noise is None
        return self._evaluated(parameters).signal * math.exp(parameters[-1]) if learned else 0.0

    def posterior(
        self, parameters: np.ndarray, x: np.ndarray, t: np.ndarray, noise: np.ndarray
    ) -> Posterior:
        """The posterior with these hyperparameters, for any data.

        `noise` holds the known variances or, if one is learned, each point's exposure to it.
        """
        values = np.exp(parameters)
        variances = self.nugget(parameters) * noise if self._noise is None else noise
        signal = self._evaluated(parameters).signal * self._widening(parameters)
        linear, quadratic = signal * values[self._trend] if self._settings.trend else (0.0, 0.0)
        bias, lengths = linear + quadratic, values[: self._width]
        variances = variances + JITTER * signal + TREND_JITTER * bias
        nu = self._settings.nu
        return Posterior(x, t, variances, lengths, signal, nu, bias, 0.0, linear, quadratic)

    def _widening(self, parameters: np.ndarray) -> float:
        """A factor on the variances, because hyperparameters suit the data better than new points.

        As in Akaike's final prediction error, it grows with their number over the readings'. A
        reading counts as far as the earlier ones did not predict it, so a cluster adds little.
        """
        if not self._settings.priors:
            return 1.0
        informative = (1 / (1 + FORESEEN * self._evaluated(parameters).precisions)).sum()
        return 1 + OPTIMISM * (self._trend.stop + 1 - self._spare) / informative

    def _evaluated(self, parameters: np.ndarray) -> Result:
        key = parameters.tobytes()
        if key not in self._known_results:
            self._known_results[key] = self._evaluate(parameters)
        return self._known_results[key]

    def _covariance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over the signal variance: the matrix, the Matérn part's slope, and the noise."""
        count, curvature = len(self._t), values[: self._width] ** -2.0
        matrix, slope = matern(self._settings.nu, self._squares @ curvature, 1)
        matrix = matrix + values[self._trend] @ self._trends
        signal = values[-1] if self._known else 1.0
        relative_noise = (
            values[-1] * self._exposure if self._noise is None else self._noise / signal
        )
        matrix[:: count + 1] += JITTER + relative_noise
        return matrix.reshape(count, count), slope, relative_noise

    def _evaluate(self, parameters: np.ndarray) -> Result:
        t, count, values = self._t, len(self._t), np.exp(parameters)
        curvature, trend = values[: self._width] ** -2.0, values[self._trend]
        signal = values[-1] if self._known else 1.0
        matrix, slope, relative_noise = self._covariance(values)
        whitener = inverse_factor(matrix)
        gradient = np.zeros(len(parameters))
        if whitener is None:
            return Result(UNUSABLE, gradient, signal, np.zeros(count))
        whitened = whitener @ t
        squares, freedom = self._within
        misfit = float(whitened @ whitened) + squares / values[-1]
        if self._settings.priors and not self._known and misfit > 0:
            signal = misfit / (count + freedom)
        alpha, diagonal = whitened @ whitener, whitener.diagonal()
        cost = (misfit / signal + count * math.log(signal)) / 2 - np.log(diagonal).sum()
        cost += freedom * math.log(signal * values[-1]) / 2
        # d cost / d matrix
        pull = (whitener.T @ whitener - alpha[:, None] * (alpha / signal)).ravel() / 2
        gradient[: self._width] = -curvature * ((pull * slope) @ self._squares)
        gradient[self._trend] = trend * (self._trends @ pull)
        if len(parameters) > self._trend.stop:
            along = (pull[:: count + 1] * relative_noise).sum()
            gradient[-1] = (count - misfit / signal) / 2 - along if self._known else along
            gradient[-1] += (freedom - squares / (signal * values[-1])) / 2
        penalties, slopes = self._penalties(parameters)
        return Result(cost + penalties.sum(), gradient + slopes, signal, diagonal**2)

    def _penalties(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log of each parameter's prior, and its slope."""
        offset = parameters - self.centre
        if not self._settings.categories:
            return self._students(offset)
        # The options of a choice share one length scale, from which the data may part them.
        groups = [list(columns) for columns in self._settings.categories]
        shared = np.zeros(len(offset))
        for columns in groups:
            shared[columns[0]] = offset[columns].mean()
            offset[columns] -= shared[columns[0]]
        (own, slopes), (common, pulls) = self._students(offset), self._students(shared)
        for columns in groups:
            slopes[columns] += (pulls[columns[0]] - slopes[columns].sum()) / len(columns)
        return own + common, slopes

    def _students(self, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spread = 1 + self._precision * offset**2 / TAILS
        return (TAILS + 1) / 2 * np.log(spread), (1 + 1 / TAILS) * self._precision * offset / spread


def wary_lengths(posterior: Posterior, categories: Sequence[Sequence[int]]) -> np.ndarray:
    """Its length scales, with those of little-tried options drawn back to their prior's.

    One reading fixes an option's level, and says nothing of its slopes. It must earn a long
    scale, which says that it behaves like the others, with a setting for each other input.
    """
    logs, columns = np.log(posterior.lengths), [j for options in categories for j in options]
    inputs = len(logs) - len(columns) + len(categories)
    if columns and inputs > 1:
        usual = LENGTH_PRIOR[0] + math.log(inputs) / 2 + OPTIONS_APART
        tried = (np.unique(posterior.inputs, axis=0)[:, columns] > 0.5).sum(axis=0)
        earned = np.clip((tried - 1) / (inputs - 1), 0, 1)
        logs[columns] -= (1 - earned) * np.maximum(logs[columns] - usual, 0)
    return np.exp(logs)


def optimum(likelihood: Likelihood, start: np.ndarray, briefly: bool) -> np.ndarray:
    """The likeliest parameters, or those a few steps towards them."""
    parameters, cost, _ = fmin_l_bfgs_b(
        lambda trial: likelihood(trial)[0],
        start,
        lambda trial: likelihood(trial)[1],
        bounds=likelihood.bounds.tolist(),
        maxfun=FEW_EVALUATIONS if briefly else MAX_EVALUATIONS,
        pgtol=GRADIENT_TOLERANCE,
        factr=COST_TOLERANCE / np.finfo(float).eps,
    )
    if cost < UNUSABLE:
        return parameters
    logger.warning("a GP fit failed; falling back on the prior's length scales")
    return likelihood.centre
