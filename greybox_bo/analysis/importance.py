"""Which decisions matter: Sobol's total indices of the predicted objectives, over the whole box."""

import math
from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from greybox_bo.gp.process import GaussianProcess
from greybox_bo.model.response import Response
from greybox_bo.problem.whitebox.domain import Domain

SAMPLES, FEWEST_SAMPLES = 2048, 256  # each takes a solve for every decision, and two more
FOR_AN_EMULATOR = 10  # solves for each decision, if the model is too large for those
AT_ONCE = 2048  # points

Objectives = Callable[[np.ndarray], np.ndarray]  # (N, decisions) -> (N, objectives)


def importances(response: Response) -> dict[int, np.ndarray]:
    """By the position of each decision that varies: the share of each objective's variance that it
    has a part in, by Jansen's estimator. NaN if too little of the box has a solution."""
    domain = response.model.domain
    free = np.flatnonzero(domain.varies & ~domain.is_recourse)
    if not len(free):
        return {}
    count = response.affordable(SAMPLES * (len(free) + 2)) // (len(free) + 2)
    objectives = _solving(response)
    if count < FEWEST_SAMPLES:
        objectives, count = _emulating(response, len(free)), SAMPLES
    unit = qmc.Sobol(2 * len(domain.lower), seed=0).random_base2(int(math.log2(count)))
    first, second = (_spread(domain, half) for half in np.split(unit, 2, axis=1))

    def at(points: np.ndarray) -> np.ma.MaskedArray:
        found = np.where(_is_allowed(response, points)[:, None], objectives(points), np.nan)
        return np.ma.masked_invalid(found)

    base = at(first)
    variance = np.ma.vstack([base, at(second)]).var(axis=0)
    found = {}
    for j in free.tolist():
        changes = at(np.where(np.arange(len(domain.lower)) == j, second, first)) - base
        share = np.ma.where(variance > 0, (changes**2).mean(axis=0) / (2 * variance), 0.0)
        found[j] = np.minimum(share.filled(np.nan), 1.0)
    return found


def _spread(domain: Domain, unit: np.ndarray) -> np.ndarray:
    """Evenly over each range or its levels, and over its logarithm only if that is its scale."""
    even = domain.lower + unit * (domain.upper - domain.lower)
    levels = domain.after_steps(domain.lower, np.floor(unit * np.minimum(domain.counts, 2**53)))
    is_logarithmic = np.equal(domain.scales, "log")
    return np.where(
        is_logarithmic, domain.from_unit(unit), np.where(domain.is_stepped, levels, even)
    )


def _is_allowed(response: Response, points: np.ndarray) -> np.ndarray:
    """Limits play no part, except that a combination of options which is ruled out is no plant."""
    domain, white = response.model.domain, response.problem.white
    of_choices = {slot for x, own in white.binaries.items() for slot in (x, *own.tolist())}
    is_logic = [of_choices.issuperset(limit.slots) for limit in domain.limits]
    if not any(is_logic):
        return np.ones(len(points), dtype=bool)
    g, tolerances = domain.excess(points)
    return np.asarray((g <= tolerances)[:, is_logic].all(axis=1))


def _solving(response: Response) -> Objectives:
    def objectives(points: np.ndarray) -> np.ndarray:
        parts = np.split(points, range(AT_ONCE, len(points), AT_ONCE))
        return np.vstack([response.objectives(response.at(part)) for part in parts])

    return objectives


def _emulating(response: Response, decisions: int) -> Objectives:
    """By a GP of each objective, which is fitted to solves all over the box."""
    domain, white = response.model.domain, response.problem.white
    count = max(FOR_AN_EMULATOR * decisions, response.affordable(FEWEST_SAMPLES))
    unit = qmc.Sobol(len(domain.lower), seed=0).random_base2(math.ceil(math.log2(count)))[:count]
    x = _spread(domain, unit)
    x = x[_is_allowed(response, x)]
    y = _solving(response)(x)
    is_solved = np.isfinite(y).all(axis=1)
    if is_solved.sum() < 2 * decisions + 2:
        return lambda points: np.full((len(points), y.shape[1]), np.nan)
    features = white.encoded(white.x, x[is_solved])
    varies = np.ptp(features, axis=0) > 0
    gps = [GaussianProcess().fit(features[:, varies], column) for column in y[is_solved].T]

    def objectives(points: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [gp.predict(white.encoded(white.x, points)[:, varies]) for gp in gps]
        )

    return objectives
