"""Decisions to and from the unit box: scales, steps and integers."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.nlp.warp import Warp
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.declaration import STEP_ROUNDING, Decision

EVEN_DECADES = 6  # a lower bound that is further down is ever more likely to stand for zero
SWITCH = 0.1  # on the unit box: a move that leads to another option
TYPED_DIGITS = 12
SAME_VALUE = 1e-5  # on the unit box


class Space:
    """The box of the decisions. Points are arrays (N, decisions) in the model's units.

    All sampling and all distances are on the unit box, which `warp` maps the whole box onto.

    A decision with a step lies on a grid, whose values are numbered by their level. An integer
    is a decision whose step is 1 unless it has another, and one with `values` has an uneven grid.

    Attributes:
        lower, upper: the least and the greatest value, which lie on the grid.
        scales: "auto", "linear" or "log" for each decision, as declared.
        steps: for each decision, the least; 0 for a continuous one.
        is_integer: which Vars are integers. `is_stepped` includes them.
        is_choice: which are choices. Their levels have no order, and any two lie 1 apart.
        is_recourse: which are no settings of a run. They add nothing to a distance.
        held: by position, the one value of each decision that is given, and of each condition.
    """

    def __init__(self, decisions: Sequence[Decision]) -> None:
        self.scales = [decision.scale for decision in decisions]
        self.is_integer = np.array([decision.var.is_integer() for decision in decisions])
        self.steps = np.array([decision.spacing for decision in decisions], dtype=float)
        self.is_stepped = self.steps > 0
        self._uneven = {j: np.array(d.values) for j, d in enumerate(decisions) if d.values}
        self._has_grid = any(decision.step or decision.values for decision in decisions)
        self.held: dict[int, float] = {}
        self.is_choice = np.array([bool(options_of(decision.var)) for decision in decisions])
        self.is_recourse = np.array([decision.recourse for decision in decisions])
        self.lower, self.upper = np.array([decision.range for decision in decisions], float).T
        grids = map(_in_whole_numbers, self.lower.tolist(), self.steps.tolist())
        self._origin, self._stride, self._divisor = np.array(list(grids)).T
        top = self._at_level(np.floor(self._level(self.upper) + STEP_ROUNDING))
        self.upper = np.where(self.is_stepped, top, self.upper)
        self.varies = self.upper > self.lower
        # Between two levels there is nothing to resolve, however many decades lie there.
        shift = np.maximum(self.steps - self.lower, 0.0) * (self.lower > 0)
        shares = map(_log_share, self.scales, self.lower + shift, self.upper + shift)
        self.warp = Warp(self.lower, self.upper, np.array(list(shares)), shift)
        self.width = self.warp.width

    @property
    def allows_replicates(self) -> bool:
        """Whether a noisy run may be suggested again; not on a grid of `step`s or `values`."""
        return (
            bool((self.varies & ~self.is_stepped & ~self.is_recourse).any()) or not self._has_grid
        )

    @property
    def counts(self) -> np.ndarray:
        """How many values each decision can take."""
        levels = np.round(self._level(self.upper) - self._level(self.lower)) + 1
        return np.where(self.is_stepped, levels, np.where(self.varies, np.inf, 1.0))

    @property
    def size(self) -> float:
        """The number of points in the box; infinite if a continuous decision varies."""
        return math.prod(self.counts.tolist())

    def every_point(self) -> np.ndarray:
        moves = np.array(list(itertools.product(*(range(int(n)) for n in self.counts))))
        return self.after_steps(self.lower, moves)

    def after_steps(self, points: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The points, each stepped decision moved by so many levels."""
        there = self._at_level(np.round(self._level(points)) + moves)
        return np.clip(np.where(self.is_stepped, there, points), self.lower, self.upper)

    def steps_from_lower(self, points: np.ndarray) -> np.ndarray:
        """For each stepped decision, how many levels the nearest lies above the least."""
        levels = self._level(self.snapped(points)) - self._level(self.lower)
        return np.round(levels * self.is_stepped).astype(int)

    def holding(self, held: Mapping[int, float]) -> Self:
        """The part with these values by position, which need not lie in the box or on its grid."""
        part = copy.copy(self)
        part.held = self.held | dict(held)
        part.lower, part.upper = part.with_held(self.lower), part.with_held(self.upper)
        is_held = np.isin(range(len(self.lower)), list(held))
        part.varies = self.varies & ~is_held
        part.is_stepped = self.is_stepped & (self.is_integer | ~is_held)
        return part

    def with_held(self, points: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """The points with the `held` values, or with those `among` some decisions."""
        moved = np.array(points, dtype=float)
        moved[..., list(self.held)] = list(self.held.values())
        return np.where(among, moved, points)

    def differences(self, points: np.ndarray) -> np.ndarray:
        """(N, decisions): in which of the `held` values each point differs."""
        return self.gaps(points, self.with_held(points)) > SAME_VALUE

    def around(self, centre: np.ndarray, radius: float | np.ndarray) -> Self:
        """The part within `radius` of `centre` on the unit box, widened to the next levels."""
        part = copy.copy(self)
        unit = self.to_unit(self.snapped(centre))
        radius = np.where(self.is_choice & (radius > 0), 1.0, radius)
        part.lower = self._rounded(self.warp.from_unit(unit - radius), up=False)
        part.upper = self._rounded(self.warp.from_unit(unit + radius), up=True)
        return part

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Places on the unit box of the whole space, also if this is a part of it."""
        return self.warp.to_unit(points)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Spread the unit box over this space, or this part. An end level takes a full share."""
        low = self.to_unit(self.lower - self.steps / 2)
        high = self.to_unit(self.upper + self.steps / 2)
        points = self.warp.from_unit(low + unit * (high - low))
        if uneven := list(self._uneven):
            levels = self.after_steps(self.lower, np.floor(unit * np.minimum(self.counts, 2**53)))
            points[..., uneven] = levels[..., uneven]
        return self.snapped(
            np.where(unit <= 0, self.lower, np.where(unit >= 1, self.upper, points))
        )

    def moved(self, points: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The points after these moves on the unit box. A long move changes a choice's option."""
        moved = self.warp.from_unit(self.to_unit(points) + moves)
        if self.is_choice.any():
            counts = np.where(self.is_choice, self.counts, 1)
            turn = 1 + np.floor(np.abs(moves) * 1e6) % np.maximum(counts - 1, 1)
            other = self.lower + (points - self.lower + turn * (np.abs(moves) > SWITCH)) % counts
            moved = np.where(self.is_choice, other, moved)
        return self.snapped(moved)

    def gaps(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """For each decision, how far the points lie from the others on the unit box."""
        gaps = np.abs(self.to_unit(points) - self.to_unit(others))
        return np.where(self.is_choice, gaps > 0, gaps) * ~self.is_recourse

    def distances(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The distances on the unit box, as an array (points, others)."""
        if (ordered := ~self.is_choice & ~self.is_recourse).all():
            return cdist(self.to_unit(points), self.to_unit(others))
        squares = cdist(*(self.to_unit(p) * ordered for p in (points, others)), "sqeuclidean")
        for j in np.flatnonzero(self.is_choice):
            squares += points[:, j, None] != others[:, j]
        return np.sqrt(squares)

    def nearest(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, which of the others is nearest, and how far on the unit box."""
        distances = self.distances(points, others)
        return distances.argmin(axis=1), distances.min(axis=1)

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """The nearest points within the bounds and on the grid."""
        if self.is_stepped.any():
            points = np.where(
                self.is_stepped, self._at_level(np.round(self._level(points))), points
            )
        return np.clip(points, self.lower, self.upper)

    def neighbours(self, points: np.ndarray) -> np.ndarray:
        """(..., moves, decisions): each of the points one step up or down in one decision, or with
        another option in one choice."""
        moves = np.eye(len(self.steps))[self.is_stepped & self.varies & ~self.is_choice]
        near = [self.after_steps(points[..., None, :], np.vstack([moves, -moves]))]
        for j in np.flatnonzero(self.is_choice):
            count = int(self.counts[j])
            near.append(np.repeat(points[..., None, :], count - 1, axis=-2))
            turned = near[-1][..., j] - self.lower[j] + np.arange(1, count)
            near[-1][..., j] = self.lower[j] + turned % count
        return self.snapped(np.concatenate(near, axis=-2))

    def corners(self, point: np.ndarray, most: int) -> np.ndarray:
        """Points of the grid around this one: the nearest first, then up to `most` others."""
        below, above = self._rounded(point, up=False), self._rounded(point, up=True)
        between = np.flatnonzero(below < above)
        if 2 ** len(between) <= most:
            ups = np.array(list(itertools.product((False, True), repeat=len(between))), dtype=bool)
        else:
            ups = np.random.default_rng(0).random((most, len(between))) < 0.5
        corners, nearest = np.tile(below, (len(ups), 1)), self.snapped(point)
        corners[:, between] = np.where(ups, above[between], below[between])
        return np.vstack([nearest, corners[(corners != nearest).any(axis=1)]])

    def _rounded(self, points: np.ndarray, *, up: bool) -> np.ndarray:
        level = self._level(points)
        level = np.ceil(level - STEP_ROUNDING) if up else np.floor(level + STEP_ROUNDING)
        points = np.where(self.is_stepped, self._at_level(level), points)
        return np.clip(points, self.lower, self.upper)

    def _level(self, points: np.ndarray) -> np.ndarray:
        level = (points * self._divisor - self._origin) / self._stride
        for j, values in self._uneven.items():
            level[..., j] = np.interp(points[..., j], values, range(len(values)))
        return level

    def _at_level(self, level: np.ndarray) -> np.ndarray:
        points = (self._origin + level * self._stride) / self._divisor
        for j, values in self._uneven.items():
            points[..., j] = np.interp(level[..., j], range(len(values)), values)
        return np.minimum(points, self.upper)


def _log_share(scale: str, lower: float, upper: float) -> float:
    """How much of the unit interval is logarithmic.

    On a narrow range the two scales agree, so "auto" needs no threshold between them.
    """
    if scale == "linear" or not 0 < lower < upper:
        return 0.0
    if scale == "log":
        return 1.0
    return EVEN_DECADES / max(math.log10(upper) - math.log10(lower), EVEN_DECADES) / 2


def _in_whole_numbers(lower: float, step: float) -> tuple[float, float, float]:
    """A grid as (origin + level * stride) / divisor.

    With whole numbers above a power of ten, only the division rounds, and it gives the number that
    one would type: 3 / 10 is 0.3, whereas 3 * 0.1 is not.
    """
    if not step:
        return 0.0, 1.0, 1.0
    typed = [Decimal(f"{value:.{TYPED_DIGITS}g}") for value in (lower, step)]
    if not np.allclose(np.array(typed, dtype=float), (lower, step), rtol=1e-15, atol=0):
        return lower, step, 1.0
    divisor = 10 ** max(0, *(-int(value.as_tuple().exponent) for value in typed))
    return float(typed[0] * divisor), float(typed[1] * divisor), float(divisor)
