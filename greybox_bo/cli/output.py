"""What the commands print."""

import os
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, get_args

import pyomo.environ as pyo

from greybox_bo.report.units import unit
from greybox_bo.study.journal import Status
from greybox_bo.study.ledger import Trial
from greybox_bo.study.study import Study
from greybox_bo.study.tables import writing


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


def table(rows: writing.Table, path: Path | None, *, overwrite: bool = False) -> None:
    if path is not None:
        writing.save(rows, path, overwrite=overwrite)
    else:  # as bytes, so that a redirected table is the same in every locale
        sys.stdout.flush()
        sys.stdout.buffer.write(writing.encode(rows))
        sys.stdout.buffer.flush()


def result(best: Trial | None) -> dict[str, Any]:
    return {name: getattr(best, name, None) for name in ("x", "y", "objective")}


def counts(study: Study) -> Counter[str]:
    return Counter(record.status for record in study._journal.records())


def pending(study: Study) -> list[Trial]:
    records = study._journal.records()
    return [study._ledger.trial(record, None) for record in records if record.status == "pending"]


def count(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


def tally(statuses: Mapping[str, int]) -> str:
    return ", ".join(
        f"{statuses[status]} {status}" for status in get_args(Status) if status in statuses
    )


def points(study: Study, trials: list[Trial]) -> str:
    """Trial numbers and decisions, in columns."""
    rows = [writing.form(study.problem, [])[0][: 1 + len(study.problem.decisions)]]
    rows += [[str(t.number), *(f"{value:.6g}" for value in t.x.values())] for t in trials]
    widths = [max(map(len, cells)) + 2 for cells in zip(*rows, strict=True)]
    return "\n".join("".join(map(str.rjust, row, widths)) for row in rows)


def summary(study: Study) -> str:
    problem, best = study.problem, study.best
    lines = [f"Trials: {tally(counts(study)) or 'none'}"]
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
