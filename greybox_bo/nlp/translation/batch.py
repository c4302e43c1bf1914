"""A CasADi function evaluated at many points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

CHUNK = 32  # points in one call into CasADi
MANY = 500  # points, from which NumPy's speed on a column repays the cost of its call
# Instructions. Merging those that repeat saves about a fifth of each evaluation, and costs as much
# as 2000 evaluations. A large model is evaluated at too few points to repay that.
MERGED_UP_TO = 10_000

# A function with any other operation stays with CasADi.
_BY_COLUMN: dict[int, Callable[..., np.ndarray]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_FLOOR: np.floor,
    ca.OP_SIGN: np.sign,
    ca.OP_LT: lambda a, b: np.less(a, b).astype(float),
    ca.OP_LE: lambda a, b: np.less_equal(a, b).astype(float),
    ca.OP_EQ: lambda a, b: np.equal(a, b).astype(float),
    ca.OP_NOT: lambda a: np.equal(a, 0).astype(float),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a != 0, b, 0.0),
}
_MOVES = (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST)
_Instruction = tuple[int, Any, int]  # operation, the places read or a constant, the place written
# The arrays that CasADi reads and writes, the call that runs it, and what keeps that call valid.
_Buffers = tuple[np.ndarray, np.ndarray, Callable[[], None], ca.FunctionBuffer]


class BatchFunction:
    """A CasADi vector function, applied to each row of an array without conversions."""

    def __init__(self, inputs: ca.SX, outputs: list[ca.SX]) -> None:
        result = ca.densify(ca.vertcat(ca.SX(0, 1), *outputs))
        self._function = ca.Function("rows", [inputs], [result])
        if self._function.n_instructions() <= MERGED_UP_TO:
            self._function = ca.Function("rows", [inputs], [result], {"cse": True})
        self._widths = inputs.numel(), result.numel()
        self._arrays = [np.zeros((CHUNK, width)) for width in self._widths]
        self._bound: dict[int, _Buffers] = {}  # by the number of points; they share those arrays

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if len(points) >= MANY and self._program is not None:
            return self._by_column(self._program, points)
        result = np.empty((len(points), self._widths[1]))
        for start in range(0, len(points), CHUNK):
            count = min(CHUNK, len(points) - start)
            given, computed, run, _ = self._bound.get(count) or self._bind(count)
            given[:] = points[start : start + count]
            run()
            result[start : start + count] = computed
        return result

    def _bind(self, count: int) -> _Buffers:
        function = self._function if count == 1 else self._function.map(count)
        given, computed = (array[:count] for array in self._arrays)
        buffer, run = function.buffer()
        if given.size:
            buffer.set_arg(0, given.reshape(-1).data)
        if computed.size:
            buffer.set_res(0, computed.reshape(-1).data)
        self._bound[count] = given, computed, run, buffer
        return self._bound[count]

    @cached_property
    def _program(self) -> list[_Instruction] | None:
        """CasADi's instructions; None if NumPy lacks one of their operations."""
        f, program = self._function, []
        for k in range(f.n_instructions()):
            operation = f.instruction_id(k)
            if operation not in _BY_COLUMN and operation not in _MOVES:
                return None
            read = f.instruction_constant if operation == ca.OP_CONST else f.instruction_input
            program.append((operation, read(k), f.instruction_output(k)[-1]))
        return program

    def _by_column(self, program: list[_Instruction], points: np.ndarray) -> np.ndarray:
        columns, result = np.ascontiguousarray(points.T), np.empty((self._widths[1], len(points)))
        work: list[np.ndarray | float] = [np.nan] * self._function.sz_w()
        with np.errstate(all="ignore"):
            for operation, reads, place in program:
                if operation in _BY_COLUMN:
                    work[place] = _BY_COLUMN[operation](*[work[i] for i in reads])
                elif operation == ca.OP_INPUT:
                    work[place] = columns[reads[1]]
                elif operation == ca.OP_OUTPUT:
                    result[place] = work[reads[0]]
                else:
                    work[place] = reads
        return result.T
