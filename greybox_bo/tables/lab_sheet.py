"""A form as an xlsx workbook that guides whoever fills it in."""

import math
import textwrap
from collections.abc import Sequence
from typing import Literal, NamedTuple

from openpyxl.styles import Alignment, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.worksheet import Worksheet

from greybox_bo.tables import workbook
from greybox_bo.tables.grid import Cell

Role = Literal["identifies the run", "set", "measure", "write", "predicted"]

SPARE_ROWS = 100  # below the runs, for those that the lab adds
LONGEST_HINT = 250  # characters; Excel refuses a workbook with more than 255
NOTE_WIDTH, WIDEST = 30, 26  # characters; a longer heading takes several lines
LINE_HEIGHT = 15  # points
FILLS = {"set": "DDEBF7", "measure": "FFF2CC", "write": "FFF2CC", "predicted": "EDEDED"}
GUIDE = {"column": 38, "role": 18, "lower": 12, "upper": 12, "options": 34, "description": 60}


class Field(NamedTuple):
    """What one column is for."""

    role: Role
    description: str = ""
    bounds: tuple[float | None, float | None] = (None, None)
    options: Sequence[Cell] = ()


def write(rows: Sequence[Sequence[Cell]], fields: Sequence[Field]) -> bytes:
    """The `rows` have a header. A second sheet explains each column.

    A value that is not offered only gets a warning, since a run may have been made otherwise.
    """
    book = workbook.with_table(rows)
    page, guide, lists = book.worksheets[0], book.create_sheet("guide"), book.create_sheet("lists")
    lists.sheet_state = "hidden"
    _explain(guide, rows[0], fields)
    for column in page.column_dimensions.values():
        column.width = min(column.width, WIDEST)
    _wrap(page, 1)
    for number, field in enumerate(fields, 1):
        _shade(page, number, field, len(rows))
        if (check := _check(field, lists, number)) is not None:
            letter = get_column_letter(number)
            check.add(f"{letter}2:{letter}{len(rows) + SPARE_ROWS}")
            page.add_data_validation(check)
    for sheet in (page, guide):  # for the printer
        sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        sheet.print_options.gridLines = True
    return workbook.as_bytes(book)


def _explain(guide: Worksheet, header: Sequence[Cell], fields: Sequence[Field]) -> None:
    """No cell is a bare heading, so that the reader cannot take this sheet for a table."""
    rows: list[list[Cell]] = [[f"{title.capitalize()}:" for title in GUIDE]]
    for number, (heading, field) in enumerate(zip(header, fields, strict=True), 1):
        name, options = f"{get_column_letter(number)}: {heading}", _listed(field.options)
        rows.append([name, field.role, *field.bounds, options, field.description])
    workbook.fill(guide, rows)
    for cells, width in zip(guide.columns, GUIDE.values(), strict=True):
        guide.column_dimensions[cells[0].column_letter].width = width
        cells[0].font = workbook.BOLD
    _wrap(guide, len(rows))


def _wrap(sheet: Worksheet, rows: int) -> None:
    """The first rows get the height that their text needs, which a spreadsheet does not work out
    when it opens the file."""
    for row in sheet.iter_rows(max_row=rows):
        lines = 1
        for cell in row:
            cell.alignment = Alignment(horizontal="left", vertical="top", wrap_text=True)
            width = int(sheet.column_dimensions[cell.column_letter].width) - 3
            parts = textwrap.wrap(str(cell.value), width, break_long_words=False)
            lines = max(lines, sum(math.ceil(len(part) / width) for part in parts))
        sheet.row_dimensions[row[0].row].height = LINE_HEIGHT * lines


def _shade(page: Worksheet, number: int, field: Field, count: int) -> None:
    """The header has its role's colour, and so have the cells that wait for a result."""
    cells = [page.cell(row, number) for row in range(1, count + 1)]
    if colour := FILLS.get(field.role):
        for cell in cells if field.role in ("measure", "predicted") else cells[:1]:
            cell.fill = PatternFill("solid", fgColor=colour)
    has_names = any(isinstance(option, str) for option in field.options)
    if field.role == "write" or has_names:  # or a spreadsheet would make a date of "1-2"
        for cell in cells[1:]:
            if not isinstance(cell.value, int | float):
                cell.number_format = "@"
        page.column_dimensions[cells[0].column_letter].number_format = "@"
    if field.role == "write" and not field.options:
        page.column_dimensions[cells[0].column_letter].width = NOTE_WIDTH


def _check(field: Field, lists: Worksheet, number: int) -> DataValidation | None:
    """A drop-down, or bounds; with a hint that shows while the cell is selected."""
    lower, upper = field.bounds
    check, allowed = DataValidation(allow_blank=True, errorStyle="warning"), ""
    if field.options:
        # In cells, since a list within the rule can hold neither commas nor much text.
        for row, option in enumerate(field.options, 1):
            workbook.put(lists.cell(row, number), option)
        letter = get_column_letter(number)
        check.type, check.formula1 = "list", f"lists!${letter}$1:${letter}${len(field.options)}"
        allowed = "Choose from the list."
    elif lower is not None and upper is not None:
        check.operator, check.formula1, check.formula2 = "between", repr(lower), repr(upper)
        check.type, allowed = "decimal", f"From {lower:g} to {upper:g}."
    elif lower is not None:
        check.operator, check.formula1 = "greaterThanOrEqual", repr(lower)
        check.type, allowed = "decimal", f"At least {lower:g}."
    elif upper is not None:
        check.operator, check.formula1 = "lessThanOrEqual", repr(upper)
        check.type, allowed = "decimal", f"At most {upper:g}."
    if not (hint := " ".join(f"{allowed} {field.description}".split())):
        return None
    check.prompt = "".join(filter(str.isprintable, hint))[:LONGEST_HINT]
    check.error = f"{allowed} Keep this value only if it is what the run had."
    check.showInputMessage, check.showErrorMessage = True, bool(allowed)
    return check


def _listed(options: Sequence[Cell]) -> str:
    texts = [f"{option:.12g}" if isinstance(option, float) else str(option) for option in options]
    return f"one of {', '.join(texts)}" if texts else ""
