"""Workers of each kind, and a check that the processes which a simulator started are gone."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import psutil
import pytest
from distributed import Client, LocalCluster

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as cluster, Client(cluster) as c:
        yield c


@pytest.fixture(params=["one", "threads", "pool", "dask"])
def where(request):
    """Arguments for `optimize`."""
    if request.param == "pool":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield {"executor": pool, "workers": 2}
    else:
        executor = request.getfixturevalue("client") if request.param == "dask" else None
        yield {"executor": executor, "workers": 1 if request.param == "one" else 2}


def survivors(folder):
    """Those of the processes that left a file NUMBER.pid which are still running."""
    found = []
    for path in folder.rglob("*.pid"):
        try:
            if psutil.Process(int(path.stem)).status() != psutil.STATUS_ZOMBIE:
                found.append(int(path.stem))
        except psutil.NoSuchProcess:
            pass
    return found


def until(condition, patience=60):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
