"""What the latest GPs found in the readings, and whether newer readings call that into doubt."""

from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from greybox_bo.acquisition.surrogates import Surrogates
from greybox_bo.gp.process import GaussianProcess, mean_and_variance
from greybox_bo.problem.problem import Problem
from greybox_bo.problem.whitebox import Solution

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

    Intermediates are given by their position, and `solutions` are the complete trials by number.

    Attributes:
        gps: the latest GP of each intermediate; empty before the first fit.
        wild: for each intermediate, the wild readings at the last look.
    """

    def __init__(self, problem: Problem) -> None:
        self._names, self._white = problem._y_names, problem._white
        self.gps: list[GaussianProcess] = []
        self.wild: list[list[WildReading]] = [[] for _ in self._names]
        self._fitted: dict[int, Solution] = {}
        self._checked: set[int] = set()
        self._doubt = 0
        self._next_look = np.zeros(len(self._names))  # at this many trials
        self._looked_at = np.zeros(len(self._names))

    def adopt(self, gps: Surrogates, solutions: dict[int, Solution]) -> None:
        """Take in GPs that were fitted to these trials."""
        self._check(solutions)
        self.gps, self._fitted = [gps[name] for name in self._names], solutions
        self._checked, self._doubt = set(solutions), 0
        for i in np.flatnonzero(self._next_look <= len(solutions)).tolist():
            self._look(i)

    def is_outdated(self, solutions: dict[int, Solution]) -> bool:
        """Whether a fit to these trials may well find something else."""
        if not self.gps:
            return True
        self._check(solutions)
        return self._doubt > GROWTH * len(self._fitted)

    def look_at_all(self) -> None:
        """Bring `wild` up to date with the GPs."""
        for i in np.flatnonzero(self._looked_at < len(self._fitted)).tolist():
            self._look(i)

    def _check(self, solutions: dict[int, Solution]) -> None:
        """Hold the readings that are new against the GPs' predictions."""
        new = {number: solutions[number] for number in solutions.keys() - self._checked}
        if not new or not self.gps:
            return
        surprises = 0
        for i, gp in enumerate(self.gps):
            _, x, y = self._rows(i, new)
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
        self._doubt += len(new) + PER_SURPRISE * surprises
        self._checked |= new.keys()

    def _look(self, i: int) -> None:
        """Finding wild readings takes further fits, so it is not done at each step."""
        gp, count, self.wild[i] = self.gps[i], len(self._fitted), []
        self._looked_at[i], self._next_look[i] = count, (1 + GROWTH_BETWEEN_LOOKS) * count
        if len(rows := gp.outliers_):
            numbers, x, y = self._rows(i, self._fitted)
            others = clone(gp).fit(np.delete(x, rows, axis=0), np.delete(y, rows))
            found = numbers[rows].tolist(), y[rows].tolist(), others.predict(x[rows]).tolist()
            self.wild[i] = list(map(WildReading, *found))

    def _rows(self, i: int, solutions: dict[int, Solution]) -> tuple[np.ndarray, ...]:
        """Trial numbers, inputs and readings: a GP has no row where an input is unknown."""
        slots = np.append(self._white.inputs[i], self._white.y[i])
        table = np.array([solution.values[slots] for solution in solutions.values()])
        known = np.isfinite(table).all(axis=1)
        return np.array(list(solutions))[known], table[known, :-1], table[known, -1]
