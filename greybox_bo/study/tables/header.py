"""Find the header among the first rows, and each variable's column in it."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from greybox_bo.problem.problem import Problem
from greybox_bo.study.ledger import OWN_COLUMNS, column
from greybox_bo.study.tables import units
from greybox_bo.study.tables.delimited import NAME_THE_ENCODING
from greybox_bo.study.tables.grid import Grid, TableError, is_blank, shown
from greybox_bo.study.tables.numerals import plain

ROWS_SEARCHED, COLUMNS_SEARCHED = 100, 2000
LONGEST_TITLE = 500  # characters


@dataclass(frozen=True)
class Heading:
    index: int
    unit: str
    exact: bool  # in case and spacing


@dataclass(frozen=True)
class Header:
    grid: Grid  # its lines continue below the header
    number: Any
    cells: Sequence[Any]
    columns: dict[str, Heading]  # by the column's proper name


def variables(problem: Problem) -> dict[str, Any]:
    """The decisions and then the intermediates, by the name of their column."""
    both = [*problem.decisions, *(y.var for y in problem.intermediates)]
    return {column(variable.name): variable for variable in both}


def find_header(grids: list[Grid], problem: Problem) -> Header:
    needed = variables(problem)
    names = _Names([*needed, *OWN_COLUMNS])
    complete, errors = [], []
    closest: tuple[int, Grid, Any, Sequence[Any]] = (0, grids[0], None, [])
    for grid in grids:
        try:
            for number, cells in islice(grid.lines, 1 if grid.columns else ROWS_SEARCHED):
                found = names.among(cells)
                if (score := len(found.keys() & needed)) == len(needed):
                    complete.append((grid, number, cells, found))
                    break
                if score > closest[0] or not closest[3]:
                    closest = (score, grid, number, cells)
        except TableError as error:  # it may be the wrong delimiter, or another sheet
            errors.append(error)
    if not complete:
        if errors and not closest[0]:
            raise errors[0]
        _, grid, number, cells = closest
        raise _missing(grid, number, cells, [n for n in needed if n not in names.among(cells)])
    if len(sheets := list(dict.fromkeys(grid.name for grid, *_ in complete))) > 1:
        raise TableError(f"{' and '.join(sheets)} each hold a table. Choose one with --sheet.")
    grid, number, cells, found = complete[0]
    columns = {}
    for name in [*needed, "trial", "status", "reason"]:
        if rivals := _likeliest(found.get(name, []), needed.get(name)):
            if len(rivals) > 1:
                first, second = (grid.cell(number, heading.index) for heading in rivals[:2])
                raise TableError(f"{first} and {second} both head '{name}'. Rename one of them.")
            columns[name] = rivals[0]
    return Header(grid, number, cells, columns)


class _Names:
    def __init__(self, names: list[str]) -> None:
        self._exact = set(names)
        self._loose: dict[str, list[str]] = {}
        for name in names:
            self._loose.setdefault(_fold(name), []).append(name)

    def among(self, cells: Sequence[Any]) -> dict[str, list[Heading]]:
        found: dict[str, list[Heading]] = {}
        for index, cell in enumerate(cells[:COLUMNS_SEARCHED]):
            if not isinstance(cell, str) or len(cell) > LONGEST_TITLE:
                continue
            for title, unit in _splits(cell.strip()):
                exact = title in self._exact
                if len(matches := [title] if exact else self._loose.get(_fold(title), [])) == 1:
                    found.setdefault(matches[0], []).append(Heading(index, unit, exact))
                    break
        return found


def _splits(text: str) -> Iterator[tuple[str, str]]:
    """The ways to read a heading as a name and a unit, the longest name first."""
    yield text, ""
    if opening := {"]": "[", ")": "(", "）": "（"}.get(text[-1:]):
        for start in reversed([i for i, letter in enumerate(text) if letter == opening]):
            yield text[:start].strip(), text[start + 1 : -1].strip()


def _fold(name: str) -> str:
    name = unicodedata.normalize("NFKC", plain(name).casefold())
    return re.sub(r" ?([\[\],.]) ?", r"\1", re.sub(r"[\s_]+", " ", name)).strip("# ")


def _likeliest(headings: list[Heading], variable: Any) -> list[Heading]:
    """Beside "T [K]", neither "t" nor "T (std)" is the column of T."""

    def fits(heading: Heading) -> bool:
        if variable is None:
            return not heading.unit
        try:
            return not units.conversion(heading.unit, variable).unchecked
        except units.UnitMismatch:
            return False

    headings = [heading for heading in headings if heading.exact] or headings
    return [heading for heading in headings if fits(heading)] or headings


def _missing(grid: Grid, number: Any, cells: Sequence[Any], missing: list[str]) -> TableError:
    titles = [str(cell)[:LONGEST_TITLE] for cell in cells[:COLUMNS_SEARCHED] if not is_blank(cell)]
    message = f"{grid.name} has no column for {', '.join(map(repr, missing))}."
    if titles:
        row = "Its columns are" if grid.columns else f"Row {number} has"
        message += f" {row} {', '.join(map(shown, titles[:12]))}{', ...' * (len(titles) > 12)}."
    if close := difflib.get_close_matches(missing[0], titles, n=1, cutoff=0.7):
        message += f" Is {shown(close[0])} meant to be '{missing[0]}'?"
    message += " Head each column with the variable's name, and any unit in brackets."
    if grid.guessed_encoding:
        message += f" The file is not UTF-8. {NAME_THE_ENCODING}"
    return TableError(message)
