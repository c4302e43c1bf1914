"""Smooth functions that run in Python at many points at once, and their grey-box form."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy.sparse import coo_matrix

FINITE_DIFFERENCE_STEP = 1e-5  # relative; near the best for central differences


class Jet(NamedTuple):
    """A map's outputs at N points. Derivatives beyond the order asked for are empty."""

    value: np.ndarray  # (N, outputs)
    jacobian: np.ndarray = np.empty(0)  # (N, outputs, inputs)
    hessian: np.ndarray = np.empty(0)  # (N, outputs, inputs, inputs)


class SmoothMap(Protocol):
    def __call__(self, points: np.ndarray, order: int, needed: int = ...) -> Jet:
        """Outputs at `points` (N, inputs), with derivatives up to `order` (0, 1 or 2).

        Only the first `needed` outputs must be there; by default, all.
        """


class MapGreyBox(ExternalGreyBoxModel):
    """A `SmoothMap` as a Pyomo grey box. Boxes that share a map are evaluated in one call."""

    def __init__(self, function: SmoothMap, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.function = function
        self._inputs = list(inputs)
        self._outputs = list(outputs)
        self._point = np.zeros((1, len(inputs)))
        self._multipliers = np.zeros(len(outputs))

    def input_names(self) -> list[str]:
        return self._inputs

    def output_names(self) -> list[str]:
        return self._outputs

    def set_input_values(self, input_values: Sequence[float]) -> None:
        self._point = np.array([input_values], dtype=float)

    def set_output_constraint_multipliers(self, multipliers: Sequence[float]) -> None:
        self._multipliers = np.array(multipliers, dtype=float)

    def evaluate_outputs(self) -> np.ndarray:
        return self.function(self._point, 0).value[0]

    def evaluate_jacobian_outputs(self) -> coo_matrix:
        # Zeros are stored too: solvers need the same pattern at every point.
        jacobian = self.function(self._point, 1).jacobian[0]
        rows, columns = np.indices(jacobian.shape).reshape(2, -1)
        return coo_matrix((jacobian.ravel(), (rows, columns)), shape=jacobian.shape)

    def evaluate_hessian_outputs(self) -> coo_matrix:
        hessian = np.tensordot(self._multipliers, self.function(self._point, 2).hessian[0], 1)
        lower = np.tril_indices(len(hessian))
        return coo_matrix((hessian[lower], lower), shape=hessian.shape)


class ExternalCall:
    """A Pyomo `ExternalFunction` as a map of its variable arguments.

    `template` is the argument list with None for each variable argument. Derivatives that the
    function does not supply come from central differences. Where it raises, the result is NaN.
    """

    def __init__(self, function: Any, template: Sequence[Any]) -> None:
        self._function = function
        self._template = list(template)
        self._free = [i for i, argument in enumerate(template) if argument is None]

    def __call__(self, points: np.ndarray, order: int, needed: int = 1) -> Jet:
        return Jet(*(self.derivative(points, k)[:, None] for k in range(order + 1)))

    def derivative(self, points: np.ndarray, order: int) -> np.ndarray:
        """The derivative tensor of that order at each point: (N,) + (inputs,) * order."""
        result = np.full((len(points),) + (len(self._free),) * order, np.nan)
        for i, point in enumerate(points):
            if np.isfinite(point).all():
                result[i] = self._at(point, order)
        return result

    def _at(self, point: np.ndarray, order: int) -> Any:
        if order > 2:
            return self._differences(point, order)
        arguments = list(self._template)
        for i, value in zip(self._free, point.tolist(), strict=True):
            arguments[i] = value
        try:
            value, gradient, packed = self._function.evaluate_fgh(arguments, fgh=order)
        except (ArithmeticError, ValueError):
            return np.nan
        except RuntimeError:  # Pyomo's word for a callback without this derivative
            if order == 0:
                raise
            return self._differences(point, order)
        if order == 0:
            return np.nan if isinstance(value, complex) else value
        if order == 1:
            return [gradient[i] for i in self._free]
        return [
            [packed[min(i, j) + max(i, j) * (max(i, j) + 1) // 2] for j in self._free]
            for i in self._free
        ]

    def _differences(self, point: np.ndarray, order: int) -> np.ndarray:
        steps = FINITE_DIFFERENCE_STEP * np.where(point == 0, 1.0, np.abs(point))
        ahead = self.derivative(point + np.diag(steps), order - 1)
        behind = self.derivative(point - np.diag(steps), order - 1)
        return (ahead - behind).T / (2 * steps)


class ExternalGradient:
    """The gradient of an `ExternalCall`, as a map of its own."""

    def __init__(self, call: ExternalCall) -> None:
        self._call = call

    def __call__(self, points: np.ndarray, order: int, needed: int = 0) -> Jet:
        return Jet(*(self._call.derivative(points, k + 1) for k in range(order + 1)))
