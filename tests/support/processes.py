"""What other processes need in order to start, and a check that they are gone afterwards."""

import os
import time

import psutil

from tests.support.files import ROOT

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


def environment(**changes):
    """For a new interpreter that imports `tests.plants`, whichever folder it starts in.

    The folder tests/ itself must stay off the path: its `idaes` would hide the real one.
    """
    return os.environ | {"PYTHONPATH": str(ROOT)} | changes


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
