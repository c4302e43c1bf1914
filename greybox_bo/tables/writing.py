"""Rows of cells to a CSV, TSV or xlsx file."""

import os
import secrets
from collections.abc import Sequence
from pathlib import Path

from greybox_bo.tables import delimited, workbook
from greybox_bo.tables.grid import Cell, TableError

SUFFIXES = (".csv", ".tsv", ".xlsx")

Table = Sequence[Sequence[Cell]]


def encode(table: Table, suffix: str = ".csv") -> bytes:
    if suffix.lower() == ".xlsx":
        return workbook.write(table)
    return delimited.write(table, "\t" if suffix.lower() == ".tsv" else ",")


def check_destination(path: Path, *, overwrite: bool = False) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise TableError(f"'{path}' names no format. End it in {', '.join(SUFFIXES)}.")
    if not overwrite and os.path.lexists(path):
        raise TableError(f"'{path}' exists, and may hold results. Name a new file.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise TableError(f"cannot write '{path}'. Check that its folder exists and is writable.")


def save(table: Table, path: Path, *, overwrite: bool = False) -> None:
    check_destination(path, overwrite=overwrite)
    write_whole(encode(table, path.suffix), path, overwrite=overwrite)


def write_whole(content: bytes, path: Path, *, overwrite: bool, advice: str = "") -> None:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                return os.link(draft, path)  # unlike a rename, it fails if the name is taken
            except OSError:  # or if the file system has no links
                check_destination(path)
        os.replace(draft, path)
    except OSError as error:
        raise TableError(f"cannot write '{path}': {error.strerror}.{advice}") from None
    finally:
        if draft.exists():  # on a read-only disk, unlinking fails even if it does not
            draft.unlink()
