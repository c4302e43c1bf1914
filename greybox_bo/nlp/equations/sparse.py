"""LU factors of a sparse square matrix whose entries change while its pattern stays."""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu


class Factors:
    def __init__(self, lu: SuperLU, columns: np.ndarray) -> None:
        self._lu, self._columns = lu, columns  # column j of the matrix is `columns[j]` of `lu`

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._lu.solve(right)[self._columns]

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        moved = np.empty_like(right)
        moved[self._columns] = right
        return self._lu.solve(moved, "T")


class SquarePattern:
    """A matrix made of the `chosen` among a list of entries, which lie at `rows` and `columns`.

    One that is `triangular` is solved by plain substitution: no fill, and immune to scaling.
    """

    def __init__(
        self,
        size: int,
        rows: np.ndarray,
        columns: np.ndarray,
        chosen: np.ndarray,
        triangular: bool = False,
    ) -> None:
        rows, columns = rows[chosen], columns[chosen]
        self._pivoting = 0.0 if triangular else 1.0
        self._columns = np.arange(size)
        if not triangular:
            # The order that saves fill depends on the pattern alone, so it is found only once.
            anything = np.random.default_rng(0).uniform(1, 2, len(chosen))
            self._columns = splu(csc_array((anything, (rows, columns)), (size, size))).perm_c
        columns = self._columns[columns]
        order = np.lexsort((rows, columns))
        starts = np.searchsorted(columns[order], np.arange(size + 1))
        indices = rows[order].astype(np.intc), starts.astype(np.intc)
        self._matrix = csc_array((np.ones(len(chosen)), *indices), shape=(size, size))
        self._order = chosen[order]

    def factors(self, entries: np.ndarray) -> Factors:
        """Raises ArithmeticError if the matrix is singular."""
        self._matrix.data[:] = entries[self._order]
        try:
            # A flowsheet's columns are too sparse to gain from being taken in groups.
            lu = splu(self._matrix, "NATURAL", self._pivoting, relax=1, panel_size=1)
        except RuntimeError as error:
            raise ArithmeticError("the equations are singular at this point") from error
        return Factors(lu, self._columns)
