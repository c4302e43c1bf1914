"""What the commands print."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from greybox_bo.nlp.types import Component
from greybox_bo.study import laws
from greybox_bo.study.conclusion import aims_in_words
from greybox_bo.study.corrections import differences
from greybox_bo.study.formatting import Value, count, shown, unit, with_deviation
from greybox_bo.study.state import State
from greybox_bo.study.trial import (
    Trial,
    cells,
    from_model_in_words,
    headings,
    objective_values,
    tally,
)
from greybox_bo.tables import writing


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
    found = {name: getattr(best, name, None) for name in ("x", "y", "objective")}
    return found | {"from_model": best.from_model} if best and best.from_model else found


def points(state: State, trials: list[Trial]) -> str:
    """Trial numbers and decisions in columns, and any results that they have so far."""
    bare = (replace(trial, x={}) if trial.black_box else trial for trial in trials)
    return aligned(headings(state.problem), [cells(state.problem, trial) for trial in bare])


def _front(state: State, trials: list[Trial]) -> str:
    """In the order of the first objective."""
    names = [objective.name for objective, _ in state.problem.aims]
    trials = sorted(trials, key=lambda trial: objective_values(trial)[0])
    rows = [[t.number, *t.objectives.values(), *t.x.values()] for t in trials]
    return aligned(["trial", *names, *state.problem.x_names], rows)


def front(state: State) -> dict[str, Any]:
    """For JSON: the front, if there are several objectives."""
    trials = [
        {"trial": t.number, "x": t.x, "y": t.y, "objectives": t.objectives} for t in state.pareto
    ]
    return {"pareto": trials} if state.problem.goals else {}


def aligned(header: list[str], table: list[list[Value]]) -> str:
    rows = [header, *(map(shown, row) for row in table)]
    columns = [texts for texts in zip(*rows, strict=True) if any(texts[1:])]
    padded = [[text.rjust(max(map(len, texts)) + 2) for text in texts] for texts in columns]
    return "\n".join("".join(row).rstrip() for row in zip(*padded, strict=True))


def summary(state: State) -> str:
    problem, best, objective = state.problem, state.best, state.problem.objective
    lines = [f"Trials: {tally(state.counts.elements()) or 'none'}"]
    if state.has_unit_runs:
        lines.append(state.runs_alone())
    if problem.goals and (pareto := state.pareto):
        lines += [aims_in_words(problem), f"On the front: {count(len(pareto), 'trial')}"]
        return "\n".join([*lines, "", _front(state, pareto)])
    if best is None:
        return "\n".join([*lines, state.why_no_best()])
    sense = "minimised" if problem.white.sign > 0 else "maximised"
    lines.append(f"Best: trial {best.number}")
    if state.is_estimated(best.number):
        lines[-1] += ", by the model's estimates" if state.is_noisy else ", by its replicates' mean"
    if best.from_model:
        lines.append(from_model_in_words(best))
    if best.note:
        lines.append(f"Its note: {_one_line(best.note)}")
    width = max(map(len, [objective.name, *best.x, *best.y]))
    for title, components, numbers in (
        (f"Objective ({sense})", [objective], [best.objective]),
        *_settings(state, best.x),
        ("Intermediates", [problem.columns[name] for name in best.y], best.y.values()),
    ):
        lines += ["", title, *values(components, numbers, width)]
    return "\n".join(lines)


def _settings(state: State, x: dict[str, Any]) -> Iterator[tuple[str, list[Component], list[Any]]]:
    """The decisions, and any conditions, each with a title, their Vars and their values."""
    problem = state.problem
    decisions = [name for name in x if name not in problem.conditions]
    for title, names in (("Decisions", decisions), ("Conditions", list(problem.conditions))):
        if names:
            yield title, [problem.variables[name] for name in names], [x[name] for name in names]


def constants(state: State) -> list[str]:
    """A line for each parameter."""
    table = laws.parameters(state)
    width = max(map(len, table.index), default=0)
    pairs = zip(state.problem.prepared.constants, table.to_numpy().tolist(), strict=True)
    texts = [(variable, plain(with_deviation(*estimate))) for (variable, _), estimate in pairs]
    return [f"  {v.name:<{width}}  {text:>22}  {unit(v)}".rstrip() for v, text in texts]


def notes(state: State) -> list[str]:
    return [f"  trial {r.number}: {_one_line(r.note)}" for r in state.records.trials if r.note]


def corrections(state: State, since: int = 0) -> list[str]:
    """A line for each thing that was changed, after the first `since` corrections."""

    def text(value: Value, name: str) -> str:
        if value is None or isinstance(value, str | tuple):
            return _one_line(shown(value) or "nothing")
        variable = state.problem.columns.get(name)
        return f"{shown(float(value), 12)} {'' if variable is None else unit(variable)}".rstrip()

    return [
        f"  trial {trial}: {name} from {text(before, name)} to {text(after, name)}"
        for trial, name, before, after, _ in differences(state, since)
    ]


def section(title: str, lines: list[str]) -> list[str]:
    """One paragraph, or none if there are no lines."""
    return ["\n".join([title, *lines])] if lines else []


def plain(text: str) -> str:
    """For any terminal."""
    return text.replace("±", "+/-")


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def values(components: list[Component], numbers: Iterable[Value], width: int) -> list[str]:
    return [
        f"  {component.name:<{width}}  {shown(value):>12}  {unit(component)}".rstrip()
        for component, value in zip(components, numbers, strict=True)
    ]
