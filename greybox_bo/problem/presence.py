"""On which routes an intermediate exists, since its unit does."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from greybox_bo.nlp.types import Numeric

Settings = tuple[tuple[str, int], ...]  # they hold if each of these decisions has this value


class Presence(NamedTuple):
    """It exists if one of the routes `on` holds, and none of those `off`.

    Attributes:
        off: each with the value that the model gives it there.
        otherwise: its value wherever else it does not exist. Nothing depends on that.
    """

    on: tuple[Settings, ...] = ((),)
    off: tuple[tuple[Settings, float], ...] = ()
    otherwise: float = 0.0

    def given(self, has: Callable[[str, int], Numeric]) -> tuple[Numeric, Numeric]:
        """Return 1 if the intermediate exists and 0 if not, and its value where it does not.

        `has` gives 1 or 0 for a decision and a value: as a number, an array or an expression.
        """

        def holds(route: Settings) -> Numeric:
            return math.prod(has(name, value) for name, value in route)

        exists = 1 - math.prod(1 - holds(route) for route in self.on)
        absent: Numeric = self.otherwise
        for route, value in self.off:
            exists = exists * (1 - holds(route))
            absent = absent + holds(route) * (value - absent)
        return exists, absent

    def at(self, x: Mapping[str, Numeric]) -> tuple[Numeric, Numeric]:
        """`given` at these decisions, as numbers or arrays. It exists if `x` lacks one of them."""
        if not all(name in x for route in (*self.on, *dict(self.off)) for name, _ in route):
            return 1, self.otherwise
        return self.given(lambda name, value: 1 * (x[name] == value))


EVERYWHERE = Presence()
