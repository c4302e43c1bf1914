"""Tables in and out of a study: DataFrames, CSV, TSV and xlsx. docs/tables.md has the rules."""

from typing import TYPE_CHECKING, Any

from greybox_bo.study.ledger import Trial
from greybox_bo.study.tables.merging import record_rows
from greybox_bo.study.tables.rows import read_rows

if TYPE_CHECKING:
    from greybox_bo.study.study import Study


def import_table(study: "Study", source: Any, **options: str | None) -> list[Trial]:
    """Record all rows or none; return the trials that are new or newly finished."""
    return record_rows(study, read_rows(study.problem, source, **options))
