"""Symbolic gradients of whatever Pyomo lets users write.

Pyomo's reverse mode does the work. The nodes that it refuses or gets wrong (it freezes an
ExternalFunction's slope) are hidden from it behind stand-in variables and chained in afterwards.
So are roots, whose slope at zero must be finite for the reason given in `translation/edges.py`.
"""

from collections.abc import Callable, Iterable

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import is_constant

from greybox_bo.nlp.expressions import evident_floor, fold, rebuild, substitution
from greybox_bo.nlp.types import Expression, Node, Var

ROOT_OFFSET = 1e-14  # keeps a root's slope finite for solvers that know no Expr_if

_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "tanh": lambda a: 1 - pyo.tanh(a) ** 2,
    "sinh": pyo.cosh,
    "cosh": pyo.sinh,
    "asinh": lambda a: 1 / pyo.sqrt(a**2 + 1),
    "atanh": lambda a: 1 / (1 - a**2),
    "abs": lambda a: pyo.Expr_if(a >= 0, 1, -1),
    "ceil": lambda a: 0,
    "floor": lambda a: 0,
}
# The slopes of the form factor / sqrt(radicand), as (factor, radicand).
_STEEP: dict[str, Callable[[Expression], tuple[float, Expression]]] = {
    "sqrt": lambda a: (0.5, a),
    "asin": lambda a: (1, 1 - a**2),
    "acos": lambda a: (-1, 1 - a**2),
    "acosh": lambda a: (1, a**2 - 1),
}
_HIDDEN = (pe.Expr_ifExpression, pe.ExternalFunctionExpression, MaxExpression, MinExpression)

Gradient = dict[int, Expression]  # by the id of each variable that occurs


def _is_hidden(node: Node) -> bool:
    if isinstance(node, pe.UnaryFunctionExpression):
        return node.getname() in _SLOPES or node.getname() in _STEEP
    if isinstance(node, pe.PowExpression) and node.is_potentially_variable():
        exponent = node.arg(1)
        return not is_constant(exponent) or 0 <= pyo.value(exponent) < 1
    return isinstance(node, _HIDDEN)


class Differentiator:
    """Gradients with respect to `variables`.

    `external_slopes(node)` gives an ExternalFunction call's derivative for each argument. Without
    `branches`, the slope of a root holds no `Expr_if`, and is slightly off very near zero.
    """

    def __init__(
        self,
        variables: Iterable[Var],
        external_slopes: Callable[[Node], list[Expression]],
        branches: bool = True,
    ) -> None:
        self._branches = branches
        self._wanted = {id(variable) for variable in variables}
        self._external_slopes = external_slopes
        self._known: dict[int, tuple[Node, Gradient]] = {}

    def __call__(self, expression: Expression) -> Gradient:
        variables, hidden = [], []

        def leaf(node: Node) -> Expression:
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

    def _of_hidden(self, node: Node) -> Gradient:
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
        inner = [self(argument) for argument in node.args]
        gradient: Gradient = {}
        if any(inner):
            for slope, part in zip(self._slopes(node, inner), inner, strict=True):
                _accumulate(gradient, slope, part)
        return gradient

    def _slopes(self, node: Node, inner: list[Gradient]) -> list[Expression]:
        """The derivative of a node for each argument that has an `inner` gradient."""
        if isinstance(node, pe.ExternalFunctionExpression):
            return self._external_slopes(node)
        if isinstance(node, pe.PowExpression):
            base, exponent = node.args
            return [
                exponent * self._off_zero(base, exponent) ** (exponent - 1) if inner[0] else 0,
                node * pyo.log(self._off_zero(base)) if inner[1] else 0,
            ]
        if node.getname() in _STEEP:
            factor, radicand = _STEEP[node.getname()](*node.args)
            return [factor / pyo.sqrt(self._off_zero(radicand))]
        return [_SLOPES[node.getname()](*node.args)]

    def _off_zero(self, base: Expression, exponent: Expression = 0) -> Expression:
        """`base`, but positive where it is zero and base**exponent has no finite slope."""
        if evident_floor(base) > 0:
            return base
        if not self._branches:
            return base + ROOT_OFFSET
        return base + pyo.Expr_if(base == 0, pyo.Expr_if(exponent < 1, 1, 0), 0)


def _accumulate(gradient: Gradient, factor: Expression, part: Gradient) -> None:
    for key, slope in part.items():
        gradient[key] = gradient.get(key, 0) + factor * slope
