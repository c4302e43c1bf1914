"""What the commands print."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import pyomo.environ as pyo

from greybox_bo.study.ledger import Trial
from greybox_bo.study.study import Study


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep standard output for the result, whatever the user's code and its children print."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def as_json(best: Trial | None) -> str:
    return json.dumps({name: getattr(best, name, None) for name in ("x", "y", "objective")})


def summary(study: Study) -> str:
    problem, best = study.problem, study.best
    counts = study.history["status"].value_counts()
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    lines = [f"Trials: {tally or 'none'}"]
    if best is None:
        return "\n".join([*lines, "No feasible point so far."])
    objective = problem._white.compiled.objective.source
    sense = "minimised" if objective.sense == pyo.minimize else "maximised"
    lines.append(f"Best: trial {best.number}")
    width = max(map(len, [objective.name, *best.x, *best.y]))
    for title, components, values in (
        (f"Objective ({sense})", [objective], [best.objective]),
        ("Decisions", problem.decisions, best.x.values()),
        ("Intermediates", [y.var for y in problem.intermediates], best.y.values()),
    ):
        lines += ["", title]
        for component, value in zip(components, values, strict=True):
            lines.append(f"  {component.name:<{width}}  {value:>12.6g}  {unit(component)}".rstrip())
    return "\n".join(lines)


def unit(component: Any) -> str:
    """A variable's unit, or that of an objective that is one variable; empty if it has none."""
    variable = getattr(component, "expr", component)
    units = variable.get_units() if hasattr(variable, "get_units") else None
    return "" if units is None or str(units) == "dimensionless" else str(units)
