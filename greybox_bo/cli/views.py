"""The commands that only read a study: `status`, `sweep`, `export` and `report`."""

import argparse
import io
import json
import sys
from pathlib import Path

from greybox_bo.cli import answer, assignments, output, studies
from greybox_bo.errors import GreyboxError
from greybox_bo.intake.given import held_values
from greybox_bo.problem.problem import compiled
from greybox_bo.study import another_plant, laws
from greybox_bo.study.corrections import differences
from greybox_bo.study.formatting import count
from greybox_bo.study.state import State
from greybox_bo.study.study import session_of
from greybox_bo.study.sweep import sweep_table
from greybox_bo.study.trial import export_table
from greybox_bo.tables import writing
from greybox_bo.tables.cases import read_cases

ALWAYS_COUNTED = ("pending", "complete", "failed", "abandoned")
PICTURES = (".png", ".svg", ".pdf")


def status(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        session = session_of(studies.open_existing(arguments))
        session.workspace.notes.is_quiet = True
        held = held_values(session.problem, assignments.given(session.problem, arguments.given))
        with session.working() as present:
            state = present.given(held)
            remarks, obstacles = state.reading_diagnostics(), another_plant.obstacles(state)
            shown = (_as_json if arguments.json else _as_text)(state, obstacles, remarks)
    print(shown)
    return 0


def _as_text(state: State, obstacles: list[str], remarks: list[str]) -> str:
    pending = state.trials("pending")
    return "\n\n".join(
        [
            output.summary(state),
            *obstacles,
            *answer.in_full(state),
            *output.section("Parameters", output.constants(state)),
            *remarks,
            *output.section("Notes", output.notes(state)),
            *output.section("Corrections", output.corrections(state)),
            *output.section("Pending", [output.points(state, pending)] if pending else []),
        ]
    )


def _as_json(state: State, obstacles: list[str], remarks: list[str]) -> str:
    best = state.best
    always = {
        "counts": dict.fromkeys(ALWAYS_COUNTED, 0) | state.counts,
        "best": best and {"trial": best.number, **output.result(best)},
        "pending": [
            {"trial": trial.number, "x": trial.x}
            | {key: value for key in ("y", "black_box", "inputs") if (value := getattr(trial, key))}
            for trial in state.trials("pending")
        ],
    }
    if_any = {
        "parameters": laws.parameters(state).to_dict("index"),
        "obstacles": obstacles,
        "remarks": remarks,
        "notes": [{"trial": r.number, "note": r.note} for r in state.records.trials if r.note],
        "corrections": [difference._asdict() for difference in differences(state)],
    }
    return json.dumps(
        always | answer.as_json(state) | {key: items for key, items in if_any.items() if items}
    )


def sweep(arguments: argparse.Namespace) -> int:
    if arguments.output:
        writing.check_destination(arguments.output)
    if plot := arguments.plot:
        if plot.suffix.lower() not in PICTURES:
            raise GreyboxError(f"'{plot}' names no format. End it in {', '.join(PICTURES)}.")
        if plot.exists() or not plot.parent.is_dir():
            raise GreyboxError(f"cannot write '{plot}'. Name a new file, in a folder that exists.")
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
        options = {name: vars(arguments)[name] for name in ("decimal", "encoding", "sheet")}
        found = study.sweep(read_cases(compiled(study.problem), arguments.table, **options))
    output.table(sweep_table(compiled(study.problem), found), arguments.output)
    if arguments.output:
        print(f"Wrote {count(len(found), 'case')} to {arguments.output}", file=sys.stderr)
    if plot:
        from greybox_bo.report import plot_sweep  # Matplotlib is slow to load

        plot_sweep(found).savefig(picture := io.BytesIO(), format=plot.suffix[1:], dpi=150)
        writing.write_whole(picture.getvalue(), plot, overwrite=True)
        print(f"Wrote {plot}", file=sys.stderr)
    return 0


def export(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        study = studies.open_existing(arguments)
        trials = study.trials
    if (path := arguments.output) and path.exists():
        _spare_the_study(arguments)
        if not arguments.force:
            raise GreyboxError(
                f"'{path}' exists, and may hold results. Name a new file, or add --force."
            )
    output.table(export_table(compiled(study.problem), trials), path, overwrite=arguments.force)
    if path:
        print(f"Wrote {count(len(trials), 'trial')} to {path}", file=sys.stderr)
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
        given = assignments.given(compiled(study.problem), arguments.given)
        from greybox_bo.report import write_report  # Matplotlib is slow to load

        write_report(study, path, title=arguments.title, given=given)
    print(f"Wrote {path}", file=sys.stderr)
    return 0


def _spare_the_study(arguments: argparse.Namespace) -> None:
    if arguments.output.exists() and arguments.output.samefile(Path(arguments.study).expanduser()):
        raise GreyboxError(f"'{arguments.output}' is the study itself. Name another file.")
