"""Walks over Pyomo expressions. They share subtrees and run deep: a memo, and no recursion."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import PowExpression, SumExpression
from pyomo.core.expr.numvalue import native_types

# id(node) -> (node, result). Holding the node keeps its id from being reused.
Memo = dict[int, tuple[Any, Any]]


def fold(
    root: Any,
    leaf: Callable[[Any], Any],
    combine: Callable[[Any, list[Any]], Any],
    memo: Memo,
    is_leaf: Callable[[Any], bool] = lambda node: False,
) -> Any:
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


def evident_floor(node: Any) -> float:
    """The least value of a sum of squares and numbers, as under most roots; otherwise -inf."""
    floor = 0.0
    for term in node.args if isinstance(node, SumExpression) else [node]:
        if type(term) in native_types:
            floor += term
        elif not (isinstance(term, PowExpression) and type(p := term.arg(1)) is int and p == 2):
            return -math.inf
    return floor


def interval(expression: Any) -> tuple[float, float]:
    """The range that the bounds of its variables imply; all numbers if that is no true range."""
    try:
        lower, upper = compute_bounds_on_expr(expression)
    except (PyomoException, ArithmeticError, ValueError, TypeError):  # no interval rule applies
        lower = upper = None
    bounds = -math.inf if lower is None else lower, math.inf if upper is None else upper
    return bounds if bounds[0] < bounds[1] else (-math.inf, math.inf)


def rebuild(node: Any, args: list[Any]) -> Any:
    """`node` with other arguments. A named Expression that changes gives way to its content."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if node.is_named_expression_type():
        return args[0]
    return node.create_node_with_local_data(tuple(args))


def substitution(pairs: Iterable[tuple[Any, Any]]) -> Callable[[Any], Any]:
    """A function that copies expressions with each old leaf replaced by the new one."""
    memo: Memo = {id(old): (old, new) for old, new in pairs}
    return lambda expr: fold(expr, lambda node: node, rebuild, memo)
