"""One revision of a study, and all that follows from it. The command and the report read this."""

import copy
import logging
import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress

import numpy as np

from greybox_bo.analysis import stopping
from greybox_bo.analysis.answer import Answer
from greybox_bo.analysis.estimates import posterior_means
from greybox_bo.analysis.importance import importances
from greybox_bo.analysis.moments import Moments, moments
from greybox_bo.analysis.recommendation import CONFIDENCE, Recommendation, recommend
from greybox_bo.analysis.regret import remaining_gain
from greybox_bo.analysis.scatter import Finding
from greybox_bo.analysis.trade_off import TradeOff
from greybox_bo.errors import StudyError
from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.trials import FittedTrials
from greybox_bo.intake.given import Held
from greybox_bo.model.fit import unmeasured
from greybox_bo.model.history import History
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.response import Response
from greybox_bo.model.unconfirmed import with_other_cases, with_unconfirmed
from greybox_bo.observations import cases, from_records, kept_inputs
from greybox_bo.observations.confirmation import Check
from greybox_bo.observations.data import Dataset
from greybox_bo.observations.kept_inputs import Review
from greybox_bo.observations.plant_probe import Probes
from greybox_bo.observations.replicates import Replicates, replicates
from greybox_bo.optimise import diagnostics
from greybox_bo.optimise.solver import Solver
from greybox_bo.problem.whitebox import feasibility
from greybox_bo.problem.whitebox.equations import Solution, errors_logged
from greybox_bo.rules.hypervolume import is_on_front
from greybox_bo.store.file_format import Settings
from greybox_bo.store.records import FINISHED, Records, TrialStore
from greybox_bo.study.trial import Trial
from greybox_bo.study.workspace import Workspace
from greybox_bo.tables.entry import Status

logger = logging.getLogger(__name__)

_OF_A_CASE = (
    "results",
    "estimates",
    "best_number",
    "model",
    "fitted",
    "remaining_gain",
    "response",
    "answer",
    "importances",
    "trade_off",
)


class State:
    """Works out each answer once, and writes nothing. Its user holds the study's locks.

    The answers are for the present conditions, and `given` has them for any other case.
    """

    def __init__(
        self,
        records: Records,
        workspace: Workspace,
        store: TrialStore,
        seed: int,
        probes: Probes | None,
    ):
        self.problem, self.method = workspace.fitter.problem, workspace.method
        self.records, self.file = records, store.db.file
        self._workspace, self._store, self._seed = workspace, store, seed
        self._domain = workspace.fitter.domain
        self._probes = probes  # of the plant, if it has laws

    def given(self, held: Held) -> "State":
        """The same revision, in the case that holds these values. It shares all that is fitted."""
        if held.items() <= self._domain.held.items():
            return self
        _ = self._estimates  # once, and not in each copy
        other = copy.copy(self)
        other._domain = self._domain.holding(held)
        for name in _OF_A_CASE:
            vars(other).pop(name, None)
        return other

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
        of each run of a black box alone that confirms its point. Each is at its own conditions."""
        if self._with_laws:
            return self._with_laws.solutions
        whole = self._workspace.solutions.of_complete(self.records.trials)
        whole = {number: s for number, s in whole.items() if number not in self.review.moved}
        confirmed = {n: check.solution for n, check in self._checks.items() if check.is_confirmed}
        return dict(sorted((whole | confirmed).items())) if confirmed else whole

    @cached_property
    def results(self) -> dict[int, Solution]:
        """Those of the `solutions` that are results of this case, as they are in it."""
        return cases.results(self.problem, self._domain, self.solutions)

    @cached_property
    def review(self) -> Review:
        """Which runs are of another plant, and the inputs that are to be stored with the others."""
        problem, trials, workspace = self.problem, self.records.trials, self._workspace
        if self._probes:
            return self._probes.review(trials, self._store.settings())
        values = workspace.solutions.values(trials) if problem.kept else {}
        return kept_inputs.review(problem, trials, values, workspace.solutions.before_an_amendment)

    @property
    def probe(self) -> Settings:
        """Of today's plant, as the file's settings hold it; empty without laws."""
        return self._probes.today if self._probes else {}

    def outcome(self, number: int) -> Solution | None:
        """One of the `solutions`, but only for its objectives and limits, which may take less."""
        return self._with_laws.outcome(number) if self._with_laws else self.solutions.get(number)

    @cached_property
    def _checks(self) -> dict[int, Check]:
        if not self.has_unit_runs or self._with_laws:
            return {}
        return self._workspace.confirmations.checks(self.records.trials, self.datasets)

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
        if self.has_unit_runs and not self._with_laws:
            return "The runs confirm no feasible point so far."
        if len(self.results) < self.counts["complete"] and not self.has_unit_runs:
            return "No feasible run so far is of today's plant at these conditions."
        return "No feasible point so far."

    def trials(self, status: Status | None = None) -> list[Trial]:
        return [self.trial(r.number) for r in self.records.trials if status in (None, r.status)]

    def trial(self, number: int, solution: Solution | None = None) -> Trial:
        """With its readings, or with the values of this `solution`."""
        problem, record = self.problem, self.records.trials[number]
        y, feasible, reason = dict(record.y), False, record.reason
        if solution is not None and not (problem.readings and record.black_box):
            values = solution.values[np.append(problem.white.y, problem.white.read)].tolist()
            found = dict(zip(problem.y_names, values, strict=True))
            names = problem.results(record.decisions(problem))
            y = {name: found[name] for name in names if name in y or name not in problem.optional}
        if solution := solution or self.outcome(number):
            feasible, reason = solution.feasible, feasibility.verdict(problem, solution)
        elif record.status == "complete" and number in self.review.moved:
            reason = f"{feasibility.ANOTHER_PLANT}: {self.review.moved[number]}"
        elif record.status == "incomplete":
            reason = feasibility.lacking(problem.scope(record.black_box).needed(record.x, y))
        box, inputs = record.black_box or None, problem.scope(record.black_box).labelled(record.x)
        x = problem.labelled(record.decisions(problem))
        if solution and (problem.recourse or self._domain.held):
            x = problem.decisions_in(solution)
        objective, several = problem.outcome(solution)
        outcome = objective, feasible, reason, record.note
        rest = box, inputs if box else {}, several, solution.from_model if solution else ()
        extras = dict(record.std), dict(record.others)
        return Trial(number, record.status, x, y, *outcome, *rest, *extras)

    # The model.

    @cached_property
    def _with_laws(self) -> FittedTrials | None:
        if (ladder := self._workspace.ladder) is None:
            return None
        moved, trials = self.review.moved, self.records.trials
        return FittedTrials(
            ladder, [replace(r, status="retracted") if r.number in moved else r for r in trials]
        )

    @property
    def laws(self) -> Estimate | None:
        """What is known of the laws and constants, if the problem has any."""
        return self._with_laws.estimate if self._with_laws else None

    @cached_property
    def _values(self) -> dict[int, np.ndarray]:
        if self._with_laws:
            return self._with_laws.values
        values = self._workspace.solutions.values(trials := self.records.trials)
        as_run = partial(kept_inputs.as_run, self.problem)
        return values | {
            number: as_run(trials[number], values[number]) for number in self.review.moved
        }

    @cached_property
    def datasets(self) -> list[Dataset]:
        return from_records.datasets(
            self.problem, self.records.trials, self._values, self.review.moved
        )

    @cached_property
    def _observed(self) -> HybridModel:
        """The model whose history holds only what was measured."""
        workspace, solutions = self._workspace, list(self.solutions.values())
        near = [check.solution for check in self._checks.values()]
        moved = self.review.moved if workspace.fitter.options.is_composite else ()
        seen = from_records.observations(
            self.problem, self.records.trials, self._values, self.datasets, solutions, near, moved
        )
        domain = workspace.fitter.domain
        history = History(seen, seen.points, solutions, self.problem.white.sign, domain)
        warm_start = self._store.setting("warm_start", {})
        return HybridModel(workspace.fitter, workspace.compiled, history, warm_start, self.laws)

    @cached_property
    def _afresh(self) -> HybridModel:
        """That model with GPs that follow from the trials alone."""
        pairs = zip(self.problem.gp_names, self._workspace.scatter, strict=True)
        return self._observed.with_gps({y: scatter.gp(self._observed) for y, scatter in pairs})

    def _ranked(self, model: HybridModel) -> HybridModel:
        """With the history that `best` goes by, and the points that have no result in this case."""
        problem, domain, results = self.problem, self._domain, list(self.results.values())
        if domain.held:
            seen = cases.observations(problem, domain, model.observations, results)
            model = model.with_history(
                History(seen, seen.points, results, model.history.sign, domain)
            )
        if any(map(self.is_estimated, self.solutions)):
            estimates = list(self.estimates.values())
            model = model.with_history(replace(model.history, estimates=estimates))
        others = (s for number, s in self.solutions.items() if number not in self.results)
        model = with_other_cases(model, [cases.elsewhere(problem, domain, s) for s in others])
        return with_unconfirmed(model)

    @cached_property
    def model(self) -> HybridModel:
        """With `solver`, all that a suggestion may depend on.

        Under noise it shares the GPs of the estimates. Otherwise its own have a warm start.
        """
        return self._ranked(self._afresh if self.is_noisy and self._can_fit else self._observed)

    def solver(self) -> Solver:
        """A new one, whose random numbers follow from the seed and the number of trials."""
        rng = np.random.default_rng([self._seed, len(self.records.trials)])
        return Solver(self.method, self._workspace.external, self._workspace.diagnostics, rng)

    @cached_property
    def fitted(self) -> HybridModel:
        """The model to predict from. Raises `StudyError` if an intermediate has no measurement."""
        if lacking := ", ".join(f"'{name}'" for name in self._observed.unmeasured):
            raise StudyError(f"there is no observation to predict from for {lacking}. Tell one.")
        if self.laws and not self.laws.solved:
            raise StudyError("there is no observation to predict from. Tell one.")
        self.take_note()
        return self._ranked(self._afresh)

    def predicted(self, points: np.ndarray) -> Moments:
        """See `Study.predict`."""
        found = moments(self.fitted, self.method, points, int(self.solver().rng.integers(2**63)))
        if self._with_laws:
            return found._replace(std=np.hypot(found.std, self._with_laws.discrepancies))
        return found

    @cached_property
    def response(self) -> Response:
        """Of the `fitted` model."""
        misses = self._with_laws.misses if self._with_laws else []
        return Response(self.fitted, np.reshape(misses, (-1, len(self.problem.white.start))))

    @cached_property
    def importances(self) -> dict[int, np.ndarray]:
        return importances(self.response)

    # What the GPs make of the readings.

    @cached_property
    def _replicates(self) -> list[Replicates]:
        return replicates(self.problem.white, self.datasets)

    @cached_property
    def _findings(self) -> list[Finding]:
        if not self._can_fit:
            return [Finding()] * len(self.datasets)
        pairs = zip(self._workspace.scatter, self._replicates, strict=True)
        return [scatter.finding(self._observed, bool(r.widest())) for scatter, r in pairs]

    def take_note(self) -> None:
        """Log what is new about the readings."""
        self._workspace.notes.on_readings(self._observed, self._findings, self._replicates)

    def point_out_slips(self) -> None:
        """Log the readings that are far beyond a bound, which takes no fit."""
        self._workspace.notes.on_slips(self.datasets)

    def reading_diagnostics(self) -> list[str]:
        """On noise, rounding and wild readings, after a fresh look at all the trials."""
        notes = self._workspace.notes
        return notes.on_readings(self._observed, self._findings, self._replicates, thorough=True)

    @property
    def is_noisy(self) -> bool:
        """Whether any result has noise, as declared or as found."""
        return bool(self._noisy) or bool(self.laws and self.laws.relative_noise)

    @cached_property
    def _noisy(self) -> list[int]:
        pairs = enumerate(zip(self.problem.intermediates, self._findings, strict=True))
        return [i for i, (y, found) in pairs if y.noise not in (0, "auto") or found.is_noisy]

    @cached_property
    def estimates(self) -> dict[int, Solution]:
        """The `results` by number, as they are ranked."""
        estimated = {n: self._estimates[n] for n in self.results if self.is_estimated(n)}
        return self.results | cases.results(self.problem, self._domain, estimated)

    @cached_property
    def _estimates(self) -> dict[int, Solution]:
        self.take_note()
        readings = [group.means() for group in self._replicates]
        if self._noisy and self._can_fit and self.solutions:
            means = posterior_means(self._afresh, self.solutions)
            for i in self._noisy:
                readings[i] |= means[i]
        solutions = self.solutions
        if self._with_laws and self._with_laws.estimate.relative_noise:
            fitted = self._with_laws.estimates
            solutions = {n: fitted[n] if fitted[n].exists else s for n, s in solutions.items()}
        return self._workspace.estimator.solutions(solutions, readings)

    def is_estimated(self, number: int) -> bool:
        """Whether this complete trial is ranked by other values than its readings."""
        return self._estimates[number] is not self.solutions[number]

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

    @property
    def _can_fit(self) -> bool:
        has_data = not unmeasured(self.problem, self.datasets)
        is_solved = any(solution.exists for solution in self.solutions.values())
        return has_data and (self.has_unit_runs or is_solved or bool(self.review.moved))

    # The optimum.

    @cached_property
    def remaining_gain(self) -> float:
        """See `Study.remaining_gain`."""
        if self.best_number is None:
            return math.inf
        return remaining_gain(self.fitted, self._best_solution())

    def reason_to_stop(self, tolerance: float, gain: float | None = None) -> str | None:
        """See `analysis.stopping.reason_to_stop`. Without the `gain`, it works out what it must."""
        if (best := self._best_solution()) is None:
            return None
        objectives = [s.objective for s in self.model.history.solutions if s.exists]
        opening = objectives[: len(self.problem.decisions) + 2]
        if gain is None:
            enough = stopping.most_gain_at_a_stop(best.objective, opening, tolerance)
            gain = remaining_gain(self.fitted, best, enough)
        return stopping.reason_to_stop(gain, best.objective, opening, tolerance)

    @cached_property
    def trade_off(self) -> TradeOff:
        return TradeOff(self.fitted, self.estimates)

    @cached_property
    def answer(self) -> Answer:
        """See `Study.recommend`."""
        found, is_sure = self.recommended()
        if not is_sure:
            logger.warning(
                "The recommendation may well break a limit. No point that the model can judge "
                "keeps the limits with a probability of %g, so it is the best of the trials' "
                "points, which keeps them only by an estimate. Run more trials before you rely on "
                "it.",
                self.problem.caution or CONFIDENCE,
            )
        if names := self.beyond_the_data():
            logger.warning(
                "The recommendation lies beyond the data: no run has come this far in %s. Make one "
                "there before you rely on it. If nothing that is learned depends on that, as on a "
                "price, list the intermediates' inputs without it.",
                ", ".join(map(repr, names)),
            )
        return Answer(self.response, found, is_sure, self._best_solution(), self._is_exact)

    def beyond_the_data(self) -> list[str]:
        return cases.beyond_the_data(self.problem, self._domain, self._observed.observations)

    def recommended(self, near: np.ndarray | None = None) -> tuple[Recommendation, bool]:
        """See `analysis.recommendation.recommend`."""
        if not self.solutions and not self.model.history.solutions:
            raise StudyError("there is no observation to recommend from. Tell one first.")
        found, is_sure = recommend(self.fitted, self._best_solution(), self._is_exact, near)
        if self._with_laws:
            found = replace(found, std=math.hypot(found.std, self._with_laws.discrepancies[0]))
        return found, is_sure

    @property
    def _is_exact(self) -> bool:
        """Whether the best trial's objective and limits follow from readings without noise."""
        best = self._best_solution()
        return not self.is_noisy and not (best and best.from_model)

    def _best_solution(self) -> Solution | None:
        return None if self.best_number is None else self.estimates[self.best_number]

    def prospect(self) -> tuple[float, Answer | None]:
        """The remaining gain and the answer, for a view that must show what it can."""
        if not self.problem.goals:
            with errors_logged("away from the trials"), suppress(StudyError):
                _ = self.answer.recommendation
                return self.remaining_gain, self.answer
        return math.inf, None

    def search_diagnostics(self) -> list[str]:
        """Why nothing is feasible, and where most of the box has no solution, if so."""
        found = [None if self.pareto else diagnostics.infeasible(self.model)]
        with errors_logged("away from the trials"):
            found.append(diagnostics.unsolvable(self.model))
        return list(filter(None, found))
