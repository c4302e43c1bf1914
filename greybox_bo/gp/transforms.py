"""The maps between the user's quantities and a GP's standardised inputs and latent value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from greybox_bo.nlp.types import Numeric

KINDS = ("none", "log", "logit", "asinh")
# Below this share of the range, logit differs too little from log to be worth a fit.
LOGIT_REACH = 0.1
TRACE = 0.005  # of the median distance from an end: a logarithm would make too much of less


def link(kind: str, t: Numeric, order: int, math_: ModuleType = np) -> Numeric:
    """The inverse of the transform, or its derivative of that order (up to 3)."""
    if kind == "log":
        return math_.exp(t)
    if kind == "none":
        return t if order == 0 else float(order == 1)
    if kind == "asinh":
        return math_.cosh(t) if order % 2 else math_.sinh(t)
    p = 1 / (1 + math_.exp(-t))
    if order == 0:
        return p
    return p * (1 - p) * (1, 1 - 2 * p, 1 - 6 * p * (1 - p))[order - 1]


@dataclass(frozen=True, eq=False)
class Scaling:
    """u = (x - origin) / span for each input, with log x in the place of x where `logged`."""

    origin: np.ndarray
    span: np.ndarray
    logged: np.ndarray

    @classmethod
    def onto_unit_box(cls, box: np.ndarray, logged: np.ndarray) -> "Scaling":
        """`box` holds a (lower, upper) pair for each input."""
        lower, upper = np.log(box.T, out=box.T.copy(), where=logged)
        size = np.where(logged, 1.0, np.abs(box).max(axis=1))
        span = np.where(upper - lower > 1e-12 * size, upper - lower, np.where(size > 0, size, 1.0))
        return cls(lower, span, logged)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (np.log(x, out=x.astype(float), where=self.logged) - self.origin) / self.span

    def inverse(self, u: np.ndarray) -> np.ndarray:
        x = self.origin + self.span * u
        return np.exp(x, out=x, where=self.logged)

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second derivative of each u with respect to its x."""
        reciprocal = 1 / np.where(self.logged, x, 1.0)
        return reciprocal / self.span, -(reciprocal**2) * self.logged / self.span


@dataclass(frozen=True)
class Transform:
    """y = offset + factor * link(shift + rate * latent), which rises with the latent value."""

    kind: str = "none"
    offset: float = 0.0
    factor: float = 1.0
    shift: float = 0.0
    rate: float = 1.0

    def output(self, latent: Numeric, order: int = 0) -> Numeric:
        """y, or its derivative of that order with respect to the latent value."""
        value = link(self.kind, self.shift + self.rate * latent, order)
        return self.factor * self.rate**order * value + (self.offset if order == 0 else 0.0)

    def latent(self, y: np.ndarray) -> np.ndarray:
        t = (y - self.offset) / self.factor
        if self.kind == "asinh":
            t = np.arcsinh(t)
        elif self.kind != "none":
            t = np.log(t) if self.kind == "log" else np.log(t) - np.log1p(-t)
        return (t - self.shift) / self.rate


class Option(NamedTuple):
    """A transform to fit, and the log of its slope at each reading, which makes fits comparable."""

    transform: Transform
    log_slopes: np.ndarray
    mean: Callable[[np.ndarray], np.ndarray] | None = None  # the latent value, given a prior's

    def targets(self, y: np.ndarray, prior: np.ndarray | None) -> np.ndarray:
        """What is left for a zero-mean GP to explain."""
        latent = self.transform.latent(y)
        return latent if self.mean is None or prior is None else latent - self.mean(prior)


def may_cross(y: np.ndarray, bounds: tuple[float, float]) -> bool:
    """Whether the bounds state that there is room beyond 0. NaN states nothing."""
    return bool(bounds[1] > 0 if y.min() < 0 else bounds[0] < 0)


def options(
    choice: str,
    y: np.ndarray,
    bounds: tuple[float, float],
    used: np.ndarray,
    asinh: Transform | None = None,
) -> dict[str, Option]:
    """Transforms by name, each standardising `y[used]`. Empty if `choice` does not admit `y`.

    A few traces, such as a yield of 1e-14, would set the scale of a logarithm, though nothing
    hangs on their digits. So "auto" moves the end of the range away from them. A power law over
    many decades needs the "plain" logarithm, which gets no credit for its slope at the traces.

    No logarithm predicts a change of sign. Where the bounds allow one, a "crossing" asinh takes its
    place, which is linear below the least reading. `asinh` is one that suits the data's tails.
    """
    lower, upper = bounds if np.isfinite(bounds).all() else (0.0, 1.0)
    sign = -1.0 if y.min() < 0 else 1.0
    ends = {"none": (0.0, 1.0), "log": (0.0, sign), "logit": (lower, upper - lower)}
    if choice != "auto" or not np.ptp(y[used]):
        kind = "none" if choice == "auto" else choice
        raw = asinh if asinh and kind == "asinh" else Transform(kind, *ends[kind])
        found = _option(raw, y, used)
        return {kind: found} if found else {}
    is_like_log = y.min() > 0 and y.max() - lower < LOGIT_REACH * (upper - lower)
    if is_like_log or not np.isfinite(bounds).all():
        del ends["logit"]
    plain = {kind: Transform(kind, *pair) for kind, pair in ends.items()}
    tried = {kind: _option(_clear_of_traces(t, y), y, used) for kind, t in plain.items()}
    shifted = tried["log"]
    if shifted and may_cross(y, bounds):
        del tried["log"]
        scale = max(np.abs(y).min(), TRACE * np.median(np.abs(y)))
        tried["crossing"] = _option(Transform("asinh", 0.0, float(scale)), y, used)
    elif shifted and shifted.transform.offset and (found := _option(plain["log"], y, used)):
        rescaling = np.log(found.transform.rate / shifted.transform.rate)
        tried["plain"] = Option(found.transform, shifted.log_slopes + rescaling)
    if asinh:
        tried["asinh"] = _option(asinh, y, used)
    return {name: option for name, option in tried.items() if option}


def _clear_of_traces(plain: Transform, y: np.ndarray) -> Transform:
    def shift(room: np.ndarray) -> float:
        return float(max(TRACE * np.median(room) - room.min(), 0.0)) if room.min() > 0 else 0.0

    if plain.kind == "none":
        return plain
    share = (y - plain.offset) / plain.factor
    below = shift(share)
    widening = 1 + below + shift(1 - share) if plain.kind == "logit" else 1.0
    return Transform(plain.kind, plain.offset - below * plain.factor, plain.factor * widening)


def _option(raw: Transform, y: np.ndarray, used: np.ndarray) -> Option | None:
    """`raw` with the shift and rate that standardise `y[used]`, if all of `y` admits it."""
    with np.errstate(all="ignore"):
        everywhere = raw.latent(y)
    if not np.isfinite(everywhere).all():
        return None
    t = everywhere[used]
    spread = t.std()
    if spread <= 1e-14 * np.abs(t).max():  # constant data: only their size hints at a scale
        spread = (abs(t[0]) if raw.kind == "none" else 0.0) or 1.0
    rate = float(np.sign(raw.factor)) * spread
    slopes = np.broadcast_to(raw.output(everywhere, 1) * rate, y.shape)
    return Option(replace(raw, shift=t.mean(), rate=rate), np.log(slopes))
