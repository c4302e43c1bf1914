"""A study as a small HTML table, for a notebook. It asks for no step and no recommendation."""

import math
from html import escape

from greybox_bo.problem.units import unit_of
from greybox_bo.problem.whitebox.feasibility import ANOTHER_PLANT
from greybox_bo.study.formatting import Value, shown
from greybox_bo.study.state import State
from greybox_bo.study.trial import Trial, objective_values

MOST_BEST, MOST_LATEST = 5, 5  # rows
MOST_VARIABLES = 10  # columns


def as_html(state: State, title: str) -> str:
    """The best trials and the latest, with their readings, under the `title`."""
    problem, count = state.problem, len(state.records.trials)
    heading = f"<p><b>{escape(title)}</b></p>"
    if not count:
        return f"<div>{heading}</div>"
    best = [trial.number for trial in state.pareto]
    numbers = sorted({*best[-MOST_BEST:], *range(count)[-MOST_LATEST:]})
    names = list(problem.columns)[:MOST_VARIABLES]
    has_boxes, mark = bool(problem.black_boxes), "on the front" if problem.goals else "best"

    def row(trial: Trial) -> str:
        values = trial.x | trial.inputs | trial.y
        cells: list[Value] = [trial.number, mark if trial.number in best else outcome(trial)]
        if has_boxes:
            cells.append(trial.black_box)
        cells += [*objective_values(trial), *map(values.get, names)]
        style = ' style="font-weight: bold"' if trial.number in best else ""
        return f"<tr{style}>{''.join(f'<td>{escape(shown(cell))}</td>' for cell in cells)}</tr>"

    columns = ["trial", "outcome", "black box"] if has_boxes else ["trial", "outcome"]
    columns += [objective.name for objective, _ in problem.aims]
    columns += [_with_unit(name, unit_of(problem.columns[name])) for name in names]
    header = "".join(f"<th>{escape(column)}</th>" for column in columns)
    rows = "\n".join(row(state.trial(number)) for number in numbers)
    sizes = ("trials", len(numbers), count), ("variables", len(names), len(problem.columns))
    part = " and ".join(f"{some} of {of} {what}" for what, some, of in sizes if some < of)
    footer = part and f"<p>This shows {part}. <code>study.history</code> has all.</p>"
    table = f"<table><thead><tr>{header}</tr></thead><tbody>\n{rows}\n</tbody></table>"
    return f"<div>{heading}{table}{footer}</div>"


def outcome(trial: Trial) -> str:
    """Its status or, if it is complete, what came of it."""
    if trial.status != "complete":
        return trial.status
    if math.isnan(sum(objective_values(trial))):
        if trial.reason.startswith(ANOTHER_PLANT):
            return "another plant"
        return "unconfirmed" if trial.black_box else "no solution"
    return "feasible" if trial.feasible else "infeasible"


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name
