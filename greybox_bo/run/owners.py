"""Tell a pending point that a crash left behind from one that somebody is at work on.

An owner is a process, or one call of `optimize` in it: "host pid start" or "host pid start#run".
"""

import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

_runs: set[str] = set()  # those of this process that have not ended


def this_process() -> str:
    return _own_name(os.getpid())


@cache
def _own_name(pid: int) -> str:
    """It stays the same for as long as the process lives, even if the host is renamed."""
    return f"{socket.gethostname()} {pid} {_starts(psutil.Process(pid))[0]}"


@contextmanager
def new_run() -> Iterator[str]:
    """The owner of the points that one call of `optimize` evaluates."""
    _runs.add(owner := f"{this_process()}#{secrets.token_hex(4)}")
    try:
        yield owner
    finally:
        _runs.remove(owner)


def is_a_run(owner: str) -> bool:
    """Whether it is a call of `optimize`, ended or not."""
    return "#" in owner


def is_running(owner: str) -> bool:
    """Whether an `optimize` on this machine is evaluating the point."""
    process, _, run = owner.partition("#")
    return bool(run) and (owner in _runs if process == this_process() else _is_alive(process))


def is_taken(owner: str) -> bool:
    """Whether another may be at work on the point. A process on another machine may always."""
    process = owner.partition("#")[0]
    if not process or process == this_process():
        return owner in _runs
    return process.rsplit(" ", 2)[0] != this_process().rsplit(" ", 2)[0] or _is_alive(process)


def _is_alive(name: str) -> bool:
    host, pid, start = name.rsplit(" ", 2)
    try:
        process = psutil.Process(int(pid))
        is_same = host == this_process().rsplit(" ", 2)[0] and start in _starts(process)
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _starts(process: psutil.Process) -> list[str]:
    """The ways to write when it started, which tells it from a later one with the same number.

    On Linux the time of day of a start moves whenever the clock is set. So the first way there is
    the boot and the ticks since then.
    """
    found = []
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
        fields = Path(f"/proc/{process.pid}/stat").read_bytes().rpartition(b")")[2].split()
        found.append(f"{boot}+{int(fields[19])}")
    return [*found, f"{process.create_time():.0f}"]
