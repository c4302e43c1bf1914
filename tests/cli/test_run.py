"""`greybox-bo run`, as a user meets it."""

import json
import subprocess
import sys

import pytest

from greybox_bo.cli import main
from tests.support.processes import environment

PLANT = """
import os
from tests.plants import hill

print("loading")

def problem():
    return hill(bounds=(0, 2))

def simulate(x):
    os.write(1, b"chatter from a child process")
    return {"y": x["T"] - 0.5}
"""


def test_json_is_all_that_reaches_standard_output(tmp_path):
    (tmp_path / "plant.py").write_text(PLANT)
    command = [sys.executable, "-m", "greybox_bo", "run", "plant.py", "--budget", "8", "--json"]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment(), capture_output=True, text=True, check=True
    )
    result = json.loads(done.stdout)
    assert list(result) == ["x", "y", "objective"]
    assert (result["x"]["T"], result["objective"]) == pytest.approx((0.5, 3), abs=0.02)
    assert "8/8 trial 7" in done.stderr
    assert "%|" not in done.stderr  # a log gets lines, not a bar
    assert {path.name for path in tmp_path.iterdir()} <= {"plant.py", "__pycache__"}


def test_the_summary_names_values_and_units(capsys):
    assert main(["run", "flowsheets.photobioreactor", "--budget", "3", "--seed", "0"]) == 0
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("3 complete", "minimised", "batch_time", "m**3"))


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["run", "flowsheets.photobioreactor", "--budget", "2"]) == 0
    assert "100%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    "source, message",
    [
        (None, "no Python file"),
        ("", "has no problem()"),
        ("def problem(): pass", "returned NoneType"),
        ("def problem(:", "SyntaxError"),
        ("\nimport not_installed", "line 2"),
        (PLANT.replace("def simulate", "def other"), "has no simulate()"),
        (PLANT.replace("(0, 2)", "(0, None)"), "'T' has no upper bound"),
        (PLANT.replace('{"y"', '{"Y"'), "['y']"),
    ],
)
def test_a_mistake_gets_one_message(tmp_path, capsys, source, message):
    if source is not None:
        (tmp_path / "plant.py").write_text(source)
    assert main(["run", str(tmp_path / "plant.py"), "--budget", "3"]) == 2
    assert message in capsys.readouterr().err


def test_an_unknown_module_is_named(capsys):
    assert main(["run", "flowsheets.nowhere", "--budget", "3"]) == 2
    assert "no module 'flowsheets.nowhere'" in capsys.readouterr().err
