"""The one place where a study's GPs are fitted."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from greybox_bo.errors import StudyError
from greybox_bo.gp.data import Noise
from greybox_bo.gp.process import Bounds, GaussianProcess, ProcessWithPrior
from greybox_bo.model.history import History
from greybox_bo.nlp.equations.structure import downstream
from greybox_bo.nlp.types import Slots
from greybox_bo.observations.data import Dataset
from greybox_bo.problem.declaration import likely_range
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.whitebox.plant import CompiledProblem

# Keys of the GPs that model no intermediate.
OBJECTIVE, SUCCESS = "(objective)", "(success)"  # a black box's name may follow the latter
EITHER_SIGN = -math.inf, math.inf  # the output bounds of a GP that must be free to cross 0

Surrogates = dict[str, GaussianProcess]
WarmStart = dict[str, dict[str, list[float]]]  # the hyperparameters of each GP's last fit


class Options(NamedTuple):
    """What a method says about the GPs. `BOIS` describes all but the last."""

    nu: float
    transforms: bool
    trend: bool
    priors: bool
    parent_uncertainty: bool
    is_composite: bool  # whether a step's GPs model the intermediates, or else the outcomes


def declares_noise(problem: CompiledProblem, datasets: list[Dataset]) -> bool:
    """Whether the user has said that some intermediate, or some reading of one, is noisy."""
    has_stated = any(data.states_errors for data in datasets)
    return has_stated or any(y.noise not in (0, "auto") for y in problem.told)


def unmeasured(problem: CompiledProblem, datasets: list[Dataset]) -> list[str]:
    """The intermediates that every route has, and that have no measurement."""
    pairs = zip(problem.intermediates, datasets, strict=True)
    return [y.name for y, data in pairs if y.presence == EVERYWHERE and not len(data.readings)]


def success_inputs(problem: CompiledProblem) -> dict[str, Slots]:
    """The inputs of each GP of success, by its key."""
    boxes = problem.units.items()
    return {SUCCESS: problem.white.x} | {SUCCESS + name: box.x for name, box in boxes}


class Fitter:
    """Fits GPs, each starting from its hyperparameters in `warm`. Only `HybridModel` calls it.

    Attributes:
        domain: the problem's, in which `is_learned` marks the decisions that a step's GPs take.
    """

    def __init__(self, problem: CompiledProblem, options: Options) -> None:
        self.problem, self.options, self.domain = problem, options, problem.domain
        if not options.is_composite and problem.readings:
            raise StudyError(
                "standard BO learns the objective as one black box, so it cannot use a Law or a "
                "Parameter. Use 'bois', 'opbo' or 'mcbo', or list the outlet under intermediates."
            )
        if not options.is_composite:
            self.domain = copy.copy(self.domain)
            self.domain.is_learned = np.ones_like(self.domain.is_learned)
        self._white = white = problem.white
        slots = np.arange(len(white.start))
        scales, lower = np.array(problem.domain.scales), white.bounds[0]
        chosen = np.delete(white.x, list(problem.domain.held))
        self._is_decision = np.isin(slots, chosen)
        moving = white.uncertain | downstream(white.blocks, chosen.tolist())
        self._is_given = ~np.isin(slots, list(moving))  # conditions, and constants
        self._logged = np.isin(slots, white.x[scales == "log"])
        self._positive = np.isin(slots, white.x[scales == "auto"]) & (lower > 0)
        self._positive |= np.isin(slots, white.y) & (lower >= 0)
        for box in problem.units.values():  # an inlet's flows seldom have bounds
            states = np.setdiff1d(box.x, [*white.x, *white.y])
            self._positive[states] = (lower[states] >= 0) | np.isinf(lower[states])
        self._positive &= options.transforms

    def intermediate(self, i: int, data: Dataset, warm: WarmStart) -> GaussianProcess:
        """Without a measurement, the GP gives the prior, or else the model's initial value."""
        y, inputs = self.problem.intermediates[i], self._white.inputs[i]
        x, readings, stds, transform = data.inputs, data.readings, data.stds, y.transform
        if not len(readings):
            start = self._white.known(())[0]
            guess = start[self._white.y[i] if y.prior is None else inputs[-1]]
            x, readings, transform = start[None, inputs], np.array([guess]), "none"
            stds = np.array([np.nan])
        bounds = self._output_bounds(i, readings) if transform == "auto" else y.var.bounds
        kind = GaussianProcess if y.prior is None else ProcessWithPrior
        gp = self._gp(inputs, x, kind, transform=transform, noise=y.noise, output_bounds=bounds)
        return gp.fit(x, readings, std=stds, warm_start=warm.get(y.name))

    def outcomes(
        self, history: History, limits: tuple[int, ...], warm: WarmStart
    ) -> Surrogates | None:
        """GPs of the objective (as a cost) and of these limits. None if none is known."""
        white = self._white
        solved = [solution for solution in history.solutions if solution.exists]
        if not solved:
            return None
        inputs = white.features(white.x)
        x = np.array([solution.values[inputs] for solution in solved])
        targets = {OBJECTIVE: np.array([white.sign * solution.objective for solution in solved])}
        for i in limits:
            targets[white.limits[i].name] = np.array([solution.limits[i] for solution in solved])
        noise: Noise = "auto" if any(y.noise for y in self.problem.intermediates) else 0.0
        noise = "learn" if declares_noise(self.problem, history.observations.datasets) else noise
        fitted = {}
        for name, target in targets.items():
            known = np.isfinite(target)
            if not known.any():
                return None
            bounds = (None, None) if name == OBJECTIVE else EITHER_SIGN
            gp = self._gp(
                inputs, x, GaussianProcess, transform="auto", noise=noise, output_bounds=bounds
            )
            fitted[name] = gp.fit(x[known], target[known], warm_start=warm.get(name))
        return fitted

    def success(self, history: History, warm: WarmStart) -> Surrogates:
        """A GP of +1 for an evaluation that worked and -1 for one that did not, if any did not.

        The whole plant has one on the decisions, and each black box one on its inputs. Transient
        failures are left out. The GP stays, so that the step's model is not rebuilt.
        """
        seen, works = history.observations, [solution.exists for solution in history.solutions]
        outcomes = {SUCCESS: (history.points, works, seen.failed, seen.transient)}
        for name, runs in seen.units.items():
            works = [True] * len(runs.worked)
            outcomes[SUCCESS + name] = runs.worked, works, runs.failed, runs.transient
        fitted = {}
        for key, (finished, works, failed, transient) in outcomes.items():
            labels = np.append(np.where(works, 1.0, -1.0), [-1.0] * len(failed))
            if any(works) and (labels.min() < 0 or len(transient)):
                inputs, x = success_inputs(self.problem)[key], np.vstack([finished, failed])
                x, inputs = self._white.encoded(inputs, x), self._white.features(inputs)
                gp = self._gp(
                    inputs, x, GaussianProcess, transform="none", noise="learn", priors=True
                )
                fitted[key] = gp.fit(x, labels, warm_start=warm.get(key))
        return fitted

    def _output_bounds(self, i: int, readings: np.ndarray) -> Bounds:
        """Bounds that leave "auto" only the transforms which can predict a limit's crossing.

        A logarithm never predicts a change of sign, nor a logit a value beyond the bounds.
        """
        lower, upper = bounds = self.problem.intermediates[i].var.bounds
        is_broken = (lower == 0 and readings.min() < 0) or (upper == 0 and readings.max() > 0)
        if is_broken:
            return EITHER_SIGN
        if self.problem.caution and bounds != (0, 1):
            keeps_sign = (lower is not None and lower >= 0) or (upper is not None and upper <= 0)
            return (None, None) if keeps_sign else EITHER_SIGN
        slot = self._white.y[i]
        at_zero = (limit for limit in self._white.limits if limit.bound == 0)
        if any(not limit.is_bound and slot in limit.slots for limit in at_zero):
            return -math.inf if lower is None else lower, math.inf if upper is None else upper
        return bounds

    def _gp(
        self, inputs: Slots, x: np.ndarray, kind: type[GaussianProcess], **settings: Any
    ) -> GaussianProcess:
        if settings["transform"] == "auto" and not self.options.transforms:
            settings["transform"] = "none"
        # A decision's bounds are its range; those of a state or an intermediate are often loose.
        box = np.array([bound[inputs] for bound in self._white.bounds]).T
        for j in np.flatnonzero(self._is_given[inputs]):
            box[j] = likely_range(x[:, j].min(), x[:, j].max(), tuple(box[j]))
        box[~(self._is_decision | self._is_given)[inputs]] = np.nan
        categories = [
            np.flatnonzero(np.isin(inputs, b)).tolist() for b in self._white.binaries.values()
        ]
        box[[j for columns in categories for j in columns]] = 0.0, 1.0
        shared = {name: getattr(self.options, name) for name in ("nu", "trend", "priors")}
        return kind(
            input_bounds=box.tolist(),
            positive_inputs=self._positive[inputs].tolist(),
            log_inputs=self._logged[inputs].tolist(),
            categories=list(filter(None, categories)),
            **shared | settings,
        )
