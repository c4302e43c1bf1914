"""Functions that are defined at the edge of their domain, but infinitely steep there.

A unit that is switched off puts its size at such an edge: (n * size)**0.6 at n = 0. The chain rule
then multiplies an infinite slope by zero. Any finite slope gives the right product, zero, so these
forms have one exactly at the edge. Their values everywhere, and all slopes elsewhere, are exact.
"""

import math

import casadi as ca
import pyomo.core.expr as pe
import pyomo.environ as pyo

from greybox_bo.nlp.expressions import evident_floor
from greybox_bo.nlp.translation.symbols import Translated, symbolic, template
from greybox_bo.nlp.types import Node

# Not zero, or a solver that starts at the edge would take it for a stationary point. Not round, so
# that a model's own coefficient does not cancel it.
EDGE_SLOPE = 123.4


def with_finite_slope(node: Node, args: list[Translated]) -> ca.SX | None:
    """A Pyomo node, applied to the translated `args`; None if it has no steep edge."""
    if isinstance(node, pe.PowExpression):
        exponent = args[1]
    elif not isinstance(node, pe.UnaryFunctionExpression):
        return None
    elif node.getname() == "sqrt":
        exponent = 0.5
    else:
        return _ARCS[node.getname()](ca.SX(args[0])) if node.getname() in _ARCS else None
    is_smooth = not isinstance(exponent, ca.SX) and (not 0 < exponent < 2 or exponent == 1)
    if is_smooth or evident_floor(node.arg(0)) > 0:
        return None
    return symbolic(_POWER(args[0], exponent))


def is_at_edge(node: Node) -> bool:
    """Whether a node that got a finite slope needs it at the model's present values."""
    argument, *exponent = (pyo.value(part, exception=False) for part in node.args)
    if node.getname() in _ARCS:
        return argument in (-1, 1)
    return bool(argument == 0 and all(p is None or (p < 2 and p % 1) for p in exponent))


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    edge = ca.logic_not(base) * (exponent >= 0)
    steeper = EDGE_SLOPE * (exponent > 0) * (exponent < 1) - exponent * (exponent > 1)
    return (base + edge) ** exponent + edge * (steeper * base - (exponent > 0))


def _asin(argument: ca.SX) -> ca.SX:
    edge, side = ca.eq(ca.fabs(argument), 1), ca.sign(argument)
    near = side * math.pi / 2 + EDGE_SLOPE * (argument - side)
    return ca.asin((1 - edge) * argument) + edge * near


def _acos(argument: ca.SX) -> ca.SX:
    edge, side = ca.eq(ca.fabs(argument), 1), ca.sign(argument)
    near = (1 - side) * math.pi / 2 - EDGE_SLOPE * (argument - side)
    return (1 - edge) * ca.acos((1 - edge) * argument) + edge * near


def _acosh(argument: ca.SX) -> ca.SX:
    edge = ca.eq(argument, 1)
    return (1 - edge) * ca.acosh(argument + edge) + edge * EDGE_SLOPE * (argument - 1)


_POWER = template(_power)
_ARCS = {"asin": _asin, "acos": _acos, "acosh": _acosh}
