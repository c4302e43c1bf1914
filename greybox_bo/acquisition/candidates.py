"""Points to screen, and points to try before there is anything to model."""

import numpy as np

from greybox_bo.acquisition.surrogates import Evidence
from greybox_bo.errors import ProblemError, SearchExhausted
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.domain import Domain

LARGEST_LISTED = 50_000  # points of an all-integer box that is searched in full when need be
DESIGN_POOL = 200
ON_FACES = 0.25  # share of the candidates with some decisions at a bound
NEAR_BEST = 0.25  # share scattered around the best observations
NEAR_RADII = (1e-3, 0.3)  # on the unit box


def screening(
    domain: Domain, count: int, centres: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Admissible points: all over the box, on its faces, and near `centres`."""
    if domain.size <= count:
        points = domain.every_point()
        return points[domain.holds(points)]
    width, faces = len(domain.lower), int(ON_FACES * count)
    unit = rng.random((count, width))
    pinned = rng.random((faces, width)) < rng.random((faces, 1))
    unit[:faces] = np.where(pinned, np.round(unit[:faces]), unit[:faces])
    points = domain.from_unit(unit)
    if len(centres):
        near = int(NEAR_BEST * count)
        points[count - near :] = around(domain, centres, near, rng)
    return domain.admitted(points)


def around(domain: Domain, centres: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    radii = np.exp(np.interp(rng.random((count, 1)), (0, 1), np.log(NEAR_RADII)))
    moves = radii * rng.standard_normal((count, len(domain.lower))) * domain.width
    return domain.snapped(centres[np.arange(count) % len(centres)] + moves)


def space_filling(domain: Domain, evidence: Evidence, rng: np.random.Generator) -> np.ndarray:
    """A random admissible point, far from those tried so far."""
    tried = evidence.tried
    for size in (DESIGN_POOL, 20 * DESIGN_POOL):
        if domain.size <= (DESIGN_POOL if size == DESIGN_POOL else LARGEST_LISTED):
            pool = rng.permutation(domain.every_point())
            pool = pool[domain.holds(pool)]
        else:
            pool = domain.admitted(domain.from_unit(rng.random((size, len(domain.lower)))))
        solvable = domain.solvable(pool)
        pool = pool[solvable] if solvable.any() else pool
        if len(pool) and not len(tried):
            return pool[0]
        if len(pool):
            distances = domain.nearest(pool, tried)[1]
            if distances.max() > 0:
                # Not the very farthest: that is always a corner.
                return pool[(distances > 0) & (distances >= 0.75 * distances.max())][0]
    if not len(pool):
        raise ProblemError(
            "found no point in the box that obeys "
            f"{listing({id(limit.component): limit.component for limit in domain.limits}.values())}"
            ". Check that these can hold together."
        )
    raise SearchExhausted(
        f"all {len(np.unique(pool, axis=0))} possible points have been evaluated or are pending. "
        "Widen the decisions' bounds to go on."
    )
