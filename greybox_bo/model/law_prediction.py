"""The formula behind `HybridModel.predict` for a model with laws or constants.

Symbolic adjoints would repeat the whole flowsheet for each quantity, and a law has many.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.experiments import Effects, functions_of
from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.prediction import Prediction, white_values
from greybox_bo.nlp.equations.adjoints import Adjoints
from greybox_bo.nlp.types import Var

ENTRIES_AT_ONCE = 200_000  # points times quantities times latent values

_adjoints: WeakKeyDictionary[CompiledFormulation, Adjoints] = WeakKeyDictionary()


@dataclass(frozen=True)
class WithLaws:
    """Set all to its mean, and report the objectives, the chance constraints and the slots `of`."""

    of: tuple[int, ...]

    def __call__(self, nlp: Formulation) -> None:
        nlp.set_intermediates(slopes=False)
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
                of_gps, directions = self._effects(compiled, estimate, values)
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
        return self._effects(compiled, estimate, compiled.complete(x)[0])[1]

    def _effects(
        self, compiled: CompiledFormulation, estimate: Estimate, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of a deviation of each GP, and the `directions`."""
        nlp, white = compiled.nlp, compiled.nlp.white
        if compiled not in _adjoints:
            _adjoints[compiled] = _adjoints_of(compiled)
        of_gps, of_latents = np.split(_adjoints[compiled](values), [len(white.y)], axis=2)
        stds = values[:, compiled.slots(_gp_outputs(nlp, "std"))]
        inputs = []
        for law, functions in zip(white.laws, functions_of(white), strict=True):
            slots = compiled.slots(map(nlp.variable.get, law.inputs.ravel().tolist()))
            inputs += [values[:, np.reshape(slots, law.inputs.shape)]] * len(functions)
        of_weights = Effects.split(inputs, of_latents).of_weights(estimate.weights.prior)
        return of_gps * stds[:, None], of_weights @ estimate.root


def _adjoints_of(compiled: CompiledFormulation) -> Adjoints:
    """Along each GP's mean, each function's latent values, and each constant's."""
    nlp, rows = compiled.nlp, compiled.compiled.rows
    assert nlp.laws is not None
    giving = {row.slots[0]: row for row in rows if row.call}
    of_constraint = {id(row.source): row for row in rows}
    sources = [giving[slot] for slot in compiled.slots(_gp_outputs(nlp, "mean"))]
    for sites in nlp.laws.own.sites:
        sources += [
            of_constraint[id(site.value_of[i])] for i in sites[0].value_of for site in sites
        ]
    sources += [of_constraint[id(own)] for own in nlp.laws.own.block.constant.values()]
    targets = compiled.slots(nlp.block.report.values())
    return Adjoints(compiled.compiled, compiled.system.blocks, sources, targets)


def _gp_outputs(nlp: Formulation, output: str) -> list[Var]:
    return [nlp.block.gp[name].latent.outputs[output] for name in nlp.names]
