"""Where a suggestion may lie: the box, integrality, and the limits that do not depend on y."""

import copy
import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.nlp.continuation import solve_or_walk
from greybox_bo.nlp.square import SquareSystem
from greybox_bo.nlp.structure import downstream, needed_for
from greybox_bo.problem.limits import LimitSet
from greybox_bo.problem.whitebox import WhiteBox

PROJECTION_STEPS = 25
PROBE = 1e-7  # finite-difference step, as a share of the box
ENOUGH = 0.25  # of the points admitted as they are, projecting the rest is not worth its time


class Domain:
    """Points are arrays (N, decisions) in the model's units.

    It keeps the limits that follow from the decisions in closed form, which are cheap at any
    number of points. With `implicit` it also keeps those that need Newton's method.
    """

    def __init__(self, white: WhiteBox, decisions: list[Any], implicit: bool = False) -> None:
        self.is_integer = np.array([variable.is_integer() for variable in decisions])
        lower, upper = (bound[white.x] for bound in white.bounds)
        self.lower = np.where(self.is_integer, np.ceil(lower), lower)
        self.upper = np.where(self.is_integer, np.floor(upper), upper)
        self.varies = self.upper > self.lower
        self.width = np.where(self.varies, self.upper - self.lower, 1.0)
        self._white, self._decisions = white, decisions
        certain = [block for block in white.blocks if block.unknowns[0] not in white.uncertain]
        iterated = white.uncertain | downstream(certain, white.system.iterated)
        # The numbers, among the white box's limits, of those that only `implicit` brings in.
        self.implicit_limits = [
            i
            for i, limit in enumerate(white.limits)
            if white.uncertain.isdisjoint(limit.slots) and not iterated.isdisjoint(limit.slots)
        ]
        left_out = white.uncertain if implicit else iterated
        self.limits = [limit for limit in white.limits if left_out.isdisjoint(limit.slots)]
        self._limits = LimitSet(white.compiled, self.limits)
        needed = needed_for(certain, (slot for limit in self.limits for slot in limit.slots))
        self._system = SquareSystem(white.compiled, needed, white.newton_bounds)

    @cached_property
    def whole(self) -> "Domain":
        """The domain with every limit that does not depend on y."""
        return Domain(self._white, self._decisions, True) if self.implicit_limits else self

    @property
    def size(self) -> float:
        """The number of points in the box; infinite if a continuous decision varies."""
        if (self.varies & ~self.is_integer).any():
            return math.inf
        return math.prod((self.upper - self.lower + 1).tolist())

    def around(self, centre: np.ndarray, reach: float) -> "Domain":
        """The part in which no decision is further from `centre` than this share of its range."""
        margin = np.where(self.is_integer, np.ceil(reach * self.width), reach * self.width)
        part, centre = copy.copy(self), self.snapped(centre)
        part.lower, part.upper = self.snapped(centre - margin), self.snapped(centre + margin)
        return part

    def every_point(self) -> np.ndarray:
        axes = (
            np.arange(low, high + 0.5) for low, high in zip(self.lower, self.upper, strict=True)
        )
        return np.array(list(itertools.product(*axes)))

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map the unit box onto the box, each integer value taking an equal share."""
        spread = self.upper - self.lower + self.is_integer
        return self.snapped(self.lower - self.is_integer / 2 + unit * spread)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lower) / self.width

    def nearest(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, which of the others is nearest, and how far on the unit box."""
        distances = cdist(points / self.width, others / self.width)
        return distances.argmin(axis=1), distances.min(axis=1)

    def snapped(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.is_integer, np.round(points), points), self.lower, self.upper)

    def holds(self, points: np.ndarray) -> np.ndarray:
        if not self.limits:
            return np.ones(len(points), dtype=bool)
        g, tolerance = self._limits(self._solved(points))
        return np.asarray((g <= tolerance).all(axis=1))

    def admitted(self, points: np.ndarray, *, move_all: bool = False) -> np.ndarray:
        """The points that obey the limits, once others have been moved onto them if need be."""
        holds = self.holds(points)
        if holds.all() or (holds.mean() >= ENOUGH and not move_all):
            return points[holds]
        moved = points[~holds]
        if (self.is_integer & self.varies).any():
            moved = self.snapped(self._projected(moved, self.varies))
        points = points.copy()
        points[~holds] = self._projected(moved, self.varies & ~self.is_integer)
        return points[self.holds(points)]

    def _solved(self, points: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """Values (N, slots) at these points, from solutions `near` them or the initial one."""
        if near is None:
            start = self._white.start if self._system.is_explicit else self._white.known(())[0]
            near = np.broadcast_to(start, (len(points), len(start)))
        values = near.copy()
        values[:, self._white.x] = points
        solve_or_walk(self._system, values, near.__getitem__, len(points))
        return values

    def _projected(self, points: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """Gauss-Newton steps of least length on the unit box, onto the limits that are broken."""
        points, live, values = points.copy(), np.arange(len(points)), None
        aimed_at = np.tile([not limit.is_bound for limit in self.limits], (len(points), 1))
        for _ in range(PROJECTION_STEPS * movable.any()):
            values = self._solved(points[live], values)
            g, tolerance = self._limits(values)
            aimed_at[live] |= g > tolerance  # a trace flow may stay just outside its bound
            going = (aimed_at[live] & (g > tolerance * 1e-6)).any(axis=1)
            going &= np.isfinite(g).all(axis=1)
            live, g, tolerance, values = live[going], g[going], tolerance[going], values[going]
            if not len(live):
                break
            here, active = points[live], aimed_at[live] & (g > -tolerance)
            jacobian = np.zeros((*g.shape, len(movable)))
            for j in np.flatnonzero(movable):
                probe = np.where(self.to_unit(here)[:, j] < 0.5, PROBE, -PROBE)
                there = here.copy()
                there[:, j] += probe * self.width[j]
                probed = self._limits(self._solved(there, values))[0]
                jacobian[:, :, j] = (probed - g) / probe[:, None]
            norms = np.linalg.norm(jacobian, axis=2)
            active &= np.isfinite(norms) & (norms > 0)
            rows = active.any(axis=0)
            weight = np.divide(1, norms, out=np.zeros_like(g), where=active)[:, rows, None]
            jacobian, target = np.nan_to_num(jacobian[:, rows]) * weight, g[:, rows, None] * weight
            step = -(np.linalg.pinv(jacobian, rtol=1e-6) @ target)[..., 0]
            blocked = ((here <= self.lower) & (step < 0)) | ((here >= self.upper) & (step > 0))
            step = -(np.linalg.pinv(jacobian * ~blocked[:, None], rtol=1e-6) @ target)[..., 0]
            points[live] = np.clip(here + step * movable * self.width, self.lower, self.upper)
        return points
