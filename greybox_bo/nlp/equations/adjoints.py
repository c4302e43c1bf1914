"""How the solution of a square system moves when one of its equations or inputs does."""

import copy
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from greybox_bo.nlp.equations.sparse import SquarePattern
from greybox_bo.nlp.equations.structure import EquationBlock, downstream
from greybox_bo.nlp.translation.compiled import CompiledModel, Row
from greybox_bo.nlp.translation.rows import RowSet

Source = Row | int  # an equation, whose right-hand side moves; or a slot that is given


class Adjoints:
    """The derivatives of the slots `targets` with respect to the `sources`."""

    def __init__(
        self,
        compiled: CompiledModel,
        blocks: list[EquationBlock],
        sources: Sequence[Source],
        targets: Sequence[int],
    ) -> None:
        giving = {row: block.unknowns[0] for block in blocks for row in block.rows}
        moved = [giving[source] if isinstance(source, Row) else source for source in sources]
        reached = downstream(blocks, moved)
        blocks = [block for block in blocks if block.unknowns[0] in reached]
        equations = [row for block in blocks for row in block.rows]
        self._rows, size = RowSet(compiled.translator, equations), len(equations)
        column = np.full(compiled.size, -1)
        column[[slot for block in blocks for slot in block.unknowns]] = np.arange(size)
        rows, slots = self._rows.jacobian_rows, self._rows.jacobian_slots
        square = np.flatnonzero(column[slots] >= 0)
        self._square = SquarePattern(size, rows, column[slots], square, len(blocks) == size)
        self._size, self._column = size, column
        self._seeds = self._seeds_for(targets)
        number = {row: i for i, row in enumerate(equations)}
        self._count = len(sources)
        self._equations = [(j, number[s]) for j, s in enumerate(sources) if isinstance(s, Row)]
        self._inputs = [
            (j, np.flatnonzero(slots == s)) for j, s in enumerate(sources) if not isinstance(s, Row)
        ]

    def of(self, targets: Sequence[int]) -> "Adjoints":
        """The same for other targets."""
        other = copy.copy(self)
        other._seeds = self._seeds_for(targets)
        return other

    def _seeds_for(self, targets: Sequence[int]) -> np.ndarray:
        """A target that no source moves has none, and nor has a slot that is newer than this."""
        columns = [self._column[t] if t < len(self._column) else -1 for t in targets]
        return np.equal.outer(np.arange(self._size), columns).astype(float)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(N, targets, sources) at solved `values`; NaN where the equations are singular."""
        found = np.full((len(values), self._seeds.shape[1], self._count), np.nan)
        places, equations = np.reshape(self._equations, (-1, 2)).astype(int).T
        with np.errstate(all="ignore"):
            entries = self._rows.linearise(values)[1]
        for i in np.flatnonzero(np.isfinite(entries).all(axis=1)):
            with suppress(ArithmeticError):
                adjoints = self._square.factors(entries[i]).solve_transposed(self._seeds)
                found[i][:, places] = adjoints[equations].T
                for j, own in self._inputs:
                    found[i, :, j] = -entries[i, own] @ adjoints[self._rows.jacobian_rows[own]]
        return found
