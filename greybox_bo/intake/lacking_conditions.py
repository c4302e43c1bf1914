"""The conditions of an entry that leaves some out: those of its trial, or else the present ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greybox_bo.intake.comparison import Comparison
from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.store.records import Record
from greybox_bo.tables.entry import Entry


def with_conditions(
    scope: Scope, trials: Sequence[Record], entries: Sequence[Entry], are_rows: bool
) -> tuple[list[Entry], int]:
    """The entries with all conditions, and how many of them were given the present ones.

    A call can be about a pending trial, or the one that it names. A table's row can be about any.
    """
    if not any(np.isnan(entry.values[: len(scope.x_names)]).any() for entry in entries):
        return list(entries), 0
    stored, found, assumed = Comparison(scope, trials), [], 0
    present = np.array([scope.conditions.get(name, np.nan) for name in scope.variables])
    uses = np.zeros(len(trials), dtype=int)  # so that replicates at other conditions stay apart
    for entry in entries:
        places = _trials_meant(stored, entry, are_rows)
        if (place := min(places, key=uses.__getitem__, default=None)) is None:
            found.append(_filled(entry, present, stored.n))
            assumed += 1
        else:
            found.append(_filled(entry, stored.values[place], stored.n))
            uses[place] += 1
    return found, assumed


def _trials_meant(stored: Comparison, entry: Entry, is_a_row: bool) -> list[int]:
    def as_at(place: int) -> Entry:
        return _filled(entry, stored.values[place], stored.n)

    named, places = entry.trial, np.arange(len(stored.records))
    if named is not None and named < len(places) and stored.is_own[named]:
        return [named] if not is_a_row or stored.is_adjusted(as_at(named), named) else []
    is_possible = stored.is_own if is_a_row else np.isin(stored.status, ["pending", "incomplete"])
    agreeing = places[is_possible & stored.agrees(entry, places).all(axis=1)]
    return [place for place in agreeing.tolist() if stored.is_at(as_at(place), place)]


def _filled(entry: Entry, values: np.ndarray, settings: int) -> Entry:
    is_lacking = np.isnan(entry.values) & (np.arange(len(values)) < settings)
    return replace(entry, values=np.where(is_lacking, values, entry.values))
