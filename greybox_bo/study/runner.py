"""The loop behind `Study.optimize`."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any, Protocol

from greybox_bo.errors import (
    ConflictError,
    ProblemError,
    SearchExhausted,
    SimulationError,
    StudyError,
)
from greybox_bo.interrupts import deferred_interrupt, is_interrupted
from greybox_bo.problem.whitebox.plant import NO_BLACK_BOX, CompiledProblem
from greybox_bo.run import owners
from greybox_bo.run.budget import Amount, Budget
from greybox_bo.run.schedule import Schedule
from greybox_bo.run.workers import Workers, is_a_lost_worker
from greybox_bo.simulators.calls import Point
from greybox_bo.store.records import Record
from greybox_bo.study.session import Session
from greybox_bo.study.trial import Trial

logger = logging.getLogger(__name__)

Simulate = Callable[[dict[str, float]], Mapping[str, float] | None]

# Failures in a row that end a run: before anything has worked, and after.
MOST_FAILURES_AT_FIRST = 6
MOST_FAILURES = 12
MOST_CUT_OFFS = 3  # of one point; without a time limit, it is then taken to hang
POLL = 1.0  # seconds; on Windows an endless wait would not notice Ctrl-C


class Listener(Protocol):
    """The study's public way in."""

    def tell(self, x: Point, y: Any, *, trial: int | None = None) -> Trial: ...
    def tell_failure(self, x: Point, reason: object, *, trial: int | None = None) -> Trial: ...


class Runner:
    """Keeps the workers busy until the budget is spent.

    `functions` are by black box, or under "" for the whole plant.

    With a `tolerance` it starts none while the remaining gain is within it. A result that was still
    on its way can raise the gain again, and then the run goes on.

    An error starts nothing more, and is raised once the running evaluations are stored.
    """

    def __init__(
        self,
        study: Listener,
        session: Session,
        functions: Mapping[str, Simulate],
        workers: Workers,
        callback: Callable[[Trial], object] | None,
        tolerance: float | None,
        schedule: Schedule,
    ) -> None:
        self._schedule = schedule
        self._study, self._session, self._functions = study, session, functions
        self._workers, self._callback, self._tolerance = workers, callback, tolerance
        self._judged_at = -1  # the number of finished trials when the gain was last looked at
        self._enough: str | None = None  # why the tolerance is met, if it is
        self._running: dict[Future[object], Record] = {}
        self._had_company: set[Future[object]] = set()  # a neighbour could have killed their worker
        self._suspects: list[Record] = []  # to run again, alone; the first may be running
        self._unusable: dict[int, str] = {}  # results with the wrong keys, by trial
        self._failures: Counter[str] = Counter()  # in a row, by black box
        self._stop: BaseException | None = None
        self._exhausted = False

    def until(self, total: Amount) -> None:
        problem, records = self._session.problem, self._session.store.read()
        budget = Budget.starting_at(records, problem, total, tuple(self._functions))
        with owners.new_run() as run:
            try:
                while (has_launched := self._launch(run, budget)) or self._running:
                    if not has_launched and not wait(self._running, POLL, FIRST_COMPLETED).done:
                        self._workers.watch()
                    self._collect()
            except KeyboardInterrupt as interrupt:
                with deferred_interrupt() as held:
                    held.append(interrupt)
                    self._stop = interrupt
                    self._collect()
                    for future in self._running:  # their points stay pending
                        future.cancel()
                    self._session.release(run, self._unusable, not self._workers.are_missing)
            with self._guarded():
                self._session.release(run, self._unusable)
        if self._stop:
            raise self._stop
        if self._enough and self._judged_at < total.runs:
            logger.warning("stopping early, after %d trials: %s", self._judged_at, self._enough)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            self._halt(error)

    def _halt(self, error: BaseException) -> None:
        if self._stop is not None:
            logger.error("%s: %s", type(error).__name__, error)
            return
        self._stop = error
        if waiting := sum(not future.done() for future in self._running):
            logger.warning(
                "stopping (%s: %s) once the %d running evaluations are stored. Ctrl-C leaves them "
                "pending.",
                *(type(error).__name__, error, waiting),
            )

    def _launch(self, run: str, budget: Budget) -> bool:
        """Whether an evaluation was started."""
        if self._stop or len(self._running) >= self._workers.count:
            return False
        with self._guarded():
            if record := self._next(run, budget):
                future = self._start(record)
                if self._running and not self._workers.are_isolated:
                    self._had_company |= {future, *self._running}
                self._running[future] = record
                return True
        return False

    def _start(self, record: Record) -> Future[object]:
        cut_offs = 0 if self._workers.have_time_limit else self._session.cut_offs(record.number)
        if cut_offs >= MOST_CUT_OFFS:
            given_up: Future[object] = Future()
            given_up.set_exception(
                InterruptedError(
                    f"its evaluation was started and cut off {cut_offs} times, so it is taken to "
                    "hang or to crash the run. If the point was not to blame, abandon this trial. "
                    "A timeout ends such evaluations by itself."
                )
            )
            return given_up
        try:
            function = self._functions[record.black_box]
            return self._workers.submit(function, self._settings(record), record.number)
        except BrokenExecutor as error:
            raise SimulationError(f"the executor is broken ({error}). Pass a new one.") from error

    def _next(self, run: str, budget: Budget) -> Record | None:
        if self._suspects and self._workers.are_isolated:
            return self._suspects.pop(0)
        if self._suspects:
            return None if self._running else self._suspects[0]
        if self._exhausted or self._is_within_tolerance(budget.total.runs):
            return None
        if not budget.affordable(records := self._session.store.read()):
            return None
        cases = self._schedule.cases(records.trials)
        try:
            record = self._session.claim(run, budget, cases)
        except SearchExhausted as error:
            if self._schedule.drop(cases[0]):
                return self._next(run, budget)
            logger.warning("stopping early: %s", error)
            self._exhausted = True
            return None
        if record:
            self._schedule.advance()
        return record

    def _is_within_tolerance(self, budget: float) -> bool:
        if self._tolerance is None:
            return False
        with self._session.working() as state:
            if state.finished != self._judged_at:
                self._judged_at, self._enough = state.finished, None
                if state.finished < budget:
                    self._enough = state.given(self._schedule.last).reason_to_stop(self._tolerance)
        return self._enough is not None

    def _collect(self) -> None:
        trials = []
        with deferred_interrupt() as held:
            for future in [future for future in self._running if future.done()]:
                try:
                    with self._guarded():
                        trials.append(self._record(self._running.pop(future), future))
                except KeyboardInterrupt as interrupt:  # the others must be stored or logged too
                    held.append(interrupt)
        for trial in filter(None, trials):
            callback, self._callback = self._callback, None  # one that raises is not called again
            if callback:
                with self._guarded():
                    callback(trial)
                    self._callback = callback

    def _record(self, record: Record, future: Future[object]) -> Trial | None:
        with suppress(ValueError):
            self._suspects.remove(record)
        result, error = self._workers.outcome(future)
        if isinstance(error, KeyboardInterrupt):
            raise error
        if is_interrupted() and (error is not None or _is_nothing(result)):
            return None  # Ctrl-C reaches a simulator's own programs too, so the point stays pending
        if is_a_lost_worker(error):
            self._workers.mend()
            if future in self._had_company:
                logger.warning("trial %d lost its worker, and is run again alone", record.number)
                self._suspects.append(record)
                return None
        if error is not None:
            trial = self._tell(self._study.tell_failure, record, f"{type(error).__name__}: {error}")
        elif _is_nothing(result):
            trial = self._tell(self._study.tell_failure, record, f"simulate returned {result}")
        else:
            try:
                trial = self._tell(self._study.tell, record, result)
            except ProblemError as mistake:
                if not (folder := getattr(result, "program_folder", None)):
                    # The point is not to blame, so it stays pending, with the raw result beside it.
                    self._unusable[record.number] = reason = f"simulate returned {result!r}"
                    raise SimulationError(f"{reason}: {mistake}") from None
                reason = f"the program's results in '{folder}' are unusable: {mistake}"
                trial = self._tell(self._study.tell_failure, record, reason)
        self._count_failures(trial, error)
        return trial

    def _settings(self, record: Record) -> Point:
        return self._session.problem.scope(record.black_box).labelled(record.x)

    def _tell(self, tell: Callable[..., Trial], record: Record, outcome: object) -> Trial:
        try:
            return tell(self._settings(record), outcome, trial=record.number)
        except ConflictError:  # the trial has other results by now, so this is a run of its own
            x = self._session.problem.labelled(record.plan) | self._settings(record)
            return tell(x, outcome, black_box=record.black_box or None)

    def _count_failures(self, trial: Trial, error: BaseException | None) -> None:
        name = trial.black_box or ""
        self._failures[name] = count = self._failures[name] + 1 if trial.status == "failed" else 0
        records = self._session.store.read().trials
        has_worked = any(r.status == "complete" and r.black_box in ("", name) for r in records)
        if count >= (MOST_FAILURES if has_worked else MOST_FAILURES_AT_FIRST) and not self._stop:
            scope = self._session.problem.scope(name)
            stop = SimulationError(
                f"{repr(name) if name else 'simulate'} failed {count} times in a row, last with: "
                f"{trial.reason}. It gets a dict of {scope.x_names} and must return a dict of "
                f"{scope.y_names}. Mend it and run again; abandon the failed trials if "
                "their points were not to blame."
            )
            stop.__cause__ = error
            self._halt(stop)


def checked_functions(problem: CompiledProblem, simulate: object) -> dict[str, Simulate]:
    """By black box, or under "" for the whole plant."""
    if callable(simulate):
        return {"": simulate}
    if not isinstance(simulate, Mapping):
        raise StudyError(f"simulate must be a function of the point, not {simulate!r}.")
    if not problem.black_boxes:
        raise ProblemError(f"simulate is a dict, but {NO_BLACK_BOX}")
    if simulate.keys() != problem.black_boxes.keys():
        raise StudyError(
            f"simulate has functions for {list(simulate)}, but the black boxes are "
            f"{list(problem.black_boxes)}. Give one for each."
        )
    if wrong := [name for name, function in simulate.items() if not callable(function)]:
        raise StudyError(f"simulate['{wrong[0]}'] must be a function of that black box's inputs.")
    return dict(simulate)


def _is_nothing(result: object) -> bool:
    return result is None or (isinstance(result, Real) and not math.isfinite(result))
