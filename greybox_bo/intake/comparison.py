"""Whether an entry's values are a record's, to the digits written."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.store.records import Record
from greybox_bo.tables.digits import to_three_digits
from greybox_bo.tables.entry import Entry

EXACT = 1e-10  # relative: what a number loses in a program that keeps "all" of its digits
# As shares of a decision's range:
SAME_POINT = 1e-5
MOST_ROUNDING = 0.05
MOST_ADJUSTMENT = 0.25
BY_CHANCE = 0.05  # the probability below which shared settings show that two runs are one

Places = int | np.ndarray


class Comparison:
    """Records are given by their place in `records`: one, or an array of them.

    Attributes:
        values: (records, settings and results), with NaN where there is none.
        n: the number of settings.
        is_own: which are runs of this `scope`. The others have no `status`, and match nothing.
    """

    def __init__(self, scope: Scope, records: Sequence[Record]) -> None:
        self.records, self.names, self.n = records, list(scope.variables), len(scope.x_names)
        self.is_own = np.array([record.black_box == scope.name for record in records], dtype=bool)
        self.values = self._table([record.x | record.y for record in records])
        self.status = np.where(self.is_own, np.array([r.status for r in records], dtype=str), "")
        x = self.values[:, : self.n]
        self._domain = domain = scope.space(x[self.is_own])
        x[~self.is_own] = domain.lower
        self._same_point = SAME_POINT * domain.warp.slope(x)
        # The study may hold the rounded copy, and the entry the original.
        self._slack = np.fmin(
            self._table([r.rounding for r in records]), to_three_digits(self.values)
        )

    def same(self, entry: Entry, places: Places, *, as_entered: bool = False) -> np.ndarray:
        """For each value, whether it equals the record's but for rounding. A blank equals all.

        With `as_entered`, only the entry's own rounding counts.
        """
        stored = self._slack[places]
        slack = np.fmax(entry.slack, np.zeros_like(stored) if as_entered else stored)
        slack += EXACT * np.abs(entry.values)
        slack[..., : self.n] = np.maximum(slack[..., : self.n], self._same_point[places])
        return (np.abs(entry.values - self.values[places]) <= slack) | np.isnan(entry.values)

    def agrees(self, entry: Entry, places: Places) -> np.ndarray:
        """As `same`, but a value that the record lacks contradicts nothing."""
        return self.same(entry, places) | np.isnan(self.values[places])

    def is_at(self, entry: Entry, places: Places, within: float = MOST_ROUNDING) -> np.ndarray:
        """Whether the decisions are the record's, rounded by at most this share of their range.

        The range is linear: on a log scale, fixed decimals can move a small value by decades.
        """
        moved = np.abs(entry.values[: self.n] - self.values[places, : self.n])
        is_near = (moved / self._domain.width).max(axis=-1) <= within
        return is_near & self.same(entry, places)[..., : self.n].all(axis=-1)

    def near(self, entry: Entry, chosen: np.ndarray) -> np.ndarray:
        """The places, among those `chosen`, of the records at the entry's point; nearest first."""
        places = np.flatnonzero(chosen)
        if not len(places):
            return places
        # One decision rules out most of a long study at little cost.
        j = int(np.argmin(entry.slack[: self.n] / self._domain.width))
        reach = max(entry.slack[j], self._widest_slack[j]) + EXACT * abs(entry.values[j])
        places = places[np.abs(self.values[places, j] - entry.values[j]) <= reach]
        places = places[self.is_at(entry, places)]
        gaps = np.nansum(np.abs(entry.values - self.values[places])[:, self.n :], axis=1)
        return places[np.lexsort((gaps, self.shift(entry, places)))]

    def shift(self, entry: Entry, places: Places) -> np.ndarray:
        """The largest change in a decision, on the unit box."""
        return self._domain.gaps(entry.values[: self.n], self.values[places, : self.n]).max(axis=-1)

    def is_adjusted(self, entry: Entry, place: int) -> bool:
        """Whether it is near the record but for one option, or shares too much to be chance."""
        domain, asked, run = self._domain, self.values[place, : self.n], entry.values[: self.n]
        moved = domain.gaps(run, asked) > MOST_ADJUSTMENT
        is_near = not moved[~domain.is_choice].any() and moved.sum() <= 1
        telling = domain.is_choice | ((domain.lower < asked) & (asked < domain.upper))
        kept = np.abs(run - asked) <= self._same_point[place]
        return bool(is_near or np.prod(1 / domain.counts[telling & kept]) < BY_CHANCE)

    @cached_property
    def _widest_slack(self) -> np.ndarray:
        return np.fmax(self._slack[:, : self.n], self._same_point).max(axis=0)

    def _table(self, rows: list[dict[str, float]]) -> np.ndarray:
        table = [[row.get(name, np.nan) for name in self.names] for row in rows]
        return np.array(table, dtype=float).reshape(-1, len(self.names))
