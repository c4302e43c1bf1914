"""Find and end all the processes that descend from one, orphans included."""

import logging
import os
import secrets
import signal
import time
from contextlib import suppress

import psutil

from greybox_bo.simulators.windows import Job, is_windows

logger = logging.getLogger(__name__)

LONGEST_DEATH = 5.0  # seconds; a process that waits for a disk cannot be killed


def new_mark() -> str:
    """The name of an environment variable, which a family's members inherit."""
    return f"GREYBOX_BO_{secrets.token_hex(8).upper()}"


class Family:
    """The processes with a mark, those that were adopted, and the descendants of both.

    An orphan has no parent to be found by. The mark finds it on any system. On POSIX, so does the
    session of an adopted process, even if the orphan was given an empty environment. On Windows,
    a job object for each adopted process does that.
    """

    def __init__(self, mark: str) -> None:
        self.mark = mark
        self._adopted: list[psutil.Process] = []
        self._jobs: dict[int, Job] = {}
        self._elders = set(psutil.process_iter())

    def adopt(self, pid: int) -> None:
        with suppress(psutil.Error):
            self._adopted.append(psutil.Process(pid))
        if is_windows() and pid != os.getpid():
            self._jobs[pid] = job = Job()
            job.add(pid)

    def disown(self, pid: int) -> None:
        """Forget a process that has ended, before its number goes to another."""
        self._adopted = [process for process in self._adopted if process.pid != pid]
        self._jobs.pop(pid, None)

    @property
    def has_living_head(self) -> bool:
        """Whether any adopted process is alive."""
        return any(map(is_alive, self._adopted))

    def kill(self) -> None:
        """Returns once they are dead. The calling process is spared."""
        deadline = time.monotonic() + LONGEST_DEATH
        members = self._members() if self._jobs else set()  # while their parents still show them
        for job in list(self._jobs.values()):
            while job.kill() and time.monotonic() < deadline:
                time.sleep(0.01)
        while members := set(filter(is_alive, members | self._members())):
            if time.monotonic() > deadline:
                logger.warning("could not end the processes %s", sorted(p.pid for p in members))
                return
            for process in members:
                with suppress(psutil.Error):
                    process.kill()
            time.sleep(0.01)

    def _members(self) -> set[psutil.Process]:
        # A number that has gone to another process no longer names our session.
        sessions = {p.pid for p in self._adopted if p.is_running() or not psutil.pid_exists(p.pid)}
        found = set(self._adopted)
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                if (process := psutil.Process(pid)) in self._elders:
                    continue
                in_session = hasattr(os, "getsid") and os.getsid(pid) in sessions
                if in_session or self.mark in process.environ():
                    found.add(process)
        for process in list(found):
            with suppress(psutil.Error):
                found.update(process.children(recursive=True))
        return {process for process in found if process.pid != os.getpid()}


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def ending(code: int | None) -> str:
    """How a process ended, such as "was killed by SIGSEGV"."""
    if code is not None and code < 0:
        with suppress(ValueError):
            return f"was killed by {signal.Signals(-code).name}"
    return f"ended with exit code {code}"
