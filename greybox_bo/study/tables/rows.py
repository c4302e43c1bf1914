"""From a table to rows of numbers in the model's units. It needs no study, and changes none."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, pairwise
from typing import Any

import numpy as np

from greybox_bo.problem.problem import Problem
from greybox_bo.study.journal import Status
from greybox_bo.study.tables import numerals, units
from greybox_bo.study.tables.delimited import NAME_THE_ENCODING
from greybox_bo.study.tables.grid import (
    MOST_ROWS,
    Line,
    TableError,
    Unreadable,
    is_blank,
    shown,
    too_large,
)
from greybox_bo.study.tables.header import Header, find_header, variables
from greybox_bo.study.tables.numerals import MISSING, Habits, NoNumber, Numeral, plain
from greybox_bo.study.tables.sources import grids

logger = logging.getLogger(__name__)

_WORDS: dict[Status, str] = {
    "complete": "complete completed done finished ok success",
    "failed": "failed fail failure error crashed",
    "pending": "pending running planned",
    "abandoned": "abandoned skipped cancelled canceled",
}
STATUSES = {word: status for status, words in _WORDS.items() for word in words.split()}


@dataclass(frozen=True, eq=False)
class Row:
    header: Header
    number: Any
    trial: int | None
    status: Status
    reason: str
    values: np.ndarray  # decisions, then intermediates; NaN where blank
    rounding: np.ndarray  # how far rounding can have moved each

    def where(self, column: str = "") -> str:
        grid, heading = self.header.grid, self.header.columns.get(column)
        return grid.cell(self.number, heading.index) if heading else grid.row(self.number)


def read_rows(
    problem: Problem,
    source: Any,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> list[Row]:
    if decimal not in (None, ".", ","):
        raise TableError(f"decimal={decimal!r} is no decimal mark. Give '.' or ','.")
    return _Reader(problem, find_header(grids(source, encoding, sheet), problem), decimal).rows()


class _Reader:
    def __init__(self, problem: Problem, header: Header, decimal: str | None) -> None:
        self._header, self._grid, self._decimal = header, header.grid, decimal
        self._variables = variables(problem)
        self._decisions = list(self._variables)[: len(problem.decisions)]
        self._results = list(self._variables)[len(problem.decisions) :]
        lines = list(islice(self._grid.lines, MOST_ROWS + 1))
        if len(lines) > MOST_ROWS:
            raise too_large(self._grid.name, MOST_ROWS, "rows")
        self._units_line = lines.pop(0) if lines and self._holds_units(lines[0]) else None
        self._lines = [line for line in lines if self._holds_a_run(line)]

    def rows(self) -> list[Row]:
        for line in self._lines:
            self._check_width(line)
        conversions = {name: self._conversion(name) for name in self._variables}
        written = {name: self._numerals(name) for name in self._variables}
        habits, table = {name: Habits() for name in written}, Habits()
        for name, column in written.items():
            for numeral in filter(None, column):
                evidence = self._within_bounds(name, numeral, conversions[name])
                habits[name].learn(evidence)
                table.learn(evidence)
        columns = [
            self._numbers(name, written[name], conversions[name], habits[name], table)
            for name in written
        ]
        values, rounding = np.transpose(columns, (1, 2, 0))
        return [
            Row(self._header, line[0], self._trial(line), *self._state(line, row), row, slack)
            for line, row, slack in zip(self._lines, values, rounding, strict=True)
        ]

    def _cell(self, line: Line, name: str) -> Any:
        heading, cells = self._header.columns.get(name), line[1]
        return cells[heading.index] if heading and heading.index < len(cells) else None

    def _where(self, number: Any, name: str) -> str:
        where = self._grid.cell(number, self._header.columns[name].index)
        return where if self._grid.columns else f"{where} ({name})"

    @contextmanager
    def _at(self, number: Any, name: str) -> Iterator[None]:
        try:
            yield
        except NoNumber as cause:
            raise TableError(f"{self._where(number, name)} {cause}") from None
        except units.UnitMismatch as cause:
            raise TableError(f"{self._where(number, name)}: {cause}") from None

    def _holds_units(self, line: Line) -> bool:
        cells = [c for name in self._variables if not is_blank(c := self._cell(line, name))]
        return bool(cells) and all(
            isinstance(cell, str) and (not _is_numeric(cell) or "1/" in cell) for cell in cells
        )

    def _holds_a_run(self, line: Line) -> bool:
        """It is not a note below the table, a spare row or the header again."""
        filled = [c for name in self._variables if not is_blank(c := self._cell(line, name))]
        if not filled:
            return _status(self._cell(line, "status"))[0] in ("failed", "abandoned")
        alone = sum(not is_blank(cell) for cell in line[1]) == 1 and not is_blank(line[1][0])
        is_note = alone and isinstance(filled[0], str) and not _is_numeric(filled[0])
        return not is_note and list(line[1]) != list(self._header.cells)

    def _check_width(self, line: Line) -> None:
        number, cells = line
        delimiter, width = self._grid.delimiter, len(self._header.cells)
        if not delimiter or len(cells) <= width:
            return
        split = delimiter == "," and any(
            re.fullmatch(r"[+-]?\d+,\d+(\.\d+)?", f"{left},{right}")
            for left, right in pairwise(cells)
        )
        if split or not all(map(is_blank, cells[width:])):
            raise TableError(
                f"{self._grid.row(number)} has {len(cells)} cells, and the header {width}. Put "
                f"quotation marks round any number or text that holds {delimiter!r}."
            )

    def _conversion(self, name: str) -> units.Conversion:
        variable, stated = self._variables[name], self._header.columns[name].unit
        with self._at(self._header.number, name):
            above = units.conversion(stated, variable)
        if not self._units_line or is_blank(cell := self._cell(self._units_line, name)):
            return above
        # A dash says "dimensionless", unless the header has a unit or the row is just a rule.
        scope = [cell] if stated else self._units_line[1]
        if not "".join(str(part or "") for part in scope).strip("-–—= "):
            return above
        with self._at(self._units_line[0], name):
            below = units.conversion(re.sub(r"^[\[(](.*)[\])]$", r"\1", cell.strip()), variable)
            if stated and (above.factor, above.offset) != (below.factor, below.offset):
                raise units.UnitMismatch(f"the unit is not the header's, {stated}. Keep one.")
        return below

    def _numerals(self, name: str) -> list[Numeral | None]:
        column = []
        for line in self._lines:
            cell = self._cell(line, name)
            with self._at(line[0], name):
                failed = name in self._results and _status(cell)[0] == "failed"
                if isinstance(cell, bool) and not self._variables[name].is_binary():
                    raise NoNumber(f"is {cell}, not a number. Write the value.")
                column.append(None if failed else numerals.numeral(cell))
                if column[-1] is None and name in self._decisions:
                    raise NoNumber("has no value. Give every decision of a run, or delete its row.")
        return column

    def _within_bounds(self, name: str, numeral: Numeral, unit: units.Conversion) -> Numeral:
        """An ambiguous decision, narrowed to the readings that its bounds allow."""
        if name not in self._decisions or not numeral.is_ambiguous or numeral.percent:
            return numeral
        lower, upper = self._variables[name].bounds
        readings = {
            mark: value
            for mark, value in numeral.readings.items()
            if lower <= float(value) * unit.factor + unit.offset <= upper
        }
        return Numeral(readings, numeral.text)

    def _numbers(
        self,
        name: str,
        column: list[Numeral | None],
        unit: units.Conversion,
        habits: Habits,
        table: Habits,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A column's values and their rounding, in the model's unit."""
        variable, usual = self._variables[name], "" if self._grid.delimiter == ";" else "."
        exact: list[Decimal | None] = [None] * len(column)
        factors = np.full(len(column), unit.factor)
        for i, numeral in enumerate(column):
            if numeral is not None:
                with self._at(self._lines[i][0], name):
                    exact[i] = numerals.settle(numeral, self._decimal, habits, table, usual)
                    if numeral.percent:
                        factors[i] = units.percent_factor(unit, variable)
        with np.errstate(over="ignore"):
            values = np.array(exact, dtype=float) * factors + unit.offset
        for i in np.flatnonzero(np.isinf(values)).tolist():
            raise TableError(f"{self._where(self._lines[i][0], name)} is too large. Check it.")
        with self._at(self._header.number, name):
            units.check(unit, variable, values, self._where(self._header.number, name))
        return values, numerals.roundings(exact) * factors

    def _trial(self, line: Line) -> int | None:
        with self._at(line[0], "trial"):
            cell = self._cell(line, "trial")
            if isinstance(cell, Unreadable):
                raise NoNumber(cell.cause)
            if cell is None or plain(str(cell)).casefold() in MISSING:
                return None
            if not (
                match := re.fullmatch(r"(\d{1,15})([.,]0*)?(e\+?0+)?", plain(str(cell)).lower())
            ):
                raise NoNumber(
                    f"is {shown(cell)}, not a trial number. Clear it, or rename the column."
                )
            return int(match[1])

    def _state(self, line: Line, values: np.ndarray) -> tuple[Status, str]:
        """The row's status and reason."""
        cell = self._cell(line, "status")
        status, remark = _status(cell)
        if status is None and cell is not None and plain(str(cell)).casefold() not in MISSING:
            cause = f"is {shown(cell)}. Write failed, abandoned, complete, pending or nothing."
            cause = cell.cause if isinstance(cell, Unreadable) else cause
            raise TableError(f"{self._where(line[0], 'status')} {cause}")
        for name in self._results:
            if (mark := _status(self._cell(line, name)))[0] == "failed" and status != "abandoned":
                status, remark = "failed", remark or mark[1]
        results = values[len(self._decisions) :]
        blank = [name for name, v in zip(self._results, results, strict=True) if np.isnan(v)]
        if status == "complete" and blank:
            raise TableError(
                f"{self._where(line[0], blank[0])} has no value, but the run is marked complete. "
                "Fill it in, or change the status."
            )
        if status in (None, "pending", "complete"):
            if not blank:
                return "complete", ""
            status = "pending"
        assert status is not None
        return status, self._reason(line, remark) or ("failed" if status == "failed" else "")

    def _reason(self, line: Line, remark: str) -> str:
        cell = self._cell(line, "reason")
        text = "" if cell is None or isinstance(cell, Unreadable) else str(cell)
        reason = "; ".join(filter(None, [remark, text]))
        if self._grid.guessed_encoding and not reason.isascii():
            where = self._grid.row(line[0])
            if re.search(r"[^\x00-\x7f]{3}|\ufffd", reason):
                raise TableError(
                    f"{where} has text that is neither UTF-8 nor Western European. "
                    + NAME_THE_ENCODING
                )
            logger.warning("%s is not UTF-8; its encoding is taken to be cp1252", where)
        return reason


def _status(cell: Any) -> tuple[Status | None, str]:
    """The status that a cell names, and the remark in one like "failed: pump broke"."""
    if not isinstance(cell, str):
        return None, ""
    word, *remark = re.split(r"[:,;(]|\s[-–]\s", cell, maxsplit=1)
    status = STATUSES.get(plain(word).casefold().rstrip(".!"))
    return status, "".join(remark).strip().removesuffix(")" if "(" in cell[: len(word) + 1] else "")


def _is_numeric(text: str) -> bool:
    """Whether it begins as a number does."""
    return bool(re.match(r"[-+<>~≈]? ?[.,]?\d|#[A-Z]", plain(text)))
