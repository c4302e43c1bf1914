"""The trials as they are ranked: by what the readings say together, not by a lucky one."""

from dataclasses import replace

import numpy as np

from greybox_bo.analysis.moments import at_means
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.observations.replicates import Group
from greybox_bo.problem.whitebox.equations import Solution, errors_logged
from greybox_bo.problem.whitebox.plant import CompiledProblem


def posterior_means(model: HybridModel, solutions: dict[int, Solution]) -> list[Group]:
    """For each intermediate, its mean at each of these trials that has one."""
    white = model.problem.white
    x = np.array([solution.values[white.x] for solution in solutions.values()])
    columns = at_means(model, x)[0].mean[:, len(model.problem.aims) :][:, : len(white.y)].T.tolist()
    return [
        {number: mean for number, mean in zip(solutions, column, strict=True) if np.isfinite(mean)}
        for column in columns
    ]


class Estimator:
    """Solves the white box with other values in the place of readings, and each case once."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._white = problem, problem.white
        self._solved: dict[tuple[Solution, bytes], Solution] = {}

    def solutions(self, observed: dict[int, Solution], values: list[Group]) -> dict[int, Solution]:
        """With these `values` of each intermediate. A trial that has none keeps its solution."""
        solved, found = {}, dict(observed)
        for number in sorted(observed.keys() & set().union(*values)):
            seen = observed[number]
            readings = zip(values, seen.values[self._white.y], strict=True)
            y = np.array([group.get(number, reading) for group, reading in readings])
            key = seen, y.tobytes()
            found[number] = solved[key] = self._solved.get(key) or self._solve(seen, y, number)
        self._solved = solved
        return found

    def _solve(self, seen: Solution, y: np.ndarray, number: int) -> Solution:
        with errors_logged(f"at the estimates of trial {number}"):
            x, latents = seen.values[self._white.x], seen.values[self._white.latent]
            if len(latents):
                solution = self._white.solve(x, np.append(y, latents), [seen])
                solution = replace(solution, from_model=self._problem.reconciliation.on_the_model)
            else:
                solution = self._problem.solve_at(x, y, [seen])
            return replace(solution, excused=seen.excused, outside=seen.outside)
        return seen
