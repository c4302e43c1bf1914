"""Tell what a program has written from the files that were in its folder before it ran."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

EARLIER = 4 * 10**9  # nanoseconds: more than a tick of any file system's clock
LONG_AGO = 10**18  # nanoseconds since 1970


class Leftovers:
    """The files in a folder now. Each is made a little older, so that any write shows."""

    def __init__(self, folder: Path, results: str | None) -> None:
        self._folder, self._stamps = folder, {}
        for path in _files(folder):
            found = path.stat()
            with suppress(OSError):  # some network drives do not allow it
                os.utime(path, ns=(found.st_atime_ns, found.st_mtime_ns - EARLIER))
            self._stamps[path] = _stamp(path)
        is_there = results is not None and folder / results in self._stamps
        self._old_results = (folder / str(results)).read_bytes() if is_there else b""

    def written(self, name: str) -> bytes:
        """What the program has put into the results file. Raises `ValueError` if it has not."""
        path = self._folder / name
        if not path.is_file():
            raise ValueError(f"it wrote no {path.name}")
        if self._is_untouched(path):
            raise ValueError(f"it wrote no {path.name}; the one there is from before the run")
        content = path.read_bytes()
        is_appended = len(content) > len(self._old_results) and self._old_results.endswith(b"\n")
        return content.removeprefix(self._old_results) if is_appended else content

    @contextmanager
    def watching(self, copies: list[Path]) -> Iterator[None]:
        """Raise `ValueError` if the block reads only untouched files among these `copies`.

        That shows in the times of access, on a file system that keeps them.
        """
        files = _files(self._folder) if copies else []
        _mark_as_read(files, LONG_AGO)
        try:
            yield
            read = [p for p in files if not p.exists() or p.stat().st_atime_ns != LONG_AGO]
        finally:
            _mark_as_read(files, time.time_ns())  # or a scratch disk's cleaner would take them
        copied = [path for path in read if any(map(path.is_relative_to, copies))]
        if copied and all(map(self._is_untouched, read)):
            name = copied[0].relative_to(self._folder)
            raise ValueError(f"the function for them reads {name}, which is from before the run")

    def _is_untouched(self, path: Path) -> bool:
        return path.exists() and self._stamps.get(path) == _stamp(path)


def _files(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file() and not path.is_symlink()]


def _mark_as_read(files: list[Path], when: int) -> None:
    for path in files:
        with suppress(OSError):
            os.utime(path, ns=(when, path.stat().st_mtime_ns))


def _stamp(path: Path) -> tuple[int, int]:
    found = path.stat()
    return found.st_mtime_ns, found.st_size
