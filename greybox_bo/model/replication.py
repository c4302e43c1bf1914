"""Samples of the hybrid model, each a copy of the part that depends on the intermediates."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtri

from greybox_bo.model.formulation import Formulation
from greybox_bo.nlp.equations.structure import needed_for
from greybox_bo.nlp.expressions import substitution
from greybox_bo.nlp.types import Block, Expression


def normal_draws(count: int, width: int, seed: int) -> np.ndarray:
    """Standard normal base samples (count, width) from a scrambled Sobol sequence."""
    from scipy.stats import qmc

    unit = qmc.Sobol(width, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return ndtri(np.clip(unit, 1e-10, 1 - 1e-10))


def redraw(nlp: Formulation, seed: int) -> None:
    """Give the formulation's `draws` their values for one step."""
    if nlp.laws:
        nlp.laws.redraw(seed)
    if nlp.draws and nlp.names:
        values = normal_draws(len(nlp.draws), len(nlp.names), seed)
        for (s, i), value in np.ndenumerate(values):
            nlp.draws[s][nlp.names[i]].value = float(value)


def sample(
    nlp: Formulation,
    block: Block,
    draw: Mapping[str, Expression],
    nested: bool,
    draws_laws: bool = False,
) -> Callable[[Expression], Expression]:
    """Repeat on `block` all that depends on y, with y = clip(mean + draw * deviation).

    With `nested`, a GP takes the sampled values of its inputs, and otherwise their means.
    Laws and constants are at their means, unless it `draws_laws`.
    Returns the function that turns an expression of the model into its copy in this sample.
    """
    white = nlp.white
    wanted = [nlp.cost_slots, *nlp.limit_slots.values(), *white.inputs_of.values()]
    parts = needed_for(white.blocks, (slot for slots in wanted for slot in slots))
    parts = [part for part in parts if part.unknowns[0] in white.uncertain]
    slots = [
        *white.y,
        *white.latent,
        *(s for part in parts for s in part.unknowns if s in nlp.variable),
    ]
    block.copy = pyo.Var([nlp.variable[slot].name for slot in slots])
    copies = list(zip(slots, block.copy.values(), strict=True))
    nlp.copies += copies
    copy = substitution((nlp.variable[slot], variable) for slot, variable in copies)

    equations = [nlp.clone_of(r.source) for part in parts for r in part.rows if r.is_constraint]
    block.equation = pyo.Constraint([equation.name for equation in equations])
    for key, equation in zip(block.equation.index_set(), equations, strict=True):
        block.equation[key] = copy(equation.body) == equation.upper

    children = [name for name in nlp.names if nested and nlp.uncertain_inputs(name)]
    block.gp = pyo.Block(children)
    block.prediction = pyo.Constraint(nlp.names)
    for name, y in nlp.y.items():
        latent = nlp.block.gp[name].latent.outputs
        if name in children:
            latent = nlp.latent(name, [copy(u) for u in nlp.inputs(name)], at=block.gp[name])
        drawn = nlp.intermediate(name, latent["mean"] + draw[name] * latent["std"])
        block.prediction[name] = copy(y) == drawn
    if nlp.laws:
        nlp.laws.repeat(block, copy, draws_laws)
    return copy
