"""Users' names and values as HTML."""

import html

from greybox_bo.report import drawing
from greybox_bo.study.formatting import Value, shown


def cell(text: str) -> str:
    return f"<td class=text>{escaped(text)}"


def escaped(value: Value) -> str:
    return html.escape(drawing.printable(shown(value)))
