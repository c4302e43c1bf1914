"""The likeliest weights for given hyperparameters, by Gauss-Newton steps through the white box.

Exact readings make a narrow, curved valley, along which such steps would creep. So the noise
starts wide, and is lowered for as long as the readings can be met.
"""

from typing import NamedTuple

import numpy as np

from greybox_bo.estimation.functions import Prior, Weights
from greybox_bo.estimation.readings import Linearised, Readings, States
from greybox_bo.estimation.regression import Regression

WIDEST = 0.02  # of a reading's size: the noise at the first step
LOWERING = 0.05  # of that noise at each step, and of the misses that remain
MOST_STEPS, SHORTEST = 30, 1e-3
LONGEST = 3.0  # deviations of the prior that one step may go
SETTLED = 0.01  # what a further step would gain, in the logarithm of the posterior


class Iterate(NamedTuple):
    """Weights, and the runs as solved with them."""

    weights: Weights
    normal: np.ndarray  # the standard normal weights behind them
    states: States


class Descent:
    def __init__(self, readings: Readings, deviations: np.ndarray, in_proportion: np.ndarray):
        self._readings, self._deviations = readings, deviations
        self._in_proportion, self._sizes = in_proportion, readings.sizes()

    def scatter(self, at: Iterate) -> float:
        """By how much the readings are missed, as a share of their size."""
        misses = self._readings.residuals(at.states, self._in_proportion) / self._sizes
        return float(np.sqrt(np.mean(misses**2)))

    def cost(self, at: Iterate, deviations: np.ndarray) -> float:
        misses = self._readings.residuals(at.states, self._in_proportion) / deviations
        return float(misses @ misses + at.normal @ at.normal) / 2

    def linearised(self, at: Iterate) -> Linearised:
        return self._readings.linearised(at.weights, at.states, self._in_proportion)

    def run(self, at: Iterate, least: float = 0.0) -> Iterate:
        """With a noise of at `least` this share of each reading's size."""
        floor = max(WIDEST, LOWERING * self.scatter(at))
        for _ in range(MOST_STEPS):
            deviations = np.maximum(self._deviations, floor * self._sizes)
            at, length, gain = self._step(at, deviations)
            lowest = max(least, LOWERING * self.scatter(at))
            is_lowest = floor < 2 * lowest or np.array_equal(deviations, self._deviations)
            if is_lowest and (gain < SETTLED or not length):
                break
            if length == 1 or not length or gain < 1:
                floor = max(LOWERING * floor, lowest)
        return at

    def _step(self, at: Iterate, deviations: np.ndarray) -> tuple[Iterate, float, float]:
        """The next iterate, the share of a full step that led there, and what that gained."""
        linear, prior = self.linearised(at), at.weights.prior
        regression = Regression(linear.of_weights(prior) / deviations[:, None])
        step = regression.mean(linear.targets / deviations) - at.normal
        cost, change = self.cost(at, deviations), regression.matrix @ step
        if (promise := (step @ step + change @ change) / 2) < SETTLED:
            trial = self.moved(prior, at.normal + step, at.states)
            is_better = trial is not None and self.cost(trial, deviations) <= cost
            return trial if trial and is_better else at, 1.0, promise
        misses = self._readings.residuals(at.states, self._in_proportion) / deviations
        length = min(1.0, LONGEST / float(np.abs(step).max()))
        while length > SHORTEST:
            trial = self.moved(prior, at.normal + length * step, at.states)
            if trial and self.cost(trial, deviations) > cost - length * promise / 2:
                # A second-order correction leads back to the valley's floor.
                found = self._readings.residuals(trial.states, self._in_proportion) / deviations
                back = regression.mean(found - misses + length * change)
                corrected = self.moved(prior, trial.normal + back, trial.states)
                trial = min(trial, corrected or trial, key=lambda t: self.cost(t, deviations))
            if trial and (gain := cost - self.cost(trial, deviations)) > 0:
                return trial, length, gain
            length /= 3
        return at, 0.0, 0.0

    def moved(self, prior: Prior, normal: np.ndarray, starts: States) -> Iterate | None:
        """None if a run has no solution with these weights."""
        weights = Weights(prior, prior.root @ normal)
        states = self._readings.solved(weights, starts)
        return None if states is None else Iterate(weights, normal, states)
