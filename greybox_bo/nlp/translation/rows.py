"""Numerical evaluation of a chosen set of rows, with sparse first and second derivatives."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from greybox_bo.nlp.maps import Jet, SmoothMap, WideMap
from greybox_bo.nlp.translation.batch import BatchFunction
from greybox_bo.nlp.translation.compiled import Row
from greybox_bo.nlp.translation.translate import Translator
from greybox_bo.nlp.types import Slots

LONG_ROW = 50  # variables


class CallGroup:
    """The rows that come from one map, evaluated for all of its calls at once."""

    def __init__(self, function: SmoothMap, rows: list[tuple[int, Row]]) -> None:
        self.function = function
        calls = {id(row.call): row.call for _, row in rows if row.call}
        number = {key: i for i, key in enumerate(calls)}
        self._inputs = np.array([call.inputs for call in calls.values()])  # (calls, inputs)
        self._call = np.array([number[id(row.call)] for _, row in rows])
        self._output = np.array([row.output for _, row in rows])
        self._needed = int(self._output.max()) + 1
        self._in_order = self._output.tolist() == list(range(self._needed))
        self.positions = np.array([position for position, _ in rows])
        self.slots = np.array([row.slots for _, row in rows])  # (rows, 1 + inputs)

    def __call__(self, values: np.ndarray, order: int) -> Jet:
        """The map's outputs and derivatives, one entry for each of the group's rows."""
        calls, width = self._inputs.shape
        jet = self.function(values[:, self._inputs].reshape(-1, width), order, self._needed)
        if self._in_order and calls == 1 and jet.value.shape[1] == self._needed:
            return jet
        by_call = (part.reshape(len(values), calls, *part.shape[1:]) for part in jet[: order + 1])
        return Jet(*(part[:, self._call, self._output] for part in by_call))


def group_calls(rows: list[Row]) -> list[CallGroup]:
    groups: dict[SmoothMap, list[tuple[int, Row]]] = defaultdict(list)
    for position, row in enumerate(rows):
        if row.call:
            groups[row.call.function].append((position, row))
    return [
        CallGroup(function, sorted(members, key=lambda member: member[1].output))
        for function, members in groups.items()
    ]


class _Curvature(NamedTuple):
    """The second derivatives of algebraic rows. The arrays have an item for each entry."""

    triangle: BatchFunction  # the lower one of each row's Hessian
    order: np.ndarray  # the entry's place in that function's result
    rows: np.ndarray
    slots: np.ndarray  # (2, entries)


def _hessian(gradient: ca.SX, variables: ca.SX) -> ca.SX:
    """A long sum that shares a few variables, as a constant's adjoint does, repeats much, and has
    dense rows. Without the symmetry, those would take a sweep for each variable."""
    if variables.numel() <= LONG_ROW:
        return ca.jacobian(gradient, variables)
    gradient = ca.cse(gradient)
    is_symmetric = ca.jacobian_sparsity(gradient, variables).is_symmetric()
    return ca.jacobian(gradient, variables, {"symmetric": is_symmetric})


class RowSet:
    """Rows as functions of `values`, an array (N, slots).

    Derivatives are lists of entries with a fixed pattern; entries that share a place add up.
    With `projects`, the Hessians of wide maps are left to `wide_curvature`.
    """

    def __init__(self, translator: Translator, rows: list[Row], projects: bool = False) -> None:
        self.size = len(rows)
        self._translator = translator
        self._algebra = [row for row in rows if not row.call]
        self._positions = np.array([i for i, row in enumerate(rows) if not row.call], dtype=int)
        self._reads = np.array(sorted({s for row in self._algebra for s in row.slots}), dtype=int)
        self._groups = group_calls(rows)
        self._wide = [g for g in self._groups if projects and isinstance(g.function, WideMap)]
        order = np.concatenate([self._positions, *(group.positions for group in self._groups)])
        slots = [rows[i].slots if rows[i].call else rows[i].variables for i in order]
        self.jacobian_rows = np.repeat(order, [len(of_a_row) for of_a_row in slots])
        self.jacobian_slots = np.array([s for of_a_row in slots for s in of_a_row], dtype=int)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        result = np.empty((len(values), self.size))
        result[:, self._positions] = self._bodies(values[:, self._reads])
        for group in self._groups:
            result[:, group.positions] = values[:, group.slots[:, 0]] - group(values, 0).value
        return result

    def linearise(self, values: np.ndarray, order: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Residuals (N, rows) and Jacobian entries (N, entries).

        With `order=2` the maps' curvature is computed in the same pass, for `hessian`.
        """
        residuals = np.empty((len(values), self.size))
        both = self._bodies_and_gradients(values[:, self._reads])
        residuals[:, self._positions] = both[:, : len(self._algebra)]
        entries = [both[:, len(self._algebra) :]]
        self._jets = [group(values, 1 if group in self._wide else order) for group in self._groups]
        for group, jet in zip(self._groups, self._jets, strict=True):
            residuals[:, group.positions] = values[:, group.slots[:, 0]] - jet.value
            block = np.ones((len(values), *group.slots.shape))
            block[:, :, 1:] = -jet.jacobian
            entries.append(block.reshape(len(values), -1))
        return residuals, np.concatenate(entries, axis=1)

    def hessian(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Entries of the weighted sum of the rows' Hessians, both triangles, at one point.

        `values` (slots,) must be the point last given to `linearise(..., order=2)`.
        """
        triangle, order, rows, _ = self._curvature
        entries = [triangle(values[None, self._reads])[0, order] * weights[rows]]
        for group, jet in zip(self._groups, self._jets, strict=True):
            if group not in self._wide:
                entries.append((-weights[group.positions, None, None] * jet.hessian[0]).ravel())
        return np.concatenate(entries)

    def wide_curvature(
        self, values: np.ndarray, weights: np.ndarray, motion: Callable[[Slots], np.ndarray]
    ) -> np.ndarray | float:
        """What `hessian` leaves out, along the directions in which `motion` moves any slots."""
        found: np.ndarray | float = 0.0
        for group in self._wide:
            assert isinstance(group.function, WideMap)
            for weight, inputs in zip(weights[group.positions], group.slots[:, 1:], strict=True):
                if weight:
                    found = found - weight * group.function.curvature(
                        values[inputs], motion(inputs)
                    )
        return found

    @cached_property
    def hessian_slots(self) -> np.ndarray:
        """The two slots of each entry that `hessian` returns, as an array (2, entries)."""
        pairs = [self._curvature.slots]
        for group in (group for group in self._groups if group not in self._wide):
            inputs = group.slots[:, 1:]
            grid = np.broadcast_arrays(inputs[:, :, None], inputs[:, None, :])
            pairs.append(np.reshape(grid, (2, -1)))
        return np.concatenate(pairs, axis=1)

    @cached_property
    def _bodies(self) -> BatchFunction:
        bodies = [row.body for row in self._algebra]
        return BatchFunction(self._translator.stack(self._reads), bodies)

    @cached_property
    def _bodies_and_gradients(self) -> BatchFunction:
        outputs = [row.body for row in self._algebra] + [row.gradient for row in self._algebra]
        return BatchFunction(self._translator.stack(self._reads), outputs)

    @cached_property
    def _curvature(self) -> _Curvature:
        entries, rows, first, second = [], [], [], []
        for position, row in zip(self._positions.tolist(), self._algebra, strict=True):
            if row.gradient is None or row.gradient.is_constant():
                continue
            hessian = _hessian(row.gradient, self._translator.stack(row.variables))
            below, across = hessian.sparsity().get_triplet()
            if lower := [k for k in range(len(below)) if below[k] >= across[k]]:
                entries.append(hessian.nz[lower])
                rows += [position] * len(lower)
                first += [row.variables[below[k]] for k in lower]
                second += [row.variables[across[k]] for k in lower]
        slots = np.array([first, second], dtype=int)
        mirrored = np.flatnonzero(slots[0] != slots[1])
        order = np.append(np.arange(len(rows)), mirrored)
        return _Curvature(
            BatchFunction(self._translator.stack(self._reads), entries),
            order,
            np.array(rows, dtype=int)[order],
            np.hstack([slots, slots[::-1, mirrored]]),
        )
