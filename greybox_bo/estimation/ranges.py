"""Where each law is needed, and a prior whose centres lie there."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from greybox_bo.estimation.experiments import PLANT, Experiments, functions_of
from greybox_bo.estimation.functions import WITH_A_PRIOR, Function, Prior, Weights
from greybox_bo.estimation.regression import Regression
from greybox_bo.nlp.equations.newton import SCREENING
from greybox_bo.problem.rewrite.laws import Output
from greybox_bo.problem.whitebox.equations import WhiteBox
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.sites import Sites

SURVEYED, FEWEST_SURVEYED = 16, 4  # points of the decisions' box; a large model gets the fewest
AMID_THE_RUNS, ELSEWHERE = 64, 32  # the most centres of each function
POOL = 256  # points of a law's box, among which the latter are chosen
NARROWEST = 1e-3  # of an input's size: a range that it is taken to have if it has none
CARRIED_TO = 1e-4  # of a function's scale: how closely a new basis repeats the old one


def first_prior(problem: CompiledProblem, nu: float) -> Prior:
    """One without centres, for the ranges of the model's initial values."""
    white, functions = problem.white, []
    start = white.known(())[0]
    for law in white.laws:
        box = _box(white, law, start[law.inputs], start[law.inputs])
        for output, slots in zip(law.law.outputs.values(), law.values.T, strict=True):
            has_units = output.link.kind == "none"
            scale = _scale(output, start[slots]) if has_units else 1.0
            scale *= 1.0 if output.sites[0].prior is None else WITH_A_PRIOR
            functions.append(Function.usual(nu, box, scale, has_units))
    return Prior(tuple(functions), len(white.constants))


def renewed(
    experiments: Experiments, weights: Weights, visited: list[np.ndarray], known: np.ndarray
) -> Prior:
    """With the same hyperparameters, for the inputs that each law has `visited` or may visit.

    `known` holds solutions of the plant, to start a survey of the decisions' box from.
    """
    white, functions = experiments.problem.white, list(weights.prior.functions)
    if not white.laws:
        return weights.prior
    triples = zip(white.laws, visited, _surveyed(experiments, weights, known), strict=True)
    for (law, seen, surveyed), numbers in zip(triples, functions_of(white), strict=True):
        if not len(seen) + len(surveyed):
            surveyed = known[:, law.inputs].reshape(-1, law.inputs.shape[1])
        box = _box(white, law, seen, surveyed)
        spread = box[0] + qmc.Sobol(box.shape[1], seed=0).random(POOL) * np.ptp(box, axis=0)
        within = surveyed[((box[0] <= surveyed) & (surveyed <= box[1])).all(axis=1)]
        pools = [(seen, AMID_THE_RUNS), (within, ELSEWHERE // 2), (spread, ELSEWHERE // 2)]
        for f in numbers:
            functions[f] = replace(functions[f], box=box).with_centres(pools)
    return replace(weights.prior, functions=tuple(functions))


def carried_over(
    white: WhiteBox, weights: Weights, prior: Prior, visited: list[np.ndarray]
) -> np.ndarray:
    """Standard normal weights under another `prior` that give the same laws where visited."""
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
            parts.append(regression.mean(basis.derivatives(places, own, 0)[0] / error))
    return np.concatenate([*parts, weights.constants])


def _surveyed(experiments: Experiments, weights: Weights, known: np.ndarray) -> list[np.ndarray]:
    white, domain, plant = experiments.problem.white, experiments.problem.domain, experiments[PLANT]
    count = max(plant.system.affordable(SURVEYED), FEWEST_SURVEYED)
    x = domain.from_unit(qmc.Sobol(len(white.x), seed=0).random(SURVEYED)[:count])
    values = known[domain.nearest(x, known[:, white.x])[0]]
    values[:, white.x] = x
    return plant.visited(values[plant.solve(weights, values, SCREENING)])


def _box(white: WhiteBox, law: Sites, seen: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
    """A decision has its bounds. A state that rests on a guess may go only so far from the runs."""
    both = np.vstack([seen, surveyed])
    box = np.array([both.min(axis=0), both.max(axis=0)])
    core = seen if len(seen) else np.quantile(surveyed, [0.25, 0.75], axis=0)
    reach = np.maximum(np.ptp(core, axis=0), np.abs(np.median(core, axis=0)))
    is_guessed = np.isin(law.inputs, list(white.uncertain)).any(axis=0) & (reach > 0)
    box = np.where(is_guessed, np.clip(box, core.min(0) - reach, core.max(0) + reach), box)
    for j, slots in enumerate(law.inputs.T):
        if len(decisions := np.intersect1d(slots, white.x)):
            box[0, j] = min(box[0, j], white.bounds[0][decisions].min())
            box[1, j] = max(box[1, j], white.bounds[1][decisions].max())
        elif np.isin(slots, np.concatenate([[], *white.binaries.values()])).any():
            box[:, j] = 0.0, 1.0
    size = np.abs(box).max(axis=0)
    is_constant = np.ptp(box, axis=0) <= NARROWEST**2 * size
    return box + np.outer([-0.5, 0.5], is_constant * np.where(size > 0, size, 1.0))


def _scale(output: Output, values: np.ndarray) -> float:
    """Of an output that is learned as a difference, from its first `values` or its bounds."""
    lower, upper = output.sites[0].var.bounds
    room = 1.0 if lower is None or upper is None else min((upper - lower) / 4, 1.0)
    return float(np.median(np.abs(values))) or room
