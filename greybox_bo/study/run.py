"""The loop behind `Study.optimize`."""

import logging
import math
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from numbers import Real
from typing import TYPE_CHECKING, Any

from greybox_bo.errors import ProblemError, SearchExhausted, SimulationError
from greybox_bo.interrupts import deferred_interrupt
from greybox_bo.study.executors import replacement_for
from greybox_bo.study.journal import Record
from greybox_bo.study.ledger import Trial
from greybox_bo.study.stopping import reason_to_stop

if TYPE_CHECKING:
    from greybox_bo.study.study import Study

logger = logging.getLogger(__name__)

Simulate = Callable[[dict[str, float]], Mapping[str, float] | None]

# Failures in a row that end a run: before anything has worked, and after.
MOST_FAILURES_AT_FIRST = 6
MOST_FAILURES = 12
POLL = 1.0  # seconds; on Windows an endless wait would not notice Ctrl-C


class Run:
    """Keeps `workers` evaluations going until the study holds `budget` finished ones.

    With a `tolerance` it starts none while the remaining gain is within it. A result that was still
    on its way can raise the gain again, and then the run goes on.
    """

    def __init__(
        self,
        study: "Study",
        simulate: Simulate,
        executor: Executor,
        workers: int,
        callback: Callable[[Trial], object] | None,
        tolerance: float | None,
    ) -> None:
        self._study, self._simulate, self._callback = study, simulate, callback
        self._executor = self._given = executor
        self._workers, self._tolerance = workers, tolerance
        self._judged_at = -1  # the number of finished trials when the gain was last looked at
        self._enough: str | None = None  # why the tolerance is met, if it is
        self._running: dict[Future[Any], Record] = {}
        self._failures = 0
        self._stop: BaseException | None = None  # raised once the running evaluations are in
        self._exhausted = False

    def until(self, budget: int) -> None:
        try:
            while self._running or self._has_room(budget):
                if self._has_room(budget):
                    self._launch()
                else:
                    wait(self._running, POLL, FIRST_COMPLETED)
                self._collect()
        finally:
            self._collect()
            for future in self._running:  # their points stay pending
                future.cancel()
            if self._executor is not self._given:
                self._executor.shutdown(wait=False, cancel_futures=True)
        if self._stop:
            raise self._stop
        if self._enough and self._finished() < budget:
            logger.warning("stopping early, after %d trials: %s", self._finished(), self._enough)

    def _has_room(self, budget: int) -> bool:
        if self._stop or self._exhausted or len(self._running) >= self._workers:
            return False
        return self._finished() + len(self._running) < budget and not self._is_within_tolerance()

    def _is_within_tolerance(self) -> bool:
        if self._tolerance is not None and (finished := self._finished()) != self._judged_at:
            self._judged_at, self._enough = finished, self._reason_to_stop(self._tolerance)
        return self._enough is not None

    def _reason_to_stop(self, tolerance: float) -> str | None:
        study = self._study
        with study._working() as records:
            gain = study._knowledge.remaining_gain(records)
            if (best := study._knowledge.best(records)) is None:
                return None
            objectives = [
                s.objective for s in study._ledger.solutions(records).values() if s.exists
            ]
        opening = objectives[: len(study.problem.decisions) + 2]
        return reason_to_stop(gain, best[0].objective, opening, tolerance)

    def _finished(self) -> int:
        return sum(r.status in ("complete", "failed") for r in self._study._journal.records())

    def _count(self, status: str) -> int:
        return sum(record.status == status for record in self._study._journal.records())

    def _launch(self) -> None:
        study = self._study
        try:
            record = study._adopt({r.number for r in self._running.values()}) or study._ask()
        except SearchExhausted as error:
            logger.warning("stopping early: %s", error)
            self._exhausted = True
            return
        x = study.problem._named(study._ledger.point(record))
        try:
            future = self._executor.submit(self._simulate, x)
        except BrokenExecutor as error:
            if (fresh := replacement_for(self._executor)) is None:
                self._stop = SimulationError(f"the executor is broken ({error}). Pass a new one.")
                return
            logger.warning("a worker died and broke the process pool; going on with new processes")
            self._executor = fresh
            future = fresh.submit(self._simulate, x)
        self._running[future] = record

    def _collect(self) -> None:
        trials = []
        with deferred_interrupt():
            for future in [future for future in self._running if future.done()]:
                trials.append(self._record(self._running.pop(future), future))
        for trial in filter(None, trials):
            if self._callback:
                self._callback(trial)

    def _record(self, record: Record, future: Future[Any]) -> Trial | None:
        study = self._study
        if future.cancelled():
            self._stop = SimulationError("the executor cancelled an evaluation. Pass a new one.")
            return None
        error = future.exception()
        if isinstance(error, KeyboardInterrupt):
            self._stop = error
            return None
        if error is not None:
            trial = study._finish(record.x, None, f"{type(error).__name__}: {error}", record.number)
        elif _is_nothing(future.result()):
            reason = f"simulate returned {future.result()}"
            trial = study._finish(record.x, None, reason, record.number)
        else:
            try:
                trial = study._finish(record.x, future.result(), "", record.number)
            except ProblemError as mistake:
                # The point is not to blame, so it stays pending, with the raw result beside it.
                study._annotate(record, f"simulate returned {future.result()!r}")
                self._stop = SimulationError(f"simulate returned {future.result()!r}: {mistake}")
                return None
        self._failures = self._failures + 1 if trial.status == "failed" else 0
        if self._failures >= (MOST_FAILURES if self._count("complete") else MOST_FAILURES_AT_FIRST):
            self._stop = SimulationError(
                f"simulate failed {self._failures} times in a row, last with: {trial.reason}. "
                f"It gets a dict of {study.problem._x_names} and must return a dict of "
                f"{study.problem._y_names}. Mend it and run again; abandon the failed trials if "
                "their points were not to blame."
            )
            self._stop.__cause__ = error
        return trial


def _is_nothing(result: Any) -> bool:
    return result is None or (isinstance(result, Real) and not math.isfinite(result))
