"""The rule that runs one black box alone: for which point, which unit, and at what inputs.

The rule that it wraps picks the point. The flowsheet, solved there on the GPs, gives every unit's
inputs. A recycle thus converges over the steps, while the search moves.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from greybox_bo.errors import SearchExhausted, StudyError
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.prediction import Prediction
from greybox_bo.model.unconfirmed import is_likely_to_fail
from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.observations.data import without
from greybox_bo.optimise.solver import Result, Solver
from greybox_bo.problem.whitebox import agreement
from greybox_bo.problem.whitebox.scope import CompiledBlackBox
from greybox_bo.rules.initial_design import FEWEST_OBSERVED, design_points
from greybox_bo.rules.previews import (
    Boxes,
    design_sizes,
    has_waited,
    previews_of,
    without_points_of,
)
from greybox_bo.rules.rule import Proposal, Rule, UnitRun

MOST_REPEATS = 3  # runs of one unit for one point, to close a recycle that noise may keep open
DESIGN_TRIES = 8  # points, before a flowsheet that the GPs leave unsolved is solved without them
RADIUS = 3.0  # times a state's range so far, or its size: how far beyond that range a run may go
HALVINGS = 8  # of the way to a run that worked
GUESS_SPREAD = 1.5  # in the logarithm, around the initial value of an output without bounds
NEAR_A_FAILURE = 10  # tolerances
INSIDE = 0.25  # of the way from a bound to an input's usual value
CLOSE = 0.25  # of the way to the nearest dear run: a previewed point this near is as good


class _Option(NamedTuple):
    points: np.ndarray  # to try in turn
    boxes: Boxes  # the units that may run there, the preferred first
    by_worth: bool = False  # for one point: prefer the unit that teaches most for its cost
    result: Result | None = None  # of the NLP behind that point


@dataclass(frozen=True)
class WhichBlackBox:
    rule: Rule
    among: Collection[str]
    confirms: bool  # whether to confirm the best point first, as it does once it has converged

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        _check(model)
        boxes = [box for box in model.problem.units.values() if box.name in self.among]
        boxes.sort(key=lambda box: len(box.upstream))
        result, design = None, cache(partial(_design_points, model, solver))
        for option in self._options(model, solver, boxes, design):
            result = option.result or result
            if found := _first_run(model, option):
                return Proposal(found[0], result, _clear_of_failures(model, found[1]))
        point, run = _without_gps(model, solver, boxes, design())
        return Proposal(point, result, _clear_of_failures(model, run))

    def _options(
        self, model: HybridModel, solver: Solver, boxes: Boxes, design: Callable[[], np.ndarray]
    ) -> Iterator[_Option]:
        """Each is for when those before it give no run."""
        history, units = model.history, model.observations.units
        previews = {box.name: previews_of(model, box, boxes) for box in boxes}
        sizes = design_sizes(model, solver, boxes, previews, is_brief=self.confirms)
        if lacking := [box for box in boxes if _needs_design(model, box, sizes[box.name])]:
            waiting = {name for name, own in previews.items() if any(p in lacking for p in own)}
            lacking = [box for box in lacking if box.name not in waiting]
            boxes = [min(lacking, key=lambda box: len(units[box.name].tried))]
            own = units[boxes[0].name]
            if not len(own.worked) and len(own.failed) >= FEWEST_OBSERVED:
                return  # the guesses of the outputs may be to blame
            planned = np.vstack([runs.planned for runs in units.values()])
            if previews[boxes[0].name]:
                planned = history.distinct  # the best first, as the previews have it
            yield _Option(without(model.domain.with_held(planned), own.planned), boxes)
        else:
            cheap = {preview.name for own in previews.values() for preview in own}
            proposal = self.rule.propose(without_points_of(model, cheap), solver)
            if history.is_led_by_a_prediction and (self.confirms or proposal.has_converged):
                best = history.incumbents(1)
                yield _Option(best, sorted(boxes, key=lambda box: _repeats(model, box, best[0])))
            assert proposal.point is not None
            yield _Option(proposal.point[None], boxes, by_worth=True, result=proposal.result)
        boxes = sorted(boxes, key=lambda box: len(units[box.name].tried) * box.cost)
        yield _Option(design(), boxes)


def _first_run(model: HybridModel, option: _Option) -> tuple[np.ndarray, UnitRun] | None:
    """The first of its points at which the GPs give a worthwhile run, and that run."""
    if not len(option.points):
        return None
    predicted = model.predict(option.points)
    for point, values in zip(option.points, predicted.values, strict=True):
        if runs := _worthwhile(model, option.boxes, point, values):
            if option.by_worth:
                worth = _worth(model, predicted)
                runs.sort(key=lambda run: -worth[run.black_box.outputs].sum() / run.black_box.cost)
                return _with_previews(model, point, runs, option.boxes)
            return point, runs[0]
    return None


def _with_previews(
    model: HybridModel, point: np.ndarray, runs: list[UnitRun], boxes: Boxes
) -> tuple[np.ndarray, UnitRun]:
    """The first of these runs, unless a dear one lacks its preview or has waited long enough.

    A dear run keeps the prior that it was given, so a predicted one would leave its error in the
    data, and would confirm no point.
    """
    first = runs[0]
    for dear in runs:
        previews = previews_of(model, dear.black_box, boxes)
        unmade = [run for run in runs if run.black_box in previews]
        if not unmade or not (dear is first or unmade[0] is first):
            continue
        preview = unmade[0].black_box
        if has_waited(model, dear.black_box, preview):
            return _previewed_near(model, point, dear.black_box, preview, 1.0) or (point, dear)
        if dear is first:
            found = _previewed_near(model, point, dear.black_box, preview, CLOSE)
            return found or (point, unmade[0])
    return point, first


def _previewed_near(
    model: HybridModel,
    point: np.ndarray,
    dear: CompiledBlackBox,
    preview: CompiledBlackBox,
    share: float,
) -> tuple[np.ndarray, UnitRun] | None:
    """A dear run at a previewed point, within this share of the way to the nearest dear run."""
    seen = model.observations
    made = np.vstack([seen.points, seen.units[dear.name].planned])
    waiting = without(seen.units[preview.name].planned, np.vstack([made, seen.pending]))
    waiting = waiting[~model.domain.differences(waiting).any(axis=1)]
    if not len(waiting) or not len(made):
        return None
    rows, distances = model.domain.nearest(point[None], waiting)
    if distances[0] > share * model.domain.nearest(point[None], made)[1][0]:
        return None
    return _first_run(model, _Option(model.domain.with_held(waiting[rows]), [dear]))


def _design_points(model: HybridModel, solver: Solver) -> np.ndarray:
    """They are solved together, since continuation costs little more for several than for one."""
    if model.safety_constraints:
        return np.empty((0, len(model.domain.lower)))
    return design_points(model, solver)[:DESIGN_TRIES]


def _needs_design(model: HybridModel, box: CompiledBlackBox, size: int) -> bool:
    runs = model.observations.units[box.name]
    is_unknown = len(runs.worked) < FEWEST_OBSERVED or not len(model.history.points)
    return not model.safety_constraints and (is_unknown or len(runs.tried) < size)


def _without_gps(
    model: HybridModel, solver: Solver, boxes: Boxes, points: np.ndarray
) -> tuple[np.ndarray, UnitRun]:
    """Of several tries, the one whose inputs are furthest from those that were run."""
    seen = model.observations
    boxes = sorted(boxes, key=lambda box: len(seen.units[box.name].worked))
    found = _substituted(model, solver, boxes, points) if len(points) else []
    if not found:
        raise SearchExhausted(
            f"found no new inputs for {[box.name for box in boxes]}: at the points tried, the "
            "flowsheet has no solution, or gives inputs that have been run. Check the initial "
            "values of the intermediates, or widen the decisions' bounds."
        )
    box = min((run.black_box for _, run in found), key=boxes.index)
    found = [(point, run) for point, run in found if run.black_box is box]
    if not len(tried := seen.units[box.name].tried):
        return found[0]
    inputs = np.vstack([*(run.inputs for _, run in found), tried])
    ranks = (inputs[:, None] > inputs).sum(axis=1)  # since a state may span decades
    return found[cdist(ranks[: len(found)], ranks[len(found) :]).min(axis=1).argmax()]


def _substituted(
    model: HybridModel, solver: Solver, boxes: Boxes, points: np.ndarray
) -> list[tuple[np.ndarray, UnitRun]]:
    """Runs for these design points, with the intermediates as at the nearest known solution.

    That is direct substitution. Where it leaves the states' bounds, a simulator would mostly fail,
    so the states are kept as at that solution too. Only if nothing else gives a run is the white
    box solved with all the effort that a measurement gets.
    """
    white, solutions = model.problem.white, model.history.solutions
    physical = [solution for solution in solutions if white.is_physical(solution)]
    points = np.resize(points, (DESIGN_TRIES, len(white.x)))  # each try has its own guesses
    origins = white.nearest_known(points, physical or solutions)
    starts = origins.copy()
    starts[:, white.x] = points
    starts[:, white.y] = [_guess(model, solver, y) for y in starts[:, white.y]]
    values = starts.copy()
    solve_or_walk(white.system, values, origins.__getitem__, len(points))
    found, unsolved = [], []
    for point, held, solution in zip(points, starts, white.solutions(values), strict=True):
        runs = []
        if physical and not white.is_physical(solution):
            runs = _worthwhile(model, boxes, point, held)
        if runs := runs or _worthwhile(model, boxes, point, solution.values):
            found.append((point, runs[0]))
        elif not solution.exists:
            unsolved.append((point, held[white.y]))
    if found:
        return found
    for point, y in unsolved:
        if runs := _worthwhile(model, boxes, point, white.solve(point, y, solutions).values):
            return [(point, runs[0])]
    return []


def _guess(model: HybridModel, solver: Solver, y: np.ndarray) -> np.ndarray:
    """`y`, with a random value for each intermediate that has no measurement yet."""
    white = model.problem.white
    is_measured = [len(data.readings) > 0 for data in model.observations.datasets]
    lower, upper = (bound[white.y] for bound in white.bounds)
    guess = y * np.exp(GUESS_SPREAD * solver.rng.standard_normal(len(y)))
    with np.errstate(invalid="ignore"):
        across = lower + solver.rng.random(len(y)) * (upper - lower)
    guess = np.where(np.isfinite(across), across, guess.clip(lower, upper))
    return np.where(is_measured, y, guess)


def _check(model: HybridModel) -> None:
    if not model.options.is_composite:
        raise StudyError(
            "standard BO learns the objective itself, so it needs runs of the whole plant. "
            "Use 'bois', 'opbo' or 'mcbo' to run black boxes alone."
        )
    for y, data in zip(model.problem.intermediates, model.observations.datasets, strict=True):
        if not y.black_box and not len(data.readings):
            raise StudyError(
                f"'{y.name}' is the output of no BlackBox, and has no measurement. Put it in "
                "one, or tell results of the whole plant first."
            )


def _worthwhile(
    model: HybridModel, boxes: Boxes, point: np.ndarray, values: np.ndarray
) -> list[UnitRun]:
    """The runs for this point that would be new; or else the cheapest that would confirm it."""
    problem, seen = model.problem, model.observations
    exists = problem.exists(point[None])[0]
    built = [box for box in problem.units.values() if exists[box.outputs].any()]
    runs = [UnitRun(box, _settable(model, box, values)) for box in boxes if box in built]
    new, known = [], []
    for run in (run for run in runs if np.isfinite(run.inputs).all()):
        unit = seen.units[run.black_box.name]
        if _is_among(model, run, unit.failed, NEAR_A_FAILURE):
            return []
        if _is_among(model, run, unit.pending):
            continue
        if not model.declares_noise and _is_among(model, run, unit.worked):
            known.append(run)
        elif _repeats(model, run.black_box, point) < MOST_REPEATS:
            new.append(run)
    is_confirmed = (seen.points == point).all(axis=1).any()
    if new or is_confirmed or len(known) < len(built):
        return new
    unmade = [run for run in known if not _repeats(model, run.black_box, point)]
    return sorted(unmade, key=lambda run: run.black_box.cost)[:1]


def _worth(model: HybridModel, at: Prediction) -> np.ndarray:
    """For each intermediate, the share of the variance at this point that a run would remove.

    Each objective counts once, and each limit as far as it is in doubt whether it holds.
    """
    variances = np.nan_to_num(at.effects[0] ** 2)
    totals = np.maximum(variances.sum(axis=1), np.finfo(float).tiny)
    g = model.problem.white.solutions(at.values)[0].limits[list(model.chance_constraints)]
    room = np.append(np.zeros(at.objectives.shape[1]), np.minimum(g, 0.0))
    with np.errstate(over="ignore"):
        weights = np.nan_to_num(np.exp(-(room**2) / (2 * totals)))
    own, noise = at.gp_stds[0] ** 2, np.array([gp.noise_ for gp in model.gps.values()]) ** 2
    removed = np.divide(own, own + noise, out=np.zeros_like(own), where=own > 0)
    return weights @ (variances / totals[:, None]) * removed


def _settable(model: HybridModel, box: CompiledBlackBox, values: np.ndarray) -> np.ndarray:
    """A state that is predicted beyond a bound is set a little inside it.

    On the bound, as with no reactant, many units give zero, which teaches little. Nor does a
    run far from all others, as when the GPs let a recycle blow up.
    """
    white, inputs = model.problem.white, values[box.x]
    if len(runs := model.observations.units[box.name].worked) >= FEWEST_OBSERVED:
        radius = RADIUS * np.maximum(np.ptp(runs, axis=0), np.median(np.abs(runs), axis=0))
        radius[box.is_decision | (radius == 0)] = np.inf
        for preview in previews_of(model, box, model.problem.units.values()):
            radius[np.isin(box.x, preview.y)] = np.inf  # the simulator does not read these
        inputs = np.clip(inputs, runs.min(axis=0) - radius, runs.max(axis=0) + radius)
    within = np.clip(inputs, *(bound[box.x] for bound in white.bounds))
    usual = np.median(runs, axis=0) if len(runs) else white.start[box.x]
    is_beyond = np.abs(inputs - within) > agreement.TOLERANCE * np.abs(usual - within)
    return within + is_beyond * INSIDE * (usual - within)


def _clear_of_failures(model: HybridModel, run: UnitRun) -> UnitRun:
    """The run, with its states moved towards those of a success while a failure is nearer."""
    (box, inputs), runs = run, model.observations.units[run.black_box.name]
    for _ in range(HALVINGS):
        if not is_likely_to_fail(box, inputs[None], runs)[0]:
            break
        space = box.space(np.vstack([runs.worked, runs.failed]))
        success = runs.worked[space.nearest(inputs[None], runs.worked)[0][0]]
        inputs = np.where(box.is_decision, inputs, (inputs + success) / 2)
    return UnitRun(box, inputs)


def _is_among(model: HybridModel, run: UnitRun, others: np.ndarray, within: float = 0.5) -> bool:
    allowed = agreement.tolerances(model.problem.white, run.black_box.x, others)
    return bool((agreement.mismatch(run.inputs, others, allowed) <= within).any())


def _repeats(model: HybridModel, box: CompiledBlackBox, point: np.ndarray) -> int:
    """How often this black box has been run for this point."""
    return int((model.observations.units[box.name].planned == point).all(axis=1).sum())
