"""What every kind of table is read into, and how large it may be."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from openpyxl.utils import get_column_letter

from greybox_bo.errors import StudyError

MOST_BYTES = 20_000_000
MOST_UNPACKED_BYTES = 50_000_000
MOST_ROWS = 10_000
MOST_CELLS = 2_000_000  # empty ones count

Cell: TypeAlias = object  # text, a number, None, one of the classes below, or a DataFrame's value


class Line(NamedTuple):
    number: Hashable  # in a DataFrame, the row's label; None for its header
    cells: Sequence[Cell]


class TableError(StudyError):
    """A table cannot be read or written as it is."""


@dataclass(frozen=True)
class Unreadable:
    """A cell that is an error only if its column is needed."""

    cause: str


@dataclass(frozen=True)
class Percentage:
    """A number that a spreadsheet shows with a percent sign."""

    fraction: float


@dataclass
class Grid:
    name: str  # as messages call it
    lines: Iterator[Line]  # those that are not blank; read on demand, and once
    delimiter: str = ""
    guessed_encoding: bool = False
    columns: Sequence[str] = ()  # only a DataFrame has names for them

    def row(self, number: Hashable) -> str:
        return f"{self.name}, row {number}"

    def cell(self, number: Hashable, column: int) -> str:
        if self.columns:
            row = "" if number is None else f", row {number}"
            return f"{self.name}{row}, column '{self.columns[column]}'"
        if column >= 16_384:  # past a spreadsheet's last letter
            return f"{self.row(number)}, column {column + 1}"
        return f"{self.name}, cell {get_column_letter(column + 1)}{number}"


def is_blank(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def too_large(name: str, limit: int, what: str) -> TableError:
    return TableError(
        f"{name} has more than {limit:,} {what}, the limit. Copy the results alone to a new file."
    )


def shown(cell: Cell) -> str:
    """A cell for a message: short, and with no control characters."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
