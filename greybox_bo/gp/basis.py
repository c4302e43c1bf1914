"""A GP as a weighted sum of basis functions, for data that see it only through a model.

The functions are a constant; a slope, a curvature and a logarithm for each input; and a Matérn
kernel around each of a set of centres. Their number does not grow with the data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greybox_bo.gp.kernels import matern
from greybox_bo.nlp.maps import Jet

TRACE = 1e-3  # of an input's size: below this, its logarithm gives way to a straight line
KERNELS_AT_ONCE = 12_000  # with more, fresh memory for each term costs more than the arithmetic


@dataclass(frozen=True, eq=False)
class Basis:
    """An input u is seen as z, which is asinh(u / knee) with the `box` mapped onto (-1/2, 1/2).

    So it is on a linear scale below its knee, and on a logarithmic one above.
    """

    nu: float
    box: np.ndarray  # (2, inputs)
    knees: np.ndarray
    lengths: np.ndarray  # in z
    centres: np.ndarray  # (centres, inputs), in u

    @property
    def size(self) -> int:
        return self.trend_size + len(self.centres)

    @property
    def trend_size(self) -> int:
        return 1 + 3 * len(self.knees)

    @cached_property
    def middle_and_span(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.arcsinh(self.box / self.knees)
        return (lower + upper) / 2, upper - lower

    @cached_property
    def scaled_centres(self) -> np.ndarray:
        return self.scaled(self.centres)

    @cached_property
    def _to_distances(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix for [z, z^2] and an offset, which give the squared distances in lengths."""
        centres, stiffness = self.scaled_centres, self.lengths**-2.0
        matrix = np.hstack([-2 * centres * stiffness, np.ones_like(centres) * stiffness])
        return np.ascontiguousarray(matrix.T), centres**2 @ stiffness

    def scaled(self, u: np.ndarray) -> np.ndarray:
        middle, span = self.middle_and_span
        return (np.arcsinh(u / self.knees) - middle) / span

    @cached_property
    def traces(self) -> np.ndarray:
        return TRACE * np.abs(self.box).max(axis=0)

    def logarithms(self, u: np.ndarray, order: int) -> list[np.ndarray]:
        """Of each input over half its size, and their derivatives up to this order."""
        value = np.arcsinh(u / self.traces) + math.log(TRACE)
        return [value, *_asinh_derivatives(u, self.traces, order)]

    def kernel(self, z: np.ndarray, order: int) -> list[np.ndarray]:
        """`matern` between each of the scaled points and each centre."""
        matrix, offset = self._to_distances
        at_once = KERNELS_AT_ONCE // max(len(offset), 1)
        if len(z) <= at_once:
            squared = np.concatenate([z, z**2], axis=1) @ matrix + offset
            return matern(self.nu, np.abs(squared), order)
        found = np.empty((order + 1, len(z), len(offset)))
        for first in range(0, len(z), at_once):
            rows = slice(first, first + at_once)
            for whole, part in zip(found, self.kernel(z[rows], order), strict=True):
                whole[rows] = part
        return list(found)

    def features(self, u: np.ndarray) -> np.ndarray:
        """(N, size)."""
        z = self.scaled(u)
        return np.hstack(
            [np.ones((len(z), 1)), z, z**2, *self.logarithms(u, 0), self.kernel(z, 0)[0]]
        )

    def feature_slopes(self, u: np.ndarray) -> np.ndarray:
        """(N, size, inputs)."""
        z, axes = self.scaled(u), np.eye(u.shape[1])
        gaps = (z[:, None] - self.scaled_centres) / self.lengths**2
        warp = self._warp_derivatives(u, 1)[0]
        trend = [part[:, None] * axes for part in (warp, 2 * z * warp, self.logarithms(u, 1)[1])]
        radial = self.kernel(z, 1)[1][..., None] * gaps * warp[:, None]
        return np.concatenate([0 * z[:, None], *trend, radial], axis=1)

    def derivatives(self, u: np.ndarray, weights: np.ndarray, order: int) -> list[np.ndarray]:
        """The weighted sum, and its derivatives up to the third: (N,) + (inputs,) * order."""
        in_z = self._derivatives_in_z(self.scaled(u), weights, order)
        exponents = weights[self.trend_size - u.shape[1] : self.trend_size]
        logs = self.logarithms(u, order)
        in_z[0] += logs[0] @ exponents
        if not order:
            return in_z
        warp, diagonal = self._warp_derivatives(u, order), np.arange(u.shape[1])
        first = warp[0]
        found = [in_z[0], in_z[1] * first + exponents * logs[1]]
        if order >= 2:
            found.append(in_z[2] * first[:, :, None] * first[:, None])
            found[2][:, diagonal, diagonal] += in_z[1] * warp[1] + exponents * logs[2]
        if order == 3:
            third = np.einsum("nijk,ni,nj,nk->nijk", in_z[3], first, first, first)
            third += _on_each_pair(in_z[2] * warp[1][:, :, None] * first[:, None])
            third[:, diagonal, diagonal, diagonal] += in_z[1] * warp[2] + exponents * logs[3]
            found.append(third)
        return found

    def _warp_derivatives(self, u: np.ndarray, order: int) -> list[np.ndarray]:
        return [d / self.middle_and_span[1] for d in _asinh_derivatives(u, self.knees, order)]

    def _derivatives_in_z(self, z: np.ndarray, weights: np.ndarray, order: int) -> list[np.ndarray]:
        width, stiffness = z.shape[1], self.lengths**-2.0
        slopes, bends = weights[1 : 1 + width], weights[1 + width : 1 + 2 * width]
        kernels, heights = self.kernel(z, order), weights[self.trend_size :]
        found = [weights[0] + z @ slopes + z**2 @ bends + kernels[0] @ heights]
        if order >= 1:
            total = kernels[1] @ heights[:, None]
            radial = (total * z - kernels[1] @ (heights[:, None] * self.scaled_centres)) * stiffness
            found.append(slopes + 2 * bends * z + radial)
        if order >= 2:
            gaps, diagonal = (z[:, None] - self.scaled_centres) * stiffness, np.arange(width)
            weighted = (kernels[2] * heights)[..., None] * gaps
            found.append(weighted.transpose(0, 2, 1) @ gaps)
            found[2][:, diagonal, diagonal] += 2 * bends + total * stiffness
        if order == 3:
            outer = (gaps[..., None] * gaps[:, :, None]).reshape(*kernels[3].shape, width**2)
            third = ((kernels[3] * heights)[..., None] * gaps).transpose(0, 2, 1) @ outer
            mixed = _on_each_pair(stiffness[:, None] * weighted.sum(axis=1)[:, None])
            found.append(third.reshape(mixed.shape) + mixed)
        return found


def _asinh_derivatives(u: np.ndarray, knees: np.ndarray, order: int) -> list[np.ndarray]:
    """Of asinh(u / knee), from the first to at least this order."""
    if not order:
        return []
    first = 1 / np.hypot(u, knees)
    if order == 1:
        return [first]
    return [first, -u * first**3, (2 * u**2 - knees**2) * first**5]


def _on_each_pair(matrix: np.ndarray) -> np.ndarray:
    """t[i, j, k] = (i == j) m[i, k] + (i == k) m[i, j] + (j == k) m[j, i], for each point."""
    tensor = np.eye(matrix.shape[1])[:, :, None] * matrix[:, :, None]
    return tensor + tensor.transpose(0, 1, 3, 2) + tensor.transpose(0, 3, 1, 2)


class SumsMap:
    """Weighted sums of the same inputs, followed by the `slopes` of each of the first `sloped`.

    Attributes:
        sums: a basis and its weights for each. They may be replaced at any time.
    """

    def __init__(self, slopes: Sequence[int] = (), sloped: int = 0) -> None:
        self.sums: list[tuple[Basis, np.ndarray]] = []
        self._slopes, self._sloped = list(slopes), sloped if slopes else 0

    def __call__(self, points: np.ndarray, order: int, needed: int | None = None) -> Jet:
        sloped = self._sloped if needed is None or needed > len(self.sums) else 0
        found = [
            basis.derivatives(points, weights, order + (i < sloped))
            for i, (basis, weights) in enumerate(self.sums)
        ]
        parts = []
        for k in range(order + 1):
            values = [derivatives[k][:, None] for derivatives in found]
            slopes = [derivatives[k + 1][:, self._slopes] for derivatives in found[:sloped]]
            parts.append(np.concatenate(values + slopes, axis=1))
        return Jet(*parts)
