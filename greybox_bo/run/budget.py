"""How much a call of `optimize` may spend, in runs and in cost, and on what."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.run import owners
from greybox_bo.store.records import FINISHED, Records

CONFIRMING_SHARE = 0.25  # of a call's runs and cost: the most that it keeps back to confirm
ROUNDING = 1e-9  # of a cost, so that ten runs at 0.1 fit into 1


class Amount(NamedTuple):
    runs: float
    cost: float


@dataclass(frozen=True)
class Budget:
    """Totals for the study. Finished trials count, and those that any run is evaluating.

    Attributes:
        names: what may be run: black boxes alone, or "" for the whole plant.
        reserve: what is kept for the end, to confirm the best point.
    """

    problem: CompiledProblem
    total: Amount
    names: tuple[str, ...]
    reserve: Amount = Amount(0, 0)

    @classmethod
    def starting_at(
        cls, records: Records, problem: CompiledProblem, total: Amount, names: tuple[str, ...]
    ) -> "Budget":
        """Reserve one confirming run of each unit, or two if a recycle leads back to its inputs."""
        runs = cost = 0.0
        for box in (box for name, box in problem.units.items() if name in names):
            times = 1 if set(box.outputs).isdisjoint(box.upstream) else 2
            runs, cost = runs + times, cost + times * box.cost
        plain = cls(problem, total, names)
        left = plain.left(records)
        if runs > CONFIRMING_SHARE * left.runs or cost > CONFIRMING_SHARE * left.cost:
            return plain
        return cls(problem, total, names, Amount(runs, cost))

    def left(self, records: Records) -> Amount:
        costs = [
            self.problem.scope(r.black_box).cost
            for r in records.trials
            if r.status in FINISHED or (r.status == "pending" and owners.is_running(r.owner))
        ]
        return Amount(self.total.runs - len(costs), self.total.cost - math.fsum(costs))

    def affordable(self, records: Records, *, sparing: bool = False) -> list[str]:
        """The `names` of which one more run fits; with `sparing`, beside the reserve."""
        runs, cost = self.left(records)
        if sparing:
            runs, cost = runs - self.reserve.runs, cost - self.reserve.cost
        prices = {name: self.problem.scope(name).cost * (1 - ROUNDING) for name in self.names}
        return [name for name, price in prices.items() if runs >= 1 and cost >= price]
