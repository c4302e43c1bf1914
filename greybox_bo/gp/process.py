"""`GaussianProcess`: a scikit-learn regressor that can also stand in a Pyomo model."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from greybox_bo.gp import fitting, interchange, transforms
from greybox_bo.gp.kernels import SMOOTHNESS
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.transforms import Scaling, Transform
from greybox_bo.nlp.maps import Jet, MapGreyBox

logger = logging.getLogger(__name__)

TRANSFORM_COST = 2.0  # log odds against a transform: a few points always favour one by chance
FAR_BEHIND = 5.0  # log odds

Noise = float | Literal["learn"]
Bounds = tuple[float | None, float | None]


def check_settings(nu: float = 2.5, transform: str = "auto", noise: Noise = 0.0) -> None:
    if nu not in SMOOTHNESS:
        raise ValueError(f"nu={nu!r} has no smooth form here. Use 1.5, 2.5 or math.inf.")
    if transform not in ("auto", *transforms.KINDS):
        raise ValueError(f"transform={transform!r} is unknown. Use auto, none, log or logit.")
    if noise != "learn" and (isinstance(noise, str | bool) or not 0 <= noise < math.inf):
        raise ValueError(f"noise={noise!r} is neither a standard deviation nor 'learn'.")


class GaussianProcess(RegressorMixin, BaseEstimator):
    """An anisotropic Matérn GP of one quantity, fitted by marginal likelihood.

    Args:
        nu: the Matérn smoothness: 1.5, 2.5 or `math.inf`.
        transform: "none", "log", "logit", or "auto" for the one under which the data are likeliest.
        noise: the standard deviation of a measurement, in its units, or "learn".
        input_bounds: a (lower, upper) pair for each input; by default the range of the data.
        output_bounds: the range that "logit" maps onto the real line; by default (0, 1).
        positive_inputs: for each input, whether it is always positive. Under a transform the GP
            sees the logarithms of those, which makes a power law linear.
        trend: add a linear and a quadratic term in each input, of a size fitted to the data.
        priors: False fits as González and Zavala do: no priors, and unit signal variance.

    Under a transform, the "mean" is the image of the latent mean (so the median), and the
    deviation is the latent one times the transform's slope there.
    """

    posterior_: Posterior
    transform_: Transform
    scaling_: Scaling

    def __init__(
        self,
        *,
        nu: float = 2.5,
        transform: str = "auto",
        noise: Noise = 0.0,
        input_bounds: Sequence[Bounds] | None = None,
        output_bounds: Bounds = (None, None),
        positive_inputs: Sequence[bool] | None = None,
        trend: bool = True,
        priors: bool = True,
    ) -> None:
        self.nu = nu
        self.transform = transform
        self.noise = noise
        self.input_bounds = input_bounds
        self.output_bounds = output_bounds
        self.positive_inputs = positive_inputs
        self.trend = trend
        self.priors = priors

    def fit(
        self, X: Any, y: Any, *, warm_start: Mapping[str, list[float]] | None = None
    ) -> "GaussianProcess":
        """X is (n, inputs) and y is (n,). `warm_start` is an earlier fit's `hyperparameters_`."""
        check_settings(self.nu, self.transform, self.noise)
        x, y = _checked(X, y)
        if self.noise == 0:
            x, y = _merge_repeats(x, y)
        plain = self._scaling(x, logarithmic=False)
        used = fitting.representatives(plain(x), noisy=self.noise != 0)
        bounds: Any = tuple(np.array(self.output_bounds, dtype=float))
        options = transforms.candidates(self.transform, y, bounds, used)
        if not options:
            logger.warning("the data do not admit transform=%r; using none", self.transform)
            options = transforms.candidates("none", y, bounds, used)
        # The last winner first: it tells the others whether they are worth the effort.
        known = dict(warm_start or {})
        options.sort(key=lambda option: option.kind != next(iter(known), None))
        settings, best = fitting.Settings(self.nu, self.priors, self.trend), math.inf
        for transform in options:
            scaling = plain if transform.kind == "none" else self._scaling(x, logarithmic=True)
            t = transform.latent(y)
            stretch = np.broadcast_to(transform.output(t, 1), t.shape)
            noise = None if self.noise == "learn" else (self.noise / stretch) ** 2
            # The change of variables makes the costs comparable: all are densities of y.
            extra = np.log(stretch[used]).sum() + TRANSFORM_COST * (transform.kind != "none")
            warm, to_beat = np.array(known.get(transform.kind, ())), best + FAR_BEHIND - extra
            fit = fitting.fit(scaling(x), t, noise, settings, warm, used, to_beat)
            known[transform.kind] = fit.parameters.tolist()
            if fit.cost + extra < best or transform is options[0]:
                best = fit.cost + extra
                self.posterior_, self.transform_, self.scaling_ = fit.posterior, transform, scaling
        self.hyperparameters_ = {self.transform_.kind: known[self.transform_.kind]} | known
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean at each row of X, or (mean, standard deviation), noise excluded."""
        check_is_fitted(self)
        points = np.asarray(X, dtype=float)
        width = len(self.scaling_.span)
        if points.ndim != 2 or points.shape[1] != width:
            raise ValueError(f"X has shape {points.shape}; it must be (n, {width}).")
        mean, variance = self._moments(points, 0).value.T
        return (mean, np.sqrt(variance)) if return_std else mean

    def grey_box(self, input_names: Sequence[str] | None = None) -> MapGreyBox:
        """An `ExternalGreyBoxModel` with outputs "mean" and "variance", in the data's units."""
        check_is_fitted(self)
        width = len(self.scaling_.span)
        names = [f"x{i}" for i in range(width)] if input_names is None else list(input_names)
        if len(names) != width:
            raise ValueError(f"the GP has {width} inputs, but {len(names)} names were given.")
        return _StartedGreyBox(copy.copy(self), names)

    @classmethod
    def from_sklearn(cls, regressor: Any) -> "GaussianProcess":
        """The same predictions as a fitted scikit-learn `GaussianProcessRegressor`."""
        posterior, transform = interchange.read(regressor)
        gp = cls(nu=posterior.nu, transform="none", trend=False)
        gp.posterior_, gp.transform_ = posterior, transform
        unit_box = np.tile([0.0, 1.0], (len(posterior.lengths), 1))
        gp.scaling_ = Scaling.onto_unit_box(unit_box, np.zeros(len(unit_box), dtype=bool))
        return gp

    def _scaling(self, x: np.ndarray, logarithmic: bool) -> Scaling:
        box = np.array([x.min(axis=0), x.max(axis=0)]).T
        logged = np.zeros(len(box), dtype=bool)
        if self.input_bounds is not None:
            given = np.array(self.input_bounds, dtype=float)
            if given.shape != box.shape:
                raise ValueError(f"input_bounds needs {len(box)} (lower, upper) pairs.")
            box = np.where(np.isfinite(given), given, box)
        if logarithmic and self.positive_inputs is not None:
            if len(self.positive_inputs) != len(box):
                raise ValueError(f"positive_inputs needs {len(box)} entries, True or False.")
            logged = np.array(self.positive_inputs, bool) & (x > 0).all(axis=0) & (box[:, 0] > 0)
        return Scaling.onto_unit_box(box, logged)

    def _moments(self, points: np.ndarray, order: int, needed: int = 2) -> Jet:
        """Mean g(m) and variance g'(m)^2 v, from the latent m and v by the chain rule."""
        latent = self.posterior_.moments(self.scaling_(points), order)
        m, v = latent.value.T
        g0, g1, g2, g3 = (self.transform_.output(m, k) + np.zeros_like(m) for k in range(4))
        value = np.stack([g0, g1**2 * v], axis=1)
        if order == 0:
            return Jet(value)
        first = np.zeros((len(m), 2, 2))  # of each output, with respect to (m, v)
        first[:, 0, 0], first[:, 1, 0], first[:, 1, 1] = g1, 2 * g1 * g2 * v, g1**2
        jacobian, (slope, bend) = first @ latent.jacobian, self.scaling_.derivatives(points)
        if order == 1:
            return Jet(value, jacobian * slope[:, None])
        second = np.zeros((len(m), 2, 2, 2))
        second[:, 0, 0, 0], second[:, 1, 0, 0] = g2, 2 * (g2**2 + g1 * g3) * v
        second[:, 1, 0, 1] = second[:, 1, 1, 0] = 2 * g1 * g2
        hessian = np.einsum("poa,paij->poij", first, latent.hessian)
        hessian += np.einsum("poab,pai,pbj->poij", second, latent.jacobian, latent.jacobian)
        hessian *= slope[:, None, :, None] * slope[:, None, None]
        hessian += (jacobian * bend[:, None])[..., None] * np.eye(points.shape[1])
        return Jet(value, jacobian * slope[:, None], hessian)


class _StartedGreyBox(MapGreyBox):
    """Starts its block amid the data: far from them a GP is flat, and a solver would not move."""

    def __init__(self, gp: GaussianProcess, inputs: list[str]) -> None:
        super().__init__(gp._moments, inputs, ["mean", "variance"])
        self._centre = gp.scaling_.inverse(gp.posterior_.inputs.mean(axis=0))

    def finalize_block_construction(self, block: Any) -> None:
        for variable, centre in zip(block.inputs.values(), self._centre, strict=True):
            if variable.value is None:
                variable.set_value(float(centre), skip_validation=True)
        self.set_input_values([variable.value for variable in block.inputs.values()])
        for variable, value in zip(block.outputs.values(), self.evaluate_outputs(), strict=True):
            if variable.value is None:
                variable.set_value(float(value), skip_validation=True)


def _checked(X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if x.ndim != 2 or y.shape != x.shape[:1] or not x.size:
        raise ValueError(f"X must be (n, inputs) and y (n,); they are {x.shape} and {y.shape}.")
    for row in np.flatnonzero(~np.isfinite(x).all(axis=1) | ~np.isfinite(y)):
        raise ValueError(f"row {row} of the data holds NaN or infinity. Drop or mend it.")
    return x, y


def _merge_repeats(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without noise a point has one value: the mean of those measured there."""
    first: dict[bytes, int] = {}
    group = np.array([first.setdefault(row.tobytes(), i) for i, row in enumerate(x + 0.0)])
    kept = np.array(list(first.values()))
    return x[kept], np.bincount(group, y)[kept] / np.bincount(group)[kept]
