"""The numbers behind the plots, all from one state of the study."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from greybox_bo.analysis.moments import linearised
from greybox_bo.errors import StudyError
from greybox_bo.gp.process import GaussianProcess, ProcessWithPrior
from greybox_bo.model.fit import OBJECTIVE
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.types import Component, Var
from greybox_bo.rules.front import Front
from greybox_bo.study.state import State
from greybox_bo.study.study import Study, session_of
from greybox_bo.study.trial import Trial

DEVIATIONS = 2  # on each side, in every band and error bar
FEWEST_FOR_PARITY = 3  # with fewer, the point left out has set the GP's own mean and scale
SLICE_POINTS, FEWEST_SLICE_POINTS = 81, 21  # a large model gets fewer
SAMPLES, FEWEST_SAMPLES = 256, 32  # of a region; Sobol' points need a power of two
NEAR = 0.05  # of each decision's range, on each side


class NothingToShow(Exception):
    """Its text stands in for the plot."""


@dataclass(frozen=True)
class Parity:
    component: Component
    measured: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray
    prior: np.ndarray | None = None  # what the shortcut model gives for each
    use_of_prior: str = ""


@dataclass(frozen=True)
class Slice:
    decision: Var
    x: np.ndarray
    mean: np.ndarray  # NaN where the white box has no solution
    std: np.ndarray
    infeasible: np.ndarray


@dataclass(frozen=True)
class Shares:
    region: str
    shares: np.ndarray  # of the objective's variance, one for each intermediate
    typical_std: float


class Findings:
    """Valid inside `examining`."""

    def __init__(self, state: State) -> None:
        self.state, self.problem = state, state.problem
        self.objective, self.sign = self.problem.objective, self.problem.white.sign
        self.diagnostics = state.reading_diagnostics()
        self.noisy, self.trials, self.best = state.is_noisy, state.trials(), state.best
        self._history = state.model.history

    @property
    def best_is_estimated(self) -> bool:
        """Whether the best trial's values differ from its readings."""
        return bool(self.best and self.state.is_estimated(self.best.number))

    @cached_property
    def estimates(self) -> list[Trial]:
        """The complete trials as `best` judges them: by posterior or replicates' means."""
        return [self.state.trial(*item) for item in self.state.estimates.items()]

    def as_now(self, trial: Trial) -> Trial:
        """With its readings, but at the present prices and the like if it is a result there."""
        result = self.state.results.get(trial.number)
        return trial if result is None else self.state.trial(trial.number, result)

    @cached_property
    def anchor(self) -> Trial:
        """The best trial; failing that, the best point of those that break the fewest limits."""
        self.require_one_objective()
        self._require_observations()
        problem, first = self.problem, self._history.ranking[0]
        if self.best or first < len(self.estimates):
            return self.best or self.estimates[first]
        x = problem.labelled(problem.named(self._history.incumbents(1)[0]), whole=True)
        return Trial(-1, "pending", x, {}, self._history.ranked_by[first].objective, False, "")

    @property
    def anchor_name(self) -> str:
        return f"trial {self.anchor.number}" if self.anchor.number >= 0 else "the predicted best"

    def predictions(self) -> dict[int, float]:
        """By number, for runs that are no result: the objective at their point, as now known."""
        points = map(tuple, self.problem.domain.with_held(self._history.points).tolist())
        known = dict(zip(points, self._history.ranked_by, strict=True))
        return {
            trial.number: solution.objective
            for trial in self.trials
            if self.is_unconfirmed(trial) and (solution := known.get(self._point(trial)))
        }

    def _point(self, trial: Trial) -> tuple[float, ...]:
        is_whole = trial.x.keys() | self.problem.recourse.keys() >= set(self.problem.x_names)
        return (
            tuple(self.problem.domain.with_held(np.array(self.problem.point(trial.x))))
            if is_whole
            else ()
        )

    def is_unconfirmed(self, trial: Trial) -> bool:
        """Whether it is complete, but no result of today's plant at the present conditions."""
        return trial.status == "complete" and trial.number not in self.state.results

    def predicted_front(self) -> np.ndarray:
        """The objectives, (N, objectives), at the points that the GPs take for the front."""
        costs = Front(self._model).predicted(np.random.default_rng(0))
        return costs * [sign for _, sign in self.problem.aims]

    def parities(self) -> list[Parity]:
        if not self.problem.intermediates:
            raise NothingToShow("No intermediate has a GP of its own. See plot_readings.")
        model = self._model
        gps = [(y.var, model.gps[y.name], 1.0) for y in self.problem.intermediates]
        if model.learned and OBJECTIVE in model.learned:
            gps.insert(0, (self.objective, model.learned[OBJECTIVE], self.sign))
        found = [_parity(*gp) for gp in gps if len(gp[1].posterior_.targets) >= FEWEST_FOR_PARITY]
        if not found:
            raise NothingToShow(f"This needs {FEWEST_FOR_PARITY} distinct observations.")
        return found

    def slices(self) -> list[Slice]:
        domain = self._model.domain
        centre, found = np.array(self.problem.point(self.anchor.x)), []
        count = self._affordable(SLICE_POINTS, FEWEST_SLICE_POINTS)
        for j in np.flatnonzero(domain.varies & ~domain.is_recourse):
            x = np.linspace(domain.lower[j], domain.upper[j], count)
            x = np.union1d(x.round() if domain.is_integer[j] else x, centre[j : j + 1])
            points = np.tile(centre, (len(x), 1))
            points[:, j] = x
            moments = self.state.predicted(points)
            mean, std = (_finite(column[:, 0]) for column in (moments.mean, moments.std))
            broken = self._breaks_a_limit(points, moments.mean[:, 1:])
            found.append(Slice(self.problem.decisions[j], x, mean, std, broken))
        if not found:
            raise NothingToShow("Every decision is constant.")
        return found

    def shares(self) -> list[Shares]:
        domain, white = self.problem.domain, self.problem.white
        centre = np.array(self.problem.point(self.anchor.x))
        is_certain = white.uncertain.isdisjoint(white.compiled.objective.variables)
        if is_certain and not self.problem.recourse:
            raise NothingToShow("The objective depends on no intermediate, so it is certain.")
        unit = qmc.Sobol(len(centre), seed=0).random(SAMPLES)
        unit = unit[: self._affordable(SAMPLES, FEWEST_SAMPLES)]
        radius = np.maximum(NEAR * domain.width, domain.is_integer) * ~domain.is_choice
        low, high = domain.snapped(centre - radius), domain.snapped(centre + radius)
        regions = {
            "Over the box": domain.from_unit(unit),
            f"Near {self.anchor_name}": domain.snapped(low + unit * (high - low)),
        }
        found = [shares for item in regions.items() if (shares := self._shares(*item))]
        if not found:
            raise NothingToShow("No untried point was found with an uncertain objective.")
        return found

    def _affordable(self, most: int, fewest: int) -> int:
        """A number of points. With slacks, each takes several optimisations."""
        if self.problem.recourse:
            return fewest
        return max(self.problem.white.system.affordable(most), fewest)

    def _shares(self, region: str, points: np.ndarray) -> Shares | None:
        model, domain = self._model, self.problem.domain
        points = domain.admitted(points)
        observed = model.observations.points
        if len(points) and len(observed) and not self.noisy:  # there, only rounding error is left
            points = points[domain.nearest(points, observed)[1] > 0]
        if not len(points):
            return None
        moments, terms = linearised(model, points)
        variance = terms.sum(axis=1)
        usable = np.isfinite(moments.mean[:, 0]) & np.isfinite(variance) & (variance > 0)
        if not usable.any():
            return None
        # Each point counts alike. A share of the summed variance would describe the worst corner.
        shares = (terms[usable] / variance[usable, None]).mean(axis=0)
        return Shares(region, shares, float(np.sqrt(np.median(variance[usable]))))

    def _breaks_a_limit(self, points: np.ndarray, y: np.ndarray) -> np.ndarray:
        """As predicted. Slacks are chosen for the predicted `y`, as they would be for readings."""
        problem, broken = self.problem, np.zeros(len(points), dtype=bool)
        if not problem.white.limits:
            return broken
        rows = np.flatnonzero(np.isfinite(y).all(axis=1))
        if problem.recourse:
            solutions = [problem.solve_at(points[i], y[i], self._history.solutions) for i in rows]
        else:
            solutions = problem.white.solutions(self._model.predict(points).values[rows])
        broken[rows] = [solution.exists and not solution.feasible for solution in solutions]
        return broken

    def require_one_objective(self) -> None:
        if self.problem.goals:
            raise NothingToShow("This needs one objective. plot_front shows several.")

    def _require_observations(self) -> None:
        if not self._history.solutions:
            raise NothingToShow("No trial is complete yet.")

    @property
    def _model(self) -> HybridModel:
        self._require_observations()
        try:
            return self.state.fitted
        except StudyError:
            raise NothingToShow("No observation gives every GP its inputs.") from None


@contextmanager
def examining(study: Study) -> Iterator[Findings]:
    if not isinstance(study, Study):
        raise StudyError(f"expected a Study, got {type(study).__name__}. Pass the study itself.")
    with session_of(study).working() as state, np.errstate(all="ignore"):
        yield Findings(state)


def _parity(component: Component, gp: GaussianProcess, sign: float) -> Parity:
    mean, variance = gp.posterior_.leave_one_out()
    half = sign * DEVIATIONS * np.sqrt(variance)
    latent = gp.posterior_.targets, mean, mean - half, mean + half
    measured, predicted, low, high = (_finite(sign * gp.transform_.output(t)) for t in latent)
    if not isinstance(gp, ProcessWithPrior):
        return Parity(component, measured, predicted, low, high)
    prior = gp.scaling_.inverse(gp.posterior_.inputs)[:, -1]
    return Parity(component, measured, predicted, low, high, prior, gp.use_of_prior)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
