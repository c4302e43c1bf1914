"""What the model predicts, as tables."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from greybox_bo.analysis.recommendation import NothingToRecommend
from greybox_bo.intake.points import as_array
from greybox_bo.intake.wanted import wanted
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.quantities import Quantities
from greybox_bo.study.state import State
from greybox_bo.study.trial import objective_columns
from greybox_bo.tables.entry import column


def at_points(state: State, points: Any, of: Any) -> pd.DataFrame:
    """See `Study.predict`."""
    problem = state.problem
    x, index = as_array(problem, points)
    names = [*objective_columns(problem), *map(column, problem.y_names)]
    asked = {} if of is None else wanted(problem, of)
    further = {column(name): part for name, part in asked.items() if column(name) not in names}
    mean, std = state.predicted(x)
    if further:
        more = state.response.moments(x, Quantities(problem.white, list(further.values())))
        mean, std = np.hstack([mean, more[0]]), np.hstack([std, more[1]])
    table = {}
    for i, name in enumerate([*names, *further]):
        table[f"{name}_mean"], table[f"{name}_std"] = mean[:, i], std[:, i]
    return pd.DataFrame(table, index=index)


def sensitivity(state: State) -> pd.DataFrame:
    """See `Study.sensitivity`."""
    problem, found = state.problem, state.importances
    names = pd.Index([problem.x_names[j] for j in found], name="decision", dtype=str)
    if problem.goals:
        return pd.DataFrame(list(found.values()), names, objective_columns(problem), dtype=float)
    ranges = {j: [own.low.value, own.high.value] for j, own in state.answer.leeways.items()}
    rows = [[shares[0], *ranges.get(j, [np.nan] * 2)] for j, shares in found.items()]
    return pd.DataFrame(rows, names, ["importance", "low", "high"], dtype=float)


def start(state: State) -> Solution:
    """The flowsheet as it is predicted at the recommendation, or else at a promising point."""
    model, problem = state.fitted, state.problem
    points = model.history.incumbents(1)
    if problem.goals:
        points = np.vstack([state.trade_off.spread(1), points])
    elif len(points):
        with suppress(NothingToRecommend):
            return state.answer.design.solutions[0]
    middle = model.domain.from_unit(np.full((1, len(problem.x_names)), 0.5))
    return state.response.at(np.vstack([points, middle])[:1]).solutions[0]
