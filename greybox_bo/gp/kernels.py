"""Matérn correlations, in the form that keeps their derivatives finite at a data point."""

import math
from types import ModuleType

import numpy as np

from greybox_bo.nlp.types import Numeric

SMOOTHNESS = (1.5, 2.5, math.inf)
SMALLEST_DISTANCE = 1e-30  # stands in for r = 0, where each 1/r meets a factor that vanishes


def matern(
    nu: float, squared: Numeric, order: int, math_: ModuleType = np, scale: float = 1.0
) -> list[Numeric]:
    """[k0, ..., k_order] at these squared distances, where k0 = scale k(r), k_(i+1) = k_i'(r) / r.

    With d the scaled difference of two points, the gradient is k1 d and the Hessian
    k2 d d' + k1 I. `math_` supplies `exp` and `sqrt`: NumPy, or Pyomo for the algebraic form.
    """
    if nu == math.inf:
        decay = scale * math_.exp(-squared / 2)
        return [decay if i % 2 == 0 else -decay for i in range(order + 1)]
    a = math_.sqrt(2 * nu * squared + SMALLEST_DISTANCE**2)
    decay = scale * math_.exp(-a)
    if nu == 2.5:
        terms = (
            lambda: (1 + a * (1 + a / 3)) * decay,
            lambda: -5 / 3 * (1 + a) * decay,
            lambda: 25 / 3 * decay,
            lambda: -125 / 3 * decay / a,
        )
    else:
        terms = (
            lambda: (1 + a) * decay,
            lambda: -3 * decay,
            lambda: 9 * decay / a,
            lambda: -27 * (1 + a) * decay / a**3,
        )
    return [term() for term in terms[: order + 1]]
