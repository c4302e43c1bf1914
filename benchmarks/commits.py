"""Processes that import the package as it is now, and as it was at an earlier commit."""

import io
import logging
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import greybox_bo as gbo

ROOT = Path(__file__).resolve().parents[1]


def git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True).stdout


def prepare(root: str) -> None:
    """Check that this process has the intended greybox_bo, and silence its warnings."""
    if Path(gbo.__file__).resolve().parents[1] != Path(root):
        raise RuntimeError(f"greybox_bo was imported from {gbo.__file__}, not from {root}.")
    logging.getLogger("greybox_bo").setLevel(logging.ERROR)


@contextmanager
def process_with(root: Path) -> Iterator[ProcessPoolExecutor]:
    """One new process, which imports greybox_bo from `root`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        sys.path.insert(0, str(root))  # the process starts at the first submit, with this path
        try:
            process.submit(prepare, str(root)).result()
        finally:
            sys.path.remove(str(root))
        yield process


@contextmanager
def then_and_now(commit: str) -> Iterator[tuple[ProcessPoolExecutor, ProcessPoolExecutor]]:
    """A process with that commit's greybox_bo, and one with today's."""
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "greybox_bo"))) as archive:
            archive.extractall(folder, filter="data")
        with process_with(Path(folder).resolve()) as then, process_with(ROOT) as now:
            yield then, now
