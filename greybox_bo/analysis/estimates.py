"""The trials as they are ranked: by what the readings say together, not by a lucky one."""

import logging
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from greybox_bo.analysis import diagnostics
from greybox_bo.analysis.moments import at_means
from greybox_bo.analysis.scatter import Scatter
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.observations.data import Dataset
from greybox_bo.observations.replicates import Replicates
from greybox_bo.observations.slips import slips
from greybox_bo.problem.whitebox.equations import Solution, errors_logged
from greybox_bo.problem.whitebox.plant import CompiledProblem

logger = logging.getLogger(__name__)


class Estimator:
    """Knows which intermediates are noisy. `data` has a dataset for each.

    Attributes:
        scatter: what the latest GPs found. Let it `adopt` newer ones.
        is_quiet: True keeps the diagnostics out of the log, for a caller that shows them itself.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._white = problem, (white := problem.white)
        self._is_open = np.array([y.noise == "auto" for y in problem.intermediates])
        self._is_declared = np.array([y.noise not in (0, "auto") for y in problem.intermediates])
        self._settings = [np.isin(white.x, list(white.behind(inputs))) for inputs in white.inputs]
        self._logged: set[Hashable] = set()
        self.is_quiet = False
        self.forget()

    def forget(self) -> None:
        """Start afresh, since readings have been corrected."""
        self.scatter = Scatter(self._problem.y_names)
        self._solved: dict[tuple[int, bytes], Solution] = {}
        self._grouped: tuple[list[Dataset], list[Replicates]] = [], []

    @property
    def noisy(self) -> np.ndarray:
        """Which intermediates have noise, as declared or as the latest GPs found."""
        if not self.scatter.gps:
            return self._is_declared
        return self._is_declared | (self._is_open & [gp.noise_ > 0 for gp in self.scatter.gps])

    def needs_a_fit(self, data: list[Dataset]) -> bool:
        """Whether `estimates` needs GPs of just these data."""
        return bool(self.noisy.any() or (self._is_open.any() and self.scatter.is_outdated(data)))

    def estimates(
        self, solutions: dict[int, Solution], data: list[Dataset], model: HybridModel | None
    ) -> dict[int, Solution]:
        """The white box with posterior means for noisy readings, and with the mean of its
        replicates for any other. Trials that this leaves as they are keep their solution."""
        changes = [replicates.means() for replicates in self._replicates(data)]
        if model is not None and solutions and self.noisy.any():
            x = np.array([solution.values[self._white.x] for solution in solutions.values()])
            means = at_means(model, x)[0].mean[:, -len(changes) :]
            for i in np.flatnonzero(self.noisy):
                pairs = zip(solutions, means[:, i].tolist(), strict=True)
                changes[i] |= {number: mean for number, mean in pairs if np.isfinite(mean)}
        solved = {}
        for number in sorted(solutions.keys() & set().union(*changes)):
            seen = solutions[number]
            readings = zip(changes, seen.values[self._white.y], strict=True)
            y = np.array([change.get(number, reading) for change, reading in readings])
            key = number, y.tobytes()
            solved[key] = self._solved.get(key) or self._solve(seen, y, number)
        self._solved = solved
        return solutions | {number: solution for (number, _), solution in solved.items()}

    def diagnostics(self, data: list[Dataset]) -> list[str]:
        """All that there is to say about the readings. What is new is also logged."""
        found: dict[Hashable, str] = {}
        for i, y in enumerate(self._problem.intermediates):
            gp = self.scatter.gps[i] if self.scatter.gps else None
            wild = self.scatter.wild[i]
            beyond = slips(y, data[i])
            replicates = self._replicates(data)[i].widest()
            if text := diagnostics.on_scatter(y, gp, replicates, bool(wild or beyond)):
                found[y.name] = text
            for reading in wild:
                found[y.name, reading.trial] = diagnostics.on_wild_reading(y, reading)
            for slip in beyond:
                found[y.name, slip.trial] = diagnostics.on_slip(y, slip)
        for subject, text in found.items():
            if subject not in self._logged and not self.is_quiet:
                logger.warning("%s", text)
                self._logged.add(subject)
        return list(found.values())

    def _replicates(self, data: list[Dataset]) -> list[Replicates]:
        if self._grouped[0] is not data:
            self._grouped = data, list(map(Replicates, data, self._settings))
        return self._grouped[1]

    def _solve(self, seen: Solution, y: np.ndarray, number: int) -> Solution:
        with errors_logged(f"at the estimates of trial {number}"):
            solution = self._problem.solve_at(seen.values[self._white.x], y, [seen])
            return replace(solution, excused=seen.excused, outside=seen.outside)
        return seen
