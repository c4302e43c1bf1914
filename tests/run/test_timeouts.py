"""Evaluations that hang or crash are ended, with all that they started, and the run goes on."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import greybox_bo as gbo
from greybox_bo.run import owners
from greybox_bo.study.study import session_of
from tests.plants import reactor, run_reactor
from tests.support.command import start_run
from tests.support.processes import survivors, until

# Starts a sleeper and exits, which leaves that an orphan.
ORPHAN = """
import pathlib, subprocess, sys
sleeper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"], {})
pathlib.Path(sys.argv[1], f"{{sleeper.pid}}.pid").touch()
"""


def troubled(folder, hangs=None, crashes=None):
    """A closure that starts processes and then hangs at one point, and crashes at another."""

    def simulate(x):
        (folder / f"{os.getpid()}.pid").touch()
        if x in (hangs, crashes):
            hiding = "start_new_session=True" if x == hangs else "env={}"
            subprocess.run([sys.executable, "-S", "-c", ORPHAN.format(hiding), folder])
            if x == crashes:
                os._exit(7)
            (folder / "hung").touch()
            time.sleep(300)
        return {"conversion": x["tau"] / 20}

    return simulate


@pytest.mark.parametrize("where", ["one", "pool", "dask"], indirect=True)
def test_a_hang_and_a_crash_fail_and_leave_no_process(where, tmp_path):
    study = gbo.Study(reactor(), seed=0)
    hangs, crashes = study.ask_batch(2)
    study.optimize(troubled(tmp_path, hangs, crashes), 4, timeout=1.5, **where)
    assert list(study.history.status) == ["failed", "failed", "complete", "complete"]
    assert "time limit of 1.5 s" in study.trials[0].reason
    assert "exit code 7" in study.trials[1].reason
    assert len(list(tmp_path.glob("*.pid"))) >= 5 and survivors(tmp_path) == []


def test_ctrl_c_ends_a_hung_run_and_leaves_no_process(where, tmp_path):
    def interrupt():
        until((tmp_path / "hung").exists)
        signal.raise_signal(signal.SIGINT)

    study = gbo.Study(reactor(), seed=0)
    with ThreadPoolExecutor() as user, pytest.raises(KeyboardInterrupt):
        user.submit(interrupt)
        study.optimize(troubled(tmp_path, study.ask()), 1, timeout=300, **where)
    assert list(study.history.status) == ["pending"] and survivors(tmp_path) == []


def test_a_child_is_reused_and_its_start_up_does_not_count():
    class SlowToLoad:
        def __init__(self):
            self.calls = 0

        def __setstate__(self, state):
            time.sleep(1)
            vars(self).update(state)

        def __call__(self, x):
            self.calls += 1
            return {"conversion": {1: 0.1, 3: 0.3}[self.calls]}

    study = gbo.Study(reactor(), seed=0)
    study.optimize(SlowToLoad(), 3, timeout=0.7)
    assert [t.reason or t.y["conversion"] for t in study.trials] == [0.1, "KeyError: 2", 0.3]


def test_a_function_that_cannot_travel_blames_no_point():
    class Unloadable:
        def __reduce__(self):
            return __import__, ("no_such_simulator",)

        def __call__(self, x): ...

    study, lock = gbo.Study(reactor(), seed=0), threading.Lock()
    for simulate, cause in [(lambda x: lock, "lock"), (Unloadable(), "no_such_simulator")]:
        with pytest.raises(gbo.SimulationError, match=f"cannot be sent.*{cause}"):
            study.optimize(simulate, 3, timeout=60)
    assert list(study.history.status) == ["pending"]


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), "60", True])
def test_a_timeout_is_a_positive_number(timeout):
    with pytest.raises(gbo.StudyError, match="seconds above 0"):
        gbo.Study(reactor()).optimize(run_reactor, 1, timeout=timeout)


@pytest.mark.parametrize("timeout, status", [(None, "failed"), (60, "complete")])
def test_a_point_that_is_cut_off_again_and_again_is_given_up(timeout, status, tmp_path):
    def interrupted(x):
        raise KeyboardInterrupt

    def study():
        return gbo.Study(reactor(), seed=0, storage=tmp_path / "s.db")

    with owners.new_run() as killed:
        session_of(study()).ask(killed)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            study().optimize(interrupted, 2)
        assert list(study().history.status) == ["pending"]
    study().optimize(lambda x: {"conversion": 0.5}, 2, timeout=timeout)
    first, second = study().trials
    assert (first.status, second.status, first.note) == (status, "complete", "")
    assert ("cut off 3 times" in first.reason) == (status == "failed")


def test_the_command_ends_a_hang_and_its_child_dies_with_it(tmp_path):
    hang = "marker.with_name(f'{os.getpid()}.pid').touch(); time.sleep(300)"
    process = start_run(tmp_path, hang, "--budget", "2", "--timeout", "1")
    until(lambda: len(list(tmp_path.glob("*.pid"))) == 2, patience=240)  # three Pythons start
    process.kill()
    assert "time limit of 1 s" in process.communicate(timeout=60)[1]
    until(lambda: not survivors(tmp_path))
