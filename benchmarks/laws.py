"""Learning the laws, against our own search and BoTorch on the outlet as a black box.

For each seed, all get the same two random points and default settings. A run's regret is the true
one, and a search is over at 0.1 % or after 50 runs. The black box reads the outlet alone, so a
sampled problem has the baselines of its unsampled twin. Once most seeds of a baseline have missed
1 %, its medians are known to be over the budget, and the other seeds are skipped.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import harness, rivals
from benchmarks.law_held_out import HELD_OUT
from benchmarks.law_problems import TUNING, Simulate, Unit
from benchmarks.problems import Case, Point
from benchmarks.suite import LEVELS, geometric_mean, needed

PROBLEMS = TUNING | HELD_OUT
METHODS = {"laws": "with laws", "bois": "BOIS, black box", "botorch": "BoTorch, black box"}
SEEDS, BUDGET = 10, 50

Result = dict[str, list[float]]  # see `harness.summary`
Runs = dict[str, dict[str, list[Result]]]  # problem -> method -> a result for each seed


def steps(
    study: Any, simulate: Simulate, starts: list[Point], budget: int
) -> Iterator[tuple[Point, float | None]]:
    """Each run's point, and the CPU seconds of its ask and tell; None for a start."""
    for number in range(budget):
        clock = time.process_time()
        x = starts[number] if number < len(starts) else study.ask()
        asking = time.process_time() - clock
        y = simulate(x)
        clock = time.process_time()
        study.tell(x, y)
        seconds = asking + time.process_time() - clock
        yield x, seconds if number >= len(starts) else None


def search(
    study: Any,
    simulate: Simulate,
    regret: Callable[[Point], float],
    starts: list[Point],
    budget: int,
) -> Result:
    """The `harness.summary` of a search, which ends at the last of the `LEVELS`."""
    found = []
    for x, seconds in steps(study, simulate, starts, budget):
        found.append((regret(x), seconds))
        if found[-1][0] <= LEVELS[-1]:
            break
    return harness.summary(found, budget)


def run(name: str, method: str, seed: int, budget: int) -> Result:
    unit = PROBLEMS[name]()
    problem, simulate = unit.with_laws() if method == "laws" else unit.as_black_box()
    if method == "botorch":
        study = rivals.CompositeLogEI(Case(name, lambda: problem, simulate, unit.optimum), seed)
    else:
        study = gbo.Study(problem, seed=seed)
    return search(study, simulate, unit.regret, harness.random_points(problem, 2, seed), budget)


def baseline(
    name: str, method: str, seeds: Sequence[int], budget: int, out: Path, processes: int
) -> list[Result]:
    """The results of the first seeds, as many as it takes to know the medians."""
    jobs = [(name.removesuffix("_sampled"), method, seed, budget) for seed in seeds]
    results: list[Result] = []
    while len(results) < len(jobs):
        misses = needed(results, LEVELS[0]).count(math.inf)
        short_of_most = len(jobs) // 2 + 1 - misses
        if short_of_most <= 0:
            break
        wave = jobs[len(results) :][:short_of_most]
        results += harness.run_jobs(run, wave, out, processes).values()
    return results


def median_runs(results: list[Result], level: float) -> float:
    return float(np.median(needed(results, level)))


def medians(results: list[Result]) -> str:
    """The median runs to each level."""
    budget = len(results[0]["regret"])
    return " / ".join(harness.count(median_runs(results, level), budget) for level in LEVELS)


def median_step(results: list[Result]) -> str:
    seconds = [step for result in results for step in result["seconds"]]
    return f"{np.median(seconds):.2f}" if seconds else "–"


def table(runs: Runs, corner: str, cell: Callable[[list[Result]], str]) -> str:
    methods = next(iter(runs.values()))
    rows = [
        [f"{name} (held out)" if name in HELD_OUT else name, *map(cell, by_method.values())]
        for name, by_method in runs.items()
    ]
    return harness.markdown([corner, *map(METHODS.get, methods)], rows)


def ratio_table(runs: Runs) -> str:
    """Our median runs over BoTorch's, wherever its median gets there. Our own miss is infinite."""
    ratios: dict[float, list[float]] = {level: [] for level in LEVELS}
    rows = [[name] for name in runs]
    for row, results in zip(rows, runs.values(), strict=True):
        for level in LEVELS:
            theirs = median_runs(results["botorch"], level)
            if math.isfinite(theirs):
                ratios[level].append(median_runs(results["laws"], level) / theirs)
                row.append(f"{ratios[level][-1]:.2f}")
            else:
                row.append("–")
    means = [f"{geometric_mean(r):.2f} over {len(r)}" if r else "–" for r in ratios.values()]
    header = ["our runs over BoTorch's", *(f"to {level:.1%}" for level in LEVELS)]
    return harness.markdown(header, [*rows, ["geometric mean", *means]])


def local_optima(unit: Unit, starts: list[Point]) -> list[tuple[float, Point]]:
    """The objective and the decisions that IPOPT finds for the true model, the best first."""
    found = []
    for start in starts:
        m = unit.at(start)
        decisions = [m.find_component(name) for name in start]
        for variable in decisions:
            variable.unfix()
        if pyo.check_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m)):
            found.append((m.goal(), {variable.name: variable.value for variable in decisions}))
    return sorted(found, key=lambda pair: unit.model.goal.sense * pair[0])


def optima_table(names: list[str], count: int = 12) -> str:
    """The simulator's regret at IPOPT's best point is nil if it and the reference are right."""
    rows = []
    for name in names:
        unit, (problem, _) = PROBLEMS[name](), PROBLEMS[name]().as_black_box()
        found = local_optima(unit, harness.random_points(problem, count, seed=0))
        best, x = found[0]
        agreeing = sum(abs(value / best - 1) < 1e-6 for value, _ in found)
        figures = [f"{unit.optimum:.8g}", f"{best:.8g}", f"{agreeing} of {count}"]
        rows.append([name, *figures, f"{unit.regret(x):.0e}"])
    header = ["", "reference", "best", "starts at the best", "its regret by the simulator"]
    return harness.markdown(header, rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(TUNING))
    parser.add_argument("--held-out", action="store_true", help="add the unit that is held out")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=SEEDS, help="how many (default: 10)")
    parser.add_argument("--first-seed", type=int, default=0, help="to tune on other seeds")
    parser.add_argument("--baselines", type=Path, help="another folder for the baselines' results")
    parser.add_argument("--optima", action="store_true", help="only compute the optima again")
    arguments = parser.parse_args()
    names = list(dict.fromkeys([*arguments.problems, *(HELD_OUT if arguments.held_out else ())]))
    if arguments.optima:
        print(optima_table(names))
        return
    out = harness.folder(arguments, "laws")
    baselines = arguments.baselines or out
    baselines.mkdir(parents=True, exist_ok=True)
    count, budget = (1, 6) if arguments.quick else (arguments.seeds, BUDGET)
    seeds = range(arguments.first_seed, arguments.first_seed + count)
    runs: Runs = {name: {} for name in names}
    for method in arguments.methods:
        for name in names:
            if method == "laws":
                jobs = [(name, method, seed, budget) for seed in seeds]
                results = list(harness.run_jobs(run, jobs, out, arguments.jobs).values())
            else:
                results = baseline(name, method, seeds, budget, baselines, arguments.jobs)
            runs[name][method] = results
    print(table(runs, "median runs to 1 % / 0.1 %", medians))
    print(table(runs, "median CPU s a step", median_step))
    if {"laws", "botorch"} <= set(arguments.methods):
        print(ratio_table(runs))
    print(f"The results are in {out}")


if __name__ == "__main__":
    main()
