"""The journal's records, joined with what today's white box makes of them."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from greybox_bo.acquisition.failures import by_chance
from greybox_bo.acquisition.surrogates import Evidence
from greybox_bo.problem.problem import Problem
from greybox_bo.problem.whitebox import Solution
from greybox_bo.study.journal import Record, Status

logger = logging.getLogger(__name__)

OWN_COLUMNS = ("trial", "objective", "feasible", "status", "reason")


@dataclass(frozen=True)
class Trial:
    """One evaluation. `objective` is NaN unless it is complete and the white box has a solution."""

    number: int
    status: Status  # "pending", "complete", "failed" or "abandoned"
    x: dict[str, float]
    y: dict[str, float]
    objective: float
    feasible: bool
    reason: str  # why it failed, or what is wrong with the result


def column(name: str) -> str:
    """A variable's column in a table: its name, unless the table uses that itself."""
    return f"{name}_var" if name in OWN_COLUMNS else name


class Ledger:
    """Solves the white box once for each observation."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._solutions: dict[int, Solution] = {}

    def point(self, record: Record) -> list[float]:
        return [record.x[name] for name in self._problem._x_names]

    def points(self, records: list[Record], status: Status) -> np.ndarray:
        rows = [self.point(record) for record in records if record.status == status]
        return np.array(rows, dtype=float).reshape(-1, len(self._problem.decisions))

    def solutions(self, records: list[Record]) -> dict[int, Solution]:
        """By trial number, for the complete records."""
        complete = [record for record in records if record.status == "complete"]
        unsolved = [record for record in complete if record.number not in self._solutions]
        # In the order told, so that a resumed study offers each the same earlier solutions.
        for record in sorted(unsolved, key=lambda record: record.revision):
            self._solutions[record.number] = self._solve(record)
        return {record.number: self._solutions[record.number] for record in complete}

    def evidence(self, records: list[Record]) -> Evidence:
        observed, failed = self.points(records, "complete"), self.points(records, "failed")
        is_lost = by_chance(failed, observed, self._problem._domain)
        return Evidence(
            list(self.solutions(records).values()),
            observed,
            failed[~is_lost],
            failed[is_lost],
            self.points(records, "pending"),
            len(records),
            self._problem._white.sign,
        )

    def trials(self, records: list[Record]) -> list[Trial]:
        solutions = self.solutions(records)
        return [self.trial(record, solutions.get(record.number)) for record in records]

    def trial(self, record: Record, solution: Solution | None) -> Trial:
        problem = self._problem
        x = problem._named(self.point(record))
        if solution is None:
            y = {name: record.y[name] for name in problem._y_names if record.y and name in record.y}
            return Trial(record.number, record.status, x, y, math.nan, False, record.reason)
        y = dict(zip(problem._y_names, solution.values[problem._white.y].tolist(), strict=True))
        troubles = self.troubles(solution)
        feasible = solution.feasible and not troubles
        if solution.exists and (broken := problem._violations(solution)):
            troubles.append(f"breaks {', '.join(broken)}")
        reason = "; ".join(troubles)
        return Trial(record.number, record.status, x, y, solution.objective, feasible, reason)

    def troubles(self, solution: Solution) -> list[str]:
        """What makes an observation suspect, as opposed to merely infeasible."""
        outside = self._problem._outside_bounds(solution)
        troubles = [f"'{name}' is outside its bounds or domain" for name in outside]
        return troubles + ([] if solution.exists else [self._problem._no_solution(solution)])

    def history(self, records: list[Record]) -> pd.DataFrame:
        problem, trials = self._problem, self.trials(records)
        table = {column(name): [trial.x[name] for trial in trials] for name in problem._x_names}
        for name in problem._y_names:
            table[column(name)] = [trial.y.get(name, math.nan) for trial in trials]
        for name in OWN_COLUMNS[1:]:
            table[name] = [getattr(trial, name) for trial in trials]
        frame = pd.DataFrame(table, index=pd.RangeIndex(len(trials), name="trial"))
        return frame.astype({"feasible": bool, "status": str, "reason": str})

    def _solve(self, record: Record) -> Solution:
        assert record.y is not None
        white = self._problem._white
        x, y = self.point(record), [record.y[name] for name in self._problem._y_names]
        try:
            return white.solve(x, y, list(self._solutions.values()))
        except Exception:  # from the user's external functions; the study must stay readable
            logger.exception("the white box raised an error at trial %d", record.number)
            values = np.full(len(white.start), np.nan)
            values[white.x], values[white.y] = x, y
            unknown = np.full(len(white.limits), np.nan)
            return Solution(values, math.nan, unknown, unknown)
