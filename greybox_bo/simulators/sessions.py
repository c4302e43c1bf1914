"""`SimulatorSession`: a simulator that is started once and used for many evaluations."""

from __future__ import annotations

import logging
import queue
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

from greybox_bo.simulators.family import Family, new_mark
from greybox_bo.simulators.holdings import Context, evaluating, holdings_of, in_a_run
from greybox_bo.simulators.setup_error import SimulatorSetupError, refuse

logger = logging.getLogger(__name__)

LONGEST_EXIT = 5.0  # seconds for a simulator's process to go, after `stop` has returned

Handle: TypeAlias = Any  # whatever the user's `start` returns
T = TypeVar("T")


class SimulatorSession:
    """A simulator that is slow to start, and so is kept open from one trial to the next.

    Pass it to `Study.optimize` as `simulate`.

    Each worker of `optimize` starts one session, and a new one after an error, a crash or a
    time-out. All are stopped when `optimize` ends. A session's `start`, `run` and `stop` are all
    called in one thread, as COM requires.

    Args:
        start: opens the simulator, and returns any object that stands for it. If it raises,
            `optimize` stops, and blames no point.
        run: takes that object and {decision: value}, and returns {intermediate: value}. None is a
            failed trial that keeps the session. An exception is a failed trial that ends it.
        stop: takes that object and closes the simulator. A session that is killed, as at a
            time-out, gets no such call.
        restart_after: the number of runs after which a session is replaced.
        process_id: takes that object and returns the number of the simulator's process, which is
            then killed if `stop` does not end it, and at a time-out. Without this, a time-out
            reaches only the processes that descend from `start`. A COM server does not.
        start_timeout: seconds for starting a session. It applies when `optimize` has a `timeout`,
            against which the start does not count.

    Raises:
        StudyError: if a function is not callable, or a number is not above 0.

    Examples:
        >>> import greybox_bo as gbo
        >>> def open_case():
        ...     return {"scale": 500}  # stands for the simulator's handle
        >>> def solve(case, x):
        ...     return {"conversion": x["T"] / case["scale"]}
        >>> simulate = gbo.SimulatorSession(open_case, solve)
        >>> simulate({"T": 350.0})
        {'conversion': 0.7}
    """

    def __init__(
        self,
        start: Callable[[], Handle],
        run: Callable[[Handle, dict[str, float]], Mapping[str, float] | None],
        stop: Callable[[Handle], object] | None = None,
        *,
        restart_after: int | None = None,
        process_id: Callable[[Handle], int] | None = None,
        start_timeout: float = 600.0,
    ) -> None:
        functions = {"start": start, "run": run, "stop": stop, "process_id": process_id}
        for name, function in functions.items():
            if not callable(function) and (function is not None or name in ("start", "run")):
                refuse(f"{name}={function!r} must be a function. Pass it without calling it.")
        if restart_after is not None and (
            not isinstance(restart_after, int | Integral) or restart_after < 1
        ):
            refuse(f"restart_after={restart_after!r} must be a whole number, at least 1, or None.")
        if not isinstance(start_timeout, float | Real) or not start_timeout > 0:
            refuse(f"start_timeout={start_timeout!r} must be a number of seconds above 0.")
        self._start, self._run, self._stop, self._process_id = start, run, stop, process_id
        self._restart_after, self._start_timeout = restart_after, start_timeout
        self._name = uuid.uuid4().hex  # the same in the copies that workers get

    def __call__(self, x: Mapping[str, float]) -> Mapping[str, float] | None:
        """Evaluate one point. Outside `optimize`, a session is started and stopped for it.

        Args:
            x: the decisions by name.

        Returns:
            What `run` returns.

        Raises:
            RuntimeError: if `start` fails. An error in `run` is raised as it is.
        """
        with (
            in_a_run() as context,
            holdings_of(context.run).lend(self._name, lambda: _Slot(self)) as slot,
        ):
            return slot.evaluate(dict(x), context)


class _Slot:
    """One worker's session, and its successors."""

    is_usable = True

    def __init__(self, session: SimulatorSession) -> None:
        self._session = session
        self._home = _HomeThread()
        self._handle: Handle = None
        self._is_open = self._is_sound = False
        self._runs, self._pid = 0, 0
        self._family = Family(new_mark())

    def evaluate(self, x: dict[str, float], context: Context) -> Mapping[str, float] | None:
        try:
            return self._home.call(lambda: self._evaluate(x, context))
        except KeyboardInterrupt:  # it may be hung, and then `stop` would hang too
            self.kill()
            raise

    def stop(self) -> None:
        try:
            self._home.call(self._close)
        finally:
            self._home.end()

    def kill(self) -> None:
        if self._pid:
            self._is_open = self._is_sound = False
            self._family.kill()

    def _evaluate(self, x: dict[str, float], context: Context) -> Mapping[str, float] | None:
        # A session is replaced before a run, not after: trouble in `stop` then loses no result.
        has_died = bool(self._pid) and not self._family.has_living_head
        if not self._is_sound or has_died or self._runs == self._session._restart_after:
            context.notify(("preparing", self._session._start_timeout))
            self._close()
            context.notify(("disown", self._pid))
            self._open(context)
            context.notify(("clock", None))
        self._runs += 1
        self._is_sound = False
        with evaluating(context):
            result = self._session._run(self._handle, x)
        self._is_sound = True
        return result

    def _open(self, context: Context) -> None:
        self._runs, self._pid = 0, 0
        try:
            self._handle = self._session._start()
            self._is_open = True
            if process_id := self._session._process_id:
                self._pid = int(process_id(self._handle))
                self._family.adopt(self._pid)
                context.notify(("adopt", self._pid))
        except Exception as error:
            raise SimulatorSetupError(
                f"the simulator's session did not start: {type(error).__name__}: {error}. Mend "
                "that and run again."
            ) from error

    def _close(self) -> None:
        was_open = self._is_open
        self._is_open = self._is_sound = False
        try:
            if was_open and (stop := self._session._stop):
                stop(self._handle)
                deadline = time.monotonic() + LONGEST_EXIT
                while self._family.has_living_head and time.monotonic() < deadline:
                    time.sleep(0.02)
        except Exception as error:
            logger.warning("stopping the session failed: %s: %s", type(error).__name__, error)
        finally:
            self._handle = None
            self.kill()
            self._family.disown(self._pid)


class _HomeThread:
    """Makes all calls in one thread: the main one if it is made there, and otherwise its own.

    A pool's threads will not do, since no call can be sent to a chosen one.
    """

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Any] | None = None
        if threading.current_thread() is not threading.main_thread():
            self._calls = queue.SimpleQueue()
            threading.Thread(target=self._serve, args=(self._calls,), daemon=True).start()

    def call(self, function: Callable[[], T]) -> T:
        if self._calls is None:
            return function()
        future: Future[T] = Future()
        self._calls.put((function, future))
        return future.result()

    def end(self) -> None:
        if self._calls is not None:
            self._calls.put(None)

    def _serve(self, calls: queue.SimpleQueue[Any]) -> None:
        for function, future in iter(calls.get, None):
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)
