"""Differentiable stand-ins for a step, max and min. The last two are off by at most width / 2."""

from typing import Any

from pyomo.environ import sqrt, tanh


def smooth_step(distance: Any, below: Any, above: Any, width: Any) -> Any:
    """``below`` where ``distance`` is negative and ``above`` where positive, over ``width``."""
    return (below + above) / 2 + (above - below) / 2 * tanh(distance / width)


def smooth_max(p: Any, q: Any, width: Any) -> Any:
    """max(p, q), rounded over ``width``. All three are in the same unit."""
    return (p + q + sqrt((p - q) ** 2 + width**2)) / 2


def smooth_min(p: Any, q: Any, width: Any) -> Any:
    """min(p, q), rounded over ``width``. All three are in the same unit."""
    return (p + q - sqrt((p - q) ** 2 + width**2)) / 2
