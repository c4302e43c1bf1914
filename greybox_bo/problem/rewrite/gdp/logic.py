"""Logical constraints as algebra in binaries whose values follow from the decisions."""

import math
from collections.abc import Callable
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.expr import logical_expr as le
from pyomo.core.expr.relational_expr import RelationalExpression

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Component, Expression, Var
from greybox_bo.problem.rewrite.gdp.relaxations import is_auxiliary
from greybox_bo.problem.rewrite.gdp.routes import INSIDE

Logic: TypeAlias = pyo.BooleanValue | Expression  # a statement, or a count in one


def equals(variable: Var, value: Expression) -> Expression:
    """1 if a whole number has this value, or else 0."""
    return pyo.Expr_if((variable - value) ** 2 <= 0.25, 1, 0)


def _either(a: list[Expression]) -> Expression:
    return 1 - math.prod(1 - term for term in a)


_RULES: dict[type, Callable[[list[Expression]], Expression]] = {
    le.NotExpression: lambda a: 1 - a[0],
    le.AndExpression: math.prod,
    le.OrExpression: _either,
    le.ImplicationExpression: lambda a: _either([1 - a[0], a[1]]),
    le.EquivalenceExpression: lambda a: 1 - (a[0] - a[1]) ** 2,
    le.XorExpression: lambda a: (a[0] - a[1]) ** 2,
    le.ExactlyExpression: lambda a: equals(sum(a[1:]), a[0]),
    le.AtMostExpression: lambda a: pyo.Expr_if(sum(a[1:]) <= a[0] + 0.5, 1, 0),
    le.AtLeastExpression: lambda a: pyo.Expr_if(sum(a[1:]) >= a[0] - 0.5, 1, 0),
}


def add_logic(model: Block) -> None:
    """Replace each LogicalConstraint by a Constraint beside it."""
    definitions: dict[int, list[Logic]] = {}
    for constraint in model.component_data_objects(pyo.LogicalConstraint, active=True):
        if isinstance(constraint.expr, le.EquivalenceExpression):
            left, right = constraint.expr.args
            for one, other in ((left, right), (right, left)):
                definitions[id(one)] = [*definitions.get(id(one), []), other]
    found = model.component_objects(pyo.LogicalConstraint, active=True, descend_into=INSIDE)
    for component in list(found):
        members = {index: member for index, member in component.items() if member.active}
        truths = {i: _truth(c.expr, c, definitions) for i, c in members.items()}
        # It takes the name, so that a trial that breaks it says which.
        block, name = component.parent_block(), component.local_name
        block.del_component(component)
        block.add_component(name, replacement := pyo.Constraint(pyo.Any))
        for index, truth in truths.items():
            key = 0 if index is None else index
            if not pyo.is_constant(truth):
                replacement[key] = (0.5, truth, None)
            elif not pyo.value(truth):
                replacement[key] = pyo.Constraint.Infeasible


def _truth(node: Logic, constraint: Component, definitions: dict[int, list[Logic]]) -> Expression:
    """The node as algebra that is 1 or 0. `definitions` has each BooleanVar's equivalents by id."""
    if isinstance(node, bool) or not getattr(node, "is_logical_type", bool)():
        return node + 0  # a constant, or the count of "at most" and its like
    if rule := _RULES.get(type(node)):
        return rule([_truth(argument, constraint, definitions) for argument in node.args])
    if not isinstance(node, RelationalExpression) and not node.is_expression_type():
        binary = node.get_associated_binary() if node.is_variable_type() else None
        if binary is not None and (binary.fixed or not is_auxiliary(binary)):
            return binary
        if node.is_fixed():
            return int(pyo.value(node))
        others = {key: parts for key, parts in definitions.items() if key != id(node)}
        for definition in definitions.get(id(node), []):
            try:
                return _truth(definition, constraint, others)
            except ProblemError:
                continue
    raise ProblemError(
        f"logical constraint '{constraint.name}' holds '{node}', which no choice decides. Write it "
        "in the disjuncts' indicator_var, or in BooleanVars that are fixed, tied to a binary, or "
        "declared equivalent to such terms."
    )
