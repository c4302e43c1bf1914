"""Admissible ranges for a flowsheet's constants, declared in their type annotations."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Annotated, Any, get_args, get_type_hints

Finite = Annotated[float, "a finite number", lambda v: True]
Positive = Annotated[float, "a positive number", lambda v: v > 0]
NonNegative = Annotated[float, "a number of at least 0", lambda v: v >= 0]
Fraction = Annotated[float, "a fraction from 0 to 1", lambda v: 0 <= v <= 1]
PositiveFraction = Annotated[float, "a fraction above 0, at most 1", lambda v: 0 < v <= 1]
ProperFraction = Annotated[float, "a fraction of at least 0, below 1", lambda v: 0 <= v < 1]


def check(name: str, value: Any, kind: Any) -> None:
    """Raise ValueError unless ``value`` is a finite number of ``kind``, one of the types above."""
    holds: Callable[[Any], bool]
    _, rule, holds = get_args(kind)
    if not (isinstance(value, Real) and math.isfinite(value) and holds(value)):
        raise ValueError(f"{name} must be {rule}, not {value!r}.")


def decision(x: Mapping[str, float], name: str, kind: Any = Positive) -> float:
    """The value of ``name`` in the point ``x``, checked to be of ``kind``."""
    if name not in x:
        raise ValueError(f"the point has no {name!r}. Give it a value; it has {list(x.keys())}.")
    check(f"decision {name!r}", x[name], kind)
    return float(x[name])


def check_fields(constants: Any) -> None:
    """Check every field of a dataclass against its annotation."""
    for field, kind in get_type_hints(type(constants), include_extras=True).items():
        name, value = f"{type(constants).__name__}.{field}", getattr(constants, field)
        if get_args(kind):
            check(name, value, kind)
        elif not isinstance(value, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, not {value!r}.")
