"""The stored changes, replayed into one record a trial, for today's problem."""

import logging
import secrets
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from greybox_bo.errors import StorageError
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store import file_format
from greybox_bo.store.changes_of_plan import ChangesOfPlan
from greybox_bo.store.database import Database
from greybox_bo.store.file_format import Action, Change, Measurement, Settings
from greybox_bo.tables.entry import Status

logger = logging.getLogger(__name__)

FINISHED = ("complete", "incomplete", "failed")  # the trials that count towards a budget
BLACK_BOX = "(black box)"  # the name under which a run of one alone stores which
STD, INPUT, OTHER = "(std) ", "(input) ", "(other) "  # before the name of such a measurement
PLANT = "(plant)"  # the input that names a probe of the plant, in a problem with laws

Inputs = dict[str, float | str]


@dataclass(frozen=True)
class Record:
    """A trial as it stands. Values are in the model's units, by name, in the problem's order.

    For a run of one black box alone, `x` holds its inputs and `y` its outputs.
    """

    number: int
    status: Status
    x: dict[str, float]
    y: dict[str, float] = field(default_factory=dict)
    rounding: dict[str, float] = field(default_factory=dict)  # of the values that people wrote
    reason: str = ""
    note: str = ""
    owner: str = ""  # who is at work on a pending point
    asked: dict[str, float] | None = None  # the point that was suggested
    revision: int = 0  # at which its values or its status last changed
    black_box: str = ""
    plan: dict[str, float] = field(default_factory=dict)  # the decisions that are not in `x`
    std: dict[str, float] = field(default_factory=dict)  # of the readings that state their own
    others: dict[str, float | str] = field(default_factory=dict)  # results that the problem lacks
    inputs: Inputs = field(default_factory=dict)  # of its GPs, as far as the white box gave them
    inputs_at: tuple[dict[str, float], dict[str, float]] | None = None  # x and y, if amended since

    def teaches(self, problem: CompiledProblem) -> bool:
        """Not if it was retracted, or marked failed or abandoned although it has all of its
        results: the user has disowned those."""
        if self.status in ("complete", "retracted"):
            return self.status == "complete"
        return bool(self.y and problem.scope(self.black_box).lacking(self.x, self.y))

    def decisions(self, problem: CompiledProblem) -> dict[str, float]:
        """The known decisions. Some may lack if a black box was run alone without an ask."""
        if not self.black_box:
            return dict(self.x)
        known = self.plan | problem.black_boxes[self.black_box].decisions_set(self.x)
        return {name: known[name] for name in problem.x_names if name in known}


class Correction(NamedTuple):
    before: Record
    after: Record
    changed_at: str


class Records(NamedTuple):
    """One revision of a study."""

    revision: int
    trials: tuple[Record, ...]
    corrections: tuple[Correction, ...]


class Draft:
    """The changes of one transaction, on top of `records`."""

    def __init__(self, records: Records, plan_changes: ChangesOfPlan) -> None:
        self.records, self._plan_changes = records, plan_changes
        self.trials = list(records.trials)
        self.changes: list[Change] = []
        self.settings: Settings = {}
        self._now = datetime.now(UTC).isoformat(timespec="seconds")

    def put(self, record: Record, action: Action) -> Record:
        """Add a trial, or change the one with its number. No change is no write."""
        number = record.number
        before = {}
        if number < len(self.trials):
            if (old := self.trials[number]) == record:
                return record
            before = _stored(old)
        after = _stored(record)
        measurements = [
            self._measurement(kind, name, after.get((kind, name)), record)
            for kind, name in before | after
            if before.get((kind, name)) != after.get((kind, name))
        ]
        if record.black_box and not before:
            measurements.append(Measurement(BLACK_BOX, record.black_box, None, 0.0))
        # Whether a finished trial lacks a result depends on the problem, not on the file.
        status: Status = "complete" if record.status == "incomplete" else record.status
        owner = record.owner if status == "pending" else ""
        revision = self.records.revision + len(self.changes) + 1
        state = status, record.reason, record.note, owner
        self.changes.append(Change(revision, number, action, *state, self._now, measurements))
        self.trials[number : number + 1] = [record]  # replaces it, or appends a new one
        return record

    def _measurement(self, kind: str, name: str, value: Any, record: Record) -> Measurement:
        if not kind:
            return self._plan_changes.measurement(name, value, record.rounding.get(name, 0.0))
        unit = None if kind == OTHER else self._plan_changes.units.get(name)
        return Measurement(kind + name, value, unit, 0.0)


def _stored(record: Record) -> dict[tuple[str, str], float | str]:
    """All its values, by their kind and their name."""
    kinds: dict[str, Mapping[str, float | str]] = {"": record.plan | record.x | record.y}
    kinds |= {STD: record.std, INPUT: record.inputs, OTHER: record.others}
    return {(kind, name): v for kind, values in kinds.items() for name, v in values.items()}


class TrialStore:
    """Reads and writes a study's records. Any number of threads and processes may share one."""

    def __init__(self, problem: CompiledProblem, db: Database, seed: int | None) -> None:
        self.db, self.lock, self._problem = db, threading.RLock(), problem
        self._records = Records(0, (), ())
        declared = {"decisions": problem.x_names, "intermediates": problem.y_names}
        file_format.create(db, declared | {"seed": secrets.randbits(63) if seed is None else seed})
        self._settings = file_format.settings(db)
        if not self._settings.keys() >= {*declared, "seed"}:
            raise self.db.damaged()
        self._plan_changes = ChangesOfPlan(problem, self._settings, db.name)
        if file_format.is_outdated(db):
            self._migrate()
        self.earlier = self._plan_changes.earlier
        self.read()
        if self._plan_changes.has_assumed:
            self.note(
                lambda draft: draft.settings.update(earlier=self._plan_changes.settings["earlier"])
            )

    def read(self) -> Records:
        """The latest revision, with what other processes have written."""
        with self.lock:
            if not self.db.is_closed:
                self._replay(file_format.changes(self.db, self._records.revision))
            return self._records

    def settings(self) -> Settings:
        with self.lock:
            if not self.db.is_closed:
                self._settings = file_format.settings(self.db)
            return self._settings

    def setting(self, name: str, default: object = None) -> Any:
        return self.settings().get(name, default)

    @contextmanager
    def writing(self) -> Iterator[Draft]:
        """All of the draft is on disk when this ends, or none of it."""
        with self.lock:
            with self.db.writing():
                yield (draft := Draft(self.read(), self._plan_changes))
                file_format.append(self.db, draft.changes)
                if draft.changes:
                    file_format.put_settings(self.db, self._plan_changes.settings | draft.settings)
            if draft.changes:
                self._plan_changes.settings = {}
                self._replay(draft.changes)

    def note(self, edit: Callable[[Draft], None]) -> bool:
        """Store what today's model says of the trials, if the file can be written. Could it?

        Nothing is lost if not: the next study that opens the file tries again.
        """
        try:
            with self.lock, self.db.writing():
                edit(draft := Draft(self.read(), self._plan_changes))
                file_format.append(self.db, draft.changes)
                file_format.put_settings(self.db, draft.settings)
        except StorageError as error:
            logger.info("%s", error)
            return False
        return True

    def tidy(self, edit: Callable[[Draft], None]) -> None:
        """Make changes that a reader needs too, even of a file that cannot be written."""

        def write() -> None:
            edit(draft := Draft(self.read(), self._plan_changes))
            file_format.append(self.db, draft.changes)

        with self.lock:
            self.db.tidy(write)

    def _migrate(self) -> None:
        units = self._plan_changes.units
        self.db.tidy(lambda: file_format.migrate(self.db, units))
        if stated := [f"{name} [{unit}]" for name, unit in units.items() if unit]:
            logger.warning(
                "'%s' was in format 1, which stored no units. Its values are taken to be in the "
                "model's: %s.",
                *(self.db.name, ", ".join(stated)),
            )

    def _replay(self, changes: list[Change]) -> None:
        if not changes:
            return
        trials = dict(enumerate(self._records.trials))
        corrections = list(self._records.corrections)
        for change in changes:
            before = trials.get(change.trial)
            trials[change.trial] = after = self._changed(before, change)
            if before is not None and change.action in ("amend", "retract"):
                corrections.append(Correction(before, after, change.changed_at))
        if max(trials) >= len(trials):
            raise self.db.damaged()
        ordered = tuple(trials[number] for number in range(len(trials)))
        self._records = Records(changes[-1].revision, ordered, tuple(corrections))

    def _changed(self, old: Record | None, change: Change) -> Record:
        problem, plan_changes = self._problem, self._plan_changes
        if old is None:
            earlier = plan_changes.earlier
            old = Record(change.trial, "pending", {}, revision=change.revision, plan=earlier)
        values = old.plan | old.x | old.y
        rounding, black_box = dict(old.rounding), old.black_box
        extras: dict[str, dict[str, Any]] = {STD: old.std, INPUT: old.inputs, OTHER: old.others}
        for stored_name, value, unit, stored_rounding in change.measurements:
            kind, name = self._kind(stored_name, value)
            if kind:
                extras[kind] = self._with_extra(extras[kind], kind, name, value, unit)
            elif value is None:
                values.pop(name, None)
            elif name == BLACK_BOX:
                black_box = str(value)
            elif name in problem.columns:
                values[name] = plan_changes.value(name, value, unit)
                if not options_of(problem.columns[name]):
                    rounding[name] = stored_rounding * plan_changes.conversion(name, unit)[0]
        scope = plan_changes.black_box(black_box, values) if black_box else problem
        if not values.keys() >= set(scope.x_names):
            raise self.db.damaged()
        x = scope.named([values[name] for name in scope.x_names])
        y = {name: values[name] for name in scope.y_names if name in values}
        plan = {name: values[name] for name in problem.x_names if name in values and name not in x}
        status = change.status
        if status == "pending" and not scope.lacking(x, y):
            status = "complete"
        elif status == "complete" and scope.needed(x, y):
            status = "incomplete"
        asked = x if change.action == "ask" else old.asked
        std = {name: extras[STD][name] for name in y if name in extras[STD]}
        is_same = (old.status, old.x, old.y, old.std) == (status, x, y, std)
        revision = old.revision if is_same else change.revision
        inputs_at = None if change.action == "keep" else old.inputs_at
        if old.inputs and not (old.x | old.y).items() <= (x | y).items():
            inputs_at = old.inputs_at or (old.x, old.y)
        texts = change.reason, change.note, change.owner
        record = Record(
            change.trial, status, x, y, rounding, *texts, asked, revision, black_box, plan
        )
        return replace(
            record, std=std, others=extras[OTHER], inputs=extras[INPUT], inputs_at=inputs_at
        )

    def _kind(self, stored: str, value: object) -> tuple[str, str]:
        """A number that no problem had a place for counts as a reading once the problem has."""
        kind = next((kind for kind in (STD, INPUT, OTHER) if stored.startswith(kind)), "")
        name = stored.removeprefix(kind)
        if kind == OTHER and not isinstance(value, str):
            (own,) = self._problem.renamed({name: value})
            if own in self._problem.columns and not options_of(self._problem.columns[own]):
                return "", own
        return kind, name

    def _with_extra(
        self, before: dict[str, Any], kind: str, name: str, value: Any, unit: str | None
    ) -> dict[str, Any]:
        if value is None:
            return {other: kept for other, kept in before.items() if other != name}
        if kind == OTHER or name == PLANT:
            return before | {name: value}
        if name not in self._plan_changes.variables:
            return before
        factor, offset = self._plan_changes.conversion(name, unit)
        return before | {name: value * factor + (offset if kind == INPUT else 0.0)}
