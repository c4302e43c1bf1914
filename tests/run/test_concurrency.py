"""Evaluations side by side: none is lost, run twice, or blamed for its neighbour."""

import itertools
import logging
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import pytest
from distributed import Client, LocalCluster

import greybox_bo as gbo
from greybox_bo.rules import search
from greybox_bo.run.workers import Workers
from greybox_bo.simulators import cluster as dask_side
from tests.plants import reactor, run_reactor
from tests.support.processes import LOCAL

COLD, HOT = {"T": 330.0, "tau": 5.0}, {"T": 390.0, "tau": 5.0}


@pytest.mark.parametrize("culprit", ["callback", "step"])
def test_no_finished_evaluation_is_lost_to_an_error(culprit, monkeypatch):
    study, calls, has_raised = gbo.Study(reactor(), seed=0), itertools.count(), threading.Event()

    def simulate(x):
        if next(calls):
            has_raised.wait(60)
        return run_reactor(x)

    def fail(*_):
        has_raised.set()
        raise OSError("disk full")

    def break_the_step(_):
        monkeypatch.setattr(search, "propose", fail)

    all_started = threading.Barrier(3)
    with pytest.raises(OSError, match="disk full"):
        study.optimize(
            lambda x: (all_started.wait(60), simulate(x))[1],
            9,
            workers=3,
            callback=fail if culprit == "callback" else break_the_step,
        )
    assert [trial.y for trial in study.trials] == [run_reactor(t.x) for t in study.trials]
    assert len(study.trials) == 3


def test_two_threads_run_no_point_twice():
    study, seen, both = gbo.Study(reactor(), seed=0), [], threading.Barrier(2)
    asked = study.ask_batch(4)

    def simulate(x):
        seen.append(x)
        both.wait(60)
        return run_reactor(x)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: study.optimize(simulate, 4), range(2)))
    assert len(seen) == 4 and all(x in seen for x in asked)


def share_a_study(folder):
    def simulate(x):
        (folder / f"{os.getpid()}-{uuid.uuid4()}.run").touch()
        while len({path.name.split("-")[0] for path in folder.glob("*.run")}) < 2:
            time.sleep(0.01)
        return run_reactor(x)

    gbo.Study(reactor(), seed=0, storage=folder / "s.db").optimize(simulate, 5)


def test_processes_together_keep_to_the_budget(tmp_path):
    other = multiprocessing.get_context("spawn").Process(target=share_a_study, args=[tmp_path])
    other.start()
    share_a_study(tmp_path)
    other.join()
    history = gbo.Study(reactor(), storage=tmp_path / "s.db").history
    assert list(history.status) == ["complete"] * 5 and len(list(tmp_path.glob("*.run"))) == 5


def test_dask_shares_no_result_between_calls(client):
    def noisy(x):
        return uuid.uuid4().hex

    workers = Workers(client, 2)
    futures = [workers.submit(noisy, COLD, trial) for trial in (0, 1)]
    futures.append(Workers(client, 1).submit(noisy, COLD, 0))
    assert len({future.result(60) for future in futures}) == 3


def test_a_point_that_kills_its_dask_worker_fails_alone(client, tmp_path):
    study = gbo.Study(reactor(), seed=0)
    cold = study.ask_batch(3)[0]

    def simulate(x):
        where = "child" if threading.current_thread() is threading.main_thread() else "worker"
        (tmp_path / f"{where}-{x['T']}").touch()
        if x == cold:
            time.sleep(60 * (where == "worker" and len(list(tmp_path.iterdir())) < 3))
            return {"conversion": 0.5}
        while not (tmp_path / f"worker-{cold['T']}").exists():
            time.sleep(0.01)
        os._exit(3)

    study.optimize(simulate, 3, executor=client, workers=2)
    assert list(study.history.status) == ["complete", "failed", "failed"]
    assert all("exit code 3" in reason for reason in study.history.reason[1:])
    assert len(list(tmp_path.glob("child-*"))) == 3


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_worker_needs_neither_this_package_nor_loky(timeout):
    class Bare(ThreadPoolExecutor):
        def submit(self, call, *args):
            return super().submit(elsewhere, cloudpickle.dumps((call, args)))

    def elsewhere(task):
        code = (
            "import pickle, sys; sys.modules['greybox_bo'] = sys.modules['loky'] = None;"
            "call, args = pickle.load(sys.stdin.buffer);"
            "pickle.dump(call(*args), sys.stdout.buffer)"
        )
        done = subprocess.run([sys.executable, "-c", code], input=task, stdout=subprocess.PIPE)
        return pickle.loads(done.stdout)

    with Bare() as executor:
        workers = Workers(executor, 1, timeout)
        assert workers.outcome(workers.submit(lambda x: x["T"] + 1, HOT, 0)) == (391, None)


def test_a_cluster_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr(dask_side, "PATIENCE", 0.1)
    warnings, logger = [], logging.getLogger(dask_side.__name__)

    def interrupt(record):
        warnings.append(record.getMessage())
        raise KeyboardInterrupt

    monkeypatch.setattr(logger, "filters", [interrupt])
    study = gbo.Study(reactor(), seed=0)
    with (
        LocalCluster(n_workers=0, **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(KeyboardInterrupt),
    ):
        study.optimize(run_reactor, 1, executor=client)
    assert "no workers" in warnings[0] and len(study.pending) == 1
