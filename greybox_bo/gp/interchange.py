"""Read a fitted scikit-learn `GaussianProcessRegressor`."""

import math

import numpy as np
from sklearn.base import BaseEstimator

from greybox_bo.gp.kernels import SMOOTHNESS
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.transforms import Transform


def read(regressor: BaseEstimator) -> tuple[Posterior, Transform]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    if not isinstance(regressor, GaussianProcessRegressor) or not hasattr(regressor, "alpha_"):
        raise ValueError("expected a fitted GaussianProcessRegressor. Call its fit() first.")
    inputs = np.array(regressor.X_train_, dtype=float)
    targets = np.array(regressor.y_train_, dtype=float).reshape(len(inputs), -1)
    if targets.shape[1] != 1:
        raise ValueError(f"the regressor has {targets.shape[1]} outputs. Fit one for each.")

    def terms(kernel: kernels.Kernel) -> list[list[kernels.Kernel]]:
        """The kernel as a sum of products."""
        if isinstance(kernel, kernels.Sum):
            return terms(kernel.k1) + terms(kernel.k2)
        if isinstance(kernel, kernels.Product):
            return [a + b for a in terms(kernel.k1) for b in terms(kernel.k2)]
        return [[kernel]]

    bias, white, radial = 0.0, 0.0, []
    for term in terms(regressor.kernel_):
        weight = math.prod(k.constant_value for k in term if type(k) is kernels.ConstantKernel)
        rest = [k for k in term if type(k) is not kernels.ConstantKernel]
        if not rest:
            bias += weight
        elif len(rest) == 1 and type(rest[0]) is kernels.WhiteKernel:
            white += weight * rest[0].noise_level
        else:
            radial += [(weight, k) for k in rest]
    signal, kernel = radial[0] if len(radial) == 1 else (0.0, None)
    nu = getattr(kernel, "nu", math.inf)
    if type(kernel) not in (kernels.RBF, kernels.Matern) or nu not in SMOOTHNESS:
        raise ValueError(
            f"the kernel {regressor.kernel_} has no grey-box form. Use one Matern (nu 1.5 or 2.5) "
            "or RBF, with any ConstantKernel and WhiteKernel."
        )
    lengths = np.ones(inputs.shape[1]) * kernel.length_scale  # type: ignore[union-attr]
    noise = np.full(len(inputs), white) + regressor.alpha
    # scikit-learn has no public name for what normalize_y subtracts and divides by.
    shift, rate = (np.ravel(v)[0] for v in (regressor._y_train_mean, regressor._y_train_std))
    posterior = Posterior(inputs, targets[:, 0], noise, lengths, signal, nu, bias, white)
    return posterior, Transform(shift=shift, rate=rate)
