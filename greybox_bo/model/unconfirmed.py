"""Points that have no result of today's plant in the case at hand, as the GPs predict them."""

from dataclasses import replace
from itertools import compress

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.observations.data import UnitRuns
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.feasibility import judged
from greybox_bo.problem.whitebox.scope import CompiledBlackBox


def with_other_cases(model: HybridModel, others: list[Solution]) -> HybridModel:
    """With these runs of other cases in its history, each ranked as predicted for this case."""
    if not others:
        return model
    problem, before = model.problem, model.history
    points = np.array([solution.values[problem.white.x] for solution in others])
    history = replace(
        before,
        points=np.vstack([before.points, points]),
        solutions=[*before.solutions, *others],
        estimates=None,
    )
    model = model.with_history(history)
    predicted = _predicted(model, model.domain.with_held(points))
    predicted = [judged(problem, problem.with_best_slacks(solution)) for solution in predicted]
    return model.with_history(replace(history, estimates=[*before.ranked_by, *predicted]))


def with_unconfirmed(model: HybridModel) -> HybridModel:
    """The model with the unconfirmed points in its history, so that a rule can go by them.

    Left out are the points without a solution, and those at which a unit is likely to fail.
    """
    problem, seen, history = model.problem, model.observations, model.history
    if not len(seen.unconfirmed):
        return model
    found = _predicted(model.with_starts(seen.near_solutions), seen.unconfirmed)
    found = [judged(problem, solution) for solution in found]
    values = np.array([solution.values for solution in found])
    exists = np.array([solution.exists for solution in found])
    for name, box in problem.units.items():
        exists[exists] = ~is_likely_to_fail(box, values[exists][:, box.x], seen.units[name])
    points = np.vstack([history.points, seen.unconfirmed[exists]])
    predicted = list(compress(found, exists))
    history = replace(history, points=points, solutions=[*history.solutions, *predicted])
    if history.estimates is not None:
        history = replace(history, estimates=[*history.estimates, *predicted])
    return model.with_history(history)


def _predicted(model: HybridModel, points: np.ndarray) -> list[Solution]:
    return model.problem.white.solutions(model.predict(points).values)


def is_likely_to_fail(box: CompiledBlackBox, inputs: np.ndarray, runs: UnitRuns) -> np.ndarray:
    """For each row, whether its nearest run is a failure that is blamed on its inputs."""
    if not len(runs.worked) or not len(runs.failed) or not len(inputs):
        return np.zeros(len(inputs), dtype=bool)
    known = np.vstack([runs.worked, runs.failed])
    return box.space(known).nearest(inputs, known)[0] >= len(runs.worked)
