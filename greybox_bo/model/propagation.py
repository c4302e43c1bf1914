"""What the errors of the GPs, laws and constants do to a solved formulation, to first order."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pyomo.environ as pyo

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.experiments import Effects, functions_of
from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.model.formulation import Formulation
from greybox_bo.nlp.equations.adjoints import Adjoints

_adjoints: WeakKeyDictionary[CompiledFormulation, Adjoints] = WeakKeyDictionary()


def effects(
    compiled: CompiledFormulation,
    estimate: Estimate | None,
    values: np.ndarray,
    targets: Sequence[int],
) -> tuple[np.ndarray, np.ndarray]:
    """How the slots `targets` move with one deviation of each GP, and with each entry of the laws'
    eps. Both are (N, targets, causes). The formulation has all that is learned at its mean."""
    nlp, white = compiled.nlp, compiled.nlp.white
    if compiled not in _adjoints:
        _adjoints[compiled] = _adjoints_of(compiled)
    derivatives = _adjoints[compiled].of(targets)(values)
    of_gps, of_latents = np.split(derivatives, [len(white.y)], axis=2)
    of_gps = of_gps * _gp_stds(compiled, values)[:, None]
    if estimate is None:
        return of_gps, of_latents
    inputs = []
    for law, functions in zip(white.laws, functions_of(white), strict=True):
        slots = compiled.slots(map(nlp.variable.get, law.inputs.ravel().tolist()))
        inputs += [values[:, np.reshape(slots, law.inputs.shape)]] * len(functions)
    of_weights = Effects.split(inputs, of_latents).of_weights(estimate.weights.prior)
    return of_gps, of_weights @ estimate.root


def add_gp_stds(nlp: Formulation) -> None:
    """Add each GP's deviation in its intermediate's units, which clipping does not narrow."""
    nlp.block.gp_std, nlp.block.gp_std_equation = pyo.Var(nlp.names), pyo.Constraint(nlp.names)
    for name in nlp.names:
        latent = nlp.block.gp[name].latent.outputs
        gain = nlp.where_it_exists(name, nlp.gp[name].output(latent["mean"], order=1), 0)
        nlp.block.gp_std_equation[name] = nlp.block.gp_std[name] == gain * latent["std"]


def _gp_stds(compiled: CompiledFormulation, values: np.ndarray) -> np.ndarray:
    return values[:, compiled.slots(compiled.block.gp_std.values())]


def _adjoints_of(compiled: CompiledFormulation) -> Adjoints:
    """Along each intermediate, each function's latent values, and each constant's."""
    laws, equations = compiled.nlp.laws, list(compiled.block.prediction.values())
    if laws:
        for sites in laws.own.sites:
            equations += [site.value_of[i] for i in sites[0].value_of for site in sites]
        equations += laws.own.block.constant.values()
    row_of = {id(row.source): row for row in compiled.compiled.rows}
    sources = [row_of[id(equation)] for equation in equations]
    return Adjoints(compiled.compiled, compiled.system.blocks, sources, [])
