"""The points that a user hands to `predict`, in whichever form."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from greybox_bo.problem.choice import options_of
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
    settings = [name for name in names if name not in problem.recourse]
    numbers(dict.fromkeys(given), settings, problem.roles[0])  # names what is missing
    table = frame[[given[name] for name in settings]].set_axis(settings, axis=1)
    rows = [problem.point(row) for row in table.to_dict("records")]
    return np.reshape(rows, (-1, len(names))), frame.index


def _is_one_point(problem: Scope, points: Mapping[str, object]) -> bool:
    """Whether it is one point rather than a dict of columns. A tuple may name an option."""
    return all(
        np.isscalar(value)
        or value is None
        or getattr(value, "ndim", None) == 0
        or (options_of(problem.variables.get(name)) and problem.variables[name].levels(value))
        for name, value in points.items()
    )
