"""Finite differences whose steps suit the function, its bounds and its domain."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

# Steps are powers of two, which add to a point without rounding.
LONGEST_STEP = 2.0**-10  # of the argument, or of 1 if that is larger
SHORTEST_STEP = 2.0**-46  # of the argument, or of 1 if the argument is zero
SHRINK = 8
MOST_STEPS = 40
ROUNDING = 4 * np.finfo(float).eps  # of a function's value
SLOPE_ERROR, CURVATURE_ERROR = 1e-8, 1e-5  # relative; a step with less is short enough
RESOLVED = 1e-3  # an error that grows again from below this is the function's own noise

Bounds = tuple[float, float]
Point = tuple[float, ...]
Function = Callable[[Point], Any]  # NaN where it is undefined
_Change = TypeVar("_Change", float, np.ndarray)


class Stencil(NamedTuple):
    """Three points along one argument: around the point, or on one side of it."""

    step: float  # its sign gives the side
    central: bool

    @property
    def offsets(self) -> tuple[float, float]:
        return self.step, (-1 if self.central else 2) * self.step

    def slope(self, first: _Change, second: _Change) -> _Change:
        """From the function's changes at the two `offsets`."""
        return (first - second if self.central else 4 * first - second) / (2 * self.step)


def differentiate(
    target: Function, times: int, point: Point, value: Function, bounds: Sequence[Bounds]
) -> np.ndarray:
    """Differentiate `target` so many `times`; each adds a first axis over the arguments.

    The steps are chosen on `value`, of which `target` is a derivative, or the function itself.
    An argument whose bounds coincide is a constant.
    """
    tolerance = SLOPE_ERROR if times == 1 else CURVATURE_ERROR
    stencils = {
        i: _stencil(value, point, i, limits, tolerance)
        for i, limits in enumerate(bounds)
        if limits[0] < limits[1]
    }
    # Differences of differences reach further, and must stay among the points that were tried.
    share = 2.0 ** (1 - times)

    def nested(at: Point, depth: int) -> np.ndarray:
        if depth == 0:
            return np.asarray(target(at), dtype=float)
        here = nested(at, depth - 1)
        slopes = np.zeros((len(at), *here.shape))
        for i, found in stencils.items():
            if found is None:
                slopes[i] = np.nan
                continue
            stencil = found._replace(step=found.step * share)
            ends = (nested(_moved(at, i, offset), depth - 1) for offset in stencil.offsets)
            slopes[i] = stencil.slope(*(end - here for end in ends))
        return slopes

    return nested(point, times)


def _stencil(
    value: Function, point: Point, i: int, bounds: Bounds, tolerance: float
) -> Stencil | None:
    """The longest stencil whose parabola predicts the values on the next shorter one."""
    centre = value(point)

    def change(offset: float) -> float:
        return float(value(_moved(point, i, offset)) - centre)

    stencils = _possible(change, point[i], bounds)
    best = longer = next(stencils, None)
    least = math.inf
    for shorter in stencils:
        assert longer is not None
        first, second = map(change, longer.offsets)
        slope = longer.slope(first, second)
        bend = (first - slope * longer.step) / longer.step / longer.step
        miss = max(abs(change(h) - slope * h - bend * h * h) for h in shorter.offsets)
        size = max(abs(change(h)) for h in shorter.offsets)
        if miss <= ROUNDING * abs(centre) + tolerance * size:
            return longer
        if size == 0 and least < math.inf:  # below the resolution of the function
            break
        error = miss / size if size else math.inf
        if error < least / 2 or least == math.inf:
            best, least = (longer if size else shorter), error
        elif least < RESOLVED:
            break
        longer = shorter
    return best


def _possible(change: Callable[[float], float], x: float, bounds: Bounds) -> Iterator[Stencil]:
    """Ever shorter stencils that lie within the bounds and the function's domain."""
    lower, upper = bounds
    if max(lower - x, x - upper) > LONGEST_STEP * max(abs(x), 1.0):
        lower, upper = -math.inf, math.inf  # the caller has left them already
    lower, upper = min(lower, x), max(upper, x)
    step = LONGEST_STEP * 2.0 ** math.floor(math.log2(max(abs(x), 1.0)))
    for _ in range(MOST_STEPS):
        for stencil in (Stencil(step, True), Stencil(step, False), Stencil(-step, False)):
            inside = all(lower <= x + offset <= upper for offset in stencil.offsets)
            if inside and all(math.isfinite(change(offset)) for offset in stencil.offsets):
                yield stencil
                break
        step /= SHRINK
        if step < SHORTEST_STEP * (abs(x) or 1.0):
            return


def _moved(point: Point, i: int, offset: float) -> Point:
    return (*point[:i], point[i] + offset, *point[i + 1 :])
