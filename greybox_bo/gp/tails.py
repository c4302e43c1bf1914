"""The centre and the scale of an asinh transform, for readings that span decades.

The transform is linear within its scale of the centre, and logarithmic beyond it on both sides.
"""

import numpy as np

from greybox_bo.gp import fitting
from greybox_bo.gp.data import TrainingSet
from greybox_bo.gp.transforms import TRACE, Transform, may_cross

STEPS = np.linspace(0, 1, 8)  # from the least scale that is tried to the largest
REACH = 10.0  # scales to the furthest reading, at least: with less, the transform does little
FINEST = 1e-6  # of the distance of the nearest quarter: the least scale of a margin
FEWEST_ABOUT_ZERO, FEWEST_ABOUT_MEDIAN = 3, 6  # different readings; fewer lie close by chance
ROUGH, CLOSE = 1e-3, 1e-5  # nuggets: to pick a transform, and to widen its scale
WIDENINGS = 2.0 ** np.arange(7)
AS_GOOD = 1.0  # log odds
PROMISING = 4.0  # log odds over no transform, which make it worth a fit


def likeliest(
    data: TrainingSet,
    used: np.ndarray,
    bounds: tuple[float, float],
    settings: fitting.Settings,
    is_required: bool,
) -> Transform | None:
    """The asinh under which the rows `used` are likeliest; None if it promises too little.

    All are judged at the priors' hyperparameters, so one factorisation serves them all. Crowded
    points can only widen the scale: a search gathers them at a limit, and that would shrink it.
    """
    spaced = data.spaced(used)
    y = data.y[spaced]
    centres, scales = _grid(y, bounds, 0.0 if isinstance(data.noise, str) else data.noise)
    if not len(scales):
        return Transform("asinh", 0.0, float(np.abs(y).max()) or 1.0) if is_required else None
    gains = _gains(data, spaced, centres, scales, settings, ROUGH)
    best = gains.argmax()
    if not is_required and gains[best] < PROMISING:
        return None
    # Too small a scale makes a step of a smooth crossing, which would pass for noise. Only the
    # crowded points show that.
    scales = scales[best] * WIDENINGS
    gains = _gains(data, used, centres[[best]], scales, settings, CLOSE)
    widest = np.flatnonzero(gains >= gains.max() - AS_GOOD)[-1]
    return Transform("asinh", float(centres[best]), float(scales[widest]))


def _gains(
    data: TrainingSet,
    rows: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    settings: fitting.Settings,
    nugget: float,
) -> np.ndarray:
    """The log odds of each asinh against no transform, on these rows."""
    x, y = data.scaling(data.logged | data.may_be_logged)(data.x[rows]), data.y[rows]
    whitener = fitting.Likelihood(x, y, None, settings).usual_whitener(nugget)

    def costs(latent: np.ndarray) -> np.ndarray:
        whitened = (latent - latent.mean(axis=1, keepdims=True)) @ whitener.T
        return len(y) / 2 * np.log(np.vecdot(whitened, whitened))

    gaps, size = y - centres[:, None], np.ptp(y)
    with np.errstate(over="ignore", invalid="ignore"):
        log_slopes = (np.log(np.hypot(gaps, scales[:, None])) - np.log(size)).sum(axis=1)
        gains = costs(y[None] / size) - costs(np.arcsinh(gaps / scales[:, None])) - log_slopes
    return np.where(np.isnan(gains), -np.inf, gains)


def _grid(y: np.ndarray, bounds: tuple[float, float], noise: float) -> np.ndarray:
    """(2, N): centres and scales. A margin centres on 0, and readings with a few huge ones among
    them on their median.

    The likelihood grows without end as the scale shrinks about equal readings, or about traces.
    So equal ones count once, and the scale keeps clear of those nearest to the centre.
    """
    values = np.unique(y)
    pairs = []
    if len(values) >= FEWEST_ABOUT_ZERO:
        distances = np.sort(np.abs(values[values != 0]))
        quarter, half = distances[len(distances) // 4], distances[len(distances) // 2]
        if values[0] < 0 < values[-1] or may_cross(values, bounds):
            pairs += _about(0.0, distances, max(distances[0], FINEST * quarter, noise))
        elif 0 in values:  # without a zero, the logarithm serves
            pairs += _about(0.0, distances, max(min(quarter, TRACE * half), noise))
    if len(values) >= FEWEST_ABOUT_MEDIAN:
        median = values[len(values) // 2]
        distances = np.sort(np.abs(values - median))
        pairs += _about(median, distances, max(distances[len(distances) // 2], noise))
    return np.array(pairs).reshape(-1, 2).T


def _about(centre: float, distances: np.ndarray, least: float) -> list[tuple[float, float]]:
    """The centre with each scale to try, given the readings' `distances` from it in order."""
    most = distances[-1] / REACH
    if least >= most:
        return []
    # Even steps alone would be too wide where one reading is a trace, or is huge.
    even = np.exp(np.log(least) + (np.log(most) - np.log(least)) * STEPS)
    own = distances[(STEPS * (len(distances) - 1)).astype(int)]
    return [(centre, scale) for scale in np.append(even, own[(least < own) & (own < most)])]
