"""One revision of a study, and all that follows from it. The command and the report read this."""

import logging
import math
from collections import Counter
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from greybox_bo.acquisition.data import Evidence, Surrogates, TrainingSet, WarmStart
from greybox_bo.acquisition.front import Front, is_on_front
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.outlook import Outlook, Recommendation
from greybox_bo.acquisition.prediction import Predictor
from greybox_bo.acquisition.search import Search
from greybox_bo.acquisition.surrogates import Fitter, unmeasured
from greybox_bo.acquisition.units import UnitSearch
from greybox_bo.errors import StudyError
from greybox_bo.problem.whitebox import feasibility
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store.records import FINISHED, Record, Records, TrialStore
from greybox_bo.study import gathering
from greybox_bo.study.confirmation import Check, Confirmations
from greybox_bo.study.estimates import Estimator
from greybox_bo.study.solutions import Solutions
from greybox_bo.study.trial import Trial
from greybox_bo.tables.entry import Status

logger = logging.getLogger(__name__)


class Models:
    """What a study keeps from one revision to the next, because it is slow to build."""

    def __init__(self, problem: CompiledProblem, method: Method, solver: Any) -> None:
        self.method, self.search = method, Search(problem, method, solver)
        self.predictor, self.outlook = Predictor(problem, method), Outlook(problem)
        self.solutions, self.estimator = Solutions(problem), Estimator(problem)
        self.units = UnitSearch(problem, method, self.search)
        self.front = Front(problem)
        self.confirmations = Confirmations(problem)


class Difference(NamedTuple):
    """One thing that a correction changed: a variable, the "status" or the "note"."""

    trial: int
    name: str
    before: Any
    after: Any
    changed_at: str


class State:
    """Works out each answer once, and writes nothing. Its user holds the study's locks."""

    def __init__(
        self,
        problem: CompiledProblem,
        records: Records,
        models: Models,
        store: TrialStore,
        seed: int,
    ) -> None:
        self.problem, self.records, self.method = problem, records, models.method
        self.file: Path | None = store.db.file
        self._models, self._store, self._seed = models, store, seed

    # The trials.

    @cached_property
    def counts(self) -> Counter[str]:
        """By status."""
        return Counter(record.status for record in self.records.trials)

    @property
    def finished(self) -> int:
        """How many trials count towards a budget."""
        return sum(self.counts[status] for status in FINISHED)

    @cached_property
    def solutions(self) -> dict[int, Solution]:
        """The white box at the readings, by number: of each complete run of the whole plant, and
        of each run of a black box alone that confirms its point."""
        whole = self._models.solutions.of_complete(self.records.trials)
        confirmed = {n: check.solution for n, check in self._checks.items() if check.is_confirmed}
        return dict(sorted((whole | confirmed).items())) if confirmed else whole

    @cached_property
    def _checks(self) -> dict[int, Check]:
        if not self.has_unit_runs:
            return {}
        return self._models.confirmations.checks(self.records.trials, self.data)

    @cached_property
    def has_unit_runs(self) -> bool:
        """Whether any trial is a run of one black box alone."""
        return any(record.black_box for record in self.records.trials)

    def runs_alone(self) -> str:
        """A sentence on how often each black box has been run alone."""
        names = [r.black_box for r in self.records.trials if r.status in FINISHED]
        counts = ", ".join(f"{name} {names.count(name)}" for name in self.problem.black_boxes)
        cost = sum(self.problem.scope(name).cost for name in names)
        return f"Runs of a black box alone: {counts}. Cost of all trials: {cost:g}."

    def why_no_best(self) -> str:
        if self.has_unit_runs:
            return "The runs confirm no feasible point so far."
        return "No feasible point so far."

    def trials(self, status: Status | None = None) -> list[Trial]:
        return [self.trial(r.number) for r in self.records.trials if status in (None, r.status)]

    def trial(self, number: int, solution: Solution | None = None) -> Trial:
        """With its readings, or with the values of this `solution`."""
        problem, record = self.problem, self.records.trials[number]
        y, feasible, reason = dict(record.y), False, record.reason
        if solution is not None:
            found = dict(
                zip(problem.y_names, solution.values[problem.white.y].tolist(), strict=True)
            )
            y = {name: found[name] for name in problem.results(record.decisions(problem))}
        if solution := solution or self.solutions.get(number):
            feasible, reason = solution.feasible, feasibility.verdict(problem, solution)
        elif record.status == "incomplete":
            reason = feasibility.lacking(problem.scope(record.black_box).lacking(record.x, y))
        box, inputs = record.black_box or None, problem.scope(record.black_box).labelled(record.x)
        x = problem.labelled(record.decisions(problem))
        if solution and problem.recourse:
            x = problem.decisions_in(solution)
        objective, several = problem.outcome(solution)
        inputs = inputs if box else {}
        return Trial(
            number,
            record.status,
            x,
            y,
            objective,
            feasible,
            reason,
            record.note,
            box,
            inputs,
            several,
        )

    def differences(self, since: int = 0) -> list[Difference]:
        """What the corrections changed, in order, leaving out the first `since` of them."""

        def fields(record: Record) -> dict[tuple[int, str], Any]:
            shown = self.problem.scope(record.black_box).labelled(record.x) | record.y
            values = {(0, name): shown.get(name) for name in self.problem.columns}
            return values | {(1, "status"): record.status, (1, "note"): record.note}

        return [
            Difference(old.number, key[1], before, after, changed_at)
            for old, new, changed_at in self.records.corrections[since:]
            for (key, before), after in zip(fields(old).items(), fields(new).values(), strict=True)
            if before != after
        ]

    # What a step knows.

    @cached_property
    def _values(self) -> dict[int, np.ndarray]:
        return self._models.solutions.values(self.records.trials)

    @cached_property
    def data(self) -> list[TrainingSet]:
        return gathering.data(self.problem, self.records.trials, self._values)

    @cached_property
    def evidence(self) -> Evidence:
        problem, trials = self.problem, self.records.trials
        seen = gathering.seen(problem, trials, self.data, self.solutions, self._values)
        if not self.has_unit_runs or not len(
            points := gathering.unconfirmed(problem, trials, seen)
        ):
            return seen
        starts = [check.solution for check in self._checks.values()]
        warm = self._store.setting("warm_start", {})
        return self._models.units.with_predictions(seen, points, starts, warm)

    def step_inputs(self) -> tuple[Evidence, WarmStart, np.random.Generator]:
        """All that a fit or a suggestion may depend on."""
        rng = np.random.default_rng([self._seed, len(self.records.trials)])
        return self.evidence, self._store.setting("warm_start", {}), rng

    # What the GPs make of the readings.

    @cached_property
    def predictor(self) -> Predictor:
        """Raises `StudyError` if some intermediate has no measurement."""
        self._models.predictor.refit(*self.step_inputs())
        self.take_note(self._models.predictor.gps)
        return self._models.predictor

    def predicted(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and deviations, (N, each objective and then each intermediate)."""
        moments = self.predictor.moments(points)
        if not self.problem.goals or not len(points):
            others = [0] * len(self.problem.aims) + list(range(1, moments.mean.shape[1]))
            return moments.mean[:, others], moments.std[:, others]
        costs, stds, _ = self.front.moments(points)
        means = costs * [sign for _, sign in self.problem.aims]
        return np.hstack([means, moments.mean[:, 1:]]), np.hstack([stds, moments.std[:, 1:]])

    def take_note(self, gps: Surrogates) -> None:
        """Learn about the readings from GPs of this revision, and log what is new."""
        if gps.keys() >= set(self.problem.y_names):
            self._models.estimator.adopt(gps, self.data)
            for answer in ("estimates", "best_number"):
                self.__dict__.pop(answer, None)
        self._models.estimator.remarks(self.data)

    def remarks(self) -> list[str]:
        """On noise, rounding and wild readings, after a fresh look at all the trials."""
        if self._can_fit:
            self.take_note(self.predictor.gps)
            self._models.estimator.look_for_wild_readings()
        return self._models.estimator.remarks(self.data)

    @property
    def is_noisy(self) -> bool:
        """Whether any intermediate has noise, as declared or as the latest GPs found."""
        return bool(self._models.estimator.noisy.any())

    @cached_property
    def estimates(self) -> dict[int, Solution]:
        """The complete trials by number, as they are ranked."""
        estimator = self._models.estimator
        predictor = self.predictor if self._can_fit and estimator.needs_a_fit(self.data) else None
        estimator.remarks(self.data)
        return estimator.estimates(self.solutions, self.data, predictor)

    def is_estimated(self, number: int) -> bool:
        """Whether this complete trial is ranked by other values than its readings."""
        return self.estimates[number] is not self.solutions[number]

    @cached_property
    def best_number(self) -> int | None:
        """The best feasible trial by its estimates; None with several objectives."""
        if self.problem.goals:
            return None
        sign = self.problem.white.sign
        costs = {number: sign * s.objective for number, s in self.estimates.items() if s.feasible}
        return min(costs, key=costs.__getitem__, default=None)

    @property
    def best(self) -> Trial | None:
        number = self.best_number
        return None if number is None else self.trial(number, self.estimates[number])

    @property
    def pareto(self) -> list[Trial]:
        """The feasible trials that no other beats, by their estimates."""
        feasible, problem = {n: s for n, s in self.estimates.items() if s.feasible}, self.problem
        if problem.goals:
            costs = np.array([problem.costs(solution.values) for solution in feasible.values()])
            kept = list(compress(feasible, is_on_front(costs)))
        else:
            kept = [] if self.best_number is None else [self.best_number]
        return [self.trial(number, feasible[number]) for number in kept]

    @cached_property
    def front(self) -> Front:
        """The several objectives as the GPs predict them."""
        evidence, warm, _ = self.step_inputs()
        gps = self.predictor.gps | Fitter(self.problem, self.method, evidence, warm).success()
        self._models.front.update(gps, evidence, ())
        return self._models.front

    @property
    def _can_fit(self) -> bool:
        has_data = not unmeasured(self.problem, self.data)
        return has_data and (self.has_unit_runs or any(s.exists for s in self.solutions.values()))

    # The outlook.

    @cached_property
    def remaining_gain(self) -> float:
        """See `Study.remaining_gain`."""
        return math.inf if self.best_number is None else self._outlook.remaining_gain()

    @cached_property
    def recommendation(self) -> Recommendation:
        """See `Study.recommend`."""
        if not self.evidence.solutions:
            raise StudyError("there is no observation to recommend from. Tell one first.")
        found = self._outlook.recommendation(not self.is_noisy)
        return self._with_best_slacks(found) if self.problem.recourse else found

    def _with_best_slacks(self, found: Recommendation) -> Recommendation:
        """The search leaves a margin in them, which is not needed once the results are known."""
        point, best = np.array(self.problem.point(found.x)), self.best
        moments = self.predictor.moments(point[None])
        std = float(np.fmax(moments.std[0, 0], found.std))
        if best is not None and self.problem.point(best.x) == point.tolist():
            return Recommendation(best.x, best.objective, std)
        solution = self.predictor.solved(point, moments.mean[0, 1:])
        if not solution.exists or solution.lacks_slacks:
            raise StudyError(
                "there is nothing to recommend: at the point that looks best, "
                f"{feasibility.verdict(self.problem, solution)}. Give the slacks tighter bounds."
            )
        return Recommendation(self.problem.decisions_in(solution), solution.objective, std)

    def prospect(self) -> tuple[float, Recommendation | None]:
        """The remaining gain and the recommendation, for a view that must show what it can."""
        if self.problem.goals:
            return math.inf, None
        try:
            return self.remaining_gain, self.recommendation
        except StudyError:
            return math.inf, None
        except Exception:  # from the user's external functions; the study must stay readable
            logger.exception("the white box raised an error away from the trials")
            return math.inf, None

    def obstacles(self) -> list[str]:
        """Why nothing is feasible, and where most of the box has no solution, if so."""
        obstacles = self._models.search.obstacles
        found = [None if self.pareto else obstacles.infeasible(self.evidence)]
        try:
            found.append(obstacles.unsolvable(self.evidence))
        except Exception:  # as above
            logger.exception("the white box raised an error away from the trials")
        return list(filter(None, found))

    @cached_property
    def _outlook(self) -> Outlook:
        evidence, warm, _ = self.step_inputs()
        gps = self.predictor.gps | Fitter(self.problem, self.method, evidence, warm).success()
        best = None if self.best_number is None else self.estimates[self.best_number]
        self._models.outlook.update(gps, evidence, best)
        return self._models.outlook
