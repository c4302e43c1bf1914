"""When the inputs that a flowsheet gives a unit count as those that the unit was run at."""

import numpy as np

from greybox_bo.problem.whitebox.equations import WhiteBox

TOLERANCE = 1e-4  # of an input's size, as is usual for a tear stream


def tolerances(white: WhiteBox, slots: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """For each of the `runs` (N, inputs), how far off each input may be.

    An input near zero has the size that it usually has. None is larger than its range.
    """
    usual = np.median(np.abs(runs), axis=0) if len(runs) else 0.0
    width = white.bounds[1][slots] - white.bounds[0][slots]
    return TOLERANCE * np.minimum(np.maximum(np.abs(runs), usual), width) + np.finfo(float).tiny


def mismatch(inputs: np.ndarray, runs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each run, its largest distance from these inputs in units of what is `allowed`."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(np.abs(runs - inputs) / allowed, nan=np.inf).max(axis=1)
