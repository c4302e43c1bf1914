"""The hyperparameters and the noise under which the linearised readings are likeliest."""

import math
from collections.abc import Hashable
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from greybox_bo.estimation.functions import MOST_WIDENING, REACH, Prior
from greybox_bo.estimation.readings import EXACT, Linearised, Noise, Readings
from greybox_bo.estimation.regression import Regression

USUAL_NOISE = 0.02  # of a reading's size
MOST_NOISE = 3.0
SLIGHT = 1e-3  # of a reading's size: scatter below this is rounding, or the basis's own error
# In the logarithm of the evidence: what it takes to believe in scatter that was not declared.
AGAINST_NOISE, AGAINST_MORE_THAN_DECLARED = 2.0, 6.0
AGAINST_PROPORTION = 1.0  # and in noise that grows with the reading, which least squares ignores
PLAUSIBLE = 2.0  # the most that a plausible noise loses in it: that is two standard deviations
OPTIONS = {"maxiter": 25, "maxfun": 35, "ftol": 0.0, "gtol": 0.05}
NO_GAIN = 0.01  # of an iteration, in the logarithm of the evidence


class Settings(NamedTuple):
    prior: Prior
    noise: Noise
    cost: float  # the negative logarithm of the evidence, plus the `penalty`
    penalty: float  # that of the settings' own prior


class Evidence:
    def __init__(self, readings: Readings, linearised: Linearised) -> None:
        self._readings, self._linear = readings, linearised
        self._is_learned = np.array([setting == "learn" for setting in readings.settings])
        self._is_declared = np.array([not isinstance(s, str) for s in readings.settings])
        shares = readings.declared / readings.sizes()
        declared = [np.median(shares[readings.group == g]) for g in range(len(readings.groups))]
        self._slight = np.maximum(SLIGHT, np.array(declared) / 2)

    def best(self, prior: Prior, noise: Noise, scatter: float) -> Settings:
        """From these settings, and from the other explanations of the readings.

        Exact readings of a rough law and noisy ones of a smooth law are two separate optima.
        `scatter` is by how much the readings are missed now, as a share of their size.
        """
        groups, found = self._readings.groups, self.refined(prior, noise)
        if is_scattered(noise):
            other = self.refined(prior, Noise({}))
        else:
            functions = tuple(replace(f, offsets=0 * f.offsets) for f in prior.functions)
            wide = Noise(dict.fromkeys(groups, min(max(USUAL_NOISE, scatter), MOST_NOISE)))
            other = self.refined(replace(prior, functions=functions), wide)
        found = min(found, other, key=lambda settings: settings.cost)
        if not is_scattered(found.noise):
            return found._replace(noise=found.noise._replace(is_absolute=False))
        other = self.refined(
            found.prior, found.noise._replace(is_absolute=not found.noise.is_absolute)
        )
        absolute, relative = (found, other) if found.noise.is_absolute else (other, found)
        return absolute if absolute.cost < relative.cost + AGAINST_PROPORTION else relative

    def refined(self, prior: Prior, noise: Noise) -> Settings:
        """The nearest optimum."""
        groups = self._readings.groups
        levels = [noise.levels.get(group, EXACT) for group in groups]
        doubts = np.concatenate([*(f.doubts for f in prior.functions), np.ones(len(groups))])
        start = np.concatenate([*(f.offsets for f in prior.functions), np.log(levels)]) / doubts
        bounds = [(-REACH, REACH) for f in prior.functions for _ in f.offsets]
        bounds += [(math.log(EXACT), math.log(MOST_NOISE))] * len(groups)
        ends = np.cumsum([len(f.offsets) for f in prior.functions], dtype=int)
        tried: list[Settings] = []
        course = [math.inf] * 2

        def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
            *offsets, logs = np.split(point * doubts, ends)
            pairs = zip(prior.functions, offsets, strict=True)
            moved = replace(prior, functions=tuple(replace(f, offsets=o) for f, o in pairs))
            levels = noise._replace(levels=dict(zip(groups, np.exp(logs).tolist(), strict=True)))
            value, gradient = self.cost(moved, levels)
            own, (penalty, slopes) = point[: -len(groups)], self._against_noise(logs)
            penalty += own @ own / 2
            tried.append(Settings(moved, levels, value + penalty, penalty))
            return value + penalty, gradient * doubts + np.append(own, slopes)

        def stop_if_stalled(_: np.ndarray) -> None:
            course.append(min(settings.cost for settings in tried))
            if course[-3] - course[-1] < 2 * NO_GAIN:
                raise StopIteration

        minimize(
            cost,
            start,
            (),
            "L-BFGS-B",
            True,
            bounds=bounds,
            options=OPTIONS,
            callback=stop_if_stalled,
        )
        return min(tried, key=lambda settings: settings.cost)

    def most_noise(self, prior: Prior, noise: Noise) -> Noise:
        """For each group without a declared noise, the highest level that is still plausible.

        A supple law explains noise away, and leaves few readings over to tell it by.
        """
        readings, matrix = self._readings, self._linear.of_weights(prior)

        def cost(group: Hashable, log_level: float) -> float:
            levels = noise.levels | {group: math.exp(log_level)}
            deviations = readings.deviations(noise._replace(levels=levels))
            regression = Regression(matrix / deviations[:, None])
            return regression.cost(self._linear.targets / deviations) + np.log(deviations).sum()

        def highest(group: Hashable) -> float:
            low = math.log(noise.levels.get(group, EXACT))
            high, most = low + math.log(MOST_WIDENING), cost(group, low) + PLAUSIBLE
            if cost(group, high) <= most:
                return math.exp(high)
            return math.exp(brentq(lambda log: cost(group, log) - most, low, high, xtol=0.05))

        learned = compress(readings.groups, ~self._is_declared)
        return noise._replace(levels=noise.levels | {group: highest(group) for group in learned})

    def cost(self, prior: Prior, noise: Noise) -> tuple[float, np.ndarray]:
        """The negative logarithm of the evidence, and its gradient."""
        readings, linear = self._readings, self._linear
        deviations = readings.deviations(noise)
        regression = Regression(linear.of_weights(prior) / deviations[:, None])
        targets, parts = linear.targets / deviations, []
        by_matrix = regression.cost_gradient(targets)
        for f, function in enumerate(prior.functions):
            own = by_matrix[:, prior.columns[f]]
            by_feature = linear.of_sites[f].T @ (own @ function.root.T / deviations[:, None])
            overlap = regression.matrix[:, prior.columns[f]].T @ own
            parts.append(function.gradient(linear.inputs[f], by_feature, overlap))
        by_deviation = regression.freedom() - regression.left_over(targets) ** 2
        learned_share = 1 - (readings.declared / deviations) ** 2
        parts.append(np.bincount(readings.group, by_deviation * learned_share))
        return regression.cost(targets) + np.log(deviations).sum(), np.concatenate(parts)

    def _against_noise(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative logarithm of the noise levels' prior, and its gradient.

        It is flat for noise that matters, so that the estimate is that of least squares. Groups
        whose noise is not declared tend to have alike levels.
        """
        share = 1 / (1 + self._slight * np.exp(-logs))
        weights = np.where(self._is_declared, AGAINST_MORE_THAN_DECLARED, AGAINST_NOISE / len(logs))
        below = np.minimum(logs - math.log(USUAL_NOISE), 0.0) / 2
        values = np.where(self._is_learned, below**2 / 2, weights * share)
        slopes = np.where(self._is_learned, below / 2, weights * share * (1 - share))
        if (is_open := ~self._is_declared).any():
            gaps = (logs - logs[is_open].mean()) * is_open
            pulls = 2 * gaps / (1 + gaps**2)
            values += np.log1p(gaps**2)
            slopes += (pulls - pulls[is_open].mean()) * is_open
        return float(values.sum()), slopes


def is_scattered(noise: Noise) -> bool:
    """Whether some readings are missed by more than rounding explains."""
    return max(noise.levels.values(), default=0.0) > SLIGHT
