"""`HybridModel`: the white box with all that has been learned about its intermediates."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from pyomo.common.gc_manager import PauseGC

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.gp.embedding import Form
from greybox_bo.gp.process import GaussianProcess
from greybox_bo.model import constraints
from greybox_bo.model.constraints import MOST_INEQUALITIES
from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.model.fit import Fitter, Surrogates, WarmStart, declares_noise, unmeasured
from greybox_bo.model.formulation import Formula, Formulation
from greybox_bo.model.history import History
from greybox_bo.model.law_prediction import WithLaws
from greybox_bo.model.prediction import AtDraws, AtMeans, Prediction
from greybox_bo.problem.whitebox.equations import Solution

MODE_POINTS, AROUND = 12, 0.1  # points that choose the modes, and their spread on the unit box

Formulas = tuple[Formula, ...]
Compiled = dict[Formulas, CompiledFormulation]  # the latest of each; later revisions reuse them


class HybridModel:
    """The model of one revision. It never changes: each `with_` method returns another.

    A GP is fitted when it is first needed, from the hyperparameters in `warm_start`. `laws` is the
    estimate of the laws and constants, if the problem has any.
    """

    def __init__(
        self,
        fitter: Fitter,
        kept: Compiled,
        history: History,
        warm_start: WarmStart,
        laws: Estimate | None = None,
    ):
        self.laws = laws
        self.problem, self.options, self.domain = fitter.problem, fitter.options, history.domain
        self.history, self.observations = history, history.observations
        self.warm_start, self._fitter, self._kept = warm_start, fitter, kept
        self._starts: list[Solution] = []  # for Newton's method, beside those of the history
        self._afresh: dict[tuple[int, int], GaussianProcess] = {}
        self._kept_modes: tuple[Estimate | None, np.ndarray] = None, np.empty(0)
        self.unmeasured = unmeasured(self.problem, self.observations.datasets)

    @cached_property
    def gps(self) -> Surrogates:
        """Of the intermediates. One that is `unmeasured` has only a guess."""
        gps, datasets = {}, self.observations.datasets
        for i, (y, data) in enumerate(zip(self.problem.gp_names, datasets, strict=True)):
            if y in self.warm_start:
                gps[y] = self._fitter.intermediate(i, data, self.warm_start)
            else:
                gps[y] = self.fitted_afresh(i, len(data.readings))
        return gps

    def fitted_afresh(self, position: int, count: int) -> GaussianProcess:
        """One intermediate's GP as it follows from its first `count` readings alone."""
        if (position, count) not in self._afresh:
            data = self.observations.datasets[position].first(count)
            self._afresh[position, count] = self._fitter.intermediate(position, data, {})
        return self._afresh[position, count]

    def refitted(self, position: int, earlier: GaussianProcess) -> GaussianProcess:
        """One intermediate's GP of all its readings, from the hyperparameters of `earlier`."""
        start = {self.problem.gp_names[position]: earlier.hyperparameters_}
        return self._fitter.intermediate(position, self.observations.datasets[position], start)

    @cached_property
    def learned(self) -> Surrogates | None:
        """The GPs in the method's formula: `gps`, or those of the objective and the limits.

        None while one of them has nothing to learn from.
        """
        if not self.options.is_composite:
            return self._fitter.outcomes(self.history, self.chance_constraints, self.warm_start)
        return None if self.unmeasured else self.gps

    @property
    def is_noisy(self) -> bool:
        """Whether one of the `learned` GPs, or the `laws`, take their readings to be noisy."""
        has_noisy_laws = self.laws is not None and self.laws.relative_noise > 0
        return has_noisy_laws or any(gp.noise_ for gp in (self.learned or {}).values())

    @property
    def declares_noise(self) -> bool:
        """Whether the user has said that some result is noisy, or has stated a reading's error."""
        has_stated = self.laws is not None and bool(self.laws.readings.declared.any())
        return has_stated or declares_noise(self.problem, self.observations.datasets)

    @cached_property
    def success(self) -> Surrogates:
        """Of where runs work. There are none until a run has failed."""
        return self._fitter.success(self.history, self.warm_start)

    @property
    def surrogates(self) -> Surrogates:
        """All the GPs in a step's NLP."""
        return (self.learned or {}) | self.success

    @cached_property
    def broken_bounds(self) -> tuple[int, ...]:
        """The intermediates' bounds that no longer clip the predictions."""
        return constraints.broken_bounds(self.problem, self.history, lambda y: self.gps[y].noise_)

    @cached_property
    def chance_constraints(self) -> tuple[int, ...]:
        """The numbers of the limits that the method's formula imposes with a margin."""
        return self.constraints(MOST_INEQUALITIES if self.options.is_composite else None)

    def constraints(self, most: int | None) -> tuple[int, ...]:
        """At `most` so many inequalities, and all broken bounds and safety constraints."""
        chosen = constraints.inequalities(self.problem, self.history)[:most]
        return tuple(sorted({*chosen, *self.broken_bounds, *self.safety_constraints}))

    @cached_property
    def safety_constraints(self) -> list[int]:
        """The numbers of the limits that `caution` guards."""
        if self.problem.caution is None:
            return []
        broken = {*constraints.inequalities(self.problem, self.history), *self.broken_bounds}
        return constraints.safety_constraints(self.problem, broken)

    def predict(
        self, points: np.ndarray, of: Sequence[int] = (), limits: bool = True, nested: bool = True
    ) -> Prediction:
        """Solve the flowsheet on the GPs at `points`, (N, decisions).

        Args:
            of: the slots of further quantities whose deviations are wanted.
            limits: whether those of all chance constraints are wanted.
            nested: whether a GP takes in the uncertainty of its inputs.
        """
        chosen = self.chance_constraints if limits else self.broken_bounds
        if self.laws:
            with_laws = WithLaws(tuple(of))
            return with_laws.read(self.compiled((with_laws,), self.gps, chosen), self.laws, points)
        formula = AtMeans(tuple(of), nested)
        return formula.read(self.compiled((formula,), self.gps, chosen), points)

    def directions(self, points: np.ndarray) -> np.ndarray:
        """(N, objectives and chance constraints, eps): how each moves with the `laws`' errors."""
        assert self.laws is not None
        compiled = self.compiled((WithLaws(()),), self.gps, self.chance_constraints)
        return WithLaws(()).directions(compiled, self.laws, points)

    def _modes(self, count: int) -> np.ndarray:
        """So many directions of eps, which matter most around the best point."""
        assert self.laws is not None
        modes = np.zeros((count, self.laws.weights.prior.size))
        if count and len(best := self.history.incumbents(1)):
            moves = AROUND * np.random.default_rng(0).standard_normal((MODE_POINTS, best.shape[1]))
            points = self.domain.moved(np.repeat(best, MODE_POINTS, axis=0), moves)
            directions = np.nan_to_num(np.vstack(list(self.directions(points))))
            lengths = np.linalg.norm(directions, axis=1, keepdims=True)
            axes = np.linalg.svd(directions / np.where(lengths > 0, lengths, 1.0), False)[2][:count]
            modes[: len(axes)] = axes
        return modes

    def sample(self, points: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The objectives and the intermediates, (points, draws, quantities).

        Each of the `draws` says by how many deviations each GP is off its mean.
        """
        formula = AtDraws(self.options.parent_uncertainty)
        compiled = self.compiled((formula,), self.gps, self.broken_bounds)
        pairs = np.hstack([np.repeat(points, len(draws), axis=0), np.tile(draws, (len(points), 1))])
        table = compiled.read(pairs, compiled.block.report.values())
        return table.reshape(len(points), len(draws), table.shape[1])

    def compiled(
        self, formulas: Formulas, gps: Surrogates, limits: tuple[int, ...], form: Form = "reusable"
    ) -> CompiledFormulation:
        """This model with these formulas, GPs and chance constraints, ready to be evaluated.

        A reusable one is shared with other revisions, so use it before you ask for it again.
        """
        found = self._kept.get(formulas) if form == "reusable" else None
        if found is None or (list(found.nlp.gp), found.nlp.constraints) != (list(gps), limits):
            with PauseGC():  # building frees little, yet each full collection visits everything
                nlp = Formulation(self.problem, gps, limits, form)
                for formula in formulas:
                    formula(nlp)
                found = CompiledFormulation(nlp, self.domain)
            if form == "reusable":
                self._kept[formulas] = found
        if self.laws and found.nlp.laws:
            count, (estimate, modes) = found.nlp.laws.modes, self._kept_modes
            if estimate is not self.laws or len(modes) < count:
                modes = self._modes(count)
                self._kept_modes = self.laws, modes
            found.nlp.laws.update(self.laws, modes[:count])
        found.update(gps, self.history.solutions + self._starts)
        return found

    def with_starts(self, solutions: list[Solution]) -> Self:
        """With further solutions to solve from."""
        return self._changed(_starts=solutions, gps=self.gps)

    def with_gps(self, gps: Surrogates) -> "HybridModel":
        """With these GPs of the intermediates."""
        other = HybridModel(self._fitter, self._kept, self.history, self.warm_start, self.laws)
        return other._changed(gps=gps)

    def with_history(self, history: History) -> "HybridModel":
        """For other points or failures, but the same readings. So it shares the `gps`."""
        other = HybridModel(self._fitter, self._kept, history, self.warm_start, self.laws)
        is_shared = self.options.is_composite or "gps" in vars(self)
        return other._changed(gps=self.gps) if is_shared else other

    def with_objective(self, objective: Callable[[Solution], float]) -> Self:
        """With this objective at each point of the history, and in its estimate."""

        def valued(solutions: list[Solution]) -> list[Solution]:
            return [replace(solution, objective=objective(solution)) for solution in solutions]

        history = replace(self.history, solutions=valued(self.history.solutions))
        if history.estimates is not None:
            history = replace(history, estimates=valued(history.estimates))
        if self.options.is_composite:
            return self._changed(history=history)
        outcomes = self._fitter.outcomes(history, self.chance_constraints, {})
        return self._changed(history=history, learned=outcomes or self.learned)

    def with_fantasies(self, inputs: dict[str, np.ndarray]) -> Self:
        """As if each of the `learned` GPs had observed its own mean at these latent inputs.

        The `laws` know by themselves which runs they await.
        """
        learned = dict(self.learned or {})
        for name, features in inputs.items():
            learned[name] = gp = copy.copy(learned[name])
            gp.posterior_ = gp.posterior_.with_fantasies(features)
        if self.options.is_composite:
            laws = self.laws and self.laws.with_fantasies()
            return self._changed(learned=learned, gps=learned, laws=laws)
        return self._changed(learned=learned)

    def _changed(self, **attributes: object) -> Self:
        """A copy that keeps what has been fitted."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other
