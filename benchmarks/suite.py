"""Our four methods against BoTorch's composite qLogEI, COBYQA and random search.

On the constrained suite, BOIS runs against COBYQA and Pyomo's trust-region method. For each of 10
seeds, all get the same two random starts. BOIS has 60 evaluations and the rivals 500, and a run is
over at a regret of 1e-3. A problem's ratio is BOIS's median evaluations to that level over the
better rival's, where both are finite. The suite's is the geometric mean of those.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import greybox_bo as gbo
from benchmarks import constrained, harness, local, processes, rivals
from benchmarks.harness import COLOURS, LABELS, REGRET_FLOOR, count, evaluations_to
from benchmarks.problems import CASES, Case

SEEDS = 10
LEVELS = (1e-2, 1e-3)
CHECKED_AFTER = (12, 25)  # evaluations at which BOIS's predictions meet the truth
PROBES, PROBE_SEED = 200, 1000
TIMED_EVALUATIONS = 30
ASKED = {"botorch": rivals.CompositeLogEI, "random": rivals.RandomSearch}
OURS = ("bois", "opbo", "mcbo", "sbo")
LOCAL = {"cobyqa": local.cobyqa, "trust_region": local.trust_region}

Runs = dict[str, dict[str, list[Any]]]  # problem -> contender -> a result for each seed


@dataclass(frozen=True)
class Suite:
    cases: dict[str, Case]
    budget: int
    bois_budget: int
    contenders: tuple[str, ...] = (*OURS, "botorch", "cobyqa", "random")
    botorch_seeds: int = SEEDS


SUITES = {
    "classic": Suite(CASES, budget=30, bois_budget=40, botorch_seeds=5),
    "processes": Suite(processes.PROCESSES, budget=50, bois_budget=50),
    "constrained": Suite(
        constrained.CONSTRAINED, budget=500, bois_budget=60, contenders=("bois", *LOCAL)
    ),
}
EVERY_CASE = {name: case for suite in SUITES.values() for name, case in suite.cases.items()}
HELD_OUT = (*processes.HELD_OUT, *constrained.HELD_OUT)


def run(name: str, contender: str, seed: int, budget: int) -> dict[str, Any]:
    case = EVERY_CASE[name]
    starts = harness.random_points(case.problem(), 2, seed)
    if contender in LOCAL:
        regrets = LOCAL[contender](case, starts, budget, LEVELS[-1])
        return harness.summary([(regret, None) for regret in regrets], budget)
    if contender in ASKED:
        return harness.timed_run(case, ASKED[contender](case, seed), starts, budget, LEVELS[-1])
    study = gbo.Study(case.problem(), contender, seed=seed)
    if name in constrained.CONSTRAINED:
        return harness.timed_run(case, study, starts, budget, LEVELS[-1])
    if contender != "bois":
        return harness.timed_run(case, study, starts, budget, REGRET_FLOOR)
    steps, errors = [], []
    for step in harness.timed_steps(case, study, starts, budget):
        steps.append(step)
        if len(steps) in CHECKED_AFTER:
            errors.append(standardised_errors(case, study))
        if len(steps) >= CHECKED_AFTER[-1] and min(steps, key=lambda s: s[0])[0] <= REGRET_FLOOR:
            break
    return harness.summary(steps, budget) | {"errors": errors}


def standardised_errors(case: Case, study: gbo.Study) -> list[float]:
    """At random points: the share of the intermediates within 2 sigma, their median error in
    sigmas, and the share of the objective's values within 2 sigma."""
    points = harness.random_points(study.problem, PROBES, PROBE_SEED)
    truth = pd.DataFrame([case.simulate(x) for x in points])
    truth["objective"] = [
        study.problem.evaluate(x, y).objective
        for x, y in zip(points, truth.to_dict("records"), strict=True)
    ]
    predicted = study.predict(pd.DataFrame(points))
    z = np.array([abs(truth[n] - predicted[f"{n}_mean"]) / predicted[f"{n}_std"] for n in truth])
    return [float((z[:-1] <= 2).mean()), float(np.nanmedian(z[:-1])), float((z[-1] <= 2).mean())]


def duel(name: str, budget: int) -> list[float]:
    """The mean seconds of a step of BOIS and of BoTorch, which take turns in one process."""
    case = EVERY_CASE[name]
    starts = harness.random_points(case.problem(), 2, 0)
    sides = gbo.Study(case.problem(), seed=0), rivals.CompositeLogEI(case, 0)
    turns = zip(*(harness.timed_steps(case, side, starts, budget) for side in sides), strict=True)
    summaries = (harness.summary(steps, budget) for steps in zip(*turns, strict=True))
    return [float(np.mean(summary["seconds"])) for summary in summaries]


def needed(results: list[Any], level: float) -> list[float]:
    return [evaluations_to(result["regret"], level) for result in results]


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values)))) if values else np.nan


def evaluations_table(runs: Runs, contenders: list[str]) -> str:
    """Each cell: the median to each level, then the worst seed to the last."""
    rows = []
    for name, by_contender in runs.items():
        rows.append([EVERY_CASE[name].title])
        for results in by_contender.values():
            budget = len(results[0]["regret"])
            medians = (count(np.median(needed(results, level)), budget) for level in LEVELS)
            worst = count(max(needed(results, LEVELS[-1])), budget)
            rows[-1].append(f"{' / '.join(medians)} ({worst})".replace(f"> {budget}", "–"))
    return harness.markdown(["evaluations", *map(LABELS.get, contenders)], rows)


def time_table(runs: Runs, contenders: list[str]) -> str:
    ours = [contender for contender in contenders if contender in OURS]
    rows = [[EVERY_CASE[name].title] for name in runs]
    for row, results in zip(rows, runs.values(), strict=True):
        for contender in ours:
            seconds = np.concatenate([result["seconds"] for result in results[contender]])
            row.append(f"{1e3 * seconds.mean():.0f}")
    return harness.markdown(["CPU ms a step", *map(LABELS.get, ours)], rows)


def coverage_table(runs: Runs) -> str:
    """Medians over the seeds; the last row is the mean of the problems."""
    errors = np.array(
        [np.median([r["errors"] for r in by["bois"]], axis=0) for by in runs.values()]
    )
    titles = [*(EVERY_CASE[name].title for name in runs), "mean"]
    rows = [
        [title, *(" / ".join(map(form.format, row[:, i])) for i, form in enumerate(_FORMS))]
        for title, row in zip(titles, [*errors, errors.mean(axis=0)], strict=True)
    ]
    header = [f"after {' / '.join(map(str, CHECKED_AFTER))}", "intermediates within 2σ"]
    return harness.markdown([*header, "their median error in σ", "objective within 2σ"], rows)


_FORMS = ("{:.0%}", "{:.2f}", "{:.0%}")


def ratio_table(runs: Runs, budget: int) -> str:
    """BOIS's median evaluations over BoTorch's; where BoTorch does not get there, the regrets."""
    rows, ratios = [], []
    for name, results in runs.items():
        sides = results["bois"], results["botorch"]
        ours, theirs = (np.median(needed(side, LEVELS[-1])) for side in sides)
        if np.isfinite(theirs):
            ratios.append(ours / theirs)
            rows.append([EVERY_CASE[name].title, f"{ratios[-1]:.2f}", ""])
        else:
            finals = (np.median([r["regret"][budget - 1] for r in side]) for side in sides)
            rows.append([EVERY_CASE[name].title, "–", " / ".join(f"{f:.0e}" for f in finals)])
    rows.append(["geometric mean", f"{geometric_mean(ratios):.2f}", ""])
    header = ["", "evaluations over BoTorch's", f"regret at {budget}: BOIS / BoTorch"]
    return harness.markdown(header, rows)


def local_ratio_table(runs: Runs) -> str:
    """BOIS's median evaluations to each level over those of the better local method."""
    ratios: dict[str, list[float]] = {name: [] for name in runs}
    for name, results in runs.items():
        for level in LEVELS:
            medians = {side: np.median(needed(seeds, level)) for side, seeds in results.items()}
            ours = medians.pop("bois")
            theirs = min(medians.values())
            ratios[name].append(ours / theirs if np.isfinite([ours, theirs]).all() else np.nan)
    rows = [
        [EVERY_CASE[name].title + (" (held out)" if name in HELD_OUT else "")]
        + [f"{ratio:.2f}".replace("nan", "–") for ratio in ratios[name]]
        for name in runs
    ]
    groups = {"geometric mean": list(runs), "of those held out": set(runs) & set(HELD_OUT)}
    for label, names in groups.items():
        rows.append([label])
        for i in range(len(LEVELS)):
            found = [ratios[name][i] for name in names if np.isfinite(ratios[name][i])]
            rows[-1].append(f"{geometric_mean(found):.2f} over {len(found)}" if found else "–")
    header = [f"to {level:.1%}" for level in LEVELS]
    return harness.markdown(["evaluations over the better rival's", *header], rows)


def success_table(runs: Runs, contenders: list[str]) -> str:
    rows = []
    for contender in contenders:
        finals = np.array([r["regret"][-1] for by in runs.values() for r in by[contender]])
        reached = [(finals <= level).sum() for level in LEVELS]
        rows.append([LABELS[contender], len(finals), np.isinf(finals).sum(), *reached])
    header = ["", "runs", "with no feasible point", *(f"within {level:.1%}" for level in LEVELS)]
    return harness.markdown(header, rows)


def duel_table(seconds: dict[harness.Job, list[float]]) -> str:
    rows = [
        [EVERY_CASE[name].title, f"{ours:.3f}", f"{theirs:.2f}", f"{theirs / ours:.0f}"]
        for (name, _), (ours, theirs) in seconds.items()
    ]
    mean = geometric_mean([theirs / ours for ours, theirs in seconds.values()])
    rows.append(["geometric mean", "", "", f"{mean:.0f}"])
    return harness.markdown(["", "BOIS, s a step", "BoTorch, s a step", "times faster"], rows)


def draw(runs: Runs, path: Path) -> None:
    sheet, axes = harness.figure(len(runs) // 3 + 1, 3, height=2.4)
    for panel, (name, by_contender) in zip(axes.flat, runs.items(), strict=False):
        for contender, results in by_contender.items():
            regret = np.maximum(np.median([r["regret"] for r in results], axis=0), LEVELS[-1])
            regret = regret[: int(min(evaluations_to(regret, LEVELS[-1]), len(regret)))]
            style = {"color": COLOURS[contender], "label": LABELS[contender]}
            style |= {"lw": 2.2, "zorder": 3} if contender in ("bois", "botorch") else {"lw": 1}
            panel.semilogy(np.arange(1, len(regret) + 1), regret, **style)
            if regret[-1] <= LEVELS[-1]:  # a first feasible point that is this good draws no line
                panel.plot(len(regret), regret[-1], "o", color=style["color"], ms=4, clip_on=False)
        panel.set(title=EVERY_CASE[name].title, xlim=(0, None), ylim=(LEVELS[-1], None))
        if name in constrained.CONSTRAINED:  # the budgets are far apart
            panel.set(xlim=(1, SUITES["constrained"].budget), xscale="log")
    for panel in axes.flat[len(runs) :]:
        panel.axis("off")
    axes.flat[len(runs)].legend(
        *axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False
    )
    sheet.supxlabel("evaluations")
    sheet.supylabel("median regret")
    sheet.savefig(path)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--problems", nargs="+", choices=EVERY_CASE, default=list(EVERY_CASE))
    parser.add_argument("--contenders", nargs="+", choices=LABELS, default=list(LABELS))
    parser.add_argument("--duel", action="store_true", help="only time BOIS against BoTorch")
    parser.add_argument("--skip-held-out", action="store_true", help="for tuning the defaults")
    arguments = parser.parse_args()
    out = harness.folder(arguments, "suite")
    for title in arguments.suites:
        suite, jobs = SUITES[title], []
        names = [name for name in suite.cases if name in arguments.problems]
        if arguments.skip_held_out:
            names = [name for name in names if name not in HELD_OUT]
        contenders = [name for name in arguments.contenders if name in suite.contenders]
        if not names or not contenders or (arguments.duel and "botorch" not in contenders):
            continue
        if arguments.duel:
            jobs = [(name, 6 if arguments.quick else TIMED_EVALUATIONS) for name in names]
            print(duel_table(harness.run_jobs(duel, jobs, out, arguments.jobs)))
            continue
        for seed in range(1 if arguments.quick else SEEDS):
            for name in names:
                for contender in contenders:
                    budget = suite.bois_budget if contender == "bois" else suite.budget
                    if contender != "botorch" or seed < suite.botorch_seeds:
                        jobs.append((name, contender, seed, 12 if arguments.quick else budget))
        runs: Runs = {}
        for (name, contender, *_), got in harness.run_jobs(run, jobs, out, arguments.jobs).items():
            runs.setdefault(name, {}).setdefault(contender, []).append(got)
        draw(runs, out / f"{title}.png")
        print(evaluations_table(runs, contenders), success_table(runs, contenders), sep="\n")
        if set(contenders) & set(OURS):
            print(time_table(runs, contenders))
        if "bois" in contenders and title != "constrained":
            print(coverage_table(runs))
        elif "bois" in contenders and len(contenders) > 1:
            print(local_ratio_table(runs))
        if {"bois", "botorch"} <= set(contenders):
            print(ratio_table(runs, 12 if arguments.quick else suite.budget))
    print(f"The results and figures are in {out}")


if __name__ == "__main__":
    main()
