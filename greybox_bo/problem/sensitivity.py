"""Symbolic gradients of whatever Pyomo lets users write.

Pyomo's reverse mode does the work. The nodes that it refuses or gets wrong (it freezes an
ExternalFunction's slope) are hidden from it behind stand-in variables and chained in afterwards.
"""

from collections.abc import Callable, Iterable
from typing import Any

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from greybox_bo.nlp.expressions import fold, rebuild, substitution

_SLOPES: dict[str, Callable[[Any], Any]] = {
    "tanh": lambda a: 1 - pyo.tanh(a) ** 2,
    "sinh": pyo.cosh,
    "cosh": pyo.sinh,
    "asinh": lambda a: 1 / pyo.sqrt(a**2 + 1),
    "acosh": lambda a: 1 / pyo.sqrt(a**2 - 1),
    "atanh": lambda a: 1 / (1 - a**2),
    "abs": lambda a: pyo.Expr_if(a >= 0, 1, -1),
    "ceil": lambda a: 0,
    "floor": lambda a: 0,
}
_HIDDEN = (pe.Expr_ifExpression, pe.ExternalFunctionExpression, MaxExpression, MinExpression)

Gradient = dict[int, Any]  # id(variable) -> derivative; absent where the variable does not occur


def _is_hidden(node: Any) -> bool:
    if isinstance(node, pe.UnaryFunctionExpression):
        return node.getname() in _SLOPES
    return isinstance(node, _HIDDEN)


class Differentiator:
    """Gradients with respect to `variables`.

    `external_slopes(node)` gives an ExternalFunction call's derivative for each argument.
    """

    def __init__(self, variables: Iterable[Any], external_slopes: Callable[[Any], list[Any]]):
        self._wanted = {id(variable) for variable in variables}
        self._external_slopes = external_slopes
        self._known: dict[int, tuple[Any, Gradient]] = {}

    def __call__(self, expression: Any) -> Gradient:
        variables, hidden = [], []

        def leaf(node: Any) -> Any:
            if id(node) in self._wanted:
                variables.append(node)
            elif node.is_expression_type():
                hidden.append((pyo.Var(), node))
                hidden[-1][0].construct()
                return hidden[-1][0]
            return node

        plain = fold(expression, leaf, rebuild, {}, _is_hidden)
        symbols = variables + [stand_in for stand_in, _ in hidden]
        if not symbols:
            return {}
        slopes = differentiate(plain, wrt_list=symbols, mode=Modes.reverse_symbolic)
        if hidden:
            slopes = list(map(substitution(hidden), slopes))
        gradient = {id(variable): slope for variable, slope in zip(variables, slopes, strict=False)}
        for (_, node), outer in zip(hidden, slopes[len(variables) :], strict=True):
            if id(node) not in self._known:
                self._known[id(node)] = node, self._of_hidden(node)
            _accumulate(gradient, outer, self._known[id(node)][1])
        return gradient

    def _of_hidden(self, node: Any) -> Gradient:
        if isinstance(node, MaxExpression | MinExpression):
            result, *others = node.args
            for other in others:
                first = result >= other if isinstance(node, MaxExpression) else result <= other
                result = pyo.Expr_if(first, result, other)
            return self(result)
        if isinstance(node, pe.Expr_ifExpression):
            condition, then, otherwise = node.arg(0), self(node.arg(1)), self(node.arg(2))
            return {
                key: pyo.Expr_if(condition, then.get(key, 0), otherwise.get(key, 0))
                for key in then | otherwise
            }
        inner, gradient = [self(argument) for argument in node.args], {}  # type: ignore[var-annotated]
        if any(inner):
            external = isinstance(node, pe.ExternalFunctionExpression)
            outer = (
                self._external_slopes(node) if external else [_SLOPES[node.getname()](*node.args)]
            )
            for slope, part in zip(outer, inner, strict=True):
                _accumulate(gradient, slope, part)
        return gradient


def _accumulate(gradient: Gradient, factor: Any, part: Gradient) -> None:
    for key, slope in part.items():
        gradient[key] = gradient.get(key, 0) + factor * slope
