"""The one place where laws and constants are fitted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from greybox_bo.estimation.descent import Descent, Iterate
from greybox_bo.estimation.evidence import SLIGHT, USUAL_NOISE, Evidence
from greybox_bo.estimation.experiments import EVERY_SITE, PLANT, Experiments
from greybox_bo.estimation.functions import Prior, Weights
from greybox_bo.estimation.ranges import Ranges, carried_over
from greybox_bo.estimation.readings import Noise, Readings, group_of
from greybox_bo.estimation.regression import Regression
from greybox_bo.estimation.runs import Run, Runs
from greybox_bo.problem.whitebox.equations import errors_logged
from greybox_bo.problem.whitebox.plant import CompiledProblem

GROWTH = 1.3  # of the number of runs, from one rung of the ladder to the next
ROUNDS = 3  # of new hyperparameters and new weights
SETTLED = 1.0  # a change in the logarithm of the evidence that needs no further round
ROUGHLY = 1e-3  # of a reading's size: near enough to choose hyperparameters from
OTHER_STARTS = 4
WORSE = 3.0  # times the earlier scatter, from which another optimum may well be better

Solved = dict[int, np.ndarray]  # the white box's values, by trial


class Fit(NamedTuple):
    weights: Weights
    noise: Noise
    solved: Solved  # a run that is missing here has no solution, and has taught nothing yet
    cost: float  # the negative logarithm of the evidence


class Ladder:
    """Fits any list of runs from the fit of its first few, whose number is a rung of a ladder.

    So a fit follows from the runs alone, and still has a good start. What is kept only saves time.
    """

    def __init__(self, problem: CompiledProblem, nu: float) -> None:
        self.problem, self.experiments, self._nu = problem, Experiments(problem), nu
        self.runs = Runs(problem)
        self._fits: dict[int, tuple[list[object], Fit]] = {}  # by the number of runs

    def fit(self, runs: Sequence[Run]) -> Fit:
        count, keys = len(runs), [run.key for run in runs]
        if count not in self._fits or self._fits[count][0] != keys:
            fit = self.fit(runs[: _rung(count)]) if runs else self._first()
            if runs:
                with errors_logged(f"in the fit of trial {runs[-1].trial} and those before it"):
                    fit = self._continued(fit, runs)
            self._fits = {n: kept for n, kept in self._fits.items() if _rung(n + 1) == n}
            self._fits[count] = list(keys), fit
        return self._fits[count][1]

    def solved(self, weights: Weights, runs: Sequence[Run], known: Solved) -> Solved:
        """The runs that have a solution. Each starts from its own, or from the nearest `known`."""
        white = self.problem.white
        found: Solved = {}
        for name in dict.fromkeys(run.kind for run in runs):
            own, experiment = [run for run in runs if run.kind == name], self.experiments[name]
            given, first = np.array([run.given for run in own]), white.known(())[0]
            starts = np.tile(first, (len(own), 1))
            if name == PLANT and known:
                origins = np.array(list(known.values()))
                nearest = self.problem.domain.nearest(given[:, : len(white.x)], origins[:, white.x])
                starts = origins[nearest[0]]
            starts = np.array([known.get(r.trial, s) for r, s in zip(own, starts, strict=True)])
            if name == EVERY_SITE:
                starts = np.array([run.states for run in own])
            values = experiment.solved(weights, given, starts)
            if name == PLANT and len(missed := np.flatnonzero(~experiment.is_solved(values))):
                values[missed] = experiment.solved(
                    weights, given[missed], np.tile(first, (len(missed), 1))
                )
            pairs = zip(own, values, experiment.is_solved(values), strict=True)
            found |= {run.trial: row for run, row, is_solved in pairs if is_solved}
        return found

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self.experiments, self._nu)

    def _first(self) -> Fit:
        return Fit(self._ranges.first.at_guess(), Noise({}), {}, 0.0)

    def _continued(self, earlier: Fit, runs: Sequence[Run]) -> Fit:
        """Other starts are tried if a run has no solution, or the readings are now missed.

        A law is supple enough to have few false optima, and dear to fit. So for missed readings it
        gets one other start, and only on a rung.
        """

        def rank(fit: Fit) -> tuple[int, float]:
            return -len(fit.solved), fit.cost

        best = self._improved(earlier, runs)
        first, rng = self.fit([]), np.random.default_rng(len(runs))
        expected = WORSE * max([SLIGHT, *earlier.noise.levels.values()])
        is_a_rung = _rung(len(runs) + 1) == len(runs)
        for attempt in range(OTHER_STARTS):
            is_missed = max(best.noise.levels.values(), default=0.0) > expected
            is_worth_it = is_a_rung and not attempt if self.problem.white.laws else True
            if len(best.solved) == len(runs) and not (is_missed and is_worth_it):
                break
            prior = first.weights.prior
            normal = rng.standard_normal(prior.size) * _constant_terms(prior) * (attempt > 0)
            start = first._replace(weights=Weights(prior, prior.root @ normal))
            best = min(best, self._improved(start, runs), key=rank)
        return best

    def _improved(self, start: Fit, runs: Sequence[Run]) -> Fit:
        """A run joins the fit as soon as the weights give it a solution."""
        fit = start._replace(solved=self._all_solved(start, runs), cost=math.inf)
        while fit.solved:
            fit = self._converged(fit, [run for run in runs if run.trial in fit.solved])
            if len(fit.solved) == len(runs):
                break
            if len(more := self._all_solved(fit, runs)) <= len(fit.solved):
                break
            fit = fit._replace(solved=more)
        return fit

    def _all_solved(self, fit: Fit, runs: Sequence[Run]) -> Solved:
        whole = {run.trial for run in runs if run.law == PLANT}
        known = {trial: values for trial, values in fit.solved.items() if trial in whole}
        return self.solved(fit.weights, runs, known)

    def _converged(self, fit: Fit, runs: list[Run]) -> Fit:
        """Weights and hyperparameters in turn, for runs that all have a solution."""
        readings = Readings(self.experiments, runs)
        states = [np.array([fit.solved[run.trial] for run in b.runs]) for b in readings.batches]
        learned = {group_of(y): USUAL_NOISE for y in readings.quantities if y.noise == "learn"}
        noise = fit.noise._replace(levels=learned | fit.noise.levels)
        # Far from the readings, their logarithms are the more nearly linear in the weights.
        descent = Descent(readings, readings.deviations(noise), np.ones(len(readings.values), bool))
        at = Iterate(
            fit.weights, np.linalg.solve(fit.weights.prior.root, fit.weights.values), states
        )
        if not fit.weights.values.any():
            at = self._with_prior(at, _rescaled(at, descent), readings, descent)
        at = self._with_prior(at, self._renewed(at, readings), readings, descent)
        at, rounds = descent.run(at, ROUGHLY), []
        for number in range(ROUNDS):
            descent = Descent(readings, readings.deviations(noise), readings.in_proportion(noise))
            evidence = Evidence(readings, descent.linearised(at))
            if number:
                settings = evidence.refined(at.weights.prior, noise)
            else:
                settings = evidence.best(self._renewed(at, readings), noise, descent.scatter(at))
            noise, deviations = settings.noise, readings.deviations(settings.noise)
            descent = Descent(readings, deviations, readings.in_proportion(noise))
            at = descent.run(self._with_prior(at, settings.prior, readings, descent))
            cost = self._cost(at, descent, deviations) + settings.penalty
            rounds.append((at, noise, cost))
            if abs(cost - settings.cost) < SETTLED:
                break
        at, noise, cost = min(rounds, key=itemgetter(2))  # the last may have run out of steps
        solved = {
            run.trial: values
            for batch, table in zip(readings.batches, at.states, strict=True)
            for run, values in zip(batch.runs, table, strict=True)
        }
        return Fit(at.weights, noise, solved, cost)

    def _cost(self, at: Iterate, descent: Descent, deviations: np.ndarray) -> float:
        """Laplace's approximation."""
        matrix = descent.linearised(at).of_weights(at.weights.prior) / deviations[:, None]
        return descent.cost(at, deviations) + Regression(matrix).occam() + np.log(deviations).sum()

    def _renewed(self, at: Iterate, readings: Readings) -> Prior:
        pairs = zip(readings.batches, at.states, strict=True)
        plant = [values for batch, values in pairs if batch.experiment.name == PLANT]
        visited = readings.visited(at.states)
        return self._ranges.renewed(at.weights, visited, plant[0] if plant else None)

    def _with_prior(
        self, at: Iterate, prior: Prior, readings: Readings, descent: Descent
    ) -> Iterate:
        """The same laws under another prior; unchanged if some run would lose its solution."""
        visited = readings.visited(at.states)
        normal = carried_over(self.problem.white, at.weights, prior, visited)
        return descent.moved(prior, normal, at.states) or at


def _rung(count: int) -> int:
    """The highest one below this number of runs."""
    rung = 0
    while (higher := max(rung + 1, math.ceil(GROWTH * rung))) < count:
        rung = higher
    return rung


def _constant_terms(prior: Prior) -> np.ndarray:
    """Which weights are constants, or the constant terms of laws."""
    is_constant = np.zeros(prior.size, dtype=bool)
    is_constant[[columns.start for columns in prior.columns[:-1]]] = True
    is_constant[prior.columns[-1]] = True
    return is_constant


def _rescaled(at: Iterate, descent: Descent) -> Prior:
    """An output that is learned in its own units gets the scale that would explain the readings."""
    linear, functions = descent.linearised(at), list(at.weights.prior.functions)
    for f, function in enumerate(functions):
        effects = np.abs(linear.of_sites[f]).sum(axis=1)
        if function.has_units and (moves := (effects > 0) & (linear.targets != 0)).any():
            needed = float(np.quantile(np.abs(linear.targets[moves]) / effects[moves], 0.5))
            functions[f] = replace(function, scale=needed)
    return replace(at.weights.prior, functions=tuple(functions))
