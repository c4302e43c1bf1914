"""The GPs of a step, fitted to the evidence."""

from typing import Any

import numpy as np

from greybox_bo.acquisition.data import (
    OBJECTIVE,
    SUCCESS,
    Evidence,
    Surrogates,
    TrainingSet,
    WarmStart,
    success_inputs,
)
from greybox_bo.acquisition.method import Method
from greybox_bo.gp.data import Noise
from greybox_bo.gp.process import GaussianProcess, ProcessWithPrior
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.whitebox.plant import CompiledProblem


def declares_noise(problem: CompiledProblem) -> bool:
    """Whether the user has said that some intermediate is noisy."""
    return any(y.noise not in (0, "auto") for y in problem.intermediates)


def unmeasured(problem: CompiledProblem, data: list[TrainingSet]) -> list[str]:
    """The intermediates that every route has, and that have no measurement."""
    pairs = zip(problem.intermediates, data, strict=True)
    return [y.name for y, part in pairs if y.presence == EVERYWHERE and not len(part.readings)]


class Fitter:
    """Fits GPs to the evidence, each starting from its hyperparameters in `warm`."""

    def __init__(
        self, problem: CompiledProblem, method: Method, evidence: Evidence, warm: WarmStart
    ):
        self._problem, self._method, self._evidence, self._warm = problem, method, evidence, warm
        self._white = white = problem.white
        slots = np.arange(len(white.start))
        scales, lower = np.array(problem.domain.scales), white.bounds[0]
        self._is_decision = np.isin(slots, white.x)
        self._logged = np.isin(slots, white.x[scales == "log"])
        self._positive = np.isin(slots, white.x[scales == "auto"]) & (lower > 0)
        self._positive |= np.isin(slots, white.y) & (lower >= 0)
        for box in problem.black_boxes.values():  # an inlet's flows seldom have bounds
            states = np.setdiff1d(box.x, [*white.x, *white.y])
            self._positive[states] = (lower[states] >= 0) | np.isinf(lower[states])
        self._positive &= method.transforms

    def intermediates(self) -> Surrogates | None:
        """None if some intermediate has no measurement to learn from."""
        if unmeasured(self._problem, self._evidence.data):
            return None
        return self.intermediates_or_guesses()

    def intermediates_or_guesses(self) -> Surrogates:
        """Without a measurement, a GP gives the prior, or else the model's initial value."""
        fits, key = self._evidence.fits, bool(self._warm)
        if key not in fits:
            fits[key] = {y: self._intermediate(i) for i, y in enumerate(self._problem.y_names)}
        return dict(fits[key])

    def _intermediate(self, i: int) -> GaussianProcess:
        y, data, inputs = (
            self._problem.intermediates[i],
            self._evidence.data[i],
            self._white.inputs[i],
        )
        x, readings, transform = data.inputs, data.readings, y.transform
        if not len(readings):
            start = self._white.known(())[0]
            guess = start[self._white.y[i] if y.prior is None else inputs[-1]]
            x, readings, transform = start[None, inputs], np.array([guess]), "none"
        # A logit never predicts a value beyond the bounds, so it could not warn of one.
        is_guarded = self._problem.caution and transform == "auto" and y.var.bounds != (0, 1)
        return self._fit(
            y.name,
            inputs,
            x,
            readings,
            GaussianProcess if y.prior is None else ProcessWithPrior,
            transform=transform,
            noise=y.noise,
            output_bounds=(None, None) if is_guarded else y.var.bounds,
        )

    def outcomes(self, watched: tuple[int, ...]) -> Surrogates | None:
        """GPs of the objective (as a cost) and of these limits. None if none is known."""
        white = self._white
        solved = [solution for solution in self._evidence.solutions if solution.exists]
        if not solved:
            return None
        inputs = white.features(white.x)
        x = np.array([solution.values[inputs] for solution in solved])
        targets = {OBJECTIVE: np.array([white.sign * solution.objective for solution in solved])}
        for i in watched:
            targets[white.limits[i].name] = np.array([solution.limits[i] for solution in solved])
        noise: Noise = "auto" if any(y.noise for y in self._problem.intermediates) else 0.0
        noise = "learn" if declares_noise(self._problem) else noise
        fitted = {}
        for name, target in targets.items():
            known = np.isfinite(target)
            if not known.any():
                return None
            transform = "auto" if name == OBJECTIVE else "none"  # a limit must be free to cross 0
            settings = {"transform": transform, "noise": noise}
            fitted[name] = self._fit(name, inputs, x[known], target[known], **settings)
        return fitted

    def success(self) -> Surrogates:
        """A GP of +1 for an evaluation that worked and -1 for one that did not, if any did not.

        The whole plant has one on the decisions, and each black box one on its inputs. Failures by
        chance are left out. The GP stays, so that the step's model is not rebuilt.
        """
        evidence = self._evidence
        works = [solution.exists for solution in evidence.solutions]
        outcomes = {SUCCESS: (evidence.observed, works, evidence.failed, evidence.lost)}
        for name, runs in evidence.units.items():
            outcomes[SUCCESS + name] = (
                runs.worked,
                [True] * len(runs.worked),
                runs.failed,
                runs.lost,
            )
        fitted, settings = {}, {"transform": "none", "noise": "learn", "priors": True}
        for key, (finished, works, failed, lost) in outcomes.items():
            labels = np.append(np.where(works, 1.0, -1.0), [-1.0] * len(failed))
            if any(works) and (labels.min() < 0 or len(lost)):
                inputs, x = success_inputs(self._problem)[key], np.vstack([finished, failed])
                x, inputs = self._white.encoded(inputs, x), self._white.features(inputs)
                fitted[key] = self._fit(key, inputs, x, labels, **settings)
        return fitted

    def _fit(
        self,
        name: str,
        inputs: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        kind: type[GaussianProcess] = GaussianProcess,
        /,
        **settings: Any,
    ) -> GaussianProcess:
        if settings["transform"] == "auto" and not self._method.transforms:
            settings["transform"] = "none"
        # A decision's bounds are its range; those of a state or an intermediate are often loose.
        box = np.array([bound[inputs] for bound in self._white.bounds]).T
        box[~self._is_decision[inputs]] = np.nan
        categories = [
            np.flatnonzero(np.isin(inputs, b)).tolist() for b in self._white.binaries.values()
        ]
        box[[j for columns in categories for j in columns]] = 0.0, 1.0
        shared = {name: getattr(self._method, name) for name in ("nu", "trend", "priors")}
        gp = kind(
            input_bounds=box.tolist(),
            positive_inputs=self._positive[inputs].tolist(),
            log_inputs=self._logged[inputs].tolist(),
            categories=list(filter(None, categories)),
            **shared | settings,
        )
        return gp.fit(x, y, warm_start=self._warm.get(name))
