"""Which points of the plant the runs of single black boxes confirm.

Solve the flowsheet at a run's decisions with measured outputs alone, one run's for each unit. If
it gives each unit the inputs that this unit was run at, the runs together are a result of the
whole plant. No GP has a part in it.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from greybox_bo.observations.data import Dataset
from greybox_bo.problem.whitebox import agreement
from greybox_bo.problem.whitebox.equations import Solution, errors_logged
from greybox_bo.problem.whitebox.feasibility import MOST_EXCUSED, judged
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store.records import Record

NOISE_REACH = 2  # standard deviations


class Check(NamedTuple):
    solution: Solution  # with the nearest runs' outputs
    is_confirmed: bool


class Confirmations:
    """A run is checked once, against those told before it."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._white = problem, problem.white
        self._noise = [0.0 if isinstance(y.noise, str) else y.noise for y in problem.intermediates]
        self._checks: dict[int, Check | None] = {}  # by revision
        self._rests_on: set[int] = set()

    def checks(self, trials: Sequence[Record], data: list[Dataset]) -> dict[int, Check]:
        """By number, for the complete runs of a black box alone that have every decision."""
        runs = [record for record in trials if record.black_box and record.status == "complete"]
        if not runs:
            return {}
        revisions = np.array([record.revision for record in trials])
        taught = set(revisions[np.concatenate([part.trials for part in data])].tolist())
        if not self._rests_on <= taught:  # a run has been corrected
            self._checks = {}
        self._rests_on = taught
        for record in (record for record in runs if record.revision not in self._checks):
            rows = [revisions[part.trials] <= record.revision for part in data]
            earlier = [Dataset(*(a[r] for a in part)) for part, r in zip(data, rows, strict=True)]
            self._checks[record.revision] = None
            with errors_logged(f"at trial {record.number}"):
                self._checks[record.revision] = self._check(record, trials, earlier)
        return {r.number: check for r in runs if (check := self._checks[r.revision])}

    def _check(self, run: Record, trials: Sequence[Record], data: list[Dataset]) -> Check | None:
        problem, white = self._problem, self._white
        if len(decisions := run.decisions(problem)) < len(problem.x_names):
            return None
        x = np.array(list(decisions.values()), dtype=float)
        allowed = [
            agreement.tolerances(white, slots, part.inputs)
            for slots, part in zip(white.inputs, data, strict=True)
        ]
        exists = np.flatnonzero(problem.exists(x[None])[0]).tolist()
        rows = [self._first_guess(run, trials, part) for part in data]
        for _ in problem.units:  # each pass settles at least one more unit of a series
            y = white.known(())[0][white.y]
            for i, row in enumerate(rows):
                y[i] = y[i] if row is None else data[i].readings[row]
            solution = problem.solve_at(x, y, ())
            used, rows = rows, list(rows)
            for i, (slots, part) in enumerate(zip(white.inputs, data, strict=True)):
                if len(part.trials) and problem.y_names[i] not in run.y:
                    off = agreement.mismatch(solution.values[slots], part.inputs, allowed[i])
                    rows[i] = int(off.argmin())
            if rows == used:
                break
        taken = {i: row for i in exists if (row := used[i]) is not None}
        if not solution.exists or len(taken) < len(exists):
            return Check(solution, False)
        sources = {i: trials[int(data[i].trials[row])] for i, row in taken.items()}
        leeway = self._leeway(solution, sources)
        for i, row in taken.items():
            given, room = solution.values[white.inputs[i]], leeway[white.inputs[i]]
            if agreement.mismatch(given, data[i].inputs[row, None], allowed[i][row] + room) > 1:
                return Check(solution, False)
        rounding = np.array([run.rounding.get(name, 0.0) for name in problem.x_names])
        return Check(judged(problem, solution, rounding), True)

    def _first_guess(self, run: Record, trials: Sequence[Record], data: Dataset) -> int | None:
        """The row of this run itself, or of the latest for the same point, or of the latest."""
        ranks = [
            (number == run.number, trials[number].plan == run.plan, trials[number].revision)
            for number in data.trials.tolist()
        ]
        return max(range(len(ranks)), key=ranks.__getitem__, default=None)

    def _leeway(self, solution: Solution, sources: dict[int, Record]) -> np.ndarray:
        """By slot, how far declared noise and the digits written may have moved each state."""
        problem, white = self._problem, self._white
        y = solution.values[white.y]
        written, noise = np.zeros(len(y)), np.array(self._noise)
        for i, record in sources.items():
            written[i] = record.rounding.get(problem.y_names[i], 0.0)
            noise[i] = record.std.get(problem.y_names[i], noise[i])
        errors = NOISE_REACH * noise + np.minimum(written, MOST_EXCUSED * abs(y))
        leeway = np.zeros(len(solution.values))
        if (moved := errors > agreement.TOLERANCE**2 * abs(y)).any():
            values = np.tile(solution.values, (moved.sum(), 1))
            values[:, white.y] += np.diag(errors)[moved]
            white.system.solve(values)
            leeway = np.nansum(np.abs(values - solution.values), axis=0)
        for record in (record for record in sources.values() if record.black_box):
            box = problem.units[record.black_box]
            for name, slot in compress(zip(box.x_names, box.x, strict=True), ~box.is_decision):
                rounding = min(record.rounding.get(name, 0.0), MOST_EXCUSED * abs(record.x[name]))
                leeway[slot] = max(leeway[slot], rounding)
        return leeway
