"""Read what an external program has written."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

SHOWN = 80  # characters of a file that makes no sense


class Results(dict[str, Any]):
    """A program's results. If they do not fit the problem, the trial fails and the run goes on."""

    def __init__(self, values: Mapping[str, object], folder: Path) -> None:
        super().__init__(values)
        self.program_folder = str(folder)


def parsed(path: Path, content: bytes) -> dict[str, object]:
    """A JSON object, or for any other suffix lines of `name = value` or `name: value`.

    A value that is no number is kept as text: it matters only if the problem needs it.
    """
    text = content.decode("utf-8-sig", errors="replace")
    is_json = path.suffix.lower() == ".json"
    if values := _from_json(text) if is_json else _from_lines(text):
        return values
    form = "JSON object of names and values" if is_json else "line such as 'name = 1.5'"
    raise ValueError(f"{path.name} holds no {form}, but {text[:SHOWN]!r}")


def _from_json(text: str) -> dict[str, object]:
    try:
        values = json.loads(text, parse_int=float)
    except ValueError:
        return {}
    if not isinstance(values, dict):
        return {}
    return {name: str(v) if isinstance(v, bool) else v for name, v in values.items()}


def _from_lines(text: str) -> dict[str, object]:
    values: dict[str, object] = {}
    for line in text.splitlines():
        name, _, value = map(str.strip, line.rpartition("=" if "=" in line else ":"))
        if name and name.isprintable():
            values[name] = _number(value)  # the last one counts, as in a log of iterations
    return values


def _number(text: str) -> float | str:
    try:
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text))  # Fortran writes 1.5D+02
    except ValueError:
        return text[:SHOWN]
