"""The formulas behind `HybridModel.predict` and `HybridModel.sample`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from greybox_bo.model import replication
from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.linearisation import Linearisation


class Prediction(NamedTuple):
    """The flowsheet with each GP at its mean. A row for each point; NaN where it has no solution.

    The quantities are the objectives, then the chance constraints, then those asked for.
    """

    values: np.ndarray  # (N, slots) of the white box
    objectives: np.ndarray  # (N, objectives), in the user's sense
    gp_stds: np.ndarray  # (N, intermediates): each GP's own deviation
    effects: np.ndarray  # (N, quantities, intermediates): that times d(quantity)/dy

    @property
    def stds(self) -> np.ndarray:
        """(N, quantities), to first order."""
        return np.linalg.norm(self.effects, axis=2)


@dataclass(frozen=True)
class AtMeans:
    """Set each GP to its mean, and add what its error does to each quantity."""

    of: tuple[int, ...]  # the slots of further quantities
    nested: bool

    def __call__(self, nlp: Formulation) -> None:
        block, linearisation = nlp.block, Linearisation(nlp, self.nested)
        linearisation.set_intermediates()
        quantities = [*nlp.objectives]
        quantities += [(g, nlp.limit_slots[name]) for name, g in nlp.limits.items()]
        quantities += [(nlp.variable[slot], [slot]) for slot in self.of]
        block.sensitivity, effects = pyo.Block(range(len(quantities))), {}
        for row, (quantity, slots) in enumerate(quantities):
            linearisation.std(block.sensitivity[row], quantity, slots)
            for name, effect in linearisation.effects(block.sensitivity[row]).items():
                effects[row, nlp.names.index(name)] = effect
        block.effects = pyo.Set(initialize=list(effects), dimen=2)
        objectives = [objective for objective, _ in nlp.objectives]
        nlp.report([*objectives, *(block.gp[name].std for name in nlp.names), *effects.values()])

    def read(self, compiled: CompiledFormulation, points: np.ndarray) -> Prediction:
        """Solve a formulation that this has filled."""
        nlp, block, white = compiled.nlp, compiled.block, compiled.nlp.white
        slots = compiled.solved_slots
        table = compiled.read(points, [*block.report.values(), *map(nlp.variable.get, slots)])
        ends = np.cumsum([len(nlp.objectives), len(white.y), len(block.effects)])
        objectives, gp_stds, entries, states = np.split(table, ends, axis=1)
        effects = np.zeros((len(points), len(block.sensitivity), len(white.y)))
        rows, columns = np.reshape(list(block.effects), (-1, 2)).astype(int).T
        effects[:, rows, columns] = entries
        return Prediction(white_values(compiled, points, states), objectives, gp_stds, effects)


def white_values(compiled: CompiledFormulation, x: np.ndarray, states: np.ndarray) -> np.ndarray:
    """By the white box's slots, given the values of the formulation's `solved_slots`."""
    white = compiled.nlp.white
    values = np.tile(white.start, (len(x), 1))
    values[:, compiled.solved_slots] = states
    values[:, white.x] = x
    white.system.solve(values)  # for the slots that are no Vars
    is_solved = np.isfinite(values[:, np.append(white.y, white.latent)]).all(axis=1)
    values[np.ix_(~is_solved, white.system.unknowns)] = np.nan
    return values


@dataclass(frozen=True)
class AtDraws:
    """Let a point end with a draw for each GP, and report the objectives and intermediates."""

    nested: bool

    def __call__(self, nlp: Formulation) -> None:
        block = nlp.block
        block.draw, block.sample = pyo.Var(nlp.names), pyo.Block()
        nlp.free += block.draw.values()
        nlp.set_intermediates(slopes=False)
        copy = replication.sample(nlp, block.sample, block.draw, self.nested)
        objectives = [objective for objective, _ in nlp.objectives]
        nlp.report([copy(quantity) for quantity in (*objectives, *nlp.y.values())])
