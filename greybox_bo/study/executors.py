"""The executors that the run loop uses when it is given none, or a broken one."""

from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from typing import Any


class Inline(Executor):
    """Runs each call at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future


class SeparateProcesses(Executor):
    """A pool of one for each worker, so that a process that dies fails its own call only."""

    def __init__(self, **settings: Any) -> None:
        self._settings = settings
        self._pools: dict[ProcessPoolExecutor, Future[Any]] = {}  # each with its latest call

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        for pool in [pool for pool, latest in self._pools.items() if latest.done()]:
            try:
                self._pools[pool] = pool.submit(fn, *args, **kwargs)
                return self._pools[pool]
            except RuntimeError:  # broken
                del self._pools[pool]
        pool = ProcessPoolExecutor(1, **self._settings)
        self._pools[pool] = pool.submit(fn, *args, **kwargs)
        return self._pools[pool]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._pools:
            pool.shutdown(wait, cancel_futures=cancel_futures)


def replacement_for(broken: Executor) -> Executor | None:
    """Processes set up like those of a broken process pool; None for any other executor."""
    if not isinstance(broken, ProcessPoolExecutor):
        return None
    names = ("mp_context", "initializer", "initargs")  # the pool has no public word for them
    return SeparateProcesses(**{name: getattr(broken, f"_{name}") for name in names})
