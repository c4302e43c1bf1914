"""By how many of its own deviations each GP may plausibly be wrong."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri, stdtrit

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.gp.fitting import wary_lengths
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.process import GaussianProcess
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.candidates import screening

PLAUSIBLE = 2.0  # deviations, for a smooth function with many readings
APART = 0.05  # on the unit box; readings that are closer in every input count as one
SPARE_READINGS = 2
MOST_OVERCONFIDENCE = 2.0  # with very few readings it would be infinite
POOL = 1000  # points that show which options and routes the limits allow


def plausible_deviations(model: HybridModel) -> np.ndarray:
    """For each intermediate; infinite for one of which some part is not known at all.

    Any laws and constants have one further entry together.
    """
    found = np.full(len(model.gps) + bool(model.laws), PLAUSIBLE)
    if _is_exhausted(model):
        return found
    if model.laws:
        found[-1] = _of_laws(model.laws)
    pool = screening(model.domain, POOL, model.history.incumbents(0), np.random.default_rng(0))
    pool = np.vstack([pool, model.history.points])
    exists = model.problem.exists(pool)
    for i, gp in enumerate(model.gps.values()):
        if exists[:, i].any():
            is_unknown = _lacks_an_option(model, i, pool[exists[:, i]])
            found[i] = math.inf if is_unknown else _deviations(model, i, gp)
    return found


def overconfidence(model: HybridModel) -> float:
    """How many times its own deviation the least trusty GP's error may be; at least 1."""
    return _overconfidence(model, range(len(model.gps)))


def overconfidence_under_noise(model: HybridModel) -> float:
    """The same of the GPs that have had to estimate their noise, and 1 if none has.

    Their deviations rest on that estimate, and an optimum seeks out the lucky readings.
    """
    pairs = enumerate(zip(model.problem.intermediates, model.gps.values(), strict=True))
    return _overconfidence(
        model, [i for i, (y, gp) in pairs if isinstance(y.noise, str) and gp.noise_]
    )


def _overconfidence(model: HybridModel, positions: Iterable[int]) -> float:
    gps = list(model.gps.values())
    found = [_deviations(model, i, gps[i]) / PLAUSIBLE for i in positions]
    return min(max(found, default=1.0), MOST_OVERCONFIDENCE)


def wary_of_options(model: HybridModel) -> HybridModel:
    """With GPs that do not yet take a little-tried option to behave like the others."""
    gps = dict(model.gps)
    for name, gp in gps.items():
        if gp.categories:
            gps[name] = wary = copy.copy(gp)
            lengths = wary_lengths(gp.posterior_, gp.categories)
            wary.posterior_ = replace(gp.posterior_, lengths=lengths)
    return model.with_gps(gps)


def _deviations(model: HybridModel, position: int, gp: GaussianProcess) -> float:
    """Student's t, since the GP's scale is a guess from its readings, widened for its roughness.

    It is never less than the GP has been seen to miss by.
    """
    data, domain = model.observations.datasets[position], model.domain
    if not len(data.readings):
        return math.inf
    rows, slopes = _spread_out(gp.posterior_.inputs), _slopes(model, position, gp)
    if (freedom := len(rows) - slopes) < 1:
        # Inputs that stay together though the decisions differ have nowhere else to go.
        points = data.points[~np.isnan(data.points).any(axis=1)]
        if len(_spread_out(domain.to_unit(points))) <= slopes:
            return math.inf
    students = float(stdtrit(max(freedom, 1), ndtr(PLAUSIBLE)))
    return max(students * _widening(gp), _largest_miss(gp.posterior_, rows))


def _of_laws(estimate: Estimate) -> float:
    """Student's t. A model that cannot meet the readings says nothing of what is left to gain."""
    if estimate.misfit.wrong or estimate.misfit.in_doubt:
        return math.inf
    runs = estimate.readings.runs
    alone = [len(run.given) for run in runs if run.law]
    freedom = len({run.given.tobytes() for run in runs}) - 2 - max(alone, default=0)
    # Constants that just suffice to meet the readings would meet those of a wrong model too.
    is_untested = len(estimate.readings.values) < estimate.weights.prior.constants + SPARE_READINGS
    if freedom < 1 or is_untested or len(runs) < len(estimate.runs):
        return math.inf
    return float(stdtrit(freedom, ndtr(PLAUSIBLE)))


def _slopes(model: HybridModel, position: int, gp: GaussianProcess) -> int:
    """How many a linear fit would have: one for each input, and for each option but the first."""
    white, data = model.problem.white, model.observations.datasets[position]
    behind = np.isin(white.x, list(white.behind(white.inputs[position]))) & model.domain.varies
    inputs = min(len(model.problem.intermediates[position].inputs or ()), int(behind.sum()))
    options = [int((data.inputs[:, columns] > 0.5).any(axis=0).sum()) for columns in gp.categories]
    return inputs + sum(max(count - 2, 0) for count in options)


def _widening(gp: GaussianProcess) -> float:
    """A rough function has many places in which to surprise, and they share the risk.

    Each length scale that fits into an input's range is one such place.
    """
    options = [j for columns in gp.categories for j in columns]
    places = np.prod(np.maximum(1 / np.delete(gp.posterior_.lengths, options), 1))
    return float(-ndtri(ndtr(-PLAUSIBLE) / places)) / PLAUSIBLE


def _largest_miss(posterior: Posterior, rows: list[int]) -> float:
    """In deviations, of any of these readings by the others. Its neighbours would give it away."""
    inputs, targets, noise = posterior.inputs[rows], posterior.targets[rows], posterior.noise[rows]
    mean, variance = replace(posterior, inputs=inputs, targets=targets, noise=noise).leave_one_out()
    return float(np.max(np.abs(targets - mean) / np.sqrt(variance)))


def _spread_out(points: np.ndarray) -> list[int]:
    """The first row of each cluster."""
    rows: list[int] = []
    for row, is_near in enumerate(cdist(points, points, "chebyshev") < APART):
        if not is_near[rows].any():
            rows.append(row)
    return rows


def _lacks_an_option(model: HybridModel, position: int, points: np.ndarray) -> bool:
    """Whether any of these points gives the intermediate an option that it has no reading of."""
    white, data = model.problem.white, model.observations.datasets[position]
    features, inputs = white.features(white.x), white.inputs[position]
    needed = features[white.encoded(white.x, points).any(axis=0)]
    is_option = np.isin(inputs, np.setdiff1d(needed, white.x))
    return not (data.inputs[:, is_option] > 0.5).any(axis=0).all()


def _is_exhausted(model: HybridModel) -> bool:
    """Whether every point of a grid has been tried."""
    domain, seen = model.domain, model.observations
    if domain.size > POOL:
        return False
    points = domain.every_point()
    tried = np.vstack([model.history.points, seen.failed, seen.transient])
    return not domain.nearest(points, tried)[1][domain.holds(points)].any()
