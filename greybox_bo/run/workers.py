"""Where a run's evaluations go: the user's executor, or one of ours."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import cloudpickle

from greybox_bo.errors import SimulationError, StudyError
from greybox_bo.simulators import calls
from greybox_bo.simulators.child import LONGEST_STOP
from greybox_bo.simulators.cluster import Cluster, call_warily
from greybox_bo.simulators.family import Family, new_mark
from greybox_bo.simulators.parcel import Parcel
from greybox_bo.simulators.setup_error import is_setup_error

logger = logging.getLogger(__name__)

RELEASE_ROUNDS = 10
LINGER = 0.05  # seconds, times the round

T = TypeVar("T")


class Workers:
    """`count` evaluations at once: on an `Executor`, a Dask `Client`, or else threads.

    With a `timeout`, even an infinite one, each worker evaluates in a child process.
    """

    def __init__(self, executor: Any, count: int, timeout: float | None = None) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        if executor is not None and not hasattr(executor, "submit"):
            raise StudyError(
                f"executor={executor!r} is no concurrent.futures.Executor and no Dask Client."
            )
        is_number = isinstance(timeout, Real) and not isinstance(timeout, bool)
        if timeout is not None and not (is_number and float(timeout) > 0):
            raise StudyError(f"timeout={timeout!r} must be a number of seconds above 0, or None.")
        self.count, self._given = count, executor
        self._timeout = None if timeout is None else float(timeout)
        self._executor = executor or (Inline() if count == 1 else ThreadPoolExecutor(count))
        is_dask = type(executor).__module__.startswith("distributed")
        self._cluster = Cluster(executor) if is_dask else None
        self._run = new_mark()
        self._family = Family(self._run)
        self._pickled: dict[int, tuple[object, bytes]] = {}  # by the function's id, kept with it
        self._unread: set[Future[object]] = set()
        self._holders: set[str] = set()  # the workers that keep something alive for this run

    @property
    def are_isolated(self) -> bool:
        """Whether an evaluation that kills its process harms no other."""
        return isinstance(self._executor, SeparateProcesses)

    @property
    def are_missing(self) -> bool:
        """Whether the evaluations are waiting for a cluster's first worker."""
        return self._cluster is not None and self._cluster.is_deserted

    @property
    def have_time_limit(self) -> bool:
        return self._timeout is not None and math.isfinite(self._timeout)

    def submit(self, function: calls.Simulate, x: calls.Point, trial: int) -> Future[object]:
        """Start `function(x)` for the trial with this number. `outcome` reads the future."""
        if self._timeout is not None:
            call = partial(Parcel(calls.call_in_child), self._pickle(function), self._timeout)
        else:
            call = partial(Parcel(call_warily if self._cluster else calls.call_here), function)
        call = partial(call, self._run, trial)
        try:
            future = (self._cluster or self._executor).submit(call, x)
        except BrokenExecutor:
            if not self.mend():
                raise
            future = self._executor.submit(call, x)
        self._unread.add(future)
        return future

    def outcome(self, future: Future[object]) -> tuple[Any, BaseException | None]:
        """The result of a finished evaluation, or else its error.

        Raises:
            SimulationError: if it never ran, for which its point is not to blame.
        """
        self._unread.discard(future)
        if future.cancelled():
            raise SimulationError("the executor cancelled an evaluation. Pass a new one.")
        error = future.exception()
        outcome = calls.read(future.result()) if error is None else calls.Outcome(None, error)
        result, error, kind, holder = outcome
        if holder:
            self._holders.add(holder)
        if kind == "unloadable":
            raise _unsendable(error)
        if is_setup_error(error):
            raise SimulationError(str(error)) from error
        if kind == "crash" and self._timeout is None:
            # Dask gives up a worker that dies often.
            logger.warning("simulate killed a Dask worker, so it now runs in child processes")
            self._timeout = math.inf
        return result, error

    def watch(self) -> None:
        """Call this now and then during a wait."""
        if self._cluster:
            self._cluster.warn_if_deserted()

    def mend(self) -> bool:
        """Replace a broken process pool by processes that are set up alike, if it is one."""
        if not isinstance(self._executor, ProcessPoolExecutor):
            return False
        logger.warning("a worker died and broke the process pool; going on with new processes")
        names = ("mp_context", "initializer", "initargs")  # the pool has no public word for them
        settings = {name: getattr(self._executor, f"_{name}") for name in names}
        self._executor = SeparateProcesses(partial(ProcessPoolExecutor, 1, **settings))
        self._holders.clear()
        return True

    def close(self) -> None:
        """Stop the run's sessions, and end its child processes and programs."""
        try:
            self._holders.discard(calls.release(self._run))
            if self._cluster and (self._holders or self._unread):
                self._cluster.release(self._run)
            elif self._holders:
                self._release_in_turn()
        except Exception as error:  # the executor is closed or broken
            logger.warning("could not reach the workers to stop their simulators: %s", error)
        finally:
            if self._executor is not self._given:
                self._executor.shutdown(wait=False, cancel_futures=True)
            self._family.kill()

    def _release_in_turn(self) -> None:
        """An executor cannot address a worker, so call until each holder has answered."""
        if self._unread:
            self._family.kill()  # or the busy ones would not answer
        for turn in range(RELEASE_ROUNDS):
            call = partial(Parcel(calls.release), self._run, LINGER * (turn + 1))
            futures = [self._executor.submit(call) for _ in range(len(self._holders) + turn)]
            done, late = wait(futures, 1 if self._unread else LONGEST_STOP)
            self._holders -= {future.result() for future in done}
            if late or self._unread or not self._holders:
                return

    def _pickle(self, function: calls.Simulate) -> bytes:
        if id(function) not in self._pickled:
            try:
                self._pickled[id(function)] = function, cloudpickle.dumps(function)
            except Exception as error:
                raise _unsendable(error) from error
        return self._pickled[id(function)][1]


def _unsendable(error: BaseException | None) -> SimulationError:
    return SimulationError(
        f"simulate cannot be sent to a child process ({error}), where it must run to have a time "
        "limit or to crash alone. Open files, locks and connections inside it, or in the `start` "
        "of a SimulatorSession, and see that the modules it uses can be imported."
    )


def is_a_lost_worker(error: BaseException | None) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


class Inline(Executor):
    """Runs each call at once, in the caller's thread."""

    def submit(self, fn: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future


class SeparateProcesses(Executor):
    """A pool of one for each worker, so that a process that dies fails its own call only."""

    def __init__(self, new_pool: Callable[[], ProcessPoolExecutor]) -> None:
        self._new_pool = new_pool
        self._pools: dict[ProcessPoolExecutor, Future[Any]] = {}  # each with its latest call

    def submit(self, fn: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        for pool in [pool for pool, latest in self._pools.items() if latest.done()]:
            try:
                self._pools[pool] = pool.submit(fn, *args, **kwargs)
                return self._pools[pool]
            except RuntimeError:  # broken
                del self._pools[pool]
        pool = self._new_pool()
        self._pools[pool] = pool.submit(fn, *args, **kwargs)
        return self._pools[pool]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._pools:
            pool.shutdown(wait, cancel_futures=cancel_futures)
