"""The inputs of what is learned, as Vars that warn when a solution takes them beyond the data."""

import logging
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.numeric_expr import MaxExpression

from greybox_bo.nlp.types import Block, Expression

logger = logging.getLogger(__name__)

MARGIN = 0.05  # of the range of the data: so far beyond it still counts as within
OF_A_CONSTANT = 1e-3  # of its size, the same for an input that had one value in all runs


class DataRange:
    """Of one input, wherever that is used. It warns once, until all its Vars are within again."""

    def __init__(self, name: str, least: float, most: float) -> None:
        self.name, self.least, self.most = name, least, most
        margin = max(MARGIN * (most - least), OF_A_CONSTANT * max(abs(least), abs(most))) or MARGIN
        self.lower, self.upper = least - margin, most + margin
        self._beyond: set[int] = set()

    def note(self, place: int, value: float) -> None:
        if self.lower <= value <= self.upper:
            self._beyond.discard(place)
            return
        if not self._beyond:
            logger.warning(
                "The hybrid model is used beyond the data: '%s' is %.6g, and the runs had %.6g to "
                "%.6g. Make a run there before you rely on it, or activate the constraints "
                "`within_the_data`.",
                *(self.name, value, self.least, self.most),
            )
        self._beyond.add(place)


class LearnedInput(ScalarVar):
    """Every solver loads its solution through `set_value`."""

    data: DataRange | None = None
    place = 0

    def set_value(self, val: Any, skip_validation: bool = False) -> None:
        super().set_value(val, skip_validation)
        if self.data is not None and self.value is not None:
            self.data.note(self.place, self.value)


class Inputs:
    """Gives `block` a Var for each input that has a range, and these two components.

    `beyond_the_data` is the most by which any input lies beyond its range, as a share of that.
    `within_the_data` are inactive constraints that keep it 0.
    """

    def __init__(self, block: Block) -> None:
        self._block, self._excesses = block, [0.0]
        self._variables: dict[tuple[int, int], LearnedInput] = {}
        block.input, block.input_equation = pyo.Block(), pyo.ConstraintList()
        block.within_the_data = pyo.ConstraintList()

    def watched(self, variable: Expression, data: DataRange, exists: Expression) -> LearnedInput:
        """A Var that equals this one, or lies within the data on a route where it is not used."""
        if (key := (id(variable), id(data))) not in self._variables:
            own = self._variables[key] = LearnedInput()
            self._block.input.add_component(f"u{len(self._variables)}", own)
            own.data, own.place, own.doc = data, len(self._variables), data.name
            middle, width = (data.lower + data.upper) / 2, data.upper - data.lower
            value = exists * variable + (1 - exists) * middle
            own.set_value(pyo.value(value, exception=False), skip_validation=True)
            self._block.input_equation.add((own - value) / width == 0)
            self._block.within_the_data.add((data.least, own, data.most))
            self._excesses.append(abs(own - middle) / width - 0.5)
        return self._variables[key]

    def close(self) -> None:
        self._block.within_the_data.deactivate()
        self._block.beyond_the_data = pyo.Expression(expr=MaxExpression(self._excesses))
