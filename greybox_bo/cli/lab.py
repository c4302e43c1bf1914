"""The commands that change a study by hand: `ask`, `tell` and `abandon`."""

import argparse
import sys
from collections import Counter

from greybox_bo.cli import output, studies
from greybox_bo.cli.target import Target
from greybox_bo.errors import GreyboxError
from greybox_bo.study import owners
from greybox_bo.study.ledger import Trial
from greybox_bo.study.study import Study
from greybox_bo.study.tables import writing
from greybox_bo.study.tables.merging import record_rows
from greybox_bo.study.tables.rows import read_rows

ASK_AGAIN = "`ask --pending` writes the table of all pending points"


def ask(arguments: argparse.Namespace) -> int:
    if arguments.output:
        writing.check_destination(arguments.output)
    with output.stdout_to_stderr():
        if arguments.pending:
            study = studies.open_existing(arguments)
        else:
            study = studies.open_or_create(Target(arguments.target).problem(), arguments)
        earlier = output.pending(study)
        trials = earlier if arguments.pending else _new_points(study, arguments.n or 1)
    try:
        output.table(writing.form(study.problem, trials), arguments.output)
    except (GreyboxError, OSError) as error:
        raise GreyboxError(f"{error} The points stay pending; {ASK_AGAIN}.") from None
    if arguments.output:
        print(f"Wrote {output.count(len(trials), 'point')} to {arguments.output}", file=sys.stderr)
    if earlier and not arguments.pending:
        print(f"Still pending from before: {len(earlier)}; {ASK_AGAIN}", file=sys.stderr)
    return 0


def _new_points(study: Study, n: int) -> list[Trial]:
    before = len(study._journal.records())
    study.ask_batch(n)
    own = [r for r in study._journal.records()[before:] if r.owner == owners.this_process()]
    return [study._ledger.trial(record, None) for record in own]


def tell(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        problem = Target(arguments.target).problem()
        options = {name: getattr(arguments, name) for name in ("decimal", "encoding", "sheet")}
        try:
            # Read first, so that a table with a mistake creates no study.
            rows = read_rows(problem, arguments.table, **options)
            study = studies.open_or_create(problem, arguments)
            trials = record_rows(study, rows)
        except GreyboxError as error:
            raise GreyboxError(f"{error} Nothing was recorded.") from None
        summary = output.summary(study)
    news = output.tally(Counter(trial.status for trial in trials)) or "nothing"
    print(f"Read {output.count(len(rows), 'row')}. New: {news}\n{summary}")
    return 0


def abandon(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
    numbers, records = sorted(set(arguments.trials)), study._journal.records()
    for number in numbers:
        if number >= len(records) or records[number].status == "complete":
            raise GreyboxError(
                f"trial {number} is neither pending nor failed, so nothing was abandoned. "
                "`export` lists the trials."
            )
    for number in numbers:
        study.abandon(number)
        print(f"Abandoned trial {number}")
    return 0
