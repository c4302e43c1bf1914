"""An open study: its locks, its latest state, and the points that it hands out."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np
from threadpoolctl import ThreadpoolController

from greybox_bo.acquisition.method import Method
from greybox_bo.errors import SearchExhausted
from greybox_bo.intake.given import held_values
from greybox_bo.intake.recording import Recorder
from greybox_bo.model.fit import WarmStart
from greybox_bo.observations.from_records import points
from greybox_bo.observations.kept_inputs import varied_constants
from greybox_bo.observations.plant_probe import Probes
from greybox_bo.problem.whitebox import feasibility
from greybox_bo.problem.whitebox.equations import errors_logged
from greybox_bo.rules import search
from greybox_bo.run import owners
from greybox_bo.run.budget import Budget
from greybox_bo.run.schedule import Case, is_for
from greybox_bo.store.database import Database
from greybox_bo.store.records import Draft, Record, Records, TrialStore
from greybox_bo.study import another_plant
from greybox_bo.study.formatting import count, listed_trials, shown
from greybox_bo.study.state import State
from greybox_bo.study.trial import Trial
from greybox_bo.study.workspace import Workspace
from greybox_bo.tables.entry import Entry

logger = logging.getLogger(__name__)

APART_FROM_RIVALS = 0.05  # on the unit box
PRESENT = Case({})

_thread_pools = cache(ThreadpoolController)


class Session:
    """Any number of threads may share one."""

    def __init__(self, workspace: Workspace, db: Database, seed: int | None) -> None:
        self.workspace = workspace
        self.problem = problem = workspace.fitter.problem
        self.store = TrialStore(problem, db, seed)
        self.recorder = Recorder(problem, self.store)
        self.seed: int = self.store.setting("seed") if seed is None else seed
        self._state: State | None = None
        self._allowed: set[int] = set()  # revisions of the pending points that break nothing
        self._taken: set[str] = set()  # the constant inputs that the GPs take, since runs differ
        self._probes = Probes(problem, self.store.earlier) if problem.readings else None
        self._can_keep = True  # whether the file takes the inputs of runs
        self._is_open = False
        with self.working():  # so that a change of plan is noticed now
            pass

    @contextmanager
    def working(self) -> Iterator[State]:
        """The latest state, in which no pending point breaks today's bounds or constraints."""
        # The matrices are small: BLAS threads slow them down, and make results vary.
        with self.store.lock, self.problem.lock, _thread_pools().limit(limits=1):
            records, last = self.store.read(), self._state
            if last is None or last.records is not records:
                while self._abandon_forbidden(records):
                    records = self.store.read()
                self._state = self._new_state(records)
            assert self._state is not None
            yield self._state

    def use(self, method: Method) -> None:
        """Start a new workspace with this method, so that nothing worked out before is kept."""
        with self.store.lock, self.problem.lock:
            problem = self.problem.taking(self._taken) if self._taken else self.problem
            self.workspace, self._state = Workspace(problem, method, self.workspace.solver), None

    def _new_state(self, records: Records) -> State:
        """With the inputs of any new runs stored."""
        if (varied := varied_constants(self.problem, records.trials).keys()) != self._taken:
            self._taken = set(varied)
            self.use(self.workspace.method)
        state = State(records, self.workspace, self.store, self.seed, self._probes)
        if not self._is_open:
            another_plant.warn_on_opening(state)
            self._is_open = True
        if self._can_keep and state.review.owed:
            self._can_keep = self.store.note(partial(another_plant.keep, state, state.review.owed))
            if (latest := self.store.read()) is not records:
                return State(latest, self.workspace, self.store, self.seed, self._probes)
        return state

    def accept_the_model(self, numbers: Sequence[int] | None) -> list[int]:
        """Give these runs, or all, the inputs that today's model gives them. Which ones change?"""
        with self.working() as state:
            moved = [n for n in state.review.moved if numbers is None or n in numbers]
            with self.store.writing() as draft:
                another_plant.keep(state, {n: state.review.today[n] for n in moved}, draft)
            self.use(self.workspace.method)
            return moved

    def ask(
        self,
        owner: str,
        among: Sequence[str] = ("",),
        confirms: bool = False,
        affordable: Callable[[Records], list[str]] | None = None,
        case: Case = PRESENT,
    ) -> Record | None:
        """A new pending trial: of one of these black boxes, or for "" of the whole plant.

        None if, by the time that it is found, it is no longer `affordable`.
        """
        self.store.db.check_writable()
        while True:
            with self.working() as state:
                record, warm = self._suggested(
                    state.given(case.held), among, confirms, case.is_in_service
                )
                with self.store.writing() as draft:
                    if affordable and record.black_box not in affordable(draft.records):
                        return None
                    # Another process may have asked meanwhile, and been given the same point.
                    if self._is_near(record, draft.trials[len(state.records.trials) :]):
                        continue
                    draft.settings["warm_start"] = warm
                    record = replace(record, number=len(draft.trials), owner=owner)
                    draft.put(record, "ask")
                self._allowed.add(draft.changes[-1].revision)
                return record

    def ask_batch(self, n: int, among: Sequence[str], given: object = None) -> list[Record]:
        """n new pending trials of this process; fewer if no more are left."""
        case = Case(held_values(self.problem, given))
        records: list[Record] = []
        for _ in range(n):
            try:
                records += filter(None, [self.ask(owners.this_process(), among, case=case)])
            except SearchExhausted as error:
                if not records:
                    raise
                logger.warning("only %d of %d points: %s", len(records), n, error)
                break
        return records

    def _suggested(
        self, state: State, among: Sequence[str], confirms: bool, is_in_service: bool
    ) -> tuple[Record, WarmStart]:
        problem, model = self.problem, state.model
        proposal = search.propose(
            self.workspace.rule, model, state.solver(), among, confirms, is_in_service
        )
        point, run = proposal.point, proposal.run
        assert point is not None
        record = Record(0, "pending", problem.named(point) | problem.recourse)
        if run:
            x = run.black_box.named(run.inputs)
            plan = {name: value for name, value in record.x.items() if name not in x}
            record = Record(0, "pending", x, black_box=run.black_box.name, plan=plan)
        state.take_note()
        return record, proposal.warm_start(model)

    def claim(self, run: str, budget: Budget, cases: Sequence[Case] = (PRESENT,)) -> Record | None:
        """A point for this run to evaluate: a pending one of these `cases` that nobody has, or
        else a new one for the first of them.

        None if the finished trials, with those that any run is evaluating, fill the budget.
        """

        def orphan(records: Records) -> Record | None:
            names = budget.affordable(records)
            waiting = (r for r in records.trials if r.status == "pending" and r.black_box in names)
            free = (
                r for r in waiting if r.revision in self._allowed and not owners.is_taken(r.owner)
            )
            return next(
                (r for r in free if any(is_for(self.problem, r, c.held) for c in cases)), None
            )

        with self.working() as state:
            if not (names := budget.affordable(state.records)):
                return None
            if orphan(state.records):
                with self.store.writing() as draft:
                    if record := orphan(draft.records):
                        if owners.is_a_run(record.owner):  # it died without giving the point back
                            self._count_cut_offs(draft, [record])
                        return draft.put(replace(record, owner=run), "claim")
            sparing = budget.affordable(state.records, sparing=True)
            return self.ask(run, sparing or names, not sparing, budget.affordable, cases[0])

    def release(self, run: str, reasons: dict[int, str], cut_off: bool = False) -> None:
        """Give back the points that a run leaves pending, some of them with a reason.

        `cut_off` says that the others were being evaluated.
        """

        def held(records: Records) -> list[Record]:
            return [r for r in records.trials if r.status == "pending" and r.owner == run]

        if held(self.store.read()):
            with self.store.writing() as draft:
                records = held(draft.records)
                if cut_off:
                    self._count_cut_offs(draft, [r for r in records if r.number not in reasons])
                for record in records:
                    reason = reasons.get(record.number, record.reason)
                    draft.put(replace(record, owner="", reason=reason), "claim")

    def cut_offs(self, number: int) -> int:
        """How often Ctrl-C or the death of a run has ended this trial's evaluation."""
        return self.store.setting("cut_offs", {}).get(str(number), 0)

    def review(self, number: int) -> Trial:
        """A trial that was just told, with a warning if it is in trouble."""
        with self.working() as state:
            trial = state.trial(number)
            if trial.status == "failed":
                logger.warning("trial %d failed: %s", number, trial.reason)
            elif (found := state.outcome(number)) and feasibility.is_suspect(state.problem, found):
                logger.warning("trial %d is kept, but %s", number, trial.reason)
                state.point_out_slips()
            return trial

    def tell_rows(self, rows: Sequence[Entry], amend: bool) -> list[Trial]:
        """Record a table, with one warning for all of its runs that are infeasible."""
        numbers = self.recorder.tell_rows(rows, amend)
        with self.working() as state:
            trials = [state.trial(number) for number in numbers]
            complete = [trial for trial in trials if trial.number in state.solutions]
            for trial in (trial for trial in trials if trial.status == "failed"):
                logger.warning("trial %d failed: %s", trial.number, trial.reason)
            if infeasible := [trial.number for trial in complete if not trial.feasible]:
                solutions = [state.solutions[trial.number] for trial in complete]
                logger.warning(
                    "%d of the table's %s %s infeasible (%s): %s. They teach the "
                    "GPs, but cannot be the best. If they should count, widen that bound or "
                    "constraint in the model.",
                    len(infeasible),
                    count(len(complete), "complete run"),
                    "is" if len(infeasible) == 1 else "are",
                    listed_trials(infeasible),
                    feasibility.tally(state.problem, solutions, with_largest=True),
                )
                state.point_out_slips()
            return trials

    def _is_near(self, record: Record, others: Sequence[Record]) -> bool:
        rivals = [other for other in others if other.black_box == record.black_box]
        x = points(self.problem, [record, *rivals])
        return len(x) > 1 and self.problem.domain.nearest(x[:1], x[1:])[1][0] <= APART_FROM_RIVALS

    def _count_cut_offs(self, draft: Draft, records: Sequence[Record]) -> None:
        counts = {str(record.number): self.cut_offs(record.number) + 1 for record in records}
        draft.settings["cut_offs"] = self.store.setting("cut_offs", {}) | counts

    def _abandon_forbidden(self, records: Records) -> bool:
        """Whether there was any such point."""
        reasons: dict[int, str] = {}
        for record in records.trials:
            if record.status == "pending" and record.revision not in self._allowed:
                if broken := self._forbidden(record):
                    reasons[record.revision] = f"it breaks {' and '.join(broken)}"
                else:
                    self._allowed.add(record.revision)

        def abandon(draft: Draft) -> None:
            for record in draft.records.trials:
                if reason := reasons.get(record.revision):
                    draft.put(replace(record, status="abandoned", reason=reason), "abandon")

        if not reasons or self.store.db.is_closed:
            return False
        self.store.tidy(abandon)
        for record in (record for record in records.trials if record.revision in reasons):
            logger.warning(
                "pending trial %d, at %s, is abandoned: %s. If it has been run, tell its result "
                "all the same.",
                *(record.number, self._shown(record), reasons[record.revision]),
            )
        return True

    def _shown(self, record: Record) -> str:
        x = self.problem.scope(record.black_box).labelled(record.x)
        return ", ".join(f"{name} = {shown(value)}" for name, value in x.items())

    def _forbidden(self, record: Record) -> list[str]:
        if not len(x := points(self.problem, [record])):
            return []
        rounding = np.array([record.rounding.get(name, 0.0) for name in self.problem.x_names])
        with errors_logged(f"at trial {record.number}"):
            return feasibility.forbidden(self.problem, x[0], rounding)
        return []
