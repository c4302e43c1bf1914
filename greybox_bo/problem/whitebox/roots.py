"""The ways to a solution of the white box's equations, from the cheapest to the dearest."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from greybox_bo.nlp.equations.continuation import walk
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.solver.greybox_ipopt import GreyboxIpopt
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.nlp.types import Block, Var
from greybox_bo.problem.rewrite.cloning import quiet_clone
from greybox_bo.problem.space import Space

NEIGHBOURS = 3  # known solutions to start from
SCATTERED_STARTS = 16
STRIDES = 200  # the most steps of a continuation; in a large model, of all for one point
OPTIONS = {"max_iter": 200, "bound_push": 1e-8, "mu_init": 1e-6}  # IPOPT stays near the start


class RootFinder:
    """Finds roots of `system`, for given slots `x` and `y`. Values are arrays (N, slots)."""

    def __init__(
        self,
        compiled: CompiledModel,
        system: SquareSystem,
        x: np.ndarray,
        y: np.ndarray,
        space: Space,
        start: np.ndarray,
    ) -> None:
        self._compiled, self._system, self._space = compiled, system, space
        self._x, self._given = x, np.append(x, y)
        self._bounds = compiled.variable_bounds()
        self._start = start

    def attempts(self, given: np.ndarray, known: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Values at the `given` x and y, solved or with NaN, for as long as the caller wants more.

        `known` holds solutions at other points.
        """
        found = False
        for values in self._starts(given, known):
            found |= bool(self._system.solve(values).any())
            yield values
        if not found and not self._system.is_explicit:
            values = self._by_ipopt(given)
            self._system.solve(values)
            yield values

    @cached_property
    def initial(self) -> list[np.ndarray]:
        """A solution to start from, alone in a list, if one can be found.

        It is the one at the model's initial values, or else one at whatever x and y IPOPT finds.
        """
        values = self._start[None].copy()
        if not self._system.solve(values)[0] and not self._system.is_explicit:
            values = self._by_ipopt(None)
            self._system.solve(values)
        return list(values[np.isfinite(values[:, self._system.unknowns]).all(axis=1)])

    def _starts(self, given: np.ndarray, known: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        yield self._at(given, self._start[None])
        if self._system.is_explicit:
            return
        if known := [*known, *self.initial]:
            there = np.array([values[self._x] for values in known])
            distances = self._space.distances(given[None, : len(self._x)], there)[0]
            order = np.argsort(distances, kind="stable")[:NEIGHBOURS]
            if order[0] < len(known) - len(self.initial):
                yield self._at(given, known[order[0]][None])
            left = max(self._system.affordable(NEIGHBOURS * STRIDES), STRIDES)
            for i in order:
                walked = self._at(given, known[i][None])
                left -= walk(self._system, known[i][None], walked, min(left, STRIDES)).strides
                yield walked
                if not left or np.isfinite(walked[0, self._system.unknowns]).all():
                    break
        yield self._at(given, self._scattered)

    def _at(self, given: np.ndarray, starts: np.ndarray) -> np.ndarray:
        values = starts.copy()
        values[:, self._given] = given
        return values

    @cached_property
    def _scattered(self) -> np.ndarray:
        """Fixed starts: across the bounds where there are two, else around the initial value."""
        unknowns, (lower, upper) = self._system.unknowns, self._bounds
        rng = np.random.default_rng(0)
        shape = self._system.affordable(SCATTERED_STARTS), len(unknowns)
        start, low, high = self._start[unknowns], lower[unknowns], upper[unknowns]
        around = start + np.where(start == 0, 1, start) * rng.standard_cauchy(shape)
        with np.errstate(invalid="ignore"):
            across = low + (high - low) * rng.random(shape)
        values = np.tile(self._start, (len(around), 1))
        values[:, unknowns] = np.where(np.isfinite(across), across, np.clip(around, low, high))
        return values

    def _by_ipopt(self, given: np.ndarray | None) -> np.ndarray:
        """Solve the equations by IPOPT from the initial values. No row comes back if it fails."""
        model, twin, solver = self._simulation
        for slot in twin.keys() & {*self._system.unknowns.tolist(), *self._given.tolist()}:
            twin[slot].unfix()
            twin[slot].set_value(float(self._start[slot]), skip_validation=True)
        if given is not None:
            for slot, value in zip(self._given, given, strict=True):
                twin[slot].fix(float(value), skip_validation=True)
        if not pyo.check_optimal_termination(solver.solve(model)):
            return np.empty((0, len(self._start)))
        values = self._start.copy()
        values[list(twin)] = [variable.value for variable in twin.values()]
        return values[None]

    @cached_property
    def _simulation(self) -> tuple[Block, dict[int, Var], GreyboxIpopt]:
        """A clone of the model with only its equations, that clone's Vars by slot, and a solver."""
        compiled = self._compiled
        model, clones = quiet_clone(compiled.block)
        equations = {row for block in self._system.blocks for row in block.rows}
        for row in compiled.rows:
            if row not in equations and row.variables:
                clones[id(row.source)].deactivate()
        clones[id(compiled.objective.source)].deactivate()
        twin = {slot: clones[id(variable)] for slot, variable in compiled.variables.items()}
        for slot in self._x:
            bounds = twin[slot].bounds
            twin[slot].domain, twin[slot].bounds = pyo.Reals, bounds
        return model, twin, GreyboxIpopt(options=OPTIONS, writer_config={"scale_model": True})
