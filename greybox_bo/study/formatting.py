"""Values and their units, as the command, the report and the notebook show them."""

import math

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from greybox_bo.nlp.types import Component
from greybox_bo.problem.units import unit_of

Value = float | str | tuple[object, ...] | None  # a number, an option or a text, or nothing

MOST_LISTED = 10  # trials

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
