"""The recommendation for each of many cases, with no new run."""

import logging
import math
from typing import Any

import numpy as np
import pandas as pd

from greybox_bo.analysis.recommendation import NothingToRecommend
from greybox_bo.intake.given import held_values
from greybox_bo.intake.points import as_cases
from greybox_bo.problem.units import unit_of
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.study.formatting import Value, unit
from greybox_bo.study.state import State
from greybox_bo.study.trial import Table
from greybox_bo.tables.entry import column

logger = logging.getLogger(__name__)

OK, BEYOND, IN_DOUBT, INFEASIBLE = "ok", "beyond the data", "limits in doubt", "no feasible point"
OUTCOME = ("objective", "objective_std", "status")  # the last columns


def sweep(state: State, given: Any) -> pd.DataFrame:
    """See `Study.sweep`."""
    problem = state.problem
    cases, index = as_cases(problem, given)
    domains = [problem.domain.holding(held_values(problem, case)) for case in cases]
    rows: list[dict[str, Any]] = []
    solved = np.empty((0, len(problem.x_names)))
    for domain in domains:
        in_case = state.given(domain.held)
        marks = [BEYOND] if in_case.beyond_the_data() else []
        x = problem.labelled({problem.x_names[j]: value for j, value in domain.held.items()})
        outcome = {"objective": math.nan, "objective_std": math.nan}
        nearest = np.argsort(domain.gaps(solved, domain.with_held(solved)).sum(axis=1))[:1]
        try:
            found, is_sure = in_case.recommended(solved[nearest])
        except NothingToRecommend:
            marks.append(INFEASIBLE)
        else:
            x, outcome = found.x, {"objective": found.objective, "objective_std": found.std}
            solved = np.vstack([solved, list(problem.levels(x, {}).values())])
            if not is_sure:
                marks.append(IN_DOUBT)
        rows.append(
            {column(n): v for n, v in x.items()} | outcome | {"status": "; ".join(marks) or OK}
        )
    held = sorted({j for domain in domains for j in domain.held} | problem.domain.held.keys())
    names = dict.fromkeys([*(problem.x_names[j] for j in held), *problem.x_names])
    table = pd.DataFrame(rows, index, [*map(column, names), *OUTCOME])
    units = {column(name): unit(problem.variables[name]) for name in names}
    table.attrs["units"] = units | {"objective": unit(problem.objective)}  # for the plot
    table.attrs["given"] = [column(problem.x_names[j]) for j in held]
    if marked := table["status"][table["status"] != OK].value_counts().to_dict():
        counts = ", ".join(f"{count} with '{mark}'" for mark, count in marked.items())
        logger.warning("of the sweep's %d cases, the column 'status' marks %s", len(table), counts)
    return table


def sweep_table(problem: CompiledProblem, found: pd.DataFrame) -> Table:
    """A sweep's rows, under a header that has the units."""
    units = {column(name): unit_of(variable) for name, variable in problem.variables.items()}
    header: list[Value] = [f"{n} [{units[n]}]" if units.get(n) else n for n in found.columns]
    rows = found.astype(object).where(found.notna(), None).to_numpy().tolist()
    return [header, *([str(v) if isinstance(v, tuple) else v for v in row] for row in rows)]
