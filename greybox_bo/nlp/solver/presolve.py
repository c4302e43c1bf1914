"""Linear equations with one unknown, solved before IPOPT starts.

IDAES's Initializers ask for this. Such a variable then gets its exact value, also where that lies
on a bound, which an interior-point method only approaches.
"""

from collections import defaultdict

import casadi as ca
import numpy as np

from greybox_bo.nlp import ipopt
from greybox_bo.nlp.maps import RELAXATION
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.translation.compiled import Row
from greybox_bo.nlp.translation.rows import RowSet


class PresolvedNlp:
    """`nlp` without the equations that are solved already. Equal bounds hold their variables."""

    def __init__(self, nlp: FullSpaceNlp) -> None:
        self._nlp = nlp
        lower, upper = self.bounds = nlp.bounds[0].copy(), nlp.bounds[1].copy()
        self.kept = np.ones(len(nlp.constraint_bounds[0]), dtype=bool)
        for row, column, value in _determined(nlp):
            lower[column] = upper[column] = value
            self.kept[row] = False
        low, high = nlp.constraint_bounds
        self.constraint_bounds = low[self.kept], high[self.kept]
        rows, columns = nlp.jacobian_pattern
        self._entries = self.kept[rows]
        renumbered = np.cumsum(self.kept) - 1
        self.jacobian_pattern = renumbered[rows[self._entries]], columns[self._entries]
        self.hessian_pattern = nlp.hessian_pattern
        self.objective, self.gradient = nlp.objective, nlp.gradient

    def is_usable(self) -> bool:
        """Whether it removes an equation and leaves no more equations than free variables."""
        equations = np.equal(*self.constraint_bounds).sum()  # too many if some are redundant
        return not self.kept.all() and equations <= np.less(*self.bounds).sum()

    def start(self, point: ipopt.Iterate) -> ipopt.Iterate:
        x = np.where(np.equal(*self.bounds), self.bounds[0], point.x)
        return ipopt.Iterate.at(x, int(self.kept.sum()))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._nlp.constraints(x)[self.kept]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._nlp.jacobian(x)[self._entries]

    def hessian(self, x: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
        return self._nlp.hessian(x, factor, self.in_all_rows(multipliers))

    def in_all_rows(self, multipliers: np.ndarray) -> np.ndarray:
        every = np.zeros(len(self.kept))
        every[self.kept] = multipliers
        return every


def _determined(nlp: FullSpaceNlp) -> list[tuple[int, int, float]]:
    """(row, column, value), in turn: one value may leave another equation with one unknown.

    An equation whose solution breaks a bound stays, so that IPOPT reports it.
    """
    linear = [i for i, row in enumerate(nlp.rows) if _is_linear_equation(nlp, row)]
    if not linear:
        return []
    rows = RowSet(nlp.compiled.translator, [nlp.rows[i] for i in linear])
    origin = nlp.values.copy()
    origin[nlp.free] = 0
    constants, slopes = (part[0].tolist() for part in rows.linearise(origin[None]))
    unknowns: list[dict[int, float]] = [{} for _ in linear]
    readers = defaultdict(list)
    columns = nlp.columns[rows.jacobian_slots].tolist()
    for i, column, slope in zip(rows.jacobian_rows.tolist(), columns, slopes, strict=True):
        if slope:
            unknowns[i][column] = slope
            readers[column].append(i)

    found, waiting = [], list(range(len(linear)))
    while waiting:
        if len(unknowns[i := waiting.pop()]) != 1:
            continue
        [(column, slope)] = unknowns[i].items()
        exact = 0.0 - constants[i] / slope
        value = float(np.clip(exact, nlp.bounds[0][column], nlp.bounds[1][column]))
        if abs(value - exact) * max(abs(slope), 1.0) <= RELAXATION:
            found.append((linear[i], column, value))
            for j in readers[column]:
                constants[j] += unknowns[j].pop(column) * value
                waiting.append(j)
    return found


def _is_linear_equation(nlp: FullSpaceNlp, row: Row) -> bool:
    if not (row.is_constraint and row.is_equality):
        return False
    # The first test is the fast one, but takes a step such as floor(x) for a constant.
    curved = ca.depends_on(row.gradient, nlp.compiled.translator.stack(row.variables))
    return not curved and row.source.body.polynomial_degree() == 1
