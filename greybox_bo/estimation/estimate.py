"""`Estimate`: what the runs say of the laws and constants, as a normal law of their weights."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from greybox_bo.estimation.evidence import SLIGHT, Evidence, is_scattered
from greybox_bo.estimation.experiments import PLANT, functions_of
from greybox_bo.estimation.fit import Ladder
from greybox_bo.estimation.functions import Weights
from greybox_bo.estimation.misfit import Misfit, misfit
from greybox_bo.estimation.readings import EXACT, Readings, States, group_of
from greybox_bo.estimation.regression import Regression
from greybox_bo.estimation.runs import Run
from greybox_bo.nlp.equations.adjoints import Adjoints
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import needed_for


class Estimate:
    """Laplace's approximation: the weights are `weights.values + root @ eps`, for standard normal
    eps. So a quantity whose gradient by the weights is g has the deviation |g @ root|.

    `awaited` are runs that have been asked for or have failed. Their readings mean nothing.
    """

    def __init__(self, ladder: Ladder, runs: Sequence[Run], awaited: Sequence[Run]) -> None:
        self.problem, self.experiments, self._ladder = ladder.problem, ladder.experiments, ladder
        self.weights, self.noise, self.solved, _ = ladder.fit(runs)
        self.runs, self.awaited = list(runs), list(awaited)
        self.readings = Readings(self.experiments, [r for r in runs if r.trial in self.solved])
        self.states: States = [
            np.array([self.solved[run.trial] for run in batch.runs])
            for batch in self.readings.batches
        ]

    @cached_property
    def deviations(self) -> np.ndarray:
        """Of the readings. One that a fit has failed to meet is no more exact than its miss."""
        readings = self.readings
        deviations = readings.deviations(self.noise)
        for group in range(len(readings.groups)):
            own = readings.group == group
            excess = np.sqrt(np.mean((self.residuals[own] / deviations[own]) ** 2))
            deviations[own] *= excess if excess > 2 else 1.0
        return deviations

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.readings.residuals(self.states, self.readings.in_proportion(self.noise))

    @cached_property
    def misfit(self) -> Misfit:
        return misfit(self.problem, self.readings, self.residuals, self.deviations)

    @cached_property
    def root(self) -> np.ndarray:
        """It allows for hyperparameters that are too sure, and for a model that is wrong.

        The error of a model does not average out over the runs, as noise does.
        """
        readings, prior = self.readings, self.weights.prior
        amplitudes = np.concatenate(
            [*(f.widening for f in prior.functions), np.ones(prior.constants)]
        )
        if not self.solved:
            return prior.root * amplitudes
        linear = readings.linearised(self.weights, self.states, readings.in_proportion(self.noise))
        deviations = self.deviations
        if prior.functions and is_scattered(self.noise):
            wary = Evidence(readings, linear).most_noise(prior, self.noise)
            deviations = np.maximum(deviations, readings.deviations(wary))
        is_wrong = np.isin(readings.quantity, self.misfit.wrong)
        deviations = np.where(is_wrong, np.sqrt(len(readings.runs)) * deviations, deviations)
        matrix = linear.of_weights(prior) * amplitudes / deviations[:, None]
        return prior.root * amplitudes @ Regression(matrix).root()

    @cached_property
    def relative_noise(self) -> float:
        """The most that a group of readings has, as a share of their size; 0 if they are exact."""
        readings = self.readings
        is_learned = np.array([setting == "learn" for setting in readings.settings], dtype=bool)
        is_noisy = (readings.declared > 0) | is_learned[readings.group]
        is_noisy |= np.isin(readings.quantity, self.misfit.scattered)
        if self.misfit.wrong or not is_noisy.any():
            return 0.0
        return max(float(np.median((self.deviations / readings.sizes())[is_noisy])), SLIGHT)

    def draw(self, eps: np.ndarray) -> Weights:
        return self.weights._replace(values=self.weights.values + self.root @ eps)

    def at_points(self, given: np.ndarray) -> np.ndarray:
        """The plant, (N, slots), at these decisions and intermediates. NaN if it is unsolved."""
        white, plant = self.problem.white, self.experiments[PLANT]
        known = [self.solved[run.trial] for run in self.readings.runs if run.law == PLANT]
        origins = np.array(known or white.known(()))
        nearest = self.problem.domain.nearest(given[:, : len(white.x)], origins[:, white.x])[0]
        return plant.solved(self.weights, given, origins[nearest])

    def plant_system(self) -> SquareSystem:
        """The white box with the laws in it, until other weights are used."""
        self.experiments[PLANT].use(self.weights)
        return self.experiments[PLANT].system

    def alone(self, name: str, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One law's outputs at these inputs, how each moves with eps, and its whole deviation."""
        white, experiment = self.problem.white, self.experiments[name]
        starts = np.tile(white.known(())[0], (len(inputs), 1))
        values = experiment.solved(self.weights, inputs, starts)
        effects = experiment.effects(self.weights, values)
        directions = effects.of_weights(self.weights.prior) @ self.root
        variances = (directions**2).sum(axis=2)
        for f in functions_of(white)[list(self.problem.benches).index(name)]:
            unresolved = self.weights.prior.functions[f].unresolved(effects.inputs[f][:, 0])
            variances += (effects.of_sites[f][:, :, 0] * unresolved[:, None]) ** 2
        return values[:, experiment.read], directions, np.sqrt(variances)

    def visited(self, name: str) -> np.ndarray:
        """One law's inputs, at every site of every run."""
        given = self.problem.benches[name].sites.given
        found = [np.empty((0, given.shape[1]))]
        for batch, values in zip(self.readings.batches, self.states, strict=True):
            if batch.experiment.name == PLANT:
                found.append(self.at_sites(name, values))
            elif batch.experiment.name == name:
                found.append(values[:, given[0]])
        return np.vstack(found)

    def at_sites(self, name: str, values: np.ndarray) -> np.ndarray:
        """One law's inputs, at every site that exists in these solutions of the plant."""
        problem, sites = self.problem, self.problem.benches[name].sites
        x = dict(zip(problem.x_names, values[:, problem.white.x].T, strict=True))
        return values[:, sites.given][sites.exist(x, len(values))]

    def constants(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' estimates, and their covariance."""
        white, values = self.problem.white, self.problem.white.start[None].copy()
        if not len(white.constants):
            return np.empty(0), np.empty((0, 0))
        blocks = needed_for(white.blocks, white.parameters.tolist())
        values[:, white.constants] = self.weights.constants
        SquareSystem(white.compiled, blocks, white.newton_bounds).solve(values)
        sources, targets = white.constants.tolist(), white.parameters.tolist()
        slopes = Adjoints(white.compiled, blocks, sources, targets)(values)[0]
        directions = slopes @ self.root[self.weights.prior.columns[-1]]
        return values[0, white.parameters], directions @ directions.T

    def expected_noise(self, name: str, predicted: np.ndarray) -> np.ndarray:
        """Of readings (N, readings) that a run of this law or of the plant is yet to give."""
        found, readings = np.zeros(predicted.shape), self.readings
        for j, y in enumerate(self.experiments[name].readings):
            level, size = self.noise.levels.get(group_of(y), EXACT), np.abs(predicted[:, j])
            if self.noise.is_absolute and group_of(y) in readings.groups:
                size = readings.sizes(True)[readings.group == readings.groups.index(group_of(y))][0]
            found[:, j] = np.hypot(0.0 if isinstance(y.noise, str) else y.noise, level * size)
        return np.maximum(found, EXACT * np.abs(predicted).max(initial=np.finfo(float).tiny))

    def with_fantasies(self) -> Self:
        """As if the `awaited` runs had read what is predicted."""
        known = {r.trial: self.solved[r.trial] for r in self.readings.runs if r.law == PLANT}
        solved, rows = self._ladder.solved(self.weights, self.awaited, known), []
        for run in (run for run in self.awaited if run.trial in solved):
            experiment, values = self.experiments[run.law], solved[run.trial][None]
            directions = experiment.effects(self.weights, values).of_weights(self.weights.prior)[0]
            noise = self.expected_noise(run.law, values[:, experiment.read])[0]
            rows.append(np.nan_to_num(directions) @ self.root / noise[:, None])
        other = copy.copy(self)
        if rows:
            other.root = self.root @ Regression(np.vstack(rows)).root()
        return other
