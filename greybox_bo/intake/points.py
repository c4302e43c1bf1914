"""The points that a user hands to `predict` or `sweep`, in whichever form."""

import os
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from greybox_bo.errors import ProblemError
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import Scope, numbers
from greybox_bo.tables.entry import column


def as_array(problem: Scope, points: object) -> tuple[np.ndarray, pd.Index]:
    """The settings, (N, settings), and the labels of the rows."""
    if isinstance(points, pd.Series):
        points = points.to_dict()
    if isinstance(points, Mapping) and _is_one_point(problem, points):
        points = [dict(points)]
    if isinstance(points, list | tuple):
        points = [problem.renamed(point) for point in points]
    frame, names = pd.DataFrame(points), problem.x_names
    frame = frame.rename(columns={column(name): name for name in names if column(name) in frame})
    given = problem.renamed({name: name for name in frame.columns})
    numbers(dict.fromkeys(given), problem.chosen, problem.roles[0])  # names what is missing
    table = frame[list(given.values())].set_axis(list(given), axis=1)
    rows = [problem.point(row) for row in table.to_dict("records")]
    return np.reshape(rows, (-1, len(names))), frame.index


def as_cases(problem: CompiledProblem, cases: Any) -> tuple[list[Any], pd.Index]:
    """A mapping for each case, and the labels of the rows. A table's blank cell gives nothing."""
    if isinstance(cases, str | os.PathLike):
        from greybox_bo.tables.cases import read_cases  # loads openpyxl, which is slow

        cases = read_cases(problem, cases)
    if isinstance(cases, Mapping):
        cases = [cases] if _is_one_point(problem, cases) else pd.DataFrame(cases)
    if not isinstance(cases, pd.DataFrame):
        if not isinstance(cases, Iterable):
            raise ProblemError(f"expected cases as a list of dicts or a DataFrame, got {cases!r}.")
        return (rows := list(cases)), pd.RangeIndex(len(rows))
    frame = cases.rename(columns={column(name): name for name in problem.x_names})
    pairs = zip(frame.to_dict("records"), frame.notna().to_numpy(), strict=True)
    return [dict(compress(row.items(), is_given)) for row, is_given in pairs], frame.index


def _is_one_point(problem: Scope, points: Mapping[str, object]) -> bool:
    """Whether it is one point rather than a dict of columns. A tuple may name an option."""
    return all(
        np.isscalar(value)
        or value is None
        or getattr(value, "ndim", None) == 0
        or (options_of(problem.variables.get(name)) and problem.variables[name].levels(value))
        for name, value in points.items()
    )
