"""`GaussianProcess`: a scikit-learn regressor that can also stand in a Pyomo model."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, TransformerTags
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from greybox_bo.gp import fitting, interchange, prior, readings, replicates, tails, transforms
from greybox_bo.gp.data import Noise, TrainingSet
from greybox_bo.gp.kernels import SMOOTHNESS
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.selection import Selection
from greybox_bo.gp.transforms import Scaling, Transform
from greybox_bo.nlp.maps import Jet, MapGreyBox
from greybox_bo.nlp.types import GreyBox

logger = logging.getLogger(__name__)

Bounds = tuple[float | None, float | None]


def check_settings(nu: float = 2.5, transform: str = "auto", noise: Noise = 0.0) -> None:
    if nu not in SMOOTHNESS:
        raise ValueError(f"nu={nu!r} has no smooth form here. Use 1.5, 2.5 or math.inf.")
    if transform not in ("auto", *transforms.KINDS):
        raise ValueError(
            f"transform={transform!r} is unknown. Use auto, none, log, logit or asinh."
        )
    if noise in ("auto", "learn"):
        return
    if isinstance(noise, str | bool) or not 0 <= noise < math.inf:
        raise ValueError(f"noise={noise!r} is not a standard deviation, 'auto' or 'learn'.")


class GaussianProcess(RegressorMixin, BaseEstimator):
    """A Gaussian process (GP): a regression of one quantity that also says how sure it is.

    A study fits one for each intermediate. By itself it is a scikit-learn regressor, and `grey_box`
    puts it into a Pyomo model. Its kernel is a Matérn with a length scale for each input.

    Under a transform, the "mean" is the image of the latent mean (so the median), and the
    deviation is the latent one times the transform's slope there.

    Args:
        nu: the Matérn smoothness: 1.5, 2.5 or `math.inf`.
        transform: "none", "log", "logit", "asinh" (for either sign over many decades), or "auto"
            for the one under which the data are likeliest.
        noise: the standard deviation of a measurement, in its units; "learn" to estimate it; or
            "auto" to take the data as exact unless they are far likelier with noise.
        input_bounds: a (lower, upper) pair for each input; by default the range of the data.
        output_bounds: the range that "logit" maps onto the real line; by default (0, 1). If it
            reaches beyond 0, as (-inf, inf) does, "auto" takes no logarithm of data of one sign.
        positive_inputs: for each input, whether it is always positive. The GP takes the logarithm
            of such an input if the data favour that, as they do in a power law.
        log_inputs: for each input, whether to take its logarithm in any case.
        categories: for each choice, the columns that are 1 or 0 for its options. They share a
            length scale, so what is learned of one option carries over to the others.
        trend: whether to add a linear and a quadratic term in each input, sized to fit the data.
        priors: whether the hyperparameters have priors. False fits by plain marginal likelihood, as
            González and Zavala do, and takes `noise="auto"` as 0. The signal variance of the
            standardised data is then 1, unless the noise is known: in that case it is fitted.

    Attributes:
        noise_ (float): the standard deviation of a typical reading, declared or found; 0 for exact
            data.
        rounding_ (float): the step to which the readings were rounded, if that explains their
            scatter.
        hyperparameters_ (dict): what the fit found, for the `warm_start` of a later one.

    Examples:
        >>> import numpy as np
        >>> import greybox_bo as gbo
        >>> T = np.linspace(300, 400, 9)
        >>> gp = gbo.GaussianProcess().fit(T[:, None], np.sin((T - 300) / 40))
        >>> mean, std = gp.predict([[320.0]], return_std=True)
        >>> print(f"{mean[0]:.2f} for a true {np.sin(0.5):.2f}", std[0] < 0.01)
        0.48 for a true 0.48 True
    """

    posterior_: Posterior
    transform_: Transform
    scaling_: Scaling
    # A GP that was converted or loaded, and not fitted here, keeps these.
    noise_ = rounding_ = 0.0
    _data: TrainingSet | None = None

    def __init__(
        self,
        *,
        nu: float = 2.5,
        transform: str = "auto",
        noise: Noise = "auto",
        input_bounds: Sequence[Bounds] | None = None,
        output_bounds: Bounds = (None, None),
        positive_inputs: Sequence[bool] | None = None,
        log_inputs: Sequence[bool] | None = None,
        categories: Sequence[Sequence[int]] = (),
        trend: bool = True,
        priors: bool = True,
    ) -> None:
        self.nu = nu
        self.transform = transform
        self.noise = noise
        self.input_bounds = input_bounds
        self.output_bounds = output_bounds
        self.positive_inputs = positive_inputs
        self.log_inputs = log_inputs
        self.categories = categories
        self.trend = trend
        self.priors = priors

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        std: ArrayLike | None = None,
        warm_start: Mapping[str, list[float]] | None = None,
    ) -> "GaussianProcess":
        """Fit the GP to data.

        Args:
            X: the inputs, as an array or a DataFrame of shape (n, inputs).
            y: the readings, of shape (n,).
            std: each reading's own error as a standard deviation, of shape (n,). Where it is NaN,
                `noise` holds.
            warm_start: an earlier fit's `hyperparameters_`, to start from.

        Returns:
            This GP.

        Raises:
            ValueError: if an option is invalid, the shapes differ, or a value is NaN or infinite.
        """
        check_settings(self.nu, self.transform, self.noise)
        self._data = self._training_set(*_checked(X, y))
        if std is not None:
            self._data = self._with_errors(self._data, np.asarray(std, dtype=float))
        validate_data(self, X, skip_check_array=True)  # records the columns' number and names
        self.__dict__.pop("outliers_", None)
        if not self._fit(self._data, warm_start or {}):
            logger.warning("the data do not admit transform=%r; using none", self.transform)
        return self

    @cached_property
    def outliers_(self) -> np.ndarray:
        """The rows whose readings are far from what the others suggest.

        None is dropped from the fit. Finding them can take further fits.
        """
        check_is_fitted(self)
        if self._data is None:
            return np.empty(0, dtype=int)

        def refit(data: TrainingSet) -> readings.Fit:
            gp = copy.copy(self)
            gp._fit(data, {})
            return readings.Fit(gp.posterior_, gp.transform_, gp.scaling_)

        fit = readings.Fit(self.posterior_, self.transform_, self.scaling_)
        return readings.outliers(self._data, fit, refit)

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Predict the quantity at new inputs.

        Args:
            X: the inputs, of shape (n, inputs). If the GP was fitted to a DataFrame, another must
                have the same columns in the same order.
            return_std: whether to return the standard deviations too. They exclude the noise.

        Returns:
            The means, of shape (n,). With `return_std`, the means and the standard deviations.

        Raises:
            ValueError: if the GP is not fitted, the columns differ, or a value is NaN or infinite.
        """
        check_is_fitted(self)
        if hasattr(X, "columns") and hasattr(self, "feature_names_in_"):
            validate_data(self, X, reset=False, skip_check_array=True)
        points, width = _matrix(X), len(self.scaling_.span)
        if points.shape[1] != width:
            raise ValueError(
                f"X has {points.shape[1]} features, but GaussianProcess is expecting {width} "
                f"features as input: its shape must be (n, {width})."
            )
        if bad := np.flatnonzero(~np.isfinite(points).all(axis=1)).tolist():
            raise ValueError(f"row {bad[0]} of X holds NaN or infinity. Drop or mend it.")
        mean, variance = mean_and_variance(self, points)
        return (mean, np.sqrt(variance)) if return_std else mean

    def grey_box(self, input_names: Sequence[str] | None = None) -> MapGreyBox:
        """Make a grey-box model of this GP, for Pyomo's `ExternalGreyBoxBlock`.

        Args:
            input_names: a name for each input, in the order of the data's columns. By default "x0",
                "x1" and so on.

        Returns:
            An `ExternalGreyBoxModel` with the outputs "mean" and "variance", in the data's units,
                and with exact first and second derivatives. A later `fit` does not change it.

        Raises:
            ValueError: if the GP is not fitted, or the names do not fit its inputs.
        """
        check_is_fitted(self)
        width = len(self.scaling_.span)
        names = [f"x{i}" for i in range(width)] if input_names is None else list(input_names)
        if len(names) != width:
            raise ValueError(f"the GP has {width} inputs, but {len(names)} names were given.")
        check_input_order(self, names)
        return _StartedGreyBox(copy.copy(self), names)

    @classmethod
    def from_sklearn(cls, regressor: BaseEstimator) -> "GaussianProcess":
        """Take over a GP that scikit-learn has fitted.

        Args:
            regressor: a fitted `GaussianProcessRegressor` of one output. Its kernel has one
                `Matern` (nu 1.5 or 2.5) or `RBF`, with any `ConstantKernel` and `WhiteKernel`.

        Returns:
            A GP that makes the same predictions.

        Raises:
            ValueError: if the regressor is not of that kind.
        """
        posterior, transform = interchange.read(regressor)
        gp = cls(nu=posterior.nu, transform="none", trend=False)
        gp.posterior_, gp.transform_ = posterior, transform
        unit_box = np.tile([0.0, 1.0], (len(posterior.lengths), 1))
        gp.scaling_ = Scaling.onto_unit_box(unit_box, np.zeros(len(unit_box), dtype=bool))
        return gp

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # scikit-learn's checks take whatever has a `transform` for a transformer, and need these.
        tags.transformer_tags = TransformerTags(preserves_dtype=[])
        return tags

    def _training_set(self, x: np.ndarray, y: np.ndarray) -> TrainingSet:
        box = np.array([x.min(axis=0), x.max(axis=0)]).T
        if self.input_bounds is not None:
            given = np.array(self.input_bounds, dtype=float)
            if given.shape != box.shape:
                raise ValueError(f"input_bounds needs {len(box)} (lower, upper) pairs.")
            box = np.where(np.isfinite(given), given, box)

        def flags(keyword: str) -> np.ndarray:
            if (given := getattr(self, keyword)) is not None and len(given) != len(box):
                raise ValueError(f"{keyword} needs {len(box)} entries, True or False.")
            return np.zeros(len(box), bool) if given is None else np.array(given, bool)

        positive, logged = (x > 0).all(axis=0) & (box[:, 0] > 0), flags("log_inputs")
        if bad := np.flatnonzero(logged & ~positive).tolist():
            raise ValueError(f"input {bad[0]} is among the log_inputs, but is not always positive.")
        # Without priors, a comparison of models would always favour the one with more parameters.
        noise = 0.0 if self.noise == "auto" and not self.priors else self.noise
        return TrainingSet(x, y, noise, box, logged, flags("positive_inputs") & positive & ~logged)

    def _with_errors(self, data: TrainingSet, stds: np.ndarray) -> TrainingSet:
        """Readings that state no error have the declared noise, or that which they alone show."""
        if stds.shape != data.y.shape or (stds < 0).any() or np.isinf(stds).any():
            raise ValueError("std needs a finite number of at least 0, or NaN, for each reading.")
        if (is_open := np.isnan(stds)).all():
            return data
        noise = data.noise
        if isinstance(noise, str) and is_open.any():
            others = copy.copy(self)
            others._fit(data.at(np.flatnonzero(is_open)), {})
            noise = others.noise_
        stds = np.where(is_open, 0.0 if isinstance(noise, str) else noise, stds)
        if not stds.any():
            return replace(data, noise=0.0)
        return replace(data, noise=float(np.median(stds[stds > 0])), stds=stds)

    def _fit(self, data: TrainingSet, warm: Mapping[str, list[float]]) -> bool:
        """Fit, and return False if the data do not admit the transform that was asked for."""
        if data.noise in (0, "auto", "learn") and data.has_replicates:
            data = data.without_copies(float(np.median(readings.typed_steps(data.y))))
        data = data.merged() if data.noise == 0 else data
        bounds = tuple(np.array(self.output_bounds, dtype=float))
        used = data.used(scattered=not data.varies(scattered=False))
        typical = np.flatnonzero(np.isin(data.settings, used)) if data.has_replicates else used
        categories = tuple(map(tuple, self.categories))
        settings = fitting.Settings(self.nu, self.priors, self.trend, categories)
        asinh = None
        if self.transform in ("auto", "asinh"):
            asinh = tails.likeliest(data, used, bounds, settings, self.transform == "asinh")
        admitted = transforms.options(self.transform, data.y, bounds, typical, asinh)
        options = admitted or transforms.options("none", data.y, bounds, typical)
        if self.transform == "auto" and isinstance(data.noise, str):
            options = {k: o for k, o in options.items() if not replicates.contradict(data, o)}
        if self.transform == "auto":
            options = {k: o for k, o in options.items() if data.admits_its_errors(o.transform)}
        if data.prior is not None:
            options = prior.options(options, data.y, data.prior, typical)
        selection = Selection(data, options, settings, warm)
        best = selection.best()
        self.hyperparameters_ = selection.hyperparameters(best)
        self.transform_, self.scaling_ = best.transform, best.scaling
        option = options[best.form.kind]
        inputs, targets = best.scaling(data.x), option.targets(data.y, data.prior)
        self.posterior_ = best.likelihood.posterior(best.parameters, inputs, targets, best.noise)
        if data.prior is not None:
            self.posterior_, self.scaling_ = prior.attached(
                self.posterior_, self.scaling_, option.mean, data.prior
            )
        learned = math.sqrt(best.likelihood.nugget(best.parameters))
        self.noise_, self.rounding_ = readings.scatter(data, best.transform, learned)
        return bool(admitted)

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
        jacobian = first @ latent.jacobian
        slope, bend = self.scaling_.derivatives(points)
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


class ProcessWithPrior(GaussianProcess):
    """A GP whose last input, a shortcut model's value, is its prior mean if the data agree."""

    @property
    def use_of_prior(self) -> str:
        """What is learned: such as the "difference" or the "ratio"; "" if it is set aside."""
        assert isinstance(self.posterior_, prior.PosteriorWithPrior)
        words = {"none": "difference", "log": "ratio", "logit": "odds ratio"}
        words["asinh"] = "ratio of large values and the difference of small ones"
        return words[self.transform_.kind] if self.posterior_.mean.weight else ""

    def _fit(self, data: TrainingSet, warm: Mapping[str, list[float]]) -> bool:
        return super()._fit(data.with_last_input_as_prior(), warm)


class _StartedGreyBox(MapGreyBox):
    """Starts its block amid the data: far from them a GP is flat, and a solver would not move."""

    def __init__(self, gp: GaussianProcess, inputs: list[str]) -> None:
        super().__init__(gp._moments, inputs, ["mean", "variance"])
        self._centre = gp.scaling_.inverse(gp.posterior_.inputs.mean(axis=0))

    def finalize_block_construction(self, block: GreyBox) -> None:
        for variable, centre in zip(block.inputs.values(), self._centre, strict=True):
            if variable.value is None:
                variable.set_value(float(centre), skip_validation=True)
        self.set_input_values([variable.value for variable in block.inputs.values()])
        for variable, value in zip(block.outputs.values(), self.evaluate_outputs(), strict=True):
            if variable.value is None:
                variable.set_value(float(value), skip_validation=True)


def mean_and_variance(gp: GaussianProcess, points: np.ndarray) -> np.ndarray:
    """(2, N), without `predict`'s checks: a point that holds NaN gives NaN."""
    return gp._moments(points, 0).value.T


def check_input_order(gp: GaussianProcess, names: Sequence[str]) -> None:
    """Refuse names that are the GP's own column names, but in other places."""
    own = list(getattr(gp, "feature_names_in_", ()))
    if any(name in own and own[j] != name for j, name in enumerate(names)):
        raise ValueError(f"the GP was fitted to the columns {own}. Name its inputs in that order.")


def _matrix(X: ArrayLike) -> np.ndarray:
    if isinstance(X, np.ndarray) and X.dtype == float and X.ndim == 2 and X.shape[1]:
        return np.asarray(X)  # scikit-learn's checks take as long as a small fit
    return check_array(X, dtype=float, ensure_all_finite=False, ensure_min_samples=0)


def _checked(X: ArrayLike, target: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    if target is None:
        raise ValueError("GaussianProcess requires y to be passed, but the target y is None.")
    x, y = _matrix(X).copy(), np.asarray(target)
    if y.dtype != float or y.ndim != 1:
        y = column_or_1d(y, dtype=float, warn=True)
    if y.shape != x.shape[:1] or not len(y):
        raise ValueError(f"X must be (n, inputs) and y (n,); they are {x.shape} and {y.shape}.")
    if bad := np.flatnonzero(~np.isfinite(x).all(axis=1) | ~np.isfinite(y)).tolist():
        raise ValueError(f"row {bad[0]} of the data holds NaN or infinity. Drop or mend it.")
    return x, y.copy()
