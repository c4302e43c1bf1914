"""Take out of an expression what its fixed Vars and Params switch off, as Pyomo's writers do."""

from contextlib import suppress
from typing import NamedTuple

import pyomo.core.expr as pe
import pyomo.environ as pyo

from greybox_bo.nlp.expressions import Memo, fold, rebuild
from greybox_bo.nlp.types import Expression, Node, Var

_NO_VALUE = (ArithmeticError, ValueError, TypeError)


class _Part(NamedTuple):
    expression: Expression
    value: float | None  # None unless it is a constant


class Pruner:
    """Drops terms with a factor of 0, exponents of 0 and 1, and branches that cannot be taken.

    A dropped term no longer restricts the domain, and an equation that is dropped whole no longer
    takes a degree of freedom.
    """

    def __init__(self) -> None:
        self._memo: Memo = {}
        self._variables: list[tuple[Var, bool]] = []  # each with whether it was fixed
        self._named: list[tuple[Node, Expression]] = []
        self._tests: dict[tuple[int, int], tuple[Expression, int, bool]] = {}

    def __call__(self, expression: Expression) -> Expression:
        return _as_part(fold(expression, self._leaf, self._combine, self._memo)).expression

    def is_current(self) -> bool:
        """Whether the model's present values would drop just the same."""
        return (
            all(variable.fixed == fixed for variable, fixed in self._variables)
            and all(named.expr is content for named, content in self._named)
            and all((_value(c) == number) == held for c, number, held in self._tests.values())
        )

    def _leaf(self, node: Node) -> _Part:
        if node.is_variable_type():
            self._variables.append((node, node.fixed))
            return _Part(node, node.value if node.fixed else None)
        return _Part(node, _value(node))

    def _combine(self, node: Node, args: list[_Part | float]) -> _Part:
        parts = [_as_part(argument) for argument in args]
        values = [part.value for part in parts]
        value = None
        if node.is_named_expression_type():
            self._named.append((node, node.expr))
            value = values[0]
        elif None not in values and not isinstance(node, pe.ExternalFunctionExpression):
            with suppress(*_NO_VALUE):
                value = node._apply_operation(values)
        elif (shorter := self._shortened(node, parts)) is not None:
            return shorter
        return _Part(rebuild(node, [part.expression for part in parts]), value)

    def _shortened(self, node: Node, parts: list[_Part]) -> _Part | None:
        if isinstance(node, pe.ProductExpression | pe.DivisionExpression):
            factors = parts if isinstance(node, pe.ProductExpression) else parts[:1]
            if any(self._equals(factor, 0) for factor in factors):
                return _Part(0, 0)
        elif isinstance(node, pe.PowExpression):
            if self._equals(parts[1], 0):
                return _Part(1, 1)
            if self._equals(parts[1], 1):
                return parts[0]
        elif isinstance(node, pe.Expr_ifExpression) and parts[0].value is not None:
            return parts[2] if self._equals(parts[0], 0) else parts[1]
        return None

    def _equals(self, part: _Part, number: int) -> bool:
        if part.value is None:
            return False
        holds = bool(part.value == number)
        if part.expression is not part.value:
            self._tests[id(part.expression), number] = part.expression, number, holds
        return holds


def _as_part(folded: _Part | float) -> _Part:
    return folded if isinstance(folded, _Part) else _Part(folded, folded)


def _value(constant: Expression) -> float | None:
    try:
        return pyo.value(constant, exception=False)
    except _NO_VALUE:
        return None
