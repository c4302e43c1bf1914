"""The prior of each output of a law, and the weights that stand for all that is unknown."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from greybox_bo.gp.basis import Basis
from greybox_bo.gp.kernels import matern

JITTER = 1e-9  # on the diagonal of the centres' correlations
RESOLVED = 1e-8  # the variance, over the prior's, that the centres may leave unexplained
STEP = 1e-6  # of a knee's logarithm, for a finite difference


class Hyperparameters(NamedTuple):
    """The first five are deviations of the latent value, and are multiplied by the `amplitude`."""

    constant: float
    signal: float  # of the kernel
    slopes: float  # these five have a value for each input
    bends: float
    exponents: float  # of a power law, where the latent value is a logarithm
    lengths: float  # over the root of the number of inputs
    knees: float  # over the input's size
    amplitude: float

    def each(self, inputs: int) -> np.ndarray:
        return np.repeat(self, [1, 1, *[inputs] * 5, 1])


# The likeliest values before any run, and the deviations of their logarithms.
USUAL = Hyperparameters(1.5, 1.0, 3.0, 3.0, 0.4, 0.6, 0.5, 1.0)
DOUBT = Hyperparameters(0.7, 1.0, 0.7, 0.7, 1.2, 0.7, 2.0, 0.5)
DOUBT_OF_A_SCALE = 2.5  # for the amplitude of a latent value that is in the output's own units
WITH_A_PRIOR = 0.4  # the amplitude of what a shortcut model gets wrong
MOST_WIDENING = 5.0  # of a deviation that the evidence has chosen, for the covariance
NO_POWER = 1e-9  # in the place of 0, so that a function's `root` has an inverse
REACH = 4.0  # of those deviations: how far a hyperparameter may go


@dataclass(frozen=True, eq=False)
class Function:
    """One output of a law. `offsets` are its hyperparameters' logarithms, less the usual ones."""

    nu: float
    box: np.ndarray  # (2, inputs): where the law is needed
    centres: np.ndarray
    offsets: np.ndarray
    scale: float  # of the latent value
    has_units: bool  # whether that is in the output's, so that its scale is only a guess
    has_power: np.ndarray  # for each input, whether the output may go as a power of it

    @classmethod
    def usual(
        cls, nu: float, box: np.ndarray, scale: float, has_units: bool, has_power: np.ndarray
    ) -> Self:
        width = box.shape[1]
        return cls(
            nu, box, np.empty((0, width)), np.zeros(3 + 5 * width), scale, has_units, has_power
        )

    @cached_property
    def doubts(self) -> np.ndarray:
        doubt = DOUBT._replace(amplitude=DOUBT_OF_A_SCALE) if self.has_units else DOUBT
        return doubt.each(self.box.shape[1])

    @cached_property
    def _parts(self) -> list[np.ndarray]:
        width = self.box.shape[1]
        values = USUAL.each(width) * np.exp(self.offsets)
        return np.split(values, np.cumsum([1, 1, *[width] * 5]))

    @cached_property
    def basis(self) -> Basis:
        *_, lengths, knees, _ = self._parts
        knees = knees * np.abs(self.box).max(axis=0)
        return Basis(self.nu, self.box, knees, lengths * math.sqrt(len(lengths)), self.centres)

    @cached_property
    def signal(self) -> float:
        return float(self._parts[1][0] * self._parts[-1][0] * self.scale)

    @cached_property
    def root(self) -> np.ndarray:
        """Turns standard normal weights into those of the `basis`."""
        constant, _, slopes, bends, exponents, *_, amplitude = self._parts
        exponents = exponents * np.where(self.has_power, 1.0, NO_POWER)
        trend = np.concatenate([constant, slopes, bends, exponents])
        trend = np.diag(trend * amplitude * self.scale)
        axes = np.eye(len(self.centres))
        correlations = self.basis.kernel(self.basis.scaled_centres, 0)[0] + JITTER * axes
        factor = cholesky(correlations, check_finite=False)
        return block_diag(trend, self.signal * solve_triangular(factor, axes, check_finite=False))

    @cached_property
    def widening(self) -> np.ndarray:
        """For each weight, the factor that takes its deviation up to the one before any run.

        The evidence shrinks whatever the readings do not need, though they seldom rule it out. That
        serves the estimate well, but not its error. Before any run the deviation is lognormal, and
        its root mean square is exp(doubt^2) times the usual one.
        """
        constant, signal, *trend = (self.offsets - self.doubts**2)[: 1 + self.basis.trend_size]
        offsets = np.array([constant, *trend, *[signal] * len(self.centres)])
        offsets += 0.0 if self.has_units else self.offsets[-1]
        return np.clip(np.exp(-offsets), 1.0, MOST_WIDENING)

    def unresolved(self, inputs: np.ndarray) -> np.ndarray:
        """The prior's deviation at these inputs that no weight stands for."""
        first = self.basis.trend_size
        resolved = self.basis.features(inputs)[:, first:] @ self.root[first:, first:]
        left = self.signal**2 * (1 - JITTER) - (resolved**2).sum(axis=1)
        return np.sqrt(np.maximum(left, 0.0)) * self.widening[-1]

    def with_centres(self, pools: list[tuple[np.ndarray, int]]) -> Self:
        """From each pool in turn at most so many centres, each where least is resolved."""
        candidates = np.vstack([pool for pool, _ in pools])
        z = self.basis.scaled(candidates) / self.basis.lengths
        factor = np.zeros((sum(most for _, most in pools), len(z)))
        left, end = np.ones(len(z)), 0
        chosen: list[int] = []
        for pool, most in pools:
            end += len(pool)
            for _ in range(min(most, len(pool))):
                if left[best := int(left[:end].argmax())] < RESOLVED:
                    break
                column = matern(self.nu, cdist(z[best, None], z, "sqeuclidean")[0], 0)[0]
                column = (column - factor[:, best] @ factor) / math.sqrt(left[best])
                factor[len(chosen)] = column
                left -= column**2
                chosen.append(best)
        return replace(self, centres=candidates[chosen])

    def gradient(
        self, inputs: np.ndarray, by_feature: np.ndarray, overlap: np.ndarray
    ) -> np.ndarray:
        """Of a cost that depends on the covariance A A' of the readings, by the `offsets`.

        With G the cost's derivative for A, `overlap` is A' G. `by_feature` is its derivative for
        the basis's features at these `inputs`.
        """
        basis, width, first = self.basis, inputs.shape[1], self.basis.trend_size
        z, centres, root = basis.scaled(inputs), basis.scaled_centres, self.root[first:, first:]
        by_z = by_feature[:, 1 : 1 + width] + 2 * z * by_feature[:, 1 + width : 1 + 2 * width]
        between = by_feature[:, first:] * basis.kernel(z, 1)[1]
        among = -root @ overlap[first:, first:] @ root.T / self.signal**2
        among *= basis.kernel(centres, 1)[1]
        stiffness = basis.lengths**-2.0
        radial = (z * between.sum(axis=1)[:, None] - between @ centres) * stiffness
        weights = between.sum(axis=0) + among.sum(axis=0)
        by_centre = (centres * weights[:, None] - between.T @ z - among @ centres) * stiffness
        by_length = -(z * radial).sum(axis=0) - (centres * by_centre).sum(axis=0)
        moved = replace(basis, knees=basis.knees * math.exp(STEP))
        by_knee = ((by_z + radial) * (moved.scaled(inputs) - z)).sum(axis=0) / STEP
        by_knee += (by_centre * (moved.scaled_centres - centres)).sum(axis=0) / STEP
        own = np.diag(overlap)
        trend = [own[0], own[first:].sum(), *own[1:first]]
        return np.concatenate([trend, by_length, by_knee, [own.sum()]])


@dataclass(frozen=True, eq=False)
class Prior:
    """All weights in one vector: each function's, law by law, and then the constants' latents."""

    functions: tuple[Function, ...]
    constants: int

    @cached_property
    def columns(self) -> list[slice]:
        """Of each function, and last of the constants."""
        ends = np.cumsum([0, *(f.basis.size for f in self.functions), self.constants]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def size(self) -> int:
        return self.columns[-1].stop

    @cached_property
    def root(self) -> np.ndarray:
        """Turns standard normal weights into those of the bases."""
        return block_diag(*(f.root for f in self.functions), np.eye(self.constants))

    def at_guess(self) -> "Weights":
        return Weights(self, np.zeros(self.size))


class Weights(NamedTuple):
    """One guess of all laws and constants. `values` are the weights of the bases."""

    prior: Prior
    values: np.ndarray

    def sums(self, functions: range) -> list[tuple[Basis, np.ndarray]]:
        return [
            (self.prior.functions[f].basis, self.values[self.prior.columns[f]]) for f in functions
        ]

    @property
    def constants(self) -> np.ndarray:
        return self.values[self.prior.columns[-1]]
