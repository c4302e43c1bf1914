"""What is said about one run, in a table's row or in a call, and the columns that hold it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

Status = Literal["pending", "complete", "incomplete", "failed", "abandoned", "retracted"]

OWN_COLUMNS = ("trial", "objective", "feasible", "status", "reason")
BLACK_BOX = "black_box"  # the column that says which was run alone
NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
STD_SUFFIX = "_std"  # of the column that has each reading's own error
PREDICTED = "predicted: "  # begins the columns of a form that are only for its reader
OTHER_SUFFIX = "_other"  # of a result that the problem lacks, where a table uses its name itself


@dataclass(frozen=True, eq=False)
class Entry:
    """Arrays hold the run's settings and then its results, in the model's units."""

    values: np.ndarray  # NaN where blank
    rounding: np.ndarray  # half a unit of each one's last digit
    slack: np.ndarray  # how far each may be from a stored value that it stands for
    status: Status
    trial: int | None = None
    reason: str = ""
    note: str = ""
    where: Callable[[str], str] = lambda _: "the result"  # in words, given a column or ""
    black_box: str = ""  # if that was run alone
    plan: dict[str, float] = field(default_factory=dict)  # and then, the other decisions
    std: dict[str, float] = field(default_factory=dict)  # of the readings that state their own
    others: dict[str, float | str] = field(default_factory=dict)  # results that the problem lacks

    @property
    def brings_results(self) -> bool:
        return self.status in ("pending", "complete", "incomplete")


def column(name: str) -> str:
    """A variable's column in a table: its name, unless the table uses that itself."""
    return f"{name}_var" if name in OWN_COLUMNS else name


def note_column(variables: Collection[str]) -> str:
    """The column for notes. A variable called "note" keeps that name, as in older tables."""
    return "trial_note" if "note" in variables else "note"
