"""Trials that measured an intermediate at the same setting."""

from statistics import fmean

import numpy as np

from greybox_bo.nlp.structure import needed_for
from greybox_bo.problem.whitebox import Solution, WhiteBox

NEGLIGIBLE = 1e-3  # of the range of all readings: less is a solver's tolerance
LAST_DIGITS = 1e-6  # of a reading's size

Group = dict[int, float]  # the readings by trial number


class Replicates:
    """Trials are replicates for an intermediate if they agree in each decision that it depends on.

    Intermediates are given by their position. Complete trials never change, so each is filed once.
    """

    def __init__(self, white: WhiteBox) -> None:
        self._white = white
        self._settings = [_decisions_behind(white, inputs) for inputs in white.inputs]
        self._filed: set[int] = set()
        self._groups: list[dict[bytes, Group]] = [{} for _ in white.y]
        self._uneven: list[dict[bytes, Group]] = [{} for _ in white.y]

    def update(self, solutions: dict[int, Solution]) -> None:
        """Take in the complete trials, by number."""
        for number in sorted(solutions.keys() - self._filed):
            values = solutions[number].values + 0.0  # -0.0 has other bytes than 0.0
            for i, slot in enumerate(self._white.y):
                key, reading = values[self._settings[i]].tobytes(), float(values[slot])
                group = self._groups[i].setdefault(key, {})
                if next(iter(group.values()), reading) != reading:
                    self._uneven[i][key] = group
                group[number] = reading
            self._filed.add(number)

    def means(self, i: int) -> Group:
        """For each trial whose replicates do not all read the same, their mean."""
        means: Group = {}
        for group in self._uneven[i].values():
            means |= dict.fromkeys(group, fmean(group.values()))
        return means

    def widest(self, i: int) -> Group | None:
        """The replicates that disagree most, unless even they hardly do."""
        if not self._uneven[i]:
            return None
        widest = max(self._uneven[i].values(), key=lambda group: np.ptp(list(group.values())))
        readings = np.array(list(widest.values()))
        everything = [value for group in self._groups[i].values() for value in group.values()]
        least = max(NEGLIGIBLE * np.ptp(everything), LAST_DIGITS * np.abs(readings).max())
        return widest if np.ptp(readings) > least else None


def _decisions_behind(white: WhiteBox, inputs: np.ndarray) -> np.ndarray:
    """The slots of the decisions that reach these inputs, through equations and other GPs."""
    inputs_of = dict(zip(white.y.tolist(), (slots.tolist() for slots in white.inputs), strict=True))
    reached: set[int] = set()
    new = set(inputs.tolist())
    while new:
        reached |= new.union(*(block.reads for block in needed_for(white.blocks, new)))
        new = {slot for y in reached & inputs_of.keys() for slot in inputs_of[y]} - reached
    return white.x[np.isin(white.x, list(reached))]
