"""Where the repository's files are, and help with reading and writing files."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
TESTS = ROOT / "tests"
DATA = TESTS / "data"
SUPPORT = TESTS / "support"


def pick(row, names):
    """These columns of a row of a reference table."""
    return {name: row[name] for name in names}


def disk_full(_):
    """Stands in for `os.fsync`."""
    raise OSError(28, "No space left on device")
