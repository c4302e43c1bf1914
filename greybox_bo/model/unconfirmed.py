"""Points for which black boxes have only been run alone, as the GPs predict them."""

from dataclasses import replace
from itertools import compress

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.observations.data import UnitRuns
from greybox_bo.problem.whitebox.feasibility import judged
from greybox_bo.problem.whitebox.scope import CompiledBlackBox


def with_unconfirmed(model: HybridModel) -> HybridModel:
    """The model with those points in its history, so that a rule can go by them.

    Left out are the points without a solution, and those at which a unit is likely to fail.
    """
    problem, seen = model.problem, model.observations
    if not len(seen.unconfirmed):
        return model
    values = model.with_starts(seen.near_solutions).predict(seen.unconfirmed).values
    found = [judged(problem, solution) for solution in problem.white.solutions(values)]
    exists = np.array([solution.exists for solution in found])
    for name, box in problem.units.items():
        exists[exists] = ~is_likely_to_fail(box, values[exists][:, box.x], seen.units[name])
    points = np.vstack([seen.points, seen.unconfirmed[exists]])
    predicted = list(compress(found, exists))
    history = replace(model.history, points=points, solutions=[*seen.solutions, *predicted])
    if history.estimates is not None:
        history = replace(history, estimates=[*history.estimates, *predicted])
    return model.with_history(history)


def is_likely_to_fail(box: CompiledBlackBox, inputs: np.ndarray, runs: UnitRuns) -> np.ndarray:
    """For each row, whether its nearest run is a failure that is blamed on its inputs."""
    if not len(runs.worked) or not len(runs.failed) or not len(inputs):
        return np.zeros(len(inputs), dtype=bool)
    known = np.vstack([runs.worked, runs.failed])
    return box.space(known).nearest(inputs, known)[0] >= len(runs.worked)
