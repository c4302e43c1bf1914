"""`History`: the points of the plant that a rule goes by, and their ranking."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greybox_bo.observations.data import Observations, without
from greybox_bo.problem.whitebox.equations import Solution


@dataclass(frozen=True, eq=False)
class History:
    """The observed points, followed by any unconfirmed ones with the flowsheet as predicted."""

    observations: Observations
    points: np.ndarray
    solutions: list[Solution]
    sign: float  # turns the objective into a cost
    estimates: list[Solution] | None = None  # of each solution, where readings are noisy

    @property
    def ranked_by(self) -> list[Solution]:
        """The solutions as `Study.best` sees them."""
        return self.solutions if self.estimates is None else self.estimates

    @cached_property
    def ranking(self) -> list[int]:
        """The points in order: within the box, breaking the fewest limits, the cheapest."""
        ranks = []
        for s in self.ranked_by:
            cost = self.sign * s.objective if s.exists else 0.0
            ranks.append((not s.exists, bool(s.outside), int(s.broken.sum()), cost))
        return sorted(range(len(ranks)), key=ranks.__getitem__)

    @property
    def has_feasible(self) -> bool:
        return any(solution.feasible for solution in self.ranked_by)

    @property
    def is_led_by_a_prediction(self) -> bool:
        """Whether the best point is feasible, but only as predicted."""
        return self.has_feasible and self.ranking[0] >= len(self.observations.points)

    def incumbents(self, count: int) -> np.ndarray:
        """The best points."""
        return self.points[self.ranking[:count]]

    @cached_property
    def tried(self) -> np.ndarray:
        """Every point that a run has been made or asked for."""
        seen = self.observations
        points = np.vstack([self.points, seen.failed, seen.transient, seen.pending])
        for runs in seen.units.values():
            points = np.vstack([points, without(runs.planned, points)])
        return points
