"""What else a run brings: the errors of its readings, and results that the problem lacks."""

import difflib
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from greybox_bo.errors import ProblemError
from greybox_bo.problem.whitebox.scope import MISSPELT, Scope, numbers
from greybox_bo.store.records import Record
from greybox_bo.tables.entry import STD_SUFFIX, Entry

LONGEST_TEXT = 1000  # characters
SAME = 5e-3  # relative: a value that is told again may have been rounded to three digits


class Extras(NamedTuple):
    y: Any  # the results that the problem has
    std: dict[str, float]
    others: dict[str, float | str]
    unusable: list[str]  # the names of further results that are no number or short text


def split(scope: Scope, y: Any, std: Any, partial: bool) -> Extras:
    """Sort a call's `y`. An entry `<name>_std` in it counts as one of `std`."""
    if not hasattr(y, "keys"):
        return Extras(y, {}, {}, [])
    y, std = _without_errors(scope, y, std)
    lacking = [name for name in scope.y_names if name not in y]
    found = Extras({}, std, {}, [])
    for key, value in y.items():
        is_a_slip = bool(lacking) and (len(lacking) == len(scope.y_names) or _is_like(key, lacking))
        if key in scope.x_names and not (partial and is_a_slip):  # settings may come back too
            continue
        if key in scope.y_names or is_a_slip:  # the caller says what is amiss
            found.y[key] = value
        elif (kept := _storable(value)) is None:
            found.unusable.append(str(key))
        elif not _is_nan(kept) and kept != "":
            found.others[str(key)] = kept
    return found


def amended(
    scope: Scope, old: Record, y: Any, std: Any
) -> tuple[Any, dict[str, float], dict[str, float | str]]:
    """An amendment's `y` and errors, and apart from them the other results that `old` holds."""
    if not hasattr(y, "keys"):
        return y, {}, {}
    y, std = _without_errors(scope, y, std)
    others = {name: _storable(y.pop(name)) for name in old.others if name in y}
    return y, std, {name: math.nan if value is None else value for name, value in others.items()}


def with_extras(old: Record, new: Record, entry: Entry, corrects: bool) -> Record:
    """`new`, with the entry's errors and other results: all if it `corrects`, or those it lacks."""
    std, others = entry.std | old.std, entry.others | old.others
    if corrects:
        std, others = old.std | entry.std, old.others | entry.others
    std = {name: value for name, value in std.items() if name in new.y and not math.isnan(value)}
    return replace(new, std=std, others={n: v for n, v in others.items() if not _is_nan(v)})


def overruled(old: Record, entry: Entry) -> list[str]:
    """The columns in which the entry's extras differ from those that the record holds."""
    found = [n + STD_SUFFIX for n, value in entry.std.items() if _differs(old.std.get(n), value)]
    return found + [n for n, value in entry.others.items() if _differs(old.others.get(n), value)]


def without_earlier(entry: Entry, now: Record, earlier: Sequence[Record]) -> Entry:
    """The entry, less the extras that its trial once had and that have been corrected since."""

    def kept(kind: str) -> dict[str, Any]:
        held, before = getattr(now, kind), [getattr(record, kind) for record in earlier]
        return {
            name: value
            for name, value in getattr(entry, kind).items()
            if (name in held and not _differs(held[name], value))
            or all(name not in old or _differs(old[name], value) for old in before)
        }

    std, others = kept("std"), kept("others")
    return (
        entry
        if (std, others) == (entry.std, entry.others)
        else replace(entry, std=std, others=others)
    )


def _differs(stored: float | str | None, told: float | str) -> bool:
    if isinstance(stored, float) and isinstance(told, float):
        return abs(stored - told) > SAME * abs(stored)
    return isinstance(stored, str) and isinstance(told, str) and stored != told


def _without_errors(scope: Scope, y: Any, std: Any) -> tuple[dict[str, Any], dict[str, float]]:
    """`y` without its entries `<name>_std`, and all errors that are stated. NaN states none."""
    if std is not None and not hasattr(std, "keys"):
        raise ProblemError(f"std={std!r} must be a dict of standard deviations, by name.")
    y, stated = dict(y), {} if std is None else dict(std)
    for name in scope.y_names:
        if (key := name + STD_SUFFIX) in y and key not in scope.variables:
            stated = {name: y.pop(key)} | stated
    if strays := [name for name in stated if name not in scope.y_names]:
        raise ProblemError(
            f"std has '{strays[0]}', which is not among the {scope.roles[1]}, {scope.y_names}."
        )
    values = dict(zip(stated, numbers(stated, list(stated), "errors"), strict=True))
    if wrong := [name for name, value in values.items() if value < 0 or math.isinf(value)]:
        raise ProblemError(
            f"the std of '{wrong[0]}' is {stated[wrong[0]]!r}. Give a standard deviation in the "
            "variable's units, of at least 0."
        )
    return y, values


def _is_nan(value: float | str) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _is_like(key: object, names: Collection[str]) -> bool:
    folded = [name.casefold() for name in names]
    return bool(difflib.get_close_matches(str(key).casefold(), folded, cutoff=MISSPELT))


def _storable(value: Any) -> float | str | None:
    """NaN for one that says nothing, and None for one that cannot be stored."""
    value = value.item() if getattr(value, "size", None) == 1 else value
    if isinstance(value, bool | str):
        return str(value) if len(str(value)) <= LONGEST_TEXT else None
    if isinstance(value, Real):
        return str(value) if math.isinf(value) else float(value)
    return math.nan if value is None else None
