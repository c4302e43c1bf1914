"""`History`: the points of the plant that a rule goes by, and their ranking."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greybox_bo.gp.data import first_alike
from greybox_bo.observations.data import Observations, without
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.equations import Solution


@dataclass(frozen=True, eq=False)
class History:
    """The points of one case: first its results, then the runs of other cases as they were made,
    and then any unconfirmed points with the flowsheet as predicted."""

    observations: Observations
    points: np.ndarray
    solutions: list[Solution]
    sign: float  # turns the objective into a cost
    domain: Domain  # it holds the values that make the case
    estimates: list[Solution] | None = None  # of each solution: under noise, or for this case

    @property
    def ranked_by(self) -> list[Solution]:
        """The solutions as `Study.best` sees them."""
        return self.solutions if self.estimates is None else self.estimates

    @cached_property
    def ranking(self) -> list[int]:
        """The points in order: the feasible ones by cost, then the others by their violation."""
        ranks = []
        for s, violation in zip(self.ranked_by, self._violations.tolist(), strict=True):
            cost = self.sign * s.objective if s.exists else 0.0
            ranks.append((not s.feasible, not s.exists, bool(s.outside), violation, cost))
        return sorted(range(len(ranks)), key=ranks.__getitem__)

    @property
    def _violations(self) -> np.ndarray:
        """The sum over the broken limits, each in units of its typical distance from its bound.

        The logarithm keeps one huge value from hiding what the other limits say.
        """
        if not self.solutions:
            return np.zeros(0)
        is_broken = np.array([s.broken for s in self.ranked_by])
        ever = is_broken.any(axis=0)
        g = np.abs(np.array([s.limits[ever] for s in self.ranked_by]))
        g = np.where(np.isfinite(g), g, 0.0)
        typical = np.median(g, axis=0)
        return (np.log1p(g / np.where(typical > 0, typical, 1.0)) * is_broken[:, ever]).sum(axis=1)

    @cached_property
    def solved(self) -> list[int]:
        """The numbers of the points that have a solution, without repeats."""
        exist = np.flatnonzero([solution.exists for solution in self.solutions])
        return exist[np.unique(first_alike(self.points[exist]))].tolist() if len(exist) else []

    @cached_property
    def costs(self) -> np.ndarray:
        """Of the feasible points."""
        return np.array([self.sign * s.objective for s in self.ranked_by if s.feasible])

    @property
    def has_feasible(self) -> bool:
        return len(self.costs) > 0

    @property
    def has_other_cases(self) -> bool:
        """Whether some run was made at other values than the case holds."""
        return bool(self.domain.differences(self.points).any())

    @property
    def is_led_by_a_prediction(self) -> bool:
        """Whether the best point is feasible, but only as predicted."""
        return self.has_feasible and self.ranking[0] >= len(self.observations.points)

    def incumbents(self, count: int) -> np.ndarray:
        """The best points."""
        return self.distinct[:count]

    @cached_property
    def distinct(self) -> np.ndarray:
        """Each point once, the best first, and with the values that the case holds."""
        return _once(self.domain.with_held(self.points[self.ranking]))

    @cached_property
    def tried(self) -> np.ndarray:
        """Every point that a run has been made or asked for, once."""
        seen = self.observations
        points = np.vstack([self.points, seen.failed, seen.transient, seen.pending])
        return _once(np.vstack([points, *(runs.planned for runs in seen.units.values())]))


def _once(points: np.ndarray) -> np.ndarray:
    return without(points, points[:0])
