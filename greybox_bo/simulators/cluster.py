"""Evaluations on Dask."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import TYPE_CHECKING

import cloudpickle

from greybox_bo.simulators.calls import Point, Simulate, call_here, call_in_child, release

if TYPE_CHECKING:
    from distributed.cfexecutor import ClientExecutor

logger = logging.getLogger(__name__)

PATIENCE = 30.0  # seconds without workers before a warning; a restart takes a few


class Cluster:
    """One run's use of a `Client.get_executor()`."""

    def __init__(self, executor: ClientExecutor) -> None:
        self._executor = executor
        self._client = executor._client  # the executor has no public word for it
        self._last_manned = time.monotonic()
        self.is_deserted = False  # when last looked at

    def submit(self, call: Simulate, x: Point) -> Future[object]:
        # Plain pickle refuses a lambda, so Dask turns to cloudpickle. It would take pure calls
        # with equal arguments for one, and share their result.
        return self._executor.submit(lambda: call(x), pure=False)

    def warn_if_deserted(self) -> None:
        """Warn once for each spell without workers."""
        with suppress(Exception):  # a lost scheduler shows in the futures
            self.is_deserted = not self._client.nthreads()
            if not self.is_deserted:
                self._last_manned = time.monotonic()
            elif time.monotonic() - self._last_manned > PATIENCE:
                self._last_manned = math.inf
                logger.warning(
                    "the Dask cluster has had no workers for %g s, and the run is waiting for one. "
                    "Unless they are still in a queue, add some, as with cluster.scale(n). Ctrl-C "
                    "leaves the waiting points pending.",
                    PATIENCE,
                )

    def release(self, run: str) -> None:
        """End what any worker keeps for the run."""
        self._client.run(_release, run, on_error="ignore")


def call_warily(function: Simulate, run: str, trial: int, x: Point) -> object:
    """Evaluate in the worker, unless an earlier attempt died with its worker.

    Dask retries every task of a dead worker, the guilty and the innocent. In child processes the
    guilty one fails alone.
    """
    from distributed import Event

    started = Event(f"{run}-{trial}")
    try:
        if started.is_set():
            return call_in_child(cloudpickle.dumps(function), math.inf, run, trial, x)
        started.set()
        return call_here(function, run, trial, x)
    finally:
        with suppress(Exception):  # the result matters more
            started.clear()


async def _release(run: str) -> None:
    await asyncio.to_thread(release, run)  # the worker's event loop must go on
