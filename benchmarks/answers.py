"""Whether an answer holds: its prices, its chances, the importances and the exported model.

Each check compares with something outside the package: the true model solved by IPOPT, SALib, or a
stock `ipopt` executable, which must be on the PATH.
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import flowsheets, fronts, harness, laws
from benchmarks.problems import Point
from benchmarks.published import PUBLISHED
from benchmarks.suite import EVERY_CASE
from benchmarks.whole_model import WholeModel
from greybox_bo.report import write_report
from greybox_bo.study.conclusion import verdict_on_the_front
from greybox_bo.study.study import session_of

SEEDS = 5
SHIFT = 1e-4  # of a bound's size, or of 0.1 if that is more: the step of a central difference
WARM_START = {"bound_push": 1e-8, "mu_init": 1e-3}  # traces of a species must stay where they are
MATERIAL = 1e-4  # of the objective, for a shift of the bound by its own size
LOOKS = (8, 16)  # the runs after which a recommendation is judged
NOISE = 0.01  # relative, and not declared
PROMISED, TIGHT = 0.945, 0.99  # a chance that is given as 95 %, and one that is given as more
SOBOL_SAMPLES = 4096
LEARNED = [("photobioreactor", 80), ("reactor_flash", 80), ("snar", 80), ("snar", 240)]  # and runs
ASIDE = 0.1  # of each range: how far from the recommendation the second solve starts


def prices(name: str, seed: int) -> list[list[Any]]:
    """Each limit that matters, with its price and the slope of the true optimum."""
    sheet = PUBLISHED[name].build()
    study = gbo.Study(sheet.problem(), seed=seed)
    study.optimize(sheet.simulate, PUBLISHED[name].budget)
    found, rows = study.recommend(), []
    for limit, row in found.limits.iterrows():
        size = max(abs(row.bound), 0.1)
        optima = [_shifted(sheet.whole, found, limit, row.bound, s * size) for s in (SHIFT, -SHIFT)]
        slope = (optima[0] - optima[1]) / (2 * SHIFT * size)
        if not max(abs(slope), abs(row.price)) * size < MATERIAL * abs(found.objective):
            rows.append([limit, row.price, slope])
    return rows


def _shifted(
    whole: WholeModel, start: gbo.Recommendation, name: str, bound: float, shift: float
) -> float:
    """The true optimum, with the bound of this constraint or Var moved. NaN if it is not found."""
    part = whole.model.find_component(name)
    before = part.lb, part.ub
    moved = [
        side + shift if side is not None and np.isclose(side, bound) else side for side in before
    ]

    def set_bounds(lower: float | None, upper: float | None) -> None:
        if part.ctype is pyo.Var:
            part.bounds = lower, upper
        else:
            part.set_value((lower, part.body, upper))

    set_bounds(*moved)
    start.load_into(whole.model)
    try:
        return whole.optimize_from_here(start.x, **WARM_START)[0]
    except RuntimeError:
        return np.nan
    finally:
        set_bounds(*before)


def price_table(results: dict[harness.Job, Any]) -> str:
    rows = [
        [
            PUBLISHED[name].title,
            limit,
            f"{price:.4g}",
            f"{slope:.4g}",
            f"{abs(price / slope - 1):.1%}",
        ]
        for (name, _), found in results.items()
        for limit, price, slope in found
    ]
    return harness.markdown(["", "limit", "price", "finite difference", "gap"], rows)


def chances(name: str, noise: float, seed: int) -> list[list[Any]]:
    """For each uncertain limit at each look: its stated chance, and whether it truly holds."""
    case, rng, found = EVERY_CASE[name], np.random.default_rng(seed), []
    study = gbo.Study(case.problem(), seed=seed)

    def simulate(x: Point) -> Point:
        return {n: y * (1 + noise * rng.normal()) for n, y in case.simulate(x).items()}

    for budget in LOOKS:
        study.optimize(simulate, budget)
        with suppress(gbo.StudyError):  # nothing is feasible yet
            answer = study.recommend()
            broken = study.problem.evaluate(answer.x, case.simulate(answer.x)).violations
            for limit, row in answer.limits.query("std > 0").iterrows():
                holds = not any(key == limit or key.startswith(f"{limit} (") for key in broken)
                found.append([row.probability, holds])
    return found


def has_uncertain_limits(name: str) -> bool:
    study = gbo.Study(EVERY_CASE[name].problem())
    white = session_of(study).problem.white
    return any(not g.is_bound and not white.uncertain.isdisjoint(g.slots) for g in white.limits)


def chance_table(results: dict[harness.Job, Any]) -> str:
    rows = []
    for title, noise in ("exact readings", 0.0), (f"{NOISE:.0%} of noise", NOISE):
        pairs = [pair for job, found in results.items() if job[1] == noise for pair in found]
        stated, holds = np.reshape(pairs, (-1, 2)).T
        groups = stated >= PROMISED, (stated >= PROMISED) & (stated < TIGHT)
        rows.append([title, *(f"{holds[g].mean():.1%} of {g.sum()}" for g in groups)])
    return harness.markdown(["limits that hold", "given 95 % or more", "given 95 to 99 %"], rows)


def importances(name: str, runs: int, samples: int) -> list[list[float]]:
    """Ours after random runs, and SALib's total indices of the true objective."""
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    case = EVERY_CASE[name]
    study = gbo.Study(problem := case.problem(), seed=0)
    for x in harness.random_points(problem, runs, 0):
        study.tell(x, case.simulate(x))
    names = [variable.name for variable in problem.decisions]
    box = {"num_vars": len(names), "names": names, "bounds": [v.bounds for v in problem.decisions]}
    rows = sampling.sample(box, samples, calc_second_order=False, seed=0).tolist()
    points = [dict(zip(names, row, strict=True)) for row in rows]
    truth = np.array([problem.evaluate(x, case.simulate(x)).objective for x in points])
    theirs = analysis.analyze(box, truth, calc_second_order=False, seed=0)["ST"]
    return [study.sensitivity().importance[names].tolist(), theirs.tolist()]


def importance_table(results: dict[harness.Job, Any]) -> str:
    rows = [
        [EVERY_CASE[name].title, runs, *(" ".join(f"{s:.2f}" for s in side) for side in sides)]
        + [f"{np.abs(np.subtract(*sides)).max():.3f}"]
        for (name, runs, _), sides in results.items()
    ]
    return harness.markdown(["", "runs", "ours", "SALib's", "largest gap"], rows)


def exported(name: str, budget: int, seed: int) -> list[float]:
    """The recommendation's objective; where ipopt ends from there and from aside; and the
    study's own prediction at that second point."""
    if name in laws.PROBLEMS:
        problem, simulate = laws.PROBLEMS[name]().with_laws()
    else:
        problem, simulate = EVERY_CASE[name].problem(), EVERY_CASE[name].simulate
    study = gbo.Study(problem, seed=seed)
    study.optimize(simulate, budget)
    ends = []
    for shift in (0.0, ASIDE):
        model = study.hybrid_model()
        decisions = [model.find_component(variable.name) for variable in problem.decisions]
        for variable in decisions:
            inwards = np.sign(np.mean(variable.bounds) - variable.value)
            variable.set_value(variable.value + inwards * shift * np.ptp(variable.bounds))
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
        ends.append(pyo.value(next(model.component_data_objects(pyo.Objective, active=True))))
    predicted = study.predict({variable.name: variable.value for variable in decisions})
    return [study.recommend().objective, *ends, predicted.objective_mean[0]]


def export_table(results: dict[harness.Job, Any]) -> str:
    rows = [
        [name, seed, *(f"{value:.7g}" for value in found)]
        for (name, _, seed), found in results.items()
    ]
    header = ["recommended", "ipopt, from there", "from aside", "predicted at its end"]
    return harness.markdown(["objective", "seed", *header], rows)


def report(name: str, seed: int) -> list[float]:
    """The CPU seconds of the report after a whole budget, and of a usual step in that study."""
    study, run = flowsheets.study_of(name, seed, PUBLISHED[name].budget)
    with tempfile.TemporaryDirectory() as folder:
        clock = time.process_time()
        write_report(study, Path(folder, "report.html"))
        return [time.process_time() - clock, flowsheets.usual_step([run])]


def report_table(results: dict[harness.Job, Any]) -> str:
    rows = [
        [PUBLISHED[name].title, seed, f"{page:.1f}", f"{step:.2f}", f"{page / step:.1f}"]
        for (name, seed), (page, step) in results.items()
    ]
    return harness.markdown(["", "seed", "the report, s", "a usual step, s", "ratio"], rows)


def stops(name: str, seed: int, budget: int) -> list[float]:
    """The runs until the report says that one may stop, and the true hypervolume then."""
    front = fronts.FRONTS[name]
    study = gbo.Study(front.problem(), seed=seed)
    for runs in range(1, budget + 1):
        study.optimize(front.simulate, runs)
        with session_of(study).working() as state:
            if verdict_on_the_front(state).may_stop:
                found = [list(trial.objectives.values()) for trial in state.pareto]
                return [runs, front.hypervolume(found) / front.best]
    return [np.inf, np.nan]


def stop_table(results: dict[harness.Job, Any]) -> str:
    rows = []
    for name, front in fronts.FRONTS.items():
        runs, shares = np.transpose([found for job, found in results.items() if job[0] == name])
        stopped = shares[np.isfinite(runs)]
        volumes = f"{np.median(stopped):.1%} ({stopped.min():.1%})" if len(stopped) else "–"
        rows.append(
            [front.title, f"{len(stopped)} of {len(runs)}", f"{np.median(runs):g}", volumes]
        )
    return harness.markdown(["", "stop", "median runs", "true hypervolume (worst)"], rows)


def _checks(quick: bool) -> dict[Callable[..., Any], tuple[Callable[[], Any], Callable[..., str]]]:
    """For each check, what makes its jobs, and what makes its table."""
    seeds, some = range(1 if quick else SEEDS), slice(1 if quick else None)

    def uncertain() -> list[harness.Job]:
        names = list(filter(has_uncertain_limits, EVERY_CASE))[some]
        return [(name, noise, seed) for seed in seeds for name in names for noise in (0.0, NOISE)]

    samples = 64 if quick else SOBOL_SAMPLES
    to_export = [("photobioreactor", 20), ("reactor_flash", 30), ("cascade", 12)][some]
    large = "desalination" if quick else "hda_distillation"
    budget = 10 if quick else 2 * fronts.BUDGET
    return {
        prices: (lambda: [(name, 0) for name in list(PUBLISHED)[some]], price_table),
        chances: (uncertain, chance_table),
        importances: (
            lambda: [(*job, samples) for job in LEARNED[some]],
            importance_table,
        ),
        exported: (lambda: [(*job, seed) for job in to_export for seed in seeds], export_table),
        report: (lambda: [(large, seed) for seed in seeds[:3]], report_table),
        stops: (lambda: [(n, seed, budget) for seed in seeds for n in fronts.FRONTS], stop_table),
    }


def main() -> None:
    parser, names = harness.parser(__doc__), [check.__name__ for check in _checks(False)]
    parser.add_argument("--checks", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    out = harness.folder(arguments, "answers")
    for check, (jobs, table) in _checks(arguments.quick).items():
        if check.__name__ in arguments.checks:
            print(table(harness.run_jobs(check, jobs(), out, arguments.jobs)))


if __name__ == "__main__":
    main()
