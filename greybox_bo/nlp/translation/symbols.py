"""Build CasADi expressions in few calls, since those calls are most of a translation's time."""

from collections.abc import Callable
from typing import TypeAlias

import casadi as ca

Translated: TypeAlias = ca.SX | float  # a constant stays a plain number


def symbolic(value: Translated) -> ca.SX:
    return value if isinstance(value, ca.SX) else ca.SX(value)


def template(formula: Callable[[ca.SX, ca.SX], ca.SX]) -> ca.Function:
    """Called on expressions, it writes `formula` out, in one call into CasADi instead of many."""
    arguments = ca.SX.sym("first"), ca.SX.sym("second")
    return ca.Function("template", arguments, [formula(*arguments)])
