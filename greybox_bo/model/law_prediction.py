"""The formula behind `HybridModel.predict` for a model with laws or constants.

Symbolic adjoints would repeat the whole flowsheet for each quantity, and a law has many.
"""

from dataclasses import dataclass

import numpy as np

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.model import propagation
from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.prediction import Prediction, white_values

ENTRIES_AT_ONCE = 200_000  # points times quantities times latent values


@dataclass(frozen=True)
class WithLaws:
    """Set all to its mean, and report the objectives, the chance constraints and the slots `of`."""

    of: tuple[int, ...]

    def __call__(self, nlp: Formulation) -> None:
        nlp.set_intermediates(slopes=False)
        propagation.add_gp_stds(nlp)
        objectives = [objective for objective, _ in nlp.objectives]
        nlp.report([*objectives, *nlp.limits.values(), *(nlp.variable[slot] for slot in self.of)])

    def read(self, compiled: CompiledFormulation, estimate: Estimate, x: np.ndarray) -> Prediction:
        """The last of its `effects` is that of all laws and constants together."""
        nlp, white = compiled.nlp, compiled.nlp.white
        count = max(ENTRIES_AT_ONCE // (len(nlp.block.report) * max(len(white.latent), 100)), 1)
        parts = []
        for batch in compiled.batches(x):
            solved = compiled.complete(batch)[0]
            for values in np.split(solved, range(count, len(solved), count)):
                of_gps, directions = _effects(compiled, estimate, values)
                of_laws = np.linalg.norm(directions, axis=2, keepdims=True)
                states = values[:, compiled.slots(map(nlp.variable.get, compiled.solved_slots))]
                reported = values[:, compiled.slots(nlp.block.report.values())]
                parts.append((states, reported, np.concatenate([of_gps, of_laws], axis=2)))
        states, reported, effects = map(np.concatenate, zip(*parts, strict=True))
        values, unused = white_values(compiled, x, states), np.zeros((len(x), len(white.y)))
        return Prediction(values, reported[:, : len(nlp.objectives)], unused, effects)

    def directions(
        self, compiled: CompiledFormulation, estimate: Estimate, x: np.ndarray
    ) -> np.ndarray:
        """(N, quantities, eps): how each moves with the errors of the laws and constants."""
        return _effects(compiled, estimate, compiled.complete(x)[0])[1]


def _effects(
    compiled: CompiledFormulation, estimate: Estimate, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    reported = compiled.slots(compiled.block.report.values())
    return propagation.effects(compiled, estimate, values, reported)
