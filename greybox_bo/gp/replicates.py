"""What replicates say about a learned noise under one transform."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from greybox_bo.gp.data import TrainingSet
from greybox_bo.gp.fitting import NO_REPLICATES, Within
from greybox_bo.gp.transforms import Option

# Replicates contradict a noise law if they show less than this share of the variance that it
# predicts, and would do so by chance less often than this.
OVERSTATED, BY_CHANCE = 0.5, 0.01


class NoiseLaw(NamedTuple):
    exposure: np.ndarray  # each reading's share of the learned variance
    within: Within
    handicap: float  # what the likelihood of `within` lacks to be a density of the readings


def noise_law(data: TrainingSet, latent: np.ndarray, log_slopes: np.ndarray) -> NoiseLaw:
    """The noise is constant on the transform's scale, or else in the readings' own units.

    Under a logarithm the first grows with the reading. Many small readings can make that the
    likelier law though it is far off at the large ones, which it then blurs.
    """
    if not data.has_replicates:
        return NoiseLaw(data.exposure, NO_REPLICATES, 0.0)
    squares, freedom = (latent - data.means(latent)) ** 2, 1 - 1 / data.counts
    stretch, exposure = data.means(log_slopes), data.exposure
    if _is_overstated(squares, freedom, stretch):
        exposure = np.exp(2 * (np.median(stretch) - stretch))
    within = Within(float((squares / exposure).sum()), data.spare)
    return NoiseLaw(exposure, within, float(freedom @ (log_slopes + np.log(exposure) / 2)))


def contradict(data: TrainingSet, option: Option) -> bool:
    """Whether the replicates leave a logarithm or logit neither of the two noise laws.

    A noise that is constant in the readings' units cannot reach past an end of their range.
    """
    transform = option.transform
    if not data.has_replicates or transform.kind not in ("log", "logit"):
        return False
    pooled = np.sqrt(((data.y - data.means(data.y)) ** 2).sum() / data.spare)
    if pooled < np.exp(option.log_slopes.min()) / abs(transform.rate):
        return False
    latent = transform.latent(data.y)
    squares, freedom = (latent - data.means(latent)) ** 2, 1 - 1 / data.counts
    return _is_overstated(squares, freedom, data.means(option.log_slopes))


def _is_overstated(squares: np.ndarray, freedom: np.ndarray, stretch: np.ndarray) -> bool:
    """Whether a constant latent noise overstates the pooled variance in the readings' units."""
    if not squares.any():
        return False
    rows = freedom > 0
    squares, freedom, stretch = squares[rows], freedom[rows], stretch[rows]
    weights = np.exp(2 * (stretch - stretch.max()))
    share = (weights @ squares / squares.sum()) / (weights @ freedom / freedom.sum())
    effective = (weights @ freedom) ** 2 / (weights**2 @ freedom)  # Satterthwaite's
    return bool(share < OVERSTATED and chdtr(effective, effective * share) < BY_CHANCE)
