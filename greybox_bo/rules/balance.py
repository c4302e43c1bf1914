"""Points that keep a design balanced: each option, level and slice of a range is tried as often.

For ranges that is a Latin hypercube, built one point at a time.
"""

import numpy as np

from greybox_bo.problem.space import Space


def balancing(
    space: Space, tried: np.ndarray, size: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` candidates for the next point of a design of this `size`.

    Each lies in slices of the ranges that no point has. Most also have the levels that have been
    tried least, but not all, since a limit may rule those out.
    """
    taken = np.clip(np.floor(space.to_unit(tried) * size), 0, size - 1)
    free = [rng.choice(np.setdiff1d(np.arange(size), column), count) for column in taken.T]
    points = space.from_unit((np.transpose(free) + rng.random((count, len(free)))) / size)
    columns = _few_levels(space, size)
    strictness = np.linspace(1, 0, count)
    for j in columns:
        uses = _uses(space, tried, j)
        rarest = rng.choice(np.flatnonzero(uses == uses.min()), count)
        levels = np.where(rng.random(count) < strictness, rarest, rng.choice(len(uses), count))
        points[:, j] = space.after_steps(space.lower, levels[:, None])[:, j]
    return space.snapped(points)


def imbalance(space: Space, tried: np.ndarray, size: int, points: np.ndarray) -> np.ndarray:
    """For each of the points, how often its levels have been tried, summed over the decisions."""
    total = np.zeros(len(points), dtype=int)
    for j in _few_levels(space, size):
        total += _uses(space, tried, j)[space.steps_from_lower(points)[:, j]]
    return total


def _few_levels(space: Space, size: int) -> list[int]:
    """The choices, and the stepped decisions that have too few levels to be cut into slices."""
    is_coarse = space.is_choice | (space.counts < 2 * size)
    return np.flatnonzero(is_coarse & space.varies & ~space.is_recourse).tolist()


def _uses(space: Space, tried: np.ndarray, j: int) -> np.ndarray:
    return np.bincount(space.steps_from_lower(tried)[:, j], minlength=int(space.counts[j]))
