"""Damped Newton iteration on independent blocks of one size, at many points at once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from greybox_bo.nlp.batch import CHUNK
from greybox_bo.nlp.rows import RowSet, SquarePattern
from greybox_bo.nlp.structure import Block
from greybox_bo.nlp.translate import Translator

STALLED_TOLERANCE = 1e-6  # enough where rounding noise stops all progress
RESOLUTION = 1e-15  # of an unknown whose solution is zero
SHORTEST_STEP = 1e-6
TO_BOUNDARY = 0.99  # the share of the way to a bound that one step may go
DENSE_UP_TO = 60  # unknowns in a block
ENTRIES_AT_ONCE = 1_000_000  # points times Jacobian entries; larger arrays outgrow the cache


class Effort(NamedTuple):
    evaluations: int
    tolerance: float  # a residual over the size of its equation's terms
    within_bounds: bool  # whether to look for a root within the bounds first


THOROUGH = Effort(80, 1e-11, within_bounds=True)  # for an observation
SCREENING = Effort(20, 1e-9, within_bounds=True)  # a stubborn candidate is not worth more
TRACKING = Effort(8, 1e-9, within_bounds=False)  # from the root at a point nearby


class NewtonStage:
    """Arrays are (points, blocks, unknowns); each block at each point has its own step length."""

    def __init__(
        self, translator: Translator, blocks: list[Block], bounds: tuple[np.ndarray, np.ndarray]
    ) -> None:
        rows = [row for block in blocks for row in block.rows]
        self._rows = RowSet(translator, rows)
        self._unknowns = np.array([block.unknowns for block in blocks])
        self._bounds = bounds[0][self._unknowns], bounds[1][self._unknowns]
        self._bounded = bool(np.isfinite(self._bounds).any())
        size = self._unknowns.shape[1]
        column = {slot: j % size for j, slot in enumerate(self._unknowns.ravel().tolist())}
        columns = np.array([column.get(s, -1) for s in self._rows.jacobian_slots.tolist()])
        self._own = np.flatnonzero(columns >= 0)
        self._places = self._rows.jacobian_rows[self._own], columns[self._own]
        # A row's entries stand together.
        self._row_starts = np.flatnonzero(np.diff(self._rows.jacobian_rows, prepend=-1))
        self._row_order = np.argsort(self._rows.jacobian_rows[self._row_starts])
        self._linear = all(
            row.gradient is not None
            and column.keys().isdisjoint(translator.slots_in(row.gradient[i]))
            for row in rows
            for i, slot in enumerate(row.variables)
            if slot in column
        )

    def __call__(self, values: np.ndarray, effort: Effort) -> None:
        """Solve in place, within the bounds if that works. NaN marks a block without solution."""
        size = max(ENTRIES_AT_ONCE // len(self._rows.jacobian_slots), CHUNK)
        for first in range(0, len(values), size):
            self._solve(values[first : first + size], effort)

    def _solve(self, values: np.ndarray, effort: Effort) -> None:
        start = values[:, self._unknowns]
        if self._linear:
            values[:, self._unknowns] = 0.0
        within_bounds = effort.within_bounds and self._bounded and not self._linear
        solved = self._iterate(values, effort, within_bounds)
        if within_bounds and not solved.all():
            again = np.flatnonzero(~solved.all(axis=1))
            part = values[again]
            unsolved = ~solved[again, :, None]
            part[:, self._unknowns] = np.where(unsolved, start[again], part[:, self._unknowns])
            solved[again] = self._iterate(part, effort, within_bounds=False)
            values[again] = part
        if not solved.all():
            found = values[:, self._unknowns]
            values[:, self._unknowns] = np.where(solved[..., None], found, np.nan)

    def _iterate(self, values: np.ndarray, effort: Effort, within_bounds: bool) -> np.ndarray:
        solved = np.zeros((len(values), len(self._unknowns)), dtype=bool)
        live, work = np.arange(len(values)), values.copy()  # the points still under way
        base = work[:, self._unknowns]  # the last accepted iterate
        if within_bounds:
            work[:, self._unknowns] = base = np.clip(base, *self._bounds)
        step, weights = np.zeros_like(base), np.zeros_like(base)
        merit, length = np.full(solved.shape, np.inf), np.ones(solved.shape)
        close, stuck = solved.copy(), solved.copy()
        for _ in range(effort.evaluations):
            trial = work[:, self._unknowns]
            residuals, entries = self._rows.linearise(work)
            residuals = residuals.reshape(trial.shape)
            terms = self._by_row(entries * work[:, self._rows.jacobian_slots])
            slack = np.abs(residuals) - RESOLUTION * self._by_row(entries)
            finite = np.isfinite(slack).all(axis=2)
            done = finite & (slack <= effort.tolerance * terms).all(axis=2)
            descends = ((weights * residuals) ** 2).sum(axis=2) < merit * (1 - 1e-4 * length)
            accept = done | (finite & descends & ~stuck)
            base = np.where(accept[..., None], trial, base)
            close = np.where(accept, (slack <= STALLED_TOLERANCE * terms).all(axis=2), close)
            stuck |= ~accept & (close | (length < SHORTEST_STEP) | np.isinf(merit))
            solved[live] = close
            values[live[:, None, None], self._unknowns] = base
            moving = ~(done | stuck)
            if not moving.any():
                break

            fresh = accept & moving
            step[fresh] = self._newton_step(entries, residuals, fresh)
            reach = np.abs(work)
            reach[:, self._unknowns] += np.abs(step)
            size = self._by_row(entries * reach[:, self._rows.jacobian_slots]) + np.abs(residuals)
            weights[fresh] = 1 / np.maximum(size[fresh], np.finfo(float).tiny)
            merit = np.where(fresh, ((weights * residuals) ** 2).sum(axis=2), merit)
            length = np.where(accept, 1.0, length / 3)
            move = np.where(moving[..., None], length[..., None] * step, 0.0)
            if within_bounds:
                move = np.clip(move, *(TO_BOUNDARY * (bound - base) for bound in self._bounds))
            work[:, self._unknowns] = base + move
            keep = moving.any(axis=1)
            if not keep.all():
                live, work, base, step, weights, merit, length, close, stuck = (
                    a[keep] for a in (live, work, base, step, weights, merit, length, close, stuck)
                )
        return solved

    def _by_row(self, entries: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(np.abs(entries), self._row_starts, axis=1)
        return sums[:, self._row_order].reshape(-1, *self._unknowns.shape)

    def _newton_step(
        self, entries: np.ndarray, residuals: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        count, size = self._unknowns.shape
        own, right = entries[:, self._own], -residuals[wanted]
        rows, columns = self._places
        if size > DENSE_UP_TO:
            for k, (point, block) in enumerate(np.argwhere(wanted)):
                pattern = self._patterns[block]
                try:
                    right[k] = splu(pattern.filled(own[point])).solve(right[k])
                except RuntimeError:  # singular
                    right[k] = np.nan
            return right
        matrices = np.zeros((len(own), count * size, size))
        matrices[:, rows, columns] = own
        matrices = matrices.reshape(len(own), count, size, size)[wanted]
        try:
            return np.linalg.solve(matrices, right[..., None])[..., 0]
        except np.linalg.LinAlgError:
            singular = np.linalg.slogdet(matrices)[0] == 0
            inverses = np.linalg.pinv(matrices[singular])
            right[singular] = (inverses @ right[singular, :, None])[..., 0]
            regular = np.linalg.solve(matrices[~singular], right[~singular, :, None])
            right[~singular] = regular[..., 0]
            return right

    @cached_property
    def _patterns(self) -> list[SquarePattern]:
        (rows, columns), (count, size) = self._places, self._unknowns.shape
        blocks = (np.flatnonzero(rows // size == block) for block in range(count))
        return [SquarePattern(size, rows % size, columns, entries) for entries in blocks]
