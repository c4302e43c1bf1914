"""What a study makes of its trials: the best one, the GPs, and the outlook for the optimum."""

import logging
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.outlook import Outlook, Recommendation
from greybox_bo.acquisition.prediction import Predictor
from greybox_bo.acquisition.surrogates import Evidence, Fitter, Surrogates, WarmStart
from greybox_bo.errors import StudyError
from greybox_bo.problem.problem import Problem
from greybox_bo.problem.whitebox import Solution
from greybox_bo.study.estimates import Estimator
from greybox_bo.study.journal import Journal, Record
from greybox_bo.study.ledger import Ledger, Trial

logger = logging.getLogger(__name__)

T = TypeVar("T")


class Knowledge:
    """Works out each answer once for a revision of the study, and writes nothing.

    Every method takes the journal's present records, and needs the study's locks to be held.
    """

    def __init__(
        self, problem: Problem, method: Method, journal: Journal, ledger: Ledger, seed: int
    ) -> None:
        self._problem, self._method, self._seed = problem, method, seed
        self._journal, self._ledger = journal, ledger
        self._predictor, self._outlook = Predictor(problem, method), Outlook(problem)
        self.estimator = Estimator(problem)
        self._answers: dict[str, tuple[int, Any]] = {}

    def step_inputs(self, records: list[Record]) -> tuple[Evidence, WarmStart, np.random.Generator]:
        """All that a fit or a suggestion may depend on."""
        rng = np.random.default_rng([self._seed, len(records)])
        return self._ledger.evidence(records), self._journal.setting("warm_start", {}), rng

    def predictor(self, records: list[Record]) -> Predictor:
        """Fitted to the records. Raises `StudyError` if they hold nothing to fit."""

        def refit() -> None:
            self._predictor.refit(*self.step_inputs(records))
            self.take_note(self._predictor.gps, records)

        self._once("fit", refit)
        return self._predictor

    def take_note(self, gps: Surrogates, records: list[Record]) -> None:
        """Learn about the readings from GPs of these records, and log what is new."""
        solutions = self._ledger.solutions(records)
        if gps.keys() >= set(self._problem._y_names):
            self.estimator.adopt(gps, solutions)
            self._answers.pop("estimates", None)
        self.estimator.remarks(solutions)

    def remarks(self, records: list[Record]) -> list[str]:
        """On noise, rounding and wild readings, after a fresh look at all the trials."""
        solutions = self._ledger.solutions(records)
        if any(solution.exists for solution in solutions.values()):
            self.predictor(records)
            self.estimator.look_for_wild_readings()
        return self.estimator.remarks(solutions)

    def estimates(self, records: list[Record]) -> dict[int, Solution]:
        """The complete trials by number, as they are ranked."""

        def estimate() -> dict[int, Solution]:
            solutions, estimator = self._ledger.solutions(records), self.estimator
            predictor = self.predictor(records) if estimator.needs_a_fit(solutions) else None
            estimator.remarks(solutions)
            return estimator.estimates(solutions, predictor)

        return self._once("estimates", estimate)

    def best(self, records: list[Record]) -> tuple[Trial, Solution] | None:
        """The best feasible trial by its estimates."""
        solutions, sign = self.estimates(records), self._problem._white.sign
        costs = sign * np.array([solution.objective for solution in solutions.values()])
        for number in np.array(list(solutions))[np.argsort(costs, kind="stable")].tolist():
            solution = solutions[number]
            if (
                solution.feasible
                and (trial := self._ledger.trial(records[number], solution)).feasible
            ):
                return trial, solution
        return None

    def is_estimated(self, number: int, records: list[Record]) -> bool:
        """Whether this complete trial is ranked by other values than its readings."""
        return self.estimates(records)[number] is not self._ledger.solutions(records)[number]

    def remaining_gain(self, records: list[Record]) -> float:
        """See `Study.remaining_gain`."""
        if self.best(records) is None:
            return math.inf
        return self._once("gain", lambda: self._updated_outlook(records).remaining_gain())

    def recommendation(self, records: list[Record]) -> Recommendation:
        """See `Study.recommend`."""
        if not self._ledger.solutions(records):
            raise StudyError("there is no observation to recommend from. Tell one first.")
        outlook = self._updated_outlook(records)
        found = self._once("point", lambda: outlook.recommendation(not self.estimator.noisy.any()))
        return Recommendation(dict(found.x), found.objective, found.std)

    def prospect(self, records: list[Record]) -> tuple[float, Recommendation | None]:
        """The remaining gain and the recommendation, for a view that must show what it can."""
        try:
            return self.remaining_gain(records), self.recommendation(records)
        except StudyError:
            return math.inf, None
        except Exception:  # from the user's external functions; the study must stay readable
            logger.exception("the white box raised an error away from the trials")
            return math.inf, None

    def _updated_outlook(self, records: list[Record]) -> Outlook:
        def update() -> None:
            evidence, warm, _ = self.step_inputs(records)
            success = Fitter(self._problem, self._method, evidence, warm).success()
            gps = self.predictor(records).gps | success
            best = self.best(records)
            self._outlook.update(gps, evidence, best[1] if best else None)

        self._once("outlook", update)
        return self._outlook

    def _once(self, name: str, work_out: Callable[[], T]) -> T:
        revision = self._journal.revision
        if name not in self._answers or self._answers[name][0] != revision:
            self._answers[name] = revision, work_out()
        return self._answers[name][1]
