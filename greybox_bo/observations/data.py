"""`Observations`: the points that have been tried, and a dataset for each intermediate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from greybox_bo.problem.whitebox.equations import Solution


class Dataset(NamedTuple):
    """Every measurement of one intermediate whose inputs are known, a row each."""

    trials: np.ndarray  # their numbers
    points: np.ndarray  # the decisions; NaN for a run of a black box alone, or of another plant
    inputs: np.ndarray
    readings: np.ndarray
    stds: np.ndarray  # each reading's own error; NaN unless it states one

    @property
    def states_errors(self) -> bool:
        return bool((self.stds > 0).any())

    def first(self, count: int | None) -> "Dataset":
        """So many rows, or all."""
        return Dataset(*(column[:count] for column in self))


class UnitRuns(NamedTuple):
    """The inputs at which one black box has been run, (N, inputs), alone or in the plant."""

    worked: np.ndarray
    failed: np.ndarray  # those that are blamed on their inputs
    transient: np.ndarray
    pending: np.ndarray
    planned: np.ndarray  # (N, decisions): the points that its runs alone were made for

    @property
    def tried(self) -> np.ndarray:
        return np.vstack([self.worked, self.failed, self.transient, self.pending])


@dataclass(frozen=True, eq=False)
class Observations:
    """All that has been measured or tried. Arrays of points are (N, decisions)."""

    datasets: list[Dataset]  # for each intermediate, from complete trials and from others
    solutions: list[Solution]  # the white box at the readings of each of the `points`
    points: np.ndarray  # those that have a result of the whole plant
    failed: np.ndarray  # the failures that are blamed on their point
    transient: np.ndarray  # the other failures, which came by chance
    pending: np.ndarray
    trials: int  # of every status
    resolution: np.ndarray  # for each decision, by how much users have rounded the points asked for
    units: dict[str, UnitRuns]  # by black box
    unconfirmed: np.ndarray  # the points of black boxes' runs alone, and of another plant's runs
    near_solutions: list[Solution]  # the white box at such points, with the nearest runs' readings


def without(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each of the points once, unless it is among the others."""
    seen = {row.tobytes() for row in others}
    rows = {row.tobytes(): i for i, row in enumerate(points)}
    return points[[i for key, i in rows.items() if key not in seen]]
