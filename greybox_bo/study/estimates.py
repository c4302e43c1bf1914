"""The trials as they are ranked: by what the readings say together, not by a lucky one."""

import logging
from collections.abc import Hashable

import numpy as np

from greybox_bo.acquisition.prediction import Predictor
from greybox_bo.acquisition.surrogates import Surrogates
from greybox_bo.problem.problem import Problem
from greybox_bo.problem.whitebox import Solution
from greybox_bo.study import remarks
from greybox_bo.study.replicates import Replicates
from greybox_bo.study.scatter import Scatter

logger = logging.getLogger(__name__)


class Estimator:
    """Knows which intermediates are noisy. `solutions` are the complete trials by number.

    Attributes:
        is_quiet: True keeps the remarks out of the log, for a caller that shows them itself.
    """

    def __init__(self, problem: Problem) -> None:
        self._intermediates, self._white = problem.intermediates, problem._white
        self._is_open = np.array([y.noise == "auto" for y in problem.intermediates])
        self._is_declared = np.array([y.noise not in (0, "auto") for y in problem.intermediates])
        self._scatter, self._replicates = Scatter(problem), Replicates(problem._white)
        self._solved: dict[tuple[int, bytes], Solution] = {}
        self._logged: set[Hashable] = set()
        self.is_quiet = False

    @property
    def noisy(self) -> np.ndarray:
        """Which intermediates have noise, as declared or as the latest GPs found."""
        found = [gp.noise_ > 0 for gp in self._scatter.gps] or False
        return self._is_declared | (self._is_open & found)

    def needs_a_fit(self, solutions: dict[int, Solution]) -> bool:
        """Whether `estimates` needs GPs of just these trials."""
        if not any(solution.exists for solution in solutions.values()):
            return False
        if self.noisy.any():
            return True
        return bool(self._is_open.any()) and self._scatter.is_outdated(solutions)

    def adopt(self, gps: Surrogates, solutions: dict[int, Solution]) -> None:
        """Take in GPs that were fitted to these trials."""
        self._scatter.adopt(gps, solutions)

    def look_for_wild_readings(self) -> None:
        """Now, as opposed to when the next surprise comes."""
        self._scatter.look_at_all()

    def estimates(
        self, solutions: dict[int, Solution], predictor: Predictor | None
    ) -> dict[int, Solution]:
        """The white box with posterior means for noisy readings, and with the mean of its
        replicates for any other. Trials that this leaves as they are keep their solution."""
        self._replicates.update(solutions)
        changes = [self._replicates.means(i) for i in range(len(self._intermediates))]
        if predictor is not None and self.noisy.any():
            x = np.array([solution.values[self._white.x] for solution in solutions.values()])
            means = predictor.linearised(x)[0].mean[:, 1:]
            for i in np.flatnonzero(self.noisy):
                pairs = zip(solutions, means[:, i].tolist(), strict=True)
                changes[i] |= {number: mean for number, mean in pairs if np.isfinite(mean)}
        solved = {}
        for number in sorted(set().union(*changes)):
            seen = solutions[number]
            readings = zip(changes, seen.values[self._white.y], strict=True)
            y = np.array([change.get(number, reading) for change, reading in readings])
            key = number, y.tobytes()
            solved[key] = self._solved.get(key) or self._solve(seen, y, number)
        self._solved = solved
        return solutions | {number: solution for (number, _), solution in solved.items()}

    def remarks(self, solutions: dict[int, Solution]) -> list[str]:
        """All that there is to say about the readings. What is new is also logged."""
        self._replicates.update(solutions)
        found: dict[Hashable, str] = {}
        for i, y in enumerate(self._intermediates):
            gp = self._scatter.gps[i] if self._scatter.gps else None
            wild = self._scatter.wild[i]
            if text := remarks.on_scatter(y, gp, self._replicates.widest(i), bool(wild)):
                found[y.name] = text
            for reading in wild:
                found[y.name, reading.trial] = remarks.on_wild_reading(y, reading)
        for subject, text in found.items():
            if subject not in self._logged and not self.is_quiet:
                logger.warning("%s", text)
                self._logged.add(subject)
        return list(found.values())

    def _solve(self, seen: Solution, y: np.ndarray, number: int) -> Solution:
        try:
            return self._white.solve(seen.values[self._white.x], y, [seen])
        except Exception:  # from the user's external functions; the study must stay readable
            logger.exception("the white box raised an error at the estimates of trial %d", number)
            return seen
