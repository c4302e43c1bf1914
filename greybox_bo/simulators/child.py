"""A process that evaluates on request, and can be ended at any moment with all that it started."""

from __future__ import annotations

import hashlib
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import psutil

from greybox_bo.simulators.family import Family, ending, is_alive, new_mark
from greybox_bo.simulators.folders import with_evidence
from greybox_bo.simulators.holdings import Context, Message, evaluating, holdings_of, shared
from greybox_bo.simulators.parcel import Parcel
from greybox_bo.simulators.windows import ignore_ctrl_c, is_windows

POLL = 0.1  # seconds
LONGEST_STOP = 30.0  # seconds for a child to stop its sessions and exit


class Child:
    """A child process. Each answer is a pair of a kind and a content.

    "result" has the pickled result. "raised" has an exception's name, message and traceback.
    "timeout" and "crash" have a reason. So have "unloadable" for a function and "unready" for a
    session, for which the point is not to blame.
    """

    def __init__(self, run: str) -> None:
        self.is_usable = True
        self.requests = 0
        self._loaded: set[bytes] = set()
        self._family = Family(new_mark())
        marks = {run: "1", self._family.mark: "1"}
        self._pipe, theirs = multiprocessing.Pipe()
        self._process = _start(marks, theirs, os.getpid(), run, self._family.mark)
        theirs.close()
        self._family.adopt(self._process.pid)

    def evaluate(self, function: bytes, x: object, trial: int, limit: float) -> Message:
        """Call a pickled function. The clock starts once it is loaded, with all its imports."""
        self.requests += 1
        key = hashlib.sha256(function).digest()
        request = key, None if key in self._loaded else function, x, trial
        kind, phase, deadline, folder = "", "loading", math.inf, None
        try:
            self._pipe.send(request)
            while message := self._receive(deadline):
                kind, content = message
                if kind in ("clock", "preparing"):
                    self._loaded.add(key)
                    phase, allowed = kind, content or limit
                    deadline = time.monotonic() + allowed if math.isfinite(limit) else math.inf
                elif kind == "folder":
                    folder = content
                elif kind in ("adopt", "disown"):
                    _follow(message, self._family)
                else:
                    return message
            if phase == "preparing":
                return "unready", f"it took longer than its start_timeout of {allowed:g} s"
            reason = f"the evaluation was ended at its time limit of {limit:g} s"
            return "timeout", with_evidence(reason, folder) if folder else reason
        except (EOFError, OSError):
            self._process.join(1)
            how = ending(self._process.exitcode)
            if phase == "clock":
                return "crash", f"the evaluation's process {how}"
            return "unloadable" if phase == "loading" else "unready", f"its process {how}"
        finally:
            if kind not in ("result", "raised"):
                self.kill()
                self._pipe.close()

    def stop(self) -> None:
        try:
            with suppress(EOFError, OSError):
                self._pipe.send(None)
                self._receive(time.monotonic() + LONGEST_STOP)
                self._process.join(1)
        finally:
            self.kill()
            self._pipe.close()

    def kill(self) -> None:
        self.is_usable = False
        self._family.kill()
        self._process.join(1)

    def _receive(self, deadline: float) -> Message | None:
        """None at the deadline. Raises EOFError if the child is dead."""
        while not self._pipe.poll(POLL):
            # Its own children may hold the pipe open.
            if not (self._process.is_alive() and self.is_usable) and not self._pipe.poll():
                raise EOFError
            if time.monotonic() > deadline:
                return None
        return self._pipe.recv()


def _start(marks: dict[str, str], *args: object) -> Any:
    settings: dict[str, Any] = {"target": Parcel(_serve), "args": args, "daemon": False}
    try:
        from loky.backend import get_context

        # Unlike the standard library's, loky's processes do not run the user's script again.
        process = get_context("loky").Process(env=marks, **settings)
    except ImportError:  # a Dask worker without greybox-bo, whose script is safe to import
        process = multiprocessing.get_context("spawn").Process(**settings)
    # Dask's workers are daemonic. Those may have no children, lest they leave orphans; ours end
    # with their parent.
    with shared("starting", threading.Lock):
        this = multiprocessing.current_process()
        was_daemon, this.daemon = this.daemon, False
        try:
            process.start()
        finally:
            this.daemon = was_daemon
    return process


def _serve(pipe: Connection, parent: int, run: str, mark: str) -> None:
    """The child's main function: evaluate each request until it is told to stop."""
    # Ctrl-C is the parent's to answer: here it would look like a failure of the point.
    signal.signal(signal.SIGINT, lambda *_: None)
    if hasattr(os, "setsid"):
        os.setsid()
    if is_windows():
        ignore_ctrl_c()
    os.environ.update({run: "1", mark: "1"})
    # The simulator's own pools start as they would in the user's process, not by loky.
    multiprocessing.set_start_method(None, force=True)
    family = Family(mark)
    family.adopt(os.getpid())
    threading.Thread(target=_end_with, args=(psutil.Process(parent), family), daemon=True).start()

    def notify(message: Message) -> None:
        _follow(message, family)
        pipe.send(message)

    functions: dict[bytes, Callable[..., object]] = {}
    try:
        while request := pipe.recv():
            key, pickled, x, trial = request
            try:
                if pickled is not None:
                    functions[key] = pickle.loads(pickled)
            except BaseException as error:
                pipe.send(("unloadable", f"{type(error).__name__}: {error}"))
                continue
            pipe.send(("clock", None))
            with evaluating(Context(run, trial, notify)):
                pipe.send(_answer(functions[key], x))
        holdings_of(run).close()
        pipe.send(("stopped", None))
    except (EOFError, OSError):  # the parent has died
        family.kill()


def _follow(message: Message, family: Family) -> None:
    kind, pid = message
    if kind == "adopt":
        family.adopt(pid)
    elif kind == "disown":
        family.disown(pid)


def _answer(function: Callable[..., object], x: object) -> Message:
    try:
        return "result", cloudpickle.dumps(function(x))
    except BaseException as error:  # as text, since many exceptions do not survive pickling
        return "raised", (type(error).__name__, str(error), traceback.format_exc())
    finally:
        for stream in (sys.stdout, sys.stderr):  # a later kill would lose what it printed
            with suppress(Exception):
                stream.flush()


def _end_with(parent: psutil.Process, family: Family) -> None:
    while is_alive(parent):
        time.sleep(5 * POLL)
    family.kill()
    os._exit(1)
