"""Which failed evaluations say something about their point, and which are bad luck."""

import numpy as np
from scipy.special import betaln

from greybox_bo.problem.space import Space

RATE_PRIOR = (0.25, 2.0)  # a beta law for the share of runs that fail anywhere: most likely none
SAME_POINT = 1e-3  # on the unit box: a success this near shows that the point was not to blame
WORTH_A_RETRY = 0.2  # chance: one more run costs less than creeping up to a failure in several
ROUNDS = 10  # of expectation-maximisation


def by_chance(failed: np.ndarray, worked: np.ndarray, space: Space) -> np.ndarray:
    """For each failed point, whether chance may well explain it, and not a region that fails.

    Take the ball around it that reaches to the nearest success. A region's edge is the likelier
    to lie within that ball the wider it is, beside the span of all that has worked. Chance must
    instead account for every failure in the ball, at the rate that the other failures suggest.
    """
    if not len(failed) or not len(worked):
        return np.zeros(len(failed), dtype=bool)
    radius = space.nearest(failed, worked)[1]
    in_ball = space.distances(failed, failed) <= radius[:, None]
    span = np.linalg.norm(np.ptp(space.to_unit(worked), axis=0))
    is_refuted = radius <= SAME_POINT
    in_ball &= ~is_refuted
    run = in_ball.sum(axis=1)
    chance = np.zeros(len(failed))
    for _ in range(ROUNDS):
        lost, kept = RATE_PRIOR[0] + ~in_ball @ chance, RATE_PRIOR[1] + len(worked)
        luck = np.exp(betaln(lost + run, kept) - betaln(lost, kept))
        odds = luck * span
        chance = np.divide(odds, odds + radius, out=np.ones(len(failed)), where=~is_refuted)
    return chance > WORTH_A_RETRY
