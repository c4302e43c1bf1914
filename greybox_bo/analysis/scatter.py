"""What the latest GPs found in the readings, and whether newer readings call that into doubt."""

from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from greybox_bo.gp.process import GaussianProcess, mean_and_variance
from greybox_bo.model.fit import Surrogates
from greybox_bo.observations.data import Dataset

SURPRISING = 3.0  # deviations between a new reading and its prediction
NEGLIGIBLE, LARGE = 1e-3, 0.25  # misses, as shares of the readings' own deviation
# Findings stand until the data have grown by this share. A surprise counts as many readings.
GROWTH, PER_SURPRISE = 0.25, 25
GROWTH_BETWEEN_LOOKS = 0.5  # for a wild reading that too few others could not yet expose


class WildReading(NamedTuple):
    trial: int
    value: float
    expected: float  # by a GP of the other readings


class Scatter:
    """Spares a study a fit at each new trial: a reading that the GPs foresaw changes nothing.

    `data` has a dataset for each intermediate, and only ever grows.

    Attributes:
        gps: the latest GP of each intermediate; empty before the first fit.
        wild: for each intermediate, the wild readings at the last look.
    """

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self.gps: list[GaussianProcess] = []
        self.wild: list[list[WildReading]] = [[] for _ in self._names]
        self._fitted: list[Dataset] = []
        self._checked: list[Dataset] = []
        self._doubt = 0
        self._next_look = np.zeros(len(self._names))  # at this many trials
        self._looked_at = np.zeros(len(self._names))

    def adopt(self, gps: Surrogates, data: list[Dataset]) -> None:
        """Take in GPs that were fitted to these data."""
        self._check(data)
        self.gps, self._fitted = [gps[name] for name in self._names], data
        self._checked, self._doubt = data, 0
        for i in np.flatnonzero(self._next_look <= self._counts).tolist():
            self._look(i)

    def is_outdated(self, data: list[Dataset]) -> bool:
        """Whether a fit to these data may well find something else."""
        if not self.gps:
            return True
        self._check(data)
        return self._doubt > GROWTH * max(self._counts)

    def look_at_all(self) -> None:
        """Bring `wild` up to date with the GPs."""
        for i in np.flatnonzero(self._looked_at < self._counts).tolist():
            self._look(i)

    @property
    def _counts(self) -> list[int]:
        return [len(data.readings) for data in self._fitted] or [0]

    def _check(self, data: list[Dataset]) -> None:
        """Hold the readings that are new against the GPs' predictions."""
        if not self.gps or data is self._checked:
            return
        news = surprises = 0
        for i, gp in enumerate(self.gps):
            is_new = ~np.isin(data[i].trials, self._checked[i].trials)
            x, y = data[i].inputs[is_new], data[i].readings[is_new]
            news = max(news, len(y))
            if not len(y):
                continue
            with np.errstate(all="ignore"):
                mean, variance = mean_and_variance(gp, x)
                spread = np.std(gp.transform_.output(gp.posterior_.targets))
                allowed = SURPRISING * np.sqrt(variance + gp.noise_**2)
                allowed += gp.rounding_ + NEGLIGIBLE * spread
                misses = np.abs(y - mean)
            surprises = max(surprises, int(np.sum(~(misses <= allowed))))
            if (misses > np.maximum(allowed, LARGE * spread)).any():
                self._next_look[i] = 0
        self._doubt += news + PER_SURPRISE * surprises
        self._checked = data

    def _look(self, i: int) -> None:
        """Finding wild readings takes further fits, so it is not done at each step."""
        gp, count, self.wild[i] = self.gps[i], self._counts[i], []
        self._looked_at[i], self._next_look[i] = count, (1 + GROWTH_BETWEEN_LOOKS) * count
        if len(rows := gp.outliers_):
            numbers, _, x, y = self._fitted[i]
            others = clone(gp).fit(np.delete(x, rows, axis=0), np.delete(y, rows))
            found = numbers[rows].tolist(), y[rows].tolist(), others.predict(x[rows]).tolist()
            self.wild[i] = list(map(WildReading, *found))
