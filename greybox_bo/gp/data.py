"""The readings that a GP is fitted to, and which of them count for its hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.gp.transforms import Scaling, Transform

MOST_POINTS = 200  # for the hyperparameters; the posterior uses all
CLUSTER_RADIUS = 1e-3  # on the unit box
NEAR_REPEAT = 0.05  # on the unit box: readings much further apart than this cannot contradict
AGREEMENT = 1e-5  # of the readings' typical spread: replicates that differ by less are the same
COARSE = 10.0  # steps between replicates, below which rounding can make them tie
ERROR_REACH = 2.0  # deviations

Noise = float | Literal["auto", "learn"]


@dataclass(frozen=True, eq=False)
class TrainingSet:
    x: np.ndarray  # (n, inputs)
    y: np.ndarray  # (n,)
    noise: Noise
    box: np.ndarray  # (inputs, 2): what is scaled to the unit box
    logged: np.ndarray  # which inputs are always taken as logarithms
    may_be_logged: np.ndarray  # which of the others can be
    prior: np.ndarray | None = None  # (n,): a shortcut model's value for each reading
    stds: np.ndarray | None = None  # (n,): each reading's own error; `noise` is then a usual one

    def at(self, rows: np.ndarray) -> "TrainingSet":
        prior, stds = (None if part is None else part[rows] for part in (self.prior, self.stds))
        return replace(self, x=self.x[rows], y=self.y[rows], prior=prior, stds=stds)

    def without_copies(self, step: float) -> "TrainingSet":
        """Drop each row that repeats an earlier one: a copy, or a deterministic run made twice.

        Noisy readings can tie by chance if they were rounded to a coarse `step`. Such ties stay.
        """
        if not self.has_replicates:
            return self
        values = np.unique(self.y)
        tolerance = AGREEMENT * np.median(np.abs(values - np.median(values)))
        order = np.lexsort((self.y, self.settings))
        gaps = np.where(np.diff(self.settings[order]) == 0, np.diff(self.y[order]), np.inf)
        differences = gaps[(gaps > tolerance) & (gaps < np.inf)]
        if len(differences) and np.median(differences) < COARSE * step:
            return self
        firsts = np.minimum.reduceat(order, np.flatnonzero(np.append(True, gaps > tolerance)))
        return self if len(firsts) == len(order) else self.at(np.sort(firsts))

    @cached_property
    def settings(self) -> np.ndarray:
        """For each row, the first with the same inputs."""
        return first_alike(self.x)

    @cached_property
    def counts(self) -> np.ndarray:
        """For each row, the number of readings at its setting."""
        return np.bincount(self.settings)[self.settings]

    @cached_property
    def spare(self) -> int:
        """The number of readings less that of settings."""
        return len(self.y) - len(np.unique(self.settings))

    @property
    def has_replicates(self) -> bool:
        return self.spare > 0

    def means(self, values: np.ndarray) -> np.ndarray:
        """For each row, the mean of `values` at its setting."""
        if not self.has_replicates:
            return values
        return np.bincount(self.settings, values)[self.settings] / self.counts

    def merged(self) -> "TrainingSet":
        """Replace the readings at each repeated point by their mean, as exact data need."""
        if not self.has_replicates:
            return self
        return replace(self, y=self.means(self.y)).at(np.unique(self.settings))

    def with_last_input_as_prior(self) -> "TrainingSet":
        others = self.box[:-1], self.logged[:-1], self.may_be_logged[:-1]
        return TrainingSet(self.x[:, :-1], self.y, self.noise, *others, self.x[:, -1], self.stds)

    def without(self, rows: Sequence[int]) -> "TrainingSet":
        return self.at(np.delete(np.arange(len(self.y)), rows))

    def scaling(self, logged: Sequence[bool] | np.ndarray) -> Scaling:
        if (key := tuple(logged)) not in self._scalings:
            self._scalings[key] = Scaling.onto_unit_box(self.box, np.array(logged, dtype=bool))
        return self._scalings[key]

    def known_noise(self, transform: Transform) -> np.ndarray:
        """The declared variance of each latent value."""
        if isinstance(self.noise, str) or not self.noise:
            return np.zeros(len(self.y))
        stretch = transform.output(transform.latent(self.y), 1)
        stds = self.noise if self.stds is None else self.stds
        return np.broadcast_to((stds / stretch) ** 2, self.y.shape)

    def admits_its_errors(self, transform: Transform) -> bool:
        """Whether no reading's own error reaches past an end of the transform's range.

        `known_noise` is then of use. Near an end, it trusts a reading that erred away from it.
        """
        if self.stds is None:
            return True
        with np.errstate(all="ignore"):
            ends = transform.latent(self.y + np.outer([-ERROR_REACH, ERROR_REACH], self.stds))
        return bool(np.isfinite(ends).all())

    def used(self, scattered: bool) -> np.ndarray:
        """The rows to fit hyperparameters to, with a learned noise or without: one a setting."""
        if self.noise not in (0, "auto"):
            return self._all_settings
        return self._distinct if scattered else self._representatives

    def spaced(self, rows: np.ndarray) -> np.ndarray:
        """These rows, less those that crowd an earlier one. The extreme readings stay."""
        gaps, y = self._gaps[0][rows], self.y[rows]
        is_kept = gaps >= NEAR_REPEAT * gaps[1:].max(initial=0.0)
        is_kept[[y.argmin(), y.argmax()]] = True
        return rows[is_kept]

    def varies(self, scattered: bool) -> bool:
        """Whether the readings differ. Constant data say nothing about length scales."""
        y = self.y if self.has_replicates else self.y[self.used(scattered)]
        return bool((y != y[0]).any())

    @cached_property
    def exposure(self) -> np.ndarray:
        """Each reading's share of a learned noise variance.

        Readings that are declared exact get one only if they have a near-repeat.
        """
        if self.noise != 0:
            return np.ones(len(self.y))
        return np.exp(-((self._gaps[1] / NEAR_REPEAT) ** 2))

    @cached_property
    def _scalings(self) -> dict[tuple[bool, ...], Scaling]:
        return {}

    @cached_property
    def _all_settings(self) -> np.ndarray:
        return _at_most(np.unique(self.settings))

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Distances from each point to the nearest earlier one, to the nearest of all, and to the
        nearest earlier one with the same reading.

        They are taken on the linear or the logarithmic scales, whichever sets two further apart.
        """
        linear = self.scaling(self.logged)(self.x)
        distances = cdist(linear, linear)
        if self.may_be_logged.any():
            logarithmic = self.scaling(self.logged | self.may_be_logged)(self.x)
            np.maximum(distances, cdist(logarithmic, logarithmic), out=distances)
        distances[~np.tri(len(distances), k=-1, dtype=bool)] = np.inf
        earlier = distances.min(axis=1)
        alike = distances.min(axis=1, where=self.y[:, None] == self.y, initial=np.inf)
        return earlier, np.minimum(earlier, distances.min(axis=0)), alike

    @cached_property
    def _representatives(self) -> np.ndarray:
        """Without noise, a cluster counts once. Each further member is predicted perfectly, and
        would shrink the signal variance until the GP is overconfident everywhere."""
        return _at_most(np.flatnonzero(self._gaps[0] >= CLUSTER_RADIUS))

    @cached_property
    def _distinct(self) -> np.ndarray:
        """A reading that is there twice, to the last digit, does not prove the others exact: it
        may be a copy, or two neighbours may have been rounded alike."""
        return _at_most(np.unique(self.settings[self._gaps[2] >= NEAR_REPEAT]))


def first_alike(rows: np.ndarray) -> np.ndarray:
    """For each row, the number of the first that equals it."""
    first: dict[bytes, int] = {}
    return np.array([first.setdefault(row.tobytes(), i) for i, row in enumerate(rows + 0.0)])


def _at_most(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= MOST_POINTS:
        return rows
    return rows[np.linspace(0, len(rows) - 1, MOST_POINTS).astype(int)]
