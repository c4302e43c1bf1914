"""All readings of some runs in one vector, and the noise that each is taken to have."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from greybox_bo.estimation.experiments import Experiment, Experiments
from greybox_bo.estimation.functions import Prior, Weights
from greybox_bo.estimation.runs import Run
from greybox_bo.problem.declaration import Intermediate

EXACT = 1e-6  # of a reading's size: the noise of one that has none
NEAR_ZERO = 0.02  # of a quantity's usual size: below this, an error in proportion levels off

States = list[np.ndarray]  # for each batch, (runs, slots)


class Noise(NamedTuple):
    """What the readings scatter by beyond any declared noise."""

    levels: dict[Hashable, float]  # by group, as a share of a reading's size
    is_absolute: bool = False  # whether all readings of a group count as of one size


class Batch(NamedTuple):
    """The runs of one experiment."""

    experiment: Experiment
    runs: list[Run]
    is_read: np.ndarray  # (runs, readings)


class Linearised(NamedTuple):
    """The readings, to first order in the latent values. Lists are by function."""

    inputs: list[np.ndarray]  # (sites of all runs, inputs)
    of_sites: list[csr_array]  # (readings, those sites)
    of_constants: np.ndarray
    targets: np.ndarray  # what the latent values are to explain

    def of_weights(self, prior: Prior) -> np.ndarray:
        """(readings, standard normal weights)."""
        triples = zip(prior.functions, self.inputs, self.of_sites, strict=True)
        parts = [effects @ f.basis.features(u) @ f.root for f, u, effects in triples]
        return np.hstack([*parts, self.of_constants])


class Readings:
    """Arrays have an entry for each reading, batch by batch and run by run.

    Attributes:
        quantities: what is read. `quantity` has each reading's place among them.
        groups: those share a noise. `group` has each reading's place among them.
        declared: each reading's own error, or else its quantity's noise, or 0.
    """

    def __init__(self, experiments: Experiments, runs: Sequence[Run]) -> None:
        self.runs, self.batches = list(runs), []
        self.quantities: list[Intermediate] = []
        values, stds, quantity, trial = [], [], [], []
        firsts: dict[str, int] = {}  # by law, the place of its first quantity
        for name in dict.fromkeys(run.kind for run in runs):
            own = [run for run in runs if run.kind == name]
            table = np.array([run.readings for run in own])
            self.batches.append(Batch(experiments[name], own, np.isfinite(table)))
            rows, columns = np.nonzero(np.isfinite(table))
            values += table[rows, columns].tolist()
            stds += np.array([run.stds for run in own])[rows, columns].tolist()
            if (law := own[0].law) not in firsts:
                firsts[law] = len(self.quantities)
                self.quantities += experiments[name].readings
            quantity += (firsts[law] + columns).tolist()
            trial += [own[row].trial for row in rows]
        self.values, self.quantity = np.array(values), np.array(quantity, dtype=int)
        self.trial = np.array(trial, dtype=int)
        keys = [group_of(self.quantities[i]) for i in quantity]
        self.groups = list(dict.fromkeys(keys))
        self.group = np.array(list(map(self.groups.index, keys)), dtype=int)
        settings = [self.quantities[i].noise for i in quantity]
        declared = [0.0 if isinstance(noise, str) else noise for noise in settings]
        self.declared = np.where(np.isnan(stds), declared, stds)
        self.settings = [settings[keys.index(group)] for group in self.groups]
        for group in set(self.group.tolist()) - set(self.group[np.isnan(stds)].tolist()):
            self.settings[group] = float(np.median(self.declared[self.group == group]))
        self._of_group = _usual(self.values, self.group, np.ones(len(values)))
        self._knees = NEAR_ZERO * _usual(self.values, self.quantity, self._of_group)
        self._knees = np.maximum(self._knees, self.declared)

    def sizes(self, is_absolute: bool = False) -> np.ndarray:
        return self._of_group if is_absolute else np.hypot(self.values, self._knees)

    def deviations(self, noise: Noise) -> np.ndarray:
        levels = np.array([noise.levels.get(group, EXACT) for group in self.groups])
        return np.hypot(self.declared, levels[self.group] * self.sizes(noise.is_absolute))

    def predicted(self, states: States) -> np.ndarray:
        pairs = zip(self.batches, states, strict=True)
        return np.concatenate([[], *(v[:, b.experiment.read][b.is_read] for b, v in pairs)])

    def in_proportion(self, noise: Noise) -> np.ndarray:
        """Which readings have an error in proportion to their size."""
        return (self.declared == 0) & (not noise.is_absolute)

    def residuals(self, states: States, in_proportion: np.ndarray) -> np.ndarray:
        """Reading less prediction. Those `in_proportion` are compared on a logarithmic scale."""
        predicted = self.predicted(states)
        ratio = np.arcsinh(self.values / self._knees) - np.arcsinh(predicted / self._knees)
        return np.where(in_proportion, ratio * self.sizes(), self.values - predicted)

    def solved(self, weights: Weights, starts: States) -> States | None:
        """None unless every run has a solution."""
        states = [values.copy() for values in starts]
        pairs = zip(self.batches, states, strict=True)
        return states if all(b.experiment.track(weights, v) for b, v in pairs) else None

    def visited(self, states: States) -> list[np.ndarray]:
        """For each law, its inputs at the sites of all runs."""
        pairs = zip(self.batches, states, strict=True)
        return list(map(np.vstack, zip(*(b.experiment.visited(v) for b, v in pairs), strict=True)))

    def linearised(self, weights: Weights, states: States, in_proportion: np.ndarray) -> Linearised:
        """A reading at which the equations are singular is taken not to move."""
        slopes = self.sizes() / np.hypot(self.predicted(states), self._knees)
        slopes = np.where(in_proportion, slopes, 1.0)
        pairs = zip(self.batches, states, strict=True)
        found = [(b.experiment.effects(weights, v), b.is_read) for b, v in pairs]
        of_constants = np.vstack([effects.of_constants[is_read] for effects, is_read in found])
        of_constants = np.nan_to_num(of_constants) * slopes[:, None]
        targets = self.residuals(states, in_proportion) + of_constants @ weights.constants
        inputs, of_sites = [], []
        for f, (basis, own) in enumerate(weights.sums(range(len(weights.prior.functions)))):
            parts = [effects.inputs[f].reshape(-1, len(basis.knees)) for effects, _ in found]
            inputs.append(np.vstack(parts))
            firsts, blocks = np.cumsum([0, *map(len, parts)]), []
            for first, (effects, is_read) in zip(firsts, found, strict=False):
                blocks.append(_by_run(effects.of_sites[f], is_read, first, firsts[-1]))
            of_sites.append(csr_array(vstack(blocks) * slopes[:, None]))
            targets += of_sites[f] @ basis.derivatives(inputs[f], own, 0)[0]
        return Linearised(inputs, of_sites, of_constants, targets)


def group_of(y: Intermediate) -> Hashable:
    """A law's output at all of its sites is one group, and so is an indexed component."""
    component = y.name.rpartition("[")[0] if y.name.endswith("]") else y.name
    return y.site or component, y.noise


def _usual(values: np.ndarray, labels: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """For each value, the median size of those with its label that are not zero."""
    usual = otherwise.copy()
    for label in np.unique(labels[values != 0]):
        own = labels == label
        usual[own] = np.median(np.abs(values[own & (values != 0)]))
    return usual


def _by_run(effects: np.ndarray, is_read: np.ndarray, first: int, width: int) -> csr_array:
    """A row for each reading, with its effects in the columns of its own run's sites."""
    entries = np.nan_to_num(effects[is_read])
    rows, sites = np.nonzero(entries)
    columns = first + np.nonzero(is_read)[0][rows] * effects.shape[2] + sites
    return csr_array((entries[rows, sites], (rows, columns)), shape=(len(entries), width))
