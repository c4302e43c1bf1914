"""What a fit says about the readings themselves: noise, rounding, and outliers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from greybox_bo.gp.data import TrainingSet
from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.transforms import Scaling, Transform

NEGLIGIBLE = 1e-3  # of the data's deviation: less is a solver's tolerance, not worth a word
ROUNDING_SCATTER = 0.6  # steps. Rounding leaves 0.29, and a few points estimate that roughly
MOST_DIGITS = 10
SUSPECT, WILD = 3.0, 6.0  # deviations from what the others suggest: before and after a refit
SPARE_POINTS = 6  # beyond one for each input; fewer cannot outvote a reading
MOST_OUTLIERS = 3


class Fit(NamedTuple):
    posterior: Posterior
    transform: Transform
    scaling: Scaling


def scatter(data: TrainingSet, transform: Transform, latent: float) -> tuple[float, float]:
    """(noise, rounding) in the data's units, given the `latent` deviation that was learned."""
    if not isinstance(data.noise, str):
        return float(data.noise), 0.0
    if not latent or _is_constant(data.y):
        return 0.0, 0.0
    found = latent * np.broadcast_to(transform.output(transform.latent(data.y), 1), data.y.shape)
    if data.noise == "auto":
        steps = typed_steps(data.y)
        repeats_agree = (data.y == data.y[data.settings]).all()
        if np.linalg.norm(found) < ROUNDING_SCATTER * np.linalg.norm(steps) and repeats_agree:
            return 0.0, float(np.sort(steps)[len(steps) // 2])
        if latent < NEGLIGIBLE:
            return 0.0, 0.0
    return float(np.median(found)), 0.0


def _is_constant(y: np.ndarray) -> bool:
    """Whether the values differ by round-off alone, as a flow that passes through a unit does."""
    return bool(np.ptp(y) <= 10.0**-MOST_DIGITS * np.abs(y).max())


def typed_steps(y: np.ndarray) -> np.ndarray:
    """The last place of each value, if all were written with like decimals or like digits."""
    decades = np.floor(np.log10(np.abs(y), out=np.full(len(y), -np.inf), where=y != 0))
    digits = np.array([len(f"{abs(v):.14e}".split("e")[0].rstrip("0")) - 1 for v in y.tolist()])
    if digits.max() > MOST_DIGITS or not y.any():
        return np.zeros(len(y))
    last = (decades - digits + 1)[y != 0].min()
    return 10.0 ** np.maximum(last, decades - digits.max() + 1)


def outliers(data: TrainingSet, fit: Fit, refit: Callable[[TrainingSet], Fit]) -> np.ndarray:
    """The rows that a GP of all the others misses by far, in its own terms and in the data's.

    An outlier distorts the fit that is to expose it, so the fit only names a suspect.
    """
    rows = np.arange(len(data.y))
    found: list[int] = []
    while len(found) < MOST_OUTLIERS and len(rows) >= data.x.shape[1] + SPARE_POINTS:
        if _is_constant(data.y) or (suspect := _suspect(data, fit)) is None:
            break
        rest = data.without([suspect])
        fit = refit(rest)
        error = 0.0 if data.stds is None else data.stds[suspect]
        if not _is_wild(data.x[suspect], data.y[suspect], error, rest, fit):
            break
        found.append(rows[suspect])
        data, rows = rest, np.delete(rows, suspect)
    return np.sort(np.array(found, dtype=int))


def _suspect(data: TrainingSet, fit: Fit) -> int | None:
    """The row with the largest studentised leave-one-out residual, if that is large."""
    posterior = fit.posterior
    mean, variance = posterior.leave_one_out()
    misses = (posterior.targets - mean) ** 2 / variance
    worst = int(misses.argmax())
    others = (posterior.misfit - misses[worst]) / (len(misses) - 1)
    if misses[worst] <= SUSPECT**2 * others:
        return None
    # The posterior may hold the mean of several rows, and also points that were only fantasies.
    rows = np.flatnonzero((fit.scaling(data.x) == posterior.inputs[worst]).all(axis=1))
    latent = fit.transform.latent(data.y[rows])
    gaps = np.abs(latent - np.median(np.append(latent, mean[worst])))  # replicates vote too
    return int(rows[gaps.argmax()]) if len(rows) else None


def _is_wild(x: np.ndarray, y: float, error: float, rest: TrainingSet, fit: Fit) -> bool:
    unit, others = fit.scaling(x[None]), fit.scaling(rest.x)
    if (np.ptp(others, axis=0) < NEGLIGIBLE * np.abs(unit[0] - others[0])).any():
        return False  # it is the first to try another value of some input, such as a new feed
    mean, variance = fit.posterior.moments(unit, 0).value[0]
    reach = WILD * np.sqrt(variance + np.median(fit.posterior.noise))
    with np.errstate(over="ignore"):
        low, expected, high = fit.transform.output(mean + np.array([-reach, 0.0, reach]))
    return (
        not low - WILD * error <= y <= high + WILD * error and abs(y - expected) > rest.y.std() / 2
    )
