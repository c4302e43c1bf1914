"""What a record becomes when an entry adds to it or corrects it."""

import re
from dataclasses import replace

import numpy as np

from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.store.records import Record
from greybox_bo.tables.entry import Entry, Status


def new_record(scope: Scope, entry: Entry, number: int) -> Record:
    blank = Record(number, "pending", {}, black_box=scope.name, plan=entry.plan)
    return added(scope, blank, entry)


def added(scope: Scope, old: Record, entry: Entry) -> Record:
    """The record with the results that it lacked. No result that it holds is replaced.

    Until it has one, its decisions are only a plan, and those that were run take their place.
    """
    stored = old.x | old.y
    taken = np.array([name not in stored for name in scope.variables]) & ~np.isnan(entry.values)
    n, status = len(scope.x_names), old.status
    has_news = bool(taken[n:].any()) or entry.status != "pending"
    taken[:n] |= has_news and not old.y
    new = _with_values(scope, old, entry, taken)
    if has_news and entry.status in ("pending", "complete", "incomplete"):
        status = status if scope.lacking(new.x, new.y) else "complete"
    if status == "pending" or (entry.status == "failed" and status != "complete"):
        status = entry.status
    reason, note = old.reason, old.note
    if status != old.status:
        reason, note = "", joined(note, old.reason if old.status == "pending" else "")
    reason = "" if status in ("complete", "incomplete") else joined(reason, entry.reason)
    return replace(new, status=status, reason=reason, note=joined(note, entry.note))


def corrected(scope: Scope, old: Record, entry: Entry, differs: np.ndarray) -> Record:
    """The record with these values of the entry's in place of its own. A NaN withdraws one."""
    new = _with_values(scope, old, entry, differs)
    status: Status = entry.status
    if status == "abandoned" and old.status in ("complete", "incomplete", "retracted"):
        status = "retracted"
    elif (
        status == "failed"
        and old.status == "abandoned"
        or status == "pending"
        and not differs.any()
    ):
        status = old.status
    elif status in ("pending", "complete", "incomplete"):
        is_finished = old.status in ("complete", "retracted")
        lacking: Status = "incomplete" if is_finished else old.status
        status = lacking if scope.lacking(new.x, new.y) else "complete"
    reason = entry.reason or (old.reason if status == old.status else "")
    reason = "" if status in ("complete", "incomplete") else reason
    return replace(new, status=status, reason=reason, note=entry.note or old.note)


def joined(old: str, new: str) -> str:
    """Both remarks, unless one holds the other."""
    return old if _holds(old, new) else new if _holds(new, old) else f"{old}; {new}"


def _holds(text: str, part: str) -> bool:
    """As whole words: "lot 12" does not hold "lot 1"."""
    return not part or bool(re.search(rf"(?<!\w){re.escape(part)}(?!\w)", text))


def _with_values(scope: Scope, old: Record, entry: Entry, taken: np.ndarray) -> Record:
    values, rounding = old.x | old.y, dict(old.rounding)
    for name, value, digits, is_taken in zip(
        scope.variables, entry.values.tolist(), entry.rounding.tolist(), taken, strict=True
    ):
        if is_taken and value != values.get(name):
            values[name], rounding[name] = value, digits
    x = {name: values[name] for name in scope.x_names}
    y = {name: values[name] for name in scope.y_names if not np.isnan(values.get(name, np.nan))}
    return replace(old, x=x, y=y, rounding=rounding)
