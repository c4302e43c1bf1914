"""From a table to entries, one for each run. It needs no study, and changes none."""

import functools
import logging
import math
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise

from greybox_bo.errors import ProblemError
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.whitebox.feasibility import is_verdict
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.tables import extras, grid
from greybox_bo.tables.columns import ColumnReader, cell_of, level_in
from greybox_bo.tables.delimited import NAME_THE_ENCODING
from greybox_bo.tables.entry import BLACK_BOX, Entry, Status, column
from greybox_bo.tables.grid import Cell, Line, TableError, Unreadable, is_blank, shown
from greybox_bo.tables.header import Header, covered, find_header, variables
from greybox_bo.tables.numerals import MISSING, plain
from greybox_bo.tables.sources import grids
from greybox_bo.tables.statuses import IN_PLACE_OF_A_RESULT, marked

logger = logging.getLogger(__name__)

# Under the header, some programs write what kind of column each is.
COLUMN_KINDS = {"data", "metadata", "type", "input", "output", "float", "float64", "int", "int64"}
COLUMN_KINDS |= {"double", "integer", "number", "numeric", "continuous"}
TOTALS = re.compile(
    r"(?i)((grand |sub-? ?)?totals?|sum|average|avg\.?|mean|median|std\.?( ?dev\.?)?"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma|promedio) ?:?"
)


def read_rows(
    problem: CompiledProblem,
    source: object,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    partial: bool = False,
) -> list[Entry]:
    """See `Study.tell_table`."""
    if decimal not in (None, ".", ","):
        raise TableError(f"decimal={decimal!r} is no decimal mark. Give '.' or ','.")
    header = find_header(grids(source, encoding, sheet), problem, partial)
    return _Reader(problem, header, partial).entries(decimal)


class _Reader:
    def __init__(self, problem: CompiledProblem, header: Header, partial: bool) -> None:
        self._problem, self._header, self._grid = problem, header, header.grid
        self._partial = partial
        self._covered = covered(problem, header.columns.keys(), partial)
        names = variables(problem.columns)
        self._headings = [h for name in names for h in header.columns.get(name, ())]
        self._has_doubted_the_encoding = False
        lines = list(islice(self._grid.lines, grid.MOST_ROWS + 1))
        if len(lines) > grid.MOST_ROWS:
            raise grid.too_large(self._grid.name, grid.MOST_ROWS, "rows")
        lines[:2] = [line for line in lines[:2] if not self._holds_kinds(line)]
        self._units_line = lines.pop(0) if lines and self._holds_units(lines[0]) else None
        self._lines = [line for line in lines if self._holds_a_run(line)]
        self._refuse_totals()

    def entries(self, decimal: str | None) -> list[Entry]:
        for line in self._lines:
            self._check_width(line)
        scopes = [self._scope(line) for line in self._lines]
        entries = {}
        for scope in dict.fromkeys(scopes or self._covered[:1]):
            lines = [line for line, own in zip(self._lines, scopes, strict=True) if own is scope]
            entries[scope] = iter(self._entries(scope, lines, decimal))
        return [next(entries[scope]) for scope in scopes]

    def _entries(self, scope: Scope, lines: list[Line], decimal: str | None) -> list[Entry]:
        """A run of a black box alone may also have the decisions that it was made for."""
        others = {v.name: v for v in self._problem.decisions if v.name not in scope.variables}
        n, width = len(scope.x_names), len(scope.variables)
        wanted = variables(scope.variables | others)
        later = {column(name): value for name, value in self._problem.recourse.items()}
        columns = {name: h for name, h in self._header.columns.items() if name not in later}
        header = replace(self._header, columns=columns)
        table = ColumnReader(header, wanted, n, lines, self._units_line, decimal).read()
        for i, name in enumerate(wanted):
            table[0, :, i] = later.get(name, table[0, :, i])
        errors = extras.deviations(self._header, scope, lines, self._units_line, decimal)
        entries = []
        for line, values, rounding, slack, rest, std in zip(
            lines, *table[..., :width], table[0, :, width:].tolist(), errors, strict=True
        ):
            trial = self._trial(line)
            where = functools.partial(self._where, line.number)
            given = dict(zip(scope.variables, values, strict=True))
            names = [n for n in scope.results(given) if not self._is_unread(line, scope, given, n)]
            results = {column(name): given[name] for name in names}
            status, remark = self._status(line, results)
            reason, note = self._texts(line, status, remark)
            plan = {name: v for name, v in zip(others, rest, strict=True) if not math.isnan(v)}
            about = trial, reason, note, where, scope.name, plan
            more = extras.others(self._header, line, decimal)
            entries.append(Entry(values, rounding, slack, status, *about, std, more))
        return entries

    def _scope(self, line: Line) -> Scope:
        """What the row is a run of: as its cell says, or else as the table's columns show."""
        problem, possible = self._problem, self._covered
        if BLACK_BOX not in self._header.columns:
            if possible[0] is problem:  # unless it has a column that only a unit's run needs
                possible[1:] = [s for s in possible[1:] if s.variables.keys() - problem.variables]
            if len(possible) > 1:
                raise TableError(
                    f"{self._grid.name} may hold runs of {' or of '.join(map(_called, possible))}. "
                    f"Add a column '{BLACK_BOX}' with the name, left blank for the whole plant."
                )
            return possible[0]
        names = {name.casefold(): box for name, box in problem.black_boxes.items()}
        cell = self._cell(line, BLACK_BOX)
        scope = problem if _is_missing(cell) else names.get(plain(str(cell)).casefold())
        if scope is None:
            cause = f"is {shown(cell)}. Write one of {list(problem.black_boxes)}, or nothing."
            raise self._refusal(line, BLACK_BOX, cause)
        if scope not in possible:
            lacking = [
                n
                for n in map(column, scope.chosen + scope.y_names)
                if n not in self._header.columns
            ]
            cause = f"marks a run of {_called(scope)}, which needs the columns {lacking}. Add them."
            raise self._refusal(line, BLACK_BOX, cause)
        return scope

    def _cell(self, line: Line, name: str) -> Cell:
        return cell_of(line, self._header.columns.get(name, [None])[0])

    def _filled(self, line: Line) -> list[Cell]:
        return [cell for heading in self._headings if not is_blank(cell := cell_of(line, heading))]

    def _where(self, number: Hashable, name: str) -> str:
        headings = self._header.columns.get(name)
        return self._grid.cell(number, headings[0].index) if headings else self._grid.row(number)

    def _refusal(self, line: Line, name: str, cause: str) -> TableError:
        label = "" if self._grid.columns else f" ({name})"
        return TableError(f"{self._where(line.number, name)}{label} {cause}")

    def _holds_kinds(self, line: Line) -> bool:
        cells = self._filled(line)
        return bool(cells) and all(plain(str(cell)).casefold() in COLUMN_KINDS for cell in cells)

    def _holds_units(self, line: Line) -> bool:
        cells = self._filled(line)
        if not cells or self._names_an_option(line):
            return False
        return all(isinstance(c, str) and (not _is_numeric(c) or "1/" in c) for c in cells)

    def _names_an_option(self, line: Line) -> bool:
        for name, variable in variables(self._problem.columns).items():
            with suppress(ProblemError):
                if options_of(variable) and level_in(self._cell(line, name), variable) >= 0:
                    return True
        return False

    def _holds_a_run(self, line: Line) -> bool:
        """False for a note below the table, a spare row or a repeated header."""
        if not (filled := self._filled(line)):
            return marked(self._cell(line, "status"))[0] in ("failed", "abandoned", "retracted")
        alone = sum(not is_blank(cell) for cell in line.cells) == 1 and not is_blank(line.cells[0])
        is_note = alone and isinstance(filled[0], str) and not _is_numeric(filled[0])
        if is_note and not self._names_an_option(line):
            return False
        return line.cells != self._header.line.cells

    def _refuse_totals(self) -> None:
        """Refuse a row labelled "total" or the like, unless that is a note, option or repeated."""
        firsts = [next(i for i, c in enumerate(row) if not is_blank(c)) for _, row in self._lines]
        labels = [str(row[i]) for (_, row), i in zip(self._lines, firsts, strict=True)]
        options = {str(o).casefold() for v in self._problem.decisions for o in options_of(v)}
        notes = {heading.index for heading in self._header.notes}
        for (number, _), index, label in zip(self._lines, firsts, labels, strict=True):
            is_own = label.casefold() in options or index in notes
            if TOTALS.fullmatch(plain(label)) and not is_own and labels.count(label) == 1:
                raise TableError(
                    f"{self._grid.cell(number, index)} is {shown(label)}: the label of a totals "
                    "row, not a trial number or a value. Delete that row, or relabel its run."
                )

    def _check_width(self, line: Line) -> None:
        number, cells = line
        delimiter, width = self._grid.delimiter, len(self._header.line.cells)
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

    def _trial(self, line: Line) -> int | None:
        cell = self._cell(line, "trial")
        if isinstance(cell, Unreadable):
            raise self._refusal(line, "trial", cell.cause)
        if _is_missing(cell):
            return None
        if not (match := re.fullmatch(r"(\d{1,15})([.,]0*)?(e\+?0+)?", plain(str(cell)).lower())):
            cause = f"is {shown(cell)}, not a trial number. Clear it, or rename the column."
            raise self._refusal(line, "trial", cause)
        return int(match[1])

    def _is_unread(self, line: Line, scope: Scope, given: dict[str, float], name: str) -> bool:
        """Whether the run does without this reading, as opposed to still awaiting it."""
        if name not in scope.optional or not _is_missing(self._cell(line, column(name))):
            return False
        status = marked(self._cell(line, "status"))[0]
        has_a_reading = any(not math.isnan(given[other]) for other in scope.optional)
        return has_a_reading and (status == "complete" or (status is None and not self._partial))

    def _status(self, line: Line, results: dict[str, float]) -> tuple[Status, str]:
        """The row's status, and any remark that is written with it."""
        cell = self._cell(line, "status")
        status, remark = marked(cell)
        if status is None and not _is_missing(cell):
            cause = f"is {shown(cell)}. Write failed, abandoned, complete, pending or nothing."
            raise self._refusal(line, "status", getattr(cell, "cause", cause))
        for name in results:
            mark, text = marked(self._cell(line, name))
            if mark in IN_PLACE_OF_A_RESULT:
                remark = remark or text
            fails = mark == "failed" and status not in ("abandoned", "retracted")
            if fails or (mark == "abandoned" and status in (None, "pending")):
                status = mark
        blank = [name for name, value in results.items() if math.isnan(value)]
        if status == "complete" and (unfilled := [n for n in blank if n in self._header.columns]):
            cause = "has no value, but the run is marked complete."
            raise self._refusal(line, unfilled[0], f"{cause} Fill it in, or change the status.")
        if status in (None, "pending", "complete", "incomplete") and not blank:
            return "complete", remark
        return "pending" if status in (None, "complete") else status, remark

    def _texts(self, line: Line, status: Status, remark: str) -> tuple[str, str]:
        """The reason and the note. What stands under "reason" for a run that worked is a note."""
        reason = _text(self._cell(line, "reason"))
        notes = [_text(cell_of(line, heading)) for heading in self._header.notes]
        if status in ("complete", "incomplete"):
            is_exported = self._cell(line, "feasible") is not None and is_verdict(reason)
            notes = [remark, "" if is_exported else reason, *notes]
            reason = ""
        elif remark or reason:
            reason = "; ".join(filter(None, [remark, reason]))
        elif status == "failed":
            reason = "failed"
        note = "; ".join(filter(None, notes))
        if self._grid.guessed_encoding and not (reason + note).isascii():
            where = self._grid.row(line.number)
            if re.search(r"[^\x00-\x7f]{3}|\ufffd", reason):
                raise TableError(
                    f"{where} has text that is neither UTF-8 nor Western European. "
                    + NAME_THE_ENCODING
                )
            if not self._has_doubted_the_encoding:
                self._has_doubted_the_encoding = True
                logger.warning("%s is not UTF-8; its encoding is taken to be cp1252", where)
        return reason, note


def _called(scope: Scope) -> str:
    return f"'{scope.name}' alone" if scope.name else "the whole plant"


def _text(cell: Cell) -> str:
    return "" if cell is None or isinstance(cell, Unreadable) else str(cell)


def _is_missing(cell: Cell) -> bool:
    return cell is None or plain(str(cell)).casefold() in MISSING


def _is_numeric(text: str) -> bool:
    """Whether it begins as a number does."""
    return bool(re.match(r"[-+<>~≈]? ?[.,]?\d|#[A-Z]", plain(text)))
