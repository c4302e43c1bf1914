"""A study's trials as a table that `tell_table` reads back."""

import math
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from greybox_bo.problem.problem import Problem
from greybox_bo.study.ledger import Trial
from greybox_bo.study.tables import delimited, workbook
from greybox_bo.study.tables.grid import TableError
from greybox_bo.study.tables.header import variables
from greybox_bo.study.tables.units import unit_of

SUFFIXES = (".csv", ".tsv", ".xlsx")
LONGEST_TEXT = 32_000  # characters; a spreadsheet's cell holds little more

Table = list[list[Any]]


def history_table(problem: Problem, trials: Sequence[Trial]) -> Table:
    table = [[*_headings(problem), "objective", "feasible", "status", "reason"]]
    for trial in trials:
        objective = float(trial.objective) if math.isfinite(trial.objective) else None
        outcome = [objective, bool(trial.feasible), trial.status, trial.reason[:LONGEST_TEXT]]
        table.append([*_values(problem, trial), *outcome])
    return table


def form(problem: Problem, trials: Sequence[Trial]) -> Table:
    """Pending trials, with room for their results."""
    rows = [[*_values(problem, trial), None, None] for trial in trials]
    return [[*_headings(problem), "status", "reason"], *rows]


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
    """The file appears whole or not at all."""
    check_destination(path, overwrite=overwrite)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(encode(table, path.suffix))
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                return os.link(draft, path)  # unlike a rename, it fails if the name is taken
            except OSError:  # or if the file system has no links
                check_destination(path)
        os.replace(draft, path)
    except OSError as error:
        raise TableError(f"cannot write '{path}': {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _headings(problem: Problem) -> list[Any]:
    units = {name: unit_of(variable) for name, variable in variables(problem).items()}
    return ["trial", *(f"{name} [{unit}]" if unit else name for name, unit in units.items())]


def _values(problem: Problem, trial: Trial) -> list[Any]:
    return [trial.number, *trial.x.values(), *map(trial.y.get, problem._y_names)]
