"""What each correction of a trial has changed."""

from typing import NamedTuple

from greybox_bo.store.records import Record
from greybox_bo.study.formatting import Value
from greybox_bo.study.state import State
from greybox_bo.tables.entry import STD_SUFFIX


class Difference(NamedTuple):
    """One thing that a correction changed: a variable, the "status" or the "note"."""

    trial: int
    name: str
    before: Value
    after: Value
    changed_at: str


def differences(state: State, since: int = 0) -> list[Difference]:
    """In order, leaving out the first `since` corrections."""
    return [
        Difference(old.number, name, before, after, changed_at)
        for old, new, changed_at in state.records.corrections[since:]
        for (name, before), (_, after) in zip(
            _fields(state, old, new), _fields(state, new, old), strict=True
        )
        if before != after
    ]


def _fields(state: State, record: Record, other: Record) -> list[tuple[str, Value]]:
    """Those of the record, with room for all that the `other` has."""
    values = state.problem.scope(record.black_box).labelled(record.x) | record.y
    fields: list[tuple[str, Value]] = [(name, values.get(name)) for name in state.problem.columns]
    fields += [(n + STD_SUFFIX, record.std.get(n)) for n in sorted({*record.std, *other.std})]
    fields += [(n, record.others.get(n)) for n in sorted({*record.others, *other.others})]
    return [*fields, ("status", record.status), ("note", record.note)]
