"""For which case each run of `optimize` is made."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from greybox_bo.errors import StudyError
from greybox_bo.intake.given import Held, held_values
from greybox_bo.intake.points import as_cases
from greybox_bo.observations.from_records import points
from greybox_bo.problem.space import SAME_VALUE
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store.records import Record


class Case(NamedTuple):
    """What a run is asked for."""

    held: Held
    is_in_service: bool = False  # whether it is made on a plant that is being followed


class Schedule:
    """From `given=`: one case, a function that gives the next, or several to serve together.

    Attributes:
        is_one_case: whether all runs are for the same.
        last: the case for which the best trial is wanted in the end.
    """

    def __init__(self, problem: CompiledProblem, given: Any) -> None:
        self._problem, self._function = problem, given if callable(given) else None
        is_several = isinstance(given, list | tuple | pd.DataFrame)
        self.is_one_case = not (is_several or self._function)
        self.last = held_values(problem, given) if self.is_one_case else {}
        self._cases = [self.last] if self.is_one_case else []
        if is_several:
            self._cases = [held_values(problem, case) for case in as_cases(problem, given)[0]]
            if not self._cases:
                raise StudyError(
                    "given= is an empty list. Give at least one case, or leave it out."
                )

    def cases(self, trials: Sequence[Record]) -> list[Case]:
        """Those that the next run may be for, the neediest first."""
        if self._function and not self._cases:
            self.last = held_values(self._problem, self._function())
            self._cases = [self.last]
        if len(self._cases) < 2:
            return [Case(held, self._function is not None) for held in self._cases]
        made = (r for r in trials if r.status not in ("abandoned", "retracted"))
        return list(map(Case, _by_need(self._problem, self._cases, points(self._problem, made))))

    def advance(self) -> None:
        """A run has begun, so a function is to be asked again."""
        if self._function:
            self._cases = []

    def drop(self, case: Case) -> bool:
        """Give up a case that has no new point. Are others left?"""
        self._cases = [other for other in self._cases if other is not case.held]
        return bool(self._cases)


def is_for(problem: CompiledProblem, record: Record, case: Held) -> bool:
    """Whether a pending trial has these values."""
    if not case:
        return True
    x = points(problem, [record])
    return len(x) > 0 and not problem.domain.holding(case).differences(x)[0, list(case)].any()


def _by_need(problem: CompiledProblem, cases: list[Held], runs: np.ndarray) -> list[Held]:
    """The cases take turns, and within a round the one with the fewest runs nearby comes first."""
    domain = problem.domain
    columns = sorted(set().union(*cases))
    wanted = np.array([domain.holding(case).with_held(domain.lower) for case in cases])
    spread = domain.gaps(wanted[:, None], wanted[None])[..., columns].max(axis=(0, 1))
    gaps = domain.gaps(wanted[:, None], runs[None])[..., columns]
    squares = ((gaps / np.where(spread > 0, spread, 1.0)) ** 2).sum(axis=2)
    crowding = (1 / (squares + 1 / len(cases)) ** 2).sum(axis=1)
    own = (gaps <= SAME_VALUE).all(axis=2).sum(axis=1)
    return [cases[i] for i in np.lexsort((crowding, own))]
