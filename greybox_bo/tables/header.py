"""Find the header among the first rows, and each variable's column in it."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass, replace
from itertools import groupby, islice

from greybox_bo.nlp.types import Var
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.units import UnitMismatch
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.tables import stated_units
from greybox_bo.tables.delimited import NAME_THE_ENCODING
from greybox_bo.tables.entry import (
    BLACK_BOX,
    NOTES,
    OTHER_SUFFIX,
    OWN_COLUMNS,
    PREDICTED,
    STD_SUFFIX,
    column,
    note_column,
)
from greybox_bo.tables.grid import Cell, Grid, Line, TableError, is_blank, shown
from greybox_bo.tables.numerals import plain

ROWS_SEARCHED, COLUMNS_SEARCHED = 100, 2000
LONGEST_TITLE = 500  # characters

# A remark beside a unit that would make the column another quantity, or scale it.
_NO_MERE_REMARK = re.compile(
    r"(?i)\d|[±/%]|\b(log|ln|std|stdev|sd|se|sem|dev\w*|var\w*|err\w*|uncert\w*|g|gauge|delta)\b"
)


@dataclass(frozen=True)
class Heading:
    index: int
    unit: str
    exact: bool  # in case and spacing
    remark: str = ""  # in brackets of its own, as in "sigma (measured) (S/cm)"
    in_capitals: bool = False  # so the unit's case says nothing


@dataclass(frozen=True)
class Header:
    grid: Grid  # its lines continue below the header
    line: Line
    columns: dict[str, list[Heading]]  # by the proper name; one for each unit that it is given in
    notes: list[Heading]
    errors: dict[str, list[Heading]]  # by the proper name of their result
    others: dict[str, Heading]  # all further columns, by their titles


def variables(given: dict[str, Var]) -> dict[str, Var]:
    """The variables, keyed by the names of their columns."""
    return {column(name): variable for name, variable in given.items()}


def covered(problem: CompiledProblem, present: Set[str], partial: bool) -> list[Scope]:
    """The kinds of run that have all their columns `present`. `partial` needs only one result."""
    return [
        scope
        for scope in (problem, *problem.black_boxes.values())
        if present >= {column(name) for name in scope.chosen}
        if any(column(name) in present for name in scope.y_names)
        if partial or present >= {column(y) for y in _always_needed(scope)}
    ]


def _always_needed(scope: Scope) -> list[str]:
    return [y for y, at in scope.presences.items() if at == EVERYWHERE and y not in scope.optional]


def find_header(grids: list[Grid], problem: CompiledProblem, partial: bool) -> Header:
    """Of a table of runs."""

    def is_enough(present: Set[str]) -> bool:
        return bool(covered(problem, present, partial))

    return _find(grids, problem, variables(problem.columns), is_enough, _missing)


def find_header_of_cases(
    grids: list[Grid], problem: CompiledProblem, settings: dict[str, Var]
) -> Header:
    """Of a table that has some of these `settings`."""

    def missing(_: CompiledProblem, grid: Grid, *__: object) -> TableError:
        return TableError(
            f"{grid.name} has no column for any of {list(settings)}. Head each column with the "
            "name of a condition or a decision, and any unit in brackets."
        )

    return _find(grids, problem, variables(settings), bool, missing)


def _find(
    grids: list[Grid],
    problem: CompiledProblem,
    wanted: dict[str, Var],
    is_enough: Callable[[Set[str]], bool],
    missing: Callable[[CompiledProblem, Grid, Line, set[str]], TableError],
) -> Header:
    own = (*OWN_COLUMNS, BLACK_BOX) if problem.black_boxes else OWN_COLUMNS
    taken = set(map(_fold, wanted))
    notes = {note_column(wanted), *(note for note in NOTES if _fold(note) not in taken)}
    aliases = {alias: column(name) for alias, name in problem.aliases.items()}
    results = {column(y) for s in (problem, *problem.black_boxes.values()) for y in s.y_names}
    of_errors = {y + STD_SUFFIX: y for y in results & wanted.keys() if y + STD_SUFFIX not in wanted}
    aliases |= {alias + STD_SUFFIX: y + STD_SUFFIX for alias, y in aliases.items() if y in results}
    goals = [column(goal.objective.name) for goal in problem.goals]
    names = _Names([*wanted, *own, *notes, *of_errors, *goals], aliases)
    complete, errors = [], []
    closest_grid, closest_line = grids[0], Line(None, [])
    most_present: set[str] = set()
    for grid in grids:
        try:
            for line in islice(grid.lines, 1 if grid.columns else ROWS_SEARCHED):
                found = names.among(line.cells)
                present = found.keys() & wanted
                if is_enough(present):
                    complete.append((grid, line, found))
                    break
                if len(present) > len(most_present) or not closest_line.cells:
                    closest_grid, closest_line, most_present = grid, line, present
        except TableError as error:  # it may be the wrong delimiter, or another sheet
            errors.append(error)
    if not complete:
        if errors and not most_present:
            raise errors[0]
        raise missing(problem, closest_grid, closest_line, most_present)
    if len(sheets := list(dict.fromkeys(grid.name for grid, *_ in complete))) > 1:
        raise TableError(f"{' and '.join(sheets)} each hold a table. Choose one with --sheet.")
    grid, line, found = complete[0]
    columns = {}
    for name in [*wanted, *(name for name in own if name != "objective")]:
        if rivals := _likeliest(found.get(name, []), wanted.get(name)):
            in_other_units = name in wanted and len({h.unit for h in rivals}) == len(rivals)
            if len(rivals) > 1 and name != "feasible" and not in_other_units:
                first, second = (grid.cell(line.number, heading.index) for heading in rivals[:2])
                raise TableError(f"{first} and {second} both head '{name}'. Rename one of them.")
            columns[name] = rivals
    remarks = {heading.index: heading for note in notes for heading in found.get(note, [])}
    titles = _titles(line)
    stated = {  # beside a column of means, it is that of a prediction
        y: _likeliest(found[name], wanted[y])
        for name, y in of_errors.items()
        if name in found and f"{y}_mean" not in titles
    }
    used = [*columns.values(), *stated.values(), *(found.get(n, []) for n in ("objective", *goals))]
    skipped = {heading.index for headings in used for heading in headings} | remarks.keys()
    others = {
        title.removesuffix(OTHER_SUFFIX): Heading(index, "", exact=True)
        for title, index in titles.items()
        if index not in skipped and title not in wanted and not title.startswith(PREDICTED)
    }
    return Header(grid, line, columns, [remarks[i] for i in sorted(remarks)], stated, others)


def _titles(line: Line) -> dict[str, int]:
    """Each with its place. A DataFrame's own index, once saved and read again, has none."""
    cells = enumerate(line.cells[:COLUMNS_SEARCHED])
    titles = {cell.strip(): i for i, cell in cells if isinstance(cell, str) and not is_blank(cell)}
    return {t: i for t, i in titles.items() if not re.fullmatch(r"Unnamed: \d+", t)}


class _Names:
    def __init__(self, names: list[str], aliases: dict[str, str]) -> None:
        self._exact, self._aliases = {*names, *aliases}, aliases
        self._loose: dict[str, list[str]] = {}
        for name in self._exact:
            self._loose.setdefault(_fold(name), []).append(name)

    def among(self, cells: Sequence[Cell]) -> dict[str, list[Heading]]:
        """A cell with two parts in brackets gives two headings: either may be the unit.

        An alias, or "T /K", counts only if no other cell has the name: "a/b" may be a ratio.
        """
        found: dict[str, list[Heading]] = {}
        otherwise: dict[str, list[Heading]] = {}
        for index, cell in enumerate(cells[:COLUMNS_SEARCHED]):
            if not isinstance(cell, str) or len(cell) > LONGEST_TITLE:
                continue
            for title, readings in _splits(text := cell.strip()):
                exact = title in self._exact
                if len(matches := [title] if exact else self._loose.get(_fold(title), [])) == 1:
                    name, capitals = matches[0], cell.isupper() and not exact
                    has_slash = text.removeprefix(title).lstrip().startswith("/")
                    if has_slash and (
                        name in OWN_COLUMNS or not stated_units.is_a_unit(readings[0][0])
                    ):
                        continue
                    rank = otherwise if has_slash or name in self._aliases else found
                    rank.setdefault(self._aliases.get(name, name), []).extend(
                        Heading(index, unit, exact, remark, capitals) for unit, remark in readings
                    )
                    break
        return otherwise | found


def _splits(text: str) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """The ways to read a heading as a name, with its unit and a remark; the longest name first."""
    yield text, [("", "")]
    for title, last in _bracketed(text):
        inner = plain(last)  # full-width brackets count too
        if inner.count("(") == inner.count(")") and not re.search(r"^[^(]*\)|^[^[]*\]", inner):
            yield title, [(last, "")]
    for rest, last in _bracketed(text):
        for title, first in _bracketed(rest):
            pairs = [(last, first), (first, last)]
            if readings := [pair for pair in pairs if not _NO_MERE_REMARK.search(pair[1])]:
                yield title, readings
    for slash in re.finditer("/", text):  # the chemists' form, "rate / mol/s"
        unit = re.sub(r"^[\[(]([^()]*)[\])]$", r"\1", text[slash.end() :].strip())
        if unit:
            yield text[: slash.start()].strip(), [(unit, "")]


def _bracketed(text: str) -> Iterator[tuple[str, str]]:
    """What stands before the brackets that end a text, and what within."""
    if opening := {"]": "[", ")": "(", "）": "（"}.get(text[-1:]):
        for start in reversed([i for i, letter in enumerate(text) if letter == opening]):
            yield text[:start].strip(), text[start + 1 : -1].strip()


def _fold(name: str) -> str:
    # Pyomo puts quotation marks round a name that holds brackets.
    name = unicodedata.normalize("NFKC", plain(name).casefold()).replace("'", "")
    return re.sub(r" ?([\[\],.]) ?", r"\1", re.sub(r"[\s_]+", " ", name)).strip("# ")


def _likeliest(headings: list[Heading], variable: Var | None) -> list[Heading]:
    """Beside "T [K]", neither "t", "T (std)" nor "T (set) [K]" is the column of T."""

    def fits(heading: Heading) -> bool:
        if variable is None:
            return not heading.unit
        try:
            conversion = stated_units.conversion(heading.unit, variable, heading.in_capitals)
        except UnitMismatch:
            return False
        return not conversion.unchecked

    headings = [heading for heading in headings if not heading.remark] or headings
    headings = [heading for heading in headings if heading.exact] or headings
    fitting = [heading for heading in headings if fits(heading)]
    firsts = [next(in_cell) for _, in_cell in groupby(fitting or headings, lambda h: h.index)]
    # Without units that convert, two columns are not known to be one quantity.
    return firsts if fitting or len(firsts) < 2 else [replace(h, unit="") for h in firsts]


def _missing(problem: CompiledProblem, grid: Grid, line: Line, present: set[str]) -> TableError:
    """The error for a table in which this line, with the columns `present`, comes closest."""
    lacking = [
        [name for name in map(column, scope.chosen + scope.y_names) if name not in present]
        for scope in (problem, *problem.black_boxes.values())
    ]
    missing = min(lacking, key=len)
    number, cells = line
    titles = [str(cell)[:LONGEST_TITLE] for cell in cells[:COLUMNS_SEARCHED] if not is_blank(cell)]
    message = f"{grid.name} has no column for {', '.join(map(repr, missing))}."
    if titles:
        row = "Its columns are" if grid.columns else f"Row {number} has"
        more = ", ..." if len(titles) > 12 else ""
        message += f" {row} {', '.join(map(shown, titles[:12]))}{more}."
    if close := difflib.get_close_matches(missing[0], titles, n=1, cutoff=0.7):
        message += f" Is {shown(close[0])} meant to be '{missing[0]}'?"
    message += " Head each column with the variable's name, and any unit in brackets."
    if covered(problem, present, partial=True):
        message += " If the other results come later, add --partial or partial=True."
    if grid.guessed_encoding:
        message += f" The file is not UTF-8. {NAME_THE_ENCODING}"
    return TableError(message)
