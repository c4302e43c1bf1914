"""Numbers as people write them."""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from greybox_bo.tables.digits import as_written
from greybox_bo.tables.grid import Cell, Percentage, Unreadable, shown

MISSING = {"", "nan", "na", "n/a", "<na>", "none", "null", "-", "–", "—"}
LONGEST = 100  # characters
MARKS = ".,"
OTHER = {".": ",", ",": "."}

_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None, "\ufeff": None})
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)"
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<group>[ '{OTHER[mark]}])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d{{1,3}})?"
    )
    for mark in MARKS
}


class NoNumber(ValueError):
    """Its text completes a sentence that begins with the cell."""


@dataclass(frozen=True)
class Numeral:
    readings: dict[str, Decimal]  # by the decimal mark that each assumes
    text: str = ""  # empty for a cell that was a number already
    percent: bool = False

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.readings.values())) > 1


@dataclass
class Habits:
    """The decimal marks and thousands separators that unambiguous cells use."""

    decimal: set[str] = field(default_factory=set)
    thousands: set[str] = field(default_factory=set)

    def learn(self, numeral: Numeral) -> None:
        if len(numeral.readings) == 1:
            (mark,) = numeral.readings
            self.decimal.add(mark)
            if OTHER[mark] in numeral.text:
                self.thousands.add(OTHER[mark])


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()


def numeral(cell: Cell) -> Numeral | None:
    """What a cell may mean; None if it is blank."""
    if cell is None:
        return None
    if isinstance(cell, Unreadable):
        raise NoNumber(cell.cause)
    if isinstance(cell, date | time | timedelta):
        raise NoNumber(f"is a date or time ({cell}). Format it as a number and type it again.")
    if isinstance(cell, Percentage):
        return Numeral(dict.fromkeys(MARKS, _exact(cell.fraction).scaleb(2)), percent=True)
    if isinstance(cell, Real | Decimal):
        return Numeral(dict.fromkeys(MARKS, _exact(cell)))
    text = plain(str(cell))
    if text.casefold() in MISSING:
        return None
    if re.fullmatch(r"#[A-ZА-Я/0_]+[!?]?|Err:\d+", text):
        raise NoNumber(f"holds the spreadsheet error {text}. Mend its formula, or clear it.")
    digits = text.removesuffix("%").rstrip()
    readings = {}
    for mark, form in _FORMS.items():
        if len(digits) <= LONGEST and (match := form.fullmatch(digits)):
            ungrouped = digits.replace(match["group"] or " ", "")
            readings[mark] = Decimal(ungrouped.replace(mark, "."))
    # Thousands and an exponent do not go together: 1.234E+03 has a decimal point.
    if "e" in digits.lower() and len(set(readings.values())) > 1:
        readings = {mark: value for mark, value in readings.items() if mark in digits}
    if not readings or not all(map(math.isfinite, readings.values())):
        raise NoNumber(f"is {shown(cell)}, not a number. Write one finite number and no more.")
    return Numeral(readings, text, text.endswith("%"))


def _exact(number: Any) -> Decimal:
    if not abs(number) <= np.finfo(float).max.item():
        raise NoNumber(f"is {shown(number)}. Write a finite number, or mark the run as failed.")
    return as_written(number)


def settle(
    numeral: Numeral, decimal: str | None, column: Habits, table: Habits, usual: str
) -> Decimal:
    """Choose among a numeral's readings. `usual` is the default decimal mark, or "" for none."""
    if not numeral.is_ambiguous:
        return next(iter(numeral.readings.values()))
    if decimal:
        return numeral.readings[decimal]
    mark = "," if "," in numeral.text else "."
    if (column.decimal or table.decimal or {usual}) == {mark}:
        return numeral.readings[mark]
    if mark in table.thousands and mark not in table.decimal:
        return numeral.readings[OTHER[mark]]
    raise NoNumber(
        f"is {shown(numeral.text)}, which is ambiguous: {numeral.readings[mark]} or "
        f"{numeral.readings[OTHER[mark]]}. Name the decimal mark: --decimal , or --decimal ."
    )
