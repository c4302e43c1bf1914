"""`Trial`, and trials as tables."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, get_args

import pandas as pd

from greybox_bo.problem.diagnosis import MOST_NAMES
from greybox_bo.problem.units import unit_of
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.study.formatting import Value
from greybox_bo.tables.entry import (
    BLACK_BOX,
    NOTES,
    OTHER_SUFFIX,
    OWN_COLUMNS,
    STD_SUFFIX,
    Status,
    column,
    note_column,
)

Table = list[list[Value]]

LONGEST_TEXT = 32_000  # characters; a spreadsheet's cell holds little more


@dataclass(frozen=True)
class Trial:
    """One run of the simulator or the experiment, as a `Study` has recorded it.

    Attributes:
        number: its place in `Study.trials`, from 0.
        status: "pending", "complete", "failed" or "abandoned"; "retracted"; or "incomplete", if
            it has finished without an intermediate that the problem now has.
        x: the decisions by name, and then its conditions. A slack has its best value, or NaN if
            there is none.
        y: the intermediates that have been measured, by name.
        objective: NaN unless it is complete and the white box has a solution, slacks and all.
        feasible: whether it is complete, lies within the bounds, and keeps every limit.
        reason: why it failed or was set aside, or what is wrong with its result.
        note: the user's remarks on it.
        black_box: the name of the black box, if that was run alone. `x` is then the point that it
            was run for, and `objective` is NaN unless this run confirms that point. For a law
            it is the model's prediction there.
        inputs: by name, what that black box was given. Empty for a run of the whole plant.
        objectives: by name, if the problem has several. `objective` is then NaN.
        from_model: the objectives and constraints, by name, whose values here come from fitted
            laws and parameters. All others follow from the readings.
        std: by name, the error of each reading that was told with one.
        others: by name, the results that it brought and that the problem does not have.
    """

    number: int
    status: Status
    x: dict[str, Any]
    y: dict[str, float]
    objective: float
    feasible: bool
    reason: str
    note: str = ""
    black_box: str | None = None
    inputs: dict[str, float] = field(default_factory=dict)
    objectives: dict[str, float] = field(default_factory=dict)
    from_model: tuple[str, ...] = ()
    std: dict[str, float] = field(default_factory=dict)
    others: dict[str, float | str] = field(default_factory=dict)


def from_model_in_words(trial: Trial) -> str:
    names = ", ".join(trial.from_model[:MOST_NAMES])
    more = " and others" if len(trial.from_model) > MOST_NAMES else ""
    return f"From the fitted model, not from readings: {names}{more}."


def tally(statuses: Iterable[str]) -> str:
    """Such as "1 pending, 8 complete"."""
    counts = Counter(statuses)
    return ", ".join(f"{counts[status]} {status}" for status in get_args(Status) if counts[status])


def history(problem: CompiledProblem, trials: Sequence[Trial]) -> pd.DataFrame:
    table: dict[str, list[object]] = {}
    if problem.black_boxes:
        table[BLACK_BOX] = [trial.black_box or "" for trial in trials]
    rows = [trial.x | trial.inputs | trial.y for trial in trials]
    for name in problem.columns:
        table[column(name)] = [row.get(name, math.nan) for row in rows]
    for i, name in enumerate(objective_columns(problem)):
        table[name] = [objective_values(trial)[i] for trial in trials]
    for name in OWN_COLUMNS[2:]:
        table[name] = [getattr(trial, name) for trial in trials]
    for name, values in extra_columns(problem, trials).items():
        table[name] = [math.nan if value is None else value for value in values]
    frame = pd.DataFrame(table, index=pd.RangeIndex(len(trials), name="trial"))
    if any(trial.note for trial in trials):
        frame[note_column(problem.columns)] = [trial.note for trial in trials]
    return frame.astype({"feasible": bool, "status": str, "reason": str})


def export_table(problem: CompiledProblem, trials: Sequence[Trial]) -> Table:
    """Rows, under their header, that `tell_table` reads back."""
    table: Table = [[*headings(problem), *objective_columns(problem), *OWN_COLUMNS[2:]]]
    for trial in trials:
        objectives = [float(v) if math.isfinite(v) else None for v in objective_values(trial)]
        outcome = [*objectives, bool(trial.feasible), trial.status, trial.reason[:LONGEST_TEXT]]
        table.append([*cells(problem, trial), *outcome])
    for name, values in extra_columns(problem, trials).items():
        for row, value in zip(table, [name, *values], strict=True):
            row.append(value)
    return _with_notes(problem, trials, table)


def form(problem: CompiledProblem, trials: Sequence[Trial]) -> Table:
    """The same for pending trials, with room for their results.

    It has only what is to be set and measured: not the point that a black box is run for.
    """
    needed = {name for t in trials for name in problem.scope(t.black_box).variables}
    needed -= problem.recourse.keys()
    is_needed = [name in needed or not trials for name in problem.columns]
    shown = [replace(trial, x={}) if trial.black_box else trial for trial in trials]
    rows = [[*cells(problem, trial), None, None] for trial in shown]
    table: Table = [[*headings(problem), "status", "reason"], *rows]
    first = [True, True] if problem.black_boxes else [True]
    is_kept = [*first, *is_needed, True, True]
    return _with_notes(problem, trials, [list(compress(row, is_kept)) for row in table])


def objective_columns(problem: CompiledProblem) -> list[str]:
    return [column(goal.objective.name) for goal in problem.goals] or ["objective"]


def objective_values(trial: Trial) -> list[float]:
    return list(trial.objectives.values()) or [trial.objective]


def headings(problem: CompiledProblem) -> list[str]:
    units = {column(name): unit_of(variable) for name, variable in problem.columns.items()}
    first = ["trial", BLACK_BOX] if problem.black_boxes else ["trial"]
    return [*first, *(f"{name} [{unit}]" if unit else name for name, unit in units.items())]


def cells(problem: CompiledProblem, trial: Trial) -> list[Value]:
    """What stands under the `headings`."""
    first = [trial.number, trial.black_box] if problem.black_boxes else [trial.number]
    values = map((trial.x | trial.inputs | trial.y).get, problem.columns)
    known = (None if value != value else value for value in values)  # a slack may have none
    return [*first, *(str(v) if isinstance(v, tuple) else v for v in known)]


def extra_columns(problem: CompiledProblem, trials: Sequence[Trial]) -> dict[str, list[Value]]:
    """The columns of the readings' own errors, and of other results, that any trial has."""
    stated = [name for name in problem.columns if any(name in trial.std for trial in trials)]
    table: dict[str, list[Value]] = {
        column(name) + STD_SUFFIX: [trial.std.get(name) for trial in trials] for name in stated
    }
    taken = {*OWN_COLUMNS, BLACK_BOX, *NOTES, *objective_columns(problem), *problem.columns}
    for name in dict.fromkeys(name for trial in trials for name in trial.others):
        is_taken = name in taken or name.casefold() in taken or name.endswith(OTHER_SUFFIX)
        table[name + OTHER_SUFFIX if is_taken else name] = [t.others.get(name) for t in trials]
    return table


def _with_notes(problem: CompiledProblem, trials: Sequence[Trial], table: Table) -> Table:
    notes = [note_column(problem.columns), *(trial.note[:LONGEST_TEXT] for trial in trials)]
    if not any(notes[1:]):
        return table
    return [[*row, note] for row, note in zip(table, notes, strict=True)]
