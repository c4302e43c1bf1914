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

LARGEST_LISTED = 50_000  # points of a grid that is searched in full when need be
POOL = 200
TRIED = 1e-7  # on the unit box: a level that was told with a rounding error is not new
FAR = 0.75  # of the greatest distance from the points tried; the very farthest is always a corner
FEWEST_CHECKED = 4  # points of the pool at which even a large white box is solved
WALKS = 8
NEAR_A_SOLUTION = (0.2, 0.05, 0.01)  # on the unit box, where equations fail all over it


def design_point(
    white: WhiteBox, domain: Domain, evidence: Evidence, rng: np.random.Generator
) -> np.ndarray:
    """The model's operating point, and after it a random admissible point far from those tried."""
    if not evidence.steps and white.operating_point is not None:
        first = domain.whole.admitted(domain.snapped(white.operating_point[None]))
        if len(first):
            return first[0]
    count = max(white.system.affordable(POOL), FEWEST_CHECKED)
    listed = domain.size <= LARGEST_LISTED
    for pool in _pools(white, domain, evidence, rng):
        fresh = _far_ones_first(pool, domain, evidence)
        for part in (fresh[:count], fresh[count:]) if listed else (fresh[:count],):
            part = domain.whole.admitted(part) if len(part) else part
            if len(part := _far_ones_first(part, domain, evidence)):
                return _far_ones_first(_promising(part, white, evidence), domain, evidence)[0]
    if (listed or not len(fresh)) and domain.whole.holds(pool).any():
        pool = pool[domain.whole.holds(pool)]
        raise SearchExhausted(
            f"all {len(np.unique(pool, axis=0))} possible points have been evaluated or are "
            "pending. Widen the decisions' bounds, or make their steps finer, to go on."
        )
    limits = {id(limit.component): limit.component for limit in domain.whole.limits}
    also = ", and that the equations behind them have a solution" if domain.implicit_limits else ""
    steps = " on the grid of the decisions' steps" if domain.is_stepped.any() else ""
    raise ProblemError(
        f"found no {'new ' * bool(evidence.steps)}point in the box that obeys "
        f"{listing(limits.values())}. Check that these can hold together{steps}{also}."
    )


def _pools(
    white: WhiteBox, domain: Domain, evidence: Evidence, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Points that obey the closed-form limits, each pool for when the one before is of no use."""

    def within(part: Domain, size: int = POOL) -> np.ndarray:
        return part.admitted(part.from_unit(rng.random((size, len(part.lower)))))

    if (near := schedule.region(evidence, domain)) is not domain:
        yield within(near)
    for size, listed in ((POOL, POOL), (20 * POOL, LARGEST_LISTED)):
        if domain.size <= listed:
            pool = rng.permutation(domain.every_point())
            yield pool[domain.holds(pool)]
        else:
            yield within(domain, size)
    if domain.size > LARGEST_LISTED and domain.implicit_limits:
        for reach in NEAR_A_SOLUTION:
            yield within(domain.around(white.known(evidence.solutions)[0][white.x], reach))


def _far_ones_first(pool: np.ndarray, domain: Domain, evidence: Evidence) -> np.ndarray:
    """The pool without the points that have been tried."""
    if not len(pool) or not len(evidence.tried):
        return pool
    distances = domain.nearest(pool, evidence.tried)[1]
    order = np.argsort(distances < FAR * distances.max(), kind="stable")
    return pool[order[distances[order] > TRIED]]


def _promising(pool: np.ndarray, white: WhiteBox, evidence: Evidence) -> np.ndarray:
    """The points at which the white box fares best, with y as in the nearest known solution.

    A simulator mostly fails where the flowsheet around it has no solution within its bounds.
    """
    origins = white.nearest_known(pool, evidence.solutions)
    values = origins.copy()
    values[:, white.x] = pool
    solve_or_walk(white.system, values, origins.__getitem__, WALKS)
    certain = [slot for slot in white.system.unknowns.tolist() if slot not in white.uncertain]
    grade = np.isfinite(values[:, certain]).all(axis=1).astype(int)
    if evidence.solutions or white.has_initial_y:
        grade += [s.exists + white.is_physical(s) for s in white.solutions(values)]
    return pool[grade == grade.max()]
