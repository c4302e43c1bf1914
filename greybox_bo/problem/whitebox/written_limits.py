"""The white box's limits as their user wrote them: a quantity, and a bound on one side of it."""

from typing import NamedTuple

import numpy as np
from pyomo.core.expr import InequalityExpression

from greybox_bo.nlp.types import Component, Expression
from greybox_bo.problem.rewrite.gdp.disjunctions import origin_of
from greybox_bo.problem.stand_ins import free_variables
from greybox_bo.problem.whitebox.limits import Limit
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.quantities import Quantities


class Written(NamedTuple):
    """One side of a constraint, or one bound of a Var."""

    number: int  # among the white box's limits, whose g is sign * (quantity - bound)
    component: Component
    sign: int  # +1 if the bound is the most, -1 if it is the least
    quantity: Expression
    bound: Expression
    applies: Expression = 1  # 0 on a route that lacks it


class Constraints:
    """Each side of the user's inequalities, and of any equations among the decisions alone."""

    def __init__(self, problem: CompiledProblem) -> None:
        given = {id(problem.variables[name]) for name in problem.conditions}
        pairs = enumerate(problem.white.limits)
        found = (_written(i, limit, given) for i, limit in pairs if not limit.is_bound)
        self.sides = [side for side in found if side is not None]
        self.quantities = Quantities(problem.white, [side.quantity for side in self.sides])
        others = [side.bound for side in self.sides] + [side.applies for side in self.sides]
        self._others = Quantities(problem.white, others)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantities, which are NaN on a route that lacks them, and the bounds: (N, sides)."""
        bounds, applies = np.split(self._others(values), 2, axis=1)
        return np.where(applies > 0.5, self.quantities(values), np.nan), bounds


def name_of(limit: Limit) -> str:
    """That of the user's own constraint or Var."""
    origin = None if limit.is_bound else origin_of(limit.component, limit.sign)
    return str((origin.constraint if origin else limit.component).name)


def _written(number: int, limit: Limit, conditions: set[int]) -> Written | None:
    """Pyomo moves a fixed Var or a condition into the body. Here it stays the bound."""
    if (origin := origin_of(limit.component, limit.sign)) is None:
        return None
    constraint, sign, applies = origin
    if isinstance(constraint.expr, InequalityExpression):
        left, right = constraint.expr.args
        left_is_given, right_is_given = (
            all(id(v) in conditions for v in free_variables(side)) for side in (left, right)
        )
        if right_is_given and not left_is_given:
            return Written(number, constraint, 1, left, right, applies)
        if left_is_given and not right_is_given:
            return Written(number, constraint, -1, right, left, applies)
    bound = constraint.upper if sign > 0 else constraint.lower
    return Written(number, constraint, sign, constraint.body, bound, applies)
