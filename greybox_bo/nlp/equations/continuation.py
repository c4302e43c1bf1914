"""Continuation from a known solution of a square system to one that Newton's method misses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from greybox_bo.nlp.equations.newton import SCREENING, WALKING
from greybox_bo.nlp.equations.square import SquareSystem

# Strides are shares of the whole way.
PROBE = 1e-4  # the first, which only finds the direction in which the unknowns move
FIRST_STRIDE = 0.25
STRIDES = 40  # to a candidate
LONGER, SHORTER = 2.0, 4.0  # after a stride that worked, and one that did not
ACROSS_A_BOUND = 1e-3  # the longest stride that may take an unknown out of its bounds
AT_AN_EDGE = 1e-4  # a stride this short, relative to the way gone, will not get any further


class Walked(NamedTuple):
    reached: np.ndarray  # for each point
    strides: int  # those that were taken


def walk(system: SquareSystem, known: np.ndarray, values: np.ndarray, strides: int) -> Walked:
    """Solve `values` (N, slots) in place, each from its row of `known`.

    All that the system takes as given moves along a straight line, in at most this many strides.
    Each starts from the secant through the last two solutions. A point that is not reached keeps
    NaN in the unknowns at which its walk ended, and in those that depend on them.
    """
    unknowns, target = system.unknowns, values.copy()
    here, slope = known[:, unknowns], np.zeros((len(values), len(unknowns)))
    gone, stride = np.zeros(len(values)), np.full(len(values), PROBE)
    live, taken = np.arange(len(values)), 0
    while len(live) and taken < strides:
        taken += 1
        stride[live] = np.minimum(stride[live], 1 - gone[live])
        left = (1 - gone[live]) - stride[live]
        trial = target[live] - left[:, None] * (target[live] - known[live])
        trial[:, unknowns] = system.predicted(here[live], stride[live, None] * slope[live])
        worked = system.solve(trial, WALKING)
        # Past a phase boundary, a root with negative flows carries on where the true one bends.
        hasty = worked & (stride[live] > ACROSS_A_BOUND) & system.leaves_bounds(here[live], trial)
        worked &= ~hasty

        ends = ~hasty & (~worked | (left == 0))
        values[live[ends, None], unknowns] = trial[ends][:, unknowns]
        ahead, reached = live[worked], trial[worked][:, unknowns]
        slope[ahead] = (reached - here[ahead]) / stride[ahead, None]
        here[ahead] = reached
        probed = (gone[ahead] == 0) & (stride[ahead] == PROBE)
        gone[ahead] = 1 - left[worked]
        stride[ahead] = np.where(probed, FIRST_STRIDE, LONGER * stride[ahead])
        stride[live[~worked]] /= SHORTER
        live = live[(gone[live] < 1) & (stride[live] > AT_AN_EDGE * gone[live])]
    values[np.ix_((gone < 1) & np.isfinite(values[:, unknowns]).all(axis=1), unknowns)] = np.nan
    return Walked(gone == 1, taken)


def solve_or_walk(
    system: SquareSystem,
    values: np.ndarray,
    origins: Callable[[np.ndarray], np.ndarray],
    walks: int,
) -> np.ndarray:
    """Solve `values` (N, slots) in place, from the start that they hold; which points solved?

    Continuation is tried on the first `walks` points that Newton's method misses. `origins` gives,
    for their row numbers, the values to start it from, which need only be near a solution.
    """
    solved = system.solve(values, SCREENING)
    solved[walk_to(system, values, np.flatnonzero(~solved)[:walks], origins)] = True
    return solved


def walk_to(
    system: SquareSystem,
    values: np.ndarray,
    rows: np.ndarray,
    origins: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Solve these rows of `values` in place, each from its origin; which rows were reached?"""
    if system.is_explicit or not len(rows):
        return rows[:0]
    known = origins(rows)
    ready = system.solve(known)
    rows, there = rows[ready], values[rows[ready]]
    reached = walk(system, known[ready], there, STRIDES).reached
    values[rows] = there
    return rows[reached]
