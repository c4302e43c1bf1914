"""Differentiable stand-ins for max and min. Both are off by at most width / 2, where p = q."""

from typing import Any

from pyomo.environ import sqrt


def smooth_max(p: Any, q: Any, width: Any) -> Any:
    """max(p, q), rounded over ``width``. All three are in the same unit."""
    return (p + q + sqrt((p - q) ** 2 + width**2)) / 2


def smooth_min(p: Any, q: Any, width: Any) -> Any:
    """min(p, q), rounded over ``width``. All three are in the same unit."""
    return (p + q - sqrt((p - q) ** 2 + width**2)) / 2
