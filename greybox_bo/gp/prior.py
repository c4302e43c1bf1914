"""A shortcut model as a GP's mean, so that the GP learns only how that model is wrong.

The shortcut's value p is the GP's last input. It enters the mean alone, through the same
transform as the readings: with none the GP learns a difference, and with a logarithm a ratio.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.transforms import Option, Scaling, Transform
from greybox_bo.nlp.maps import Jet
from greybox_bo.nlp.types import Numeric

SOFT_END = 1e-3  # of the nearest that p has come to an end of the transform's range
RESOLUTION = 1e-6  # of the readings' spread: a prior that errs by less counts as this wrong


@dataclass(frozen=True)
class PriorMean:
    """weight * L(origin + span * u), where L is the transform, continued smoothly past its ends."""

    kind: str = "none"
    weight: float = 0.0
    origin: float = 0.0
    span: float = 1.0
    soft: float = 1.0

    def __call__(self, u: Numeric, order: int = 0) -> Numeric:
        """The value, or a derivative up to the third. `u` is an array or a Pyomo expression."""
        s = self.origin + self.span * u
        if self.kind == "none":
            value = s if order == 0 else 0 * s + float(order == 1)
        else:
            value = self._log(s, order)  # with a `soft` of 1, this is asinh itself
            if self.kind == "logit":
                value = value - (-1) ** order * self._log(1 - s, order)
        return self.weight * self.span**order * value

    def _log(self, s: Numeric, order: int) -> Numeric:
        """log(s) well above `soft`, but for a constant; and defined for any s."""
        if order == 0:
            return (np.arcsinh if isinstance(s, np.ndarray) else pyo.asinh)(s / self.soft)
        square = s**2 + self.soft**2
        return (1, -s, 2 * s**2 - self.soft**2)[order - 1] * square ** (0.5 - order)


def options(
    plain: dict[str, Option], y: np.ndarray, p: np.ndarray, used: np.ndarray
) -> dict[str, Option]:
    """An option with a prior mean for each transform whose range holds p, then the `plain` ones."""
    about = {}
    for name, option in plain.items():
        raw = replace(option.transform, shift=0.0, rate=1.0)
        s = (p - raw.offset) / raw.factor
        room = {"log": s.min(), "logit": min(s.min(), 1 - s.max())}.get(raw.kind, 1.0)
        if room <= 0:
            continue
        soft = 1.0 if raw.kind == "asinh" else SOFT_END * room
        mean = PriorMean(raw.kind, 1.0, -raw.offset / raw.factor, 1 / raw.factor, soft)
        errors = (raw.latent(y) - mean(p))[used]
        share = max(errors.std() / abs(option.transform.rate), RESOLUTION) if len(used) > 1 else 1.0
        rate = float(option.transform.rate * share)
        about[f"{name}+prior"] = Option(
            Transform(raw.kind, raw.offset, raw.factor, float(errors.mean()), rate),
            option.log_slopes + np.log(share),
            replace(mean, weight=1 / rate),
        )
    return about | plain


@dataclass(frozen=True, eq=False)
class PosteriorWithPrior(Posterior):
    """`inputs` end with p, and `targets` include the mean. `lengths` has no entry for p."""

    mean: PriorMean = PriorMean()

    @cached_property
    def residual(self) -> Posterior:
        """The zero-mean GP of the prior's error."""
        targets = self.targets - self.mean(self.inputs[:, -1])
        return Posterior(self.inputs[:, :-1].copy(), targets, *_settings(self))

    @property
    def misfit(self) -> float:
        return self.residual.misfit

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.residual.leave_one_out()
        return mean + self.mean(self.inputs[:, -1]), variance

    def moments(
        self, points: np.ndarray, order: int, slopes: Sequence[int] = (), mean_only: bool = False
    ) -> Jet:
        last, u = points.shape[1] - 1, points[:, -1]
        own = [j for j in slopes if j != last]
        inner = self.residual.moments(points[:, :-1], order, own, mean_only)
        count = inner.value.shape[1]
        of_p = [2 + i for i, j in enumerate(slopes) if j == last and count > 1]
        rows = [row for row in range(count + len(of_p)) if row not in of_p]
        parts = []
        for k in range(order + 1):
            part: Any = np.zeros((len(u), count + len(of_p), *[last + 1] * k))
            corner, rest = (last,) * k, (slice(last),) * k
            part[:, rows, *rest] = inner[k]
            part[:, 0, *corner] += self.mean(u, k)
            for row in of_p:
                part[:, row, *corner] = self.mean(u, k + 1)
            parts.append(part)
        return Jet(*parts)


def attached(
    residual: Posterior, scaling: Scaling, mean: Any, p: np.ndarray
) -> tuple[Posterior, Scaling]:
    """The posterior and the scaling with p as the last input, whether or not `mean` uses it."""
    of_p = Scaling.onto_unit_box(np.array([[p.min(), p.max()]]), np.array([False]))
    both = Scaling(*map(np.append, astuple(scaling), astuple(of_p)))
    mean, u = mean or PriorMean(), of_p(p[:, None])
    origin, span = mean.origin + mean.span * of_p.origin[0], mean.span * of_p.span[0]
    mean = replace(mean, origin=float(origin), span=float(span))
    inputs, targets = np.hstack([residual.inputs, u]), residual.targets + mean(u[:, 0])
    return replace(PosteriorWithPrior(inputs, targets, *_settings(residual)), mean=mean), both


def _settings(posterior: Posterior) -> list[Any]:
    """The fields that follow the inputs and the targets."""
    return [getattr(posterior, field.name) for field in fields(Posterior)[2:]]
