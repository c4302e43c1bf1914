"""CSV and TSV: encodings, delimiters, and text that must not become a formula."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence

from greybox_bo.tables.grid import MOST_CELLS, Cell, Grid, Line, TableError, too_large

DELIMITERS = ",;\t|"
NAME_THE_ENCODING = "Save it as CSV UTF-8, or name its encoding, as in --encoding cp1251."

_MARKS = (  # UTF-32's begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}

# A spreadsheet that expects another delimiter starts a cell after any of these, quoted or not.
_CELL_START = r"(?:\A|(?<=[;\t\r\n]))"
_FORMULA = r"""(?=[ "]*[=+\-@'])"""


def read(name: str, data: bytes, encoding: str | None) -> list[Grid]:
    text, guessed = _decode(name, data, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    delimiters = [mark for mark in DELIMITERS if mark in text] or [","]
    return [Grid(name, _lines(name, text, mark), mark, guessed) for mark in delimiters]


def write(rows: Sequence[Sequence[Cell]], delimiter: str) -> bytes:
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows(
        [_protect(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    text = stream.getvalue()
    # Without the mark, Excel reads UTF-8 as the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _protect(text: str) -> str:
    """Put an apostrophe wherever a formula could start, and before text with outer spaces."""
    text = re.sub(_CELL_START + _FORMULA, "'", text)
    return f"'{text}" if text != text.strip() else text


def _restore(cell: str) -> str:
    if "'" not in cell:
        return cell.strip()
    rest = cell[1:]
    cell = rest if cell[0] == "'" and rest != rest.strip() else cell.strip()
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", cell)


def _decode(name: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether some of it had to be taken for Windows-1252."""
    encoding = encoding or next((code for mark, code in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), False
    except LookupError:
        raise TableError(f"'{encoding}' is no text encoding. {NAME_THE_ENCODING}") from None
    except UnicodeError as error:
        if encoding:
            raise TableError(f"{name} is not {encoding} ({error}). {NAME_THE_ENCODING}") from None
    # Numbers are the same in every code page. The reader of a row checks the text that it keeps.
    return data.decode("utf-8", "surrogateescape").translate(_WESTERN), True


def _lines(name: str, text: str, delimiter: str) -> Iterator[Line]:
    stream = io.StringIO(text, newline="")
    # Strict, or a quote that is never closed would swallow the rows below it.
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = count = 0
    try:
        for number, cells in enumerate(reader, 1):
            if (count := count + max(len(cells), 1)) > MOST_CELLS:
                raise too_large(name, MOST_CELLS, "cells")
            if any(cell.strip() for cell in cells):
                yield Line(number, [_restore(cell) for cell in cells])
    except csv.Error as error:
        raise TableError(
            f"{name}, row {number + 1} is not valid CSV ({error}). Check its quotation marks."
        ) from None
