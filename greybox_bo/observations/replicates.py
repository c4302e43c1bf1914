"""Trials that measured an intermediate at the same setting."""

from statistics import fmean

import numpy as np

from greybox_bo.observations.data import Dataset
from greybox_bo.problem.whitebox.equations import WhiteBox

NEGLIGIBLE = 1e-3  # of the range of all readings: less is a solver's tolerance
LAST_DIGITS = 1e-6  # of a reading's size

Group = dict[int, float]  # the readings by trial number


class Replicates:
    """Trials are replicates for an intermediate if they agree in each decision that it depends on.

    `settings` marks those decisions. Runs of a black box alone must agree in its inputs instead.
    """

    def __init__(self, data: Dataset, settings: np.ndarray) -> None:
        self._readings = data.readings
        is_alone = np.isnan(data.points).all(axis=1, keepdims=True)
        points = np.hstack([np.nan_to_num(data.points[:, settings]), data.inputs * is_alone])
        points = np.hstack([points, is_alone]) + 0.0  # -0.0 is 0.0
        _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
        group = group.ravel()
        self._uneven: dict[int, Group] = {
            g: {} for g in group[data.readings != data.readings[first][group]].tolist()
        }
        for row in np.flatnonzero(np.isin(group, list(self._uneven))):
            self._uneven[group[row]][int(data.trials[row])] = float(data.readings[row])

    def means(self) -> Group:
        """For each trial whose replicates do not all read the same, their mean."""
        means: Group = {}
        for group in self._uneven.values():
            means |= dict.fromkeys(group, fmean(group.values()))
        return means

    def widest(self) -> Group | None:
        """The replicates that disagree most, unless even they hardly do."""
        if not self._uneven:
            return None
        widest = max(self._uneven.values(), key=lambda group: np.ptp(list(group.values())))
        readings = np.array(list(widest.values()))
        least = max(NEGLIGIBLE * np.ptp(self._readings), LAST_DIGITS * np.abs(readings).max())
        return widest if np.ptp(readings) > least else None


def replicates(white: WhiteBox, datasets: list[Dataset]) -> list[Replicates]:
    """Those of each intermediate."""
    settings = (np.isin(white.x, list(white.behind(inputs))) for inputs in white.inputs)
    return list(map(Replicates, datasets, settings))
