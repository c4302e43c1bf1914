"""The entry point, and the translation of errors into exit codes."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from greybox_bo.cli.arguments import parser
from greybox_bo.errors import GreyboxError

MISTAKE, INTERRUPTED = 2, 130


class _WithItsSource(logging.Formatter):
    """A message begins with the package that logged it, so that Pyomo's do not pass for ours."""

    def format(self, record: logging.LogRecord) -> str:
        package = record.name.partition(".")[0].replace("_", "-")
        return f"{package}: {super().format(record)}"


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # names and units may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            return _run(parser().parse_args(argv))
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, as `head` does
        for stream in (sys.stdout, sys.stderr):  # Python flushes them once more as it ends
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return 0


def _run(arguments: argparse.Namespace) -> int:
    handler = logging.StreamHandler()
    handler.setFormatter(_WithItsSource())
    logging.basicConfig(handlers=[handler])
    try:
        module, name = arguments.command.split(".")
        return int(getattr(import_module(f"{__package__}.{module}"), name)(arguments))
    except BrokenPipeError:
        raise
    except (GreyboxError, OSError) as error:
        print(f"greybox-bo: error: {error}", file=sys.stderr)
        return MISTAKE
    except KeyboardInterrupt:
        print("greybox-bo: interrupted", file=sys.stderr)
        return INTERRUPTED
