"""The folder of one run of an external program, and what its logs say."""

import itertools
import os
from contextlib import suppress
from pathlib import Path

INPUTS, STDOUT, STDERR = "inputs.json", "stdout.txt", "stderr.txt"
TAIL_BYTES, TAIL_LINES = 1000, 8


def new_folder(parent: Path, trial: int | None) -> Path:
    """trial-0007, or trial-0007-2 if that exists. Without a trial, run-0001 and so on."""
    parent.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        if trial is None:
            folder = parent / f"run-{attempt:04d}"
        else:
            suffix = f"-{attempt}" if attempt > 1 else ""
            folder = parent / f"trial-{trial:04d}{suffix}"
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def with_evidence(reason: str, folder: Path) -> str:
    """The reason, the folder, and the end of the error output, or else of the output."""
    for name in (STDERR, STDOUT):
        if tail := _tail(folder / name):
            return f"{reason}. In '{folder}', {name} ends: {tail}"
    return f"{reason}. Its files are in '{folder}'"


def _tail(path: Path) -> str:
    try:
        with path.open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - TAIL_BYTES, 0))
            text = log.read(TAIL_BYTES).decode(errors="replace")
    except OSError:
        return ""
    lines = ("".join(c if c.isprintable() else " " for c in line) for line in text.splitlines())
    return " | ".join([line.strip() for line in lines if line.strip()][-TAIL_LINES:])
