"""Our four methods against BoTorch's composite qLogEI and random search."""

from pathlib import Path
from typing import Any

import numpy as np

import greybox_bo as gbo
from benchmarks import harness, rivals
from benchmarks.harness import COLOURS, LABELS, REGRET_FLOOR, count, evaluations_to
from benchmarks.problems import CASES

SEEDS, BOTORCH_SEEDS = 10, 5
BUDGET, BOIS_BUDGET = 30, 40
LEVELS = (1e-2, 1e-3)
RIVALS = {"botorch": rivals.CompositeLogEI, "random": rivals.RandomSearch}

Runs = dict[str, dict[str, list[Any]]]  # problem -> contender -> a result for each seed


def contender_for(problem: gbo.Problem, contender: str, seed: int) -> Any:
    if contender in RIVALS:
        return RIVALS[contender](problem, seed)
    return gbo.Study(problem, contender, seed=seed)


def run(name: str, contender: str, seed: int, budget: int) -> dict[str, list[float]]:
    case = CASES[name]
    problem = case.problem()
    study = contender_for(problem, contender, seed)
    starts = harness.random_points(problem, 2, seed)
    if contender != "botorch":
        return harness.timed_run(case, study, starts, budget, REGRET_FLOOR)
    # A run of BOIS goes alongside, step for step, so that a busy machine slows both.
    sides = study, gbo.Study(case.problem(), seed=seed)
    turns = zip(*(harness.timed_steps(case, side, starts, budget) for side in sides), strict=True)
    theirs, ours = (harness.summary(steps, budget) for steps in zip(*turns, strict=True))
    return theirs | {"bois_seconds": ours["seconds"]}


def needed(results: list[Any], level: float) -> list[float]:
    return [evaluations_to(result["regret"], level) for result in results]


def evaluations_table(runs: Runs, contenders: list[str]) -> str:
    """Each cell: the median to each level, then the worst seed to the last."""
    rows = []
    for name, by_contender in runs.items():
        rows.append([CASES[name].title])
        for results in by_contender.values():
            budget = len(results[0]["regret"])
            medians = (count(np.median(needed(results, level)), budget) for level in LEVELS)
            worst = count(max(needed(results, LEVELS[-1])), budget)
            rows[-1].append(f"{' / '.join(medians)} ({worst})".replace(f"> {budget}", "–"))
    return harness.markdown(["evaluations", *map(LABELS.get, contenders)], rows)


def time_table(runs: Runs, contenders: list[str]) -> str:
    ours = [contender for contender in contenders if contender not in RIVALS]
    rows = [[CASES[name].title] for name in runs]
    for row, results in zip(rows, runs.values(), strict=True):
        for contender in ours:
            seconds = np.concatenate([result["seconds"] for result in results[contender]])
            row.append(f"{1e3 * seconds.mean():.0f}")
    return harness.markdown(["CPU ms a step", *map(LABELS.get, ours)], rows)


def duel_table(runs: Runs) -> str:
    """BOIS against BoTorch, over the evaluations that both made."""
    rows, ratios, speedups = [], [], []
    for name, results in runs.items():
        ours, theirs = results["bois"], results["botorch"]
        budget = len(theirs[0]["regret"])
        medians = [np.median(needed(side, LEVELS[-1])) for side in (ours, theirs)]
        solved = np.isfinite(medians[1])
        ratios += [medians[0] / medians[1]] if solved else []
        steps = [np.mean([r[key] for r in theirs]) for key in ("bois_seconds", "seconds")]
        speedups.append(steps[1] / steps[0])
        finals = (np.median([r["regret"][budget - 1] for r in side]) for side in (ours, theirs))
        rows.append([CASES[name].title, f"{ratios[-1]:.2f}" if solved else "–"])
        rows[-1] += [f"{final:.0e}" if final > REGRET_FLOOR else "< 1e-6" for final in finals]
        rows[-1] += [*(f"{seconds:.3f}" for seconds in steps), f"{speedups[-1]:.0f}"]
    means = [np.exp(np.mean(np.log(values))) if values else np.nan for values in (ratios, speedups)]
    rows.append(["geometric mean", f"{means[0]:.2f}", *[""] * 4, f"{means[1]:.0f}"])
    finals = [f"{side}'s regret at {budget}" for side in ("BOIS", "BoTorch")]
    return harness.markdown(
        [
            "",
            "evaluations over BoTorch's",
            *finals,
            "BOIS, s a step",
            "BoTorch, s a step",
            "times faster",
        ],
        rows,
    )


def draw(runs: Runs, out: Path) -> None:
    sheet, axes = harness.figure(len(runs) // 3 + 1, 3, height=2.4)
    for panel, (name, by_contender) in zip(axes.flat, runs.items(), strict=False):
        for contender, results in by_contender.items():
            regret = np.maximum(np.median([r["regret"] for r in results], axis=0), REGRET_FLOOR)
            style = {"color": COLOURS[contender], "label": LABELS[contender]}
            style |= {"lw": 2.2, "zorder": 3} if contender in ("bois", "botorch") else {"lw": 1}
            panel.semilogy(np.arange(1, len(regret) + 1), regret, **style)
        panel.axhline(LEVELS[-1], color="#bbbbbb", lw=0.8, ls=":")
        panel.set(title=CASES[name].title, xlim=(0, None))
    for panel in axes.flat[len(runs) :]:
        panel.axis("off")
    axes.flat[len(runs)].legend(
        *axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False
    )
    sheet.supxlabel("evaluations")
    sheet.supylabel("median regret")
    sheet.savefig(out / "suite.png")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--contenders", nargs="+", choices=LABELS, default=list(LABELS))
    arguments = parser.parse_args()
    out, contenders, jobs = harness.folder(arguments, "suite"), arguments.contenders, []
    for name in arguments.problems:
        for contender in contenders:
            seeds = BOTORCH_SEEDS if contender == "botorch" else SEEDS
            budget = BOIS_BUDGET if contender == "bois" else BUDGET
            seeds, budget = (1, 6) if arguments.quick else (seeds, budget)
            jobs += [(name, contender, seed, budget) for seed in range(seeds)]
    runs: Runs = {}
    for (name, contender, *_), result in harness.run_jobs(run, jobs, out, arguments.jobs).items():
        runs.setdefault(name, {}).setdefault(contender, []).append(result)
    draw(runs, out)
    print(evaluations_table(runs, contenders), time_table(runs, contenders), sep="\n")
    if {"bois", "botorch"} <= set(contenders):
        print(duel_table(runs))
    print(f"The figure is in {out}")


if __name__ == "__main__":
    main()
