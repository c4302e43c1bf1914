"""How a law's output, or an unknown constant, follows from the latent value that is learned.

A latent value of 0 gives the first guess.
"""

import math
from statistics import median
from typing import NamedTuple

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Expression, Var

DECADES = 100.0  # upper over lower bound, from which a constant is on a logarithmic scale
# Deviations of a constant that has no `std`. They are wide, so that the data decide.
BETWEEN_BOUNDS = 2.5  # in the logit
BEYOND_A_BOUND = 3.0  # in the logarithm
UNBOUNDED = 10.0  # times the first guess
OFF_A_BOUND = 0.02  # of the range: where a guess that lies on a bound is put
CORNER = 1e-3  # of a constant's size: the rounding of the corner at a bound


class Link(NamedTuple):
    """For one output of a law. `lower` and `upper` are the bounds that it keeps."""

    kind: str
    guess: float
    lower: float | None = None
    upper: float | None = None

    def output(self, base: Expression, latent: Expression, factor: Expression = 1) -> Expression:
        """`base` is the prior or the guess. "log" multiplies it by `factor` * exp(latent), and
        "logit" its odds."""
        if self.kind == "none":
            return base + latent
        if self.kind == "asinh":
            scale = abs(self.guess) or 1.0
            return scale * pyo.sinh(pyo.asinh(base / scale) + latent)
        if self.lower is not None and self.upper is not None:
            return _between(self.lower, self.upper, base, latent, factor)
        origin = self.lower or self.upper or 0.0
        return origin + (base - origin) * factor * pyo.exp(latent)


def link_of(name: str, transform: str, variables: list[Var]) -> Link:
    """For the output `name`, which has these Vars at its sites. It keeps their widest bounds."""
    lowers, uppers = zip(*(variable.bounds for variable in variables), strict=True)
    lower, upper = None if None in lowers else min(lowers), None if None in uppers else max(uppers)
    is_positive, is_negative = lower is not None and lower >= 0, upper is not None and upper <= 0
    has_both = lower is not None and upper is not None
    if transform == "auto":
        transform = ("logit" if has_both else "log") if is_positive or is_negative else "none"
    if transform == "logit" and not has_both:
        raise ProblemError(f"{name} has transform='logit', which needs both bounds. Set them.")
    values = [variable.value for variable in variables if variable.value is not None]
    if transform in ("none", "asinh"):
        return Link(transform, float(median(values or [0.0])))
    if transform == "log":
        lower, upper = (None, upper) if is_negative else (lower if is_positive else None, None)
    inside = [v for v in values if v not in (0, lower, upper) and _is_within(v, lower, upper)]
    if inside:
        return Link(transform, float(median(inside)), lower, upper)
    if lower is not None and upper is not None:  # a wide range stands for "no bound"
        return Link(transform, min((lower + upper) / 2, lower + max(abs(lower), 1)), lower, upper)
    guess = (lower or 0.0) + 1 if upper is None else upper - 1
    return Link(transform, guess, lower, upper)


def constant(variable: Var, std: float | None, latent: Expression) -> Expression:
    """A `Parameter`'s value, for a latent value that is standard normal before any run."""
    (lower, upper), guess = variable.bounds, variable.value
    if lower is not None and upper is not None and lower >= upper:
        raise ProblemError(f"the bounds of parameter '{variable.name}' leave no room. Widen them.")
    if guess is None and (lower is None or upper is None):
        raise ProblemError(
            f"parameter '{variable.name}' has no first guess. Give it a value, or both bounds."
        )
    if guess is not None and not _is_within(guess, lower, upper):
        raise ProblemError(
            f"the first guess of parameter '{variable.name}', {guess:g}, is outside its bounds. "
            "Change one or the other."
        )
    if std is not None:
        guess = (lower + upper) / 2 if guess is None else guess
        return _clipped(guess + std * latent, lower, upper, CORNER * min(std, abs(guess) or std))
    if lower is not None and upper is not None:
        if not 0 < DECADES * lower <= upper:
            return _between(lower, upper, _inside(guess, lower, upper), BETWEEN_BOUNDS * latent)
        lower, upper = math.log(lower), math.log(upper)
        start = _inside(guess and math.log(guess), lower, upper)
        return pyo.exp(_between(lower, upper, start, BETWEEN_BOUNDS * latent))
    if lower is None and upper is None:
        return guess + UNBOUNDED * (abs(guess) or 1.0) * latent
    origin, side = (lower, 1) if upper is None else (upper, -1)
    return origin + (guess - origin or side) * pyo.exp(BEYOND_A_BOUND * latent)


def _between(
    lower: float, upper: float, base: Expression, latent: Expression, factor: Expression = 1
) -> Expression:
    """The value whose odds within the bounds are those of `base`, times `factor` * exp(latent)."""
    share = (base - lower) / (upper - lower)
    return lower + (upper - lower) * factor * share / (
        factor * share + (1 - share) * pyo.exp(-latent)
    )


def _inside(guess: float | None, lower: float, upper: float) -> float:
    if guess is None:
        return (lower + upper) / 2
    if lower < guess < upper:
        return guess
    return guess + OFF_A_BOUND * (lower + upper - 2 * guess)


def _clipped(
    value: Expression, lower: float | None, upper: float | None, corner: float
) -> Expression:
    def excess(gap: Expression) -> Expression:
        return (pyo.sqrt(gap**2 + corner**2) + gap) / 2

    below = 0 if lower is None else excess(lower - value)
    above = 0 if upper is None else excess(value - upper)
    return value + below - above


def _is_within(value: float, lower: float | None, upper: float | None) -> bool:
    return (lower is None or value >= lower) and (upper is None or value <= upper)
