"""Conditions: settings of a run that are given, and not chosen, such as a feed or a price."""

import math

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.problem.choice import Choice, ChoiceVar, earlier_option
from greybox_bo.problem.declaration import (
    SETTINGS,
    Decision,
    changed,
    flattened,
    is_component,
    members,
)


def expand_conditions(given: object) -> list[Decision | Choice]:
    """One declaration for each scalar, with its `present` value."""
    expanded: list[Decision | Choice] = []
    for part in [] if given is None else flattened(given):
        if isinstance(part, Choice):
            for one in part.parts():
                choice = Choice(one, earlier=earlier_option(part, one))
                expanded.append(changed(choice, present=_chosen(choice)))
            continue
        if not isinstance(part, Decision) and getattr(part, "ctype", None) not in SETTINGS:
            shown = part.name if is_component(part) else part
            raise ProblemError(
                f"'{shown}' ({type(part).__name__}) is listed as a condition, but is no fixed Var "
                "or mutable Param. Pass the component itself; a Param needs mutable=True."
            )
        scalars = members(part, "a condition", SETTINGS)
        x = part if isinstance(part, Decision) else Decision(part)
        if x.step or x.values or x.recourse:
            raise ProblemError(
                f"condition '{x.name}' is given, not chosen, so it takes no step, values or "
                "recourse. Leave them out."
            )
        expanded += [_with_its_value(x.replaced(scalar)) for scalar in scalars]
    return expanded


def _chosen(choice: Choice) -> float:
    if (level := ChoiceVar(choice.component).value) is None:
        raise ProblemError(
            f"condition '{choice.component.name}' has no present option. Fix its binary to 1."
        )
    return float(level)


def _with_its_value(x: Decision) -> Decision:
    part, value = x.var, x.var(exception=False)
    if part.ctype is pyo.Var and not part.fixed:
        raise ProblemError(
            f"condition '{part.name}' is not fixed. Call {part.name}.fix(...) with its present "
            "value, or list it under decisions."
        )
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ProblemError(f"condition '{part.name}' is {value!r}. Give it a finite number.")
    lower, upper = part.bounds if part.ctype is pyo.Var else (None, None)
    if (lower is not None and value < lower) or (upper is not None and value > upper):
        raise ProblemError(
            f"condition '{part.name}' is {value:g}, outside its bounds {part.bounds}. Widen them."
        )
    if x.scale == "log" and not (lower is not None and lower > 0):
        raise ProblemError(
            f"condition '{part.name}' has scale='log', which needs a Var with a positive lower "
            "bound. Give it one, or leave out `scale`."
        )
    return changed(x, present=float(value))
