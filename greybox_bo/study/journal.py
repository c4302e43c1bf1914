"""The record of a study: one SQLite database, on disk or in memory. docs/ describes the format.

It holds only what was asked and measured. All that follows from the white box is computed anew.
"""

import json
import os
import secrets
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from greybox_bo.errors import StorageError
from greybox_bo.interrupts import deferred_interrupt

FORMAT_VERSION = 1
APPLICATION_ID = 0x4742424F  # "GBBO"
HEADER_SIZE = 100  # bytes; SQLite would take a shorter file for an empty one and overwrite it
LOCK_WAIT = 600.0  # seconds

_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE trials (
        number INTEGER PRIMARY KEY,
        status TEXT NOT NULL,
        x TEXT NOT NULL,
        y TEXT,
        reason TEXT NOT NULL,
        owner TEXT NOT NULL,
        revision INTEGER NOT NULL UNIQUE,
        changed_at TEXT NOT NULL
    )""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)

Status = Literal["pending", "complete", "failed", "abandoned"]


@dataclass(frozen=True)
class Record:
    number: int
    status: Status
    x: dict[str, float]
    y: dict[str, float] | None = None
    reason: str = ""
    owner: str = ""  # the process that is evaluating a pending point
    revision: int = 0  # rises with every write to any trial


class Journal:
    """Any number of threads and processes may share one. Writes go inside `writing()`."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        decisions: list[str],
        intermediates: list[str],
        seed: int | None,
    ) -> None:
        self._name = "memory" if path is None else os.fspath(path)
        self.lock = threading.RLock()
        self._records: list[Record] = []
        self.revision = 0
        declared = {"decisions": decisions, "intermediates": intermediates}
        file = None if path is None else Path(path).expanduser().absolute()
        if file is not None and file.is_file() and 0 < file.stat().st_size < HEADER_SIZE:
            raise self._no_study()
        with self._explained():
            self._db = sqlite3.connect(
                file or ":memory:", LOCK_WAIT, isolation_level=None, check_same_thread=False
            )
        self.close = weakref.finalize(self, self._db.close)
        try:
            with self._explained():
                self._open(declared, secrets.randbits(63) if seed is None else seed)
        except StorageError:
            self.close()
            raise

    def records(self) -> list[Record]:
        """All trials by number, those of other processes included."""
        query = (
            "SELECT number, status, x, y, reason, owner, revision FROM trials WHERE revision > ?"
        )
        with self.lock, self._explained():
            rows = self._db.execute(query, (self.revision,)).fetchall()
            records = list(self._records)
            for number, status, x, y, *rest in sorted(rows):
                record = Record(number, status, json.loads(x), y and json.loads(y), *rest)
                records[number : number + 1] = [record]
            self._records = records
            self.revision = max([self.revision, *(row[-1] for row in rows)])
            return list(records)

    def setting(self, name: str, default: Any = None) -> Any:
        with self.lock, self._explained():
            rows = self._db.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchall()
            return json.loads(rows[0][0]) if rows else default

    @contextmanager
    def writing(self) -> Iterator[None]:
        """All or nothing, and on disk when it ends. Other writers wait."""
        with self.lock, deferred_interrupt(), self._explained():
            self._db.execute("BEGIN IMMEDIATE")
            before = self._records, self.revision
            try:
                yield
                self._db.execute("COMMIT")
            except BaseException:
                self._records, self.revision = before
                self._db.rollback()
                raise

    def put(self, record: Record) -> Record:
        """Add a trial, or replace the one with its number."""
        last = self._db.execute("SELECT COALESCE(MAX(revision), 0) FROM trials").fetchone()[0]
        # Text from a simulator's error may hold bytes that are no characters.
        reason = record.reason.encode(errors="backslashreplace").decode()
        record = replace(record, reason=reason, revision=last + 1)
        self._db.execute(
            "INSERT OR REPLACE INTO trials VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                *(record.number, record.status, json.dumps(record.x)),
                None if record.y is None else json.dumps(record.y),
                *(record.reason, record.owner, record.revision),
                datetime.now(UTC).isoformat(timespec="seconds"),
            ),
        )
        return record

    def put_setting(self, name: str, value: Any) -> None:
        self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def _open(self, declared: dict[str, list[str]], seed: int) -> None:
        self._db.execute("PRAGMA synchronous = EXTRA")
        self._db.execute("PRAGMA fullfsync = ON")  # macOS flushes the drive only when asked
        if self._is_blank():
            with self.writing():
                if self._is_blank():  # still, now that no other process can be creating it
                    for statement in _SCHEMA:
                        self._db.execute(statement)
                    for name, value in {**declared, "seed": seed}.items():
                        self.put_setting(name, value)
        if self._pragma("application_id") != APPLICATION_ID:
            raise self._no_study()
        if (version := self._pragma("user_version")) > FORMAT_VERSION:
            raise StorageError(
                f"'{self._name}' has format version {version}, newer than this release's "
                f"{FORMAT_VERSION}. Upgrade greybox-bo to open it."
            )
        differences = []
        for role, names in declared.items():
            stored = self.setting(role, [])
            for where, these, those in (("file", stored, names), ("problem", names, stored)):
                if only := [name for name in these if name not in those]:
                    differences.append(f"{role} only in the {where}: {', '.join(only)}")
        if differences:
            raise StorageError(
                f"'{self._name}' is a study of another problem ({'; '.join(differences)}). "
                "Declare the same names, or start a new file."
            )
        self.records()

    def _is_blank(self) -> bool:
        tables = self._db.execute("SELECT COUNT(*) FROM sqlite_master").fetchall()[0][0]
        return not (tables or self._pragma("application_id") or self._pragma("user_version"))

    def _pragma(self, name: str) -> int:
        return self._db.execute(f"PRAGMA {name}").fetchall()[0][0]

    def _no_study(self) -> StorageError:
        return StorageError(
            f"'{self._name}' is not a greybox-bo study. Name a study file, or a new one."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, json.JSONDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", None)
            if code == sqlite3.SQLITE_NOTADB:
                raise self._no_study() from None
            damaged = code == sqlite3.SQLITE_CORRUPT or isinstance(error, json.JSONDecodeError)
            advice = (
                "It is damaged: restore a copy."
                if damaged
                else "Check that its folder exists and is writable, and that the disk has room."
            )
            raise StorageError(f"cannot use the study '{self._name}': {error}. {advice}") from error
