"""A nonlinear program without kinks, by IPOPT from several starts."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from greybox_bo.nlp.expressions import affine, bounds_of
from greybox_bo.nlp.nonsmooth.program import Program, Row, is_number, value_of
from greybox_bo.nlp.solver.greybox_ipopt import GreyboxIpopt
from greybox_bo.nlp.types import Expression

OPTIONS = {
    "max_iter": 300,
    "tol": 1e-10,
    "bound_relax_factor": 0.0,
    "mu_init": 1e-3,  # a large one would draw every start to the middle
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
}
ALIKE = 1e-7  # of the cost's scale
HOLDS = 1e-7  # of a row's scale
AT_BOUND = 1e-7
CHORDS = 16  # along which convexity is tested
NO_WIDTH = 1e-10  # a range that is this narrow, once scaled, is an equation

Box = dict[int, tuple[float, float]]  # by the id of a Var


def scale_of(expression: Expression) -> float:
    """The most that the expression changes if one variable moves by 1 from its value."""
    changes, here = [0.0], value_of(expression)
    for variable in identify_variables(expression):
        start = variable.value
        is_near_top = variable.ub is not None and start + 1 > variable.ub
        variable.set_value(start - 1 if is_near_top else start + 1, skip_validation=True)
        changes.append(abs(value_of(expression) - here))
        variable.set_value(start, skip_validation=True)
    return max(filter(math.isfinite, changes)) or 1.0


def solve(program: Program) -> tuple[bool, bool]:
    """Set the variables to the best point found. Is it feasible, and did IPOPT converge to it?

    One solve is enough if the program looks convex. Otherwise IPOPT starts at both ends of the box
    and in its middle. An economy of scale has its minima on the faces, so each variable is then
    held at each of its ends in turn.
    """
    box, rows = _box_and_rows(program)
    if any(lower > upper + NO_WIDTH for lower, upper in box.values()):
        return False, True
    program = program._replace(rows=rows)
    variables, initial = program.variables, [variable.value for variable in program.variables]
    ranges = [box[id(variable)] for variable in variables]
    found: list[tuple[float, bool, list[float]]] = []

    def solve_from(start: list[float], within: Box) -> None:
        program.move_to(start)
        has_converged = _descend(program, within)
        cost = value_of(program.cost)
        if math.isfinite(cost) and all(map(_holds, rows)):
            found.append((cost, has_converged, [variable.value for variable in variables]))

    def across(shares: Iterable[float]) -> list[float]:
        return [
            lower + share * (upper - lower) if math.isfinite(upper - lower) else value
            for (lower, upper), value, share in zip(ranges, initial, shares, strict=False)
        ]

    rng = np.random.default_rng(0)
    chords = rng.random((CHORDS, 2, len(variables))) ** 2
    is_convex = all(_bends_upwards(program, *map(across, ends.tolist())) for ends in chords)
    for share in (0.0, 0.5, 1.0):
        if not (is_convex and any(has_converged for _, has_converged, _ in found)):
            solve_from(across(itertools.repeat(share)), box)
    if not found:
        return False, True
    if not is_convex:
        for i, variable in enumerate(variables):
            for end in filter(math.isfinite, ranges[i]):
                least, _, best = min(found)
                if abs(best[i] - end) > AT_BOUND:
                    solve_from([*best[:i], end, *best[i + 1 :]], box | {id(variable): (end, end)})
                    if min(found)[0] < least:
                        solve_from(min(found)[2], box)
    least, _, best = min(found)
    program.move_to(best)
    near = least + ALIKE * scale_of(program.cost)
    return True, any(has_converged and cost <= near for cost, has_converged, _ in found)


def _bends_upwards(program: Program, one: list[float], other: list[float]) -> bool:
    """Whether the cost and each side of each row are convex along this chord."""
    sides = [program.cost]
    sides += [row.body for row in program.rows if math.isfinite(row.upper)]
    sides += [-row.body for row in program.rows if math.isfinite(row.lower)]
    values = []
    for point in (one, [(a + b) / 2 for a, b in zip(one, other, strict=True)], other):
        program.move_to(point)
        values.append(list(map(value_of, sides)))
    first, middle, last = np.array(values)
    return bool((middle <= (first + last) / 2 + 1e-12 * np.abs(values).max(axis=0)).all())


def _box_and_rows(program: Program) -> tuple[Box, list[Row]]:
    """A row in one variable becomes its bounds: IPOPT needs room inside rows, but not bounds."""
    box = {id(variable): bounds_of(variable) for variable in program.variables}
    rows = []
    for row in program.rows:
        form = affine(row.body)
        if form is None or len(form[0]) != 1:
            rows.append(row)
            continue
        ((key, slope),), constant = form[0].items(), form[1]
        low, high = sorted((end - constant) / slope for end in (row.lower, row.upper))
        box[key] = max(box[key][0], low), min(box[key][1], high)
    return box, rows


def _holds(row: Row) -> bool:
    value, room = value_of(row.body), HOLDS * scale_of(row.body)
    return row.lower - room <= value <= row.upper + room


def _descend(program: Program, box: Box) -> bool:
    """One run of IPOPT from the variables' values. Did it converge?"""
    model = pyo.ConcreteModel()
    model.cost = pyo.Objective(expr=program.cost / scale_of(program.cost))
    model.rows = pyo.ConstraintList()
    for lower, body, upper in program.rows:
        if not is_number(body):
            size = scale_of(body)
            ends = [end / size if math.isfinite(end) else None for end in (lower, upper)]
            if (upper - lower) / size < NO_WIDTH:
                model.rows.add(body / size == (lower + upper) / 2 / size)
            else:
                model.rows.add((ends[0], body / size, ends[1]))
    own = [variable.bounds for variable in program.variables]
    try:
        for variable in program.variables:
            lower, upper = box[id(variable)]
            variable.bounds = lower, upper
            if upper - lower < NO_WIDTH:
                variable.fix(upper, skip_validation=True)
        return bool(pyo.check_optimal_termination(GreyboxIpopt(options=OPTIONS).solve(model)))
    finally:
        for variable, bounds in zip(program.variables, own, strict=True):
            variable.unfix()
            variable.bounds = bounds
