"""From a DataFrame or a path to the grids that may hold the table."""

import os
from pathlib import Path

import pandas as pd

from greybox_bo.tables import delimited, workbook
from greybox_bo.tables.grid import MOST_BYTES, MOST_ROWS, Grid, Line, TableError, too_large

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"SQLite format 3": "a database, perhaps a study",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed",
}


def grids(source: object, encoding: str | None, sheet: str | None) -> list[Grid]:
    """One for each worksheet, or for each delimiter that a text might have."""
    if isinstance(source, pd.DataFrame):
        _refuse("a DataFrame", encoding=encoding, sheet=sheet)
        return [_from_frame(source)]
    if not isinstance(source, str | os.PathLike):
        raise TableError(
            "expected a DataFrame or the path of a CSV, TSV or xlsx file, "
            f"got {type(source).__name__}."
        )
    name = f"'{os.fspath(source)}'"
    try:
        with Path(source).expanduser().open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise TableError(f"cannot read {name}: {error.strerror}. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise too_large(name, MOST_BYTES, "bytes")
    if not data.strip():
        raise TableError(f"{name} is empty. Save the table again.")
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise TableError(f"{name} is {kind}. Give a CSV, TSV or xlsx table.")
    if data.startswith(b"PK\x03\x04"):
        _refuse("a workbook", encoding=encoding)
        return workbook.read(name, data, sheet)
    _refuse("a text file", sheet=sheet)
    return delimited.read(name, data, encoding)


def _refuse(kind: str, **options: str | None) -> None:
    for option, value in options.items():
        if value is not None:
            raise TableError(f"{kind} has no {option} to choose. Leave that option out.")


def _from_frame(frame: pd.DataFrame) -> Grid:
    if len(frame) > MOST_ROWS:
        raise too_large("the DataFrame", MOST_ROWS, "rows")
    labels = list(frame.index)
    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(named)
    columns = [str(name) for name in frame.columns]
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    lines = [Line(None, columns), *map(Line, labels, cells)]
    return Grid("the DataFrame", iter(lines), columns=columns)
