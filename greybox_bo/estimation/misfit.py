"""Whether what a fit leaves over is noise, or shows that the model is wrong."""

from typing import NamedTuple

import numpy as np

from greybox_bo.estimation.evidence import SLIGHT
from greybox_bo.estimation.experiments import PLANT
from greybox_bo.estimation.readings import Readings
from greybox_bo.gp.kernels import matern
from greybox_bo.problem.whitebox.plant import CompiledProblem

LENGTHS = (0.25, 0.5, 1.0, 2.0)  # on the unit box
NOISE_SHARES = (1e-6, 1e-4, 1e-2, 0.1, 0.3)  # of the misses' variance; the rest is smooth
DECISIVE = 5.0  # in the logarithm of the evidence
BEYOND_DECLARED = 1.25  # times the declared noise: a scatter that the fit has had to allow for
LATEST = 100  # readings of each quantity that are looked at


class Misfit(NamedTuple):
    """Each list holds places among the `quantities` of some `Readings`."""

    wrong: list[int]  # no weights can meet them
    scattered: list[int]  # they are missed as if by a noise that was not declared
    in_doubt: bool  # whether those could as well be exact readings of a wrong model
    misses: dict[int, float]  # for those of both lists, the root mean square


def misfit(
    problem: CompiledProblem, readings: Readings, residuals: np.ndarray, deviations: np.ndarray
) -> Misfit:
    """Noise differs between neighbouring runs, whereas the error of a model is smooth."""
    misses, stated, odds = {}, [], {}
    for i in np.unique(readings.quantity).tolist():
        own = readings.quantity == i
        setting = readings.settings[readings.group[own][0]]
        miss = float(np.sqrt(np.mean(residuals[own] ** 2)))
        declared, size = (
            np.sqrt(np.mean(v[own] ** 2)) for v in (readings.declared, readings.sizes())
        )
        if np.median(deviations[own]) < BEYOND_DECLARED * np.median(readings.declared[own]):
            continue
        if miss > (BEYOND_DECLARED * declared or SLIGHT * size):
            misses[i] = miss
            if isinstance(setting, str):
                distances = _distances(problem, readings, readings.trial[own][-LATEST:])
                odds[i] = _odds_of_smoothness(distances, (residuals / deviations)[own][-LATEST:])
            else:
                stated.append(i)
    together = np.sum(list(odds.values()), axis=0) if odds else np.zeros((1, 1))
    smooth = [i for i in odds if odds[i].max() > DECISIVE + np.log(len(odds))]
    if together.max() > DECISIVE:
        smooth = [i for i in odds if odds[i].max() > 0]
    scattered = [i for i in odds if i not in smooth and readings.quantities[i].noise == "auto"]
    in_doubt = bool(scattered) and together[:, 0].max() > -DECISIVE
    return Misfit(sorted(stated + smooth), scattered, in_doubt, misses)


def _distances(problem: CompiledProblem, readings: Readings, trials: np.ndarray) -> np.ndarray:
    by_trial = {run.trial: run for run in readings.runs}
    runs = [by_trial[trial] for trial in trials.tolist()]
    scope = problem if runs[0].law == PLANT else problem.benches[runs[0].law]
    points = np.array([run.given[: len(scope.x_names)] for run in runs])
    return scope.space(points).distances(points, points) / np.sqrt(points.shape[1])


def _odds_of_smoothness(distances: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """(lengths, noise shares): the logarithm of the evidence, less that of plain noise."""
    found, count = np.zeros((len(LENGTHS), len(NOISE_SHARES))), len(misses)
    for row, length in enumerate(LENGTHS):
        values, axes = np.linalg.eigh(matern(2.5, (distances / length) ** 2, 0)[0])
        for column, share in enumerate(NOISE_SHARES):
            variances = (1 - share) * np.maximum(values, 0.0) + share
            spread = ((misses @ axes) ** 2 / variances).sum() / (misses @ misses)
            found[row, column] = -(count * np.log(spread) + np.log(variances).sum()) / 2
    return found
