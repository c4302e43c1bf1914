"""The posterior moments of the objective and the intermediates at given decisions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from greybox_bo.acquisition import bois, mcbo
from greybox_bo.acquisition.compiled import CompiledAcquisition
from greybox_bo.acquisition.data import OBJECTIVE, Evidence, Surrogates, WarmStart
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.model import AcquisitionModel
from greybox_bo.acquisition.surrogates import Fitter, unmeasured
from greybox_bo.acquisition.watching import broken_bounds
from greybox_bo.errors import StudyError
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.plant import CompiledProblem


@dataclass
class Moments:
    """Column 0 is the objective, in the user's sense; the intermediates follow."""

    mean: np.ndarray  # (N, 1 + intermediates)
    std: np.ndarray


class Predictor:
    """Keeps its compiled models; `refit` brings in new evidence."""

    gps: Surrogates
    direct: Surrogates | None  # a GP of the objective itself, if the method searches on one

    def __init__(self, problem: CompiledProblem, method: Method) -> None:
        self._problem, self._method = problem, method
        self._models: dict[str, CompiledAcquisition] = {}
        self._unclipped: tuple[int, ...] = ()

    def refit(self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator) -> None:
        fitter = Fitter(self._problem, self._method, evidence, warm)
        if (gps := fitter.intermediates()) is None:
            lacking = ", ".join(f"'{name}'" for name in unmeasured(self._problem, evidence.data))
            raise StudyError(f"there is no observation to predict from for {lacking}. Tell one.")
        self.gps, self._evidence, self._seed = gps, evidence, int(rng.integers(2**63))
        self.direct = None if self._method._composite else fitter.outcomes(())
        if (broken := broken_bounds(self._problem, evidence, lambda: gps)) != self._unclipped:
            self._unclipped, self._models = broken, {}

    def moments(self, points: np.ndarray) -> Moments:
        """By the study's method; by BOIS's for what that method does not model."""
        if self._problem.recourse:
            return self.linearised_objective(points)[0]
        if isinstance(self._method, mcbo.MCBO):
            return self._sampled(points, self._method.samples)
        moments = self.linearised(points)[0]
        if self.direct:
            features = self._problem.white.encoded(self._problem.white.x, points)
            cost, moments.std[:, 0] = self.direct[OBJECTIVE].predict(features, return_std=True)
            moments.mean[:, 0] = self._problem.white.sign * cost
        return moments

    def linearised(self, points: np.ndarray) -> tuple[Moments, np.ndarray]:
        """BOIS's moments, and each GP's term of the objective's variance (N, intermediates)."""
        count = 1 + len(self.gps)
        mean, std, terms = np.split(self._read(self._linear, points), [count, 2 * count], axis=1)
        return Moments(mean, std), terms

    def linearised_objective(self, points: np.ndarray) -> tuple[Moments, np.ndarray]:
        """As `linearised`, but with any slacks at their best.

        They follow the intermediates, so the objective's slopes are differences: between the best
        values with each GP one deviation up, and one down.
        """
        moments, terms = self.linearised(points)
        if not self._problem.recourse:
            return moments, terms
        axes = np.eye(len(self.gps))
        draws = np.vstack([axes, -axes])
        for i in np.flatnonzero(np.isfinite(moments.mean[:, 1:]).all(axis=1)):
            point, centre = points[i], self.solved(points[i], moments.mean[i, 1:])
            pairs = np.hstack([np.tile(point, (len(draws), 1)), draws])
            moved = [
                self.solved(point, y).objective if np.isfinite(y).all() else np.nan
                for y in self._read(self._one_sample, pairs)[:, 1:]
            ]
            changes = np.reshape(moved, (2, -1)) - centre.objective
            changes = np.where(np.isnan(changes), changes[::-1], changes)  # one side may be lost
            terms[i] = np.mean(changes**2, axis=0)
            moments.mean[i, 0] = self._problem.outcome(centre)[0]
        moments.std[:, 0] = np.where(np.isnan(moments.mean[:, 0]), np.nan, terms.sum(axis=1) ** 0.5)
        return moments, terms

    def solved(self, point: np.ndarray, y: np.ndarray) -> Solution:
        """The white box at these decisions and intermediates, with any slacks at their best."""
        problem = self._problem
        results = dict(zip(problem.y_names, y.tolist(), strict=True))
        return problem.solve(problem.named(point), results, self._evidence.solutions)

    def _sampled(self, points: np.ndarray, count: int) -> Moments:
        draws = mcbo.normal_draws(count, len(self.gps), self._seed)
        pairs = np.hstack([np.repeat(points, count, axis=0), np.tile(draws, (len(points), 1))])
        table = self._read(self._one_sample, pairs).reshape(len(points), count, 1 + len(self.gps))
        solved = np.ma.masked_invalid(table)
        return Moments(solved.mean(axis=1).filled(np.nan), solved.std(1, ddof=1).filled(np.nan))

    def _linear(self, step: AcquisitionModel) -> list[Any]:
        block = step.block
        linearisation = bois.moments(step, self._method.parent_uncertainty)
        block.nested = pyo.Block(step.names)
        stds = [
            linearisation.std(block.nested[name], step.y[name], [slot])
            if linearisation.slopes(name)
            else block.gp[name].std
            for name, slot in zip(step.names, step.white.y.tolist(), strict=True)
        ]
        jacobian = block.sensitivity.jacobian
        terms = [(jacobian[n] * block.gp[n].std) ** 2 if n in jacobian else 0 for n in step.names]
        return [step.white.sign * block.mean, *step.y.values(), block.std, *stds, *terms]

    def _one_sample(self, step: AcquisitionModel) -> list[Any]:
        block = step.block
        block.draw, block.sample = pyo.Var(step.names), pyo.Block()
        step.free += block.draw.values()
        mcbo.set_to_means(step)
        copy = mcbo.sample(step, block.sample, block.draw, self._method)
        return [step.white.sign * copy(step.cost), *map(copy, step.y.values())]

    def _read(
        self, formulate: Callable[[AcquisitionModel], list[Any]], points: np.ndarray
    ) -> np.ndarray:
        """The quantities that `formulate` returns, at each point."""
        if formulate.__name__ not in self._models:
            step = AcquisitionModel(self._problem, self.gps, self._unclipped, "reusable")
            step.report(formulate(step))
            self._models[formulate.__name__] = CompiledAcquisition(step, self._problem.domain)
        model = self._models[formulate.__name__]
        model.update(self.gps, self._evidence)
        return model.read(points, list(model.block.report.values()))
