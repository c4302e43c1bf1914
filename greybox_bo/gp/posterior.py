"""A GP's latent posterior and its analytic derivatives, by dense matrix operations."""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist

from greybox_bo.gp.kernels import matern
from greybox_bo.nlp.maps import Jet

logger = logging.getLogger(__name__)

JITTER = 1e-10  # of the signal variance
VARIANCE_FLOOR = 1e-13  # of the prior variance: rounding leaves no less
ENTRIES_AT_ONCE = 1 << 15  # of a (points, observations) array, so that it stays in the cache
# The outputs, the trend's basis, k0 to k_order, and the whitened covariances.
_Values = tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]


def inverse_factor(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of the lower Cholesky factor; None if the matrix is not positive definite."""
    factor, failed = dpotrf(matrix, lower=True, clean=True)
    return None if failed else dtrtri(factor, lower=True, overwrite_c=True)[0]


def trend_basis(points: np.ndarray) -> np.ndarray:
    """(N, 2d): c and then c^2, where c = 2u - 1 runs from -1 to 1 over the unit box."""
    centred = 2 * points - 1
    return np.concatenate([centred, centred * centred], axis=1)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A zero-mean GP given `targets` at `inputs`. With c as in `trend_basis`, its covariance is

    signal * matern + bias + sum_j (linear * c_j c'_j + quadratic * c_j^2 c'_j^2)
    """

    inputs: np.ndarray  # (n, d)
    targets: np.ndarray  # (n,)
    noise: np.ndarray  # (n,) variances, jitter included
    lengths: np.ndarray  # (d,)
    signal: float
    nu: float
    bias: float = 0.0
    white: float = 0.0  # added to every predicted variance
    linear: float = 0.0
    quadratic: float = 0.0

    @cached_property
    def whitener(self) -> np.ndarray:
        """W with W'W the inverse of the data's covariance."""
        covariance = self._covariance(self.inputs, trend_basis(self.inputs), 0)[0]
        extra = 0.0
        while (factor := inverse_factor(covariance + np.diag(self.noise + extra))) is None:
            extra = max(100 * extra, JITTER * self.signal)
            logger.warning("a GP's covariance is singular; adding %.1e to its diagonal", extra)
        return factor

    @cached_property
    def weights(self) -> np.ndarray:
        return self.whitener.T @ (self.whitener @ self.targets)

    @property
    def misfit(self) -> float:
        """The targets' squared length under their covariance."""
        return float(self.targets @ self.weights)

    @cached_property
    def trend_variances(self) -> np.ndarray:
        return np.repeat([self.linear, self.quadratic], len(self.lengths))

    @cached_property
    def trend_covariances(self) -> np.ndarray:
        """(2d, n): a point's basis times this is the trend's covariance with the data."""
        return self.trend_variances[:, None] * trend_basis(self.inputs).T

    @cached_property
    def variance_floor(self) -> float:
        return VARIANCE_FLOOR * (self.signal + self.bias + float(self.trend_variances.sum()))

    @cached_property
    def _scaled(self) -> np.ndarray:
        return self.inputs / self.lengths

    @cached_property
    def _curvature(self) -> np.ndarray:
        return self.lengths**-2.0

    @cached_property
    def _latest(self) -> dict[Hashable, _Values]:
        return {}

    def with_fantasies(self, points: np.ndarray) -> "Posterior":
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

    def moments(
        self, points: np.ndarray, order: int, slopes: Sequence[int] = (), mean_only: bool = False
    ) -> Jet:
        """Outputs: the mean, the variance, then the mean's slope along each input in `slopes`."""
        evaluate = self._mean if mean_only and order < 2 else self._moments
        at_once = max(ENTRIES_AT_ONCE // len(self.inputs), 128)
        if len(points) <= at_once:
            return evaluate(points, order, slopes)
        starts = range(0, len(points), at_once)
        parts = [evaluate(points[i : i + at_once], order, slopes) for i in starts]
        return Jet(*map(np.concatenate, zip(*parts, strict=True)))

    def _covariance(self, points: np.ndarray, basis: np.ndarray, order: int) -> list[np.ndarray]:
        """The covariance with the data, (N, n), followed by the Matérn part's k1 to k_order."""
        scaled = points / self.lengths
        if len(points) == 1:  # cdist's checks take longer than one row does
            gaps = scaled - self._scaled
            squared = np.vecdot(gaps, gaps)[None]
        else:
            squared = cdist(scaled, self._scaled, "sqeuclidean")
        k = matern(self.nu, squared, order, scale=self.signal)
        k[0] = k[0] + self.bias + basis @ self.trend_covariances
        return k

    def _slopes(self, points: np.ndarray, k1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled differences to the data and the covariance's gradient, each (N, d, n)."""
        d = (points[:, :, None] - self.inputs.T) * self._curvature[:, None]
        linear, quadratic = self.trend_covariances.reshape(2, len(self.lengths), -1)
        return d, d * k1[:, None] + (2 * linear + (8 * points - 4)[:, :, None] * quadratic)

    def _mean(self, points: np.ndarray, order: int, _: Sequence[int]) -> Jet:
        k = self._covariance(points, trend_basis(points), order)
        mean = (k[0] @ self.weights)[:, None]
        if order == 0:
            return Jet(mean)
        return Jet(mean, (self._slopes(points, k[1])[1] @ self.weights)[:, None])

    def _values(self, points: np.ndarray, order: int, slopes: Sequence[int]) -> _Values:
        """The outputs, and what their derivatives up to `order` are made of."""
        count, width = points.shape
        alpha, curvature, basis = self.weights, self._curvature, trend_basis(points)
        k = self._covariance(points, basis, order + 1 if slopes else order)
        whitened = k[0] @ self.whitener.T
        value = np.empty((count, 2 + len(slopes)))
        value[:, 0] = k[0] @ alpha
        prior = (basis * basis) @ self.trend_variances + (self.signal + self.bias + self.white)
        value[:, 1] = np.maximum(prior - np.vecdot(whitened, whitened), 0.0) + self.variance_floor
        for row, j in enumerate(slopes, 2):
            radial = (k[1] * (points[:, j, None] - self.inputs[:, j])) @ alpha * curvature[j]
            first, second = self.trend_covariances[j::width] @ alpha
            value[:, row] = radial + 2 * first + 4 * second * basis[:, j]
        return value, basis, k, whitened

    def _values_at_one(self, point: np.ndarray, slopes: Sequence[int]) -> _Values:
        """Cached, since a solver asks for derivatives where it has just asked for values."""
        key = point.tobytes(), tuple(slopes)
        if (found := self._latest.get(key)) is None:
            self._latest.clear()
            found = self._latest[key] = self._values(point, 2, slopes)
        return found[0].copy(), *found[1:]

    def _moments(self, points: np.ndarray, order: int, slopes: Sequence[int]) -> Jet:
        count, width = points.shape
        if count == 1:
            value, basis, k, whitened = self._values_at_one(points, slopes)
        else:
            value, basis, k, whitened = self._values(points, order, slopes)
        if order == 0:
            return Jet(value)

        alpha, curvature = self.weights, self._curvature
        c, quadratic = basis[:, :width], self.trend_covariances[width:]
        d, dk = self._slopes(points, k[1])

        def bend(coefficients: np.ndarray, i: int, diagonal: np.ndarray | float) -> np.ndarray:
            """diag(diagonal) + the data's sum of coefficient * (k_(i+1) d d' + k_i / length^2)."""
            result = (d * (coefficients * k[i + 1])[:, None]) @ d.mT
            along = np.vecdot(coefficients, k[i])[:, None] * curvature + diagonal
            result.reshape(count, -1)[:, :: width + 1] += along
            return result

        beta = whitened @ self.whitener
        jacobian = np.empty((*value.shape, width))
        jacobian[:, 0] = dk @ alpha
        prior_slope = c * (4 * self.linear + 8 * self.quadratic * basis[:, width:])
        jacobian[:, 1] = prior_slope - 2 * np.vecdot(dk, beta[:, None])
        if slopes or order == 2:
            mean_hessian = bend(alpha, 1, 8 * (quadratic @ alpha))
            jacobian[:, 2:] = mean_hessian[:, slopes]
        if order == 1:
            return Jet(value, jacobian)

        hessian = np.empty((*jacobian.shape, width))
        hessian[:, 0] = mean_hessian
        turned = (dk.reshape(count * width, -1) @ self.whitener.T).reshape(dk.shape)
        half_prior = 4 * self.linear + 24 * self.quadratic * basis[:, width:]
        hessian[:, 1] = -2 * (
            turned @ turned.mT + bend(beta, 1, 8 * beta @ quadratic.T - half_prior)
        )
        for row, j in enumerate(slopes, 2):
            hessian[:, row] = bend(alpha * d[:, j], 2, 0.0)
            cross = (d * k[2][:, None]) @ alpha * curvature[j]
            hessian[:, row, j] += cross
            hessian[:, row, :, j] += cross
        return Jet(value, jacobian, hessian)
