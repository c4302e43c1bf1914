"""The commands that change a study by hand: `ask`, `tell`, and those that correct it."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from greybox_bo.cli import assignments, output, studies
from greybox_bo.cli.target import Target
from greybox_bo.errors import GreyboxError
from greybox_bo.problem.problem import compiled
from greybox_bo.study.corrections import differences
from greybox_bo.study.formatting import count, listed_trials
from greybox_bo.study.lab_form import lab_form
from greybox_bo.study.study import Study, session_of
from greybox_bo.study.trial import Trial, form, tally
from greybox_bo.tables import lab_sheet, writing
from greybox_bo.tables.entry import STD_SUFFIX
from greybox_bo.tables.rows import read_rows

ASK_AGAIN = "`ask --pending` writes the table of all pending points"


def ask(arguments: argparse.Namespace) -> int:
    if arguments.pending and arguments.given:
        raise GreyboxError("--pending makes no new point, so it takes no --given. Leave one out.")
    if arguments.output:
        writing.check_destination(arguments.output)
    with output.stdout_to_stderr():
        if arguments.pending:
            study = studies.open_existing(arguments)
        else:
            problem = Target(arguments.target).problem()
            given = assignments.given(compiled(problem), arguments.given)
            study = studies.open_or_create(problem, arguments)
        earlier = _pending(study)
        trials = earlier if arguments.pending else _new_points(study, arguments, given)
    try:
        _write_form(study, trials, arguments.output)
    except BrokenPipeError:
        raise
    except (GreyboxError, OSError) as error:
        raise GreyboxError(f"{error} The points stay pending; {ASK_AGAIN}.") from None
    if arguments.output:
        print(f"Wrote {count(len(trials), 'point')} to {arguments.output}", file=sys.stderr)
    if earlier and not arguments.pending:
        print(f"Still pending from before: {len(earlier)}; {ASK_AGAIN}", file=sys.stderr)
    return 0


def _write_form(study: Study, trials: list[Trial], path: Path | None) -> None:
    if path is None or path.suffix.lower() != ".xlsx":
        return output.table(form(compiled(study.problem), trials), path)
    with output.stdout_to_stderr(), session_of(study).working() as state:
        sheet = lab_sheet.write(*lab_form(state, trials))
    writing.write_whole(sheet, path, overwrite=False)


def _pending(study: Study) -> list[Trial]:
    with session_of(study).working() as state:
        return state.trials("pending")


def _new_points(study: Study, arguments: argparse.Namespace, given: dict[str, Any]) -> list[Trial]:
    session = session_of(study)
    if arguments.black_box:
        among = [session.problem.scope(arguments.black_box).name]
    else:
        among = [""] if arguments.whole else list(session.problem.black_boxes) or [""]
    return [session.review(r.number) for r in session.ask_batch(arguments.n or 1, among, given)]


def tell(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        problem = Target(arguments.target).problem()
        names = "decimal", "encoding", "sheet", "partial"
        try:
            # Read first, so that a table with a mistake creates no study.
            rows = read_rows(
                compiled(problem), arguments.table, **{n: vars(arguments)[n] for n in names}
            )
            session = session_of(studies.open_or_create(problem, arguments))
            before = session.store.read()
            trials = session.tell_rows(rows, arguments.amend)
        except GreyboxError as error:
            raise GreyboxError(f"{error} Nothing was recorded.") from None
        with session.working() as state:
            since = len(before.corrections)
            corrected = {difference.trial for difference in differences(state, since)}
            new = [trial for trial in trials if trial.number not in corrected]
            extras = {
                "infeasible": sum(t.number in state.solutions and not t.feasible for t in new),
                "pending with more results": sum(
                    now.status == "pending" and len(now.y) > len(old.y)
                    for old, now in zip(before.trials, state.records.trials, strict=False)
                ),
            }
            news = tally(trial.status for trial in new) or "nothing"
            news += "".join(f" ({n} {what})" for what, n in extras.items() if n)
            changes = output.section("Corrected", output.corrections(state, since))
            lines = [f"Read {count(len(rows), 'row')}. New: {news}", *changes]
            lines.append(output.summary(state))
    print("\n".join(lines))
    return 0


def amend(arguments: argparse.Namespace) -> int:
    with _correcting(arguments) as study:
        texts, trials = dict(map(assignments.assignment, arguments.values)), study.trials
        named = trials[arguments.trial].black_box if arguments.trial < len(trials) else None
        scope = compiled(study.problem).scope(named)
        if not texts and arguments.note is None:
            raise GreyboxError("there is nothing to amend. Give NAME=VALUE or --note TEXT.")
        texts = session_of(study).problem.renamed(texts)
        others = trials[arguments.trial].others if arguments.trial < len(trials) else {}
        names = [*scope.variables, *(name + STD_SUFFIX for name in scope.y_names), *others]
        if unknown := [name for name in texts if name not in names]:
            names = [*scope.variables, *others]
            raise GreyboxError(f"'{unknown[0]}' is no variable. The names are {names}.")
        values = {
            n: text
            if isinstance(others.get(n), str)
            else assignments.number(n, text, scope.variables.get(n))
            for n, text in texts.items()
        }
        x = {name: value for name, value in values.items() if name in scope.x_names}
        y = {name: value for name, value in values.items() if name not in x}
        study.amend(arguments.trial, x=x, y=y, note=arguments.note)
    return 0


def retract(arguments: argparse.Namespace) -> int:
    with _correcting(arguments) as study:
        session_of(study).recorder.retract(sorted(set(arguments.trials)), arguments.reason)
    return 0


def corrected(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
        numbers = [trial.number for trial in study.model_was_corrected(arguments.trials or None)]
        with session_of(study).working() as state:
            summary = output.summary(state)
    print(
        f"Results of today's plant again: {listed_trials(numbers)}"
        if numbers
        else "Nothing changed."
    )
    print(summary)
    return 0


def abandon(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
    session_of(study).recorder.abandon(numbers := sorted(set(arguments.trials)))
    for number in numbers:
        print(f"Abandoned trial {number}")
    return 0


@contextmanager
def _correcting(arguments: argparse.Namespace) -> Iterator[Study]:
    """Prints what the block has changed, and where the study stands then."""
    with output.stdout_to_stderr():
        session = session_of(study := studies.open_existing(arguments))
        since = len(session.store.read().corrections)
        yield study
        with session.working() as state:
            changes = output.section("Corrected", output.corrections(state, since))
            lines = [*(changes or ["Nothing changed."]), output.summary(state)]
    print("\n".join(lines))
