"""What an executor is given to run, and how to read what comes back."""

from __future__ import annotations

import os
import pickle
import socket
import time
from collections.abc import Callable
from threading import current_thread, main_thread
from typing import NamedTuple, TypeAlias

from greybox_bo.simulators.child import Child
from greybox_bo.simulators.holdings import Context, evaluating, holdings_of
from greybox_bo.simulators.setup_error import SimulatorSetupError

# A report is a plain tuple, (REPORT, kind, content, holder), which any executor can carry.
REPORT = "greybox-bo report"

Point: TypeAlias = dict[str, float]
Simulate: TypeAlias = Callable[[Point], object]


class Outcome(NamedTuple):
    """An evaluation's result, or else its error.

    Attributes:
        kind: one of `Child`'s answers, or "" if it ran in the worker itself.
        holder: the worker, if that now keeps something alive for the run.
    """

    result: object
    error: BaseException | None
    kind: str = ""
    holder: str = ""


def call_here(function: Simulate, run: str, trial: int, x: Point) -> object:
    """Evaluate in the worker's own thread."""
    holdings = holdings_of(run)
    try:
        with evaluating(Context(run, trial)):
            result = function(x)
    except BaseException as error:
        is_ctrl_c = isinstance(error, KeyboardInterrupt) and current_thread() is main_thread()
        # Raised, an exit would end a Dask worker, and Dask would run the point again on the next.
        if is_ctrl_c or (holdings.is_empty and isinstance(error, Exception)):
            raise
        return REPORT, "", (None, error), _this_worker()
    return result if holdings.is_empty else (REPORT, "", (result, None), _this_worker())


def call_in_child(function: bytes, limit: float, run: str, trial: int, x: Point) -> object:
    """Evaluate a pickled function in a child of the worker, for at most `limit` seconds."""
    while True:
        with holdings_of(run).lend("child", lambda: Child(run)) as child:
            kind, content = child.evaluate(function, x, trial, limit)
        # An old child may have died while it was idle, or hung as it stopped its session.
        if child.requests == 1 or kind not in ("unloadable", "unready"):
            return REPORT, kind, content, _this_worker()


def release(run: str, linger: float = 0.0) -> str:
    """End what this worker keeps for a run. Lingering leaves the next call to another worker."""
    holdings_of(run).close()
    time.sleep(linger)
    return _this_worker()


def read(returned: object) -> Outcome:
    """The outcome in what a call returned."""
    if type(returned) is not tuple or len(returned) != 4:
        return Outcome(returned, None)
    mark, kind, content, holder = returned
    if not (isinstance(mark, str) and mark == REPORT):
        return Outcome(returned, None)
    result, error = None, None
    if kind == "":
        result, error = content
    elif kind == "result":
        try:
            result = pickle.loads(content)
        except Exception as unreadable:
            error = unreadable
    elif kind == "raised":
        name, message, trace = content
        base = KeyboardInterrupt if name == "KeyboardInterrupt" else Exception
        error = type(name, (base,), {})(message)
        error.add_note(f"In the child process:\n{trace}")
    elif kind == "unready":
        error = SimulatorSetupError(
            f"the simulator's session did not start: {content}. Mend that and run again."
        )
    else:
        error = (TimeoutError if kind == "timeout" else ChildProcessError)(content)
    return Outcome(result, error, kind, holder)


def _this_worker() -> str:
    return f"{socket.gethostname()} {os.getpid()}"
