"""The maps between the user's quantities and a GP's standardised inputs and latent value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

KINDS = ("none", "log", "logit")
# Below this share of the range, logit differs too little from log to be worth a fit.
LOGIT_REACH = 0.1


def link(kind: str, t: Any, order: int, math_: Any = np) -> Any:
    """The inverse of the transform, or its derivative of that order (up to 3)."""
    if kind == "log":
        return math_.exp(t)
    if kind == "none":
        return t if order == 0 else float(order == 1)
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
        """The first and the second of each u with respect to its x."""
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

    def output(self, latent: Any, order: int = 0) -> Any:
        """y, or its derivative of that order with respect to the latent value."""
        value = link(self.kind, self.shift + self.rate * latent, order)
        return self.factor * self.rate**order * value + (self.offset if order == 0 else 0.0)

    def latent(self, y: np.ndarray) -> np.ndarray:
        t = (y - self.offset) / self.factor
        if self.kind != "none":
            t = np.log(t) if self.kind == "log" else np.log(t) - np.log1p(-t)
        return (t - self.shift) / self.rate


def standardising(
    kind: str, y: np.ndarray, bounds: tuple[float, float], used: np.ndarray
) -> Transform | None:
    """The transform of this kind that standardises `y[used]`, if all of `y` admits it."""
    offset, factor = 0.0, 1.0
    if kind == "log":
        factor = float(np.sign(y[0]))
        if not (factor * y > 0).all():
            return None
    elif kind == "logit":
        offset, top = bounds if np.isfinite(bounds).all() else (0.0, 1.0)
        factor = top - offset
        if not ((y > offset) & (y < top)).all():
            return None
    t = Transform(kind, offset, factor).latent(y[used])
    spread = t.std()
    if spread <= 1e-14 * np.abs(t).max():  # constant data: only their size hints at a scale
        spread = (abs(t[0]) if kind == "none" else 0.0) or 1.0
    return Transform(kind, offset, factor, t.mean(), float(np.sign(factor)) * spread)


def candidates(
    choice: str, y: np.ndarray, bounds: tuple[float, float], used: np.ndarray
) -> list[Transform]:
    """The transforms to fit and compare. Empty if `y` lies outside the chosen one's domain."""
    kinds = [choice]
    if choice == "auto":
        kinds = ["none", "log"] if (varies := np.ptp(y[used]) > 0) else ["none"]
        lower, upper = bounds
        if np.isfinite(bounds).all() and varies:
            like_log = y.min() > 0 and y.max() - lower < LOGIT_REACH * (upper - lower)
            kinds += [] if like_log else ["logit"]
    return [found for kind in kinds if (found := standardising(kind, y, bounds, used))]
