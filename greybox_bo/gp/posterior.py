"""A GP's latent posterior and its analytic derivatives, by dense matrix operations."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist

from greybox_bo.gp.kernels import matern
from greybox_bo.nlp.maps import Jet

logger = logging.getLogger(__name__)

JITTER = 1e-10  # of the signal variance
VARIANCE_FLOOR = 1e-14  # of the signal variance: rounding leaves no less
ENTRIES_AT_ONCE = 1 << 15  # of a (points, observations) array, so that it stays in the cache


def inverse_factor(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of the lower Cholesky factor; None if the matrix is not positive definite."""
    factor, failed = dpotrf(matrix, lower=True, clean=True)
    return None if failed else dtrtri(factor, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True, eq=False)
class Posterior:
    """A zero-mean GP with covariance `signal * matern + bias`, given `targets` at `inputs`."""

    inputs: np.ndarray  # (n, d)
    targets: np.ndarray  # (n,)
    noise: np.ndarray  # (n,) variances, jitter included
    lengths: np.ndarray  # (d,)
    signal: float
    nu: float
    bias: float = 0.0
    white: float = 0.0  # added to every predicted variance

    @cached_property
    def whitener(self) -> np.ndarray:
        """W with W'W the inverse of the data's covariance."""
        covariance, extra = self._covariance(self.inputs, 0)[0], 0.0
        while (factor := inverse_factor(covariance + np.diag(self.noise + extra))) is None:
            extra = max(100 * extra, JITTER * self.signal)
            logger.warning("a GP's covariance is singular; adding %.1e to its diagonal", extra)
        return factor

    @cached_property
    def weights(self) -> np.ndarray:
        return self.whitener.T @ (self.whitener @ self.targets)

    @cached_property
    def _scaled(self) -> np.ndarray:
        return self.inputs / self.lengths

    @property
    def prior_variance(self) -> float:
        return self.signal + self.bias + self.white

    def believing(self, points: np.ndarray) -> "Posterior":
        """As if the mean had been observed at `points`: the same mean, less variance there."""
        return replace(
            self,
            inputs=np.vstack([self.inputs, points]),
            targets=np.append(self.targets, self.moments(points, 0).value[:, 0]),
            noise=np.append(self.noise, np.full(len(points), np.median(self.noise))),
        )

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of each observation given the others (Rasmussen and Williams, 5.12)."""
        variance = 1 / (self.whitener**2).sum(axis=0)
        return self.targets - self.weights * variance, variance

    def moments(self, points: np.ndarray, order: int, slopes: Sequence[int] = ()) -> Jet:
        """Outputs: the mean, the variance, then the mean's slope along each input in `slopes`."""
        at_once = max(ENTRIES_AT_ONCE // len(self.inputs), 128)
        if len(points) <= at_once:
            return self._moments(points, order, slopes)
        starts = range(0, len(points), at_once)
        parts = [self._moments(points[i : i + at_once], order, slopes) for i in starts]
        return Jet(*map(np.concatenate, zip(*parts, strict=True)))

    def _covariance(self, points: np.ndarray, order: int) -> list[np.ndarray]:
        squared = cdist(points / self.lengths, self._scaled, "sqeuclidean")
        k = [self.signal * term for term in matern(self.nu, squared, order)]
        if self.bias:
            k[0] += self.bias
        return k

    def _moments(self, points: np.ndarray, order: int, slopes: Sequence[int]) -> Jet:
        count, width = points.shape
        alpha, curvature = self.weights, self.lengths**-2.0
        k = self._covariance(points, order + bool(slopes))
        whitened = k[0] @ self.whitener.T
        value = np.empty((count, 2 + len(slopes)))
        value[:, 0] = k[0] @ alpha
        variance = self.prior_variance - np.einsum("pi,pi->p", whitened, whitened)
        value[:, 1] = np.maximum(variance, 0.0) + VARIANCE_FLOOR * self.signal
        for row, j in enumerate(slopes, 2):
            value[:, row] = (k[1] * (points[:, j, None] - self.inputs[:, j])) @ alpha * curvature[j]
        if order == 0:
            return Jet(value)

        d = (points[:, :, None] - self.inputs.T) * curvature[:, None]  # (points, d, n)
        d_t, diagonal = d.transpose(0, 2, 1), np.diag(curvature)

        def second(coefficients: np.ndarray, i: int = 1) -> np.ndarray:
            """Sum over the data of coefficient * (k_(i+1) d d' + k_i / length^2)."""
            outer = (d * (coefficients * k[i + 1])[:, None]) @ d_t
            return outer + (coefficients * k[i]).sum(axis=1)[:, None, None] * diagonal

        dk = d * k[1][:, None]
        beta = whitened @ self.whitener
        jacobian = np.empty((*value.shape, width))
        jacobian[:, 0] = dk @ alpha
        jacobian[:, 1] = -2 * (dk @ beta[:, :, None])[:, :, 0]
        if slopes or order == 2:
            mean_hessian = second(alpha)
            jacobian[:, 2:] = mean_hessian[:, slopes]
        if order == 1:
            return Jet(value, jacobian)

        hessian = np.empty((*jacobian.shape, width))
        hessian[:, 0] = mean_hessian
        turned = (dk.reshape(count * width, -1) @ self.whitener.T).reshape(dk.shape)
        hessian[:, 1] = -2 * (turned @ turned.transpose(0, 2, 1) + second(beta))
        for row, j in enumerate(slopes, 2):
            hessian[:, row] = second(alpha * d[:, j], 2)
            cross = (d * k[2][:, None]) @ alpha * curvature[j]
            hessian[:, row, j] += cross
            hessian[:, row, :, j] += cross
        return Jet(value, jacobian, hessian)
