"""What a record becomes when an entry adds to it or corrects it."""

import re
from dataclasses import replace

import numpy as np

from greybox_bo.intake.extras import with_extras
from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.store.records import Record
from greybox_bo.tables.entry import Entry, Status


def added(scope: Scope, old: Record, entry: Entry) -> Record:
    """The record with the results that it lacked. No result that it holds is replaced.

    Until it has one, its decisions are only a plan, and those that were run take their place.
    """
    stored = old.x | old.y
    taken = np.array([name not in stored for name in scope.variables]) & ~np.isnan(entry.values)
    n = len(scope.x_names)
    has_news = taken[n:].any() or entry.status != "pending"
    if has_news and not old.y:
        taken[:n] = True
    new = _with_values(scope, old, entry, taken)
    status = old.status
    if has_news and entry.brings_results and not scope.lacking(new.x, new.y):
        status = "complete"
    if status == "pending" or (entry.status == "failed" and status != "complete"):
        status = entry.status
    reason, note = old.reason, old.note
    if status != old.status:
        note = joined(note, reason) if old.status == "pending" else note
        reason = ""
    reason = "" if status in ("complete", "incomplete") else joined(reason, entry.reason)
    new = with_extras(old, new, entry, corrects=False)
    return replace(new, status=status, reason=reason, note=joined(note, entry.note))


def corrected(scope: Scope, old: Record, entry: Entry, differs: np.ndarray) -> Record:
    """The record with these values of the entry's in place of its own. A NaN withdraws one."""
    new = _with_values(scope, old, entry, differs)
    status = entry.status
    changes_nothing = status == "pending" and not differs.any()
    if status == "abandoned" and old.status in ("complete", "incomplete", "retracted"):
        status = "retracted"
    elif changes_nothing or (status == "failed" and old.status == "abandoned"):
        status = old.status
    elif entry.brings_results:
        is_finished = old.status in ("complete", "retracted")
        is_lacking = scope.needed if is_finished or status == "complete" else scope.lacking
        lacking: Status = "incomplete" if is_finished else old.status
        status = lacking if is_lacking(new.x, new.y) else "complete"
    reason = entry.reason or (old.reason if status == old.status else "")
    reason = "" if status in ("complete", "incomplete") else reason
    new = with_extras(old, new, entry, corrects=True)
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
