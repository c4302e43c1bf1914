"""Every inequality, and every bound of a state or intermediate, as g <= 0, and when it holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from greybox_bo.nlp.translation.compiled import CompiledModel, Row, row_bounds
from greybox_bo.nlp.translation.rows import RowSet
from greybox_bo.nlp.types import Constraint, Var

TOLERANCE = 1e-8  # of the size of a limit's terms
FRACTION = (0, 1)
UNSCALED_SIZE = 1e-4  # of a state without a scaling factor: lets rounding noise of 1e-12 pass


@dataclass(frozen=True, eq=False)
class Limit:
    """g = sign * (body - bound), where the body is a constraint's row or a variable's slot."""

    component: Constraint | Var
    body: Row | int
    sign: int  # +1 for an upper limit, -1 for a lower one
    bound: float
    allowance: float  # the part of its tolerance that is the same at every point

    @property
    def name(self) -> str:
        return f"{self.component.name} ({'upper' if self.sign > 0 else 'lower'})"

    @property
    def description(self) -> str:
        if not self.is_bound:
            return f"constraint '{self.component.name}'"
        side = "upper" if self.sign > 0 else "lower"
        return f"the {side} bound {self.bound:g} of '{self.component.name}'"

    @property
    def is_bound(self) -> bool:
        """Whether it is a Var's bound, as opposed to a Constraint."""
        return not isinstance(self.body, Row)

    @property
    def always_holds(self) -> bool:
        """No experiment makes an amount negative, or a fraction more than the whole."""
        if not self.is_bound:
            return False
        if self.sign < 0:
            return abs(self.bound) <= self.allowance
        return self.component.bounds == FRACTION

    @property
    def slots(self) -> list[int]:
        return self.body.variables if isinstance(self.body, Row) else [self.body]


def limits_of(compiled: CompiledModel, rows: list[Row], slots: list[int]) -> list[Limit]:
    """One limit for each finite side of these rows and of these variables' bounds."""
    lower, upper = compiled.variable_bounds()
    sides: list[Any] = list(zip([row.source for row in rows], rows, *row_bounds(rows), strict=True))
    sides += [(compiled.variables.get(slot), slot, lower[slot], upper[slot]) for slot in slots]
    factors, limits = SuffixFinder("scaling_factor"), []
    for component, body, low, high in sides:
        for sign, bound in ((-1, low), (1, high)):
            if np.isfinite(bound):
                if factor := factors.find(component):
                    allowance = TOLERANCE / abs(factor)
                else:
                    allowance = 0.0 if isinstance(body, Row) else _unscaled(sign, low, high)
                allowance += TOLERANCE * abs(bound)
                limits.append(Limit(component, body, sign, float(bound), float(allowance)))
    return limits


def newton_bounds(
    bounds: tuple[np.ndarray, np.ndarray], limits: list[Limit]
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds by slot, each widened by its allowance, but not past zero."""
    lower, upper = bounds[0].copy(), bounds[1].copy()
    for limit in limits:
        if isinstance(limit.body, int):
            to_zero = -limit.sign * limit.bound
            widening = min(limit.allowance, to_zero) if to_zero >= 0 else limit.allowance
            (upper if limit.sign > 0 else lower)[limit.body] += limit.sign * widening
    return lower, upper


def _unscaled(sign: int, lower: float, upper: float) -> float:
    """The allowance at one bound of a variable that has no scaling factor.

    A tiny bound that keeps a state off zero, as for a trace flow, only guards a logarithm or a
    division, and may be missed by its own size. It is tiny beside 1, or beside a smaller range.
    """
    size = min(max(abs(lower), abs(upper)), 1.0)
    off_zero = max(lower if sign < 0 else -upper, 0.0)
    return TOLERANCE * UNSCALED_SIZE + min(off_zero, TOLERANCE * size)


class LimitSet:
    def __init__(self, compiled: CompiledModel, limits: list[Limit]) -> None:
        self.limits = limits
        self._is_row = np.array([not limit.is_bound for limit in limits], dtype=bool)
        rows = [limit.body for limit in limits if isinstance(limit.body, Row)]
        self._rows = RowSet(compiled.translator, rows)
        self._slots = [limit.body for limit in limits if not isinstance(limit.body, Row)]
        self._signs = np.array([limit.sign for limit in limits])
        self._bounds = np.array([limit.bound for limit in limits])
        self._allowances = np.array([limit.allowance for limit in limits])

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g, and how far above zero it may be, each (N, limits), at solved `values`."""
        bodies = np.empty((len(values), len(self.limits)))
        bodies[:, ~self._is_row] = values[:, self._slots]
        sizes = np.zeros(bodies.shape)
        if self._rows.size:
            with np.errstate(all="ignore"):
                bodies[:, self._is_row], entries = self._rows.linearise(values)
                terms = np.abs(entries * values[:, self._rows.jacobian_slots])
            totals = np.zeros((self._rows.size, len(values)))
            np.add.at(totals, self._rows.jacobian_rows, np.where(np.isfinite(terms), terms, 0).T)
            sizes[:, self._is_row] = totals.T
        return self._signs * (bodies - self._bounds), TOLERANCE * sizes + self._allowances
