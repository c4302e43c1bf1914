"""Users' names and values as HTML."""

import html

from greybox_bo.nlp.types import Component, Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.declaration import Decision
from greybox_bo.report import drawing
from greybox_bo.study.formatting import Value, shown, unit


def escaped(value: Value) -> str:
    return html.escape(drawing.printable(shown(value)))


def cell(text: str) -> str:
    return f"<td class=text>{escaped(text)}"


def named(name: str, about: str) -> str:
    """A cell with a name, and a description under it."""
    return f"{cell(name)}<small>{escaped(about)}</small>"


def boxes(kind: str, texts: list[str]) -> str:
    return "".join(f"<p class={kind}>{escaped(text)}</p>" for text in texts)


def headings(components: list[Component]) -> str:
    return "".join(f"<th>{escaped(c.name)}<small>{escaped(unit(c))}</small>" for c in components)


def value_row(variable: Var, value: Value, remark: str = "") -> str:
    about = ", ".join(filter(None, [variable.parent_component().doc, remark]))
    return f"\n<tr>{named(variable.name, about)}<td>{escaped(value)}{cell(unit(variable))}"


def span(x: Decision) -> str:
    """The values that a decision may take."""
    if x.present is not None:
        return "a condition"
    levels = ", ".join(map(shown, options_of(x.var) or x.values))
    return levels or " to ".join(map(shown, map(float, x.var.bounds)))
