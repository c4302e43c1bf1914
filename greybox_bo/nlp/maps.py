"""Smooth functions that run in Python at many points at once, and their grey-box form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from pyomo.core.base.external import AMPLExternalFunction, ExternalFunction
from pyomo.core.expr.numvalue import is_fixed
from scipy.sparse import coo_matrix

from greybox_bo.nlp.differences import Bounds, Point, differentiate
from greybox_bo.nlp.expressions import interval
from greybox_bo.nlp.types import Node

UNBOUNDED = -math.inf, math.inf
RELAXATION = 1e-8  # IPOPT's default for bound_relax_factor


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


class WideMap(ABC):
    """A `SmoothMap` with one output, and so many inputs that its Hessian is best not formed."""

    @abstractmethod
    def curvature(self, point: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """motion' H motion, for the Hessian H at one point and a `motion` (inputs, directions)."""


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

    `template` is the argument list with None for each variable argument, and `bounds` are those of
    `argument_bounds`. Derivatives that the function does not supply, or that are not finite, come
    from finite differences. Where it raises, the result is NaN.
    """

    def __init__(
        self,
        function: ExternalFunction,
        template: Sequence[object],
        bounds: Sequence[Bounds] | None = None,
    ) -> None:
        self._function = function
        self._template = list(template)
        self._free = [i for i, argument in enumerate(template) if argument is None]
        self._bounds = [bounds[i] if bounds else UNBOUNDED for i in self._free]

    def __call__(self, points: np.ndarray, order: int, needed: int = 1) -> Jet:
        return Jet(*(part[:, None] for part in self.derivatives(points, range(order + 1))))

    def derivatives(self, points: np.ndarray, orders: range) -> list[np.ndarray]:
        """The derivative tensor of each order at each point: (N,) + (inputs,) * order."""
        results = [np.full((len(points),) + (len(self._free),) * k, np.nan) for k in orders]
        for i in np.flatnonzero(np.isfinite(points).all(axis=1)):
            given = tuple(points[i].tolist())
            point = self._within_domain(given)
            if not math.isfinite(value := self._supplied(point, 0)):
                continue
            probe = cache(self._probe) if orders[-1] else self._probe
            if point != given:
                value += self._derivative(point, 1, probe) @ np.subtract(given, point)
            for result, order in zip(results, orders, strict=True):
                result[i] = self._derivative(point, order, probe) if order else value
        return results

    def _within_domain(self, point: Point) -> Point:
        """IPOPT relaxes bounds a little. If the domain ends at one, extrapolate from there."""
        pairs = zip(point, self._bounds, strict=True)
        inside = tuple(min(max(x, low), high) if low < high else x for x, (low, high) in pairs)
        if inside == point or not np.allclose(inside, point, rtol=RELAXATION, atol=RELAXATION):
            return point
        return point if math.isfinite(self._probe(point, 0)) else inside

    def _derivative(self, point: Point, order: int, probe: Callable[..., Any]) -> np.ndarray:
        """The derivative, by finite differences of the highest one that the function supplies."""
        result = np.array(np.nan)
        for known in range(min(order, 2), -1, -1):
            if known == order:
                found = self._supplied(point, known)
            elif np.isfinite(probe(point, order=known)).all():
                target, value = partial(probe, order=known), partial(probe, order=0)
                with np.errstate(all="ignore"):
                    found = differentiate(target, order - known, point, value, self._bounds)
            else:
                continue
            result = np.where(np.isfinite(result), result, found)
            if np.isfinite(result).all():
                break
        return result

    def _probe(self, point: Point, order: int) -> Any:
        try:
            return self._supplied(point, order)
        except Exception:  # nobody asked for this point, so any refusal only marks the domain
            return np.nan

    def _supplied(self, point: Point, order: int) -> Any:
        arguments = list(self._template)
        for i, value in zip(self._free, point, strict=True):
            arguments[i] = value
        try:
            value, gradient, packed = self._function.evaluate_fgh(arguments, fgh=order)
        except (ArithmeticError, ValueError):
            return np.nan
        except RuntimeError:  # Pyomo's word for a callback without this derivative
            if order == 0:
                raise
            return np.nan
        if order == 0:
            return np.nan if isinstance(value, complex) else value
        if order == 1:
            return [gradient[i] for i in self._free]
        return [
            [packed[min(i, j) + max(i, j) * (max(i, j) + 1) // 2] for j in self._free]
            for i in self._free
        ]


def argument_bounds(call: Node) -> tuple[Bounds, ...]:
    """The range of each argument in a call of a Python function; (0, 0) for a constant one."""
    if isinstance(call._fcn, AMPLExternalFunction):  # it brings its derivatives
        return (UNBOUNDED,) * call.nargs()
    return tuple((0.0, 0.0) if is_fixed(a) else interval(a) for a in call.args)


class ExternalGradient:
    """The gradient of an `ExternalCall`, as a map of its own."""

    def __init__(self, call: ExternalCall) -> None:
        self._call = call

    def __call__(self, points: np.ndarray, order: int, needed: int = 0) -> Jet:
        return Jet(*self._call.derivatives(points, range(1, order + 2)))
