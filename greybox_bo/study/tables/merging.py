"""Which trial each row of a table is about, and what it changes. A finished trial never changes."""

import logging
from collections.abc import Iterator
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from greybox_bo.problem.problem import Problem
from greybox_bo.study.journal import Record
from greybox_bo.study.ledger import Trial, column
from greybox_bo.study.tables.grid import TableError
from greybox_bo.study.tables.numerals import roundings
from greybox_bo.study.tables.rows import Row

if TYPE_CHECKING:
    from greybox_bo.study.study import Study

logger = logging.getLogger(__name__)

EXACT = 1e-10  # relative: what a number loses in a program that keeps "all" of its digits
THREE_DIGITS, FIVE_DIGITS = 5e-3, 5e-5  # relative: the most that such rounding moves a number
# As shares of a decision's range, on its scale:
SAME_POINT = 1e-5
MOST_ROUNDING = 0.05
MOST_ADJUSTMENT = 0.25

# The statuses of the trials that a row with this status may be a copy of.
_COPY_OF = {
    "complete": ["complete"],
    "failed": ["failed", "abandoned"],
    "abandoned": ["abandoned", "failed"],
    "pending": ["complete", "failed", "abandoned"],
}


def record_rows(study: "Study", rows: list[Row]) -> list[Trial]:
    """Store them in one transaction; return the trials that are new or newly finished."""
    with study._journal.writing():
        records = study._journal.records()
        merge = _Merge(study.problem, records, rows)
        changed = [study._journal.put(record) for record in merge.changes()]
    for warning in merge.warnings:
        logger.warning("%s", warning)
    finished = [record.number for record in changed if record.status in ("complete", "failed")]
    reviewed = {trial.number: trial for trial in study._review(finished)}
    return [
        reviewed.get(record.number) or study._ledger.trial(record, None)
        for record in changed
        if record.status != "pending" or record.number >= len(records)
    ]


class _Merge:
    """Pairs rows and trials one to one, so that replicates stay apart; the surest pairs first."""

    def __init__(self, problem: Problem, records: list[Record], rows: list[Row]) -> None:
        self._problem, self._records, self._rows = problem, records, rows
        self._names = problem._x_names + problem._y_names
        self._n, self._domain = len(problem.decisions), problem._domain
        stored = [[(r.x | (r.y or {})).get(name, np.nan) for name in self._names] for r in records]
        self._values = np.array(stored, dtype=float).reshape(-1, len(self._names))
        self._unit = self._domain.to_unit(self._values[:, : self._n])
        self._same_point = SAME_POINT * self._domain.warp.slope(self._values[:, : self._n])
        # The study may hold the rounded copy, and the table the original.
        digits = [[Decimal(repr(float(v))) if v == v else None for v in c] for c in self._values.T]
        rounding = np.transpose([roundings(values) for values in digits])
        with np.errstate(divide="ignore"):
            third_digit = 10 ** (np.floor(np.log10(np.abs(self._values))) - 2)
        self._rounding = np.fmin(rounding, third_digit / 2)
        self._status = np.array([record.status for record in records], dtype=str)
        self._free = np.ones(len(records), dtype=bool)
        self._pairs: dict[Row, int] = {}
        self.warnings: list[str] = []

        # A blank or coarsely rounded row fits many trials, so it chooses last.
        rows = sorted(rows, key=lambda row: (row.status == "pending", row.rounding.sum()))
        for row in rows:
            if (number := self._named(row)) is not None and self._fits(row, number):
                self._pair(row, number)
        self._pair_copies([row for row in rows if row.status != "pending"])
        for row in rows:
            self._pair_nearest(row, ["pending"])
            if row.status == "pending":
                self._pair_nearest(row, _COPY_OF["pending"])
        self._pair_by_number([row for row in rows if row not in self._pairs])

    def changes(self) -> Iterator[Record]:
        following = len(self._records)
        for row in self._rows:
            if row not in self._pairs:
                yield self._record(row, following, {})
                following += 1
            elif (old := self._records[self._pairs[row]]).status == "pending":
                same_point = self._same(row, old.number)[: self._n].all()
                new = self._record(row, old.number, (old.y or {}) if same_point else {})
                if new.status != "pending" or (new.y and new.y != old.y):
                    yield new

    def _record(self, row: Row, number: int, earlier: dict[str, float]) -> Record:
        names, status = self._problem._y_names, row.status
        given = zip(names, row.values[self._n :].tolist(), strict=True)
        y = earlier | {name: value for name, value in given if not np.isnan(value)}
        if status == "pending" and len(y) == len(names):
            status = "complete"
            self.warnings.append(f"{row.where()} completes the earlier results of trial {number}")
        elif status == "pending" and y:
            blank = next(column(name) for name in names if name not in y)
            self.warnings.append(
                f"{row.where(blank)} ({blank}) is blank, so trial {number} is pending; "
                "its other results are kept"
            )
        x = self._problem._named(row.values[: self._n])
        return Record(number, status, x, y or None, "" if status == "complete" else row.reason)

    def _pair(self, row: Row, number: int) -> None:
        self._pairs[row], self._free[number] = number, False

    def _named(self, row: Row) -> int | None:
        """The trial that the row names, if there is one and no other row has it."""
        known = row.trial is not None and row.trial < len(self._records)
        return row.trial if known and self._free[row.trial] else None

    def _same(self, row: Row, numbers: int | np.ndarray) -> np.ndarray:
        """For each value, whether it equals the trial's but for rounding. A blank equals all."""
        slack = np.fmax(row.rounding, self._rounding[numbers]) + EXACT * np.abs(row.values)
        slack[..., : self._n] = np.maximum(slack[..., : self._n], self._same_point[numbers])
        return (np.abs(row.values - self._values[numbers]) <= slack) | np.isnan(row.values)

    def _shift(self, row: Row, numbers: int | np.ndarray) -> np.ndarray:
        """The largest change in a decision, on the unit box."""
        moved = self._domain.to_unit(row.values[: self._n]) - self._unit[numbers]
        return np.abs(moved).max(axis=-1)

    def _rounded_off(self, row: Row, numbers: int | np.ndarray) -> np.ndarray:
        """The same as a share of the plain range: fixed decimals can cost a small value decades."""
        moved = np.abs(row.values[: self._n] - self._values[numbers, : self._n])
        return (moved / self._domain.width).max(axis=-1)

    def _fits(self, row: Row, number: int) -> bool:
        same, status = self._same(row, number), self._status[number]
        if status == "pending":
            return bool(same[: self._n].all() and self._rounded_off(row, number) <= MOST_ADJUSTMENT)
        return status in _COPY_OF[row.status] and bool(same.all())

    def _pair_nearest(self, row: Row, statuses: list[str]) -> None:
        if row in self._pairs:
            return
        numbers = np.flatnonzero(self._free & np.isin(self._status, statuses))
        numbers = numbers[self._rounded_off(row, numbers) <= MOST_ROUNDING]
        compared = self._n if statuses == ["pending"] else None
        numbers = numbers[self._same(row, numbers)[:, :compared].all(axis=1)]
        if len(numbers):
            gaps = np.nansum(np.abs(row.values - self._values[numbers])[:, self._n :], axis=1)
            self._pair(row, int(numbers[np.lexsort((gaps, self._shift(row, numbers)))[0]]))

    def _pair_copies(self, rows: list[Row]) -> None:
        """Find the rows that were imported before."""
        unpaired = [row for row in rows if row not in self._pairs]
        for row in unpaired:
            self._pair_nearest(row, _COPY_OF[row.status])
        copies = [row for row, number in self._pairs.items() if self._status[number] != "pending"]
        rough = []
        for row in filter(self._pairs.__contains__, unpaired):
            stored = self._values[number := self._pairs[row]]
            off, far_off = (
                np.sum(np.abs(row.values - stored) > share * np.abs(stored))
                for share in (FIVE_DIGITS, THREE_DIGITS)
            )
            # One or two values may look rounded by chance, and a run told twice beats a run lost.
            if len(copies) == 1 and (off == 1 or (off == 2 and far_off)):
                self._free[self._pairs.pop(row)] = True
                self.warnings.append(f"{row.where()} is like trial {number}, but is taken as new")
            elif off:
                rough.append(f"row {row.number} for trial {number}")
        if rough:
            self.warnings.append(f"taken as rounded copies, and skipped: {', '.join(rough)}")

    def _pair_by_number(self, rows: list[Row]) -> None:
        """Rows that differ from the trial they name: adjusted, in conflict or of another study."""
        named = [(row, number) for row in rows if (number := self._named(row)) is not None]
        for row, number in named:
            if self._status[number] in ("complete", "failed"):
                self._refuse_a_conflict(row, number)
        foreign = any(
            self._status[number] in ("complete", "failed") and row.status == "complete"
            for row, number in named
        )
        for row, number in named:
            status = self._status[number]
            if not self._free[number] or (status == "abandoned" and row.status != "pending"):
                continue
            about_it = status == "pending" or np.isnan(row.values[self._n :]).all()
            if about_it and not foreign and self._is_adjusted(row, number):
                self._pair(row, number)
                if status == "pending" and row.status != "pending":
                    self.warnings.append(
                        f"{row.where()}: trial {number} has other decisions than were asked for; "
                        "the table's are recorded"
                    )
            else:
                self.warnings.append(
                    f"{row.where('trial')}: trial {number} of this study is another point and "
                    f"stays {status}; the row becomes a new trial"
                )

    def _is_adjusted(self, row: Row, number: int) -> bool:
        """The row is near the trial, or keeps a decision that it could not share by chance."""
        domain, asked = self._domain, self._values[number, : self._n]
        telling = ~domain.is_stepped & (domain.lower < asked) & (asked < domain.upper)
        kept = np.abs(row.values[: self._n] - asked) <= self._same_point[number]
        return bool(self._shift(row, number) <= MOST_ADJUSTMENT or (telling & kept).any())

    def _refuse_a_conflict(self, row: Row, number: int) -> None:
        same, status = self._same(row, number), self._status[number]
        same_point = same[: self._n].all() and self._rounded_off(row, number) <= MOST_ADJUSTMENT
        same_results = row.status == status == "complete" and same[self._n :].all()
        if not (same_point or same_results):
            return
        if status not in _COPY_OF[row.status]:
            where, difference = row.where("status"), f"is {status}, not {row.status}"
        else:
            i = int(np.argmin(same))
            stored = "no value" if np.isnan(self._values[number, i]) else self._values[number, i]
            where = row.where(column(self._names[i]))
            difference = f"is {status} with {stored} for '{self._names[i]}', not {row.values[i]}"
        raise TableError(
            f"{where}: trial {number} {difference}. A finished trial does not change. Delete the "
            "row, or clear its trial number to add it as another run."
        )
