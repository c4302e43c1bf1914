"""The study file, format 3: changes and their measurements, only ever appended to.

It holds what was asked and measured. All that follows from the white box is computed anew.
docs/study-file.md describes the format.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, Literal, NamedTuple, TypeAlias

from greybox_bo.errors import StorageError
from greybox_bo.store.database import Database
from greybox_bo.tables import digits
from greybox_bo.tables.entry import Status

FORMAT_VERSION = 3
APPLICATION_ID = 0x4742424F  # "GBBO"

_SETTINGS = "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)"
_TABLES = (
    """CREATE TABLE changes (
        revision INTEGER PRIMARY KEY,
        trial INTEGER NOT NULL,
        action TEXT NOT NULL,
        status TEXT NOT NULL,
        reason TEXT NOT NULL,
        note TEXT NOT NULL,
        owner TEXT NOT NULL,
        changed_at TEXT NOT NULL
    )""",
    """CREATE TABLE measurements (
        revision INTEGER NOT NULL REFERENCES changes,
        name TEXT NOT NULL,
        value,
        unit TEXT,
        rounding REAL NOT NULL,
        PRIMARY KEY (revision, name)
    ) WITHOUT ROWID""",
    """CREATE VIEW trials AS
        SELECT trial AS number, status, reason, note, owner, MAX(revision) AS revision, changed_at
        FROM changes GROUP BY trial""",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)

Action = Literal["ask", "claim", "tell", "abandon", "amend", "retract", "keep"]
Settings: TypeAlias = dict[str, Any]  # each value is stored as JSON


class Measurement(NamedTuple):
    """A decision's setting or an intermediate's reading. The latest of a name counts."""

    name: str
    value: float | str | None  # None withdraws the one before; a text is a name
    unit: str | None  # None if the model declared none
    rounding: float


class Change(NamedTuple):
    """A trial's new state, with the values that are new."""

    revision: int
    trial: int
    action: Action
    status: Status
    reason: str
    note: str
    owner: str
    changed_at: str
    measurements: Sequence[Measurement]


def create(db: Database, settings: Mapping[str, object]) -> None:
    """Make a blank file a study, and check that any other is one that we can read."""
    if _is_blank(db):
        with db.writing():
            if _is_blank(db):  # still, now that no other process can be creating it
                for statement in (_SETTINGS, *_TABLES, f"PRAGMA application_id = {APPLICATION_ID}"):
                    db.query(statement)
                put_settings(db, settings)
    if db.pragma("application_id") != APPLICATION_ID:
        raise db.no_study()
    if (version := db.pragma("user_version")) > FORMAT_VERSION:
        raise StorageError(
            f"'{db.name}' has format version {version}, newer than this release's "
            f"{FORMAT_VERSION}. Upgrade greybox-bo to open it."
        )


def settings(db: Database) -> Settings:
    with db.explained():
        return {name: json.loads(value) for name, value in db.query("SELECT * FROM settings")}


def put_settings(db: Database, values: Mapping[str, object]) -> None:
    for name, value in values.items():
        db.query("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))


def changes(db: Database, after: int) -> list[Change]:
    """The changes after this revision, in order."""
    rows = db.query(
        "SELECT changes.*, name, value, unit, rounding FROM changes LEFT JOIN measurements "
        "USING (revision) WHERE changes.revision > ? ORDER BY changes.revision",
        (after,),
    )
    return [
        Change._make((*head, [Measurement(*row[-4:]) for row in group if row[-4] is not None]))
        for head, group in groupby(rows, key=lambda row: row[:-4])
    ]


def append(db: Database, new: Sequence[Change]) -> None:
    """This also migrates from format 2, which has the same tables and fewer kinds of measurement.

    A release that knows only that format would pass the new kinds by, and so must refuse the file.
    """
    if new and db.pragma("user_version") < FORMAT_VERSION:
        db.query(f"PRAGMA user_version = {FORMAT_VERSION}")
    db.insert("changes", [[*map(_storable, change[:-1])] for change in new])
    db.insert(
        "measurements", [(c.revision, *map(_storable, m)) for c in new for m in c.measurements]
    )


def is_outdated(db: Database) -> bool:
    """Whether it must be migrated before it can be read."""
    return db.pragma("user_version") < 2


def migrate(db: Database, units: Mapping[str, str | None]) -> None:
    """Convert from format 1, which had one row a trial and no units. Its values get `units`.

    The caller's one transaction holds all of it, so a kill leaves the old file or the new.
    """
    if not is_outdated(db):  # another process has done it meanwhile
        return
    columns = "revision, number, status, reason, owner, changed_at, x, y"
    rows = db.query(f"SELECT {columns} FROM trials ORDER BY number")
    decisions = set(settings(db)["decisions"])
    converted: list[Change] = []
    for revision, number, status, reason, owner, changed_at, x, y in rows:
        try:
            measurements = [
                Measurement(name, float(v), units.get(name), digits.rounding(digits.as_written(v)))
                for name, v in (json.loads(x) | json.loads(y or "{}")).items()
            ]
        except (TypeError, ValueError):
            measurements = []
        if number != len(converted) or not decisions <= {m.name for m in measurements}:
            raise db.damaged(f"trial {len(converted)} is missing or unreadable")
        action: Action = "ask" if status == "pending" and not y else "tell"
        converted.append(
            Change(revision, number, action, status, reason, "", owner, changed_at, measurements)
        )
    for statement in ("DROP TABLE trials", *_TABLES):
        db.query(statement)
    append(db, converted)


def _is_blank(db: Database) -> bool:
    tables = db.query("SELECT COUNT(*) FROM sqlite_master")[0][0]
    return not (tables or db.pragma("application_id") or db.pragma("user_version"))


def _storable(field: object) -> object:
    """Text from a simulator's error may hold bytes that are no characters."""
    return field.encode(errors="backslashreplace").decode() if isinstance(field, str) else field
