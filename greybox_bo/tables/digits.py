"""How much rounding a written number may hide."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import SupportsFloat

import numpy as np

FEW_DIGITS = 3  # with fewer, a number is more likely round than rounded


def as_written(number: SupportsFloat) -> Decimal:
    """The shortest decimal that gives this float."""
    return Decimal(repr(float(number))).normalize()


def rounding(value: Decimal | None) -> float:
    """Half a unit of its last digit; 0 for a blank."""
    return 0.0 if value is None else 0.5 * 10.0 ** _last_place(value)


def slacks(column: Sequence[Decimal | None]) -> np.ndarray:
    """Each value's rounding, given its column: beside 0.523, a spreadsheet's 0.5 means 0.500."""
    last = np.array([math.inf if v is None else _last_place(v) for v in column], dtype=float)
    third = np.array([math.inf if value is None else _third_place(value) for value in column])
    places = np.minimum(last, np.maximum(third, last.min(initial=np.inf)))
    return np.where(np.isfinite(places), 0.5 * 10.0**places, 0.0)


def to_three_digits(values: np.ndarray) -> np.ndarray:
    """Half a unit of each value's third digit."""
    with np.errstate(divide="ignore"):
        return 10 ** (np.floor(np.log10(np.abs(values))) - FEW_DIGITS + 1) / 2


def _last_place(value: Decimal) -> float:
    place = int(value.as_tuple().exponent)
    if place < 0:
        return place
    # 12100 may be rounded to hundreds, but 300 is taken at its word.
    return min(int(value.normalize().as_tuple().exponent), max(_third_place(value), 0))


def _third_place(value: Decimal) -> float:
    return value.adjusted() - FEW_DIGITS + 1 if value else -math.inf
