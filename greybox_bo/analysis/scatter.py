"""Whether an intermediate's readings are noisy, and which are wild, from the readings alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from greybox_bo.gp.posterior import Posterior
from greybox_bo.gp.prior import PosteriorWithPrior
from greybox_bo.gp.process import GaussianProcess
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.observations.data import Dataset

SPARE_READINGS = 3  # beyond one for each input: fewer leave nothing over to tell noise by
LATEST = 200  # readings that are held against an earlier fit
NUGGETS = np.logspace(-7, 0, 8)  # noise variances, over the signal's
HINT = 3.0  # log odds for noise that are worth a fit; the fit itself asks for more
SUSPECT = 3.0  # deviations between a reading and what the others suggest
LARGE = 0.5  # a miss, as a share of the readings' own deviation


class WildReading(NamedTuple):
    trial: int
    value: float
    expected: float  # by a GP of the other readings


class Finding(NamedTuple):
    """What one intermediate's readings show."""

    gp: GaussianProcess | None = None  # of the first `fitted` readings; None if they are too few
    fitted: int = 0
    suspect: int | None = None  # the row of a reading that may be wild

    @property
    def is_noisy(self) -> bool:
        return self.gp is not None and self.gp.noise_ > 0


class Scatter:
    """Judges one intermediate without the stored warm start. What it keeps only saves time.

    Exact readings are fitted whenever their number has doubled. In between, all of them are fitted
    only if they hint at noise under that GP's hyperparameters.
    """

    def __init__(self, position: int) -> None:
        self._position = position
        self._fits: dict[int, tuple[bytes, GaussianProcess]] = {}  # by the number of readings

    def gp(self, model: HybridModel, count: int | None = None) -> GaussianProcess:
        """Of all the readings, or of the `count` that there were at the last doubling."""
        data = model.observations.datasets[self._position].first(count)
        count, key = len(data.readings), b"".join(part.tobytes() for part in data[2:])
        if count not in self._fits or self._fits[count][0] != key:
            doubling = _last_doubling(model, count)
            # A search for noise takes long, so it goes on from the last one that found any.
            if 0 < doubling < count and (earlier := self.gp(model, doubling)).noise_:
                gp = model.refitted(self._position, earlier)
            else:
                gp = model.fitted_afresh(self._position, count)
            self._fits = {n: fit for n, fit in self._fits.items() if n == doubling}
            self._fits[count] = key, gp
        return self._fits[count][1]

    def finding(self, model: HybridModel, replicates_disagree: bool) -> Finding:
        data = model.observations.datasets[self._position]
        noise, total = model.problem.intermediates[self._position].noise, len(data.readings)
        is_open = noise == "auto" and model.options.priors
        is_declared = noise not in (0, "auto") or data.states_errors
        if total and (is_declared or (is_open and replicates_disagree)):
            count = total
        elif len({row.tobytes() for row in data.inputs}) >= _fewest(model):
            count = _last_doubling(model, total)
        else:
            return Finding()
        gp = self.gp(model, count)
        rows = _latest_rows(data)
        posterior = _given(gp, data, rows)
        if is_open and count < total and (gp.noise_ or not posterior or _hints_at_noise(posterior)):
            gp, count = self.gp(model), total
            posterior = _given(gp, data, rows)
        return Finding(gp, count, _suspect(gp, posterior, data, rows))

    def wild_readings(self, model: HybridModel, count: int | None = None) -> list[WildReading]:
        """Among the first `count` readings, or among all. It can take further fits."""
        gp = self.gp(model, count)
        if not len(rows := gp.outliers_):
            return []
        numbers, _, x, y, stds = model.observations.datasets[self._position].first(count)
        others = clone(gp).fit(
            np.delete(x, rows, axis=0), np.delete(y, rows), std=np.delete(stds, rows)
        )
        found = numbers[rows].tolist(), y[rows].tolist(), others.predict(x[rows]).tolist()
        return list(map(WildReading, *found))


def _fewest(model: HybridModel) -> int:
    """The distinct readings before a first fit, which is more than a first design has."""
    white = model.problem.white
    inputs = white.inputs if model.options.is_composite else [*white.inputs, white.x]
    return max(map(len, inputs)) + SPARE_READINGS


def _last_doubling(model: HybridModel, count: int) -> int:
    """The largest of `_fewest` and its doubles that is at most `count`; 0 if there is none."""
    fewest = _fewest(model)
    return fewest * 2 ** (count // fewest).bit_length() // 2 if count >= fewest else 0


def _latest_rows(data: Dataset) -> np.ndarray:
    """A reading that is there twice counts once: a copy does not prove the others exact."""
    table = np.column_stack([data.inputs, data.readings])
    return np.sort(list({row.tobytes(): i for i, row in enumerate(table)}.values()))[-LATEST:]


def _given(gp: GaussianProcess, data: Dataset, rows: np.ndarray) -> Posterior | None:
    """With the GP's hyperparameters, on these rows. None if its transforms do not admit them."""
    with np.errstate(all="ignore"):
        inputs, targets = gp.scaling_(data.inputs[rows]), gp.transform_.latent(data.readings[rows])
    if not (np.isfinite(inputs).all() and np.isfinite(targets).all()):
        return None
    noise = np.full(len(rows), np.median(gp.posterior_.noise))
    return replace(gp.posterior_, inputs=inputs, targets=targets, noise=noise)


def _hints_at_noise(posterior: Posterior) -> bool:
    """Whether the targets are much likelier with some nugget, each at its likeliest scale."""
    if isinstance(posterior, PosteriorWithPrior):
        posterior = posterior.residual
    _, roots, axes = np.linalg.svd(posterior.whitener)
    variances = roots**-2.0 + posterior.signal * np.append(0.0, NUGGETS)[:, None]
    misfits = ((axes @ posterior.targets) ** 2 / variances).sum(axis=1)
    if not misfits.all():
        return False
    costs = (len(roots) * np.log(misfits) + np.log(variances).sum(axis=1)) / 2
    return bool(costs[0] - costs.min() > HINT)


def _suspect(
    gp: GaussianProcess, posterior: Posterior | None, data: Dataset, rows: np.ndarray
) -> int | None:
    """The row that the others foresee worst, if they miss it by far."""
    with np.errstate(all="ignore"):
        if posterior is None:  # it is the reading that the transform does not admit
            return int(rows[np.isfinite(gp.transform_.latent(data.readings[rows])).argmin()])
        mean, variance = posterior.leave_one_out()
        misses = np.abs(posterior.targets - mean) / np.sqrt(variance)
        worst = misses.argmax()
        gap = abs(data.readings[rows[worst]] - gp.transform_.output(mean[worst]))
    is_far = misses[worst] > SUSPECT and gap > LARGE * data.readings.std()
    return int(rows[worst]) if is_far else None
