"""Symbolic gradients of whatever Pyomo lets users write, in reverse mode.

Pyomo's own refuses several functions, freezes an ExternalFunction's slope, and copies the whole
expression. Here a gradient shares its nodes with the expression, so they are translated only once.
A root's slope at zero is finite, for the reason given in `translation/edges.py`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import is_constant

from greybox_bo.nlp.expressions import Memo, evident_floor, fold
from greybox_bo.nlp.types import Expression, Node, Var

ROOT_OFFSET = 1e-14  # keeps a root's slope finite for solvers that know no Expr_if

_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "log": lambda a: 1 / a,
    "log10": lambda a: 1 / (math.log(10) * a),
    "sin": pyo.cos,
    "cos": lambda a: -pyo.sin(a),
    "tan": lambda a: 1 / pyo.cos(a) ** 2,
    "atan": lambda a: 1 / (1 + a**2),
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
_BRANCHING = (pe.Expr_ifExpression, MaxExpression, MinExpression)

Gradient = dict[int, Expression]  # by the id of each variable that occurs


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
        self._known_slopes: Memo = {}
        self._known_branches: Memo = {}

    def __call__(self, expression: Expression) -> Gradient:
        varying: dict[int, Node] = {}  # the nodes that hold a variable, each after its arguments

        def leaf(node: Node) -> None:
            if id(node) in self._wanted or (_is_branching(node) and self._of_branches(node)):
                varying[id(node)] = node

        def combine(node: Node, _: list[None]) -> None:
            if not varying.keys().isdisjoint(map(id, node.args)):
                varying[id(node)] = node

        fold(expression, leaf, combine, {}, _is_branching)
        # By node, the terms of the expression's derivative with respect to it.
        terms: dict[int, list[Expression]] = defaultdict(list, {id(expression): [1]})
        for key, node in reversed(varying.items()):
            if key in self._wanted:
                continue
            weight = _total(terms.pop(key))
            for inner, slope in self._local_gradient(node, varying):
                terms[inner].append(weight * slope)
        return {key: _total(parts) for key, parts in terms.items() if key in self._wanted}

    def _local_gradient(
        self, node: Node, varying: dict[int, Node]
    ) -> Iterable[tuple[int, Expression]]:
        """The ids of the varying nodes that this one reads, each with the derivative for it."""
        if _is_branching(node):
            return self._of_branches(node).items()
        if id(node) not in self._known_slopes:
            varies = [id(argument) in varying for argument in node.args]
            triples = zip(node.args, self._slopes(node, varies), varies, strict=True)
            slopes = [(id(argument), slope) for argument, slope, wanted in triples if wanted]
            self._known_slopes[id(node)] = node, slopes
        return self._known_slopes[id(node)][1]

    def _of_branches(self, node: Node) -> Gradient:
        """Each branch is differentiated alone, since the one not taken may have no value."""
        if id(node) in self._known_branches:
            return self._known_branches[id(node)][1]
        if isinstance(node, pe.Expr_ifExpression):
            condition, then, otherwise = node.arg(0), self(node.arg(1)), self(node.arg(2))
            gradient = {
                key: pyo.Expr_if(condition, then.get(key, 0), otherwise.get(key, 0))
                for key in then | otherwise
            }
        else:
            result, *others = node.args
            for other in others:
                first = result >= other if isinstance(node, MaxExpression) else result <= other
                result = pyo.Expr_if(first, result, other)
            gradient = self(result)
        self._known_branches[id(node)] = node, gradient
        return gradient

    def _slopes(self, node: Node, varies: list[bool]) -> list[Expression]:
        """The derivative of a node for each argument that `varies`."""
        if isinstance(node, pe.ProductExpression):
            return [node.arg(1), node.arg(0)]
        if isinstance(node, pe.SumExpression) or node.is_named_expression_type():
            return [1] * len(varies)
        if isinstance(node, pe.NegationExpression):
            return [-1]
        if isinstance(node, pe.DivisionExpression):
            top, bottom = node.args
            return [1 / bottom if varies[0] else 0, -top / bottom**2 if varies[1] else 0]
        if isinstance(node, pe.PowExpression):
            base, exponent = node.args
            if is_constant(exponent) and not 0 <= pyo.value(exponent) < 1:
                return [exponent * base ** (exponent - 1), 0]
            return [
                exponent * self._off_zero(base, exponent) ** (exponent - 1) if varies[0] else 0,
                node * pyo.log(self._off_zero(base)) if varies[1] else 0,
            ]
        if isinstance(node, pe.ExternalFunctionExpression):
            return self._external_slopes(node)
        if node.getname() == "exp":
            return [node]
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


def _is_branching(node: Node) -> bool:
    return isinstance(node, _BRANCHING)


def _total(terms: list[Expression]) -> Expression:
    return sum(terms[1:], terms[0])
