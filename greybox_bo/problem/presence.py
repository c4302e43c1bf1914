"""On which routes an intermediate exists, since its unit does."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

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

    def given(self, has: Callable[[str, int], Any]) -> tuple[Any, Any]:
        """1 or 0 for whether it exists, and its value if not.

        `has` gives 1 or 0 for a decision and a value: as a number, an array or an expression.
        """

        def holds(route: Settings) -> Any:
            return math.prod(has(name, value) for name, value in route)

        exists, absent = 1 - math.prod(1 - holds(route) for route in self.on), self.otherwise
        for route, value in self.off:
            exists, absent = exists * (1 - holds(route)), absent + holds(route) * (value - absent)
        return exists, absent

    def at(self, x: Mapping[str, Any]) -> tuple[Any, Any]:
        """The same at these decisions, which are numbers or arrays. Without one, it exists."""
        if not all(name in x for route in (*self.on, *dict(self.off)) for name, _ in route):
            return 1, self.otherwise
        return self.given(lambda name, value: 1 * (x[name] == value))


EVERYWHERE = Presence()
