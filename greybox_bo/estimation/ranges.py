"""Where each law is needed, and a prior whose centres lie there."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from greybox_bo.estimation.experiments import PLANT, Experiments, functions_of
from greybox_bo.estimation.functions import WITH_A_PRIOR, Function, Prior, Weights
from greybox_bo.estimation.regression import Regression
from greybox_bo.nlp.equations.newton import SCREENING
from greybox_bo.problem.rewrite.laws import Output
from greybox_bo.problem.space import Space
from greybox_bo.problem.whitebox.equations import WhiteBox
from greybox_bo.problem.whitebox.sites import Sites

SURVEYED, FEWEST_SURVEYED = 16, 4  # points of the decisions' box; a large model gets the fewest
AMID_THE_RUNS, ELSEWHERE = 64, 32  # the most centres of each function
POOL = 256  # points of a law's box, among which the latter are chosen
NARROWEST = 1e-3  # of an input's size: a range that it is taken to have if it has none
CARRIED_TO = 1e-4  # of a function's scale: how closely a new basis repeats the old one


class Ranges:
    """Finds the ranges of the laws' inputs from the runs, and from surveys of the decisions' box.

    The survey with the first guess always counts, since a poor estimate may have no solution.

    Attributes:
        first: the prior before any run.
    """

    def __init__(self, experiments: Experiments, nu: float) -> None:
        self._experiments, self._white = experiments, (white := experiments.problem.white)
        start, functions = white.known(())[0], []
        self._initial = [start[law.inputs] for law in white.laws]
        for law, inputs in zip(white.laws, self._initial, strict=True):
            box = _box(white, law, inputs, inputs)
            has_power = (inputs >= 0).all(axis=0) & ~_is_option(white, law)
            for output, slots in zip(law.law.outputs.values(), law.values.T, strict=True):
                has_units = output.link.kind == "none"
                scale = _scale(output, start[slots]) if has_units else 1.0
                scale *= 1.0 if output.sites[0].prior is None else WITH_A_PRIOR
                functions.append(
                    Function.usual(nu, box, scale, has_units, has_power & (not has_units))
                )
        guess = Prior(tuple(functions), len(white.constants)).at_guess()
        pairs = zip(self._initial, self._surveyed(guess, start[None]), strict=True)
        self._at_first = list(map(np.vstack, pairs))
        self.first = self.renewed(guess, [inputs[:0] for inputs in self._initial], None)

    def renewed(
        self, weights: Weights, visited: list[np.ndarray], plant: np.ndarray | None
    ) -> Prior:
        """With the same hyperparameters, for the inputs that each law has `visited` or may visit.

        `plant` holds the solutions at the runs of the whole plant, if there are any.
        """
        white, functions = self._white, list(weights.prior.functions)
        now = self._surveyed(weights, np.array(white.known(())) if plant is None else plant)
        for i, (law, numbers) in enumerate(zip(white.laws, functions_of(white), strict=True)):
            seen, surveyed = visited[i], np.vstack([now[i], self._at_first[i]])
            core = np.vstack([seen, self._initial[i]]) if plant is None or not len(seen) else seen
            box = _box(white, law, core, surveyed)
            spread = box[0] + qmc.Sobol(box.shape[1], seed=0).random(POOL) * np.ptp(box, axis=0)
            within = surveyed[((box[0] <= surveyed) & (surveyed <= box[1])).all(axis=1)]
            pools = [(seen, AMID_THE_RUNS), (within, ELSEWHERE // 2), (spread, ELSEWHERE // 2)]
            for f in numbers:
                functions[f] = replace(functions[f], box=box).with_centres(pools)
        return replace(weights.prior, functions=tuple(functions))

    def _surveyed(self, weights: Weights, known: np.ndarray) -> list[np.ndarray]:
        white = self._white
        if not white.laws:
            return []
        domain = Space(white.decisions)  # over the conditions' ranges too
        plant = self._experiments[PLANT]
        count = max(plant.system.affordable(SURVEYED), FEWEST_SURVEYED)
        x = domain.from_unit(qmc.Sobol(len(white.x), seed=0).random(SURVEYED)[:count])
        values = known[domain.nearest(x, known[:, white.x])[0]]
        values[:, white.x] = x
        return plant.visited(values[plant.solve(weights, values, SCREENING)])


def carried_over(
    white: WhiteBox, weights: Weights, prior: Prior, visited: list[np.ndarray]
) -> np.ndarray:
    """Standard normal weights under another `prior` that give the same laws where visited.

    Where that would take implausible weights, the laws are repeated less closely. A fit would
    spend its steps on the way back from them.
    """
    parts = []
    for inputs, numbers in zip(visited, functions_of(white), strict=True):
        for f, (basis, own) in zip(numbers, weights.sums(numbers), strict=True):
            function = prior.functions[f]
            places = np.vstack(
                [
                    function.centres[: len(inputs)][:AMID_THE_RUNS],
                    inputs[:: len(inputs) // POOL + 1],
                ]
            )
            if not len(places) or not own.any():
                parts.append(np.zeros(function.basis.size))
                continue
            error = CARRIED_TO * function.scale
            regression = Regression(function.basis.features(places) @ function.root / error)
            targets, damping = basis.derivatives(places, own, 0)[0] / error, 0.0
            before = np.linalg.solve(weights.prior.functions[f].root, own)
            most = max(function.basis.size, before @ before)
            while (normal := regression.mean(targets, damping)) @ normal > most:
                damping = 2 * damping + 1
            parts.append(normal)
    return np.concatenate([*parts, weights.constants])


def _box(white: WhiteBox, law: Sites, core: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
    """A decision has its bounds. A state that rests on a guess stays within reach of the `core`."""
    both = np.vstack([core, surveyed])
    box = np.array([both.min(axis=0), both.max(axis=0)])
    reach = np.maximum(np.ptp(core, axis=0), np.abs(np.median(core, axis=0)))
    is_guessed = np.isin(law.inputs, list(white.uncertain)).any(axis=0) & (reach > 0)
    box = np.where(is_guessed, np.clip(box, core.min(0) - reach, core.max(0) + reach), box)
    chosen = white.x[[decision.present is None for decision in white.decisions]]
    for j, slots in enumerate(law.inputs.T):
        if len(decisions := np.intersect1d(slots, chosen)):
            box[0, j] = min(box[0, j], white.bounds[0][decisions].min())
            box[1, j] = max(box[1, j], white.bounds[1][decisions].max())
    box[:, _is_option(white, law)] = [[0.0], [1.0]]
    size = np.abs(box).max(axis=0)
    is_constant = np.ptp(box, axis=0) <= NARROWEST**2 * size
    return box + np.outer([-0.5, 0.5], is_constant * np.where(size > 0, size, 1.0))


def _is_option(white: WhiteBox, law: Sites) -> np.ndarray:
    """Which of its inputs are the binaries of a choice."""
    return np.isin(law.inputs[0], np.concatenate([[], *white.binaries.values()]))


def _scale(output: Output, values: np.ndarray) -> float:
    """Of an output that is learned as a difference, from its first `values` or its bounds."""
    lower, upper = output.sites[0].var.bounds
    room = 1.0 if lower is None or upper is None else min((upper - lower) / 4, 1.0)
    return float(np.median(np.abs(values))) or room
