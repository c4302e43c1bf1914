"""The value of a variable on the routes that have no equation for it.

It is held at zero, or at its nearest bound. In Pyomo it would be free there, so this is right only
if nothing gains from another value.
"""

import logging
import math
from typing import NamedTuple

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.expressions import affine, bounds_of, extremes
from greybox_bo.nlp.gradients import Differentiator
from greybox_bo.nlp.types import Constraint, Expression, Objective, Var
from greybox_bo.problem.rewrite.gdp.routes import Option, Route, Routes
from greybox_bo.problem.stand_ins import free_variables

logger = logging.getLogger(__name__)

ROUNDING = 1e-9  # of a bound


class Use(NamedTuple):
    """An objective, or one side of an inequality: an expression that is better the lower it is."""

    component: Constraint | Objective
    expression: Expression
    option: Option | None


def uses_of(routes: Routes, objectives: list[Objective]) -> dict[int, list[Use]]:
    """The objectives and inequalities that each variable is in, by its id."""
    uses = [Use(o, o.expr if o.sense == pyo.minimize else -o.expr, None) for o in objectives]
    for option, constraint in routes.constraints():
        if constraint.lb is not None and constraint.lb != constraint.ub:
            uses.append(Use(constraint, constraint.lb - constraint.body, option))
        if constraint.ub is not None and constraint.lb != constraint.ub:
            uses.append(Use(constraint, constraint.body - constraint.ub, option))
    found: dict[int, list[Use]] = {}
    for use in uses:
        for variable in free_variables(use.expression):
            found.setdefault(id(variable), []).append(use)
    return found


def nearest_within(variable: Var, wanted: float) -> float:
    """The value within its bounds that is nearest to the one wanted."""
    lower, upper = bounds_of(variable)
    return float(min(max(wanted, lower), upper))


def held_value(variable: Var, uses: list[Use], routes: Routes, unless: list[Option]) -> float:
    """Its value wherever none of the options `unless` is chosen.

    Raises:
        ProblemError: if the model would gain from another.
    """
    value = nearest_within(variable, 0.0)
    doubt = None
    any_number = pyo.Var()
    any_number.construct()
    gradient = Differentiator([variable], lambda call: [any_number] * call.nargs())
    slopes = [gradient(use.expression).get(id(variable), 0) for use in uses]
    ranges = [_as_range(variable, use) for use in uses]
    found = [*routes.sample, *(routes.find([use.option], unless) for use in uses)]
    for route in dict.fromkeys(r for r in found if r is not None and r.isdisjoint(unless)):
        lower, upper = bounds_of(variable)
        pulls: dict[int, Use] = {}  # by direction
        for use, slope, allowed in zip(uses, slopes, ranges, strict=True):
            if use.option is not None and use.option not in route:
                continue
            if allowed is not None:
                lower, upper = max(lower, allowed[0]), min(upper, allowed[1])
                if not allowed[0] - ROUNDING <= value <= allowed[1] + ROUNDING:
                    raise _refusal(variable, value, use, route, unless, routes)
                continue
            least, most = extremes(routes.on_route(slope, route))
            if least < 0 < most:
                doubt = use
            elif least < 0 or most > 0:
                pulls.setdefault(1 if least < 0 else -1, use)
        room = {-1: value - lower, 1: upper - value}
        for direction, use in pulls.items():
            has_no_optimum = math.isinf(room[direction]) and len(pulls) == 1
            if room[direction] > ROUNDING and not has_no_optimum:
                raise _refusal(variable, value, use, route, unless, routes)
    if doubt is not None:
        logger.warning(
            "'%s' is held at %g on the routes that have no equation for it, although '%s' may gain "
            "from another value. Give it an equation in each disjunct.",
            *(variable.name, value, doubt.component.name),
        )
    return value


def _as_range(variable: Var, use: Use) -> tuple[float, float] | None:
    """What an inequality allows, if it is only a bound on this variable."""
    if use.component.ctype is pyo.Objective or len(free_variables(use.expression)) > 1:
        return None
    if (linear := affine(use.expression)) is None or not linear[0]:
        return None
    slope, constant = linear[0][id(variable)], linear[1]
    return (-math.inf, -constant / slope) if slope > 0 else (-constant / slope, math.inf)


def _refusal(
    variable: Var, value: float, use: Use, route: Route, unless: list[Option], routes: Routes
) -> ProblemError:
    junctions = {above.junction for option in unless for above in option.lineage}
    chosen = [option for option in routes.options if option in route]
    lacking = [option for option in chosen if option.junction in junctions][-1].disjunct
    return ProblemError(
        f"disjunct '{lacking.name}' has no equation for '{variable.name}'. It cannot be held at "
        f"{value:g} there, since '{use.component.name}' calls for another value. Add its equation "
        f"to that disjunct, such as {variable.name} == {value:g} if the unit is not built."
    )
