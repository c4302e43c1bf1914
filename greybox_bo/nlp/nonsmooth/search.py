"""Search a program's regions for its least cost.

A linear program is solved exactly. A nonlinear one has each region solved from several starts.
"""

import itertools
import math
from collections.abc import Callable

from pyomo.core.expr.visitor import identify_variables

from greybox_bo.nlp.nonsmooth import linear, smooth
from greybox_bo.nlp.nonsmooth.program import Condition, Program, Region, Row, value_of
from greybox_bo.nlp.types import Expression, Var

MOST_TRIED = 64  # regions
# Distances from the edges of a region, relative to the size of what is compared.
MARGINS = (0.0, 1e-13, 1e-9, 1e-7, 1e-5)
AGREES = 1e-7  # of the cost's scale
ROUNDING = 1e-12  # of the cost

# Takes the cost that the program expects at its variables' values. Returns the true one there,
# which is infinite if the point is infeasible.
Judge = Callable[[float], float]


def minimise(program: Program, judge: Judge) -> bool:
    """Show the `judge` the best point of each region that matters. Did the search succeed?

    It has also succeeded if it has found that no point is feasible.
    """
    search = _Search(program, judge)
    try:
        if not program.kinks:
            search.cost_in(())
            return search.has_converged
        try:
            regions = linear.regions(program)
        except linear.NotLinear:
            search.try_regions()
            return search.has_converged
        for count, (region, bound) in enumerate(regions):
            if search.least > bound:
                search.cost_in(region)
            if search.least <= bound + ROUNDING * abs(bound):
                break
            if count == MOST_TRIED:
                return False
    except linear.NotSolved:
        return False
    return True


class _Search:
    def __init__(self, program: Program, judge: Judge) -> None:
        self._program, self._judge = program, judge
        self._start = [variable.value for variable in program.variables]
        self._costs: dict[Region, float] = {}
        self.least, self.has_converged = math.inf, True

    def try_regions(self) -> None:
        """Try all regions if they are few, or else change one piece at a time while it gains."""
        choices = [range(len(kink.pieces)) for kink in self._program.kinks]
        if math.prod(map(len, choices)) <= MOST_TRIED:
            for region in itertools.product(*choices):
                self.cost_in(region)
            return
        best, before = self._program.present_region(), None
        while best != before:
            before = best
            for i, pieces in enumerate(choices):
                others = [(*best[:i], piece, *best[i + 1 :]) for piece in pieces]
                best = min([best, *others], key=self.cost_in)

    def cost_in(self, region: Region) -> float:
        """The least true cost that is found in the region.

        A region includes its edges, but at a jump an edge may belong to the neighbour. If the judge
        finds a higher cost, the region is solved again, further from its edges. Likewise for a
        limit that rounding has broken.
        """
        if region in self._costs:
            return self._costs[region]
        program, conditions = self._program.within(region)
        rows = program.rows + [_row(condition) for condition in conditions]
        least, sizes = math.inf, [0.0] * len(rows)
        for margin in MARGINS:
            inside = [_narrowed(row, margin * size) for row, size in zip(rows, sizes, strict=True)]
            is_feasible, has_converged = self._solve(program._replace(rows=inside))
            if not is_feasible:
                break
            expected = value_of(program.cost)
            enough = expected + AGREES * smooth.scale_of(program.cost) + ROUNDING * abs(expected)
            least = min(least, self._judged(expected, enough))
            if least < self.least:
                self.least, self.has_converged = least, has_converged
            if least <= enough:
                break
            sizes = [_terms(row.body) if math.isinf(least) else 0.0 for row in program.rows]
            sizes += map(_size, conditions)
        self._costs[region] = least
        return least

    def _solve(self, program: Program) -> tuple[bool, bool]:
        try:
            return linear.solve(program), True
        except linear.NotLinear:
            self._program.move_to(self._start)
            return smooth.solve(program)

    def _judged(self, expected: float, enough: float) -> float:
        """IPOPT stops just short of a bound, so the point on it is tried first."""
        variables = self._program.variables
        found = [variable.value for variable in variables]
        snapped = [_snapped_to_bound(variable) for variable in variables]
        self._program.move_to(snapped)
        cost = self._judge(expected)
        if cost <= enough or snapped == found:
            return cost
        self._program.move_to(found)
        return min(cost, self._judge(expected))


def _snapped_to_bound(variable: Var) -> float:
    for bound in variable.bounds:
        if bound is not None and abs(bound - variable.value) < smooth.AT_BOUND:
            return bound
    return variable.value


def _size(condition: Condition) -> float:
    size = abs(value_of(condition.left)) + abs(value_of(condition.right))
    if size or condition.relation != "<":
        return size
    return smooth.scale_of(condition.left - condition.right)


def _terms(body: Expression) -> float:
    """The rough size of the terms in `body`; 0 if its variables are all zero."""
    return smooth.scale_of(body) * max(
        (abs(v.value) for v in identify_variables(body)), default=0.0
    )


def _row(condition: Condition) -> Row:
    return Row(0 if condition.relation == "==" else -math.inf, condition.left - condition.right, 0)


def _narrowed(row: Row, margin: float) -> Row:
    margin = min(margin, (row.upper - row.lower) / 2)
    return Row(row.lower + margin, row.body, row.upper - margin)
