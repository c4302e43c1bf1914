"""Conditions that are given, and readings that state their own errors.

sweep    WaterTAP's reverse osmosis over 25 cases of salinity and power price (needs watertap)
regain   the runs to the new optimum after a condition has moved, against a new study
drift    Williams-Otto with a feed that drifts, against a search that ignores the feed
errors   a GP's error and coverage, with and without the error of each reading
"""

import copy
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import greybox_bo as gbo
from benchmarks import harness, processes, published, williams_otto
from benchmarks.problems import Case, Point
from benchmarks.whole_model import objective_of

SEEDS = 10

SALT, PRICES = (0.025, 0.030, 0.035, 0.040, 0.045), (0.03, 0.05, 0.07, 0.11, 0.15)  # kg/s, $/kWh
SWEEP_RUNS, SWEEP_LEVEL, LIMIT_TOLERANCE = 30, 5e-3, 1e-6

# For each problem, the decision that becomes a condition. Each describes its feed.
FEEDS = {"snar": "x[2]", "tube": "x[1]", "column": "x[3]"}
RUNS_BEFORE, BUDGET, LEVELS = 30, 50, (1e-2, 1e-3)

DRIFT_RUNS, AMPLITUDE, PERIOD = 40, 0.2, 20  # the amplitude is a share of the usual feed

READINGS, TEST_POINTS, ERRORS = 60, 500, (0.02, 0.2)  # the errors are shares of the spread


# A sweep


@cache
def _osmosis() -> tuple[published.Flowsheet, Any, Any]:
    plant = published.desalination()
    fs = plant.model.fs
    return (
        plant,
        fs.feed.properties[0].flow_mass_phase_comp["Liq", "NaCl"],
        fs.costing.electricity_cost,
    )


def _cases() -> list[Point]:
    _, salt, price = _osmosis()
    return [{salt.name: s, price.name: p} for s, p in itertools.product(SALT, PRICES)]


def true_optima() -> list[float]:
    """For each case, the best that IPOPT finds on the whole model from four starts."""
    plant = _osmosis()[0]
    names = [variable.name for variable in plant.decisions]
    starts = [
        dict(zip(names, x, strict=True))
        for x in ((5e6, 0.47), (6e6, 0.35), (7e6, 0.4), (7.8e6, 0.45))
    ]
    return [min(plant.whole.optimize(start, case)[0] for start in starts) for case in _cases()]


def _true_cost(plant: published.Flowsheet, x: Point) -> float:
    """Infinite if a limit is broken, or the plant has no steady state."""
    try:
        plant.whole.simulate(x, [])
    except RuntimeError:
        return math.inf
    for limit in plant.model.component_data_objects(pyo.Constraint, active=True):
        true = plant.whole.model.find_component(limit)
        if not limit.equality and true.slack() < -LIMIT_TOLERANCE * abs(
            pyo.value(true.expr.args[0])
        ):
            return math.inf
    return pyo.value(plant.whole.model.find_component(objective_of(plant.model)))


def sweep(seed: int, runs: int) -> dict[str, Any]:
    """The true cost of each case's answer, and CPU seconds of a usual step and of the sweep."""
    plant, salt, price = _osmosis()
    for law in plant.laws:
        law.deactivate()
    fluxes = [gbo.Intermediate(y.var, [*plant.decisions, salt]) for y in plant.intermediates]
    problem = gbo.Problem(plant.model, plant.decisions, fluxes, conditions=[salt, price])
    study, steps, clock = gbo.Study(problem, seed=seed), [], [time.process_time()]

    def simulate(x: Point) -> Point:
        steps.append(time.process_time() - clock[0])
        try:
            return plant.simulate(x)
        finally:
            clock[0] = time.process_time()

    study.optimize(simulate, runs, given=_cases())
    start = time.process_time()
    table = study.sweep(_cases())
    seconds = time.process_time() - start
    points = table[[v.name for v in (*problem.decisions, *problem.conditions)]]
    costs = [
        _true_cost(plant, x) if np.isfinite(list(x.values())).all() else math.inf
        for x in points.to_dict("records")
    ]
    step = float(np.median(steps[len(steps) // 3 :]))
    return {
        "costs": costs,
        "step": step,
        "sweep": seconds,
        "marked": int((table.status != "ok").sum()),
    }


def report_sweep(run: Callable[..., Any], seeds: range, quick: bool) -> str:
    (optima,) = run(true_optima, [()])
    found = run(sweep, [(seed, 8 if quick else SWEEP_RUNS) for seed in seeds])
    regrets = np.array([result["costs"] for result in found]) / optima - 1
    columns = {
        "cases within 0.5 % and feasible": (regrets <= SWEEP_LEVEL).sum(axis=1),
        "median regret, %": 100 * np.median(regrets, axis=1),
        "cases marked": [result["marked"] for result in found],
        "a usual step, s": [result["step"] for result in found],
        "the sweep, in steps": [result["sweep"] / result["step"] for result in found],
    }
    rows = [[name, *(f"{f(v):.3g}" for f in (np.median, min, max))] for name, v in columns.items()]
    return harness.markdown(["reverse osmosis", "median", "least", "most"], rows)


# A condition that moves


def _feed_at(name: str, share: float) -> float:
    lower, upper = (
        processes.PROCESSES[name].problem().decisions[0].model().find_component(FEEDS[name]).bounds
    )
    return lower + share * (upper - lower)


def _with_a_feed(name: str, feed: float, is_a_condition: bool) -> gbo.Problem:
    """Otherwise the feed is a decision with equal bounds."""
    plain = copy.deepcopy(processes.PROCESSES[name].problem())
    m = plain.decisions[0].model()
    variable = m.find_component(FEEDS[name])
    if not is_a_condition:
        variable.bounds = feed, feed
        return gbo.Problem(m, plain.decisions, [m.y])
    variable.fix(feed)
    decisions = [other for other in plain.decisions if other is not variable]
    return gbo.Problem(m, decisions, [m.y], conditions=[variable])


def moved_optimum(name: str) -> float:
    feed = _feed_at(name, 2 / 3)
    case = replace(processes.PROCESSES[name], problem=lambda: _with_a_feed(name, feed, False))
    return processes.optimum(case)[0]


def regain(name: str, is_new: bool, optimum: float, seed: int, budget: int) -> list[float]:
    """The best regret after each run at the moved feed."""
    case: Case = replace(processes.PROCESSES[name], optimum=optimum)
    study = gbo.Study(_with_a_feed(name, _feed_at(name, 2 / 3), True), seed=seed)
    if not is_new:
        before = {FEEDS[name]: _feed_at(name, 1 / 3)}
        study.optimize(case.simulate, min(RUNS_BEFORE, budget), given=before)
    return harness.timed_run(case, study, [], budget, LEVELS[-1])["regret"]


def report_regain(run: Callable[..., Any], seeds: range, quick: bool) -> str:
    rows, budget = [], 6 if quick else BUDGET
    for name, optimum in zip(FEEDS, run(moved_optimum, [(name,) for name in FEEDS]), strict=True):
        new, old = (
            run(regain, [(name, is_new, round(optimum, 7), seed, budget) for seed in seeds])
            for is_new in (True, False)
        )
        rows.append([processes.PROCESSES[name].title])
        for level in LEVELS:
            a, b = (np.median([harness.evaluations_to(r, level) for r in rs]) for rs in (new, old))
            with np.errstate(invalid="ignore"):
                rows[-1] += [harness.count(a, budget), harness.count(b, budget), f"{b / a:.2f}"]
    header = [
        f"{words} to {100 * level:g} %" for level in LEVELS for words in ("new", "moved", "ratio")
    ]
    return harness.markdown(["runs", *header], rows)


# A feed that drifts


def _outcome(x: Point) -> tuple[float, np.ndarray]:
    """The true profit, and by what share each limit is exceeded."""
    y = williams_otto.measure(x, williams_otto.FRACTIONS)
    sales = (x["F_A"] + x["F_B"]) * (1043.38 * y["X[P]"] + 20.92 * y["X[E]"])
    profit = sales - 79.23 * x["F_A"] - 118.34 * x["F_B"]
    return profit, np.array([y["X[A]"] / 0.12, y["X[G]"] / 0.08]) - 1


def _best_profit(feed: float) -> float:
    def at(unit: np.ndarray) -> tuple[float, np.ndarray]:
        return _outcome({"F_A": feed, "F_B": 4 + 3 * unit[0], "T": 70 + 30 * unit[1]})

    limits = {"type": "ineq", "fun": lambda unit: -at(unit)[1]}
    found = minimize(
        lambda unit: -at(unit)[0] / 100,
        [0.3, 0.4],
        bounds=[(0, 1)] * 2,
        constraints=limits,
        tol=1e-9,
    )
    assert found.success, found.message
    return at(found.x)[0]


def drift(is_known: bool, seed: int, runs: int) -> list[float]:
    """Each run's regret: its share off the best profit at its feed, and its share beyond limits."""
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    feeds = williams_otto.FEED_A * (
        1 + AMPLITUDE * np.sin(phase + 2 * np.pi * np.arange(runs) / PERIOD)
    )
    regrets: list[float] = []

    def simulate(x: Point) -> Point:
        x = x | {"F_A": feeds[len(regrets)]}
        profit, excess = _outcome(x)
        regrets.append(abs(profit / _best_profit(x["F_A"]) - 1) + float(excess.clip(0).sum()))
        return williams_otto.measure(x, williams_otto.FRACTIONS)

    if is_known:
        study = gbo.Study(williams_otto.with_a_given_feed(), seed=seed)
        study.optimize(simulate, runs, given=lambda: {"F_A": feeds[len(regrets)]})
    else:
        gbo.Study(williams_otto.learn_fractions(), seed=seed).optimize(simulate, runs)
    return regrets


def report_drift(run: Callable[..., Any], seeds: range, quick: bool) -> str:
    runs, rows = 8 if quick else DRIFT_RUNS, []
    known, ignored = (np.array(run(drift, [(k, s, runs) for s in seeds])) for k in (True, False))
    for title, first in (("all runs", 0), ("the second half", runs // 2)):
        ours, theirs = (np.median(found[:, first:].mean(axis=1)) for found in (known, ignored))
        rows.append([title, f"{100 * ours:.3g}", f"{100 * theirs:.3g}", f"{ours / theirs:.2g}"])
    return harness.markdown(["mean regret, %", "feed given", "feed ignored", "ratio"], rows)


# Readings with their own errors


def errors(name: str, are_stated: bool, seed: int) -> list[float]:
    """Of the first intermediate: the GP's error over its spread, and its bands' coverage."""
    case, rng = processes.PROCESSES[name], np.random.default_rng(seed)
    plain = copy.deepcopy(case.problem())
    learned = [gbo.Intermediate(y.var, noise="learn") for y in plain.intermediates[:1]]
    problem = gbo.Problem(
        plain.decisions[0].model(),
        plain.decisions,
        learned + [y.var for y in plain.intermediates[1:]],
    )
    points = harness.random_points(problem, READINGS + TEST_POINTS, seed)
    results = list(map(case.simulate, points))
    truth = np.array([y["y[0]"] for y in results[READINGS:]])
    study = gbo.Study(problem, seed=seed)
    for x, y, share in zip(points[:READINGS], results, itertools.cycle(ERRORS), strict=False):
        std = share * truth.std()
        stated = {"y[0]": std} if are_stated else None
        study.tell(x, y | {"y[0]": y["y[0]"] + std * rng.standard_normal()}, std=stated)
    predicted = study.predict(points[READINGS:])
    misses = predicted["y[0]_mean"].to_numpy() - truth
    covered = np.abs(misses) <= 2 * predicted["y[0]_std"].to_numpy()
    return [float(np.sqrt(np.mean(misses**2)) / truth.std()), float(covered.mean())]


def report_errors(run: Callable[..., Any], seeds: range, _: bool) -> str:
    rows = []
    for name in ("snar", "pharma", "tube"):
        stated, learned = (
            np.median(run(errors, [(name, flag, seed) for seed in seeds]), axis=0)
            for flag in (True, False)
        )
        cells = learned[0], stated[0], learned[1], stated[1]
        rows.append([processes.PROCESSES[name].title, *(f"{100 * v:.1f}" for v in cells)])
    header = [
        "error, learned noise",
        "error, stated",
        "coverage, learned noise",
        "coverage, stated",
    ]
    return harness.markdown(["%", *header], rows)


REPORTS = {
    "sweep": report_sweep,
    "regain": report_regain,
    "drift": report_drift,
    "errors": report_errors,
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(REPORTS), default=list(REPORTS))
    arguments = parser.parse_args()
    out: Path = harness.folder(arguments, "conditions")

    def run(function: Callable[..., Any], jobs: list[harness.Job]) -> list[Any]:
        return list(harness.run_jobs(function, jobs, out, arguments.jobs).values())

    for name in arguments.only:
        print(REPORTS[name](run, range(1 if arguments.quick else SEEDS), arguments.quick))


if __name__ == "__main__":
    main()
