"""A run keeps the inputs at which it was made: which to store, and whether today's model agrees.

A GP's inputs may be states, which the white box works out. If a changed model moves them, the run
is of another plant.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import needed_for
from greybox_bo.observations.from_records import Values
from greybox_bo.problem.whitebox import agreement
from greybox_bo.problem.whitebox.equations import errors_logged
from greybox_bo.problem.whitebox.feasibility import MOST_EXCUSED
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store.records import Inputs, Record

ROUNDING_ERROR = 1e-13  # what a state that is zero may come out as


class Move(NamedTuple):
    """One input that today's model would give another value."""

    name: str
    stored: float
    today: float

    def __str__(self) -> str:
        today = f"be {self.today:.6g}" if np.isfinite(self.today) else "have no solution"
        return f"'{self.name}' was {self.stored:.6g} and would now {today}"


class Review(NamedTuple):
    """Each is by the trial's number, for runs of the whole plant."""

    moved: dict[int, Move]  # the runs of another plant
    today: dict[int, Inputs]  # what today's model gives each run
    owed: dict[int, Inputs]  # what is yet to be stored


def review(
    problem: CompiledProblem,
    trials: Sequence[Record],
    values: Values,
    solve: Callable[[Record], np.ndarray],
) -> Review:
    """`solve` gives the white box's values at a record as it was before an amendment."""
    found = Review({}, {}, {})
    numbers = [number for number in values if not trials[number].black_box]
    if not problem.kept or not numbers:
        return found
    names, slots = list(problem.kept), problem.white.compiled.slots(problem.kept.values())
    records = [trials[number] for number in numbers]
    today = np.array([values[number][slots] for number in numbers])
    then = today.copy()
    for row, record in enumerate(records):
        if record.inputs_at:
            x, y = record.inputs_at
            then[row] = solve(replace(record, x=x, y=y))[slots]
    stored = np.array([[record.inputs.get(name, np.nan) for name in names] for record in records])
    allowed = agreement.tolerances(problem.white, slots, np.nan_to_num(stored)) + ROUNDING_ERROR
    is_whole = np.array([[record.status == "complete"] for record in records])
    is_lost = np.isfinite(stored) & np.isnan(then) & is_whole
    has_moved = (np.abs(then - stored) > allowed) | is_lost
    for row, record in enumerate(records):
        wanted = {u.name for y in record.y for u in problem.kept_inputs.get(y, ())}
        is_wanted = np.array([name in wanted for name in names])
        known = np.flatnonzero(is_wanted & np.isfinite(today[row]))
        inputs: Inputs = {names[j]: float(today[row, j]) for j in known}
        found.today[record.number] = inputs
        if len(moved := np.flatnonzero(has_moved[row] & is_wanted)):
            j = moved[0]
            found.moved[record.number] = Move(names[j], stored[row, j], then[row, j])
        elif record.inputs_at:
            found.owed[record.number] = inputs
        elif inputs.keys() - record.inputs.keys():
            found.owed[record.number] = inputs | record.inputs
    return found


def as_run(problem: CompiledProblem, record: Record, values: np.ndarray) -> np.ndarray:
    """Today's `values` with the record's own inputs, and with the priors that follow from those."""
    white, values = problem.white, values[None].copy()
    slots = white.compiled.slots(problem.kept.values())
    values[0, slots] = [record.inputs.get(name, np.nan) for name in problem.kept]
    given = set(slots.tolist())
    blocks = [block for block in white.blocks if given.isdisjoint(block.unknowns)]
    with errors_logged(f"at the stored inputs of trial {record.number}"):
        SquareSystem(white.compiled, needed_for(blocks, white.priors), white.newton_bounds).solve(
            values
        )
    return values[0]


def varied_constants(problem: CompiledProblem, trials: Sequence[Record]) -> dict[str, Move]:
    """By name, the inputs that are constant in today's model, and were another in some run."""
    found: dict[str, Move] = {}
    for name, today in problem.constant_inputs.items():
        allowed = agreement.TOLERANCE * abs(today) + ROUNDING_ERROR
        for record in trials:
            stored = (record.x if record.black_box else record.inputs).get(name, today)
            rounding = min(record.rounding.get(name, 0.0), MOST_EXCUSED * abs(today))
            if abs(float(stored) - today) > allowed + rounding and record.teaches(problem):
                found[name] = Move(name, float(stored), today)
    return found
