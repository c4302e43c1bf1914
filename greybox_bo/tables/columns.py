"""The variables' columns of a table, as numbers in the model's units."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import compress

import numpy as np

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.expressions import bounds_of
from greybox_bo.nlp.types import Var
from greybox_bo.problem.choice import ChoiceVar, options_of
from greybox_bo.problem.units import UnitMismatch
from greybox_bo.tables import digits, numerals, stated_units
from greybox_bo.tables.entry import STD_SUFFIX
from greybox_bo.tables.grid import Cell, Line, TableError, is_blank, shown
from greybox_bo.tables.header import Header, Heading
from greybox_bo.tables.numerals import Habits, NoNumber, Numeral
from greybox_bo.tables.stated_units import Conversion
from greybox_bo.tables.statuses import IN_PLACE_OF_A_RESULT, marked

logger = logging.getLogger(__name__)

AGREEMENT = 1e-6  # relative: what a conversion between two columns of one quantity may lose


def cell_of(line: Line, heading: Heading | None) -> Cell:
    return line.cells[heading.index] if heading and heading.index < len(line.cells) else None


def level_in(cell: Cell, choice: ChoiceVar, decimal: str | None = None) -> int:
    """The level of the option that a cell names, as text or as a number."""
    name = numerals.plain(cell) if isinstance(cell, str) else cell
    levels = set()
    with suppress(NoNumber):
        number = None if name in [str(o) for o in choice.options] else numerals.numeral(cell)
        if number and not number.percent:
            readings = [v for mark, v in number.readings.items() if decimal in (None, mark)]
            levels = {level for v in readings for level in choice.levels(v)}
    if len(levels) > 1:
        raise ProblemError(f"{name!r} may be either of two options. Name the decimal mark.")
    return int(levels.pop() if levels else choice.level(name))


@contextmanager
def blaming(where: str) -> Iterator[None]:
    try:
        yield
    except NoNumber as cause:
        raise TableError(f"{where} {cause}") from None
    except (UnitMismatch, ProblemError) as cause:
        raise TableError(f"{where}: {cause}") from None


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    heading: Heading
    variable: Var
    place: int  # among the variables
    is_decision: bool


class ColumnReader:
    """`variables` are keyed by their columns' names. The first `decisions` are decisions.

    If the columns `are_errors`, they hold standard deviations of those variables.
    """

    def __init__(
        self,
        header: Header,
        variables: dict[str, Var],
        decisions: int,
        lines: list[Line],
        units_line: Line | None,
        decimal: str | None,
        are_errors: bool = False,
    ) -> None:
        self._are_errors = are_errors
        self._header, self._grid, self._width = header, header.grid, len(variables)
        self._lines, self._units_line, self._decimal = lines, units_line, decimal
        self._habits = Habits()  # of the whole table
        self._columns = [
            _Column(name, heading, variable, i, i < decisions)
            for i, (name, variable) in enumerate(variables.items())
            for heading in header.columns.get(name, ())
        ]

    def read(self) -> np.ndarray:
        """(3, lines, variables): the values, NaN where blank; their rounding; and their slack."""
        numeric = [column for column in self._columns if not options_of(column.variable)]
        conversions = {column: self._conversion(column) for column in numeric}
        written = {column: self._numerals(column) for column in numeric}
        habits = {column: Habits() for column in written}
        for column, cells in written.items():
            for numeral in filter(None, cells):
                evidence = _within_bounds(column, numeral, conversions[column])
                habits[column].learn(evidence)
                self._habits.learn(evidence)
        result = np.zeros((3, len(self._lines), self._width))
        result[0] = np.nan
        for column, cells in written.items():
            numbers = self._numbers(column, cells, conversions[column], habits[column])
            self._merge(column, result[..., column.place], numbers)
        for column in self._columns:
            if column not in numeric:
                result[0, :, column.place] = self._levels(column)
        for column in self._columns:
            blank = list(compress(self._lines, np.isnan(result[0, :, column.place])))
            if column.is_decision and blank:
                cause = "has no value. Give every decision of a run, or delete its row."
                raise TableError(f"{self._where(blank[0], column)} {cause}")
        return result

    def _where(self, line: Line, column: _Column) -> str:
        where = self._grid.cell(line.number, column.heading.index)
        name = column.name + STD_SUFFIX if self._are_errors else column.name
        return where if self._grid.columns else f"{where} ({name})"

    def _merge(self, column: _Column, kept: np.ndarray, new: np.ndarray) -> None:
        """Two columns that give one quantity must agree. Keep the more exact value."""
        allowed = kept[1] + new[1] + AGREEMENT * np.abs(new[0])
        if (disagrees := np.abs(kept[0] - new[0]) > allowed).any():
            i = disagrees.argmax()
            line, first = self._lines[i], self._header.columns[column.name][0]
            raise TableError(
                f"{self._grid.cell(line.number, first.index)} and {self._where(line, column)} "
                f"disagree: {kept[0, i]:g} and {new[0, i]:g} in the model's unit. Correct one, or "
                "rename its column."
            )
        is_better = np.isnan(kept[0]) | (~np.isnan(new[0]) & (new[1] < kept[1]))
        kept[:, is_better] = new[:, is_better]

    def _conversion(self, column: _Column) -> Conversion:
        heading, variable = column.heading, column.variable
        with blaming(where := self._where(self._header.line, column)):
            above = stated_units.conversion(heading.unit, variable, heading.in_capitals)
        if heading.remark:
            logger.warning("%s: %s is taken for a remark", where, shown(heading.remark))
        if above.unit != numerals.plain(heading.unit):
            logger.warning("%s: %s is read as %s", where, shown(heading.unit), above.unit)
        if not self._units_line or is_blank(cell := cell_of(self._units_line, heading)):
            return above
        # A dash says "dimensionless", unless the header has a unit or the row is just a rule.
        scope = [cell] if heading.unit else self._units_line.cells
        if not "".join(str(part or "") for part in scope).strip("-–—= "):
            return above
        with blaming(self._where(self._units_line, column)):
            stated = re.sub(r"^[\[(](.*)[\])]$", r"\1", str(cell).strip())
            below = stated_units.conversion(stated, variable, heading.in_capitals)
            if heading.unit and (above.factor, above.offset) != (below.factor, below.offset):
                raise UnitMismatch(f"the unit is not the header's, {heading.unit}. Keep one.")
        return below

    def _levels(self, column: _Column) -> list[float]:
        levels = [np.nan] * len(self._lines)
        for i, line in enumerate(self._lines):
            if not is_blank(cell := cell_of(line, column.heading)):
                with blaming(self._where(line, column)):
                    levels[i] = level_in(cell, column.variable, self._decimal)
        return levels

    def _numerals(self, column: _Column) -> list[Numeral | None]:
        cells = []
        for line in self._lines:
            cell = cell_of(line, column.heading)
            try:
                if isinstance(cell, bool) and not column.variable.is_binary():
                    raise NoNumber(f"is {cell}, not a number. Write the value.")
                is_mark = not column.is_decision and marked(cell)[0] in IN_PLACE_OF_A_RESULT
                cells.append(None if is_mark else numerals.numeral(cell))
            except NoNumber as cause:
                raise TableError(f"{self._where(line, column)} {cause}") from None
        return cells

    def _numbers(
        self, column: _Column, cells: list[Numeral | None], unit: Conversion, habits: Habits
    ) -> np.ndarray:
        usual = "" if self._grid.delimiter == ";" else "."
        exact: list[Decimal | None] = [None] * len(cells)
        factors = np.full(len(cells), unit.factor)
        for i, numeral in enumerate(cells):
            if numeral is not None:
                with blaming(self._where(self._lines[i], column)):
                    exact[i] = numerals.settle(numeral, self._decimal, habits, self._habits, usual)
                    if numeral.percent and self._are_errors:
                        raise NoNumber("is a share. Give the deviation in the reading's unit.")
                    if numeral.percent:
                        factors[i] = stated_units.percent_factor(unit, column.variable)
        with np.errstate(over="ignore"):
            values = np.array(exact, dtype=float) * factors
        values += 0.0 if self._are_errors else unit.offset
        if infinite := list(compress(self._lines, np.isinf(values))):
            raise TableError(f"{self._where(infinite[0], column)} is too large. Check it.")
        if self._are_errors and (negative := list(compress(self._lines, values < 0))):
            raise TableError(f"{self._where(negative[0], column)} is negative. Give a deviation.")
        if not self._are_errors:
            with blaming(where := self._where(self._header.line, column)):
                stated_units.check(unit, column.variable, values, where)
        rounding = np.array([digits.rounding(value) for value in exact])
        return np.array([values, rounding * factors, digits.slacks(exact) * factors])


def _within_bounds(column: _Column, numeral: Numeral, unit: Conversion) -> Numeral:
    """An ambiguous decision, narrowed to the readings that its bounds allow."""
    if not column.is_decision or not numeral.is_ambiguous or numeral.percent:
        return numeral
    lower, upper = bounds_of(column.variable)
    readings = {
        mark: value
        for mark, value in numeral.readings.items()
        if lower <= float(value) * unit.factor + unit.offset <= upper
    }
    return Numeral(readings, numeral.text)
