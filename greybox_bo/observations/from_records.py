"""From a study's records to its `Observations`."""

import math
from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np

from greybox_bo.intake.comparison import EXACT, MOST_ROUNDING
from greybox_bo.observations.data import Dataset, Observations, UnitRuns, without
from greybox_bo.observations.failures import by_chance
from greybox_bo.problem.whitebox.bench import Bench
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import CompiledBlackBox, Scope
from greybox_bo.store.records import Record

Values = dict[int, np.ndarray]  # of the white box, for each trial that the GPs learn from


def datasets(
    problem: CompiledProblem, trials: Sequence[Record], values: Values, moved: Collection[int]
) -> list[Dataset]:
    """One for each intermediate. The trials that are `moved` were run on another plant."""
    white, readings, stds = problem.white, [], []
    if not problem.intermediates:
        return []
    for record in map(trials.__getitem__, values):
        exist = problem.scope(record.black_box).results(record.x)
        readings.append(
            [record.y.get(n, math.nan) if n in exist else math.nan for n in problem.gp_names]
        )
        stds.append([record.std.get(name, math.nan) for name in problem.gp_names])
    numbers, table = np.array(list(values), int), _table(list(values.values()), len(white.start))
    is_alone = np.array([n in moved or bool(trials[n].black_box) for n in values], dtype=bool)
    decisions, found = np.where(is_alone[:, None], np.nan, table[:, white.x]), []
    columns = (_table(rows, len(white.y)).T for rows in (readings, stds))
    for column, std, inputs in zip(*columns, white.inputs, strict=True):
        rows = np.flatnonzero(np.isfinite(table[:, inputs]).all(axis=1) & np.isfinite(column))
        features = table[np.ix_(rows, inputs)]
        found.append(Dataset(numbers[rows], decisions[rows], features, column[rows], std[rows]))
    return found


def observations(
    problem: CompiledProblem,
    trials: Sequence[Record],
    values: Values,
    data: list[Dataset],
    solutions: list[Solution],
    near_solutions: list[Solution],
    moved: Collection[int],
) -> Observations:
    """Sort the trials by what came of them. The points of the `moved` ones are unconfirmed."""
    observed = _table([s.values[problem.white.x] for s in solutions], len(problem.decisions))
    failed, is_transient = _failures(problem, trials, observed)
    return Observations(
        data,
        solutions,
        observed,
        failed[~is_transient],
        failed[is_transient],
        points(problem, (record for record in trials if record.status == "pending")),
        len(trials),
        _resolution(problem, trials),
        {name: _runs(problem, box, trials, values) for name, box in problem.units.items()},
        _unconfirmed(problem, trials, observed, moved),
        near_solutions,
    )


def _failures(
    problem: CompiledProblem, trials: Sequence[Record], observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points at which the plant or a law has failed, and for each whether that was by chance.

    A law is judged at its own inputs, since a run at another site of that point proves nothing.
    """
    failures = [r for r in trials if r.status == "failed" and r.black_box not in problem.units]
    failures = [r for r in failures if len(r.decisions(problem)) == len(problem.decisions)]
    failed = points(problem, failures)
    is_transient = by_chance(failed, observed, problem.domain)
    for name, bench in problem.benches.items():
        if (is_own := np.array([r.black_box == name for r in failures], dtype=bool)).any():
            successes = (r for r in trials if r.black_box == name and r.status == "complete")
            lost, worked = _inputs(bench, compress(failures, is_own)), _inputs(bench, successes)
            is_transient[is_own] = _transient(bench, lost, worked)
    return failed, is_transient


def _unconfirmed(
    problem: CompiledProblem, trials: Sequence[Record], observed: np.ndarray, moved: Collection[int]
) -> np.ndarray:
    """The points for which black boxes were run alone or another plant was, and none failed.

    Runs that were made for no point, such as a unit's old data, stand for some all over the box.
    """
    runs = [r for r in trials if r.status == "complete" and (r.black_box or r.number in moved)]
    found, domain = points(problem, runs), problem.domain
    if len(found) < len(runs):
        unit = np.random.default_rng(0).random((len(problem.decisions) + 2, found.shape[1]))
        found = np.vstack([domain.admitted(domain.from_unit(unit)), found])
    failed = points(problem, (record for record in trials if record.status == "failed"))
    return without(found, np.vstack([observed, failed]))


def _runs(
    problem: CompiledProblem, box: CompiledBlackBox, trials: Sequence[Record], values: Values
) -> UnitRuns:
    own = [record for record in trials if record.black_box == box.name]
    measured = [v[box.x] for n, v in values.items() if trials[n].y.keys() >= set(box.y_names)]
    succeeded = _table([inputs for inputs in measured if np.isfinite(inputs).all()], len(box.x))
    failed = _inputs(box, (r for r in own if r.status == "failed"))
    pending = _inputs(box, (r for r in own if r.status == "pending"))
    is_transient = _transient(box, failed, succeeded)
    planned = points(problem, (r for r in own if r.status not in ("abandoned", "retracted")))
    return UnitRuns(succeeded, failed[~is_transient], failed[is_transient], pending, planned)


def points(problem: CompiledProblem, records: Iterable[Record]) -> np.ndarray:
    """The decisions of those that have them all."""
    rows, width = (list(r.decisions(problem).values()) for r in records), len(problem.decisions)
    return _table([row for row in rows if len(row) == width], width)


def _transient(
    unit: Bench | CompiledBlackBox, failed: np.ndarray, worked: np.ndarray
) -> np.ndarray:
    """Which of its runs alone have failed by chance, judged by their inputs."""
    if not len(failed):
        return np.zeros(0, dtype=bool)
    return by_chance(failed, worked, unit.space(np.vstack([worked, failed])))


def _inputs(scope: Scope, records: Iterable[Record]) -> np.ndarray:
    return _table([list(record.x.values()) for record in records], len(scope.x_names))


def _table(rows: Sequence[Sequence[float] | np.ndarray], width: int) -> np.ndarray:
    return np.array(rows, dtype=float).reshape(-1, width)


def _resolution(problem: CompiledProblem, trials: Sequence[Record]) -> np.ndarray:
    """For each decision, the finest rounding with which a suggestion has come back."""
    finest: dict[str, float] = {}
    for record in trials:
        if record.asked and record.status == "complete" and record.asked != record.x:
            for name, value in record.x.items():
                rounding = record.rounding.get(name, 0.0)
                if EXACT * abs(value) < abs(value - record.asked[name]) <= rounding:
                    finest[name] = min(rounding, finest.get(name, math.inf))
    found = [finest.get(name, 0.0) for name in problem.x_names]
    return np.minimum(found, MOST_ROUNDING * problem.domain.width)
