"""The posterior moments of the objective and the intermediates at given decisions."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from greybox_bo.acquisition import bois
from greybox_bo.acquisition.compiled_step import CompiledStep
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.step import Step
from greybox_bo.acquisition.surrogates import Evidence, Fitter, Surrogates, WarmStart
from greybox_bo.errors import StudyError
from greybox_bo.problem.problem import Problem
from greybox_bo.problem.whitebox import Solution


@dataclass
class Moments:
    """Column 0 is the objective, in the user's sense; the intermediates follow."""

    mean: np.ndarray  # (N, 1 + intermediates)
    std: np.ndarray


class Predictor:
    """Keeps its compiled models; `refit` brings in new evidence."""

    gps: Surrogates

    def __init__(self, problem: Problem, method: Method) -> None:
        self._problem, self._method = problem, method
        self._linear: CompiledStep | None = None

    def refit(self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator) -> None:
        self._evidence, self._seed = evidence, int(rng.integers(2**63))
        self._fitter = Fitter(self._problem, self._method, evidence, warm)
        gps = self._fitter.intermediates() if evidence.solutions else None
        if gps is None:
            raise StudyError("there is no observation to predict from. Tell one first.")
        self.gps = gps

    def moments(self, points: np.ndarray) -> Moments:
        """By the study's method."""
        return self.linearised(points)[0]

    def denoised(self) -> list[Solution]:
        """The white box at each observation, with noisy readings replaced by posterior means."""
        evidence, white = self._evidence, self._problem._white
        means = self.linearised(evidence.observed)[0].mean[:, 1:]
        noisy = np.array([bool(y.noise) for y in self._problem.intermediates])
        return [
            white.solve(x, np.where(noisy & np.isfinite(y), y, seen.values[white.y]), [seen])
            for x, y, seen in zip(evidence.observed, means, evidence.solutions, strict=True)
        ]

    def linearised(self, points: np.ndarray) -> tuple[Moments, np.ndarray]:
        """BOIS's moments, and each GP's term of the objective's variance (N, intermediates)."""
        if self._linear is None:
            self._linear = self._linear_model()
        self._linear.update(self.gps, self._evidence)
        report = self._linear.step.block.report
        table = self._linear.read(points, list(report.values()))
        mean, std, terms = np.split(table, [1 + len(self.gps), 2 + 2 * len(self.gps)], axis=1)
        return Moments(mean, std), terms

    def _linear_model(self) -> CompiledStep:
        step = Step(self._problem, self.gps, (), "reusable")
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
        means = [step.white.sign * block.mean, *step.y.values()]
        return self._reporting(step, [*means, block.std, *stds, *terms])

    def _reporting(self, step: Step, quantities: list[object]) -> CompiledStep:
        block, numbers = step.block, range(len(quantities))
        block.report = pyo.Var(numbers)
        block.report_equation = pyo.Constraint(
            numbers, rule=lambda _, i: block.report[i] == quantities[i]
        )
        return CompiledStep(step, self._problem._domain)
