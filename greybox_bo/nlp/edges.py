"""Functions that are defined at the edge of their domain, but infinitely steep there.

A unit that is switched off puts its size at such an edge: (n * size)**0.6 at n = 0. The chain rule
then multiplies an infinite slope by zero. Any finite slope gives the right product, zero, so these
forms have one exactly at the edge. Their values everywhere, and all slopes elsewhere, are exact.
"""

import math
from typing import Any

import casadi as ca

# Not zero, or a solver that starts at the edge would take it for a stationary point. Not round, so
# that a model's own coefficient does not cancel it.
EDGE_SLOPE = 123.4


def power(base: Any, exponent: Any) -> ca.SX:
    """base**exponent, with finite derivatives at a base of zero."""
    base = ca.SX(base)
    if not isinstance(exponent, ca.SX):
        exponent = float(exponent)
        if not 0 < exponent < 2 or exponent == 1:
            return base**exponent
    edge = ca.logic_not(base) * (exponent >= 0)
    slope = EDGE_SLOPE * (exponent > 0) * (exponent < 1) + (exponent == 1)
    near = (exponent == 0) + base * (slope + base * (exponent == 2))
    return (1 - edge) * (base + edge) ** exponent + edge * near


def sqrt(argument: ca.SX) -> ca.SX:
    return power(argument, 0.5)


def asin(argument: ca.SX) -> ca.SX:
    edge, side = ca.eq(ca.fabs(argument), 1), ca.sign(argument)
    near = side * math.pi / 2 + EDGE_SLOPE * (argument - side)
    return ca.asin((1 - edge) * argument) + edge * near


def acos(argument: ca.SX) -> ca.SX:
    edge, side = ca.eq(ca.fabs(argument), 1), ca.sign(argument)
    near = (1 - side) * math.pi / 2 - EDGE_SLOPE * (argument - side)
    return (1 - edge) * ca.acos((1 - edge) * argument) + edge * near


def acosh(argument: ca.SX) -> ca.SX:
    edge = ca.eq(argument, 1)
    return (1 - edge) * ca.acosh(argument + edge) + edge * EDGE_SLOPE * (argument - 1)
