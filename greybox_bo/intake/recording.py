"""The one way in: results from `tell`, tables and `optimize`, and corrections to them."""

import difflib
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from greybox_bo.errors import ProblemError, StorageError, StudyError
from greybox_bo.intake import extras, matching, merging
from greybox_bo.intake.lacking_conditions import with_conditions
from greybox_bo.intake.matching import Match, TableMatcher
from greybox_bo.problem.declaration import listed
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import Scope, numbers
from greybox_bo.store.records import Draft, Record, TrialStore
from greybox_bo.tables import digits
from greybox_bo.tables.entry import Entry, Status, column

logger = logging.getLogger(__name__)

Given: TypeAlias = Any  # a user's x or y, unchecked: it should be a dict or the like, by name


class Recorder:
    """Each call is one transaction, and returns the numbers of the trials that it is about."""

    def __init__(self, problem: CompiledProblem, store: TrialStore) -> None:
        self._problem, self._store = problem, store
        self._unusable: set[str] = set()  # the results of which the log has spoken

    def tell(
        self,
        x: Given,
        y: Given,
        std: Given,
        trial: object,
        partial: bool,
        note: object,
        box: str | None,
    ) -> int:
        is_on_disk = hasattr(y, "program_folder")
        x, y, std = map(self._problem.renamed, (x, y, std))
        scope = self._scope(x, y, trial, box)
        point = dict(zip(scope.x_names, scope.point(x), strict=True))
        names, role = scope.results(point), scope.roles[1]
        told, (y, std, others, unusable) = y, extras.split(scope, y, std, partial)
        if not is_on_disk:
            self._warn_of(unusable)
        given = _given(y, scope.y_names, role, strictly=partial or bool(scope.optional))
        given = {name: v for name, v in given.items() if name in names or math.isfinite(v)}
        finite = {name: value for name, value in given.items() if math.isfinite(value)}
        status: Status = "pending" if scope.lacking(point, finite) else "complete"
        entry = _entry(scope, _stated(scope, x) | finite, status)
        entry = replace(entry, note=_text(note), plan=self._plan(scope, x), std=std, others=others)
        with self._keeping(x, told) as draft:
            entry, match = self._matched(entry, trial, draft)
            known = match.trial.y if match and match.kind == "adds" else {}
            if not partial and not scope.needed(point, finite | known):  # the rest was not read
                given = {n: v for n, v in given.items() if not math.isnan(v)}
                entry = replace(entry, status="complete")
            elif not partial and scope.needed(point, given | known):
                numbers(known | dict(told), names, role)  # raises, and names what is amiss
            unusable = [n for n in given if n not in finite and n not in known]
            if unusable := [n for n in unusable if not partial or math.isinf(given[n])]:
                causes = ", ".join(f"'{name}' is {y[name]}" for name in unusable)
                entry = replace(entry, status="failed", reason=causes)
            return self._put(draft, entry, match).number

    def tell_failure(self, x: Given, reason: object, trial: object, box: str | None) -> int:
        x = self._problem.renamed(x)
        scope = self._scope(x, {}, trial, box)
        entry = _entry(scope, _stated(scope, x), "failed")
        entry = replace(entry, reason=str(reason) or "failed", plan=self._plan(scope, x))
        with self._keeping(x, None) as draft:
            return self._put(draft, *self._matched(entry, trial, draft)).number

    def tell_rows(self, rows: Sequence[Entry], amend: bool) -> list[int]:
        """The trials that are new, newly finished or corrected."""
        news = []
        with self._store.writing() as draft:
            rows, assumed = self._with_conditions(rows, draft)
            matchers = {}
            for name in dict.fromkeys(row.black_box for row in rows):
                own = [row for row in rows if row.black_box == name]
                matchers[name] = TableMatcher(self._problem.scope(name), draft.records, own, amend)
            for row in rows:
                matcher = matchers[row.black_box]
                match, row = matcher.matches.get(row), matcher.current.get(row, row)
                old = match.trial if match and match.kind != "repeats" else None
                new = self._put(draft, row, match)
                is_changed = old is None or (old.x, old.y) != (new.x, new.y)
                has_new_status = old is None or old.status != new.status
                if has_new_status or (is_changed and new.status != "pending"):
                    news.append(new.number)
                if is_changed:
                    matcher.warnings += self._remarks_on(row, old, new)
        if assumed:
            logger.warning(
                "the table has no column for some of the conditions, so %d new rows count as at "
                "the present ones: %s",
                *(assumed, self._problem.labelled(self._problem.conditions)),
            )
        for warning in (warning for matcher in matchers.values() for warning in matcher.warnings):
            logger.warning("%s", warning)
        return news

    def amend(self, trial: object, x: Given, y: Given, std: Given, note: object) -> int:
        if x is None and y is None and std is None and note is None:
            raise StudyError("there is nothing to amend. Give x=, y=, std= or note=.")
        x = {} if x is None else self._problem.renamed(x)
        y = {} if y is None else self._problem.renamed(y)
        named = _trial(trial, self._store.read().trials)
        scope = self._problem.scope(named.black_box)
        y, std, others = extras.amended(scope, named, y, self._problem.renamed(std))
        new_x = _given(scope.levels(x, {}), scope.x_names, scope.roles[0], strictly=True)
        new_y = _given(y, scope.y_names, scope.roles[1], strictly=True)
        if infinite := [name for name, value in new_y.items() if math.isinf(value)]:
            name = infinite[0]
            raise ProblemError(f"'{name}' is {y[name]}. Give a finite number, or None for none.")
        with self._store.writing() as draft:
            old = _trial(trial, draft.trials)
            scope.point(scope.labelled(old.x) | dict(x))
            if (new_x or new_y) and old.status in ("pending", "abandoned") and not old.y:
                raise StudyError(
                    f"trial {old.number} is {old.status} and has no result to correct. Tell it, "
                    f"with trial={old.number} and the {scope.roles[0]} that were run."
                )
            differs = np.array([name in new_x or name in new_y for name in scope.variables])
            entry = replace(_entry(scope, new_x | new_y, "pending"), std=std, others=others)
            new = merging.corrected(scope, old, entry, differs)
            draft.put(new if note is None else replace(new, note=_text(note)), "amend")
            return old.number

    def retract(self, trials: Sequence[object], reason: object) -> list[int]:
        with self._store.writing() as draft:
            found = [_trial(trial, draft.trials) for trial in trials]
            for old in found:
                if old.status in ("pending", "abandoned") and not old.y:
                    raise StudyError(
                        f"trial {old.number} is {old.status} and has no result to retract. A "
                        "pending point is set aside with abandon."
                    )
                because = merging.joined(old.reason, _text(reason))
                draft.put(replace(old, status="retracted", reason=because), "retract")
            return [old.number for old in found]

    def abandon(self, trials: Sequence[object]) -> None:
        with self._store.writing() as draft:
            for trial in trials:
                old = self._to_abandon(trial, draft)
                if old is None or old.status not in ("pending", "failed", "abandoned"):
                    way_out = "A result is taken back with retract. " if old else ""
                    raise StudyError(
                        f"trial {getattr(trial, 'number', trial)} is neither pending nor failed, "
                        f"so nothing was abandoned. {way_out}The history lists the trials."
                    )
                draft.put(replace(old, status="abandoned"), "abandon")

    def numbers(self, trials: Iterable[object]) -> list[int]:
        """Raises `StudyError` unless each is a trial or its number."""
        stored = self._store.read().trials
        return [_trial(trial, stored).number for trial in listed(trials)]

    def _to_abandon(self, trial: object, draft: Draft) -> Record | None:
        if not isinstance(trial, Mapping):
            number = _number(trial)
            return draft.trials[number] if 0 <= number < len(draft.trials) else None
        x = self._problem.renamed(trial)
        scope = self._scope(x, {}, None, None)
        entry = _entry(scope, _stated(scope, x), "abandoned")
        (entry,), _ = with_conditions(scope, draft.records.trials, [entry], are_rows=False)
        match = matching.match_call(scope, draft.records, entry)
        return match.trial if match else None

    def _scope(self, x: Given, y: Given, trial: object, box: str | None) -> Scope:
        """What was run: as the call or its trial says, or else as the names show."""
        problem = self._problem
        if not problem.black_boxes:
            return problem.scope(box)
        trials = self._store.read().trials
        if trial is None:
            box = box or matching.black_box_meant(problem, trials, _keys(x), _keys(y))
            return problem.scope(box)
        named = _trial(trial, trials)
        if box and box != named.black_box:
            raise StudyError(f"trial {named.number} is no run of '{box}'. Leave out black_box=.")
        return problem.scope(named.black_box)

    def _plan(self, scope: Scope, x: Given) -> dict[str, float]:
        """The decisions that are given beside a black box's inputs."""
        others = [name for name in self._problem.x_names if name not in scope.x_names]
        given = _given(self._problem.levels(x, {}), others, "decisions", strictly=False)
        plan = {name: value for name, value in given.items() if math.isfinite(value)}
        return plan | self._problem.recourse if scope.name else {}

    def _matched(self, entry: Entry, trial: object, draft: Draft) -> tuple[Entry, Match | None]:
        entry = entry if trial is None else replace(entry, trial=_trial(trial, draft.trials).number)
        scope = self._problem.scope(entry.black_box)
        (entry,), _ = with_conditions(scope, draft.records.trials, [entry], are_rows=False)
        match = matching.match_call(scope, draft.records, entry)
        if match is None and (near := matching.pending_near(scope, draft.records, entry)):
            logger.warning(
                "this is recorded as a new trial, and trial %d stays pending. If it was run in "
                "place of that one, abandon that; next time, name it with trial=%d.",
                *(near.number, near.number),
            )
        return entry, match

    def _with_conditions(self, rows: Sequence[Entry], draft: Draft) -> tuple[list[Entry], int]:
        whole = [row for row in rows if not row.black_box]
        filled, assumed = with_conditions(self._problem, draft.records.trials, whole, are_rows=True)
        new = dict(zip(whole, filled, strict=True))
        return [new.get(row, row) for row in rows], assumed

    def _warn_of(self, unusable: list[str]) -> None:
        if names := [name for name in unusable if name not in self._unusable]:
            logger.warning(
                "the results %s are not kept. To keep one that the problem does not have, give it "
                "as one number or a short text.",
                names,
            )
            self._unusable.update(names)

    def _put(self, draft: Draft, entry: Entry, match: Match | None) -> Record:
        scope = self._problem.scope(entry.black_box)
        if match is None or match.kind == "repeats":
            present = {n: v for n, v in self._problem.conditions.items() if n not in scope.x_names}
            plan = present | entry.plan
            blank = Record(len(draft.trials), "pending", {}, black_box=scope.name, plan=plan)
            new = draft.put(merging.added(scope, blank, entry), "tell")
            if match is not None:
                reason = f"run again as trial {new.number}"
                draft.put(replace(match.trial, status="abandoned", reason=reason), "abandon")
                logger.warning(
                    "trial %d has other results at this point, so it counts as %s. Both are "
                    "learned from; retract the one that is wrong, if any.",
                    *(match.trial.number, reason),
                )
            return new
        old = draft.trials[match.trial.number]
        if match.differs is None and (names := extras.overruled(old, entry)):
            logger.warning(
                "trial %d keeps its own %s, from which %s differs. To correct it, amend the trial.",
                *(old.number, ", ".join(map(repr, names)), entry.where("")),
            )
        if match.kind == "copies":
            new = extras.with_extras(old, old, entry, corrects=False)
            return draft.put(replace(new, note=merging.joined(old.note, entry.note)), "tell")
        if match.differs is None:
            return draft.put(merging.added(scope, old, entry), "tell")
        new = merging.corrected(scope, old, entry, match.differs)
        kept = (old.x | old.y).items() <= (new.x | new.y).items() and old.note in new.note
        kept = kept and not extras.overruled(old, entry)
        is_correction = not kept or (old.status != new.status and old.status != "pending")
        return draft.put(new, "amend" if is_correction else "tell")

    def _remarks_on(self, row: Entry, old: Record | None, new: Record) -> list[str]:
        if row.status != "pending" or not new.y or (old and old.status == "complete"):
            return []
        if new.status == "complete":
            return [f"{row.where('')} completes the earlier results of trial {new.number}"]
        blank = next(map(column, self._problem.scope(row.black_box).lacking(new.x, new.y)), "")
        cell = f"{row.where(blank)} ({blank})"
        return [
            f"{cell} is blank, so trial {new.number} is {new.status}; its other results are kept"
        ]

    @contextmanager
    def _keeping(self, x: Given, y: Given) -> Iterator[Draft]:
        """A transaction. If it fails, the message repeats the result, so that it is not lost."""
        has_begun = False
        try:
            with self._store.writing() as draft:
                has_begun = True
                yield draft
        except StorageError as error:
            raise StorageError(f"{error} Not stored, so keep it: x={x}, y={y}") from error
        except KeyboardInterrupt:
            if not has_begun:
                logger.warning("interrupted. Not stored, so keep it: x=%s, y=%s", x, y)
            raise


def _number(trial: object) -> int:
    number = getattr(trial, "number", trial)
    if isinstance(number, bool) or not hasattr(number, "__index__"):
        raise StudyError(f"trial={trial!r} is no trial. Give a Trial, or its number in `trials`.")
    return int(number)


def _trial(trial: object, trials: Sequence[Record]) -> Record:
    if not 0 <= (number := _number(trial)) < len(trials):
        there = f"They are numbered from 0 to {len(trials) - 1}." if trials else ""
        raise StudyError(f"there is no trial {number}. {there or 'The study has none yet.'}")
    return trials[number]


def _stated(scope: Scope, x: Given) -> dict[str, float]:
    """The settings, without the conditions that `x` leaves out."""
    point = zip(scope.x_names, scope.point(x), strict=True)
    return {name: value for name, value in point if name in x or name not in scope.conditions}


def _entry(scope: Scope, values: dict[str, float], status: Status) -> Entry:
    values = values | {name: v for name, v in scope.recourse.items() if name in values}
    row = np.array([values.get(name, math.nan) for name in scope.variables])
    rounding = np.array([digits.rounding(None if v != v else digits.as_written(v)) for v in row])
    # A set-point of 2 may stand for 2.04, but a reading of 0.6 is not one of 0.62.
    n = len(scope.x_names)
    slack = np.append(rounding[:n], np.fmin(rounding, digits.to_three_digits(row))[n:])
    return Entry(row, rounding, slack, status, black_box=scope.name)


def _keys(given: Given) -> set[str]:
    return set(given.keys()) if hasattr(given, "keys") else set()


def _given(given: Given, names: list[str], role: str, strictly: bool) -> dict[str, float]:
    """The values given for any of `names`. If `strictly` and some lack, a stray key is an error."""
    keys = list(given.keys()) if hasattr(given, "keys") else names
    present = [name for name in names if name in keys]
    values = dict(zip(present, numbers(given, present, role), strict=True))
    if strictly and present != names and (stray := [key for key in keys if key not in names]):
        close = difflib.get_close_matches(str(stray[0]), names, n=1)
        hint = f" Is '{stray[0]}' a misspelling of '{close[0]}'?" if close else ""
        raise ProblemError(f"'{stray[0]}' is not among the {role}, {names}.{hint}")
    return values


def _text(given: object) -> str:
    return "" if given is None else str(given)
