"""`Response`: the flowsheet as it is predicted, and how far off any quantity in it may be."""

import math
from typing import NamedTuple

import numpy as np

from greybox_bo.model import propagation
from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.prediction import white_values
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.quantities import Quantities

ENTRIES_AT_ONCE = 2_000_000  # points times slots times causes of error
WAVES = 6


class Predicted(NamedTuple):
    """A row for each point, with NaN where the flowsheet has no solution."""

    solutions: list[Solution]  # of the white box, with any slacks at their best
    white: np.ndarray  # their values
    values: np.ndarray  # by the formulation's slots

    def rows(self, chosen: slice) -> "Predicted":
        return Predicted(self.solutions[chosen], self.white[chosen], self.values[chosen])


class Response:
    """It serves one revision, whichever method searches.

    An error has *causes*, which are independent: each GP; each entry of the laws' eps; and each of
    the `misses`, (runs, slots), by which a wrong model differs from what the readings give.
    """

    def __init__(self, model: HybridModel, misses: np.ndarray) -> None:
        self.model, self.problem, self._misses = model, model.problem, misses

    def compiled(self) -> CompiledFormulation:
        """The model at its means, with the cost as its objective and the limits as written."""
        model = self.model
        return model.compiled((_at_means,), model.gps | model.success, model.broken_bounds)

    def at(self, points: np.ndarray) -> Predicted:
        """Each point is solved from the nearest run, and walked to if need be."""
        compiled = self.compiled()
        parts = [compiled.complete(part)[0] for part in compiled.batches(points)]
        return self._predicted(compiled, points, np.vstack(parts))

    def over(self, points: np.ndarray) -> Predicted:
        """The same for a picture's many points, which is quicker in a large model.

        They are solved in waves, outwards from the runs, each from the nearest that has a solution.
        A walk that fails takes long, so none is made to a point whose nearest has no solution.
        """
        compiled, domain = self.compiled(), self.model.domain
        if compiled.system.affordable(len(points)) == len(points):
            return self.at(points)
        (known, states), unsolved = compiled.known, points[:0]
        values, left = np.empty((len(points), compiled.compiled.size)), np.arange(len(points))
        for waves in range(min(WAVES, len(points)), 0, -1):
            distances = domain.nearest(points[left], known)[1]
            order = np.argsort(distances, kind="stable")
            now, later = np.split(order, [math.ceil(len(left) / waves)])
            wave, left = left[now], left[later]
            is_doubtful = np.zeros(len(wave), dtype=bool)
            if len(unsolved):
                is_doubtful = domain.nearest(points[wave], unsolved)[1] <= distances[now]
            for rows, walks in (wave[~is_doubtful], None), (wave[is_doubtful], 0):
                values[rows], solved = compiled.complete(points[rows], (known, states), walks)
                known = np.vstack([known, points[rows[solved]]])
                states = np.vstack([states, compiled.states(values[rows[solved]])])
                if walks is None:
                    unsolved = np.vstack([unsolved, points[rows[~solved]]])
        return self._predicted(compiled, points, values)

    def objectives(self, predicted: Predicted) -> np.ndarray:
        """(N, objectives), in the user's sense."""
        outcomes = map(self.problem.outcome, predicted.solutions)
        rows = [list(several.values()) or [one] for one, several in outcomes]
        return np.reshape(rows, (len(rows), len(self.problem.aims)))

    def affordable(self, count: int) -> int:
        """How many points cost as much as `count` do in a small model. Slacks make any large."""
        if self.problem.recourse:
            return 1
        return self.problem.white.system.affordable(count)

    def moments(self, points: np.ndarray, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """Their means and their deviations, each (N, quantities)."""
        means, stds = [], []
        for part in self.compiled().batches(points):
            predicted = self.at(part)
            means.append(quantities(predicted.white))
            stds.append(np.linalg.norm(self.effects(predicted, quantities), axis=2))
        mean, std = np.vstack(means), np.vstack(stds)
        return mean, np.where(np.isnan(mean), np.nan, std)

    def effects(self, predicted: Predicted, quantities: Quantities) -> np.ndarray:
        """(N, quantities, causes): what one deviation of each cause does to each."""
        size = max(ENTRIES_AT_ONCE // (max(len(quantities.slots), 1) * self._most_causes), 1)
        parts = []
        for first in range(0, max(len(predicted.solutions), 1), size):
            part = predicted.rows(slice(first, first + size))
            parts.append(quantities.changes(part.white, self.moves(part, quantities.slots)))
        return np.concatenate(parts)

    def variances(self, predicted: Predicted, quantities: Quantities) -> np.ndarray:
        """(N, quantities, sources): the part of each GP, and then of all laws and constants."""
        squares, count = self.effects(predicted, quantities) ** 2, len(self.problem.white.y)
        if self.problem.recourse:
            return squares.reshape(*squares.shape[:2], count, 2).sum(axis=3)
        if self.model.laws is None:
            return squares
        return np.dstack([squares[:, :, :count], squares[:, :, count:].sum(axis=2)])

    def moves(self, predicted: Predicted, slots: list[int]) -> np.ndarray:
        """The same for these slots of the white box, which are Vars."""
        if self.problem.recourse:
            return self._moves_with_slacks(predicted)[:, slots]
        missed = np.nan_to_num(self._misses[:, slots].T) / np.sqrt(max(len(self._misses), 1))
        missed = np.broadcast_to(missed, (len(predicted.values), *missed.shape))
        return np.concatenate([self._to_first_order(predicted, slots), missed], axis=2)

    @property
    def _most_causes(self) -> int:
        laws, white = self.model.laws, self.problem.white
        of_laws = max(laws.weights.prior.size, len(white.latent)) if laws else 0
        return 2 * len(white.y) + of_laws + len(self._misses)

    def _to_first_order(self, predicted: Predicted, slots: list[int]) -> np.ndarray:
        compiled = self.compiled()
        targets = compiled.slots(compiled.nlp.variable[slot] for slot in slots)
        parts = propagation.effects(compiled, self.model.laws, predicted.values, targets)
        return np.concatenate(parts, axis=2)

    def _moves_with_slacks(self, predicted: Predicted) -> np.ndarray:
        """Slacks follow the intermediates. So each GP is two causes: a deviation up, and down."""
        problem, white = self.problem, self.problem.white
        steps = self._to_first_order(predicted, white.y.tolist())
        found = np.full((len(steps), len(white.start), 2 * len(white.y)), np.nan)
        for i, centre in enumerate(predicted.solutions):
            if not centre.exists or not np.isfinite(steps[i]).all():
                continue
            x, y = centre.values[white.x], centre.values[white.y]
            ends = np.array([y + side * step for step in steps[i].T for side in (1, -1)])
            ends = np.clip(ends, *(bound[white.y] for bound in white.bounds))
            moved = [problem.solve_at(x, end, [centre]).values - centre.values for end in ends]
            pairs = np.reshape(moved, (len(y), 2, -1))
            pairs = np.where(np.isnan(pairs), pairs[:, ::-1], pairs)  # one side may be unsolved
            found[i] = np.vstack(list(pairs)).T / np.sqrt(2)
        return found

    def _predicted(
        self, compiled: CompiledFormulation, points: np.ndarray, values: np.ndarray
    ) -> Predicted:
        problem, white = self.problem, self.problem.white
        states = values[:, compiled.slots(map(compiled.nlp.variable.get, compiled.solved_slots))]
        solutions = white.solutions(solved := white_values(compiled, points, states))
        if problem.recourse:
            earlier = self.model.history.solutions
            for i, solution in enumerate(solutions):
                if np.isfinite(y := solution.values[white.y]).all():
                    solutions[i] = problem.solve_at(points[i], y, earlier)
                    solved[i] = solutions[i].values
        return Predicted(solutions, solved, values)


def _at_means(nlp: Formulation) -> None:
    nlp.set_intermediates(slopes=False)
    propagation.add_gp_stds(nlp)
    nlp.require_success()
    for name, g in nlp.limits.items():
        nlp.require(name, g)
    nlp.minimise(nlp.cost)
