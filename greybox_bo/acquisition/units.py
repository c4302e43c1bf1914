"""A step that runs one black box alone: for which point, which unit, and at what inputs.

The search picks the point as ever. The flowsheet, solved there on the GPs, gives every unit's
inputs. A recycle thus converges over the steps, while the search moves.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.acquisition import design, schedule
from greybox_bo.acquisition.data import Evidence, Surrogates, UnitRuns, WarmStart, without
from greybox_bo.acquisition.flowsheet import Predicted, PredictedFlowsheet
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.search import Search
from greybox_bo.acquisition.surrogates import Fitter, declares_noise
from greybox_bo.acquisition.watching import MOST_WATCHED, watched_limits
from greybox_bo.errors import SearchExhausted, StudyError
from greybox_bo.problem.whitebox import agreement
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.feasibility import judged
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import CompiledBlackBox

MOST_REPEATS = 3  # runs of one unit for one point, to close a recycle that noise may keep open
DESIGN_TRIES = 8  # points, before a flowsheet that the GPs leave unsolved is solved without them
REACH = 3.0  # times a state's range so far, or its size: how far beyond that range a run may go
HALVINGS = 8  # of the way to a run that worked
GUESS_SPREAD = 1.5  # in the logarithm, around the initial value of an output without bounds
NEAR_A_FAILURE = 10  # tolerances
INSIDE = 0.25  # of the way from a bound to an input's usual value


class UnitRun(NamedTuple):
    black_box: CompiledBlackBox
    inputs: np.ndarray
    point: np.ndarray  # the decisions for which it is run


class UnitSearch:
    """Like `Search`, it carries nothing from one step to the next."""

    def __init__(self, problem: CompiledProblem, method: Method, search: Search) -> None:
        self._problem, self._method, self._search = problem, method, search
        self._white, self._domain = problem.white, problem.domain
        self._flowsheet = PredictedFlowsheet(problem)

    def with_predictions(
        self, seen: Evidence, points: np.ndarray, starts: list[Solution], warm: WarmStart
    ) -> Evidence:
        """`seen`, with the flowsheet as the GPs predict it at these points, from `starts`.

        Left out are the points without a solution, and those at which a unit is likely to fail.
        """
        self._update(replace(seen, solutions=seen.solutions + starts), seen, warm)
        values = self._flowsheet.at(points).values
        found = [judged(self._problem, solution) for solution in self._white.solutions(values)]
        exists = np.array([solution.exists for solution in found])
        for name, box in self._problem.black_boxes.items():
            exists[exists] = ~_is_likely_to_fail(box, values[exists][:, box.x], seen.units[name])
        return replace(
            seen,
            solutions=seen.solutions + list(compress(found, exists)),
            observed=np.vstack([seen.observed, points[exists]]),
            predicted=int(exists.sum()),
        )

    def suggest(
        self,
        evidence: Evidence,
        warm: WarmStart,
        rng: np.random.Generator,
        among: Collection[str],
        confirms: bool,
    ) -> tuple[UnitRun, WarmStart]:
        """The next run of one of these black boxes, and the warm start for the step after it.

        With `confirms`, or once the search has converged, it first confirms the best point.
        """
        self._check(evidence)
        gps, watched = self._update(evidence, evidence, warm)
        boxes = [box for box in self._problem.black_boxes.values() if box.name in among]
        boxes.sort(key=lambda box: len(box.upstream))
        later = warm | {name: gp.hyperparameters_ for name, gp in gps.items()}
        for point, some, is_open in self._options(evidence, warm, rng, boxes, confirms):
            predicted = self._flowsheet.at(point[None])
            if not (worthwhile := self._worthwhile(some, point, predicted.values[0], evidence)):
                continue
            if is_open:
                worth = self._worth(predicted, gps, watched)
                worthwhile.sort(key=lambda run: -worth[run[0].outputs].sum() / run[0].cost)
            return self._clear_of_failures(worthwhile[0], evidence), later
        return self._clear_of_failures(self._without_gps(evidence, rng, boxes), evidence), later

    def _options(
        self,
        evidence: Evidence,
        warm: WarmStart,
        rng: np.random.Generator,
        boxes: list[CompiledBlackBox],
        confirms: bool,
    ) -> Iterator[tuple[np.ndarray, list[CompiledBlackBox], bool]]:
        """Points to try in turn, each with the units that may run, and whether to pick the
        one that teaches most. Otherwise the first goes first."""
        if lacking := [box for box in boxes if self._needs_design(box, evidence)]:
            boxes = [min(lacking, key=lambda box: len(evidence.units[box.name].tried))]
            own = evidence.units[boxes[0].name]
            if not len(own.worked) and len(own.failed) >= design.FEWEST_OBSERVED:
                return  # the guesses of the outputs may be to blame
            planned = np.vstack([runs.planned for runs in evidence.units.values()])
            for point in without(planned, own.planned):
                yield point, boxes, False
        else:
            is_predicted = evidence.has_feasible and evidence.ranking[0] >= len(evidence.confirmed)
            if is_predicted and (confirms or schedule.has_converged(evidence, self._domain)):
                leader = evidence.leaders(1)[0]
                yield leader, sorted(boxes, key=lambda b: _repeats(b, leader, evidence)), False
            yield self._search.suggest(evidence, warm, rng)[0], boxes, True
        boxes = sorted(boxes, key=lambda box: len(evidence.units[box.name].tried) * box.cost)
        for _ in range(DESIGN_TRIES * (self._problem.caution is None)):
            yield self._design_point(evidence, rng), boxes, False

    def _worthwhile(
        self,
        boxes: list[CompiledBlackBox],
        point: np.ndarray,
        values: np.ndarray,
        evidence: Evidence,
    ) -> list[UnitRun]:
        """The runs for this point that would be new; or else the cheapest that would confirm it."""
        exists = self._problem.exists(point[None])[0]
        built = [box for box in self._problem.black_boxes.values() if exists[box.outputs].any()]
        runs = [UnitRun(b, self._settable(b, values, evidence), point) for b in boxes if b in built]
        runs = [run for run in runs if np.isfinite(run.inputs).all()]
        new, known = [], []
        for run in runs:
            unit = evidence.units[run.black_box.name]
            repeats = _repeats(run.black_box, point, evidence)
            if self._is_among(run, unit.failed, NEAR_A_FAILURE):
                return []
            if self._is_among(run, unit.pending):
                continue
            if declares_noise(self._problem) or not self._is_among(run, unit.worked):
                new += [run] * (repeats < MOST_REPEATS)
            else:
                known.append((repeats, run))
        is_confirmed = (evidence.confirmed == point).all(axis=1).any()
        if new or is_confirmed or len(known) < len(built):
            return new
        unmade = [run for repeats, run in known if not repeats]
        return sorted(unmade, key=lambda run: run.black_box.cost)[:1]

    def _worth(self, at: Predicted, gps: Surrogates, watched: tuple[int, ...]) -> np.ndarray:
        """For each intermediate, the share of the doubt about this point that a run would remove.

        Each objective counts once, and each limit as far as it is in doubt whether it holds.
        """
        variances = np.nan_to_num(at.effects[0] ** 2)
        totals = np.maximum(variances.sum(axis=1), np.finfo(float).tiny)
        room = np.minimum(self._white.solutions(at.values)[0].limits[list(watched)], 0.0)
        room = np.append(np.zeros(len(self._problem.aims)), room)
        with np.errstate(over="ignore"):
            weights = np.nan_to_num(np.exp(-(room**2) / (2 * totals)))
        own, noise = at.stds[0] ** 2, np.array([gp.noise_ for gp in gps.values()]) ** 2
        removed = np.divide(own, own + noise, out=np.zeros_like(own), where=own > 0)
        return weights @ (variances / totals[:, None]) * removed

    def _without_gps(
        self, evidence: Evidence, rng: np.random.Generator, boxes: list[CompiledBlackBox]
    ) -> UnitRun:
        """With the intermediates as at the nearest known solution, as in direct substitution.

        One that has no measurement yet gets a random value. Of several tries, the inputs furthest
        from those that were run are taken.
        """
        white, is_measured = self._white, [len(data.readings) > 0 for data in evidence.data]
        lower, upper = (bound[white.y] for bound in white.bounds)
        found: list[UnitRun] = []
        boxes = sorted(boxes, key=lambda box: len(evidence.units[box.name].worked))
        for _ in range(DESIGN_TRIES * (self._problem.caution is None)):
            point = self._design_point(evidence, rng)
            y = white.nearest_known(point[None], evidence.solutions)[0, white.y]
            guess = np.clip(y * np.exp(GUESS_SPREAD * rng.standard_normal(len(y))), lower, upper)
            with np.errstate(invalid="ignore"):
                across = lower + rng.random(len(y)) * (upper - lower)
            y = np.where(is_measured, y, np.where(np.isfinite(across), across, guess))
            values = white.solve(point, y, evidence.solutions).values
            found += self._worthwhile(boxes, point, values, evidence)[:1]
        if found:
            box = min((run.black_box for run in found), key=boxes.index)
            found = [run for run in found if run.black_box is box]
            inputs, tried = np.array([run.inputs for run in found]), evidence.units[box.name].tried
            if not len(tried):
                return found[0]
            ranks = np.vstack([inputs, tried])
            ranks = (ranks[:, None] > ranks).sum(axis=1)  # since a state may span decades
            return found[cdist(ranks[: len(found)], ranks[len(found) :]).min(axis=1).argmax()]
        raise SearchExhausted(
            f"found no new inputs for {[box.name for box in boxes]}: at the points tried, the "
            "flowsheet has no solution, or gives inputs that have been run. Check the initial "
            "values of the intermediates, or widen the decisions' bounds."
        )

    def _update(
        self, starts: Evidence, seen: Evidence, warm: WarmStart
    ) -> tuple[Surrogates, tuple[int, ...]]:
        gps = Fitter(self._problem, self._method, seen, warm).intermediates_or_guesses()
        watched = watched_limits(self._problem, seen, MOST_WATCHED, lambda: gps)
        self._flowsheet.update(gps, starts, watched)
        return gps, watched

    def _design_point(self, evidence: Evidence, rng: np.random.Generator) -> np.ndarray:
        size = design.size(self._problem, self._method)
        return design.design_point(self._problem, self._domain, evidence, size, rng)

    def _needs_design(self, box: CompiledBlackBox, evidence: Evidence) -> bool:
        runs, white = evidence.units[box.name], self._white
        size = max(len(white.inputs[i]) for i in box.outputs) + 1
        size = min(size, design.size(self._problem, self._method))
        is_unknown = len(runs.worked) < design.FEWEST_OBSERVED or not len(evidence.observed)
        return self._problem.caution is None and (is_unknown or len(runs.tried) < size)

    def _settable(
        self, box: CompiledBlackBox, values: np.ndarray, evidence: Evidence
    ) -> np.ndarray:
        """A state that is predicted beyond a bound is set a little inside it.

        On the bound, as with no reactant, many units give zero, which teaches little. Nor does a
        run far from all others, as when the GPs let a recycle blow up.
        """
        white, inputs, runs = self._white, values[box.x], evidence.units[box.name].worked
        if len(runs) >= design.FEWEST_OBSERVED:
            reach = REACH * np.maximum(np.ptp(runs, axis=0), np.median(np.abs(runs), axis=0))
            reach[box.is_decision | (reach == 0)] = np.inf
            inputs = np.clip(inputs, runs.min(axis=0) - reach, runs.max(axis=0) + reach)
        within = np.clip(inputs, *(bound[box.x] for bound in white.bounds))
        usual = np.median(runs, axis=0) if len(runs) else white.start[box.x]
        is_beyond = np.abs(inputs - within) > agreement.TOLERANCE * np.abs(usual - within)
        return within + is_beyond * INSIDE * (usual - within)

    def _clear_of_failures(self, run: UnitRun, evidence: Evidence) -> UnitRun:
        """The run, with its states moved towards those of a success while a failure is nearer."""
        box, inputs, runs = run.black_box, run.inputs, evidence.units[run.black_box.name]
        for _ in range(HALVINGS):
            if not _is_likely_to_fail(box, inputs[None], runs)[0]:
                break
            space = box.space(np.vstack([runs.worked, runs.failed]))
            success = runs.worked[space.nearest(inputs[None], runs.worked)[0][0]]
            inputs = np.where(box.is_decision, inputs, (inputs + success) / 2)
        return run._replace(inputs=inputs)

    def _is_among(self, run: UnitRun, others: np.ndarray, within: float = 0.5) -> bool:
        allowed = agreement.tolerances(self._white, run.black_box.x, others)
        return bool((agreement.mismatch(run.inputs, others, allowed) <= within).any())

    def _check(self, evidence: Evidence) -> None:
        if not self._method._composite:
            raise StudyError(
                "standard BO learns the objective itself, so it needs runs of the whole plant. "
                "Use 'bois', 'opbo' or 'mcbo' to run black boxes alone."
            )
        for y, data in zip(self._problem.intermediates, evidence.data, strict=True):
            if not y.black_box and not len(data.readings):
                raise StudyError(
                    f"'{y.name}' is the output of no BlackBox, and has no measurement. Put it in "
                    "one, or tell results of the whole plant first."
                )


def _is_likely_to_fail(box: CompiledBlackBox, inputs: np.ndarray, runs: UnitRuns) -> np.ndarray:
    """For each row, whether its nearest run is a failure that is blamed on its inputs."""
    if not len(runs.worked) or not len(runs.failed) or not len(inputs):
        return np.zeros(len(inputs), dtype=bool)
    known = np.vstack([runs.worked, runs.failed])
    return box.space(known).nearest(inputs, known)[0] >= len(runs.worked)


def _repeats(box: CompiledBlackBox, point: np.ndarray, evidence: Evidence) -> int:
    """How often this black box has been run for this point."""
    return int((evidence.units[box.name].planned == point).all(axis=1).sum())
