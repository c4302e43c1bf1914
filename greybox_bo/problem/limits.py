"""Every inequality and state bound of the white box, in the one form g <= 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from greybox_bo.nlp.compiled import CompiledModel, Row, row_bounds
from greybox_bo.nlp.rows import RowSet

TOLERANCE = 1e-8  # of the size of a limit's terms
ZERO_BOUND_SIZE = 1e-4  # lets rounding noise of 1e-12 pass a bound at zero


@dataclass(frozen=True, eq=False)
class Limit:
    """g = sign * (body - bound), where the body is a constraint's row or a variable's slot."""

    component: Any
    body: Row | int
    sign: int  # +1 for an upper limit, -1 for a lower one
    bound: float

    @property
    def name(self) -> str:
        return f"{self.component.name} ({'upper' if self.sign > 0 else 'lower'})"

    @property
    def slots(self) -> list[int]:
        return self.body.variables if isinstance(self.body, Row) else [self.body]


def limits_of(compiled: CompiledModel, rows: list[Row], slots: list[int]) -> list[Limit]:
    """One limit for each finite side of these rows and of these variables' bounds."""
    lower, upper = compiled.variable_bounds()
    sides: list[Any] = list(zip([row.source for row in rows], rows, *row_bounds(rows), strict=True))
    sides += [(compiled.variables.get(slot), slot, lower[slot], upper[slot]) for slot in slots]
    return [
        Limit(component, body, sign, float(bound))
        for component, body, low, high in sides
        for sign, bound in ((-1, low), (1, high))
        if np.isfinite(bound)
    ]


class LimitSet:
    def __init__(self, compiled: CompiledModel, limits: list[Limit]) -> None:
        self.limits = limits
        self._is_row = np.array([isinstance(limit.body, Row) for limit in limits], dtype=bool)
        rows = [limit.body for limit in limits if isinstance(limit.body, Row)]
        self._rows = RowSet(compiled.translator, rows)
        self._slots = [limit.body for limit in limits if not isinstance(limit.body, Row)]
        self._signs = np.array([limit.sign for limit in limits])
        self._bounds = np.array([limit.bound for limit in limits])

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g, and how far above zero it may be, each (N, limits), at solved `values`."""
        bodies = np.empty((len(values), len(self.limits)))
        bodies[:, ~self._is_row] = values[:, self._slots]
        sizes = np.full(bodies.shape, ZERO_BOUND_SIZE)
        if self._rows.size:
            with np.errstate(all="ignore"):
                bodies[:, self._is_row], entries = self._rows.linearise(values)
                terms = np.abs(entries * values[:, self._rows.jacobian_slots])
            totals = np.zeros((self._rows.size, len(values)))
            np.add.at(totals, self._rows.jacobian_rows, np.where(np.isfinite(terms), terms, 0).T)
            sizes[:, self._is_row] = totals.T
        return self._signs * (bodies - self._bounds), TOLERANCE * (sizes + np.abs(self._bounds))
