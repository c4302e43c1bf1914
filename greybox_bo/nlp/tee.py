"""IPOPT's log, passed on to Python's streams so that it also shows in a notebook.

It goes through a temporary file. Capturing the process's output instead would also capture what a
logger then prints, and under IDAES's `solver_log` that loop ends in a deadlock.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging import Logger
from pathlib import Path
from typing import IO

from pyomo.contrib.solver.common.config import TextIO_or_Logger

Tee = bool | IO[str] | Logger | Sequence[IO[str] | Logger]


class Relay:
    """IPOPT writes to `path`; `forward` sends on what is new."""

    def __init__(self, source: IO[str], streams: list[IO[str]]) -> None:
        self.path, self._source, self._streams = source.name, source, streams

    def forward(self) -> None:
        if text := self._source.read():
            for stream in self._streams:
                stream.write(text)
                stream.flush()


@contextmanager
def relay(tee: Tee) -> Iterator[Relay | None]:
    """`tee` is false, true for `sys.stdout`, or one or more streams and loggers."""
    if not tee:
        yield None
        return
    is_target = isinstance(tee, list | tuple | Logger) or hasattr(tee, "write")
    with tempfile.TemporaryDirectory() as folder, Path(folder, "ipopt.log").open("w+") as source:
        log = Relay(source, TextIO_or_Logger(tee if is_target else True))
        try:
            yield log
        finally:
            log.forward()
