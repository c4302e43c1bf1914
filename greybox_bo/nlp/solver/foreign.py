"""Anyone's `ExternalGreyBoxModel`, as rows of an NLP."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_matrix

from greybox_bo.errors import UnsupportedModelError
from greybox_bo.nlp.types import GreyBox


class _Pattern:
    """The places of a sparse derivative. A small one counts as dense, so it may change freely."""

    DENSE_UP_TO = 2500  # entries

    def __init__(self, what: str, shape: tuple[int, int], first: Callable[[], coo_matrix]) -> None:
        self._what, self._width = what, shape[1]
        if shape[0] * shape[1] <= self.DENSE_UP_TO:
            self._keys = np.arange(shape[0] * shape[1])
        else:
            self._keys = np.unique(self._places(coo_matrix(first())))
        self.rows, self.columns = np.divmod(self._keys, self._width)

    def entries(self, matrix: coo_matrix | np.ndarray) -> np.ndarray:
        matrix = coo_matrix(matrix)
        places = self._places(matrix)
        if not np.isin(places, self._keys).all():
            raise UnsupportedModelError(
                f"{self._what} changed its sparsity pattern during the solve. "
                "Return the same entries at every point, explicit zeros included."
            )
        return np.bincount(np.searchsorted(self._keys, places), matrix.data, len(self._keys))

    def _places(self, matrix: coo_matrix) -> np.ndarray:
        return matrix.row.astype(int) * self._width + matrix.col


class ForeignBox:
    """Rows: the model's equality residuals, then `model's output - output variable`.

    The order and the signs are those of Pyomo's stock route, so the duals agree with it.
    """

    def __init__(self, block: GreyBox, inputs: list[int], outputs: list[int], values: np.ndarray):
        self.block = block
        self.model = model = block.get_external_model()
        self.inputs, self._outputs = np.array(inputs), np.array(outputs, dtype=int)
        self._equalities = model.n_equality_constraints()
        self.names = [*model.equality_constraint_names(), *model.output_names()]
        kinds = {"equality_constraints": self._equalities, "outputs": len(outputs)}
        self._kinds = [kind for kind, count in kinds.items() if count]
        curved = [*self._kinds, "objective"] if model.has_objective() else self._kinds
        self._hessians = [getattr(model, f"evaluate_hessian_{kind}", None) for kind in curved]
        self.has_hessian = all(self._hessians)
        self.move_to(values)

        width = len(inputs)
        self._jacobians = []
        rows, slots, offset = [], [], 0
        for kind in self._kinds:
            method = getattr(model, f"evaluate_jacobian_{kind}")
            pattern = _Pattern(f"the Jacobian of '{block.name}'", (kinds[kind], width), method)
            self._jacobians.append((pattern, method))
            rows.append(offset + pattern.rows)
            slots.append(self.inputs[pattern.columns])
            offset += kinds[kind]
        self.jacobian_rows = np.concatenate([*rows, self._equalities + np.arange(len(outputs))])
        self.jacobian_slots = np.concatenate([*slots, self._outputs])

        self.hessian_slots = np.empty((2, 0), dtype=int)
        if self.has_hessian:
            self._curvature = _Pattern(
                f"the Hessian of '{block.name}'",
                (width, width),
                lambda: self._whole_hessian(1.0, np.ones(len(self.names))),
            )
            self.hessian_slots = self.inputs[[self._curvature.rows, self._curvature.columns]]

    def move_to(self, values: np.ndarray) -> None:
        self.model.set_input_values(values[self.inputs])

    def objective(self) -> float:
        return self.model.evaluate_objective() if self.model.has_objective() else 0.0

    def gradient(self) -> np.ndarray:
        if self.model.has_objective():
            return self.model.evaluate_grad_objective()
        return np.zeros(len(self.inputs))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        parts = [getattr(self.model, f"evaluate_{kind}")() for kind in self._kinds]
        result = np.concatenate([np.empty(0), *map(np.ravel, parts)])
        result[self._equalities :] -= values[self._outputs]
        return result

    def jacobian(self) -> np.ndarray:
        parts = [pattern.entries(method()) for pattern, method in self._jacobians]
        return np.concatenate([*parts, -np.ones(len(self._outputs))])

    def hessian(self, factor: float, multipliers: np.ndarray) -> np.ndarray:
        """The Hessian's entries, in both triangles."""
        return self._curvature.entries(self._whole_hessian(factor, multipliers))

    def scaling_factors(self) -> np.ndarray:
        factors = np.ones(len(self.names))
        if (given := self.model.get_equality_constraint_scaling_factors()) is not None:
            factors[: self._equalities] = given
        if (given := self.model.get_output_constraint_scaling_factors()) is not None:
            factors[self._equalities :] = given
        return factors

    def _whole_hessian(self, factor: float, multipliers: np.ndarray) -> coo_matrix:
        if self._equalities:
            self.model.set_equality_constraint_multipliers(multipliers[: self._equalities])
        if len(self._outputs):
            self.model.set_output_constraint_multipliers(multipliers[self._equalities :])
        rows, columns, data = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)], [np.empty(0)]
        for i, method in enumerate(self._hessians):
            part = coo_matrix(method())  # type: ignore[misc]
            weight = factor if i == len(self._kinds) else 1.0
            # Pyomo asks for the lower triangle; some models give the upper one, or both.
            keep = part.row >= part.col if (part.row > part.col).any() else part.row <= part.col
            mirror = keep & (part.row != part.col)
            rows += [part.row[keep], part.col[mirror]]
            columns += [part.col[keep], part.row[mirror]]
            data += [weight * part.data[keep], weight * part.data[mirror]]
        places = np.concatenate(rows), np.concatenate(columns)
        return coo_matrix((np.concatenate(data), places), shape=(len(self.inputs),) * 2)
