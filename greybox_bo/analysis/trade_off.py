"""`TradeOff`: the predicted front of several objectives, and how much of it the runs have."""

import math
from functools import cached_property

import moocore
import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.analysis.deviations import PLAUSIBLE, plausible_deviations
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.rules.front import BEYOND_NADIR, Front
from greybox_bo.rules.hypervolume import Hypervolume, is_on_front


class TradeOff:
    """`results` are the trials' solutions by number. Costs are (N, objectives), to be minimised.

    A volume is a share of the one behind the measured and the predicted front together, up to a
    point a little beyond their worst costs.

    Attributes:
        points, costs: of the predicted front.
    """

    def __init__(self, model: HybridModel, results: dict[int, Solution]) -> None:
        self._model, self._front, problem = model, Front(model), model.problem
        self.points, self.costs, self._stds = self._front.predicted(np.random.default_rng(0))
        self._numbers = [number for number, solution in results.items() if solution.feasible]
        costs = [problem.costs(results[number].values) for number in self._numbers]
        self._measured = np.reshape(costs, (-1, len(problem.goals)))

    @cached_property
    def progress(self) -> dict[int, float]:
        """By the number of each feasible trial: the volume that the runs had reached with it."""
        volumes, front = {}, self._measured[:0]
        for number, cost in zip(self._numbers, self._measured, strict=True):
            front = np.vstack([front, cost])
            front = front[is_on_front(front, keep_ties=False)]
            volumes[number] = self._volume(front) / self._whole
        return volumes

    @property
    def reached(self) -> float:
        return max(self.progress.values(), default=0.0)

    @cached_property
    def next_gain(self) -> float:
        """The most volume that one more run may plausibly add; infinite while that is not known."""
        deviations = plausible_deviations(self._model).max(initial=PLAUSIBLE)
        if not self._numbers or math.isinf(deviations):
            return math.inf
        _, costs, stds = self._front.screened(np.random.default_rng(0))
        optimistic = np.vstack([self.costs - deviations * self._stds, costs - deviations * stds])
        free = Hypervolume(self._measured, self._reference)
        gains = free.expected_gains(optimistic, np.zeros(optimistic.shape))
        return float(gains.max() / self._whole) if len(gains) else math.inf

    def spread(self, count: int) -> np.ndarray:
        """So many of the `points`, the best in each objective first, as far apart as can be."""
        if not len(self.points):
            return self.points
        extent = np.ptp(self.costs, axis=0)
        scaled = self.costs / np.where(extent > 0, extent, 1.0)
        chosen = list(dict.fromkeys(scaled.argmin(axis=0).tolist()))
        while len(chosen) < min(count, len(scaled)):
            chosen.append(int(cdist(scaled, scaled[chosen]).min(axis=1).argmax()))
        return self.points[chosen]

    @cached_property
    def _both(self) -> np.ndarray:
        costs = np.vstack([self._measured, self.costs])
        return costs[is_on_front(costs, keep_ties=False)]

    @cached_property
    def _reference(self) -> np.ndarray:
        """Where the objectives do not conflict, the front is a point, and the runs give a scale."""
        extent = np.ptp(self._both, axis=0)
        extent = np.where(extent > 0, extent, np.ptp(self._measured, axis=0))
        return self._both.max(axis=0) + BEYOND_NADIR * np.where(extent > 0, extent, 1.0)

    @cached_property
    def _whole(self) -> float:
        return self._volume(self._both)

    def _volume(self, costs: np.ndarray) -> float:
        return float(moocore.hypervolume(costs, ref=self._reference))
