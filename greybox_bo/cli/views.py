"""The commands that only read a study: `status`, `export` and `report`."""

import argparse
import json
import math
import sys
from dataclasses import asdict
from pathlib import Path
from typing import get_args

from greybox_bo.cli import output, studies
from greybox_bo.errors import GreyboxError
from greybox_bo.study.journal import Status
from greybox_bo.study.tables import writing


def status(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
        study._knowledge.estimator.is_quiet = True
        with study._working() as records:
            remarks = study._knowledge.remarks(records)
            obstacles = study._obstacles(records)
            gain, recommended = study._knowledge.prospect(records)
        best, pending, counts = study.best, output.pending(study), output.counts(study)
        outlook = output.outlook(study, gain, recommended)
        summary = "\n\n".join([output.summary(study), *obstacles, *outlook, *remarks])
    if arguments.json:
        state = {
            "counts": {name: counts[name] for name in get_args(Status)},
            "best": best and {"trial": best.number, **output.result(best)},
            "pending": [{"trial": trial.number, "x": trial.x} for trial in pending],
            "remaining_gain": gain if math.isfinite(gain) else None,
            "recommendation": recommended and asdict(recommended),
        }
        notes = {"obstacles": obstacles, "remarks": remarks}
        print(json.dumps(state | {key: texts for key, texts in notes.items() if texts}))
    else:
        print(summary + (f"\n\nPending\n{output.points(study, pending)}" if pending else ""))
    return 0


def export(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
        with study._working() as records:
            trials = study._ledger.trials(records)
    if (path := arguments.output) and path.exists():
        _spare_the_study(arguments)
        if not arguments.force:
            raise GreyboxError(
                f"'{path}' exists, and may hold results. Name a new file, or add --force."
            )
    output.table(writing.history_table(study.problem, trials), path, overwrite=arguments.force)
    if path:
        print(f"Wrote {output.count(len(trials), 'trial')} to {path}", file=sys.stderr)
    return 0


def report(arguments: argparse.Namespace) -> int:
    path = arguments.output
    if path.suffix.lower() not in (".html", ".htm"):
        raise GreyboxError(f"the report is a web page. Give '{path}' the ending .html.")
    if not path.parent.is_dir():
        raise GreyboxError(f"cannot write '{path}'. Check that its folder exists.")
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
        _spare_the_study(arguments)
        from greybox_bo.report import write_report  # Matplotlib is slow to load

        write_report(study, path)
    print(f"Wrote {path}", file=sys.stderr)
    return 0


def _spare_the_study(arguments: argparse.Namespace) -> None:
    if arguments.output.exists() and arguments.output.samefile(Path(arguments.study).expanduser()):
        raise GreyboxError(f"'{arguments.output}' is the study itself. Name another file.")
