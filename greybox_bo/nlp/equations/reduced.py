"""A compiled model as an NLP in its degrees of freedom alone (the feasible-path method).

Every iterate solves the model's equations, so IPOPT meets no badly scaled state and no point at
which a grey box is out of step with its inputs. Derivatives are exact, by the implicit function
theorem.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from greybox_bo.nlp.equations.newton import TRACKING
from greybox_bo.nlp.equations.sparse import SquarePattern
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.translation.compiled import CompiledModel, Row
from greybox_bo.nlp.translation.rows import RowSet
from greybox_bo.nlp.types import Slots
from greybox_bo.nlp.warp import Warp

# IPOPT knows no edge beyond which the equations have no solution, and would creep along it.
MOST_FAILURES = 8
MOST_EVALUATIONS = 60  # at a kink, each iteration spends many on a step that gains nothing


class ReducedModel:
    """Outputs as functions of the `free` slots: the objective, `limits` rows, `bounded` slots."""

    def __init__(
        self,
        compiled: CompiledModel,
        system: SquareSystem,
        free: Slots,
        limits: list[Row],
        bounded: Slots,
    ) -> None:
        self.system, self.free, self._bounded = system, free, bounded
        equations = [row for block in system.blocks for row in block.rows]
        self._outputs = RowSet(compiled.translator, [compiled.objective, *limits])
        self._all = RowSet(compiled.translator, [*equations, compiled.objective, *limits], True)
        self._size = size = len(equations)
        # Columns: the unknowns, the free slots, and a last one for all that is constant.
        self._column = np.full(compiled.size, size + len(free))
        self._column[np.concatenate([system.unknowns, free])] = np.arange(size + len(free))
        rows, columns = self._all.jacobian_rows, self._column[self._all.jacobian_slots]
        square = np.flatnonzero((rows < size) & (columns < size))
        self._square = SquarePattern(size, rows, columns, square, len(system.blocks) == size)
        self._direct = np.flatnonzero((rows < size) & (columns >= size))
        self._of_outputs = np.flatnonzero(rows >= size)
        self._rows, self._columns = rows, columns

    def outputs(self, values: np.ndarray) -> np.ndarray:
        """(N, outputs) at solved points."""
        return np.concatenate([self._outputs.residuals(values), values[:, self._bounded]], axis=1)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """(outputs, free) at one solved point (slots,)."""
        size, width = self._size, len(self.free)
        self._entries = entries = self._all.linearise(values[None], order=2)[1][0]
        self._factors = self._square.factors(entries)
        direct = np.zeros((size, width + 1))
        pick = self._direct
        direct[self._rows[pick], self._columns[pick] - size] = entries[pick]
        # How each column moves with the free slots.
        self._motion = np.zeros((size + width + 1, width))
        self._motion[:size] = -self._factors.solve(direct[:, :width])
        self._motion[size:-1] = np.eye(width)
        pick = self._of_outputs
        result = np.zeros((self._outputs.size, width))
        terms = entries[pick, None] * self._motion[self._columns[pick]]
        np.add.at(result, self._rows[pick] - size, terms)
        return np.concatenate([result, self._motion[self._column[self._bounded]]])

    def response(self, change: np.ndarray) -> np.ndarray:
        """The unknowns' first-order change with the free slots, where `jacobian` last was."""
        return self._motion[: self._size] @ change

    def adjoints(self, weights: np.ndarray) -> np.ndarray:
        """The equations' multipliers for the weighted sum of outputs, where `jacobian` last was."""
        size, pick = self._size, self._of_outputs
        terms = self._entries[pick] * weights[self._rows[pick] - size]
        pull = np.bincount(self._columns[pick], terms, len(self._motion)).astype(float)
        pull[self._column[self._bounded]] += weights[self._outputs.size :]
        return -self._factors.solve_transposed(pull[:size])

    def hessian(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(free, free) of the weighted sum of outputs, at the point last given to `jacobian`."""
        by_row = np.append(self.adjoints(weights), weights[: self._outputs.size])
        entries = self._all.hessian(values, by_row)
        matrix, order = self._curvature
        # Infinite curvature in a direction that nothing moves, as in sqrt(0), must not spread.
        matrix.data[:] = np.where(np.isfinite(entries), entries, 0.0)[order]
        wide = self._all.wide_curvature(values, by_row, lambda s: self._motion[self._column[s]])
        return self._motion.T @ (matrix @ self._motion) + wide

    @cached_property
    def _curvature(self) -> tuple[csr_array, np.ndarray]:
        """A matrix by column for the Hessian's entries, and the order in which it holds them."""
        rows, columns = self._column[self._all.hessian_slots]
        order, size = np.argsort(rows, kind="stable"), len(self._motion)
        starts = np.searchsorted(rows[order], np.arange(size + 1))
        return csr_array((np.zeros(len(order)), columns[order], starts), (size, size)), order


class ReducedNlp:
    """One solve's view of a `ReducedModel`: some free slots on a unit box, some outputs, scaled.

    `box` maps all free slots onto the unit box. `outputs[0]` is the objective. Each output is
    divided by its entry in `scales`. Unless it is `patient`, it refuses new points once it
    `is_spent`.
    """

    def __init__(
        self,
        model: ReducedModel,
        start: np.ndarray,
        moving: np.ndarray,
        box: Warp,
        outputs: np.ndarray,
        scales: np.ndarray,
        patient: bool = False,
    ) -> None:
        self._model, self._moving, self._outputs = model, moving, outputs
        self._slots = model.free[moving]
        self._box = box.only(moving)
        self._scales, self._patient = scales, patient
        self._values = start.copy()  # the last solved point: the start for the next
        self._key = b""
        self._failures = 0
        self._anchor: np.ndarray | None = None  # the point of the last Jacobian
        self.start = self._box.to_unit(start[self._slots])
        self.visited: list[tuple[np.ndarray, np.ndarray]] = []  # (values, all outputs)
        rows, columns = np.indices((len(outputs) - 1, len(moving))).reshape(2, -1)
        self.jacobian_pattern = rows, columns
        self.hessian_pattern = np.tril_indices(len(moving))

    @property
    def is_spent(self) -> bool:
        spent = self._failures >= MOST_FAILURES or len(self.visited) >= MOST_EVALUATIONS
        return spent and not self._patient

    def objective(self, x: np.ndarray) -> float:
        return self._scaled_outputs(x)[0]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._scaled_outputs(x)[1:]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._scaled_jacobian(x)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._scaled_jacobian(x)[1:].ravel()

    def hessian(self, x: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
        jacobian, factors = self._scaled_jacobian(x), np.append(factor, multipliers)
        weights = np.zeros(len(self.visited[-1][1]))
        weights[self._outputs] = factors / self._scales
        hessian = self._model.hessian(self._values, weights)[self._moving][:, self._moving]
        hessian = hessian * self._slope * self._slope[:, None]
        if not self._box.is_linear:
            hessian += np.diag(factors @ jacobian * self._box.bend(self._values[self._slots]))
        return hessian[self.hessian_pattern]

    def _scaled_outputs(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() != self._key:
            values = self._values[None].copy()
            values[0, self._slots] = self._box.from_unit(x)
            if self._anchor is not None and not self._model.system.is_explicit:
                free, unknowns = self._model.free, self._model.system.unknowns
                change = self._model.response(values[0, free] - self._anchor[free])
                values[0, unknowns] = self._model.system.predicted(self._anchor[unknowns], change)
            if self.is_spent or not self._model.system.solve(values, TRACKING)[0]:
                self._failures += 1
                raise ArithmeticError("the equations have no solution at this point")
            self._values, self._key = values[0], x.tobytes()
            self._jacobian: np.ndarray | None = None
            self.visited.append((self._values, self._model.outputs(values)[0]))
        return self.visited[-1][1][self._outputs] / self._scales

    def _scaled_jacobian(self, x: np.ndarray) -> np.ndarray:
        self._scaled_outputs(x)
        if self._jacobian is None:
            jacobian = self._model.jacobian(self._values)[self._outputs][:, self._moving]
            self._anchor = self._values
            self._slope = self._box.slope(self._values[self._slots])
            self._jacobian = jacobian * self._slope / self._scales[:, None]
        return self._jacobian
