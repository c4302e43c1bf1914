"""Readings so far beyond a bound that they are more likely slips, such as 953 for 95.3."""

from typing import NamedTuple

import numpy as np

from greybox_bo.observations.data import Dataset
from greybox_bo.problem.declaration import Intermediate
from greybox_bo.problem.whitebox.equations import NOISE_REACH

FAR = 0.5  # of the size of the bound, or of the readings within it
FURTHER = 5.0  # times as far beyond as the other readings go
TOO_MANY, TOO_COMMON = 3, 0.25  # far readings, and their share, for all of them to be slips


class Slip(NamedTuple):
    trial: int
    value: float
    bound: float


def slips(y: Intermediate, data: Dataset) -> list[Slip]:
    """The few readings that lie far beyond a bound, and far beyond any others that break it."""
    found = []
    noise = np.where(np.isnan(data.stds), 0.0 if isinstance(y.noise, str) else y.noise, data.stds)
    for sign, bound in ((-1, y.var.lb), (1, y.var.ub)):
        if bound is None:
            continue
        excess = sign * (data.readings - bound)
        size = np.abs(data.readings[excess <= 0]).max(initial=abs(bound))
        beyond = np.flatnonzero(excess > 0)
        beyond = beyond[np.argsort(excess[beyond], kind="stable")]
        nearer = np.append(0.0, excess[beyond])[:-1]
        is_far = excess[beyond] > FAR * size + FURTHER * nearer + NOISE_REACH * noise[beyond]
        far = beyond[is_far.argmax() :] if size and is_far.any() else beyond[:0]
        if len(far) == 1 or len(far) < min(TOO_MANY, TOO_COMMON * len(excess)):
            found += [Slip(int(data.trials[i]), float(data.readings[i]), bound) for i in far]
    return found
