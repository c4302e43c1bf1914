"""González and Zavala's comparison of the four methods, with their settings."""

import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import greybox_bo as gbo
from benchmarks import harness
from benchmarks.harness import COLOURS, LABELS, REGRET_FLOOR, count, evaluations_to
from benchmarks.problems import CASES

METHODS = {"bois": gbo.BOIS, "opbo": gbo.OPBO, "mcbo": gbo.MCBO, "sbo": gbo.SBO}
PROTOCOL = {"reactor_flash": (25, 100), "photobioreactor": (125, 50)}  # trials, evaluations
SAMPLES = (10, 100, 1000)
PARITY_POINTS = 500
PARITY_TRAINING = 30  # random observations


def trial(name: str, method: str, number: int, budget: int) -> dict[str, list[float]]:
    case = CASES[name]
    problem = case.problem()
    starts = harness.random_points(problem, 2, number)
    if name == "photobioreactor":  # the first point is one of a 5 x 5 x 5 grid
        grid = list(itertools.product(*(np.linspace(*v.bounds, 5) for v in problem.decisions)))
        point = np.random.default_rng(0).permutation(grid)[number % len(grid)]
        starts[0] = dict(zip(starts[0], point.tolist(), strict=True))
    study = gbo.Study(problem, METHODS[method].paper(), seed=number)
    return harness.timed_run(case, study, starts, budget)


def parity(name: str) -> dict[str, Any]:
    """The moments of the objective by BOIS and by Monte Carlo, from the same GPs."""
    case = CASES[name]
    problem = case.problem()
    data = [(x, case.simulate(x)) for x in harness.random_points(problem, PARITY_TRAINING, 0)]
    points = pd.DataFrame(harness.random_points(problem, PARITY_POINTS, 1))
    methods = {"bois": gbo.BOIS.paper()} | {str(s): gbo.MCBO.paper(samples=s) for s in SAMPLES}
    results = {}
    for key, method in methods.items():
        study = gbo.Study(problem, method, seed=0)
        for x, y in data:
            study.tell(x, y)
        study.predict(points[:1])  # fits and compiles
        clock = time.process_time()
        moments = study.predict(points)
        results[key] = {
            "seconds": time.process_time() - clock,
            "mean": moments.objective_mean.tolist(),
            "std": moments.objective_std.tolist(),
        }
    return results


def draw_runs(name: str, runs: dict[str, list[Any]], out: Path) -> None:
    sheet, ((curves, finals, times),) = harness.figure(1, 3)
    for i, (method, results) in enumerate(runs.items()):
        regret = np.log10(np.maximum([result["regret"] for result in results], REGRET_FLOOR))
        style, evaluations = {"color": COLOURS[method]}, np.arange(1, regret.shape[1] + 1)
        curves.plot(evaluations, regret.mean(axis=0), label=LABELS[method], **style)
        curves.fill_between(
            evaluations, *np.quantile(regret, [0.1, 0.9], 0), alpha=0.15, lw=0, **style
        )
        finals.plot(np.arange(1, len(regret) + 1), regret[:, -1], "os^x"[i], mfc="none", **style)
        seconds = [sum(result["seconds"]) for result in results]
        times.bar(LABELS[method], np.mean(seconds), yerr=np.std(seconds), **style)
    curves.set(xlabel="evaluations", ylabel="log10 regret", title="Mean, and 10 to 90 %")
    curves.legend(frameon=False)
    finals.set(xlabel="trial", ylabel="log10 regret", title="Best value by trial")
    finals.xaxis.get_major_locator().set_params(integer=True)
    times.set(ylabel="CPU s", title="Time for a trial")
    sheet.suptitle(CASES[name].title)
    sheet.savefig(out / f"paper-{name}.png")


def draw_parity(results: dict[str, Any], out: Path) -> None:
    sheet, axes = harness.figure(len(results), 3)
    shades = dict(zip(map(str, SAMPLES), ["#F0C060", "#D55E00", "#303030"], strict=True))
    for (name, result), (*panels, times) in zip(results.items(), axes, strict=True):
        for panel, key, word in zip(panels, ("mean", "std"), ("mean", "deviation"), strict=True):
            for samples, shade in shades.items():
                pairs = result["bois"][key], result[samples][key]
                panel.plot(*pairs, ".", ms=3, color=shade, label=f"S = {samples}")
            ends = min(result["bois"][key]), max(result["bois"][key])
            panel.plot(ends, ends, color=COLOURS["bois"], lw=0.8)
            panel.set(xlabel="BOIS", ylabel="Monte Carlo", title=f"{CASES[name].title}: {word}")
            margin = 0.1 * (ends[1] - ends[0])
            low, high = ends[0] - margin, ends[1] + margin
            if key == "std":
                low, high = ends[0] / 2, ends[1] * 5
                panel.set(xscale="log", yscale="log")
                panel.tick_params(which="minor", labelbottom=False, labelleft=False)
            panel.set_ylim(low, high)
            if beyond := sum(not low <= value <= high for value in pairs[1]):
                note = f"{beyond} off the scale at S = {samples}"
                panel.text(0.98, 0.02, note, ha="right", size=8, transform=panel.transAxes)
        panels[0].legend(frameon=False, markerscale=3, loc="upper left")
        labels = ["BOIS", *(f"S = {samples}" for samples in shades)]
        seconds = [part["seconds"] for part in result.values()]
        times.bar(labels, seconds, color=[COLOURS["bois"], *shades.values()], log=True)
        times.set(ylabel="CPU s", title=f"Time for {PARITY_POINTS} points")
    sheet.savefig(out / "paper-parity.png")


def runs_row(method: str, results: list[Any]) -> list[str]:
    regret = np.array([result["regret"] for result in results])
    needed = (np.median([evaluations_to(run, level) for run in regret]) for level in (1e-2, 1e-3))
    return [
        LABELS[method],
        *(count(value, regret.shape[1]) for value in needed),
        f"{(regret[:, -1] <= 1e-3).sum()} of {len(regret)}",
        f"{100 * regret[:, -1].mean():.3f} %",
        f"{np.mean([result['seconds'] for result in results]):.2f}",
    ]


def parity_row(name: str, samples: int, result: dict[str, Any]) -> list[Any]:
    ours, theirs = result["bois"], result[str(samples)]
    mean = np.abs(np.subtract(ours["mean"], theirs["mean"])) / theirs["std"]
    std = np.abs(np.divide(ours["std"], theirs["std"]) - 1)
    gaps = (
        f"{100 * np.median(gap):.1f} %, {100 * np.quantile(gap, 0.9):.0f} %" for gap in (mean, std)
    )
    return [CASES[name].title, samples, *gaps, f"{theirs['seconds'] / ours['seconds']:.0f}"]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--trials", type=int, nargs=2, metavar=("REACTOR", "PLANT"), help="default: 25 125"
    )
    arguments = parser.parse_args()
    out, tables = harness.folder(arguments, "paper"), []
    for i, (name, (trials, budget)) in enumerate(PROTOCOL.items()):
        trials, budget = (2, 10) if arguments.quick else (trials, budget)
        trials = arguments.trials[i] if arguments.trials else trials
        jobs = [(name, method, number, budget) for number in range(trials) for method in METHODS]
        done = harness.run_jobs(trial, jobs, out, arguments.jobs)
        runs = {method: [done[job] for job in jobs if job[1] == method] for method in METHODS}
        draw_runs(name, runs, out)
        header = [CASES[name].title, "to 1 %", "to 0.1 %", "end within 0.1 %", "mean final regret"]
        rows = [runs_row(method, results) for method, results in runs.items()]
        tables.append(harness.markdown([*header, "CPU s a step"], rows))
    done = harness.run_jobs(parity, [(name,) for name in PROTOCOL], out, arguments.jobs)
    results = {name: result for (name,), result in done.items()}
    draw_parity(results, out)
    rows = [parity_row(name, s, result) for name, result in results.items() for s in SAMPLES]
    header = ["", "S", "gap in the mean, over σ", "gap in σ", "time over BOIS's"]
    tables.append(harness.markdown(header, rows))
    print(*tables, f"Figures are in {out}", sep="\n")


if __name__ == "__main__":
    main()
