"""What is known before a step: the trials' points, and a training set for each intermediate."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from greybox_bo.gp.process import GaussianProcess
from greybox_bo.problem.whitebox.equations import Solution, WhiteBox
from greybox_bo.problem.whitebox.limits import Limit
from greybox_bo.problem.whitebox.plant import CompiledProblem

# Keys of the GPs that model no intermediate.
OBJECTIVE, SUCCESS = "(objective)", "(success)"  # a black box's name may follow the latter

Surrogates = dict[str, GaussianProcess]
WarmStart = dict[str, dict[str, list[float]]]


def success_inputs(problem: CompiledProblem) -> dict[str, np.ndarray]:
    """The slots that each GP of success takes, by its key."""
    boxes = problem.black_boxes.items()
    return {SUCCESS: problem.white.x} | {SUCCESS + name: box.x for name, box in boxes}


class TrainingSet(NamedTuple):
    """Every measurement of one intermediate whose inputs are known, a row each."""

    trials: np.ndarray  # their numbers
    points: np.ndarray  # the decisions; NaN for a run of a black box alone
    inputs: np.ndarray
    readings: np.ndarray


def training_sets(
    white: WhiteBox, values: dict[int, np.ndarray], readings: np.ndarray, is_alone: np.ndarray
) -> list[TrainingSet]:
    """One for each intermediate, from the white box's values by trial and the trials' readings.

    Both have NaN where there is none. `is_alone` marks the runs of a single black box.
    """
    trials = np.array(list(values), dtype=int)
    table = np.array(list(values.values())).reshape(len(values), len(white.start))
    sets, decisions = [], np.where(is_alone[:, None], np.nan, table[:, white.x])
    for column, inputs in zip(readings.T, white.inputs, strict=True):
        rows = np.flatnonzero(np.isfinite(table[:, inputs]).all(axis=1) & np.isfinite(column))
        points, features = decisions[rows], table[np.ix_(rows, inputs)]
        sets.append(TrainingSet(trials[rows], points, features, column[rows]))
    return sets


class UnitRuns(NamedTuple):
    """The inputs at which one black box has been run, (N, inputs), alone or in the plant."""

    worked: np.ndarray
    failed: np.ndarray  # those that are blamed on their inputs
    lost: np.ndarray
    pending: np.ndarray
    planned: np.ndarray  # (N, decisions): the points that its runs alone were made for

    @property
    def tried(self) -> np.ndarray:
        return np.vstack([self.worked, self.failed, self.lost, self.pending])


@dataclass(frozen=True, eq=False)
class Evidence:
    """Arrays of points are (N, decisions).

    A point for which black boxes were run alone is `observed` too, with the flowsheet as the GPs
    predict it, until those runs confirm it.
    """

    data: list[TrainingSet]  # for each intermediate, from complete trials and from others
    solutions: list[Solution]  # of the white box, at each complete trial
    observed: np.ndarray
    failed: np.ndarray  # those that are blamed on their point
    lost: np.ndarray  # the other failures, which came by chance
    pending: np.ndarray
    steps: int  # trials of every status so far
    sign: float  # turns the objective into a cost
    resolution: np.ndarray  # for each decision, by how much users have rounded the points asked for
    units: dict[str, UnitRuns] = field(default_factory=dict)  # by black box
    predicted: int = 0  # how many of the observations, the last ones, are not confirmed
    fits: dict[bool, Surrogates] = field(default_factory=dict)  # of `data`; warm or not

    @property
    def confirmed(self) -> np.ndarray:
        return self.observed[: len(self.observed) - self.predicted]

    @cached_property
    def ranking(self) -> list[int]:
        """The observations in order: within the box, breaking the fewest limits, the cheapest."""
        ranks = [
            (0, bool(s.outside), int(s.broken.sum()), self.sign * s.objective)
            if s.exists
            else (1, bool(s.outside), int(s.broken.sum()), 0.0)
            for s in self.solutions
        ]
        return sorted(range(len(ranks)), key=ranks.__getitem__)

    @property
    def has_feasible(self) -> bool:
        return any(solution.feasible for solution in self.solutions)

    def leaders(self, count: int) -> np.ndarray:
        """The best observed points."""
        return self.observed[self.ranking[:count]]

    def tolerances(self, limits: list[Limit]) -> np.ndarray:
        """For each limit, the narrowest tolerance with which it has been judged."""
        seen = [solution.tolerances for solution in self.solutions if solution.exists]
        return np.min(seen or [np.array([limit.allowance for limit in limits])], axis=0)

    @cached_property
    def tried(self) -> np.ndarray:
        points = np.vstack([self.observed, self.failed, self.lost, self.pending])
        for runs in self.units.values():
            points = np.vstack([points, without(runs.planned, points)])
        return points


def without(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each of the points once, unless it is among the others."""
    seen = {row.tobytes() for row in others}
    rows = {row.tobytes(): i for i, row in enumerate(points)}
    return points[[i for key, i in rows.items() if key not in seen]]
