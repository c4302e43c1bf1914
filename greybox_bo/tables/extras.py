"""A table's columns beside those of the variables: the readings' errors, and other results."""

import math
from contextlib import suppress
from dataclasses import replace

from greybox_bo.problem.whitebox.scope import Scope
from greybox_bo.tables import numerals
from greybox_bo.tables.columns import ColumnReader, cell_of
from greybox_bo.tables.entry import column
from greybox_bo.tables.grid import Line, Unreadable, is_blank
from greybox_bo.tables.header import Header


def deviations(
    header: Header, scope: Scope, lines: list[Line], units_line: Line | None, decimal: str | None
) -> list[dict[str, float]]:
    """For each line, the errors that it states, by the name of their result."""
    names = [name for name in scope.y_names if column(name) in header.errors]
    wanted = {column(name): scope.variables[name] for name in names}
    own = replace(header, columns=header.errors)
    table = ColumnReader(own, wanted, 0, lines, units_line, decimal, are_errors=True).read()[0]
    return [
        {name: std for name, std in zip(names, row, strict=True) if not math.isnan(std)}
        for row in table.tolist()
    ]


def others(header: Header, line: Line, decimal: str | None) -> dict[str, float | str]:
    """A cell that is not plainly one number stays the text that it is."""
    found: dict[str, float | str] = {}
    for name, heading in header.others.items():
        cell = cell_of(line, heading)
        if is_blank(cell) or isinstance(cell, Unreadable):
            continue
        found[name] = str(cell).strip()
        with suppress(numerals.NoNumber):
            if isinstance(cell, bool):
                continue
            if (numeral := numerals.numeral(cell)) is None:
                del found[name]
            elif not numeral.percent and not _is_a_code(numeral.text):
                mark = decimal or ("" if header.grid.delimiter == ";" else ".")
                if not numeral.is_ambiguous:
                    found[name] = float(next(iter(numeral.readings.values())))
                elif decimal or (mark and mark in numeral.text):
                    found[name] = float(numeral.readings[mark])
    return found


def _is_a_code(text: str) -> bool:
    """Such as lot 0042, whose zeros a number would lose."""
    return text[:1] == "0" and text[1:2].isdigit()
