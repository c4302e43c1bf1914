"""The likeliest weights for given hyperparameters, by Levenberg-Marquardt through the white box.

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
MOST_STEPS = 25
SHORTEST, LONGEST = 1e-5, 3.0  # deviations of the prior that one step may go
SETTLED, SLIGHT_GAIN, ROUGHLY_SETTLED = 0.02, 0.2, 1.0  # gains in the logarithm of the posterior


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
        floor, radius = max(WIDEST, LOWERING * self.scatter(at)), LONGEST
        for _ in range(MOST_STEPS):
            line = _Line(self, at)
            while True:  # down to a noise at which there is something to gain
                deviations = np.maximum(self._deviations, floor * self._sizes)
                lowest = max(least, LOWERING * self.scatter(at))
                is_lowest = floor < 2 * lowest or np.array_equal(deviations, self._deviations)
                promise = line.promise(deviations)
                if is_lowest or promise > ROUGHLY_SETTLED:
                    break
                floor = max(LOWERING * floor, lowest)
            if promise < SETTLED:
                return line.full_step() or at
            cost = self.cost(at, deviations)
            at, radius = line.step(radius)
            gain = cost - self.cost(at, deviations)
            if is_lowest and (gain < SLIGHT_GAIN or promise < min(ROUGHLY_SETTLED, 2 * gain)):
                break
            if gain > promise / 2 or gain < ROUGHLY_SETTLED:
                floor = max(LOWERING * floor, least, LOWERING * self.scatter(at))
        return at

    def misses(self, at: Iterate) -> np.ndarray:
        return self._readings.residuals(at.states, self._in_proportion)

    def moved(self, prior: Prior, normal: np.ndarray, starts: States) -> Iterate | None:
        """None if a run has no solution with these weights."""
        weights = Weights(prior, prior.root @ normal)
        states = self._readings.solved(weights, starts)
        return None if states is None else Iterate(weights, normal, states)


class _Line:
    """The steps from one iterate, by its linearisation."""

    def __init__(self, descent: Descent, at: Iterate) -> None:
        self._descent, self._at = descent, at
        self._matrix = descent.linearised(at).of_weights(at.weights.prior)
        self._misses = descent.misses(at)

    def promise(self, deviations: np.ndarray) -> float:
        """What a full step would gain with these deviations, which later steps then use."""
        self._deviations = deviations
        self._regression = Regression(self._matrix / deviations[:, None])
        return self._predicted_gain(self._damped(0.0))

    def full_step(self) -> Iterate | None:
        """If that does no harm."""
        trial = self._moved(self._damped(0.0), self._at)
        return trial if trial and self._gain(trial) >= 0 else None

    def step(self, radius: float) -> tuple[Iterate, float]:
        """A better iterate within a trust region of the weights, and the next radius."""
        while radius > SHORTEST:
            damping = 0.0
            while (length := float(np.linalg.norm(step := self._damped(damping)))) > radius:
                damping = 1.5 * damping + 0.5
            promise, trial = self._predicted_gain(step), self._moved(step, self._at)
            if trial and self._gain(trial) < promise / 2:
                # A second-order correction leads back to the valley's floor.
                error = self._descent.misses(trial) - self._misses + self._matrix @ step
                back = self._regression.mean(error / self._deviations, damping)
                if np.linalg.norm(back) < length:
                    trial = max(trial, self._moved(back, trial) or trial, key=self._gain)
            share = self._gain(trial) / promise if trial else -1.0
            radius = max(radius, 2 * length) if share > 0.5 else length / (1.5 if share > 0 else 3)
            if trial and share > 0:
                return trial, min(radius, LONGEST)
        return self._at, LONGEST

    def _damped(self, damping: float) -> np.ndarray:
        """Levenberg and Marquardt's step."""
        pull = self._at.normal / (1 + damping)
        targets = self._misses / self._deviations + self._regression.matrix @ pull
        return self._regression.mean(targets, damping) - pull

    def _predicted_gain(self, step: np.ndarray) -> float:
        change, misses = self._regression.matrix @ step, self._misses / self._deviations
        return float(change @ (misses - change / 2) - step @ (self._at.normal + step / 2))

    def _gain(self, trial: Iterate) -> float:
        cost = self._descent.cost
        return cost(self._at, self._deviations) - cost(trial, self._deviations)

    def _moved(self, step: np.ndarray, start: Iterate) -> Iterate | None:
        return self._descent.moved(start.weights.prior, start.normal + step, start.states)
