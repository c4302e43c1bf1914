"""Solve a model's equations for many points at once, block by block."""

import math
from collections import defaultdict
from collections.abc import Callable

import casadi as ca
import numpy as np

from greybox_bo.nlp.equations.newton import THOROUGH, Effort, NewtonStage, kept_inside
from greybox_bo.nlp.equations.structure import EquationBlock
from greybox_bo.nlp.translation.batch import BatchFunction
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.nlp.translation.rows import CallGroup, group_calls
from greybox_bo.nlp.translation.translate import Translator
from greybox_bo.nlp.types import BoundArrays

SMALL_WORK = 100  # Jacobian entries, about a block of twenty equations

Stage = Callable[[np.ndarray, Effort], None]


class SquareSystem:
    """Blocks in solve order, merged into as few stages as their dependencies allow.

    An equation that is linear in its one unknown is rearranged, a call is simply made, and all
    else goes to Newton's method, which prefers a root within `bounds` (by slot).
    """

    def __init__(
        self, compiled: CompiledModel, blocks: list[EquationBlock], bounds: BoundArrays
    ) -> None:
        translator = compiled.translator
        self.blocks = blocks
        self.unknowns = np.array([s for block in blocks for s in block.unknowns], dtype=int)
        self._bounds = bounds[0][self.unknowns], bounds[1][self.unknowns]
        self.iterated: list[int] = []  # the unknowns that Newton's method finds
        ready: dict[int, int] = {}  # slot -> the first phase that may read it
        phases: dict[int, dict[str | int, list[EquationBlock]]] = defaultdict(dict)
        for block in blocks:
            kind = _kind(translator, block)
            phase = max((ready.get(slot, 0) for slot in block.reads), default=0)
            phases[phase].setdefault(kind, []).append(block)
            if isinstance(kind, int):
                self.iterated += block.unknowns
            ready |= dict.fromkeys(block.unknowns, phase if kind == "explicit" else phase + 1)
        self._stages: list[Stage] = []
        for _, kinds in sorted(phases.items()):
            if explicit := kinds.pop("explicit", None):
                self._stages.append(_explicit_stage(translator, explicit))
            calls = [block.rows[0] for block in kinds.pop("call", [])]
            self._stages += [_call_stage(group) for group in group_calls(calls)]
            self._stages += [NewtonStage(translator, alike, bounds) for alike in kinds.values()]
        # What a point costs: the Jacobian entries that each iteration evaluates and factorises.
        entries = [stage.entries for stage in self._stages if isinstance(stage, NewtonStage)]
        self.work, self.newton_stages = sum(entries), len(entries)
        self.is_explicit = not self.work

    def affordable(self, count: int, rounding: Callable[[float], int] = math.ceil) -> int:
        """How many points cost as much as `count` do in a model with few coupled equations."""
        return min(count, rounding(count * SMALL_WORK / max(self.work, 1)))

    def predicted(self, unknowns: np.ndarray, change: np.ndarray) -> np.ndarray:
        """A start for `solve`: solved `unknowns` with their expected change, inside the bounds."""
        return unknowns + kept_inside(unknowns, change, self._bounds)

    def leaves_bounds(self, unknowns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each point, whether an iterated unknown is outside a bound that `unknowns` kept."""
        (lower, upper), after = self._bounds, values[:, self.unknowns]
        left = ((unknowns >= lower) & (after < lower)) | ((unknowns <= upper) & (after > upper))
        return left[:, np.isin(self.unknowns, self.iterated)].any(axis=1)

    def solve(self, values: np.ndarray, effort: Effort = THOROUGH) -> np.ndarray:
        """Fill the unknowns of `values` (N, slots), which hold the start; which points solved?"""
        with np.errstate(all="ignore"):
            for stage in self._stages:
                stage(values, effort)
        return np.isfinite(values[:, self.unknowns]).all(axis=1)


def _kind(translator: Translator, block: EquationBlock) -> str | int:
    """The stage for a block: "explicit", "call", or its size if it needs Newton's method."""
    row, unknown = block.rows[0], block.unknowns[0]
    if len(block.rows) > 1:
        return len(block.rows)
    if row.gradient is None:
        return "call" if unknown == row.slots[0] else 1
    slope = row.gradient.nz[row.variables.index(unknown)]
    return 1 if slope.is_zero() or unknown in translator.slots_in(slope) else "explicit"


def _explicit_stage(translator: Translator, blocks: list[EquationBlock]) -> Stage:
    known: dict[int, ca.SX] = {}
    for block in blocks:
        (row,), (unknown,) = block.rows, block.unknowns
        assert row.body is not None and row.gradient is not None
        inner = [slot for slot in row.slots if slot in known]
        known[unknown] = ca.substitute(
            -row.body / row.gradient[row.variables.index(unknown)],
            translator.stack([unknown, *inner]),
            ca.vertcat(0, *(known[slot] for slot in inner)),
        )
    reads = np.array(sorted(set().union(*(b.reads for b in blocks)) - known.keys()), dtype=int)
    writes = np.array(list(known))
    function = BatchFunction(translator.stack(reads), list(known.values()))

    def stage(values: np.ndarray, _: Effort) -> None:
        values[:, writes] = function(values[:, reads])

    return stage


def _call_stage(group: CallGroup) -> Stage:
    def stage(values: np.ndarray, _: Effort) -> None:
        values[:, group.slots[:, 0]] = group(values, 0).value

    return stage


def starting_values(compiled: CompiledModel, bounds: BoundArrays) -> np.ndarray:
    """The model's values by slot. A Var without one starts in the middle of its bounds, or at 1."""
    lower, upper = bounds
    with np.errstate(invalid="ignore"):
        inside = np.fmin(np.fmax(1.0, lower + np.abs(lower) / 10), upper - np.abs(upper) / 10)
        guess = np.where(np.isfinite(lower + upper), (lower + upper) / 2, inside)
    values = compiled.translator.values()
    return np.where(np.isnan(values), guess, values)
