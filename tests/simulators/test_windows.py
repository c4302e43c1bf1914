"""Batch files and the console's Ctrl-C. `.ci/wine` runs these on Linux."""

import ctypes
import json
import os
import subprocess
import sys

import pytest

import greybox_bo as gbo
from tests.support.processes import environment, survivors

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows or Wine")


def batch_file(folder):
    """It hands its two arguments to a program that prints them."""
    folder.mkdir()
    (folder / "echo.py").write_text("import json, sys; print(json.dumps({'got': sys.argv[1:]}))")
    line = f'@"{sys.executable}" -S "{folder / "echo.py"}" %1 %2\n'
    (path := folder / "reactor.bat").write_text(line)
    return path


def got(command, tmp_path, value, **settings):
    def results(folder):
        return json.loads((folder / "stdout.txt").read_text())

    words = [command, "{{name}}", "{{T}}"]
    program = gbo.ExternalProgram(words, folder=tmp_path / "runs", results=results, **settings)
    return program({"name": value, "T": 1.5e-07})["got"]


@pytest.mark.parametrize("how", ["by its path", "on the path", "without its ending", "copied in"])
def test_a_batch_file_is_found(how, tmp_path):
    path = batch_file(tmp_path / "my tools (x86)")
    on_the_path = {"env": {"PATH": f"{path.parent};{os.environ['PATH']}"}}
    command, settings = {
        "by its path": (path, {}),
        "on the path": ("reactor.bat", on_the_path),
        "without its ending": ("reactor", on_the_path),
        "copied in": ("reactor.bat", {"files": [path]}),
    }[how]
    assert got(command, tmp_path, "Pd", **settings) == ["Pd", "1.5e-07"]


@pytest.mark.parametrize("value", ["Pd&Pt", "a>b", "5% Pd", "Pd|C", "('Pd', 3)", "x=1;^y!", ""])
def test_a_batch_file_gets_its_values_as_data(value, tmp_path):
    if "%" in value and hasattr(ctypes.windll.ntdll, "wine_get_version"):
        pytest.skip("Wine's cmd.exe expands what it has put in for %1 once more")
    assert got(batch_file(tmp_path / "tools"), tmp_path, value) == [value, "1.5e-07"]


@pytest.mark.parametrize("value", ['2" pipe', "%OS%"])
def test_a_value_that_no_batch_file_can_take_is_refused(value, tmp_path):
    with pytest.raises(RuntimeError, match="quotation mark"):
        got(batch_file(tmp_path / "tools"), tmp_path, value)


PRESSES_CTRL_C = """
import ctypes, pathlib, subprocess, sys, threading, time
import greybox_bo as gbo
from tests.plants import reactor

SLEEP = "import os, time; open(f'{os.getpid()}.pid', 'w').close(); time.sleep(100)"

def simulate(x):
    subprocess.run([sys.executable, "-S", "-c", SLEEP], check=True)

def press():
    while len(list(pathlib.Path().glob("*.pid"))) < 2:
        time.sleep(0.05)
    ctypes.windll.kernel32.GenerateConsoleCtrlEvent(0, 0)  # to all on this process's own console

ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
study = gbo.Study(reactor(), seed=0)
threading.Thread(target=press, daemon=True).start()
try:
    study.optimize(simulate, 4, workers=2, timeout=eval(sys.argv[1]))
except KeyboardInterrupt:
    print(*study.history.status)
"""


@pytest.mark.parametrize("timeout", [None, 90])
def test_ctrl_c_on_the_console_leaves_points_pending_and_no_process(timeout, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", PRESSES_CTRL_C, str(timeout)],
        cwd=tmp_path,
        env=environment(),
        creationflags=subprocess.CREATE_NO_WINDOW,  # a console of its own
        stdin=subprocess.PIPE,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout.split() == ["pending", "pending"], done.stderr
    assert survivors(tmp_path) == []
