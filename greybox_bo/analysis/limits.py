"""Each limit at a design: its value, the chance that it holds, and what relaxing it is worth."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from greybox_bo.analysis.deviations import overconfidence_under_noise
from greybox_bo.analysis.prices import Prices, at_bounds, prices
from greybox_bo.model.response import Predicted, Response
from greybox_bo.nlp.types import Component, Expression
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.limits import TOLERANCE
from greybox_bo.problem.whitebox.written_limits import Constraints, Written

COLUMNS = ["value", "std", "bound", "probability", "price"]
NO_ERROR = 0.01  # of a limit's tolerance
AT_RISK = 0.99  # the probability below which a state's bound is listed, though it has no price


class Standing(NamedTuple):
    """One limit at one design."""

    component: Component  # a Constraint, or the Var that has the bound
    quantity: Expression
    sign: int  # +1 if `bound` is the most, -1 if it is the least, 0 if it is an equation's
    value: float
    std: float
    bound: float
    probability: float
    price: float  # the change of the best objective for each unit by which `bound` rises
    size: float  # of its terms
    decision: int | None = None  # its position, if this is the bound of one


def as_table(limits: list[Standing]) -> pd.DataFrame:
    names = pd.Index([limit.component.name for limit in limits], name="limit", dtype=str)
    rows = [[getattr(limit, column) for column in COLUMNS] for limit in limits]
    return pd.DataFrame(rows, names, COLUMNS, dtype=float)


def standings(
    response: Response, design: Predicted, measured: Solution | None, deviations: float
) -> list[Standing]:
    """Of each constraint, and of each bound that matters, at the one point of `design`.

    `measured` is the run that was made there, if its readings are exact. A recommendation keeps
    inside each limit by at most so many `deviations`.
    """
    problem, white = response.problem, response.problem.white
    solution, constraints = measured or design.solutions[0], Constraints(problem)
    (values,), (bounds,) = constraints(solution.values[None])
    numbers = [side.number for side in constraints.sides]
    of_vars = [i for i, limit in enumerate(white.limits) if limit.is_bound]
    slots = [white.limits[i].slots[0] for i in of_vars]
    stds = np.zeros(len(white.limits))
    stds[numbers] = np.linalg.norm(response.effects(design, constraints.quantities)[0], axis=1)
    stds[of_vars] = np.linalg.norm(response.moves(design, slots)[0], axis=1)

    point = design.solutions[0].values[white.x]
    margins = deviations * np.nan_to_num(stds)
    found = prices(response.compiled(), response.model.domain, design.values[0], margins)
    # A slack, for one, cancels the error of its limit but for rounding.
    stds = (
        np.zeros(len(stds))
        if measured
        else np.where(stds < NO_ERROR * solution.tolerances, 0, stds)
    )
    risks = _risks(solution, stds * overconfidence_under_noise(response.model))

    def standing(side: Written, value: float, bound: float) -> Standing:
        i = side.number
        price = -white.sign * side.sign * found.limits[i] + 0.0
        figures = float(value), float(stds[i]), float(bound), float(1 - risks[i]), float(price)
        size = float(solution.tolerances[i] / TOLERANCE)
        return Standing(side.component, side.quantity, side.sign, *figures, size)

    rows = [
        standing(side, value, bound)
        for side, value, bound in zip(constraints.sides, values, bounds, strict=True)
        if not math.isnan(value)
    ]
    for i, slot in zip(of_vars, slots, strict=True):
        limit = white.limits[i]
        if found.limits[i] > 0 or (risks[i] > 1 - AT_RISK and not limit.always_holds):
            side = Written(i, limit.component, limit.sign, limit.component, limit.bound)
            rows.append(standing(side, solution.values[slot], limit.bound))
    return _once_each(rows) + _of_decisions(response, point, found)


def _risks(solution: Solution, stds: np.ndarray) -> np.ndarray:
    """The chance that each limit is broken, for a normal error."""
    excess = solution.limits - solution.tolerances - solution.excused
    with np.errstate(all="ignore"):
        return np.where(stds == 0, solution.broken, ndtr(excess / stds))


def _once_each(rows: list[Standing]) -> list[Standing]:
    """A range is shown by its nearer bound, with the chance that both hold."""
    merged: dict[int, Standing] = {}
    for row in rows:
        if (other := merged.get(id(row.component))) is not None:
            nearer = min(other, row, key=lambda side: abs(side.value - side.bound))
            row = nearer._replace(
                sign=0 if row.bound == other.bound else nearer.sign,
                probability=max(row.probability + other.probability - 1, 0.0),
                price=row.price + other.price,
            )
        merged[id(row.component)] = row
    return list(merged.values())


def _of_decisions(response: Response, point: np.ndarray, found: Prices) -> list[Standing]:
    problem, domain, rows = response.problem, response.model.domain, []
    is_listed = at_bounds(domain, point) | (found.bounds > 0)
    for j, side in zip(*np.nonzero(is_listed.T), strict=True):
        variable, sign = problem.decisions[j], 2 * int(side) - 1
        if not variable.is_binary():
            bound = float((domain.lower, domain.upper)[side][j])
            price = float(-problem.white.sign * sign * found.bounds[side, j] + 0.0)
            figures = float(point[j]), 0.0, bound, 1.0, price
            rows.append(
                Standing(variable, variable, sign, *figures, float(domain.width[j]), int(j))
            )
    return rows
