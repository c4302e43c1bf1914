"""Arguments, and the translation of errors into exit codes."""

import argparse
import logging
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version

from greybox_bo.acquisition.methods import METHODS
from greybox_bo.cli.run import run
from greybox_bo.errors import GreyboxError

MISTAKE, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    logging.basicConfig(format="greybox-bo: %(message)s")
    try:
        return arguments.command(arguments)
    except (GreyboxError, OSError) as error:
        print(f"greybox-bo: error: {error}", file=sys.stderr)
        return MISTAKE
    except KeyboardInterrupt:
        print("greybox-bo: interrupted", file=sys.stderr)
        return INTERRUPTED


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number, at least {least}")
        return int(text)

    return convert


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="greybox-bo",
        description="Bayesian optimization of Pyomo flowsheets with a few expensive unknowns.",
        epilog="Exit codes: 0 done, 1 no feasible point, 2 a mistake in the input, 130 Ctrl-C.",
    )
    parser.add_argument("--version", action="version", version=version("greybox-bo"))
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    text = "optimise TARGET by calling its simulate(x)"
    sub = commands.add_parser("run", help=text, description=text)
    sub.set_defaults(command=run)
    sub.add_argument(
        "target",
        metavar="TARGET",
        help="a module name or a .py file with problem() and simulate(x)",
    )
    sub.add_argument("--budget", type=_at_least(1), required=True, help="evaluations in all")
    sub.add_argument("--method", choices=METHODS, default="bois", help="default: bois")
    sub.add_argument("--seed", type=_at_least(0), help="makes the suggestions repeatable")
    sub.add_argument("--json", action="store_true", help="print only x, y and objective, as JSON")
    sub.add_argument("--study", metavar="FILE", help="keep the trials in this file, and resume it")
    sub.add_argument("--workers", type=_at_least(1), help="evaluations at once, each in a process")
    sub.add_argument("--scheduler", metavar="ADDRESS", help="evaluate on this Dask scheduler")
    return parser
