"""Linear programs by HiGHS: the optimum of one region, and the regions ranked by their cost."""

import math
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from greybox_bo.nlp.expressions import affine, bounds_of
from greybox_bo.nlp.nonsmooth.program import Program, Region, contents
from greybox_bo.nlp.types import Expression

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
GAP, RELATIVE_GAP = 1e-5, 1e-7  # of the scaled cost: a bound from the MILP is no more exact
WIDEST_RANGE = 1e-6  # of the largest cost coefficient: the least that is scaled to 1

Terms = dict[int, float]  # by column


class NotLinear(Exception):
    """The program is not linear, or a kink reads a variable without bounds."""


class NotSolved(Exception):
    """HiGHS has neither found the optimum nor shown that there is none."""


class _Matrix:
    """Columns and rows, each scaled, since HiGHS's tolerances are absolute."""

    def __init__(self, program: Program) -> None:
        self.bounds: list[tuple[float, float]] = []
        self.columns: dict[int, tuple[int, float]] = {}  # by a Var's id: its column and its unit
        self.rows: list[tuple[float, Terms, float]] = []
        for variable in program.variables:
            self.columns[id(variable)] = self.new_column(*bounds_of(variable)), 1.0

    def new_column(self, lower: float, upper: float) -> int:
        self.bounds.append((lower, upper))
        return len(self.bounds) - 1

    def terms(self, expression: Expression) -> tuple[Terms, float]:
        if (form := affine(expression)) is None:
            raise NotLinear
        scaled = [(*self.columns[key], c) for key, c in form[0].items()]
        return {column: c * unit for column, unit, c in scaled}, form[1]

    def add_row(self, lower: float, terms: Terms, upper: float) -> None:
        size = _largest(terms)
        self.rows.append((lower / size, {j: c / size for j, c in terms.items()}, upper / size))

    def add_rows_of(self, program: Program) -> None:
        for lower, body, upper in program.rows:
            terms, constant = self.terms(body)
            self.add_row(lower - constant, terms, upper - constant)

    def optimum(self, cost: Terms, binaries: Sequence[int] = ()) -> np.ndarray | None:
        """The columns' values; None if there are no feasible ones."""
        import highspy  # SciPy's own copy of HiGHS prints to standard output

        highs = highspy.Highs()
        settings = {"mip_rel_gap": 0.0} if binaries else TIGHT
        for name, value in ({"output_flag": False, "threads": 1} | settings).items():
            highs.setOptionValue(name, value)
        for column, (lower, upper) in enumerate(self.bounds):
            highs.addVar(lower, upper)
            highs.changeColCost(column, cost.get(column, 0.0))
        for column in binaries:
            highs.changeColIntegrality(column, highspy.HighsVarType.kInteger)
        for lower, terms, upper in self.rows:
            columns, values = np.array(list(terms), np.int32), np.array(list(terms.values()), float)
            added = highs.addRow(lower, upper, len(terms), columns, values)
            if added == highspy.HighsStatus.kError:
                raise NotSolved
        # HiGHS keeps the number of threads that a thread first asks for, and refuses any other.
        # In a thread of its own, this solve neither hinders the user's nor is hindered by them.
        (apart := threading.Thread(target=highs.run)).start()
        apart.join()
        if (status := highs.getModelStatus()) == highspy.HighsModelStatus.kInfeasible:
            return None
        if status != highspy.HighsModelStatus.kOptimal:
            raise NotSolved
        return np.array(highs.getSolution().col_value) + 0.0  # never -0.0


def _largest(terms: Terms) -> float:
    return max(map(abs, terms.values()), default=0.0) or 1.0


def solve(program: Program) -> bool:
    """Set the variables of a program without kinks to its optimum. Is it feasible?"""
    matrix = _Matrix(program)
    matrix.add_rows_of(program)
    cost = matrix.terms(program.cost)[0]
    size = _largest(cost)
    if (found := matrix.optimum({column: c / size for column, c in cost.items()})) is not None:
        program.move_to(found.tolist())
    return found is not None


def regions(program: Program) -> Iterator[tuple[Region, float]]:
    """The feasible regions, each with a cost that no later one beats by more than rounding.

    Each kink is written as the convex hull of its pieces, with a binary for each.
    """
    matrix = _Matrix(program)
    binaries = [_add_kink(matrix, program, i) for i in range(len(program.kinks))]
    matrix.add_rows_of(program)
    return _in_order(matrix, binaries, *matrix.terms(program.cost))


def _in_order(
    matrix: _Matrix, binaries: list[list[int]], cost: Terms, constant: float
) -> Iterator[tuple[Region, float]]:
    size = max(min(map(abs, cost.values()), default=1.0), _largest(cost) * WIDEST_RANGE)
    scaled = {column: c / size for column, c in cost.items()}
    columns = [column for group in binaries for column in group]
    while (found := matrix.optimum(scaled, columns)) is not None:
        region = tuple(int(found[group].argmax()) for group in binaries)
        least = sum(c * found[column] for column, c in scaled.items())
        yield region, constant + size * (least + GAP + RELATIVE_GAP * abs(least))
        taken = {group[piece]: 1.0 for group, piece in zip(binaries, region, strict=True)}
        matrix.add_row(-math.inf, taken, len(taken) - 1)


def _add_kink(matrix: _Matrix, program: Program, number: int) -> list[int]:
    """Return the kink's binary columns. Each piece gets a copy of the columns the kink reads."""
    kink = program.kinks[number]
    read = sorted({column for part in contents(kink) for column in matrix.terms(part)[0]})
    if not np.isfinite([matrix.bounds[column] for column in read]).all():
        raise NotLinear
    sums = {column: {column: -1.0} for column in read}
    output: Terms = {}
    binaries, ends = [], []
    for piece in kink.pieces:
        binaries.append(chosen := matrix.new_column(0, 1))
        copies = {}
        for column in read:
            lower, upper = matrix.bounds[column]
            copies[column] = copy = matrix.new_column(min(lower, 0), max(upper, 0))
            sums[column][copy] = 1.0
            matrix.rows.append((0, {copy: 1, chosen: -lower}, math.inf))
            matrix.rows.append((-math.inf, {copy: 1, chosen: -upper}, 0))
        for left, relation, right in piece.conditions:
            terms, constant = matrix.terms(left - right)
            size = _largest(terms)
            row = {copies[j]: c / size for j, c in terms.items()} | {chosen: constant / size}
            matrix.rows.append((0 if relation == "==" else -math.inf, row, 0))
        terms, constant = matrix.terms(piece.value)
        output |= {copies[j]: c for j, c in terms.items()} | {chosen: constant}
        for pick in (min, max):
            reach = (pick(c * end for end in matrix.bounds[j]) for j, c in terms.items())
            ends.append(constant + sum(reach))
    for terms in sums.values():
        matrix.add_row(0, terms, 0)
    matrix.add_row(1, dict.fromkeys(binaries, 1.0), 1)
    slopes = {column: c for column, c in output.items() if column not in binaries}
    unit = _largest(slopes or output)
    column = matrix.new_column(min(ends) / unit, max(ends) / unit)
    matrix.columns[id(kink.output)] = column, unit
    matrix.rows.append((0, {j: c / unit for j, c in output.items()} | {column: -1.0}, 0))
    return binaries
