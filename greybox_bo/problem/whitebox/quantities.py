"""The values of any formulas at solutions of the white box."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from greybox_bo.errors import ProblemError, UnsupportedModelError
from greybox_bo.nlp.equations.square import SquareSystem, starting_values
from greybox_bo.nlp.equations.structure import solve_order
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.nlp.types import Expression
from greybox_bo.problem.whitebox.equations import WhiteBox

PROBE = 1e-4  # of a move, for a finite difference


class Quantities:
    """Formulas in the components of the white box's own model.

    Attributes:
        slots: those of the white box that they read.
    """

    def __init__(self, white: WhiteBox, formulas: Sequence[Expression]) -> None:
        block = pyo.ConcreteModel()
        block.quantity, block.equation = pyo.Var(range(len(formulas))), pyo.ConstraintList()
        for quantity, formula in zip(block.quantity.values(), formulas, strict=True):
            block.equation.add(quantity == formula)
        try:
            compiled = CompiledModel(block)
        except UnsupportedModelError as error:
            raise ProblemError(str(error)) from None
        self._results = compiled.slots(block.quantity.values())
        in_white = determined(white)
        read = {s: in_white[id(v)] for s, v in compiled.variables.items() if id(v) in in_white}
        self._inputs, self.slots = list(read), list(read.values())
        blocks = solve_order(compiled.rows, sorted(compiled.in_use - read.keys()))
        assert blocks is not None
        bounds = compiled.variable_bounds()
        self._system = SquareSystem(compiled, blocks, bounds)
        self._start = starting_values(compiled, bounds)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(N, formulas), at the white box's `values`, (N, slots)."""
        return self._at(values[:, self.slots])

    def changes(self, values: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """(N, formulas, directions), to first order, for `moves` (N, own slots, directions)."""
        count, width, directions = moves.shape
        here = values[:, self.slots]
        there = here[:, None] + PROBE * moves.transpose(0, 2, 1)
        moved = self._at(there.reshape(count * directions, width))
        moved = moved.reshape(count, directions, len(self._results)).transpose(0, 2, 1)
        return (moved - self._at(here)[:, :, None]) / PROBE

    def _at(self, inputs: np.ndarray) -> np.ndarray:
        own = np.tile(self._start, (len(inputs), 1))
        own[:, self._inputs] = inputs
        if own.size:
            self._system.solve(own)
        return own[:, self._results]


def determined(white: WhiteBox) -> dict[int, int]:
    """By the id of each Var that a solution gives a value, its slot."""
    slots = np.concatenate([white.x, white.y, white.latent, white.system.unknowns]).astype(int)
    variables = white.compiled.variables
    return {id(variables[slot]): slot for slot in slots.tolist() if slot in variables}
