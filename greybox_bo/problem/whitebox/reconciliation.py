"""A trial's solution, from its readings as far as they reach and from the fitted model beyond."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.nlp.equations.newton import SCREENING
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import EquationBlock, downstream, solve_order
from greybox_bo.nlp.translation.compiled import Row
from greybox_bo.problem.rewrite.bipartite import Matching
from greybox_bo.problem.whitebox.equations import Solution, WhiteBox

PATTERNS_KEPT = 32  # of which readings a run has


def determined(rows: Iterable[Row], given: set[int]) -> list[EquationBlock]:
    """The blocks for all that these equations determine from the `given` slots, in any direction.

    Where they say more than is needed, the earlier ones count.
    """
    matching, unknowns = Matching[Row](), set()
    for row in rows:
        slots = [slot for slot in row.variables if slot not in given]
        unknowns.update(slots)
        matching.add(slots, row)
    loose = matching.downstream(unknowns - matching.equation_of.keys())
    kept = {s: row for s, row in matching.equation_of.items() if row and s not in loose}
    blocks = solve_order(list(kept.values()), list(kept))
    assert blocks is not None
    return blocks


class _Plan(NamedTuple):
    """For one set of readings."""

    from_readings: SquareSystem  # what they determine without any law or constant
    beyond: SquareSystem  # what follows from those states and from the fitted ones
    from_model: tuple[str, ...]
    kept: list[int]  # the limits on fitted states that no run can break
    needs_a_fit: bool  # whether an objective or any other limit rests on such a state


class Reconciliation:
    """`objectives` has the slots that each objective reads, by its name."""

    def __init__(self, white: WhiteBox, objectives: dict[str, list[int]]) -> None:
        self._white = white
        self._estimated = downstream(white.blocks, white.latent.tolist())
        self._outcomes = objectives | {
            limit.component.name: limit.slots for limit in white.limits if not limit.is_bound
        }
        self.on_the_model = self._resting_on(self._estimated)  # where there is no reading
        self._plan = lru_cache(PATTERNS_KEPT)(self._new_plan)

    def fitted(self, values: np.ndarray, was_run: bool) -> Solution:
        """The solution at the fitted model's `values`, with no reading in it."""
        solution = self._white.solutions(values[None].copy())[0]
        solution = replace(solution, from_model=self.on_the_model)
        return _as_run(solution, self._plan(()).kept) if was_run else solution

    def with_readings(self, values: np.ndarray, readings: np.ndarray) -> Solution | None:
        """From the fitted model's `values`. None if the equations do not admit the readings.

        `readings` has one for each of the white box's `read` slots, or NaN.
        """
        white, (plan, is_used) = self._white, self._plan_for(values, readings)
        values = values[None].copy()
        values[:, white.read[is_used]] = readings[is_used]
        plan.from_readings.solve(values)
        plan.beyond.solve(values)
        solution = _as_run(white.solutions(values)[0], plan.kept)
        return replace(solution, from_model=plan.from_model) if solution.exists else None

    def without_a_fit(self, given: np.ndarray, readings: np.ndarray) -> Solution | None:
        """At these decisions and intermediates, if the readings settle the objectives and limits.

        Its other states are then those of the first guess, and mean nothing.
        """
        white = self._white
        values = white.known(())[0][None].copy()
        values[:, np.append(white.x, white.y)] = given
        if self._plan_for(values[0], readings)[0].needs_a_fit:
            return None
        is_solved = white.system.solve(values, SCREENING)[0]
        return self.with_readings(values[0], readings) if is_solved else None

    def _plan_for(self, values: np.ndarray, readings: np.ndarray) -> tuple[_Plan, np.ndarray]:
        """And which of the readings it uses. One of a certain quantity changes nothing."""
        read = self._white.read
        is_used = np.isfinite(readings) & np.isin(read, list(self._estimated))
        return self._plan((*read[is_used].tolist(), *self._absent(values))), is_used

    def given(self, start: Solution, slots: list[int], numbers: list[float]) -> Solution:
        """With these values of all that is unknown, from a solution with other ones."""
        white, absent = self._white, self._absent(start.values)
        plan, known = self._plan((*slots, *absent)), white.known([start])[0][None].copy()
        values = known.copy()
        for given in (white.x, white.y, absent):
            values[0, given] = start.values[given]
        values[0, slots] = numbers
        certain = [block for block in white.blocks if block.unknowns[0] not in self._estimated]
        blocks = certain + plan.from_readings.blocks + plan.beyond.blocks
        system = SquareSystem(white.compiled, blocks, white.newton_bounds)
        solve_or_walk(system, values, known.__getitem__, 1)
        return white.solutions(values)[0]

    def _absent(self, values: np.ndarray) -> list[int]:
        """The outputs at the sites that this route lacks. They owe nothing to their law."""
        white = self._white
        x = {
            d.name: column for d, column in zip(white.decisions, values[white.x, None], strict=True)
        }
        return [s for law in white.laws for s in law.outputs[~law.exist(x, 1)[0]].ravel().tolist()]

    def _new_plan(self, read: tuple[int, ...]) -> _Plan:
        white, estimated = self._white, self._estimated
        unknown = {*white.latent.tolist(), *white.unknown.tolist()} - set(read)
        blocks = [block for block in white.blocks if block.unknowns[0] in estimated]
        # An equation that only gave what has been read is the first to be left over.
        last = sorted(blocks, key=lambda block: not set(read).isdisjoint(block.unknowns))
        rows = (row for block in last for row in block.rows if unknown.isdisjoint(row.variables))
        first = determined(rows, set(range(len(white.start))) - estimated | set(read))
        held = set(read).union(*(block.unknowns for block in first))
        free = [block for block in blocks if held.isdisjoint(block.unknowns)]
        moved = downstream(free, held)
        later = [block for block in free if block.unknowns[0] in moved]
        systems = (SquareSystem(white.compiled, b, white.newton_bounds) for b in (first, later))
        fitted = estimated - held
        limits = [i for i, limit in enumerate(white.limits) if not fitted.isdisjoint(limit.slots)]
        kept, names = [i for i in limits if white.limits[i].always_holds], self._resting_on(fitted)
        return _Plan(next(systems), next(systems), names, kept, bool(names) or kept != limits)

    def _resting_on(self, slots: set[int]) -> tuple[str, ...]:
        return tuple(name for name, read in self._outcomes.items() if not slots.isdisjoint(read))


def _as_run(solution: Solution, kept: list[int]) -> Solution:
    """A fit may leave an amount slightly negative, but the run itself did not."""
    limits = solution.limits.copy()
    limits[kept] = np.minimum(limits[kept], 0.0)
    return replace(solution, limits=limits)
