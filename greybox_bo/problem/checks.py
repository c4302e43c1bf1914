"""The checks of a problem's declaration that need no equations."""

import math
from graphlib import CycleError, TopologicalSorter
from typing import Any

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.expressions import bounds_of
from greybox_bo.nlp.types import Block, Var
from greybox_bo.problem import declaration
from greybox_bo.problem.choice import Choice
from greybox_bo.problem.declaration import Decision, Intermediate, is_number, members
from greybox_bo.problem.unknowns import Unknowns


def check_roles(
    model: Block,
    expanded: list[Decision | Choice],
    unknowns: Unknowns,
) -> None:
    """Check what is listed as decisions, conditions and intermediates."""
    intermediates, inputs = unknowns.learned, unknowns.others
    boxes = [u for box in unknowns.boxes for u in box.inputs if u.ctype is pyo.Param]
    declared = [x for x in expanded if isinstance(x, Decision)]
    outputs = [y.var for y in intermediates]
    choices = [x for x in expanded if isinstance(x, Choice)]
    decisions = [x.var for x in declared] + members(choices, "a decision", declaration.INPUTS)
    has_decisions = any(x.present is None for x in expanded)
    if not has_decisions or not outputs:
        missing = "intermediates" if has_decisions else "decisions"
        raise ProblemError(f"`{missing}` is empty. List at least one Var.")
    inputs = inputs + [var for y in intermediates for var in y.inputs or ()]
    if alien := [var for var in decisions + outputs + inputs if var.model() is not model]:
        raise ProblemError(
            f"'{alien[0].name}' belongs to another model. Use the Var of the model that is passed."
        )
    seen: set[int] = set()
    for var in decisions + outputs:
        if id(var) in seen:
            raise ProblemError(
                f"'{var.name}' is listed twice. List it once, as a decision, a condition or an "
                "intermediate."
            )
        seen.add(id(var))
    taken = [var for y in intermediates for var in y.inputs or () if var.ctype is pyo.Param]
    if constants := [param for param in taken + boxes if id(param) not in seen]:
        raise ProblemError(
            f"the input '{constants[0].name}' is a Param, so nothing can be learned about it. "
            "List it under conditions, or drop it from `inputs`."
        )
    for decision in (x for x in declared if x.present is None):
        _check_decision(decision)
        if decision.recourse and decision.spacing:
            raise ProblemError(
                f"decision '{decision.name}' has recourse=True, which needs a continuous variable. "
                "Leave out its step or `recourse`, or set its domain to Reals."
            )


def checked_caution(caution: Any) -> float | None:
    if caution is not None and not (is_number(caution) and 0.5 <= caution < 1):
        raise ProblemError(
            f"caution={caution!r} is no probability from 0.5 up to, but not including, 1. "
            "Give one such as 0.95, or leave `caution` out."
        )
    return None if caution is None else float(caution)


def check_intermediates(intermediates: list[Intermediate]) -> None:
    """Check their inputs and bounds, once all are scalar Vars and have been unfixed."""
    if fixed := [var for y in intermediates for var in y.inputs or () if var.fixed]:
        raise ProblemError(
            f"GP input '{fixed[0].name}' is fixed, so nothing can be learned about it. "
            "Drop it from `inputs`, or list it under decisions or conditions."
        )
    for var in (y.var for y in intermediates):
        if var.has_lb() and var.has_ub() and var.lb >= var.ub:
            raise ProblemError(
                f"the bounds of intermediate '{var.name}' leave no room. Widen them."
            )
    parents = {y.name: [var.name for var in y.inputs or ()] for y in intermediates}
    try:
        TopologicalSorter(parents).prepare()
    except CycleError as error:
        raise ProblemError(
            f"the intermediates {' -> '.join(error.args[1])} are each other's inputs, with no "
            "equation between them. Drop one of these inputs."
        ) from None


def checked_readings(
    measured: list[Intermediate], decisions: list[Var], intermediates: list[Intermediate]
) -> list[Intermediate]:
    """What is measured, once all of it is in scalar Vars. A run's decisions are told as such."""
    taken, settings = {y.name for y in intermediates}, {variable.name for variable in decisions}
    for y in measured:
        if y.name in taken:
            raise ProblemError(f"'{y.name}' is listed twice. Drop it once from `measured`.")
        taken.add(y.name)
    if measured and settings.issuperset(y.name for y in measured):
        raise ProblemError(f"'{measured[0].name}' is a decision. List a result under `measured`.")
    return [y for y in measured if y.name not in settings]


def _check_decision(decision: Decision) -> None:
    var = decision.var
    if decision.values:
        _check_values(decision)
        return
    if not (var.has_lb() and var.has_ub()):
        side, method = ("upper", "setub") if var.has_lb() else ("lower", "setlb")
        raise ProblemError(
            f"decision '{var.name}' has no {side} bound. "
            f"Decisions span a box: call {var.name}.{method}(...)."
        )
    if not (var.is_continuous() or var.is_integer()):
        raise ProblemError(
            f"decision '{var.name}' has a domain with gaps. Use Reals, Integers or Binary, and "
            "compute the value that you need from it."
        )
    if var.lb > var.ub or (var.is_integer() and math.ceil(var.lb) > var.ub):
        raise ProblemError(
            f"decision '{var.name}' has no value between its bounds {var.bounds}. Widen them."
        )
    name, step = decision.name, decision.step
    lower, upper = decision.range
    if decision.scale == "log" and lower <= 0:
        raise ProblemError(
            f"decision '{name}' has scale='log', but its lower bound {lower:g} is not positive. "
            f"Call {name}.setlb(...) with the least value that matters, or use scale='linear'."
        )
    if step is None:
        return
    if var.is_integer() and not step.is_integer():
        raise ProblemError(
            f"decision '{name}' is an integer, but has step={step:g}. Give a whole step, or set "
            "its domain to Reals."
        )
    if 0 < (upper - lower) / step < 1 - declaration.STEP_ROUNDING:
        raise ProblemError(
            f"decision '{name}' has step={step:g}, which leaves only one value from {lower:g} to "
            f"{upper:g}. Give a smaller step in the variable's units, or widen the bounds."
        )
    if step < math.ulp(max(abs(lower), abs(upper))):
        raise ProblemError(
            f"decision '{name}' has step={step:g}, which is lost in rounding at {upper:g}. "
            "Give a larger step, or leave `step` out."
        )


def _check_values(decision: Decision) -> None:
    var, (lower, upper) = decision.var, bounds_of(decision.var)
    if wrong := [v for v in decision.values if not lower <= v <= upper or v not in var.domain]:
        raise ProblemError(
            f"decision '{var.name}' has the value {wrong[0]:g}, which is outside its bounds or "
            "domain. Drop that value, or widen them."
        )
    if decision.scale == "log" and decision.values[0] <= 0:
        raise ProblemError(
            f"decision '{var.name}' has scale='log', but the value {decision.values[0]:g} is not "
            "positive. Use scale='linear'."
        )
