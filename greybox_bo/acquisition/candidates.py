"""The points that a step screens."""

import numpy as np

from greybox_bo.problem.whitebox.domain import Domain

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
    moves = radii * rng.standard_normal((count, len(domain.lower)))
    return domain.moved(centres[np.arange(count) % len(centres)], moves)
