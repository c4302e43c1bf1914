"""Newton's method on independent blocks of one size, at many points at once."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from greybox_bo.nlp.equations.sparse import SquarePattern
from greybox_bo.nlp.equations.structure import EquationBlock
from greybox_bo.nlp.translation.batch import CHUNK
from greybox_bo.nlp.translation.rows import RowSet
from greybox_bo.nlp.translation.translate import Translator
from greybox_bo.nlp.types import BoundArrays

STALLED_TOLERANCE = 1e-6  # enough where rounding noise stops all progress
RESOLUTION = 1e-15  # of an unknown whose solution is zero
SHORTEST_STEP = 1e-6
TINY = 1e-300
TO_BOUNDARY = 0.9  # the share of the way to a bound that one step may go
DENSE_UP_TO = 60  # unknowns in a block
ENTRIES_AT_ONCE = 1_000_000  # points times Jacobian entries; larger arrays outgrow the cache


class Attempt(NamedTuple):
    """One run of Newton's method from the start. A later one takes only what is left unsolved.

    Full steps cross the corner at which a phase appears, where a line search would creep: the
    equations of trace components get worse before they get better.
    """

    evaluations: int
    within_bounds: bool
    damped: bool  # whether a step must lower the residuals


class Effort(NamedTuple):
    tolerance: float  # a residual over the size of its equation's terms
    attempts: tuple[Attempt, ...]


# For an observation.
THOROUGH = Effort(
    1e-11, (Attempt(80, True, True), Attempt(40, True, False), Attempt(80, False, True))
)
# For a candidate: one that converges slowly is not worth more iterations.
SCREENING = Effort(1e-9, (Attempt(20, True, False), Attempt(12, False, True)))
# For a continuation step, which may have to shrink a vanishing phase by many decades.
WALKING = Effort(1e-9, (Attempt(25, True, False), Attempt(6, False, True)))
# For IPOPT's next iterate, from the root at the one before.
TRACKING = Effort(1e-9, (Attempt(14, True, False), Attempt(6, False, True)))


def kept_inside(start: np.ndarray, move: np.ndarray, bounds: BoundArrays) -> np.ndarray:
    """`move`, with each entry cut short of the bound that it would cross."""
    below, above = bounds[0] - start, bounds[1] - start
    least, most = np.where(below > 0, -np.inf, below), np.where(above < 0, np.inf, above)
    return np.minimum(np.maximum(move, TO_BOUNDARY * least), TO_BOUNDARY * most)


class NewtonStage:
    """Arrays are (points, blocks, unknowns); each block at each point has its own step length."""

    def __init__(
        self, translator: Translator, blocks: list[EquationBlock], bounds: BoundArrays
    ) -> None:
        rows = [row for block in blocks for row in block.rows]
        self._rows = RowSet(translator, rows)
        self.entries = len(self._rows.jacobian_slots)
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
        self._linear = not any(row.call for row in rows)
        if self._linear:
            slopes = ca.vertcat(*(row.gradient for row in rows)).nz[self._own.tolist()]
            self._linear = not ca.depends_on(slopes, translator.stack(column))

    def __call__(self, values: np.ndarray, effort: Effort) -> None:
        """Solve in place, within the bounds if that works. NaN marks a block without solution."""
        size = max(ENTRIES_AT_ONCE // self.entries, CHUNK)
        for first in range(0, len(values), size):
            self._solve(values[first : first + size], effort)

    def _solve(self, values: np.ndarray, effort: Effort) -> None:
        if self._linear:
            values[:, self._unknowns] = 0.0
        start = values[:, self._unknowns]
        first, *others = self._attempts(effort)
        solved = self._iterate(values, first, effort.tolerance)
        for attempt in others:
            if solved.all():
                return
            again = np.flatnonzero(~solved.all(axis=1))
            part = values[again]
            unsolved = ~solved[again, :, None]
            part[:, self._unknowns] = np.where(unsolved, start[again], part[:, self._unknowns])
            solved[again] = self._iterate(part, attempt, effort.tolerance)
            values[again] = part
        if not solved.all():
            found = values[:, self._unknowns]
            values[:, self._unknowns] = np.where(solved[..., None], found, np.nan)

    def _attempts(self, effort: Effort) -> list[Attempt]:
        if self._linear:
            return [effort.attempts[-1]]
        if self._bounded:
            return list(effort.attempts)
        return list(dict.fromkeys(a._replace(within_bounds=False) for a in effort.attempts))

    def _iterate(self, values: np.ndarray, attempt: Attempt, tolerance: float) -> np.ndarray:
        """Return a (points, blocks) mask of the solved blocks. The others' values are useless."""
        solved = np.zeros((len(values), len(self._unknowns)), dtype=bool)
        live: np.ndarray = np.arange(len(values))  # the points still under way
        work = values.copy()
        base = work[:, self._unknowns]  # the last accepted iterate
        if attempt.within_bounds and attempt.damped:
            work[:, self._unknowns] = base = np.clip(base, *self._bounds)
        step, weights = np.zeros((2, *base.shape))
        merit, error = np.full((2, *solved.shape), np.inf)
        length: np.ndarray = np.ones(solved.shape)
        moving = ~solved
        for _ in range(attempt.evaluations):
            residuals, entries = self._rows.linearise(work)
            residuals = residuals.reshape(base.shape)
            sizes = np.abs(residuals)
            terms = self._by_row(entries * work[:, self._rows.jacobian_slots])
            resolution = RESOLUTION * self._by_row(entries)
            latest = ((sizes - resolution) / (terms + TINY)).max(axis=2)
            if attempt.damped:
                gains = ((weights * residuals) ** 2).sum(axis=2) < merit * (1 - 1e-4 * length)
            else:
                gains = (latest < error) | (error > STALLED_TOLERANCE)
            is_finite = np.isfinite(resolution + sizes).all(axis=2)
            accept = moving & is_finite & (gains | (latest <= tolerance))
            base = np.where(accept[..., None], work[:, self._unknowns], base)
            error = np.where(accept, np.minimum(latest, 1 / TINY), error)
            can_retreat = (error > STALLED_TOLERANCE) & (error < np.inf) & (length >= SHORTEST_STEP)
            moving &= np.where(accept, error > tolerance, can_retreat)
            keep = moving.any(axis=1)
            if (fresh := accept & moving).any():
                row_sizes = terms + sizes + resolution
                step[fresh] = self._newton_step(entries, residuals, row_sizes, fresh)
                if attempt.damped:
                    reach = np.abs(work)
                    reach[:, self._unknowns] += np.abs(step)
                    sizes += self._by_row(entries * reach[:, self._rows.jacobian_slots])
                    weights[fresh] = 1 / (sizes[fresh] + TINY)
                    merit = np.where(fresh, ((weights * residuals) ** 2).sum(axis=2), merit)
            length = np.where(accept, 1.0, length / 3)
            if not keep.all():
                if not keep.any():
                    break
                solved[live] = error <= STALLED_TOLERANCE
                values[live[:, None, None], self._unknowns] = base
                live, work, base, step, weights, merit, error, length, moving = (
                    a[keep] for a in (live, work, base, step, weights, merit, error, length, moving)
                )
            move = np.where(moving[..., None], length[..., None] * step, 0.0)
            if attempt.within_bounds:
                move = kept_inside(base, move, self._bounds)
            work[:, self._unknowns] = base + move
        solved[live] = error <= STALLED_TOLERANCE
        values[live[:, None, None], self._unknowns] = base
        return solved

    def _by_row(self, entries: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(np.abs(entries), self._row_starts, axis=1)
        return sums[:, self._row_order].reshape(-1, *self._unknowns.shape)

    def _newton_step(
        self, entries: np.ndarray, residuals: np.ndarray, sizes: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """Each row is divided by its size: else pivoting leaves trace flows to rounding error."""
        count, size = self._unknowns.shape
        rows, columns = self._places
        sizes = np.where(sizes > 0, sizes, 1.0)
        own = entries[:, self._own] / sizes.reshape(len(sizes), -1)[:, rows]
        right = -residuals[wanted] / sizes[wanted]
        if size > DENSE_UP_TO:
            for k, (point, block) in enumerate(np.argwhere(wanted)):
                try:
                    right[k] = self._patterns[block].factors(own[point]).solve(right[k])
                except ArithmeticError:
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
