"""The commands' arguments and help. It imports nothing slow, so that they answer at once."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from greybox_bo import __version__

METHODS = ("bois", "opbo", "mcbo", "sbo")

_OVERVIEW = """\
with a simulator:
  greybox-bo run flowsheets.photobioreactor --budget 15

in the lab:
  greybox-bo ask plant.py --study plant.db -n 4 -o round1.xlsx
  (run the experiments, and fill in the table)
  greybox-bo tell plant.py round1.xlsx --study plant.db

Exit codes: 0 done, 1 run found no feasible point, 2 a mistake in the input, 130 Ctrl-C."""

_FILLING_IN = """\
Fill in the results and hand the table to `tell`. Overwrite any decision that was
run at another value. For a run that gave no result, write `failed` under status.
Rows with blank results stay pending. If the problem has black boxes, each row is a
run of one of them alone."""

_TELLING = """\
The table needs a column for each decision and intermediate, headed with its name
and, if you like, a unit: `T [degC]`. All rows are recorded or none. Rows that the
study has already are skipped, so the same file may be told again as it fills up.
A row that differs from its finished trial is refused, unless you add --amend."""

_AMENDING = """\
Values are in the model's units. NAME= with no value takes that one reading out.
The earlier values stay in the file, and `status` lists them."""

_CORRECTING = """\
If a change of the model moves the inputs at which runs were made, they count as runs
of another plant. This gives them the inputs that today's model gives them."""

_SWEEPING = """\
The table has a row for each case, and a column for each condition or decision that
it gives. The column `status` of the result marks each case that lies beyond the data
or has no feasible point."""


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="greybox-bo",
        description="Bayesian optimization of Pyomo flowsheets with a few expensive unknowns.",
        epilog=_OVERVIEW,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(title="commands", required=True, metavar="COMMAND")

    sub = _command(commands, "run.run", "optimise TARGET by calling its simulate(x)", "--budget 20")
    sub.add_argument("--budget", type=_at_least(1), help="evaluations in all")
    sub.add_argument(
        "--cost-budget", type=float, metavar="COST", help="the same, in the black boxes' cost"
    )
    sub.add_argument(
        "--tolerance",
        type=_above_zero(1, "a share above 0 and below 1, such as 0.01 for 1 %"),
        metavar="SHARE",
        help="stop once no more than this share of the objective is left to gain, such as 0.01",
    )
    sub.add_argument(
        "--timeout",
        type=_above_zero(math.inf, "a number of seconds above 0"),
        metavar="SECONDS",
        help="end an evaluation that takes longer, record it as failed, and go on",
    )
    _search_options(sub)
    which = sub.add_mutually_exclusive_group()
    _given(which)
    which.add_argument("--cases", metavar="TABLE", help="spread the runs over these cases")
    sub.add_argument("--json", action="store_true", help="print only x, y and objective, as JSON")
    sub.add_argument("--workers", type=_at_least(1), help="evaluations at once, each in a process")
    sub.add_argument("--scheduler", metavar="ADDRESS", help="evaluate on this Dask scheduler")

    text = "write a table of the points to run next"
    sub = _command(commands, "lab.ask", text, "-n 4 -o round1.xlsx", _FILLING_IN)
    which = sub.add_mutually_exclusive_group()
    which.add_argument("-n", type=_at_least(1), help="how many points; default: 1")
    which.add_argument("--pending", action="store_true", help="no new points: all pending ones")
    what = sub.add_mutually_exclusive_group()
    what.add_argument("--black-box", metavar="NAME", help="runs of this black box only")
    what.add_argument("--whole", action="store_true", help="runs of the whole plant, not of a unit")
    _given(sub)
    _table_output(sub)
    _search_options(sub)

    sub = _command(commands, "lab.tell", "record the results in a table", "round1.xlsx", _TELLING)
    _table_input(sub)
    sub.add_argument("--partial", action="store_true", help="some results' columns may be missing")
    sub.add_argument(
        "--amend", action="store_true", help="correct the trials whose rows have changed"
    )
    sub.add_argument("--seed", type=_at_least(0), help="for the study, if this creates it")

    text = "correct a trial's values or its note"
    sub = _command(commands, "lab.amend", text, "6 conversion=0.18", _AMENDING)
    sub.add_argument("trial", metavar="TRIAL", type=_at_least(0), help="its number")
    sub.add_argument("values", metavar="NAME=VALUE", nargs="*", help="a value of the run")
    sub.add_argument("--note", metavar="TEXT", help="replaces the trial's note")

    text = "take trials out of what is learned and ranked; their values stay in the file"
    sub = _command(commands, "lab.retract", text, '6 --reason "wrong vial"')
    sub.add_argument("trials", metavar="TRIAL", type=_at_least(0), nargs="+", help="its number")
    sub.add_argument("--reason", metavar="TEXT", default="", help="why they are not to be trusted")

    text = "state that the model was corrected, and that the plant is the same"
    sub = _command(commands, "lab.corrected", text, "", _CORRECTING)
    sub.add_argument(
        "trials", metavar="TRIAL", type=_at_least(0), nargs="*", help="only these; default: all"
    )

    text = "show the best trial, the recommendation with its limits, and whether to go on"
    sub = _command(commands, "views.status", text, "")
    sub.add_argument("--json", action="store_true", help="print the same as JSON")
    _given(sub)

    text = "write the best decisions for each case of a table, with no new run"
    sub = _command(commands, "views.sweep", text, "cases.csv -o sweep.xlsx", _SWEEPING)
    _table_input(sub)
    _table_output(sub)
    sub.add_argument("--plot", metavar="FILE", type=_path, help="a new .png, .svg or .pdf file")

    sub = _command(commands, "views.export", "write a table of all trials", "-o trials.xlsx")
    _table_output(sub)
    sub.add_argument("--force", action="store_true", help="replace the file if it exists")

    sub = _command(
        commands, "views.report", "write a web page with the answer and plots", "-o report.html"
    )
    sub.add_argument(
        "-o", "--output", metavar="FILE", type=_path, required=True, help="the .html file to write"
    )
    sub.add_argument("--title", metavar="TEXT", help="of the page; default: the model's name")
    _given(sub)
    _method_options(sub)

    text = "set aside pending points, or failures that their point did not cause"
    sub = _command(commands, "lab.abandon", text, "5 6")
    sub.add_argument("trials", metavar="TRIAL", type=_at_least(0), nargs="+", help="its number")
    return top


def _command(
    commands: argparse._SubParsersAction, function: str, text: str, example: str, more: str = ""
) -> argparse.ArgumentParser:
    """`function` is a module of this package and a name in it. It loads only if it is to run."""
    name = function.partition(".")[2]
    runs = name == "run"
    sub = commands.add_parser(
        name,
        help=text,
        description=f"{text[0].upper()}{text[1:]}.\n\n{more}".strip(),
        epilog=f"example:\n  greybox-bo {name} plant.py --study plant.db {example}".rstrip(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    sub.set_defaults(command=function, method="bois", paper=False, seed=None)
    needs = "problem() and simulate(x)" if runs else "problem()"
    sub.add_argument("target", metavar="TARGET", help=f"a module name or a .py file with {needs}")
    creates = name in ("run", "ask", "tell")
    role = "the file that keeps the trials" + ("; created or resumed" if creates else "")
    sub.add_argument("--study", metavar="FILE", required=not runs, help=role)
    return sub


def _method_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--method", choices=METHODS, default="bois", help="default: bois")
    sub.add_argument("--paper", action="store_true", help="use González and Zavala's settings")


def _search_options(sub: argparse.ArgumentParser) -> None:
    _method_options(sub)
    sub.add_argument("--seed", type=_at_least(0), help="makes the suggestions repeatable")


def _given(sub: argparse._ActionsContainer) -> None:
    text = "a condition's value, or a decision to hold; repeat it for several"
    sub.add_argument("--given", metavar="NAME=VALUE", action="append", default=[], help=text)


def _table_input(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("table", metavar="TABLE", help="a CSV, TSV or xlsx file")
    sub.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help=". or , for a number like 1,234"
    )
    sub.add_argument("--encoding", help="of a text file that is not Unicode, such as cp1251")
    sub.add_argument("--sheet", help="the worksheet, if several hold a table")


def _table_output(sub: argparse.ArgumentParser) -> None:
    text = "a new .csv, .tsv or .xlsx file; default: CSV on standard output"
    sub.add_argument("-o", "--output", metavar="FILE", type=_path, help=text)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _above_zero(below: float, what: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        with suppress(ValueError):
            if (value := float(text)) > 0 and (value < below or below == math.inf):
                return value
        raise argparse.ArgumentTypeError(f"'{text}' is not {what}")

    return convert


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number, at least {least}")
        return int(text)

    return convert
