"""Find the routes on which each intermediate exists."""

import logging
import math
from itertools import combinations

import pyomo.environ as pyo

from greybox_bo.nlp.expressions import affine
from greybox_bo.nlp.translation.compiled import is_equality
from greybox_bo.nlp.types import Constraint, Objective, Var
from greybox_bo.problem.declaration import Intermediate, changed
from greybox_bo.problem.presence import Presence, Settings
from greybox_bo.problem.rewrite.gdp.holding import nearest_within
from greybox_bo.problem.rewrite.gdp.routes import Option, Routes
from greybox_bo.problem.stand_ins import blocks_around, free_variables

logger = logging.getLogger(__name__)


def with_presences(
    routes: Routes,
    settings: dict[Option, Settings],
    intermediates: list[Intermediate],
    objectives: list[Objective],
    allowed: pyo.Constraint,
) -> list[Intermediate]:
    """The intermediates, each with the routes on which it exists.

    It exists in the disjunct that declares it, or else in those that use it. An equation that sets
    it to a number is taken out. Two that disagree exclude each other, by a row of `allowed`.
    """
    uses: dict[int, list[Option | None]] = {id(y.var): [] for y in intermediates}
    pins: dict[int, list[tuple[Option, float]]] = {key: [] for key in uses}
    parts = [(None, part) for part in routes.common + objectives]
    for option, part in parts + [(o, c) for o in routes.options for c in o.constraints]:
        variables = free_variables(part.expr)
        is_alone = option is not None and len(variables) == 1 and id(variables[0]) in pins
        if option is not None and is_alone and (value := _pinned_value(part)) is not None:
            pins[id(variables[0])].append((option, value))
            part.deactivate()
            continue
        for variable in variables:
            uses.get(id(variable), []).append(option)
    inputs = {id(variable) for y in intermediates for variable in y.inputs or ()}
    homes = {id(option.disjunct): option for option in routes.options}

    def choosing(option: Option | None) -> Settings | None:
        """The settings that choose this option, or None if nothing can."""
        lineage = [] if option is None else option.lineage
        if not all(above in settings for above in lineage):
            return None
        return tuple(setting for above in lineage for setting in settings[above])

    placed = []
    for y in intermediates:
        key = id(y.var)
        home = next((homes[id(b)] for b in blocks_around(y.var) if id(b) in homes), None)
        places = uses[key] if uses[key] and key not in inputs else [None]
        found = map(choosing, places if home is None else [home])
        on = tuple(dict.fromkeys(chosen for chosen in found if chosen is not None))
        off = [(chosen, v) for option, v in pins[key] if (chosen := choosing(option)) is not None]
        otherwise = 1.0
        if y.var.ctype is pyo.Var:
            absent = [option for option, _ in pins[key]]
            is_missed = home and any(routes.find([u], [home, *absent]) for u in uses[key])
            otherwise = _value_elsewhere(y.var, bool(is_missed))
        presence = Presence(((),) if () in on else on, tuple(off), otherwise)
        placed.append(changed(y, presence=presence))
        for (one, first), (other, second) in combinations(pins[key], 2):
            if not math.isclose(first, second) and routes.find([one, other]) is not None:
                name = f"'{y.name}' is {first:g} in {one.disjunct.name}, {second:g} in "
                allowed[name + other.disjunct.name] = one.binary + other.binary <= 1.5
    return placed


def _pinned_value(constraint: Constraint) -> float | None:
    """The number that a constraint in one variable sets it to, if it does."""
    if not is_equality(constraint):
        return None
    if (linear := affine(constraint.body - constraint.upper)) is None or not linear[0]:
        return None
    (slope,), constant = linear[0].values(), linear[1]
    return float(-constant / slope) + 0.0  # never -0.0


def _value_elsewhere(variable: Var, is_missed: bool) -> float:
    """Its value where it does not exist. Unless it `is_missed` there, any harmless one will do."""
    if not is_missed:
        return nearest_within(variable, 1.0 if variable.value is None else variable.value)
    value = nearest_within(variable, 0.0)
    logger.warning(
        "intermediate '%s' stands in a disjunct, but is also used where that is not chosen. It "
        "counts as %g there. To give it another value, set it to that in the other disjuncts.",
        *(variable.name, value),
    )
    return value
