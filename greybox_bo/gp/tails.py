"""The centre and the scale of an asinh transform, for readings that span decades.

The transform is linear within its scale of the centre, and logarithmic beyond it on both sides.
"""

import numpy as np

from greybox_bo.gp import fitting
from greybox_bo.gp.data import TrainingSet
from greybox_bo.gp.transforms import TRACE, Transform, may_cross

SCALES = 8  # tried for each centre
REACH = 10.0  # scales to the furthest reading, at least: with less, the transform does little
PROMISING = 4.0  # log odds over no transform, which make it worth a fit


def likeliest(
    data: TrainingSet,
    used: np.ndarray,
    bounds: tuple[float, float],
    settings: fitting.Settings,
    is_required: bool,
) -> Transform | None:
    """The asinh under which the rows `used` are likeliest; None if it promises too little.

    All are judged at the priors' hyperparameters, so one factorisation serves them all.
    """
    y = data.y[used]
    centres, scales = _grid(y, bounds, 0.0 if isinstance(data.noise, str) else data.noise)
    if not len(scales):
        return Transform("asinh", 0.0, float(np.abs(y).max()) or 1.0) if is_required else None
    x = data.scaling(data.logged | data.may_be_logged)(data.x[used])
    whitener = fitting.Likelihood(x, y, None, settings).usual_whitener()

    def costs(latent: np.ndarray) -> np.ndarray:
        whitened = (latent - latent.mean(axis=1, keepdims=True)) @ whitener.T
        return len(y) / 2 * np.log(np.vecdot(whitened, whitened))

    gaps, size = y - centres[:, None], np.ptp(y)
    log_slopes = np.log(np.hypot(gaps, scales[:, None]) / size).sum(axis=1)
    found = costs(np.arcsinh(gaps / scales[:, None])) + log_slopes
    best = found.argmin()
    if not is_required and found[best] + PROMISING > costs(y[None] / size)[0]:
        return None
    return Transform("asinh", float(centres[best]), float(scales[best]))


def _grid(y: np.ndarray, bounds: tuple[float, float], noise: float) -> np.ndarray:
    """(2, N): centres and scales. A margin centres on 0, and readings with a few huge ones among
    them on their median.

    The likelihood grows without end as the scale shrinks about equal readings, or about traces.
    So equal ones count once, and the scale keeps clear of the nearest quarter.
    """
    values = np.unique(y)
    if len(values) < 3:
        return np.empty((2, 0))
    is_margin = values[0] < 0 < values[-1] or may_cross(values, bounds)
    pairs = []
    for centre in (0.0, (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2):
        distances = np.sort(np.abs(values[values != centre] - centre))
        least = distances[len(distances) // 4]
        if centre == 0 and is_margin:
            least = distances[0]
        elif centre == 0 and 0 in values:
            least = min(least, TRACE * distances[len(distances) // 2])
        elif centre == 0:
            continue  # the logarithm serves
        least, most = max(least, noise), distances[-1] / REACH
        if least < most:
            scales = least * (most / least) ** (np.arange(SCALES) / (SCALES - 1))
            pairs += [(centre, scale) for scale in scales.tolist()]
    return np.array(pairs).reshape(-1, 2).T
