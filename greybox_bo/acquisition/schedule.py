"""How bold a step is: with uncertainty, at limits, and in its distance from the best point."""

import math
from typing import NamedTuple

import numpy as np

from greybox_bo.acquisition.data import Evidence
from greybox_bo.problem.whitebox.domain import Domain

KAPPA = 1.0  # of an exploring step
MARGIN, GIVEN_KAPPA_MARGIN = 0.5, 1.0  # standard deviations
PER_PENDING = 0.5  # more of kappa and reach, or a batch would crowd around its first point
SPACINGS = 1.4  # the trust region's reach, in distances between observations
LEAST_REACH, MOST_REACH = 0.02, 0.2  # on the unit box
REACH_AMID_FAILURES = 0.004  # the least
TIE = 1e-4  # of the best objective's size, or of the objective's range if that is less
# Distances to keep inside a limit, as shares of its size.
SAFE_BACKOFFS = (1e-5, 1e-4)  # the least and the most
HOPEFUL_BACKOFF = 1e-3
LARGER_BACKOFFS = (3e-4, 3e-3, 1e-2)
FIRST_LOOK = 16  # trials
APPROACH = 0.1  # of the best feasible point's distance from a limit


class StepSettings(NamedTuple):
    kappa: float
    margin: float  # standard deviations to keep inside an uncertain limit; negative: outside
    reach: float = math.inf  # from the best point, in each decision, on the unit box
    backoff: float = 0.0  # the least further distance inside a limit, as a share of its size
    apart: float = 0.0  # on the unit box: a point that is nearer to a tried one is of no use
    walks: bool = True  # whether candidates far from any known solution are worth that effort
    starts: int = 1  # times the method's number of IPOPT runs


# The second tries harder, since the white box has local optima of its own. The last goes to a wide
# gap in the data, whatever the GPs say: they may be sure and wrong.
ONCE_CONVERGED = (
    StepSettings(8.0, -8.0, apart=LEAST_REACH),
    StepSettings(0.0, MARGIN, starts=3),
    StepSettings(2.0, -2.0, apart=LEAST_REACH),
    StepSettings(4.0, -4.0, apart=math.inf, starts=0),
)
# Each option has an optimum of its own, so there is always a plausible rival to look at.
ONCE_CONVERGED_AMONG_OPTIONS = (
    StepSettings(1.0, MARGIN, apart=LEAST_REACH),
    StepSettings(0.0, MARGIN, starts=3),
    StepSettings(2.0, -2.0, apart=LEAST_REACH),
    StepSettings(1.0, MARGIN, apart=LEAST_REACH),
)


def settings(
    kappa: float | None, evidence: Evidence, domain: Domain, has_priors: bool = False
) -> StepSettings:
    """Steps take turns to exploit in the whole box, and to explore in the trust region.

    Exploiting at kappa = 0 matters where J vanishes at the optimum, as in least squares: any
    positive kappa aims beside it. Once the search has converged, it looks for a better optimum
    in the whole box. A `kappa` that is given serves for all steps, with no trust region.

    With a choice there is no trust region: another option's optimum lies elsewhere.
    With priors the first step, after two points, exploits: it tries the priors' own optimum.
    """
    exploits = evidence.steps % 2 != has_priors
    if kappa is not None:
        return StepSettings(kappa, GIVEN_KAPPA_MARGIN, walks=False) if exploits else hopeful(kappa)
    has_choices = bool((domain.is_choice & domain.varies).any())
    if has_converged(evidence, domain):
        cycle = ONCE_CONVERGED_AMONG_OPTIONS if has_choices else ONCE_CONVERGED
        return cycle[evidence.steps % len(cycle)]
    if exploits:
        return StepSettings(0.0, MARGIN)
    reach = (
        trust_region(evidence, domain) if evidence.has_feasible and not has_choices else math.inf
    )
    crowding = _crowding(evidence)
    return StepSettings(KAPPA * crowding, MARGIN, reach * crowding, walks=reach >= 1)


def along_a_front(kappa: float | None) -> StepSettings:
    """With several objectives there is no best point to stay near. The choice of a gap explores."""
    return StepSettings(0.0 if kappa is None else kappa, MARGIN)


def looks_elsewhere(evidence: Evidence) -> bool:
    """Whether a step along a front goes to a wide gap in the data, whatever the GPs say.

    They may be sure and wrong about another front. It does so each time the trials have doubled.
    """
    return evidence.steps >= FIRST_LOOK and evidence.steps.bit_count() == 1


def has_converged(evidence: Evidence, domain: Domain) -> bool:
    """Whether the two best results tie, or the trust region has shrunk as far as it can."""
    costs = np.sort([evidence.sign * s.objective for s in evidence.solutions if s.feasible])
    if len(costs) > 2 and costs[1] - costs[0] <= TIE * min(abs(costs[0]), np.ptp(costs)):
        return True
    near = _from_best(evidence.observed, evidence, domain) < LEAST_REACH
    return bool(near.sum() > (domain.varies & ~domain.is_choice & ~domain.is_recourse).sum() + 2)


def trust_region(evidence: Evidence, domain: Domain) -> float:
    """A little beyond the observations that fix the slopes at the best point.

    So it shrinks as they gather there, and grows when the best point moves away from them.
    """
    learned = domain.is_learned & domain.varies
    distances = np.sort(_from_best(evidence.observed, evidence, domain, learned))
    spacing = distances[min(learned.sum(), len(distances) - 1)]
    return float(np.clip(SPACINGS * spacing, LEAST_REACH, MOST_REACH))


def region(evidence: Evidence, domain: Domain, reach: float = math.inf) -> Domain:
    """The part of the domain within `reach` of the best point, or less while much fails.

    `reach` holds only for the decisions that a GP depends on. While half of the trials or more
    have failed, all reach halfway to the nearest failure. Each success beyond that doubles this.
    """
    reaches = np.where(domain.is_learned, min(reach, 1.0), 1.0)
    works = np.array([solution.exists for solution in evidence.solutions], dtype=bool)
    failed = np.vstack([evidence.failed, evidence.observed[~works]])
    if works.any() and len(failed):
        halfway = max(_from_best(failed, evidence, domain).min() / 2, REACH_AMID_FAILURES)
        doublings = max(int(works.sum()) - len(failed), 0)
        reaches = np.minimum(reaches, 2 ** min(math.log2(halfway) + doublings, 0))
    return domain if reaches.min() >= 1 else domain.around(evidence.leaders(1)[0], reaches)


def usual_loss(evidence: Evidence) -> float:
    """How much the first points, which are spread over the box, typically lose against the best."""
    costs = np.array([evidence.sign * s.objective for s in evidence.solutions if s.exists])
    if not len(costs):
        return 1.0
    opening = costs[: evidence.observed.shape[1] + 2]
    return float(np.median(opening - costs.min()) or np.abs(costs).max() or 1.0)


def hopeful(kappa: float) -> StepSettings:
    """To explore the whole box, and the far side of the limits too."""
    return StepSettings(kappa, -kappa)


def backoffs(
    taken: StepSettings, evidence: Evidence, domain: Domain, limits: list[int]
) -> np.ndarray:
    """How far inside these limits to aim, beyond the margin.

    Amid close observations a GP's deviation is smaller than its error, and is no margin. So a
    safe step approaches a limit from inside. A hopeful one crosses it only if it may gain much:
    a point that just keeps the limit teaches as much as one that just breaks it.
    """
    solved = [i for i, solution in enumerate(evidence.solutions) if solution.exists]
    if not solved or not limits:
        return np.zeros(len(limits))
    g = np.nan_to_num([evidence.solutions[i].limits[limits] for i in solved], posinf=0, neginf=0)
    apart = domain.nearest(evidence.observed[solved], evidence.leaders(1))[1] >= LEAST_REACH
    size = np.quantile(np.abs(g[apart] if apart.any() else g), 0.75, axis=0)
    if taken.margin <= 0:
        return np.clip(-g.min(axis=0) / 2, 0, HOPEFUL_BACKOFF * size)
    best = evidence.solutions[evidence.ranking[0]]
    room = -best.limits[limits] if best.feasible else np.inf
    least, most = (max(share, taken.backoff) * size for share in SAFE_BACKOFFS)
    return np.clip(APPROACH * room, least, most)


def retries_with_larger_backoff(tried: StepSettings) -> list[StepSettings]:
    """After a safe step led to a known point that just breaks a limit."""
    return [tried._replace(backoff=backoff) for backoff in LARGER_BACKOFFS if tried.margin > 0]


def retry_with_larger_kappa(
    tried: StepSettings, evidence: Evidence, domain: Domain
) -> StepSettings | None:
    """After a step led to a known point.

    None once the search has converged: it would lead there again, and the cycle of kappa serves.
    """
    if has_converged(evidence, domain) and not len(evidence.pending):
        return None
    return hopeful(3 * max(tried.kappa, KAPPA * _crowding(evidence)))


def _crowding(evidence: Evidence) -> float:
    return 1 + PER_PENDING * len(evidence.pending)


def _from_best(
    points: np.ndarray, evidence: Evidence, domain: Domain, along: np.ndarray | bool = True
) -> np.ndarray:
    """The largest distance in one of the decisions `along`, on the unit box."""
    moves = domain.gaps(points, evidence.leaders(1))
    return moves.max(axis=1, where=along, initial=0.0)
