"""A GP's place in a Pyomo model, which a refitted GP can take over without any rebuilding.

The grey box holds the latent GP on its unit box. Scaling, transform and clipping are Pyomo
algebra around it, with mutable Params.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from greybox_bo.gp import algebra
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.process import GaussianProcess
from greybox_bo.gp.transforms import KINDS, link
from greybox_bo.nlp.maps import Jet, MapGreyBox
from greybox_bo.nlp.types import Block, Expression

# "reusable" takes any later GP. The others show only the present one, and so read more plainly.
Form = Literal["reusable", "grey box", "algebra"]

CLIP_ROUNDING = 1e-5  # of the data's scale; keeps the clipped value smooth and strictly inside
LOG_REACH = 0.1  # of the least value seen: how far down an unbounded input's logarithm is followed
FLOOR_ROUNDING = 1e-3  # of that floor


class LatentMap:
    """Outputs: the latent mean, its standard deviation, and the mean's `slopes`.

    The variance has a floor, so its root is smooth. As an output the deviation has no domain to
    leave, whereas a solver's trial value of a variance can turn negative under a root.
    """

    posterior: Posterior

    def __init__(self, slopes: Sequence[int]) -> None:
        self.slopes = list(slopes)

    def __call__(self, points: np.ndarray, order: int, needed: int = 2) -> Jet:
        jet = self.posterior.moments(points, order, self.slopes, mean_only=needed == 1)
        if needed == 1:
            return jet
        jet.value[:, 1] = std = np.sqrt(jet.value[:, 1])
        if order >= 1:
            jet.jacobian[:, 1] = slope = jet.jacobian[:, 1] / (2 * std[:, None])
        if order == 2:
            outer = slope[:, :, None] * slope[:, None]
            jet.hessian[:, 1] = (jet.hessian[:, 1] / 2 - outer) / std[:, None, None]
        return jet


class Embedding:
    """Puts the GP's Params on `block`; `attach` then evaluates it at any number of places."""

    def __init__(self, block: Block, gp: GaussianProcess, form: Form) -> None:
        self.block, self._form = block, form
        self._inputs = range(len(gp.scaling_.span))
        self._kinds = KINDS if form == "reusable" else (gp.transform_.kind,)
        none = [False] * len(self._inputs)
        self._may_be_logged = np.logical_or(gp.positive_inputs or none, gp.log_inputs or none)
        lower = np.array(gp.input_bounds or [(None, None)] * len(none), dtype=float)[:, 0]
        self._may_vanish = self._may_be_logged & ~(lower > 0)
        self._maps: dict[tuple[int, ...], LatentMap] = {}
        parameter = partial(pyo.Param, mutable=True, within=pyo.Reals, initialize=0.0)
        block.origin, block.span, block.logged = (parameter(self._inputs) for _ in range(3))
        block.floor = parameter(self._inputs)
        block.factor, block.shift, block.rate = (parameter(self._kinds) for _ in range(3))
        block.offset, block.rounding = parameter(), parameter()
        self.update(gp)

    def update(self, gp: GaussianProcess) -> None:
        block, transform = self.block, gp.transform_
        self._posterior = gp.posterior_
        for function in self._maps.values():
            function.posterior = gp.posterior_
        for j in self._inputs:
            for name in ("origin", "span", "logged"):
                block.component(name)[j].value = float(getattr(gp.scaling_, name)[j])
        least = gp.scaling_.inverse(gp.posterior_.inputs.min(axis=0))
        for j in np.flatnonzero(self._may_vanish).tolist():
            block.floor[j] = LOG_REACH * float(least[j] * gp.scaling_.logged[j])
        block.offset = float(transform.offset)
        for kind in self._kinds:
            for name in ("factor", "shift", "rate"):
                value = getattr(transform, name) if kind == transform.kind else 0.0
                block.component(name)[kind].value = float(value)
        slopes = transform.output(gp.posterior_.targets, 1)
        block.rounding = CLIP_ROUNDING * float(np.min(slopes))

    def attach(
        self, block: Block, inputs: Sequence[Expression], slopes: Sequence[int] = ()
    ) -> pyo.Var:
        """Add `block.latent` at these input expressions, and return its outputs.

        They are "mean", "std", and "slope<j>" (along `feature(j, ...)`) for each j in `slopes`.
        """
        names = [f"u{j}" for j in self._inputs]
        outputs = ["mean", "std", *(f"slope{j}" for j in slopes)]
        if self._form == "algebra":
            block.latent = pyo.Block()
            algebra.write(block.latent, self._posterior, names, outputs, slopes)
        else:
            function = self._maps.setdefault(tuple(slopes), LatentMap(slopes))
            function.posterior = self._posterior
            block.latent = ExternalGreyBoxBlock()
            block.latent.set_external_model(MapGreyBox(function, names, outputs))
        block.scaled_input = pyo.Constraint(self._inputs)
        for j, name in enumerate(names):
            feature = self.feature(j, self._held(j, inputs[j]))
            block.scaled_input[j] = block.latent.inputs[name] == feature
        return block.latent.outputs

    def mean(self, inputs: Sequence[Expression]) -> Expression:
        """The modelled quantity at the latent mean, as plain algebra. It can be written once."""
        block = self.block
        block.feature = pyo.Expression(self._inputs)
        for j in self._inputs:
            block.feature[j] = self.feature(j, self._held(j, inputs[j]))
        latent = algebra.mean(block, self._posterior, list(block.feature.values()))
        block.latent_mean = pyo.Expression(expr=latent)
        block.mean = pyo.Expression(expr=self.output(block.latent_mean))
        return block.mean

    def feature(self, j: int, value: Expression) -> Expression:
        """Input j as the latent GP sees it."""
        logged = self.block.logged[j]
        if self._form != "reusable":
            value = pyo.log(value) if logged.value else value
        elif self._may_be_logged[j]:
            value = (1 - logged) * value + pyo.log(logged * value + (1 - logged))
        return (value - self.block.origin[j]) / self.block.span[j]

    def steepness(self, j: int, latent: Block) -> Expression:
        """The slope of feature j with respect to its input, where the block `latent` is."""
        b = self.block
        if not self._may_be_logged[j]:
            return 1 / b.span[j]
        unscaled = b.origin[j] + b.span[j] * latent.inputs[f"u{j}"]
        return pyo.exp(-b.logged[j] * unscaled) / b.span[j]

    def output(self, latent: Expression, order: int = 0) -> Expression:
        """The modelled quantity at a latent value (order 0), or its slope there (order 1)."""
        b = self.block
        total = sum(
            b.factor[k] * b.rate[k] ** order * link(k, b.shift[k] + b.rate[k] * latent, order, pyo)
            for k in self._kinds
        )
        return total + b.offset if order == 0 else total

    def clipped(self, value: Expression, lower: float | None, upper: float | None) -> Expression:
        """min(max(value, lower), upper), with rounded corners."""
        rounding = self.block.rounding
        below = 0 if lower is None else _excess(lower - value, rounding)
        above = 0 if upper is None else _excess(value - upper, rounding)
        return value + below - above

    def _held(self, j: int, value: Expression) -> Expression:
        """Keep a logged input above a floor: at zero, its logarithm and trend are infinite."""
        floor, logged = self.block.floor[j], self.block.logged[j]
        if not self._may_vanish[j] or (self._form != "reusable" and not logged.value):
            return value
        return value + logged * _excess(floor - value, FLOOR_ROUNDING * floor + (1 - logged))


def _excess(gap: Expression, rounding: Expression) -> Expression:
    """max(gap, 0), with a rounded corner."""
    return (pyo.sqrt(gap**2 + rounding**2) + gap) / 2
