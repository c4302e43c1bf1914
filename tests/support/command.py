"""Runs `greybox-bo`, in this process or in one of its own."""

import subprocess
import sys

from greybox_bo.cli import main
from tests.support.processes import environment

PLANT = """
import os, time
from pathlib import Path
from tests.plants import reactor as problem

def simulate(x):
    marker = Path(__file__).with_name("died")
    {}
    return {{"conversion": 1 - 2 ** (-x["tau"] * (x["T"] - 300) / 200)}}
"""


def start_run(tmp_path, line, *arguments):
    """Start `greybox-bo run` on the reactor, with a simulator that first executes `line`."""
    (tmp_path / "plant.py").write_text(PLANT.format(line))
    words = [sys.executable, "-m", "greybox_bo", "run", "plant.py", "--study", "s.db", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(words, cwd=tmp_path, env=environment(), **pipes)


def output_of(words, capsys, code=0):
    """A command's standard output, or its message if it is meant to fail with `code`."""
    assert main(words) == code
    captured = capsys.readouterr()
    return captured.err if code else captured.out
