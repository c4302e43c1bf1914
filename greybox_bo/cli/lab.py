"""The commands that change a study by hand: `ask`, `tell`, `amend`, `retract` and `abandon`."""

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from greybox_bo.cli import output, studies
from greybox_bo.cli.target import Target
from greybox_bo.errors import GreyboxError
from greybox_bo.nlp.types import Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.problem import compiled
from greybox_bo.study.formatting import count
from greybox_bo.study.study import Study, session_of
from greybox_bo.study.trial import Trial, form, tally
from greybox_bo.tables import writing
from greybox_bo.tables.rows import read_rows

ASK_AGAIN = "`ask --pending` writes the table of all pending points"
HOW_TO_ASSIGN = "Write a number in the model's unit, with a decimal point, as in T=350.5."


def ask(arguments: argparse.Namespace) -> int:
    if arguments.output:
        writing.check_destination(arguments.output)
    with output.stdout_to_stderr():
        if arguments.pending:
            study = studies.open_existing(arguments)
        else:
            study = studies.open_or_create(Target(arguments.target).problem(), arguments)
        earlier = _pending(study)
        trials = earlier if arguments.pending else _new_points(study, arguments)
    try:
        output.table(form(compiled(study.problem), trials), arguments.output)
    except (GreyboxError, OSError) as error:
        raise GreyboxError(f"{error} The points stay pending; {ASK_AGAIN}.") from None
    if arguments.output:
        print(f"Wrote {count(len(trials), 'point')} to {arguments.output}", file=sys.stderr)
    if earlier and not arguments.pending:
        print(f"Still pending from before: {len(earlier)}; {ASK_AGAIN}", file=sys.stderr)
    return 0


def _pending(study: Study) -> list[Trial]:
    with session_of(study).working() as state:
        return state.trials("pending")


def _new_points(study: Study, arguments: argparse.Namespace) -> list[Trial]:
    session = session_of(study)
    if arguments.black_box:
        among = [session.problem.scope(arguments.black_box).name]
    else:
        among = [""] if arguments.whole else list(session.problem.black_boxes) or [""]
    return [session.review(r.number) for r in session.ask_batch(arguments.n or 1, among)]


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
            corrected = {difference.trial for difference in state.differences(since)}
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
        texts, trials = dict(map(_assignment, arguments.values)), study.trials
        named = trials[arguments.trial].black_box if arguments.trial < len(trials) else None
        scope = compiled(study.problem).scope(named)
        if not texts and arguments.note is None:
            raise GreyboxError("there is nothing to amend. Give NAME=VALUE or --note TEXT.")
        texts = session_of(study).problem.renamed(texts)
        if unknown := [name for name in texts if name not in scope.variables]:
            names = list(scope.variables)
            raise GreyboxError(f"'{unknown[0]}' is no variable. The names are {names}.")
        values = {n: _number(n, text, scope.variables[n]) for n, text in texts.items()}
        x, y = (
            {name: values[name] for name in names if name in values}
            for names in (scope.x_names, scope.y_names)
        )
        study.amend(arguments.trial, x=x, y=y, note=arguments.note)
    return 0


def retract(arguments: argparse.Namespace) -> int:
    with _correcting(arguments) as study:
        session_of(study).recorder.retract(sorted(set(arguments.trials)), arguments.reason)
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


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.rpartition("=")
    if not sign:
        raise GreyboxError(f"'{text}' is not NAME=VALUE. {HOW_TO_ASSIGN}")
    return name.strip(), value


def _number(name: str, text: str, variable: Var) -> Any:
    """For a choice, the option's name."""
    try:
        return text if options_of(variable) else float(text) if text.strip() else math.nan
    except ValueError:
        raise GreyboxError(f"'{name}={text}' is not NAME=VALUE. {HOW_TO_ASSIGN}") from None
