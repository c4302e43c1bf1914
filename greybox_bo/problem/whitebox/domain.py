"""Where a suggestion may lie: in the space, and within the limits that do not depend on y."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import downstream, needed_for
from greybox_bo.problem.space import Space
from greybox_bo.problem.whitebox.equations import WhiteBox
from greybox_bo.problem.whitebox.limits import LimitSet

PROJECTION_STEPS = 25
MOST_STEPPED_BACK = 200  # points; each costs two more for every stepped decision
PROBE = 1e-7  # finite-difference step, on the unit box
ENOUGH = 0.25  # of the points admitted as they are, projecting the rest is not worth its time


class Domain(Space):
    """A space with limits.

    It keeps the limits that follow from the decisions in closed form, which are cheap at any
    number of points. With `implicit` it also keeps those that need Newton's method.
    """

    def __init__(self, white: WhiteBox, implicit: bool = False) -> None:
        super().__init__(white.decisions)
        self._white = white
        self._implicit: list[Domain] = []  # made when first needed, and shared by all parts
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
    def is_learned(self) -> np.ndarray:
        """Which decisions reach a GP, a law or a reading. What the others do is known exactly."""
        white = self._white
        inputs = set(white.read.tolist()).union(*white.inputs_of.values())
        upstream = inputs.union(*(block.reads for block in needed_for(white.blocks, inputs)))
        return np.isin(white.x, list(upstream))

    @cached_property
    def whole(self) -> "Domain":
        """The domain with every limit that does not depend on y."""
        if not self.implicit_limits:
            return self
        if not self._implicit:
            self._implicit.append(Domain(self._white, implicit=True))
        return self._implicit[0].holding(self.held)

    def holding(self, held: Mapping[int, float]) -> Self:
        part = super().holding(held)
        vars(part).pop("whole", None)
        return part

    def holds(self, points: np.ndarray) -> np.ndarray:
        if not self.limits:
            return np.ones(len(points), dtype=bool)
        g, tolerance = self.excess(points)
        return np.asarray((g <= tolerance).all(axis=1))

    def excess(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g for each of the `limits`, and how far above zero it may be, each (N, limits)."""
        return self._limits(self._solved(points))

    def admitted(self, points: np.ndarray, *, move_all: bool = False) -> np.ndarray:
        """The points that obey the limits, once others have been moved onto them if need be."""
        points, holds = self.onto_limits(points, move_all=move_all)
        return points[holds]

    def onto_limits(self, points: np.ndarray, *, move_all: bool) -> tuple[np.ndarray, np.ndarray]:
        """All the points, moved as by `admitted`, and which of them then obey the limits."""
        points = self._with_open_options(points)
        holds = self.holds(points)
        if holds.all() or (holds.mean() >= ENOUGH and not move_all):
            return points, holds
        moved = points[~holds]
        has_grid = (self.is_stepped & self.varies).any()
        if has_grid:
            moved = self.snapped(self._projected(moved, self.varies & ~self.is_choice))
        points = points.copy()
        points[~holds] = self._projected(moved, self.varies & ~self.is_stepped)
        holds = self.holds(points)
        if has_grid and not holds.all() and (move_all or holds.mean() < ENOUGH):
            # Rounding has carried these off a limit again, and one step mostly leads back.
            rows = np.flatnonzero(~holds)[: self._system.affordable(MOST_STEPPED_BACK)]
            near = self.neighbours(points[rows])
            works = self.holds(np.vstack(list(near))).reshape(near.shape[:2])
            points[rows] = near[np.arange(len(rows)), works.argmax(axis=1)]
            holds[rows] = works.any(axis=1)
        return points, holds

    def _with_open_options(self, points: np.ndarray) -> np.ndarray:
        """Replace each option that is ruled out, since few random points might avoid them all."""
        for j in np.flatnonzero(self.is_choice):
            allowed = self._white.decisions[j].var.allowed
            if len(rows := np.flatnonzero(~np.isin(points[:, j], allowed))):
                points = points.copy()
                points[rows, j] = np.random.default_rng(j).choice(allowed, len(rows))
        return points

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
        """Gauss-Newton steps of least length on the unit box, onto the limits that are broken.

        On that box a decision at the low end of many decades hardly moves. Where that is not
        enough, the later steps measure length as a share of each range.
        """
        points = points.copy()
        if not movable.any():
            return points
        live, values = np.arange(len(points)), None
        aimed_at = np.tile([not limit.is_bound for limit in self.limits], (len(points), 1))
        for count in range(PROJECTION_STEPS):
            values = self._solved(points[live], values)
            g, tolerance = self._limits(values)
            aimed_at[live] |= g > tolerance  # a trace flow may stay just outside its bound
            going = (aimed_at[live] & (g > tolerance * 1e-6)).any(axis=1)
            going &= np.isfinite(g).all(axis=1)
            live, g, tolerance, values = live[going], g[going], tolerance[going], values[going]
            if not len(live):
                break
            here, active = points[live], aimed_at[live] & (g > -tolerance)
            lengths = np.broadcast_to(self.width, here.shape)
            if count < PROJECTION_STEPS // 2:
                lengths = self.warp.slope(here)
            probes = np.where(here - self.lower < self.upper - here, PROBE, -PROBE)
            jacobian = np.zeros((*g.shape, len(movable)))
            for j in np.flatnonzero(movable):
                there = here.copy()
                there[:, j] += probes[:, j] * lengths[:, j]
                probed = self._limits(self._solved(there, values))[0]
                jacobian[:, :, j] = (probed - g) / probes[:, j, None]
            norms = np.linalg.norm(jacobian, axis=2)
            active &= np.isfinite(norms) & (norms > 0)
            rows = active.any(axis=0)
            weight = np.divide(1, norms, out=np.zeros_like(g), where=active)[:, rows, None]
            jacobian, target = np.nan_to_num(jacobian[:, rows]) * weight, g[:, rows, None] * weight
            step = -(np.linalg.pinv(jacobian, rtol=1e-6) @ target)[..., 0]
            blocked = ((here <= self.lower) & (step < 0)) | ((here >= self.upper) & (step > 0))
            step = -(np.linalg.pinv(jacobian * ~blocked[:, None], rtol=1e-6) @ target)[..., 0]
            points[live] = np.clip(here + step * movable * lengths, self.lower, self.upper)
        return points
