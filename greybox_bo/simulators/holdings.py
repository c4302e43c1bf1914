"""What a run keeps alive in one process between evaluations, and the evaluation under way."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.util import Finalize
from types import ModuleType
from typing import Any, Protocol, TypeAlias, TypeVar

from greybox_bo.simulators.family import new_mark

Message: TypeAlias = tuple[str, Any]  # a kind and its content: see `Context` and `Child`
T = TypeVar("T")


class Held(Protocol):
    """A child process, a program or a session."""

    is_usable: bool  # once it is not, it has ended itself

    def stop(self) -> None:
        """End it in good order, while it is idle."""

    def kill(self) -> None:
        """End it at once, while another thread is using it."""


class Holdings:
    """Lends each thing to one evaluation at a time, so there are no more of a kind than workers."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[tuple[str, Held]] = []
        self._busy: list[Held] = []
        self._is_closed = False
        # Unlike atexit, this also runs in a pool's worker, before that waits for its children.
        self._at_exit = Finalize(None, self.close, exitpriority=10)

    @property
    def is_empty(self) -> bool:
        return not (self._idle or self._busy)

    @contextmanager
    def lend(self, kind: str, make: Callable[[], Held]) -> Iterator[Any]:
        with self._lock:
            if self._is_closed:
                raise InterruptedError("the run has ended")
            kinds = [name for name, _ in self._idle]
            held = self._idle.pop(kinds.index(kind))[1] if kind in kinds else make()
            self._busy.append(held)
        try:
            yield held
        finally:
            with self._lock:
                self._busy.remove(held)
                is_late = self._is_closed
                if held.is_usable and not is_late:
                    self._idle.append((kind, held))
            if held.is_usable and is_late:
                held.stop()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            busy, idle, self._idle = list(self._busy), [held for _, held in self._idle], []
        self._at_exit.cancel()
        try:
            for held in busy:
                held.kill()
            while idle:
                idle[-1].stop()
                idle.pop()
        finally:  # Ctrl-C, while one is slow to stop
            for held in idle:
                held.kill()


class Context:
    """What a simulator can know of the evaluation that calls it.

    Attributes:
        run: names one call of `optimize`, and is the mark of its processes.
        trial: the trial's number, if there is one.
        notify: takes a message for the process that keeps the time limit, if there is one.
            ("preparing", seconds) starts a time that is not the point's, and ("clock", None) starts
            the point's time anew. ("adopt", pid) names a process to end with the evaluation, until
            ("disown", pid). ("folder", path) says where a program's logs are.
    """

    def __init__(
        self, run: str, trial: int | None, notify: Callable[[Message], None] | None = None
    ) -> None:
        self.run, self.trial = run, trial
        self.notify = notify or (lambda _: None)


@contextmanager
def evaluating(context: Context) -> Iterator[None]:
    here = shared("thread", threading.local)
    outer = _current()
    here.context = context
    try:
        yield
    finally:
        here.context = outer


@contextmanager
def in_a_run() -> Iterator[Context]:
    """The evaluation under way. Outside `optimize`, one that is a run of its own."""
    if context := _current():
        yield context
        return
    run = new_mark()
    try:
        yield Context(run, None)
    finally:
        holdings_of(run).close()


def _current() -> Context | None:
    return getattr(shared("thread", threading.local), "context", None)


def holdings_of(run: str) -> Holdings:
    return shared(run, Holdings)


def shared(name: str, make: Callable[[], T]) -> T:
    """The one object of this name in this process.

    Code that travels by value arrives with new globals each time, so its state lives elsewhere.
    """
    home = vars(sys.modules.setdefault("_greybox_bo_state", ModuleType("_greybox_bo_state")))
    key = f"{name} in {os.getpid()}"  # a forked process owns nothing of its parent's
    return home[key] if key in home else home.setdefault(key, make())
