"""How bold a step is: with uncertainty, at limits, and amid failures."""

import math
from typing import NamedTuple

import numpy as np

from greybox_bo.acquisition.surrogates import Evidence
from greybox_bo.problem.domain import Domain

DESIGN_POINTS = 2  # before the first step
EXPLORING_KAPPA = 1.0
SAFE_MARGIN = 1.0
SETTLED = 0.02  # on the unit box: observations this near to the best one add little
SETTLED_COUNT = 2  # of them are needed to converge; each further one opens a level
ESCALATION, LEVELS = 2.0, 5
# Distances to keep inside a limit, as shares of its size.
SAFE_BACKOFFS = (1e-5, 1e-4)  # the least and the most
HOPEFUL_BACKOFF = 1e-3
WARIER_BACKOFFS = (3e-4, 3e-3, 1e-2)
APPROACH = 0.1  # of the best feasible point's distance from a limit
LEAST_REACH = 0.004  # on the unit box
PER_PENDING = 0.5  # a batch would otherwise crowd around its first point


class Stance(NamedTuple):
    kappa: float
    margin: float  # standard deviations to keep inside an uncertain limit; negative: outside
    backoff: float = 0.0  # the least further distance inside, as a share of the limit's size


def stance(kappa: float | None, evidence: Evidence, domain: Domain) -> Stance:
    """Steps take turns to exploit, safely within the limits, and to explore, hopeful about them.

    Exploiting at kappa = 0 matters where J vanishes at the optimum, as in least squares: any
    positive kappa aims beside it. A `kappa` that is given serves for both kinds of step.
    """
    if _exploits(evidence, domain):
        return Stance(0.0 if kappa is None else kappa, SAFE_MARGIN)
    return hopeful(_exploring_kappa(evidence, domain) if kappa is None else kappa)


def region(evidence: Evidence, domain: Domain) -> Domain:
    """The part of the domain to search.

    While half of the trials or more have failed, it reaches from the best point halfway to the
    nearest failure. Each success beyond that doubles the reach.
    """
    works = np.array([solution.exists for solution in evidence.solutions], dtype=bool)
    failed = np.vstack([evidence.failed, evidence.observed[~works]])
    if not works.any() or not len(failed):
        return domain
    centre = evidence.leaders(1)[0]
    nearest = np.abs(domain.to_unit(failed) - domain.to_unit(centre)).max(axis=1).min()
    doublings = max(int(works.sum()) - len(failed), 0)
    log_reach = math.log2(max(nearest / 2, LEAST_REACH)) + doublings
    return domain if log_reach >= 0 else domain.around(centre, 2**log_reach)


def hopeful(kappa: float) -> Stance:
    return Stance(kappa, -kappa)


def backoffs(taken: Stance, evidence: Evidence, domain: Domain, limits: list[int]) -> np.ndarray:
    """How far inside these limits to aim, beyond the margin.

    Amid close observations a GP's deviation is smaller than its error, and is no margin. So a
    safe step approaches a limit from inside. A hopeful one crosses it only if it may gain much:
    a point that just keeps the limit teaches as much as one that just breaks it.
    """
    solved = [i for i, solution in enumerate(evidence.solutions) if solution.exists]
    if not solved or not limits:
        return np.zeros(len(limits))
    g = np.nan_to_num([evidence.solutions[i].limits[limits] for i in solved], posinf=0, neginf=0)
    apart = domain.nearest(evidence.observed[solved], evidence.leaders(1))[1] >= SETTLED
    size = np.quantile(np.abs(g[apart] if apart.any() else g), 0.75, axis=0)
    if taken.margin <= 0:
        return np.clip(-g.min(axis=0) / 2, 0, HOPEFUL_BACKOFF * size)
    best = evidence.solutions[evidence.ranking[0]]
    room = -best.limits[limits] if best.feasible else np.inf
    least, most = (max(share, taken.backoff) * size for share in SAFE_BACKOFFS)
    return np.clip(APPROACH * room, least, most)


def warier(tried: Stance) -> list[Stance]:
    """For further attempts, after a safe step led to a known point that just breaks a limit."""
    return [tried._replace(backoff=backoff) for backoff in WARIER_BACKOFFS if tried.margin > 0]


def bolder(tried: Stance, evidence: Evidence, domain: Domain) -> Stance | None:
    """For a second attempt, after the first led to a known point.

    None once the search has settled: it would lead there again, and the cycle of kappa serves.
    """
    if _surplus(evidence, domain) and not len(evidence.pending):
        return None
    return hopeful(max(3 * tried.kappa, _exploring_kappa(evidence, domain)))


def _exploits(evidence: Evidence, domain: Domain) -> bool:
    """Exploiting keeps its turn for as long as it undercuts the best feasible cost.

    A point that breaks a limit counts too: it shows where the edge is, and the next is nearer.
    Once the search has settled the gains are tiny, and must not hold up the way out.
    """
    if _surplus(evidence, domain):
        return bool(evidence.steps % 2)
    exploits, best = False, math.inf
    for number, solution in enumerate(evidence.solutions):
        cost = evidence.sign * solution.objective if solution.exists else math.inf
        if number >= DESIGN_POINTS:
            exploits = not exploits or cost < best < math.inf
        if cost < best and not solution.broken.any():
            best = cost
    without_result = evidence.steps - len(evidence.solutions)
    return exploits != bool(without_result % 2)


def _exploring_kappa(evidence: Evidence, domain: Domain) -> float:
    """Once observations pile up around the best, it cycles through ever larger values.

    The small ones test the neighbourhood, and the large ones lead out of a local minimum.
    """
    level = min(_surplus(evidence, domain), evidence.steps // 2 % LEVELS)
    return EXPLORING_KAPPA * ESCALATION**level * (1 + PER_PENDING * len(evidence.pending))


def _surplus(evidence: Evidence, domain: Domain) -> int:
    distances = domain.nearest(evidence.observed, evidence.leaders(1))[1]
    return max(int((distances < SETTLED).sum()) - SETTLED_COUNT, 0)
