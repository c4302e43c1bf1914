"""`optimize` with failures, interruptions and parallel workers."""

import itertools
import json
import math
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from scipy.spatial.distance import pdist

import greybox_bo as gbo
from benchmarks.crashes import quick_context
from flowsheets import photobioreactor
from tests.plants import REACTOR_OPTIMUM, reactor, run_reactor, told
from tests.support.command import start_run
from tests.support.processes import until

DIE_ONCE = "if not marker.exists(): marker.touch(); os._exit(1)"


@pytest.mark.parametrize(
    "outcome, reason",
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: sys.exit("no licence"), "no licence"),
        (lambda: None, "returned None"),
        (lambda: math.nan, "returned nan"),
        (lambda: {"conversion": None}, "'conversion' is None"),
        (lambda: {"conversion": math.nan}, "'conversion' is nan"),
        (lambda: {"conversion": -math.inf}, "'conversion' is -inf"),
    ],
)
def test_a_failure_is_recorded_with_its_reason(outcome, reason):
    calls, study = itertools.count(), gbo.Study(reactor(), seed=0)
    study.optimize(lambda x: outcome() if next(calls) == 2 else run_reactor(x), 5)
    failed = study.history.iloc[2]
    assert list(study.history.status).count("complete") == 4
    assert failed.status == "failed" and reason in failed.reason
    assert np.isnan(failed.conversion) and np.isnan(failed.objective) and not failed.feasible


def test_the_search_stays_out_of_a_failing_region():
    study = gbo.Study(photobioreactor.problem(), seed=0)
    study.optimize(lambda x: None if x["P_content"] > 0.09 else photobioreactor.simulate(x), 35)
    assert study.best.objective == pytest.approx(6.0667, rel=1e-3)
    assert (study.history.status == "failed").sum() <= 10


def test_an_optimum_at_the_edge_of_failure_is_approached():
    study = gbo.Study(reactor(), seed=0)
    study.optimize(lambda x: None if x["T"] > 380 else run_reactor(x), 30)
    assert study.best.x["T"] > 376
    assert (study.history.status == "failed").sum() <= 12


def test_a_simulator_that_always_fails_stops_the_run_early():
    study = gbo.Study(reactor(), seed=0)
    with pytest.raises(gbo.SimulationError, match=r"KeyError: 'Temp'.*\['T', 'tau'\].*conversion"):
        study.optimize(lambda x: x["Temp"], 50)
    assert len(study.history) == 6


def test_a_misspelt_key_stops_at_once_and_keeps_the_result():
    study = gbo.Study(reactor(), seed=0)
    with pytest.raises(gbo.SimulationError, match=r"convresion.*\['conversion'\]"):
        study.optimize(lambda x: {"convresion": 0.625}, 50)
    assert list(study.history.status) == ["pending"] and "0.625" in study.history.reason[0]
    study.optimize(run_reactor, 2)
    assert list(study.history.status) == ["complete"] * 2


def test_ctrl_c_keeps_what_has_finished():
    calls, study, release = itertools.count(), gbo.Study(reactor(), seed=0), threading.Event()

    def simulate(x):
        if next(calls) == 0:
            release.wait(60)
        return run_reactor(x)

    def interrupt(trial):
        if trial.number == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        study.optimize(simulate, 20, workers=2, callback=interrupt)
    release.set()
    assert list(study.history.status) == ["pending"] + ["complete"] * 3


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo", "sbo"])
def test_a_batch_is_spread_out_and_pending_until_told(method):
    study = told(reactor(), run_reactor, [(330, 3), (390, 15), (360, 8), (395, 4)], method)
    batch = study.ask_batch(4)
    assert pdist([[x["T"] / 80, x["tau"] / 19] for x in batch]).min() > 0.01
    assert study.pending == batch
    study.tell({name: round(value, 4) for name, value in batch[2].items()}, run_reactor(batch[2]))
    assert study.pending == batch[:2] + batch[3:]


def test_workers_do_not_wait_for_the_slowest():
    calls, others_done, running, most = itertools.count(), threading.Event(), set(), [0]

    def simulate(x):
        running.add(call := next(calls))
        most[0] = max(most[0], len(running))
        if call == 11:
            others_done.set()
        waited = others_done.wait(60) if call < 2 else True
        running.remove(call)
        return run_reactor(x) if waited else None

    study = gbo.Study(reactor(), seed=0)
    with ThreadPoolExecutor(8) as executor:
        study.optimize(simulate, 12, executor=executor, workers=3)
    assert list(study.history.status) == ["complete"] * 12 and most == [3]
    assert study.best.objective == pytest.approx(REACTOR_OPTIMUM, rel=0.02)


def die_if_hot(x):
    return os._exit(1) if x["T"] > 385 else run_reactor(x)


def test_a_dead_pool_worker_is_a_failure_and_the_run_goes_on():
    study = gbo.Study(reactor(), seed=0)
    with ProcessPoolExecutor(1, quick_context()) as executor:
        study.optimize(die_if_hot, 6, executor=executor)
    history = study.history
    assert list(history.status == "failed") == list(history["T"] > 385) != [False] * 6
    assert len(history) == 6


def test_the_command_blames_a_dead_worker_alone(tmp_path):
    process = start_run(tmp_path, DIE_ONCE, "--budget", "4", "--workers", "2")
    assert "3 complete, 1 failed" in process.communicate(timeout=200)[0]


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to another process")
def test_the_command_ends_on_ctrl_c_with_its_trials_stored(tmp_path):
    slow = "marker.open('a').write('x'); time.sleep(600 * (marker.stat().st_size > 3))"
    process, marker = (
        start_run(tmp_path, slow, "--budget", "9", "--workers", "1"),
        tmp_path / "died",
    )
    while process.poll() is None and not (marker.exists() and marker.stat().st_size > 3):
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 130
    history = gbo.Study(reactor(), storage=tmp_path / "s.db").history
    assert list(history.status) == ["complete"] * 3 + ["pending"]


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        yield cluster


def test_a_run_survives_the_loss_of_a_dask_worker(cluster, tmp_path):
    marker = tmp_path / "died"

    def simulate(x):
        if not marker.exists():
            marker.touch()
            psutil.Process().kill()
        return {"conversion": x["tau"] / 20}

    study = gbo.Study(reactor(), seed=0)
    with Client(cluster) as client:
        study.optimize(simulate, 6, executor=client.get_executor(), workers=2)
    assert marker.exists() and list(study.history.status) == ["complete"] * 6


def test_the_command_sends_a_files_code_to_the_scheduler(cluster, tmp_path):
    options = ["--budget", "4", "--json", "--scheduler", cluster.scheduler_address]
    process = start_run(tmp_path, "marker.write_text(str(os.getpid()))", *options)
    assert "conversion" in json.loads(process.communicate(timeout=200)[0])["y"]
    assert int((tmp_path / "died").read_text()) != process.pid


@pytest.mark.parametrize("error", [SystemExit(1), GeneratorExit()])
def test_an_exit_on_dask_fails_its_point_once_and_spares_the_workers(error, cluster, tmp_path):
    study = gbo.Study(reactor(), seed=0)
    first = study.ask()

    def simulate(x):
        with (tmp_path / "runs").open("a") as log:
            log.write("x")
        if x == first:
            raise error
        return {"conversion": x["tau"] / 20}

    with Client(cluster) as client:
        client.wait_for_workers(2)
        workers = client.run(os.getpid)
        study.optimize(simulate, 3, executor=client)
        assert client.run(os.getpid) == workers
    assert list(study.history.status) == ["failed", "complete", "complete"]
    assert (tmp_path / "runs").read_text() == "xxx"


def test_a_step_of_the_clock_takes_no_point_from_a_living_process(tmp_path, monkeypatch):
    process = start_run(tmp_path, "marker.touch(); time.sleep(300)", "--budget", "1")
    try:
        until((tmp_path / "died").exists)
        if sys.platform == "linux":  # elsewhere a process's start does not move with the clock
            boot = psutil.boot_time()
            monkeypatch.setattr("psutil._pslinux.boot_time", lambda: boot + 60)
        study = gbo.Study(reactor(), storage=tmp_path / "s.db")
        study.optimize(run_reactor, 2)
        assert list(study.history.status) == ["pending", "complete"]
    finally:
        process.kill()
        process.communicate()


def test_a_failure_that_comes_with_ctrl_c_leaves_its_point_pending(monkeypatch):
    """Ctrl-C reaches a simulator's programs too, and on Windows a wait ends before it is heard."""
    together = threading.Barrier(2)

    def wait_and_then_hear(futures, *_):
        wait(futures)
        raise KeyboardInterrupt

    def simulate(x):
        is_first = together.wait(60) == 0
        time.sleep(0.3)
        return 1 / 0 if is_first else run_reactor(x)

    monkeypatch.setattr("greybox_bo.study.runner.wait", wait_and_then_hear)
    study = gbo.Study(reactor(), seed=0)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(simulate, 2, workers=2)
    assert sorted(study.history.status) == ["complete", "pending"]
