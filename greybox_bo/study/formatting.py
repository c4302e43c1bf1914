"""Values and their units, as the command, the report and the notebook show them."""

import math

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from greybox_bo.nlp.types import Component
from greybox_bo.problem.units import unit_of

Value = float | str | tuple[object, ...] | None  # a number, an option or a text, or nothing

MOST_LISTED = 10  # trials
SMALLEST_DEVIATION = 1e-6  # of a value: less lies beyond the digits that are shown

# IDAES gives its variables base units, in which few would know a watt.
NAMED = {
    "kg*m**2/s**3": "W",
    "kg*m**2/s**2": "J",
    "kg*m**2/mol/s**2": "J/mol",
    "kg/m/s**2": "Pa",
}


def shown(value: Value, digits: int = 6) -> str:
    """The text for one value; empty if there is none."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def with_deviation(value: float, std: float) -> str:
    """Such as "12.3 ± 0.4": both end at the deviation's last digit, if the value shows that."""
    if (decimals := _decimals(value, std)) is None:
        return shown(float(value))
    size = math.floor(math.log10(max(abs(value), std)))
    if not -5 <= size < 10:
        parts = with_deviation(value / 10.0**size, std / 10.0**size).split(" ± ")
        return " ± ".join(f"{part}e{size}" for part in parts)
    return " ± ".join(f"{part:.{max(decimals, 0)}f}" for part in rounded(value, std))


def rounded(value: float, std: float) -> tuple[float, float]:
    """The same as numbers."""
    if (decimals := _decimals(value, std)) is None:
        return float(shown(float(value)) or "nan"), 0.0
    return round(float(value), decimals) + 0.0, round(float(std), decimals)


def _decimals(value: float, std: float) -> int | None:
    """A deviation keeps one digit, or two if the first is 1 or 2. None if it is as good as 0."""
    if not math.isfinite(value + std) or std <= SMALLEST_DEVIATION * abs(value):
        return None
    first = math.floor(math.log10(std))
    return 1 - first if std < 3 * 10.0**first else -first


def significant(value: float, digits: int) -> str:
    """With so many digits, and with an exponent only if it is very large or small."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:.0f}" if 1e6 <= abs(rounded) < 1e10 else f"{rounded:.{max(digits, 6)}g}"


def percent(share: float, whole: bool = False) -> str:
    """To two digits, or to a `whole` number; empty for NaN."""
    if math.isnan(share):
        return ""
    return f"{100 * share:.0f} %" if whole else f"{significant(100 * share, 2)} %"


def count(n: int, noun: str) -> str:
    """Such as "1 trial" or "2 trials"."""
    return f"{n} {noun}" if n == 1 else f"{n} {noun}s"


def listed_trials(numbers: list[int]) -> str:
    """Such as "trial 3" or "trials 3, 4"."""
    more = f" and {len(numbers) - MOST_LISTED} more" if len(numbers) > MOST_LISTED else ""
    noun = "trials" if len(numbers) > 1 else "trial"
    return f"{noun} {', '.join(map(str, numbers[:MOST_LISTED]))}{more}"


def unit(component: Component) -> str:
    """The unit of a variable or an objective; empty if it has none.

    A formula gets one only if it works out to money: prices are often bare numbers, which would
    put a cost in kelvin.
    """
    while component.is_named_expression_type() and hasattr(component.expr, "is_variable_type"):
        component = component.expr
    if component.is_variable_type():
        return NAMED.get(own := unit_of(component), own)
    try:
        units = pyo.units.get_units(component)
    except (UnitsError, TypeError):  # they do not add up, or Pyomo has no rule for a node
        return ""
    is_money = units is not None and "currency" in str(units._get_pint_unit().dimensionality)
    return str(units) if is_money else ""


def label(component: Component) -> str:
    """The name, with the unit in brackets if there is one."""
    return f"{component.name} [{text}]" if (text := unit(component)) else component.name
