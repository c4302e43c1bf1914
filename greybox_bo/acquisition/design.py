"""The points to try before there is anything to model, or when the model offers none."""

from collections.abc import Iterator

import numpy as np

from greybox_bo.acquisition import schedule
from greybox_bo.acquisition.surrogates import Evidence
from greybox_bo.errors import ProblemError, SearchExhausted
from greybox_bo.nlp.continuation import solve_or_walk
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.domain import Domain
from greybox_bo.problem.whitebox import WhiteBox

LARGEST_LISTED = 50_000  # points of an all-integer box that is searched in full when need be
POOL = 200
FAR = 0.75  # of the greatest distance from the points tried; the very farthest is always a corner
FEWEST_CHECKED = 4  # points of the pool at which even a large white box is solved
WALKS = 8


def design_point(
    white: WhiteBox, domain: Domain, evidence: Evidence, rng: np.random.Generator
) -> np.ndarray:
    """The model's operating point, and after it a random admissible point far from those tried."""
    if not evidence.steps and white.operating_point is not None:
        first = domain.whole.admitted(domain.snapped(white.operating_point[None]))
        if len(first):
            return first[0]
    for pool in _pools(domain, evidence, rng):
        fresh = _far_ones_first(pool, domain, evidence)
        count = max(white.system.affordable(POOL), FEWEST_CHECKED)
        for part in np.split(fresh, [count])[: 1 + (domain.size < np.inf)]:
            if len(part := domain.whole.admitted(part)):
                part = _promising(part, white, evidence)
                if len(part := _far_ones_first(part, domain, evidence)):
                    return part[0]
    if not len(pool) or not domain.whole.holds(pool[:POOL]).any():
        limits = {id(limit.component): limit.component for limit in domain.whole.limits}
        raise ProblemError(
            f"found no point in the box that obeys {listing(limits.values())}. "
            "Check that these can hold together."
        )
    raise SearchExhausted(
        f"all {len(np.unique(pool[domain.whole.holds(pool)], axis=0))} possible points have been "
        "evaluated or are pending. Widen the decisions' bounds to go on."
    )


def _pools(domain: Domain, evidence: Evidence, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Admissible points, in ever wider choice."""
    if (near := schedule.region(evidence, domain)) is not domain:
        yield near.admitted(near.from_unit(rng.random((POOL, len(domain.lower)))))
    for size, listed in ((POOL, POOL), (20 * POOL, LARGEST_LISTED)):
        if domain.size <= listed:
            pool = rng.permutation(domain.every_point())
            yield pool[domain.holds(pool)]
        else:
            yield domain.admitted(domain.from_unit(rng.random((size, len(domain.lower)))))


def _far_ones_first(pool: np.ndarray, domain: Domain, evidence: Evidence) -> np.ndarray:
    """The pool without the points that have been tried."""
    if not len(pool) or not len(evidence.tried):
        return pool
    distances = domain.nearest(pool, evidence.tried)[1]
    order = np.argsort(distances < FAR * distances.max(), kind="stable")
    return pool[order[distances[order] > 0]]


def _promising(pool: np.ndarray, white: WhiteBox, evidence: Evidence) -> np.ndarray:
    """The points at which the white box fares best, with y as in the nearest known solution.

    A simulator mostly fails where the flowsheet around it has no solution within its bounds.
    """
    known = white.known(evidence.solutions)
    origins = np.array(known)[white.roots.nearest(pool, known)[:, 0]]
    values = origins.copy()
    values[:, white.x] = pool
    solve_or_walk(white.system, values, origins.__getitem__, WALKS)
    certain = [slot for slot in white.system.unknowns.tolist() if slot not in white.uncertain]
    grade = np.isfinite(values[:, certain]).all(axis=1).astype(int)
    if evidence.solutions or white.has_initial_y:
        grade += [s.exists + white.is_physical(s) for s in white.solutions(values)]
    return pool[grade == grade.max()]
