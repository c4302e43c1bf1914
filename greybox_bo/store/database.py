"""An SQLite file that is shared with care: transactions, waits for locks, errors in plain words."""

import json
import logging
import os
import sqlite3
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from greybox_bo.errors import StorageError
from greybox_bo.interrupts import deferred_interrupt, is_interrupted

logger = logging.getLogger(__name__)

MEMORY = ":memory:"
HEADER_SIZE = 100  # bytes; SQLite would take a shorter file for an empty one and overwrite it
# Seconds of waiting for a lock: at one go, before we say so or heed Ctrl-C, and in all.
ONE_TRY, SHORT_WAIT, LONGEST_WAIT = 0.1, 1.0, 600.0

Row: TypeAlias = tuple[Any, ...]  # SQLite lets any column hold any type

_NOT_WRITABLE = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)


class Database:
    """For one thread at a time, and any number of processes.

    Attributes:
        file: None in memory.
        name: the path as the user gave it.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.name = MEMORY if path is None else os.fspath(path)
        self.file = file = None if self.name == MEMORY else Path(self.name).expanduser().absolute()
        self.is_closed = False
        self._is_a_copy = False
        if file is not None and file.is_file() and 0 < file.stat().st_size < HEADER_SIZE:
            raise self.no_study()
        with self.explained():
            self._connect(file or MEMORY)
        try:
            self.query("PRAGMA synchronous = EXTRA")
            self.query("PRAGMA fullfsync = ON")  # macOS flushes the drive only when asked
        except BaseException:
            self.close()
            raise

    def query(self, statement: str, values: Sequence[object] = ()) -> list[Row]:
        """All rows. While another program holds the file, it waits, and says so."""
        start = time.monotonic()
        has_said = False
        with self.explained():
            while True:
                try:
                    return self._connection.execute(statement, values).fetchall()
                except sqlite3.OperationalError as error:
                    waited = time.monotonic() - start
                    if _code(error) != sqlite3.SQLITE_BUSY or waited > LONGEST_WAIT:
                        raise
                if waited > SHORT_WAIT and not has_said:
                    has_said = True
                    logger.warning(
                        "waiting for '%s', which is locked by another program. Close it there, "
                        "or press Ctrl-C.",
                        self.name,
                    )
                if waited > SHORT_WAIT and is_interrupted():
                    raise KeyboardInterrupt

    def insert(self, table: str, rows: Sequence[Sequence[object]]) -> None:
        """Within `writing`."""
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            self._connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)

    def pragma(self, name: str) -> int:
        return self.query(f"PRAGMA {name}")[0][0]

    def check_writable(self) -> None:
        if self.is_closed:
            raise StorageError(
                f"the study '{self.name}' is closed. Open it again with Study(problem, storage=)."
            )
        if self._is_a_copy:
            raise StorageError(f"the study '{self.name}' is read-only. Work on a copy of the file.")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """All or nothing, and on disk when it ends. Others wait."""
        self.check_writable()
        with self._transaction():
            yield

    def tidy(self, write: Callable[[], None]) -> None:
        """Make a write that readers need too. If the file is read-only, use a copy in memory."""
        try:
            with self._transaction():
                write()
        except StorageError as error:
            if _code(error.__cause__) not in _NOT_WRITABLE:
                raise
            with self.explained():
                self.restore(self.image())
            self._is_a_copy = True
            with self._transaction():
                write()

    def image(self) -> bytes:
        return self._connection.serialize()

    def restore(self, image: bytes) -> None:
        """From here on, work in memory, on this `image`."""
        self._release()
        self._connect(MEMORY)
        self._connection.deserialize(image)

    def close(self) -> None:
        self.is_closed = True
        self._release()

    def no_study(self) -> StorageError:
        return StorageError(
            f"'{self.name}' is not a greybox-bo study. Name a study file, or a new one."
        )

    def damaged(self, cause: str = "rows are missing from it") -> StorageError:
        return StorageError(
            f"cannot use the study '{self.name}': {cause}. It is damaged: restore a copy."
        )

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, json.JSONDecodeError) as error:
            if (code := _code(error)) == sqlite3.SQLITE_NOTADB:
                raise self.no_study() from None
            if code == sqlite3.SQLITE_CORRUPT or isinstance(error, json.JSONDecodeError):
                raise self.damaged(str(error)) from error
            if code == sqlite3.SQLITE_BUSY:
                advice = "Close it in the program that holds it."
            else:
                advice = "Check that its folder exists and is writable, and that the disk has room."
            raise StorageError(f"cannot use the study '{self.name}': {error}. {advice}") from error

    def _connect(self, target: Path | str) -> None:
        self._connection = sqlite3.connect(
            target, timeout=ONE_TRY, isolation_level=None, check_same_thread=False
        )
        self._release = weakref.finalize(self, self._connection.close)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with deferred_interrupt(), self.explained():
            self.query("BEGIN EXCLUSIVE")  # so that any wait comes now, and none at the commit
            try:
                yield
                self._connection.execute("COMMIT")
            except BaseException:
                self._connection.rollback()
                raise


def _code(error: BaseException | None) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
