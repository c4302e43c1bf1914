"""Which trial an entry is about. The rules are the same for a call and for a table's row."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from greybox_bo.errors import ConflictError, StudyError
from greybox_bo.intake.comparison import MOST_ADJUSTMENT, Comparison
from greybox_bo.intake.extras import overruled, without_earlier
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.store.records import Correction, Record, Records
from greybox_bo.tables.entry import Entry, column

THREE_DIGITS, FIVE_DIGITS = 5e-3, 5e-5  # relative: the most that such rounding moves a number
MOST_NAMED = 10  # rows

# The statuses of the trials that a row with this status may be a copy of.
_COPY_OF = {
    "complete": ["complete", "retracted"],
    "incomplete": ["incomplete", "complete", "retracted"],
    "failed": ["failed", "abandoned", "retracted"],
    "abandoned": ["abandoned", "failed", "retracted"],
    "retracted": ["retracted"],
    "pending": ["complete", "incomplete", "failed", "abandoned", "retracted"],
}
_UNFINISHED = ("incomplete", "abandoned")  # not pending, and yet a row may bring their results

Kind = Literal["adds", "copies", "corrects", "repeats"]


class Match(NamedTuple):
    """What an entry does to a trial.

    It "adds" to one that is open, "copies" one that is finished, or "corrects" one. If it
    "repeats" a half-measured point with other results, it is a run of its own.
    """

    kind: Kind
    trial: Record
    differs: np.ndarray | None = None  # which values it corrects


def black_box_meant(
    problem: CompiledProblem, trials: Sequence[Record], x: set[str], y: set[str]
) -> str:
    """Which black box was run alone, judging by the names given; "" for the whole plant."""
    decisions = set(problem.chosen)
    results = y.intersection(problem.y_names)
    waiting = {record.black_box for record in trials if record.status == "pending"}
    fitting = [
        name
        for name, box in problem.black_boxes.items()
        if x >= set(box.x_names) and results <= set(box.y_names)
        if not x >= decisions >= set(box.x_names) or (name in waiting and x == set(box.x_names))
    ]
    fitting = [name for name in fitting if name in waiting] or fitting
    if len(fitting) > 1:
        raise StudyError(f"this may be a run of any of {fitting}. Say which, with black_box=.")
    return fitting[0] if fitting else ""


def match_call(scope: Scope, records: Records, entry: Entry) -> Match | None:
    """For `tell`, whose entry is a new run or adds to one, never a copy. `trial=` is trusted."""
    if entry.trial is not None:
        trial = records.trials[entry.trial]
        _check_named(Comparison(scope, [trial]), entry)
        return Match("adds", trial)
    unfinished = [r for r in records.trials if r.status not in ("complete", "retracted")]
    stored = Comparison(scope, unfinished)
    found = _open_trial(stored, entry, np.ones(len(unfinished), dtype=bool))
    return found and Match(found[0], unfinished[found[1]])


def pending_near(scope: Scope, records: Records, entry: Entry) -> Record | None:
    """The pending trial that an unmatched entry may have been meant for."""
    pending = [record for record in records.trials if record.status == "pending" and not record.y]
    pending = [record for record in pending if record.black_box == scope.name]
    stored = Comparison(scope, pending)
    places = np.argsort(stored.shift(entry, np.arange(len(pending)))).tolist()
    return next((pending[i] for i in places if stored.is_adjusted(entry, i)), None)


def _open_trial(stored: Comparison, entry: Entry, free: np.ndarray) -> tuple[Kind, int] | None:
    """A trial at the entry's point that is pending, or lacks a result that a partial entry has."""
    is_given = ~np.isnan(entry.values[stored.n :])
    places = stored.near(entry, free & (stored.status == "pending"))
    if entry.status == "pending" and is_given.any():
        others = stored.near(entry, free & np.isin(stored.status, [*_UNFINISHED, "failed"]))
        lacks = np.isnan(stored.values[others, stored.n :])
        places = np.append(places, others[(lacks & is_given).any(axis=1) & ~lacks.all(axis=1)])
    if len(agreeing := places[stored.agrees(entry, places).all(axis=1)]):
        return "adds", int(agreeing[0])
    return ("repeats", int(places[0])) if len(places) and entry.status != "pending" else None


def _check_named(stored: Comparison, entry: Entry) -> None:
    """Raise `ConflictError` if a call would change what its trial holds."""
    (trial,) = stored.records
    if trial.status == "retracted" or (
        entry.status == "failed" and trial.status in ("complete", "incomplete")
    ):
        raise ConflictError(
            f"trial {trial.number} is {trial.status}. Correct it with amend or retract, or leave "
            "out trial= to add another run."
        )
    agrees = stored.agrees(entry, 0)
    if not trial.y:  # its decisions are only a plan so far
        agrees[: stored.n] = True
    if not agrees.all():
        i = int(np.argmin(agrees))
        raise ConflictError(
            f"trial {trial.number} already has {stored.values[0, i]} for '{stored.names[i]}', not "
            f"{entry.values[i]}. Correct it with amend, or leave out trial= to add another run."
        )


class TableMatcher:
    """Pairs rows and trials one to one, so that replicates stay apart; the surest pairs first.

    What a trial held before a correction counts as a retracted trial: an old sheet that is told
    again does not bring the mistake back, not even if it is told to amend.

    Attributes:
        matches: for each row that is about a trial.
        current: the same rows, as they are to be recorded.
    """

    def __init__(self, scope: Scope, records: Records, rows: Sequence[Entry], amend: bool) -> None:
        outdated = [
            replace(before, status="retracted")
            for before, after, _ in records.corrections
            if (before.x, before.y) != (after.x, after.y) or after.status == "failed"
        ]
        self._stored = Comparison(scope, [*records.trials, *outdated])
        self._trials, self._status = records.trials, self._stored.status
        self._may_be_copied = {s: np.isin(self._status, copied) for s, copied in _COPY_OF.items()}
        self._outdated: dict[int, list[int]] = defaultdict(list)  # places, by trial
        for place, record in enumerate(outdated, len(records.trials)):
            self._outdated[record.number].append(place)
        self._corrections: dict[int, list[Correction]] = defaultdict(list)
        for correction in records.corrections:
            self._corrections[correction.before.number].append(correction)
        self._stale: set[Entry] = set()
        self._free = self._stored.is_own.copy()
        self._places: dict[Entry, int] = {}
        self.matches: dict[Entry, Match] = {}
        self.warnings: list[str] = []

        # A blank or coarsely rounded row fits many trials, so it chooses last.
        rows = sorted(rows, key=lambda row: (row.status == "pending", row.slack.sum()))
        for row in rows:
            if (number := self._named(row)) is not None:
                self._pair_named(row, number, amend)
        self._pair_copies([row for row in self._unpaired(rows) if row.status != "pending"])
        for row in self._unpaired(rows):
            self._pair_open(row, "adds")
            if row.status == "pending" and row not in self.matches:
                self._pair_copy(row)
        if amend:
            for row in self._unpaired(rows):
                self._pair_correction(row)
        self._pair_by_number(self._unpaired(rows), amend)
        for row in self._unpaired(rows):
            self._pair_open(row, "repeats")
        self.current = {row: self._without_outdated(row) for row in self.matches}
        for row, (kind, trial, _) in list(self.matches.items()):
            if amend and kind == "copies" and overruled(trial, self.current[row]):
                is_as_it_stands = row not in self._stale and row.status == trial.status
                if is_as_it_stands and self._places[row] == trial.number:
                    self.matches[row] = Match("corrects", trial, np.zeros(len(row.values), bool))
        for row, place in self._places.items():
            is_copy = self.matches[row].kind == "copies" and row.status in ("complete", "failed")
            if is_copy and self._status[place] == "retracted":
                self._stale.add(row)
        paired = [(row, self.matches[row].trial.number) for row in self._places]
        if stale := [f"{row.where('')} (trial {n})" for row, n in paired if row in self._stale]:
            self.warnings.append(
                f"skipped what was since corrected or retracted: {_some(stale)}. To restore it, "
                "amend the trial directly."
            )

    def _is_outdated(self, row: Entry, number: int) -> np.ndarray:
        """For each of the row's values, whether a correction took it out of this trial."""
        stored = self._stored
        found = np.zeros(len(row.values), dtype=bool)
        for place in self._outdated.get(number, ()):
            found |= stored.same(row, place) & ~self._is_off(row, place, THREE_DIGITS)
        return found & ~stored.same(row, number) if found.any() else found

    def _without_outdated(self, row: Entry) -> Entry:
        """The row, less any reading or note that has since been taken out of its trial."""
        kind, trial, _ = self.matches[row]
        if kind == "repeats" or trial.number not in self._corrections:
            return row
        new = row
        gone = self._is_outdated(row, trial.number)
        gone[: self._stored.n] = False
        if kind == "adds" and gone.any():
            status = "pending" if row.status == "complete" else row.status
            new = replace(new, values=np.where(gone, np.nan, row.values), status=status)
        new = without_earlier(new, trial, [c.before for c in self._corrections[trial.number]])
        earlier = [before.note for before, _, _ in self._corrections[trial.number]]
        if row.note and not _is_among(row.note, [trial.note]) and _is_among(row.note, earlier):
            new = replace(new, note="")
        if new is not row:
            self._stale.add(row)
        return new

    def _unpaired(self, rows: Sequence[Entry]) -> list[Entry]:
        return [row for row in rows if row not in self.matches]

    def _pair(self, row: Entry, place: int, kind: Kind, differs: np.ndarray | None = None) -> None:
        self.matches[row] = Match(kind, self._trials[self._stored.records[place].number], differs)
        self._places[row], self._free[place] = place, False

    def _named(self, row: Entry) -> int | None:
        """The trial that the row names, if there is one and no other row has it."""
        known = row.trial is not None and row.trial < len(self._trials)
        return row.trial if known and self._free[row.trial] else None

    def _pair_named(self, row: Entry, number: int, amend: bool) -> None:
        stored, trial = self._stored, self._trials[number]
        if amend and (trial.y or trial.status in ("failed", "retracted")):
            self._correct(row, number)
        elif trial.status in _COPY_OF[row.status] and stored.same(row, number).all():
            self._pair(row, number, "copies")
        elif (
            (trial.status == "pending" or (trial.status in _UNFINISHED and row.brings_results))
            and stored.is_at(row, number, MOST_ADJUSTMENT)
            and stored.agrees(row, number).all()
        ):
            self._pair(row, number, "adds")

    def _correct(self, row: Entry, number: int) -> None:
        stored = self._stored
        outdated = self._is_outdated(row, number)
        differs = ~stored.same(row, number, as_entered=True) & ~outdated
        if (differs | np.isnan(row.values)).all():
            raise ConflictError(
                f"{row.where('trial')}: the row shares no value with trial {number}, and may be of "
                "another study. Clear its number to add it as a run, or amend that trial directly."
            )
        if (self._is_off(row, number, FIVE_DIGITS) & ~differs & ~outdated).any():
            self.warnings.append(
                f"{row.where('')} has fewer digits than trial {number}, whose own are kept. To "
                "replace them, write the value with more digits."
            )
        earlier = {before.status for before, _, _ in self._corrections.get(number, ())}
        is_undoing = not differs.any() and row.status in earlier - {self._status[number], "pending"}
        if is_undoing or outdated.any():
            self._stale.add(row)
        if is_undoing:
            self._pair(row, number, "copies")
        else:
            self._pair(row, number, "corrects", differs)

    def _pair_correction(self, row: Entry) -> None:
        """With no number, a row corrects the one finished trial at its point that has no copy."""
        if row.trial is not None:
            return
        places = self._stored.near(row, self._free & np.isin(self._status, ["complete", "failed"]))
        if len(places) > 1:
            raise ConflictError(
                f"{row.where('')} could correct any of the trials {sorted(places.tolist())}. Give "
                "its number in a column 'trial'."
            )
        if len(places):
            self._correct(row, int(places[0]))

    def _pair_open(self, row: Entry, kind: Kind) -> None:
        found = _open_trial(self._stored, row, self._free & (self._status != "failed"))
        if found and found[0] == kind:
            self._pair(row, found[1], kind)

    def _pair_copy(self, row: Entry) -> None:
        places = self._stored.near(row, self._free & self._may_be_copied[row.status])
        if len(places := places[self._stored.same(row, places).all(axis=1)]):
            self._pair(row, int(places[0]), "copies")

    def _pair_copies(self, rows: list[Entry]) -> None:
        """Find the rows that were imported before."""
        for row in rows:
            self._pair_copy(row)
        copies = sum(self._status[place] != "pending" for place in self._places.values())
        rough = []
        for row in (row for row in rows if row in self.matches):
            place, number = self._places[row], self.matches[row].trial.number
            off, far_off = (self._is_off(row, place, s).sum() for s in (FIVE_DIGITS, THREE_DIGITS))
            # One or two values may look rounded by chance, and a run told twice beats a run lost.
            if copies == 1 and (off == 1 or (off == 2 and far_off)):
                del self.matches[row], self._places[row]
                self._free[place] = True
                self.warnings.append(f"{row.where('')} is like trial {number}, but is taken as new")
            elif off:
                rough.append(f"{row.where('')} for trial {number}")
        if rough:
            self.warnings.append(f"taken as rounded copies, and skipped: {_some(rough)}")

    def _is_off(self, row: Entry, place: int, share: float) -> np.ndarray:
        stored = self._stored.values[place]
        return np.abs(row.values - stored) > share * np.abs(stored)

    def _pair_by_number(self, rows: list[Entry], amend: bool) -> None:
        """Rows that differ from the trial they name: adjusted, in conflict or of another study."""
        named = [(row, number) for row in rows if (number := self._named(row)) is not None]
        finished = ("complete", "incomplete", "failed", "retracted")
        for row, number in named:
            trial = self._trials[number]
            if trial.status in finished or (trial.status == "pending" and trial.y):
                self._refuse_a_conflict(row, number)
        foreign = not amend and any(
            self._status[number] in finished and row.status == "complete" for row, number in named
        )
        for row, number in named:
            status = self._status[number]
            if not self._free[number] or (status == "abandoned" and row.status != "pending"):
                continue
            is_open = status == "pending" and not self._trials[number].y
            is_blank = np.isnan(row.values[self._stored.n :]).all()
            if (is_open or is_blank) and not foreign and self._stored.is_adjusted(row, number):
                self._pair(row, number, "adds" if status == "pending" else "copies")
                if is_open and not (is_blank and row.status == "pending"):
                    self.warnings.append(
                        f"{row.where('')}: trial {number} has other decisions than were asked for; "
                        "the table's are recorded"
                    )
            else:
                self.warnings.append(
                    f"{row.where('trial')}: trial {number} of this study is another point and "
                    f"stays {status}; the row becomes a new trial"
                )

    def _refuse_a_conflict(self, row: Entry, number: int) -> None:
        stored, status = self._stored, self._status[number]
        same, is_given = stored.agrees(row, number), ~np.isnan(row.values)
        if status == "pending":
            is_about_it = is_given[stored.n :].any() and stored.is_adjusted(row, number)
        else:
            is_about_it = row.status == status == "complete" and same[stored.n :].all()
            same = stored.same(row, number)
        if not (is_about_it or stored.is_at(row, number, MOST_ADJUSTMENT)):
            return
        if status != "pending" and status not in _COPY_OF[row.status]:
            where = row.where("status")
            difference = f"is {status}, not {row.status}"
        else:
            i = int(np.argmin(same))
            name, value = stored.names[i], stored.values[number, i]
            where = row.where(column(name))
            shown = "no value" if np.isnan(value) else value
            difference = f"is {status} with {shown} for '{name}', not {row.values[i]}"
        raise ConflictError(
            f"{where}: trial {number} {difference}. To correct the trial, tell the table with "
            "--amend or amend=True. To add the row as another run, clear its trial number."
        )


def _is_among(note: str, notes: list[str]) -> bool:
    """Whether it is one of them, or one of the remarks that they were joined from."""
    return any(f"; {note}; " in f"; {other}; " for other in notes)


def _some(texts: list[str]) -> str:
    more = f" and {len(texts) - MOST_NAMED} more" if len(texts) > MOST_NAMED else ""
    return "; ".join(texts[:MOST_NAMED]) + more
