"""From the unit that a table states to the model's."""

import logging
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from greybox_bo.nlp.expressions import bounds_of
from greybox_bo.nlp.types import Var
from greybox_bo.problem.units import UnitMismatch, factor_and_offset, parsed, pint_unit, unit_of
from greybox_bo.tables.grid import shown
from greybox_bo.tables.numerals import plain

if TYPE_CHECKING:
    from pint import Unit

logger = logging.getLogger(__name__)

LONGEST = 60  # characters
MOST_SYMBOLS = 5  # in a unit that is written in capitals
# MPA is left out: both MPa and mPa are in daily use.
_USUAL_SYMBOLS = (
    "s ms sec min h hr hour hours d day days a yr m cm mm nm um km L mL uL g mg ug kg t mol mmol "
    "kmol M mM kN Pa kPa bar mbar atm psi J kJ MJ W kW MW kWh MWh K S mS V mV A mA Hz ppm rpm cP"
)
_NO_UNIT = {"", "-", "--", "—", "1", "dimensionless", "fraction", "unitless"}
_PERCENT = re.compile(r"(?i)(wt|mass|mol|vol)?[ .-]*(%|percent) ?\(?(w/w|v/v)?\)?")
_DEGREES = re.compile(r"(?i)(?:°|o|deg\.?|degrees?)? ?(c|f)(?:elsius|ahrenheit)?")
_PRESSURE = re.compile(r"(?i)(m?bar|psi|[km]?pa|atm)[ _]?\(?(a|abs|g|gauge)\)?")
_SEVERAL_SIZES = re.compile(r"\b\w*(gallon|barrel|pint|quart|ounce|cup)\b|\b(kilo|force_)?ton\b")
# What Pint would read otherwise than the trade means it.
_TRADE_SPELLINGS = {
    r"\b((?i:[nsa]m)[*^-]*3|N[lL]\b|n[lL](?=/[hd]))": "a normal, standard or actual gas volume",
    r"\b([kK][mM]|M[mM]|[kKmM]ft)[*^-]*3": "thousands or millions of its unit of volume",
    r"\b[mM]+(?i:btu|lbs?)\b": "a thousand, as M often does, or a million",
    r"\b(mt|Mt|MT)\b": "a metric ton, which is written t",
    r"\bgrs?\b": "a gram or a grain",
    r"\bM(g(?=/[md]?[lL])|mol|m|s)\b": "milli, or mega as it is written",
    r"\b(pct|ppt|pa|cfm)\b": "something else than the prefix and unit that it spells",
}


@dataclass(frozen=True)
class Conversion:
    factor: float = 1.0
    offset: float = 0.0
    unit: str = ""  # as stated
    unchecked: bool = False  # the model declares no unit to compare it with


def conversion(stated: str, variable: Var, in_capitals: bool = False) -> Conversion:
    text = plain(stated)
    if not text or stated == unit_of(variable):
        return Conversion(unit=text)
    if variable.get_units() is None:
        if _PERCENT.fullmatch(text) and not 1 < bounds_of(variable)[1] < math.inf:
            raise UnitMismatch(
                f"the model gives '{variable.name}' no unit, so it may be a fraction or a "
                "percentage. Declare it with units=pyo.units.dimensionless to have % converted, "
                "or write the model's numbers and drop the unit."
            )
        return Conversion(unit=text, unchecked=text.casefold() not in _NO_UNIT)
    model = pint_unit(variable)
    spellings = {_spelling(form) for form in (unit_of(variable), f"{model:C}", f"{model:~C}")}
    same_letters = _spelling(text) in spellings
    advice = f"Give '{variable.name}' in the model's unit, {unit_of(variable) or 'a plain number'}."
    if not same_letters or in_capitals:
        text = _in_its_usual_case(text, model, in_capitals)
    try:
        factor, offset = _linear(text, model)
    except UnitMismatch as cause:
        if same_letters:  # a header that was put in capitals
            return Conversion(unit=text)
        raise UnitMismatch(f"the unit {shown(text)} {cause}. {advice}") from None
    if same_letters and factor != 1:
        raise UnitMismatch(
            f"the unit {shown(text)} differs from the model's only by case, yet by a factor of "
            f"{factor:g}. {advice}"
        )
    return Conversion(factor, offset, text)


def is_a_unit(text: str) -> bool:
    with suppress(UnitMismatch):
        return bool(_PRESSURE.fullmatch(text)) or _parse(plain(text), parsed("K")) is not None
    return False


def percent_factor(column: Conversion, variable: Var) -> float:
    """To the model's unit from a cell that has its own percent sign."""
    if _PERCENT.fullmatch(column.unit):
        return column.factor
    if variable.get_units() is not None:
        return conversion("%", variable).factor
    if column.unchecked or 1 < bounds_of(variable)[1] < math.inf:
        raise UnitMismatch(
            f"it is a percentage, and the model gives '{variable.name}' no unit. "
            "Write the plain number."
        )
    return 0.01


def check(column: Conversion, variable: Var, values: np.ndarray, where: str) -> None:
    """Compare converted values with the bounds, where the units alone leave a doubt."""
    lower, upper = bounds_of(variable)
    values = values[~np.isnan(values)]
    slack = 0.01 * (upper - lower) if math.isfinite(upper - lower) else 0.0

    def fits(these: np.ndarray) -> np.ndarray:
        return (lower - slack <= these) & (these <= upper + slack)

    name, unit = variable.name, shown(column.unit)
    if column.unchecked and len(values):
        if not fits(values).all():
            raise UnitMismatch(
                f"the model gives '{name}' no unit to convert {unit} to, and "
                f"{values[~fits(values)][0]:g} is outside its bounds. Declare the variable's "
                "unit, or write the model's numbers and drop the unit."
            )
        logger.warning("%s: the model gives '%s' no unit; %s is taken for it", where, name, unit)
    if column.offset and (as_difference := fits(values - column.offset)).any():
        if (as_difference & ~fits(values)).any():
            raise UnitMismatch(
                f"as temperatures in {unit} the values are outside the bounds of '{name}'. "
                "If they are differences, state the unit as delta_degC or delta_degF."
            )
        logger.warning("%s: %s is read as a temperature, not as a difference", where, unit)


def _spelling(text: str) -> str:
    return re.sub(r"[ *^·]", "", plain(text)).casefold()


def _parse(text: str, model: "Unit") -> "Unit":
    if text.casefold() in _NO_UNIT:
        text = "dimensionless"
    elif _PERCENT.fullmatch(text):
        text = "percent"
    elif (degrees := _DEGREES.fullmatch(text)) and "[temperature]" in model.dimensionality:
        text = f"deg{degrees[1].upper()}"
    elif pressure := _PRESSURE.fullmatch(text):
        if pressure[2].lower().startswith("g"):
            raise UnitMismatch("is a gauge pressure, and the ambient pressure is not known")
        text = pressure[1]
    text = re.sub(r"(?i)\b(metric[ _]tons?|tonnes?)\b", "t", text)
    text = re.sub(r"(?<=[^\W\d_])(-?\d)(?!\w)", r"**\1", text.replace("^", "**"))  # m3, h-1
    # Pint does any arithmetic that it is given, and skips characters that it does not know.
    if len(text) > LONGEST or re.search(r"\b\d\d|\d[ )]*\*\*|[^\w °%‰*/·().-]", text):
        raise UnitMismatch("is not known")
    return parsed(text)


def _linear(text: str, model: "Unit") -> tuple[float, float]:
    """The factor and the offset from the unit `text` to `model`."""
    for spelling, meaning in _TRADE_SPELLINGS.items():
        found = re.search(spelling, text)
        if found and re.sub(r"[*^]", "", found[0]) not in f"{model:~C}".replace("*", ""):
            raise UnitMismatch(f"is not converted, since {shown(found[0])} may mean {meaning}")
    unit = _parse(text, model)
    conversion = factor_and_offset(unit, model)
    if unit != model and _SEVERAL_SIZES.search(f"{unit:C}"):
        raise UnitMismatch("has more than one size in use")
    return conversion


def _in_its_usual_case(text: str, model: "Unit", in_capitals: bool) -> str:
    """A unit in capitals as it is usually written, if just one such spelling fits the model's.

    Unless the whole heading is `in_capitals`, a unit that fits as it stands is left as it is.
    """
    if not text.isupper() or len(parts := re.split(r"([A-Z]+)", text)) > 2 * MOST_SYMBOLS + 1:
        return text
    if any(re.search(spelling, text) for spelling in _TRADE_SPELLINGS):
        return text
    if not in_capitals:
        with suppress(UnitMismatch):
            _linear(text, model)
            return text
    fitting = {}
    choices = ([s for s in _USUAL_SYMBOLS.split() if s.upper() == part] or [part] for part in parts)
    for spelling in map("".join, product(*choices)):
        with suppress(UnitMismatch):
            fitting[_linear(spelling, model)] = spelling
    return next(iter(fitting.values())) if len(fitting) == 1 else text
