"""What a point adds to the volume behind a front. Costs are (N, objectives), to be minimised."""

import math
from typing import NamedTuple

import moocore
import numpy as np
from scipy.special import ndtr


class Hypervolume(NamedTuple):
    front: np.ndarray
    reference: np.ndarray  # the worst costs at which volume still counts

    def expected_gains(self, costs: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """For independent normal costs.

        The front's points cut all costs but the last into a grid. Over each cell, the volume that
        is still free reaches up to one height.
        """
        front = self.front[(self.front < self.reference).all(axis=1)]
        edges = [
            np.append(np.unique(front[:, j]), end) for j, end in enumerate(self.reference[:-1])
        ]
        heights = np.full([len(edge) for edge in edges], self.reference[-1])
        for point in front:
            cells = [slice(np.searchsorted(e, point[j]) + 1, None) for j, e in enumerate(edges)]
            heights[*cells] = np.minimum(heights[*cells], point[-1])
        levels, level = np.unique(heights, return_inverse=True)
        gains = expected_room(levels, costs[:, -1:], stds[:, -1:])[:, level.reshape(heights.shape)]
        for j, edge in enumerate(edges):
            widths = np.diff(expected_room(edge, costs[:, j, None], stds[:, j, None]), prepend=0.0)
            gains = np.einsum("ni,ni...->n...", widths, gains)
        return gains

    def corners(self) -> np.ndarray:
        """The local upper bounds: the worst corners of the largest boxes that hold no point."""
        corners, axes = self.reference[None], np.eye(len(self.reference), dtype=bool)
        for point in self.front:
            is_hit = (point < corners).all(axis=1)
            cut = [np.where(axis, point, corners[is_hit]) for axis in axes]
            corners = np.vstack([corners[~is_hit], *cut])
            corners = corners[is_on_front(-corners, keep_ties=False)]
        return corners


def is_on_front(costs: np.ndarray, keep_ties: bool = True) -> np.ndarray:
    """Which rows no other beats."""
    if not len(costs):
        return np.zeros(0, dtype=bool)
    return moocore.is_nondominated(costs, keep_weakly=keep_ties)


def expected_room(limits: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The expectation of max(limit - cost, 0), for a normal cost."""
    room = limits - mean
    z = np.clip(room / (std + np.abs(room) * 1e-12 + np.finfo(float).tiny), -40, 40)
    return np.maximum(room * ndtr(z) + std * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), 0.0)
