"""Default studies of published IDAES and WaterTAP flowsheets, with no points given beforehand."""

import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

import greybox_bo as gbo
from benchmarks import harness
from benchmarks.problems import Point
from benchmarks.published import PUBLISHED
from greybox_bo.study.study import session_of

SEEDS, QUICK_BUDGET = 5, 4
LEVEL = 1e-3
ROUNDING = 1e-5  # a result may beat its reference by this share without being flagged

Run = dict[str, Any]


@cache
def built(name: str) -> tuple[Callable[[], gbo.Problem], Callable[[Point], Point]]:
    source = PUBLISHED[name].build()
    return source.problem, source.simulate


def study_of(name: str, seed: int, budget: int, end_early: bool = False) -> tuple[gbo.Study, Run]:
    """One study, on a new `Problem`, so that no seed gains from what another has translated."""
    problem, simulate = built(name)
    study = gbo.Study(problem(), seed=seed)
    trials: list[gbo.Trial] = []
    seconds, model_based = [], []
    for _ in range(budget):
        clock = time.process_time()
        try:
            x = study.ask()
        except gbo.SearchExhausted:
            break
        asking = time.process_time() - clock
        try:
            outcome, tell = simulate(x), study.tell
        except RuntimeError as error:
            outcome, tell = error, study.tell_failure
        clock = time.process_time()
        trials.append(tell(x, outcome))
        seconds.append(asking + time.process_time() - clock)
        if session_of(study).workspace.compiled:  # it is past the first points
            model_based.append(seconds[-1])
        if end_early and trials[-1].feasible and shortfall(name, trials[-1].objective) <= LEVEL:
            break
    best = study.best
    return study, {
        "best": None if best is None else best.objective,
        "objectives": [trial.objective if trial.feasible else None for trial in trials],
        "failed": sum(trial.status == "failed" for trial in trials),
        "unsolved": sum(t.status == "complete" and bool(np.isnan(t.objective)) for t in trials),
        "seconds": seconds,
        "model_based_seconds": model_based,
    }


def run(name: str, seeds: int, budget: int, end_early: bool) -> list[Run]:
    return [study_of(name, seed, budget, end_early)[1] for seed in range(seeds)]


def shortfall(name: str, objective: float | None) -> float:
    """Relative to the reference: negative if better, and infinite with no feasible point."""
    if objective is None:
        return np.inf
    published = PUBLISHED[name]
    excess = (objective - published.optimum) / abs(published.optimum)
    return -excess if published.maximised else excess


def median(values: Sequence[float]) -> float:
    return float(np.median(values)) if len(values) else np.nan


def later_steps(runs: list[Run]) -> list[float]:
    """The seconds of the model-based steps after each run's first."""
    return [seconds for run in runs for seconds in run["model_based_seconds"][1:]]


def usual_step(runs: list[Run]) -> float:
    return median(later_steps(runs))


def longest_step(runs: list[Run]) -> float:
    return max(later_steps(runs), default=np.nan)


def first_step(runs: list[Run]) -> float:
    return median([seconds for run in runs for seconds in run["model_based_seconds"][:1]])


def shown(value: float, style: str) -> str:
    return format(value, style) if np.isfinite(value) else "–"


def results_table(results: dict[harness.Job, list[Run]]) -> str:
    rows, notes = [], []
    for (name, seeds, budget, _), runs in results.items():
        shortfalls = np.array([shortfall(name, run["best"]) for run in runs])
        regrets = np.maximum(shortfalls, 0)
        needed = [
            harness.evaluations_to([shortfall(name, value) for value in run["objectives"]], LEVEL)
            for run in runs
        ]
        title = PUBLISHED[name].title + (" (held out)" if PUBLISHED[name].held_out else "")
        if beaten := np.count_nonzero(shortfalls < -ROUNDING):
            notes.append(
                f"\n\\* {title}: {beaten} of {seeds} seeds beat the reference, by up to "
                f"{-shortfalls.min():.1e}. Their regret counts as 0.\n"
            )
        rows.append(
            [
                title + (" \\*" if beaten else ""),
                budget,
                f"{np.isfinite(regrets).sum()} of {seeds}",
                f"{(regrets <= LEVEL).sum()} of {seeds}",
                shown(median(regrets), ".1e"),
                shown(regrets.max(), ".1e"),
                f"{shown(median(needed), 'g')} ({shown(max(needed), 'g')})",
                f"{sum(run['failed'] for run in runs)} of {sum(len(r['seconds']) for r in runs)}",
                sum(run["unsolved"] for run in runs),
                shown(usual_step(runs), ".2f"),
                shown(longest_step(runs), ".2f"),
                shown(first_step(runs), ".2f"),
            ]
        )
    header = ["", "budget", "feasible", "within 0.1 %", "median regret", "worst regret"]
    header += ["evaluations to 0.1 % (worst)", "failed", "white box unsolved"]
    header += ["usual step, s", "longest later step, s", "first step, s"]
    return harness.markdown(header, rows) + "".join(notes)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=PUBLISHED,
        help="default: every flowsheet, but with --quick none that is held out",
    )
    parser.add_argument("--seeds", type=int, default=SEEDS, help=f"default: {SEEDS}")
    parser.add_argument(
        "--end-early", action="store_true", help="end each run once it is within 0.1 %%"
    )
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    names = arguments.problems or [
        name for name, case in PUBLISHED.items() if not (arguments.quick and case.held_out)
    ]
    jobs = [
        (name, 1, QUICK_BUDGET, arguments.end_early)
        if arguments.quick
        else (name, arguments.seeds, PUBLISHED[name].budget, arguments.end_early)
        for name in names
    ]
    out = harness.folder(arguments, "flowsheets")
    print(results_table(harness.run_jobs(run, jobs, out, arguments.jobs)))


if __name__ == "__main__":
    main()
