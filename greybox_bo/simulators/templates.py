"""Put a point's values into text, at `{{name}}` or `{{name:format}}`."""

import re
from collections.abc import Mapping

from greybox_bo.simulators.setup_error import SimulatorSetupError

_NAME_LIKE = r"\{\{ *([A-Za-z_][\w.]*(?:\[[^\]{}]*\][\w.]*)*) *(?::[^{}\s]*)? *\}\}"


def filled(template: str, x: Mapping[str, object]) -> str:
    """Only the names in `x` are placeholders, so all other braces stay as they are."""

    def value(match: re.Match[str]) -> str:
        try:
            return format(x[match[1]], match[2] or "")
        except ValueError as error:
            raise SimulatorSetupError(
                f"the placeholder {match[0]} cannot show {x[match[1]]!r} ({error}). After the "
                "colon, give one of Python's formats, such as .3f or 12.5E."
            ) from None

    names = "|".join(map(re.escape, x))
    return re.sub(rf"\{{\{{ *({names}) *(?::([^{{}}\n]*?))? *\}}\}}", value, template)


def strangers(template: str, x: Mapping[str, object]) -> list[str]:
    """What looks like a placeholder, but names nothing in `x`."""
    return sorted(set(re.findall(_NAME_LIKE, filled(template, x))))
