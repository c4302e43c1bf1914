"""Whether `optimize(tolerance=0.01)` stops too soon, and how many evaluations it spends in vain."""

from functools import partial
from typing import Any

import numpy as np

import greybox_bo as gbo
from benchmarks import choices, harness, reactor_series
from benchmarks.problems import Case
from benchmarks.suite import EVERY_CASE, HELD_OUT, SEEDS, SUITES

TOLERANCE = 0.01
BUDGETS = {name: suite.bois_budget for suite in SUITES.values() for name in suite.cases}
BUDGETS |= {name: case.budget for name, case in choices.CASES.items()} | {"reactor_series": 40}
GROUPS = {title: list(suite.cases) for title, suite in SUITES.items()}
GROUPS["superstructures"] = [*choices.CASES, "reactor_series"]


def case_of(name: str, seed: int = 0) -> Case:
    """The seed orders the catalysts."""
    if name == "reactor_series":
        series = reactor_series
        return Case("Reactor series", series.problem, series.simulate, series.OPTIMUM)
    if case := choices.CASES.get(name):
        return Case(case.title, partial(case.problem, seed), case.simulate, case.optimum)
    return EVERY_CASE[name]


def run(name: str, seed: int, budget: int) -> dict[str, Any]:
    """The best regret after each evaluation, and whether the run ended before its budget."""
    case = case_of(name, seed)
    study = gbo.Study(case.problem(), seed=seed)
    study.optimize(case.simulate, budget, tolerance=TOLERANCE)
    history = study.history
    regrets = np.where(history["feasible"], history["objective"].map(case.regret), np.inf)
    return {"regret": np.minimum.accumulate(regrets).tolist(), "stopped": len(history) < budget}


def row(title: str, results: list[dict[str, Any]]) -> list[str]:
    """A run that uses up its budget has not stopped short, and its evaluations count in full."""
    used = np.array([len(result["regret"]) for result in results])
    needed = np.array([harness.evaluations_to(result["regret"], TOLERANCE) for result in results])
    stopped, reached = np.array([result["stopped"] for result in results]), np.isfinite(needed)
    short = stopped & ~reached
    worst = max((r["regret"][-1] for r in results if r["stopped"]), default=None)
    return [
        title,
        f"{stopped.sum()} of {len(results)}",
        f"{short.sum()} ({short.mean():.0%})",
        "–" if worst is None else f"{worst:.0e}",
        f"{np.median(needed):g}".replace("inf", "–"),
        f"{np.median(used):g}",
        f"{np.median((used / needed)[reached]):.2f}" if reached.any() else "–",
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--suites", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--problems", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--skip-held-out", action="store_true", help="for tuning the defaults")
    parser.add_argument("--seeds", type=int, default=SEEDS, help=f"how many (default: {SEEDS})")
    arguments = parser.parse_args()
    wanted = set(arguments.problems) - set(HELD_OUT if arguments.skip_held_out else ())
    names = [name for title in arguments.suites for name in GROUPS[title] if name in wanted]
    if not names:
        parser.error("none of these problems is in these suites")
    jobs = [
        (name, seed, 12 if arguments.quick else BUDGETS[name])
        for seed in range(1 if arguments.quick else arguments.seeds)
        for name in names
    ]
    results = harness.run_jobs(run, jobs, harness.folder(arguments, "stopping"), arguments.jobs)
    lines = {case_of(name).title: [name] for name in names}
    lines |= {f"all {title}": GROUPS[title] for title in arguments.suites}
    rows = []
    for title, members in lines.items():
        if runs := [got for job, got in results.items() if job[0] in members]:
            rows.append(row(title, runs))
    header = ["", "stopped", f"short of {TOLERANCE:.0%}", "worst regret at a stop"]
    header += ["evaluations needed", "used", "used over needed"]
    print(harness.markdown(header, [*rows, row("all", list(results.values()))]))


if __name__ == "__main__":
    main()
