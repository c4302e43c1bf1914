"""From a table to cases: for each row, the values of some conditions and decisions."""

import math
from itertools import islice
from typing import Any

from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.tables.columns import ColumnReader
from greybox_bo.tables.grid import MOST_ROWS, TableError, is_blank, shown, too_large
from greybox_bo.tables.header import find_header_of_cases, variables
from greybox_bo.tables.sources import grids


def read_cases(problem: CompiledProblem, source: object, **options: Any) -> list[dict[str, Any]]:
    """A blank cell gives nothing. The `options` are `decimal`, `encoding` and `sheet`."""
    settings = {v.name: v for v in problem.decisions if v.name not in problem.recourse}
    found = grids(source, options.get("encoding"), options.get("sheet"))
    header = find_header_of_cases(found, problem, settings)
    if strays := list(header.others):
        raise TableError(
            f"{header.grid.name} has a column {shown(strays[0])}, which is none of the conditions "
            f"and decisions, {list(settings)}. Rename it, or head it 'note' to have it passed over."
        )
    lines = list(islice(header.grid.lines, MOST_ROWS + 1))
    if len(lines) > MOST_ROWS:
        raise too_large(header.grid.name, MOST_ROWS, "rows")
    lines = [line for line in lines if not all(map(is_blank, line.cells))]
    reader = ColumnReader(header, variables(settings), 0, lines, None, options.get("decimal"))
    return [
        problem.labelled({n: v for n, v in zip(settings, row, strict=True) if not math.isnan(v)})
        for row in reader.read()[0].tolist()
    ]
