"""What the commands print."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, get_args

import pyomo.environ as pyo

from greybox_bo.acquisition.outlook import Recommendation
from greybox_bo.report.units import unit
from greybox_bo.study.journal import Status
from greybox_bo.study.ledger import Trial
from greybox_bo.study.stopping import gain_in_words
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
    with study._working() as records:
        is_estimated = study._knowledge.is_estimated(best.number, records)
    basis = (
        "the model's estimates"
        if study._knowledge.estimator.noisy.any()
        else "its replicates' mean"
    )
    lines.append(f"Best: trial {best.number}" + f", by {basis}" * is_estimated)
    width = max(map(len, [objective.name, *best.x, *best.y]))
    for title, components, values in (
        (f"Objective ({sense})", [objective], [best.objective]),
        ("Decisions", problem.decisions, best.x.values()),
        ("Intermediates", [y.var for y in problem.intermediates], best.y.values()),
    ):
        lines += ["", title, *_values(components, values, width)]
    return "\n".join(lines)


def outlook(study: Study, gain: float, recommended: Recommendation | None) -> list[str]:
    """Paragraphs on the remaining gain, and on a recommendation other than the best trial."""
    problem, best = study.problem, study.best
    objective = problem._white.compiled.objective.source
    paragraphs = [gain_in_words(gain, best.objective, unit(objective))] if best else []
    if recommended and not (best and recommended.x == best.x):
        predicted = f"{recommended.objective:.6g} +/- {recommended.std:.2g} {unit(objective)}"
        title = f"Recommended by the model, which predicts {objective.name} = {predicted}".rstrip()
        width = max(map(len, [objective.name, *problem._x_names, *problem._y_names]))
        values = _values(problem.decisions, recommended.x.values(), width)
        paragraphs.append("\n".join([title, *values]))
    return paragraphs


def _values(components: list[Any], values: Iterable[float], width: int) -> list[str]:
    return [
        f"  {component.name:<{width}}  {value:>12.6g}  {unit(component)}".rstrip()
        for component, value in zip(components, values, strict=True)
    ]
