"""What a point adds to the volume behind a front. Costs are (N, objectives), to be minimised."""

import math

import moocore
import numpy as np
from scipy.special import ndtr

ENTRIES_AT_ONCE = 100_000  # points times boxes, which bounds the memory


class Hypervolume:
    """The space that `front` leaves free, as disjoint boxes.

    `reference` holds the worst costs at which volume still counts.
    """

    def __init__(self, front: np.ndarray, reference: np.ndarray) -> None:
        front = front[(front < reference).all(axis=1)]
        front = front[is_on_front(front, keep_ties=False)]
        order = np.argsort(front, axis=0, kind="stable")
        # By rank, from 1. Ranks part equal costs, which leaves boxes of no width.
        self._levels = np.vstack([np.take_along_axis(front, order, axis=0), reference])
        self._lower, self._upper = _free_boxes(np.argsort(order, axis=0) + 1)

    def expected_gains(self, costs: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """For independent normal costs: the sum over the boxes of the expected part behind each."""
        gains, size = np.empty(len(costs)), math.ceil(ENTRIES_AT_ONCE / len(self._upper))
        for first in range(0, len(costs), size):
            mean, std = costs[first : first + size], stds[first : first + size]
            volumes = np.ones((len(self._upper), len(mean)))
            room = np.zeros((1 + len(self._levels), len(mean)))  # by rank
            for j, levels in enumerate(self._levels.T):
                room[1:] = expected_room(levels[:, None], mean[:, j], std[:, j])
                volumes *= room.take(self._upper[:, j], 0) - room.take(self._lower[:, j], 0)
            gains[first : first + size] = volumes.sum(axis=0)
        return gains

    def corners(self) -> np.ndarray:
        """The local upper bounds: the worst corners of the largest boxes that hold no point.

        Where costs are equal, a corner may repeat, or lie on the edge of another's box.
        """
        return np.take_along_axis(self._levels, self._upper - 1, axis=0)


def _free_boxes(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners of disjoint boxes that fill what these points do not beat.

    No two points share a rank. Rank 0 stands for minus infinity, and the one after the last for the
    reference. There is a box for each local upper bound, as in Lacour, Klamroth and Fonseca, "A box
    decomposition algorithm to compute the hypervolume indicator" (2017).
    """
    count, width = ranks.shape
    axes = np.eye(width, dtype=bool)
    # bounds[i, k] is the point that holds bound i back along axis k. So the diagonal is the bound.
    bounds, finished = (axes * np.int32(count + 1))[None], []
    for point in ranks[np.argsort(ranks[:, 0])]:
        is_hit = (point < bounds[:, axes]).all(axis=1)
        hit = bounds[is_hit]
        parent, axis = np.nonzero(point > np.where(axes, 0, hit).max(axis=1))
        new = hit[parent]
        new[np.arange(len(new)), axis] = point
        finished.append(new[axis == 0])  # all later points lie beyond these
        bounds = np.concatenate([bounds[~is_hit], new[axis > 0]])
    bounds = np.concatenate([*finished, bounds])
    return np.triu(bounds, 1).max(axis=1), bounds[:, axes]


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
