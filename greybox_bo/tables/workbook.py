"""xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeAlias

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.styles import Font
from openpyxl.utils.escape import unescape

from greybox_bo.tables.grid import (
    MOST_CELLS,
    MOST_UNPACKED_BYTES,
    Cell,
    Grid,
    Line,
    Percentage,
    TableError,
    Unreadable,
    is_blank,
    too_large,
)

ROWS_AT_ONCE = 100
COLUMN_WIDTH = 14  # characters, at least
BOLD = Font(name="Calibri", size=11, bold=True)

Sheet: TypeAlias = Any  # openpyxl keeps the class of a read-only worksheet private


def read(name: str, data: bytes, sheet: str | None) -> list[Grid]:
    with _explained(name):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise too_large(name, MOST_UNPACKED_BYTES, "bytes when unpacked")
            # Programs that cannot calculate store 0 for every formula, and set this.
            stale = any(
                re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(part))
                for part in archive.namelist()
                if part.endswith("workbook.xml")
            )
        values, formulas = (
            openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=only, keep_links=False
            )
            for only in (True, False)
        )
    titles = [page.title for page in values.worksheets]
    chosen = [t for t in titles if sheet is None or t.casefold() == str(sheet).casefold()]
    if not chosen:
        raise TableError(f"{name} has no sheet '{sheet}'. Its sheets are {titles}.")
    return [
        Grid(f"{name}, sheet '{title}'", _lines(name, values[title], formulas[title], stale))
        for title in chosen
    ]


def write(rows: Sequence[Sequence[Cell]]) -> bytes:
    return as_bytes(with_table(rows))


def with_table(rows: Sequence[Sequence[Cell]]) -> openpyxl.Workbook:
    book = openpyxl.Workbook()
    page = book.worksheets[0]
    page.title, page.freeze_panes = "trials", "B2"
    fill(page, rows)
    for cell in page[1]:
        cell.font = BOLD
        page.column_dimensions[cell.column_letter].width = max(len(cell.value) + 3, COLUMN_WIDTH)
    return book


def fill(page: Sheet, rows: Sequence[Sequence[Cell]]) -> None:
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            put(page.cell(number, column), value)


def put(cell: openpyxl.cell.Cell, value: Cell) -> None:
    """Exactly, and never as a formula."""
    if isinstance(value, str) and value:
        cell.value, cell.data_type = _escape(value), "s"
        cell.quotePrefix = value[0] in "=+-@'"  # so that it stays text when edited
    elif isinstance(value, float):  # openpyxl would drop the seventeenth digit
        cell.value, cell.data_type = repr(value), "n"
    elif isinstance(value, int):
        cell.value = value


def as_bytes(book: openpyxl.Workbook) -> bytes:
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def _escape(text: str) -> str:
    """The format's own spelling for the characters that XML cannot hold."""
    pattern = r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})"
    return re.sub(pattern, lambda match: f"_x{ord(match[0]):04X}_", text)


def _lines(name: str, values: Sheet, formulas: Sheet, stale: bool) -> Iterator[Line]:
    for page in (values, formulas):
        page.reset_dimensions()  # the size that a sheet declares is often wrong
    rows = enumerate(zip(values.rows, formulas.rows, strict=True), 1)
    count = 0
    while True:
        lines = []
        with _explained(name):
            if not (batch := list(islice(rows, ROWS_AT_ONCE))):
                return
            for number, (row, written) in batch:
                if (count := count + max(len(row), 1)) > MOST_CELLS:
                    raise too_large(name, MOST_CELLS, "cells, empty ones included")
                cells = [_content(*pair, stale) for pair in zip(row, written, strict=True)]
                if not all(map(is_blank, cells)):
                    lines.append(Line(number, cells))
        yield from lines


def _content(cell: ReadOnlyCell, written: ReadOnlyCell, stale: bool) -> Cell:
    value = cell.value
    if written.data_type == "f" and cell.data_type != "str" and (value is None or stale):
        return Unreadable(
            "is a formula with no stored result. Open the workbook in a spreadsheet and save it."
        )
    if isinstance(value, str):
        return unescape(value)
    if cell.data_type == "n" and value is not None:
        is_percent = "%" in re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format or "")
        return Percentage(value) if is_percent else value
    return value


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not needed
            yield
    except TableError:
        raise
    except Exception as error:  # a damaged file fails anywhere in zipfile, XML or openpyxl
        raise TableError(
            f"{name} is damaged, or is no xlsx workbook ({type(error).__name__}: {error}). "
            "Save it again as xlsx or CSV."
        ) from error
