"""The white box at each trial of a problem with laws or constants."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.experiments import PLANT
from greybox_bo.estimation.fit import Ladder
from greybox_bo.estimation.runs import Run, run_of
from greybox_bo.nlp.equations.structure import downstream
from greybox_bo.problem.whitebox.equations import Solution, errors_logged
from greybox_bo.problem.whitebox.feasibility import judged
from greybox_bo.store.records import Record


class FittedTrials:
    """Of one revision. Dicts are by the trial's number.

    A run of a law alone stands for the point that it was made for, as the model predicts that.
    """

    def __init__(self, ladder: Ladder, trials: Sequence[Record]) -> None:
        self._problem, self._white, self._trials = ladder.problem, ladder.problem.white, trials
        self._ladder, self._told = ladder, ladder.runs.told(trials)
        self._runs = {run.trial: run for run in sorted(self._told, key=lambda run: run.trial)}

    @cached_property
    def estimate(self) -> Estimate:
        unread = (record for record in self._trials if record.status in ("pending", "failed"))
        runs = [run for run in self._told if np.isfinite(run.readings).any()]
        return Estimate(self._ladder, runs, [run_of(self._problem, record) for record in unread])

    def outcome(self, number: int) -> Solution | None:
        """A solution with the trial's objectives and limits. It takes a fit only if they do."""
        if self._trials[number].status != "complete":
            return None
        if not (run := self._runs[number]).law:
            with errors_logged(f"at trial {number}"):
                if solution := self._problem.reconciliation.without_a_fit(run.given, run.readings):
                    return self._judged(number, solution)
        return self.solutions.get(number)

    @cached_property
    def solutions(self) -> dict[int, Solution]:
        """Of the complete trials: on their readings as far as those reach."""
        found, reconciliation = dict(self.estimates), self._problem.reconciliation
        for number, run in self._runs.items():
            if not run.law and number in found:
                with errors_logged(f"at trial {number}"):
                    solution = reconciliation.with_readings(self._start(run), run.readings)
                    if solution is not None and (found[number].exists or not solution.from_model):
                        found[number] = self._judged(number, solution)
        return found

    @cached_property
    def estimates(self) -> dict[int, Solution]:
        """Of the complete trials: as the fitted model has them."""
        complete = (number for number in self._fitted if self._trials[number].status == "complete")
        fitted = self._problem.reconciliation.fitted
        return {
            n: self._judged(n, fitted(self._fitted[n], not self._runs[n].law)) for n in complete
        }

    @cached_property
    def _misses(self) -> list[tuple[Solution, Solution]]:
        """If the model is wrong: each run on its readings, and as the model has it."""
        if not self.estimate.misfit.wrong:
            return []
        pairs = [(s, self.estimates[n]) for n, s in self.solutions.items() if s.exists]
        return [(read, fitted) for read, fitted in pairs if fitted.exists and read is not fitted]

    @property
    def misses(self) -> list[np.ndarray]:
        """For each run that a wrong model misses, by how much in each slot."""
        return [read.values - fitted.values for read, fitted in self._misses]

    @cached_property
    def discrepancies(self) -> np.ndarray:
        """By how much a wrong model misses each objective and each result; 0 if it is not wrong."""
        problem, white = self._problem, self._white
        slots = np.concatenate([problem.goal_slots, white.y, white.read])
        first = int(bool(problem.goals))  # with several objectives, their sum is none of them
        gaps = [
            np.append(one.objective - other.objective, one.values[slots] - other.values[slots])
            for one, other in self._misses
        ]
        if not gaps:
            return np.zeros(1 + len(slots) - first)
        return np.sqrt(np.mean(np.square(gaps), axis=0))[first:]

    @cached_property
    def values(self) -> dict[int, np.ndarray]:
        """For the intermediates' GPs: by slot, and NaN behind an intermediate that is lacking."""
        white, found = self._white, {}
        for number in (number for number, run in self._runs.items() if not run.law):
            record, solution = self._trials[number], self.solutions.get(number)
            found[number] = (self._fitted[number] if solution is None else solution.values).copy()
            lacking = np.isnan(self._problem.intermediates_at(record.x, record.y))
            found[number][list(downstream(white.blocks, white.y[lacking].tolist()))] = math.nan
        return found

    @cached_property
    def _fitted(self) -> dict[int, np.ndarray]:
        """The fitted model's values at each run that has a point, with NaN where it is unsolved."""
        problem, estimate, found, given = self._problem, self.estimate, {}, {}
        for number, run in self._runs.items():
            x = list(self._trials[number].decisions(problem).values())
            if run.kind == PLANT and number in estimate.solved:
                found[number] = estimate.solved[number]
            elif not run.law:
                given[number] = run.given
            elif len(x) == len(problem.x_names) and not problem.intermediates:
                given[number] = np.array(x, dtype=float)
        if given:
            found |= dict(
                zip(given, estimate.at_points(np.array(list(given.values()))), strict=True)
            )
        return dict(sorted(found.items()))

    def _start(self, run: Run) -> np.ndarray:
        """The run's fitted values; where it has none, those of the nearest run that has."""
        white, values = self._white, self._fitted[run.trial]
        if run.states is not None:
            return run.states
        if self.estimates[run.trial].exists:
            return values
        nearest = white.nearest_known(values[None, white.x], list(self.estimates.values()))[0]
        return np.where(np.isfinite(values), values, nearest)

    def _judged(self, number: int, solution: Solution) -> Solution:
        rounding = [self._trials[number].rounding.get(name, 0.0) for name in self._problem.x_names]
        return judged(self._problem, solution, np.array(rounding))
