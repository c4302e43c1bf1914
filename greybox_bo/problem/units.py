"""A variable's unit as text, and the conversion to it from another."""

import math
from typing import TYPE_CHECKING

import pyomo.environ as pyo

from greybox_bo.nlp.types import Var

if TYPE_CHECKING:
    from pint import Unit


class UnitMismatch(ValueError):
    """Its text says why the unit is not converted."""


def unit_of(variable: Var) -> str:
    """The unit as text; empty for a variable that is dimensionless or declares none."""
    units = variable.get_units()
    return "" if units is None or str(units) == "dimensionless" else str(units)


def pint_unit(variable: Var) -> "Unit":
    """The unit of a variable that declares one."""
    return pyo.units.get_units(variable)._get_pint_unit()


def parsed(text: str) -> "Unit":
    try:
        return pyo.units.pint_registry.parse_units(text)
    except Exception:  # Pint's parser raises all kinds, AssertionError included
        raise UnitMismatch("is not known") from None


def factor_and_offset(unit: "Unit", model: "Unit") -> tuple[float, float]:
    """The factor and the offset that convert a value in `unit` to one in `model`."""
    if unit == model:
        return 1.0, 0.0
    registry = pyo.units.pint_registry
    # Root units keep radians and counts, so that rpm does not become 1/s by way of 2 pi.
    if registry.get_root_units(unit)[1] != registry.get_root_units(model)[1]:
        raise UnitMismatch("measures something else than the model's")
    try:
        offset, one, two = (registry.Quantity(v, unit).to(model).magnitude for v in (0.0, 1.0, 2.0))
    except (TypeError, ArithmeticError):
        raise UnitMismatch("cannot be converted") from None
    if not math.isclose(two - one, one - offset, rel_tol=1e-9):
        raise UnitMismatch("is logarithmic")
    return float(f"{one - offset:.12g}") if offset else one, offset
