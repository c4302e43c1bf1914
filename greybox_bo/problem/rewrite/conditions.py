"""Let conditions vary in the problem's copy of the model, where they were constants."""

from collections.abc import Mapping

import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression
from pyomo.core.expr.visitor import identify_mutable_parameters, replace_expressions
from pyomo.network import Port

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Component, Expression, Var
from greybox_bo.problem.rewrite.gdp.routes import INSIDE
from greybox_bo.problem.stand_ins import StandIn, attach, variables_in

Twins = Mapping[int, Var]  # by the id of the Param whose place each takes


def vary_conditions(model: Block, conditions: list[Component], decisions: list[Var]) -> Twins:
    """Put a Var in the place of each Param among the `conditions`.

    A bound that holds a condition becomes a constraint.
    """
    twins: dict[int, Var] = {}
    for param in (part for part in conditions if part.ctype is pyo.Param):
        twins[id(param)] = attach(model, "condition", StandIn(param.name, param))
        twins[id(param)].param = param
        interval = param.parent_component().domain.get_interval()
        twins[id(param)].bounds = interval[:2] if interval else (None, None)
    if twins:
        _bounds_as_constraints(model, twins, decisions)
        replace_params(model, twins)
    if conditions:
        _split_ranges(model, {id(twins.get(id(part), part)) for part in conditions})
    return twins


def replace_params(model: Block, twins: Twins) -> None:
    """In every formula and Port."""
    kinds = pyo.Expression, pyo.Constraint, pyo.Objective
    for part in model.component_data_objects(kinds, descend_into=INSIDE):
        if part.expr is not None and (new := with_twins(part.expr, twins)) is not part.expr:
            part.set_value(new)
    for port in model.component_data_objects(Port, descend_into=INSIDE):
        for key, member in port.vars.items():
            if hasattr(member, "is_indexed") and member.is_indexed():
                if not twins.keys().isdisjoint(map(id, member.values())):
                    formulas = {i: twins.get(id(one), one) for i, one in member.items()}
                    named = pyo.Expression(member.index_set(), initialize=formulas)
                    port.vars[key] = attach(model, "port_member", named)
            else:
                port.vars[key] = with_twins(member, twins)


def with_twins(formula: Expression, twins: Twins) -> Expression:
    """The formula with those Vars for their Params. Any other component stays as it is."""
    if not twins or not getattr(formula, "is_expression_type", bool)():
        return twins.get(id(formula), formula)
    return replace_expressions(
        formula, twins, descend_into_named_expressions=False, remove_named_expressions=False
    )


def _bounds_as_constraints(model: Block, twins: Twins, decisions: list[Var]) -> None:
    chosen = set(map(id, decisions))
    for variable in list(model.component_data_objects(pyo.Var, descend_into=INSIDE)):
        for side in ("lower", "upper"):
            bound = getattr(variable, side)
            if not hasattr(bound, "is_expression_type"):
                continue
            if not (held := [p for p in identify_mutable_parameters(bound) if id(p) in twins]):
                continue
            if id(variable) in chosen:
                raise ProblemError(
                    f"the {side} bound of decision '{variable.name}' depends on the condition "
                    f"'{held[0].name}'. Give it a number that is wide enough for every case, and "
                    "write the limit as a Constraint."
                )
            limit = bound <= variable if side == "lower" else variable <= bound
            name = f"{variable.parent_component().local_name}_{side}_bound"
            attach(model, name, pyo.Constraint(expr=limit))
            setattr(variable, side, None)


def _split_ranges(model: Block, conditions: set[int]) -> None:
    """Pyomo takes `low <= body <= high` only while both ends are constant."""
    for part in list(model.component_data_objects(pyo.Constraint, True, descend_into=INSIDE)):
        if isinstance(part.expr, RangedExpression):
            low, body, high = part.expr.args
            if conditions.isdisjoint(id(v) for end in (low, high) for v in variables_in(end)):
                continue
            if low is high:
                part.set_value(body == high)
            elif high is None:
                part.set_value(low <= body)
            else:
                part.set_value(body <= high)
                if low is not None:
                    name = f"{part.parent_component().local_name}_lower"
                    attach(part.parent_block(), name, pyo.Constraint(expr=low <= body))
