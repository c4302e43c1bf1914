"""Walks over Pyomo expressions, with a memo for shared subtrees and no recursion for deep ones."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import PowExpression, SumExpression
from pyomo.core.expr.numvalue import is_fixed, native_types, value
from pyomo.repn import generate_standard_repn

from greybox_bo.nlp.types import Expression, Node, Var

# id(node) -> (node, result). Holding the node keeps its id from being reused.
Memo = dict[int, tuple[Node, Any]]
_Result = TypeVar("_Result")


def fold(
    root: Expression,
    leaf: Callable[[Node], _Result],
    combine: Callable[[Node, list[_Result]], _Result],
    memo: Memo,
    is_leaf: Callable[[Node], bool] = lambda node: False,
) -> _Result:
    """Reduce an expression from its leaves up, visiting each shared node once.

    Plain numbers and strings stand for themselves. `is_leaf` marks operators not to enter.
    """
    if type(root) in native_types:
        return root
    stack = [root]
    while stack:
        node = stack[-1]
        if id(node) in memo:
            stack.pop()
        elif not node.is_expression_type() or is_leaf(node):
            memo[id(node)] = (node, leaf(node))
        else:
            args = node.args
            waiting = [a for a in args if type(a) not in native_types and id(a) not in memo]
            if waiting:
                stack.extend(reversed(waiting))
            else:
                done = [a if type(a) in native_types else memo[id(a)][1] for a in args]
                memo[id(node)] = (node, combine(node, done))
    return memo[id(root)][1]


def evident_floor(node: Expression) -> float:
    """The least value of a sum of squares and numbers, as under most roots; otherwise -inf."""
    floor = 0.0
    for term in node.args if isinstance(node, SumExpression) else [node]:
        if type(term) in native_types:
            floor += term
        elif not (isinstance(term, PowExpression) and type(p := term.arg(1)) is int and p == 2):
            return -math.inf
    return floor


def bounds_of(variable: Var) -> tuple[float, float]:
    """The Var's lower and upper bound, infinite where it has none."""
    lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def extremes(expression: Expression) -> tuple[float, float]:
    """A least and a greatest value, as the bounds of its variables imply."""
    try:
        if is_fixed(expression):
            return (constant := value(expression)), constant
        lower, upper = compute_bounds_on_expr(expression)
    except (PyomoException, ArithmeticError, ValueError, TypeError):  # no interval rule applies
        lower = upper = None
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def interval(expression: Expression) -> tuple[float, float]:
    """The `extremes`, or (-inf, inf) unless the lower one is below the upper one."""
    lower, upper = extremes(expression)
    return (lower, upper) if lower < upper else (-math.inf, math.inf)


def affine(expression: Expression) -> tuple[dict[int, float], float] | None:
    """The coefficients by the ids of their variables, and the constant; None unless linear."""
    try:
        form = generate_standard_repn(expression, quadratic=False)
    except (ValueError, ArithmeticError):  # a constant in it has no value
        return None
    if not form.is_linear():
        return None
    terms = zip(form.linear_vars, form.linear_coefs, strict=True)
    return {id(variable): c for variable, c in terms if c}, form.constant


def rebuild(node: Node, args: list[Expression]) -> Expression:
    """`node` with other arguments. A named Expression that changes is replaced by its content."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if node.is_named_expression_type():
        return args[0]
    return node.create_node_with_local_data(tuple(args))


def substitution(pairs: Iterable[tuple[Node, Expression]]) -> Callable[[Expression], Expression]:
    """A function that copies expressions with each old leaf replaced by the new one."""
    memo: Memo = {id(old): (old, new) for old, new in pairs}
    return lambda expr: fold(expr, lambda node: node, rebuild, memo)
