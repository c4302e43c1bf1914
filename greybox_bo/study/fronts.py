"""The measured and the predicted front of several objectives, each point with its limits."""

from typing import Any, NamedTuple

import numpy as np

from greybox_bo.problem.whitebox.quantities import Quantities
from greybox_bo.problem.whitebox.written_limits import Constraints, Written
from greybox_bo.study.state import State
from greybox_bo.study.trial import objective_values

PREDICTED_POINTS = 8
MOST_LIMITS = 8  # those that come nearest to their bounds


class Point(NamedTuple):
    trial: int | None  # None if it is only predicted
    x: dict[str, Any]
    objectives: list[float]
    stds: list[float]
    limits: list[float]  # NaN on a route that lacks one


class Fronts:
    """Both are in the order of the first objective. The study has a feasible trial.

    Attributes:
        limits: each constraint whose values the points hold, with its bound.
    """

    def __init__(self, state: State) -> None:
        problem, trials = state.problem, sorted(state.pareto, key=objective_values)
        constraints, response = Constraints(problem), state.response
        solutions = [state.estimates[trial.number] for trial in trials]
        values, bounds = constraints(np.array([solution.values for solution in solutions]))
        chosen = _nearest(constraints.sides, values, bounds)
        self.limits = [(constraints.sides[i], float(bounds[0, i])) for i in chosen]
        exact = [0.0] * len(problem.goals)
        self.measured = [
            Point(trial.number, trial.x, objective_values(trial), exact, row[chosen].tolist())
            for trial, row in zip(trials, values, strict=True)
        ]
        self.predicted: list[Point] = []
        if len(points := state.trade_off.spread(PREDICTED_POINTS)):
            predicted = response.at(points)
            objectives = Quantities(problem.white, [aim.expr for aim, _ in problem.aims])
            stds = np.linalg.norm(response.effects(predicted, objectives), axis=2)
            limits = constraints(predicted.white)[0][:, chosen]
            columns = (part.tolist() for part in (response.objectives(predicted), stds, limits))
            self.predicted = [
                Point(None, problem.decisions_in(solution), *row)
                for solution, *row in zip(predicted.solutions, *columns, strict=True)
                if solution.exists
            ]
            self.predicted.sort(key=lambda point: point.objectives)


def _nearest(sides: list[Written], values: np.ndarray, bounds: np.ndarray) -> list[int]:
    """A side of each constraint that applies anywhere on the front, in the model's order."""
    sizes = np.maximum(np.abs(values), np.abs(bounds))
    with np.errstate(invalid="ignore"):
        gaps = np.where(sizes == 0, 0.0, np.abs(values - bounds) / sizes)
    least = np.where(np.isnan(gaps), np.inf, gaps).min(axis=0)
    chosen: dict[int, int] = {}
    for i in np.argsort(least, kind="stable").tolist():
        if np.isfinite(least[i]):
            chosen.setdefault(id(sides[i].component), i)
    return sorted(list(chosen.values())[:MOST_LIMITS])
