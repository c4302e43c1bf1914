"""Build CasADi expressions in few calls, since those calls are most of a translation's time."""

from collections.abc import Callable
from typing import TypeAlias

import casadi as ca

Translated: TypeAlias = ca.SX | float  # a constant stays a plain number


def symbolic(value: Translated) -> ca.SX:
    return value if isinstance(value, ca.SX) else ca.SX(value)


def binary(operation: int, left: Translated, right: Translated) -> ca.SX:
    """One of CasADi's OP_ codes, applied. Its Python operators take seven times as long."""
    return ca.SX.binary(operation, symbolic(left), symbolic(right))


def unary(operation: int, argument: Translated) -> ca.SX:
    return ca.SX.unary(operation, symbolic(argument))


def plus(left: Translated, right: Translated) -> Translated:
    if isinstance(left, ca.SX) or isinstance(right, ca.SX):
        return binary(ca.OP_ADD, left, right)
    return left + right


def times(left: Translated, right: Translated) -> Translated:
    if isinstance(left, ca.SX) or isinstance(right, ca.SX):
        return binary(ca.OP_MUL, left, right)
    return left * right


def template(formula: Callable[[ca.SX, ca.SX], ca.SX]) -> ca.Function:
    """Called on expressions, it writes `formula` out, in one call into CasADi instead of many."""
    arguments = ca.SX.sym("first"), ca.SX.sym("second")
    return ca.Function("template", arguments, [formula(*arguments)])
