"""`Study`: ask, tell, and what has been learned."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.methods import resolve
from greybox_bo.acquisition.outlook import Recommendation
from greybox_bo.acquisition.search import Search
from greybox_bo.errors import SearchExhausted, StorageError, StudyError
from greybox_bo.problem.declaration import numbers
from greybox_bo.problem.problem import Problem
from greybox_bo.study import owners
from greybox_bo.study.executors import Inline
from greybox_bo.study.journal import Journal, Record
from greybox_bo.study.knowledge import Knowledge
from greybox_bo.study.ledger import Ledger, Trial, column
from greybox_bo.study.run import Run, Simulate
from greybox_bo.study.stopping import checked_tolerance

logger = logging.getLogger(__name__)

SAME_AS_PENDING = 1e-5  # on the unit box: a point that was rounded on its way back still matches
APART_FROM_RIVALS = 0.05

_thread_pools = cache(ThreadpoolController)


class Study:
    """A search for the best decisions of a `Problem`.

    Args:
        method: "bois", "opbo", "mcbo", "sbo", or an object such as `BOIS(kappa=2)`.
        seed: makes the suggestions repeatable. A stored study remembers its first one.
        storage: a file to create or resume. Without one, the study lives in memory.
        solver: another Pyomo solver for the steps, or its name, such as "cyipopt" or "ipopt".
    """

    def __init__(
        self,
        problem: Problem,
        method: str | Method = "bois",
        *,
        seed: int | None = None,
        storage: str | os.PathLike[str] | None = None,
        solver: Any = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise StudyError(
                f"expected a Problem, got {type(problem).__name__}. "
                "Make one with Problem(model, decisions, intermediates)."
            )
        seed = None if seed is None else _whole("seed", seed, 0)
        self.problem = problem
        self.method = resolve(method)
        self._search = Search(problem, self.method, solver)
        self._ledger = Ledger(problem)
        self._journal = Journal(storage, problem._x_names, problem._y_names, seed)
        self._seed = self._journal.setting("seed") if seed is None else seed
        self._knowledge = Knowledge(problem, self.method, self._journal, self._ledger, self._seed)

    def ask(self) -> dict[str, float]:
        """The next point, pending until told. Raises `SearchExhausted` if none is left."""
        return dict(self._ask().x)

    def ask_batch(self, n: int) -> list[dict[str, float]]:
        """n points to evaluate side by side; fewer if a finite space has no more."""
        points: list[dict[str, float]] = []
        for _ in range(_whole("n", n, 0)):
            try:
                points.append(self.ask())
            except SearchExhausted as error:
                if not points:
                    raise
                logger.warning("only %d of %d points: %s", len(points), n, error)
                break
        return points

    def tell(self, x: Mapping[str, float], y: Mapping[str, float]) -> Trial:
        """Record the intermediates measured at any point. NaN or None in `y` makes it a failure."""
        return self._finish(x, y, "")

    def tell_failure(self, x: Mapping[str, float], reason: object = "") -> Trial:
        """Record that `x` gave no result. Later points avoid it, unless chance is to blame."""
        return self._finish(x, None, str(reason) or "failed")

    def tell_table(
        self,
        source: pd.DataFrame | str | os.PathLike[str],
        *,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> list[Trial]:
        """Record the results in a DataFrame or in a CSV, TSV or xlsx file: all of them or none.

        Returns the trials that are new or newly finished. The keywords are for a file that leaves
        its decimal mark, its encoding or its worksheet open.
        """
        from greybox_bo.study.tables import import_table

        return import_table(self, source, decimal=decimal, encoding=encoding, sheet=sheet)

    def abandon(self, trial: int | Mapping[str, float]) -> None:
        """Set aside a pending point, or a failure that says nothing about its point.

        `trial` is its number in `history`, or a pending point.
        """
        with self._journal.writing():
            records = self._journal.records()
            if isinstance(trial, Mapping):
                record = self._pending_at(self.problem._point(trial), records)
            else:
                record = records[trial] if 0 <= trial < len(records) else None
            if record is None or record.status == "complete":
                raise StudyError(
                    f"trial {trial} is neither pending nor failed. The history lists the trials."
                )
            self._journal.put(replace(record, status="abandoned", owner=""))

    def optimize(
        self,
        simulate: Simulate,
        budget: int,
        *,
        executor: Executor | None = None,
        workers: int = 1,
        callback: Callable[[Trial], object] | None = None,
        tolerance: float | None = None,
    ) -> Trial | None:
        """Evaluate until the study holds `budget` complete or failed trials; return the best.

        Pending points come first, unless another live process has them.

        Args:
            simulate: takes {decision: value} and returns {intermediate: value}. An exception,
                None or NaN is a failed trial.
            budget: the total, earlier trials included.
            executor: where the evaluations run; by default on threads.
            workers: how many run at once.
            callback: gets each finished trial.
            tolerance: stop sooner, once `remaining_gain()` is within this share of the best
                objective's size, such as 0.01. Evaluations that are running are waited for.
        """
        tolerance = checked_tolerance(tolerance)
        if not callable(simulate):
            raise StudyError(f"simulate must be a function of the point, not {simulate!r}.")
        budget, workers = _whole("budget", budget, 0), _whole("workers", workers, 1)
        used = executor or (Inline() if workers == 1 else ThreadPoolExecutor(workers))
        try:
            Run(self, simulate, used, workers, callback, tolerance).until(budget)
        finally:
            if executor is None:
                used.shutdown(wait=False, cancel_futures=True)
        with self._working() as records:
            self._knowledge.remarks(records)  # no step has seen the last result
            if (best := self.best) is None:
                self._search.obstacles.warn_if_infeasible(self._ledger.evidence(records))
        return best

    @property
    def best(self) -> Trial | None:
        """The best feasible trial, or None.

        Where noise is declared or found, its `y` and `objective` are posterior estimates. Otherwise
        they rest on the mean of its replicates. `history` has the readings themselves.
        """
        with self._working() as records:
            best = self._knowledge.best(records)
            return best[0] if best else None

    def recommend(self) -> Recommendation:
        """The model's own best feasible point, which may not have been run.

        It has the best predicted objective among the points that keep each uncertain limit with
        a probability of 0.95, or of the problem's `caution`. Where the model offers nothing
        better that can be trusted, it is the best trial's point.

        Raises:
            StudyError: if no trial is complete, or if nothing is known or predicted to be feasible.
        """
        with self._working() as records:
            return self._knowledge.recommendation(records)

    def remaining_gain(self) -> float:
        """How much better than `best` the optimum may plausibly be, in the objective's unit.

        Plausible means within about two standard deviations of the GPs, and more while the trials
        are few. It is never negative, and infinite while no trial is feasible or too few are
        complete to tell. Pending points do not count.
        """
        with self._working() as records:
            return self._knowledge.remaining_gain(records)

    @property
    def pending(self) -> list[dict[str, float]]:
        """The points that were asked for and not yet told."""
        points = self._ledger.points(self._journal.records(), "pending")
        return [self.problem._named(point) for point in points]

    @property
    def history(self) -> pd.DataFrame:
        """A row a trial: decisions, intermediates, objective, feasible, status and reason."""
        with self._working() as records:
            return self._ledger.history(records)

    def load_best(self, model: Any) -> None:
        """Set the variables of `model`, which the problem was made from, to the best trial's."""
        with self._working() as records:
            if (best := self._knowledge.best(records)) is None:
                raise StudyError("there is no feasible trial to load yet. Evaluate more points.")
            self.problem._evaluation(best[1]).load_into(model)

    def predict(self, points: Any) -> pd.DataFrame:
        """Mean and standard deviation of the objective and each intermediate, a row a point."""
        one = isinstance(points, Mapping) and all(np.ndim(v) == 0 for v in points.values())
        frame, names = pd.DataFrame([points] if one else points), self.problem._x_names
        frame = frame.rename(columns={column(n): n for n in names if column(n) in frame})
        numbers(dict.fromkeys(frame.columns), names, "decisions")
        x = [self.problem._point(row) for row in frame[names].to_dict("records")]
        with self._working() as records:
            moments = self._knowledge.predictor(records).moments(np.reshape(x, (-1, len(names))))
        table = {}
        for i, name in enumerate(["objective", *map(column, self.problem._y_names)]):
            table[f"{name}_mean"], table[f"{name}_std"] = moments.mean[:, i], moments.std[:, i]
        return pd.DataFrame(table, index=frame.index)

    def acquisition_model(self) -> Any:
        """The next step's NLP as a new Pyomo model, initialised at the point that it suggests.

        It is a copy of the problem's model, names and all, with a block `acquisition` added.
        """
        with self._working() as records:
            return self._search.model(*self._step_inputs(records))

    @contextmanager
    def _working(self) -> Iterator[list[Record]]:
        # The matrices are small: BLAS threads slow them down, and make results vary.
        with self._journal.lock, self.problem._lock, _thread_pools().limit(limits=1):
            yield self._journal.records()

    def _obstacles(self, records: list[Record]) -> list[str]:
        """Why nothing is feasible, and where most of the box has no solution, if so."""
        obstacles, evidence = self._search.obstacles, self._ledger.evidence(records)
        found = [None if self._knowledge.best(records) else obstacles.infeasible(evidence)]
        try:
            found.append(obstacles.unsolvable(evidence))
        except Exception:  # from the user's external functions; the study must stay readable
            logger.exception("the white box raised an error away from the trials")
        return list(filter(None, found))

    def _step_inputs(self, records: list[Record]) -> tuple[Any, ...]:
        return self._knowledge.step_inputs(records)

    def _ask(self) -> Record:
        nearest = self.problem._domain.nearest
        while True:
            with self._working() as records:
                earlier = self._search.gps
                point, warm = self._search.suggest(*self._step_inputs(records))
                fitted = {} if self._search.gps is earlier else self._search.gps
                self._knowledge.take_note(fitted, records)
                with self._journal.writing():
                    now = self._journal.records()
                    # Another process may have asked meanwhile, and been given the same point.
                    added = np.array([self._ledger.point(r) for r in now[len(records) :]])
                    if not len(added) or nearest(point[None], added)[1][0] > APART_FROM_RIVALS:
                        self._journal.put_setting("warm_start", warm)
                        x, owner = self.problem._named(point), owners.this_process()
                        return self._journal.put(Record(len(now), "pending", x, owner=owner))

    def _adopt(self, running: set[int]) -> Record | None:
        """Take over a pending point that nobody is evaluating."""

        def orphans() -> list[Record]:
            waiting = [r for r in self._journal.records() if r.status == "pending"]
            return [
                r for r in waiting if r.number not in running and not owners.is_elsewhere(r.owner)
            ]

        if orphans():
            with self._journal.writing():
                for record in orphans():
                    return self._journal.put(replace(record, owner=owners.this_process()))
        return None

    def _annotate(self, record: Record, reason: str) -> None:
        with self._journal.writing():
            if self._journal.records()[record.number].status == "pending":
                self._journal.put(replace(record, reason=reason))

    def _finish(self, x: Any, y: Any, reason: str, number: int | None = None) -> Trial:
        """Store a result, or a failure if `y` is None and there is a reason; then look at it."""
        point = self.problem._point(x)
        outcome = self._outcome(point, y, reason)
        try:
            with self._journal.writing():
                records = self._journal.records()
                if number is None or records[number].status != "pending":
                    match = self._pending_at(point, records)
                    number = len(records) if match is None else match.number
                self._journal.put(replace(outcome, number=number))
        except StorageError as error:
            raise StorageError(f"{error} Not stored, so keep it: x={x}, y={y}") from error
        return self._review([number])[0]

    def _outcome(self, point: list[float], y: Any, reason: str) -> Record:
        """A finished record that has no number yet."""
        x, names = self.problem._named(point), self.problem._y_names
        if y is None and reason:
            return Record(-1, "failed", x, None, reason)
        values = dict(zip(names, numbers(y, names, "intermediates"), strict=True))
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        if len(finite) == len(names):
            return Record(-1, "complete", x, finite)
        causes = [f"'{name}' is {y[name]}" for name in names if name not in finite]
        return Record(-1, "failed", x, finite, ", ".join(causes))

    def _review(self, numbers: list[int]) -> list[Trial]:
        """These stored trials, with a warning for each that is in trouble."""
        trials = []
        with self._working() as records:
            solutions = self._ledger.solutions(records)
            for number in numbers:
                trials.append(self._ledger.trial(records[number], solutions.get(number)))
                if number not in solutions:
                    logger.warning("trial %d failed: %s", number, trials[-1].reason)
                elif troubles := self._ledger.troubles(solutions[number]):
                    logger.warning("trial %d is kept, but %s", number, "; ".join(troubles))
        return trials

    def _pending_at(self, point: list[float], records: list[Record]) -> Record | None:
        waiting = [record for record in records if record.status == "pending"]
        if not waiting:
            return None
        others = self._ledger.points(waiting, "pending")
        match = self.problem._domain.rounded_from(np.array(point), others, SAME_AS_PENDING)
        return None if match is None else waiting[match]


def _whole(name: str, value: Any, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise StudyError(f"{name}={value!r} must be a whole number, at least {least}.")
    return int(value)
