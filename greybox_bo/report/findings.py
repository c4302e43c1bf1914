"""The numbers behind the plots, all from one state of the study."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from greybox_bo.errors import StudyError
from greybox_bo.gp.process import GaussianProcess, ProcessWithPrior
from greybox_bo.intake.given import held_values
from greybox_bo.model.fit import OBJECTIVE
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.response import Response
from greybox_bo.nlp.types import Component, Expression, Var
from greybox_bo.problem.whitebox.quantities import Quantities
from greybox_bo.problem.whitebox.written_limits import Constraints
from greybox_bo.study.conclusion import Conclusion, has_known_objective
from greybox_bo.study.formatting import unit
from greybox_bo.study.state import State
from greybox_bo.study.study import Given, Study, session_of
from greybox_bo.study.trial import Trial

DEVIATIONS = 2  # on each side, in every band and error bar
FEWEST_FOR_PARITY = 3  # with fewer, the point left out has set the GP's own mean and scale
SLICE_POINTS, FEWEST_SLICE_POINTS = 81, 21  # a large model gets fewer
SAMPLES, FEWEST_SAMPLES = 256, 32  # of a region; Sobol' points need a power of two
MOST_LIMITS = 3  # whose sources of uncertainty are shown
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
    name: str  # of the objective or the limit
    unit: str
    region: str
    shares: np.ndarray  # of its variance, one for each intermediate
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

    def moments(self, point: np.ndarray, of: list[Expression]) -> tuple[list[float], list[float]]:
        """The means and the deviations of these quantities at one point."""
        (means,), (stds,) = self.response.moments(point[None], Quantities(self.problem.white, of))
        return means.tolist(), stds.tolist()

    def along(self, centre: np.ndarray, j: int, count: int, is_log: bool = False) -> np.ndarray:
        """About so many values that decision `j` may take, and the `centre`'s own."""
        domain, points = self._model.domain, np.tile(centre, (count, 1))
        points[:, j] = (np.geomspace if is_log else np.linspace)(
            domain.lower[j], domain.upper[j], count
        )
        if domain.is_integer[j]:
            points[:, j] = points[:, j].round()
        return np.union1d(points[:, j], centre[j : j + 1])

    def slices(self) -> list[Slice]:
        domain, response = self._model.domain, self.response
        centre = np.array(self.problem.point(self.anchor.x))
        if not len(free := np.flatnonzero(domain.varies & ~domain.is_recourse)):
            raise NothingToShow("Every decision is constant.")
        count = max(response.affordable(SLICE_POINTS), FEWEST_SLICE_POINTS)
        ticks = [self.along(centre, j, count) for j in free.tolist()]
        moving = np.repeat(free, list(map(len, ticks)))
        points = np.tile(centre, (len(moving), 1))
        points[np.arange(len(points)), moving] = np.concatenate(ticks)
        predicted = response.over(points)
        mean = _finite(response.objectives(predicted)[:, 0])
        effects = response.effects(predicted, Quantities(self.problem.white, [self.objective.expr]))
        std = _finite(np.linalg.norm(effects[:, 0], axis=1))
        broken = np.array([s.exists and not s.feasible for s in predicted.solutions])
        return [
            Slice(self.problem.decisions[j], x, mean[rows], std[rows], broken[rows])
            for j, x, rows in zip(free, ticks, moving == free[:, None], strict=True)
        ]

    def shares(self) -> list[Shares]:
        domain, centre = self._model.domain, np.array(self.problem.point(self.anchor.x))
        count = max(self.response.affordable(SAMPLES), FEWEST_SAMPLES)
        cube = qmc.Sobol(len(centre), seed=0).random(SAMPLES)[:count]
        radius = np.maximum(NEAR * domain.width, domain.is_integer) * ~domain.is_choice
        low, high = domain.snapped(centre - radius), domain.snapped(centre + radius)
        near = f"Near {self.anchor_name}", domain.snapped(low + cube * (high - low))
        if has_known_objective(self.problem):
            found = self._shares(*near, self._uncertain_limits())
        else:
            objective = [(self.objective, self.objective.expr)]
            found = self._shares("Over the box", domain.from_unit(cube), objective)
            found += self._shares(*near, objective)
        if not found:
            raise NothingToShow("No untried point was found with an uncertain objective or limit.")
        return found

    def _uncertain_limits(self) -> list[tuple[Component, Expression]]:
        """Those that are nearest to their bounds at the anchor, each with its quantity."""
        problem, solution = self.problem, self._history.ranked_by[self._history.ranking[0]]
        uncertain = [
            side
            for side in Constraints(problem).sides
            if not problem.white.uncertain.isdisjoint(problem.white.limits[side.number].slots)
        ]
        if not uncertain:
            raise NothingToShow(
                "Neither the objective nor a constraint depends on what is learned."
            )
        uncertain.sort(key=lambda s: -solution.limits[s.number] / solution.tolerances[s.number])
        once_each = {id(side.component): (side.component, side.quantity) for side in uncertain}
        return list(once_each.values())[:MOST_LIMITS]

    def _shares(
        self, region: str, points: np.ndarray, of: list[tuple[Component, Expression]]
    ) -> list[Shares]:
        domain, observed = self._model.domain, self._model.observations.points
        points = domain.admitted(points)
        if len(points) and len(observed) and not self.noisy:  # there, only rounding error is left
            points = points[domain.nearest(points, observed)[1] > 0]
        if not len(points):
            return []
        formulas = [quantity for _, quantity in of]
        predicted, found = self.response.over(points), []
        variances = self.response.variances(predicted, Quantities(self.problem.white, formulas))
        for (component, quantity), terms in zip(of, variances.transpose(1, 0, 2), strict=True):
            variance = terms.sum(axis=1)
            if (usable := np.isfinite(variance) & (variance > 0)).any():
                # Each point counts alike. A share of the sum would describe the worst corner.
                shares = (terms[usable] / variance[usable, None]).mean(axis=0)
                typical = float(np.sqrt(np.median(variance[usable])))
                found.append(Shares(component.name, unit(quantity), region, shares, typical))
        return found

    @cached_property
    def conclusion(self) -> Conclusion:
        return Conclusion(self.state)

    @property
    def response(self) -> Response:
        self.require_a_model()
        return self.state.response

    def require_a_model(self) -> None:
        _ = self._model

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
def examining(study: Study, given: Given = None) -> Iterator[Findings]:
    if not isinstance(study, Study):
        raise StudyError(f"expected a Study, got {type(study).__name__}. Pass the study itself.")
    with session_of(study).working() as state, np.errstate(all="ignore"):
        yield Findings(state.given(held_values(state.problem, given)))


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
