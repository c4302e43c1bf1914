"""The white box at each trial, solved once."""

import math
from collections.abc import Sequence

import numpy as np

from greybox_bo.nlp.equations.structure import downstream
from greybox_bo.problem.whitebox.equations import Solution, errors_logged
from greybox_bo.problem.whitebox.feasibility import judged
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.roots import NEIGHBOURS
from greybox_bo.store.records import Record


class Solutions:
    """A trial is solved from those told before it, so a reopened study finds the same roots."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._white = problem, problem.white
        self._complete: dict[int, Solution] = {}  # by the revision that made the trial what it is
        self._partial: dict[int, np.ndarray] = {}
        self._amended: dict[tuple[int, str], np.ndarray] = {}
        inputs = np.concatenate([[], *self._white.inputs])
        are_set = np.isin(inputs, [*self._white.x, *self._white.y]).all()
        self._needs_states = bool(problem.kept) or not are_set

    def of_complete(self, trials: Sequence[Record]) -> dict[int, Solution]:
        """By number, for the runs of the whole plant."""
        complete = [r for r in trials if r.status == "complete" and not r.black_box]
        told = sorted(complete, key=lambda record: record.revision)
        if gone := self._complete.keys() - {record.revision for record in told}:
            # A root may have been found from a trial that has since been corrected.
            last = math.inf if self._white.system.is_explicit else min(gone)
            self._complete = {r: s for r, s in self._complete.items() if r < last and r not in gone}
            self._partial = {}
        if len(told) > len(self._complete):
            self._solve_the_rest(told)
        return {record.number: self._complete[record.revision] for record in complete}

    def values(self, trials: Sequence[Record]) -> dict[int, np.ndarray]:
        """By number, for every trial that teaches the GPs: values by slot, NaN where unknown."""
        solved, values = self.of_complete(trials), {}
        for record in trials:
            if record.number in solved:
                values[record.number] = solved[record.number].values
            elif record.teaches(self._problem):
                if record.revision not in self._partial:
                    self._partial[record.revision] = self._as_far_as_known(record)
                values[record.number] = self._partial[record.revision]
        return values

    def before_an_amendment(self, record: Record) -> np.ndarray:
        """The values by slot, for a record that holds the x and y that it once had."""
        if (key := (record.revision, str((record.x, record.y)))) not in self._amended:
            self._amended[key] = self._as_far_as_known(record)
        return self._amended[key]

    def _solve_the_rest(self, told: list[Record]) -> None:
        is_explicit, domain = self._white.system.is_explicit, self._problem.domain
        unit = domain.to_unit(np.array([list(record.x.values()) for record in told], dtype=float))
        exists = np.zeros(len(told), dtype=bool)
        for i, record in enumerate(told):
            if record.revision not in self._complete:
                known = np.flatnonzero(exists[: 0 if is_explicit else i])
                distances = np.linalg.norm(unit[known] - unit[i], axis=1)
                nearest = known[np.argsort(distances, kind="stable")[:NEIGHBOURS]]
                earlier = [self._complete[told[j].revision] for j in nearest]
                solution = self._solve(record, record.y, earlier)
                rounding = np.array([record.rounding.get(name, 0.0) for name in record.x])
                self._complete[record.revision] = self._judged(solution, rounding)
            exists[i] = self._complete[record.revision].exists

    def _as_far_as_known(self, record: Record) -> np.ndarray:
        """Results that are lacking get stand-ins, and all that follows from those is struck out."""
        white, x = self._white, np.array(list(record.x.values()), dtype=float)
        if record.black_box:
            return self._problem.units[record.black_box].values(x)
        y = np.array([record.y.get(name, np.nan) for name in self._problem.y_names])
        values = np.full(len(white.start), np.nan)
        if self._needs_states:
            earlier = [s for revision, s in self._complete.items() if revision < record.revision]
            stand_ins = white.nearest_known(x[None], earlier)[0, white.y]
            guesses = dict(zip(self._problem.y_names, stand_ins.tolist(), strict=True))
            values = self._solve(record, guesses | record.y, earlier).values.copy()
            lacking = np.isnan(y) & self._problem.exists(x[None])[0]
            values[list(downstream(white.blocks, white.y[lacking].tolist()))] = np.nan
        values[white.x], values[white.y] = x, y
        return values

    def _solve(self, record: Record, y: dict[str, float], earlier: list[Solution]) -> Solution:
        white, x = self._white, list(record.x.values())
        with errors_logged(f"at trial {record.number}"):
            return self._problem.solve(record.x, y, earlier)
        values, unknown = np.full(len(white.start), np.nan), np.full(len(white.limits), np.nan)
        values[white.x] = x
        values[white.y] = [y.get(name, math.nan) for name in self._problem.y_names]
        return Solution(values, math.nan, unknown, unknown)

    def _judged(self, solution: Solution, rounding: np.ndarray) -> Solution:
        try:
            return judged(self._problem, solution, rounding)
        except Exception:  # from the user's external functions, next to the trial
            return judged(self._problem, solution)
