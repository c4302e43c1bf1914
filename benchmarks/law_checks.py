"""Checks of laws and unknown constants, beside the race in `benchmarks.laws`.

periods        one reactor in six periods, run alone
diafiltration  PrOMMiS's three membrane stages as one law, run alone (needs prommis)
membrane       the same, with a piece of membrane as the law (needs prommis)
length         WaterTAP's reverse osmosis along its length, from its outlet (needs watertap)
coverage       how often mean ± 2σ holds the truth, with 2 % of noise that is not declared
parmest        estimates and errors beside parmest's (needs an ipopt executable on the PATH)
misfit         Williams-Otto with its wrong model, and with laws that cure it
cost           the time and memory of a step (needs idaes-examples)
"""

import argparse
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import flowsheets, harness, law_published, laws, scale, williams_otto
from benchmarks.law_problems import LIMIT_TOLERANCE, TUNING, Simulate, Value, arrhenius, fermenter
from benchmarks.laws import BUDGET, Result
from benchmarks.problems import Point
from benchmarks.suite import LEVELS, needed

FEEDS = dict(enumerate(np.linspace(70, 130, 8)[1:-1].tolist(), start=1))  # of each period
PERIODS_OPTIMUM = 224.96802
NOISE, NOISY_RUNS = 0.02, 15
MISFIT_RUNS, STOPPING_TOLERANCE = 30, 0.01
SITES, RUNS, TIMED_STEPS = 50, 20, 5
QUICK_RUNS = 5


def calls_alone(
    study: gbo.Study, law: Simulate, regret: Callable[[Point], float], budget: int
) -> Result:
    """Run a law alone, until the recommendation's true regret is at the last of the `LEVELS`."""
    found = []
    while len(found) < budget:
        clock = time.process_time()
        trial = study.ask_black_box()
        try:
            outputs = law(trial.inputs)
        except RuntimeError as error:
            study.tell_failure(trial.inputs, error, trial=trial)
        else:
            study.tell(trial.inputs, outputs, trial=trial)
        seconds = time.process_time() - clock
        advice = recommendation(study)
        found.append((regret(advice.x) if advice else math.inf, seconds))
        if found[-1][0] <= LEVELS[-1]:
            break
    return harness.summary(found, budget)


def recommendation(study: gbo.Study) -> gbo.Recommendation | None:
    try:
        return study.recommend()
    except gbo.StudyError:  # nothing is known or predicted to be feasible
        return None


def conversion(T: Value, load: Value) -> Value:
    return 1 - pyo.exp(-1.5 * arrhenius(3000, T, 360) / load)


def yearly_profit(size: Value, T: Any, X: Any) -> Value:
    margins = [feed * (5 * X[p] - 0.02 * (T[p] - 300)) for p, feed in FEEDS.items()]
    return sum(margins) / len(FEEDS) - 0.7 * size


def periods_regret(x: Point) -> float:
    T = {p: x[f"T[{p}]"] for p in FEEDS}
    X = {p: conversion(T[p], feed / x["size"]) for p, feed in FEEDS.items()}
    return 1 - yearly_profit(x["size"], T, X) / PERIODS_OPTIMUM


def periods(seed: int, budget: int) -> Result:
    """One reactor is sized for six periods of demand, and has its own temperature in each."""
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(50, 300), initialize=100)
    m.T = pyo.Var(list(FEEDS), bounds=(320, 400), initialize=350)
    m.X = pyo.Var(list(FEEDS), bounds=(0, 1), initialize=0.7)
    m.duty = pyo.Expression(list(FEEDS), rule=lambda m, p: FEEDS[p] / m.size)
    m.profit = pyo.Objective(expr=yearly_profit(m.size, m.T, m.X), sense=pyo.maximize)
    law = gbo.Law("reactor", {"T": m.T, "load": m.duty}, {"X": m.X}, cost=1)
    study = gbo.Study(gbo.Problem(m, [m.size, m.T], [law]), seed=seed)
    return calls_alone(study, lambda inputs: {"X": conversion(**inputs)}, periods_regret, budget)


def diafiltration(seed: int, budget: int) -> Result:
    plant = law_published.diafiltration()
    study = gbo.Study(plant.problem(), seed=seed)
    return calls_alone(study, law_published.diafiltration_stage, plant.regret, budget)


def membrane(seed: int, budget: int) -> Result:
    plant = law_published.membrane()
    study = gbo.Study(plant.problem(), seed=seed)
    return calls_alone(study, law_published.membrane_piece, plant.regret, budget)


def length(seed: int, budget: int) -> Result:
    plant = law_published.reverse_osmosis()
    study = gbo.Study(plant.problem(), seed=seed)
    starts = harness.random_points(study.problem, 2, seed)
    return laws.search(study, plant.simulate, plant.regret, starts, budget)


def coverage(name: str, seed: int, runs: int) -> dict[str, float]:
    """The share of true values within 2σ: of each law's outputs at the true inputs of the runs,
    of the constants, and of the objective at the recommendation. No recommendation is a miss."""
    unit, rng = laws.PROBLEMS[name](), np.random.default_rng([seed, 2])
    problem, simulate = unit.with_laws()
    study = gbo.Study(problem, seed=seed)

    def read(x: Point) -> Point:
        return {name: y * (1 + NOISE * rng.normal()) for name, y in simulate(x).items()}

    starts = harness.random_points(problem, 2, seed)
    visited = [unit.law_inputs(x) for x, _ in laws.steps(study, read, starts, runs)]
    shares = {}
    for law in unit.laws:
        inputs = pd.concat([sites[law.name] for sites in visited], ignore_index=True)
        truth = pd.DataFrame(law.function(**site) for site in inputs.to_dict("records"))
        predicted = study.predict_law(law.name, inputs)
        for y in law.outputs:
            mean, std = predicted[f"{y}_mean"], predicted[f"{y}_std"]
            shares[f"{law.name}: {y}"] = covered(truth[y], mean, std)
    if unit.constants:
        true = {equation.body.name: equation.ub for equation in unit.model.truth.values()}
        fitted = study.parameters.loc[list(true)]
        shares["constants"] = covered(list(true.values()), fitted["estimate"], fitted["std"])
    shares["objective"] = 0.0
    if advice := recommendation(study):
        shares["objective"] = covered(unit.at(advice.x).goal(), advice.objective, advice.std)
    return shares


def covered(truth: Any, mean: Any, std: Any) -> float:
    return float(np.mean(abs(np.asarray(truth) - np.asarray(mean)) <= 2 * np.asarray(std)))


def wrong_williams_otto(variant: str) -> gbo.Problem:
    """The usual model of two reactions, A + 2 B -> P + E and A + B + P -> G, which lacks C.

    Its unknowns are four "constants", or "two_laws" for the rates, with its formulas as priors.
    Those laws can meet the readings of E, P and G. They cannot meet that of A as well, since some
    A leaves as C. With "three_laws" the use of A is a law too, and all readings can be met.
    """
    m = williams_otto.economics("ABEPG")
    m.k = pyo.Var([1, 2], bounds=(1e-3, 1), initialize=0.035)  # 1/s, at 358 K
    m.activation = pyo.Var([1, 2], bounds=(2000, 20000), initialize={1: 8078, 2: 12438})  # K
    m.making = pyo.Var(bounds=(0, None), initialize=0.9)  # kg/s of A, as are the next two
    m.wasting = pyo.Var(bounds=(0, None), initialize=0.2)
    m.used = pyo.Var(bounds=(0, None), initialize=1.1)
    flows = {"A": williams_otto.FEED_A - m.used, "B": m.F_B - m.used - m.making}
    flows |= {"E": 2 * m.making, "P": m.making - m.wasting, "G": 3 * m.wasting}
    total = williams_otto.FEED_A + m.F_B
    m.balance = pyo.Constraint(list(flows), rule=lambda m, i: total * m.X[i] == flows[i])
    if variant != "three_laws":
        m.stoichiometry = pyo.Constraint(expr=m.used == m.making + m.wasting)

    def rate(reaction: int, third: str) -> Value:
        k, activation = m.k[reaction], m.activation[reaction]
        if variant != "constants":
            k, activation = k.value, activation.value
        fractions = m.X["A"] * m.X["B"] * m.X[third]
        return williams_otto.HOLDUP * k * arrhenius(activation, m.T + 273.15, 358) * fractions

    def law(var: Any, species: str, prior: Value) -> Any:
        inputs = {"T": m.T} | {name: m.X[name] for name in species}
        return gbo.Law(var.name, inputs, {"rate": gbo.Intermediate(var, prior=prior)})

    making, wasting = rate(1, "B"), rate(2, "P")
    if variant == "constants":
        m.first = pyo.Constraint(expr=m.making == making)
        m.second = pyo.Constraint(expr=m.wasting == wasting)
        unknowns = [gbo.Parameter(m.k), gbo.Parameter(m.activation)]
    else:
        unknowns = [law(m.making, "AB", making), law(m.wasting, "ABP", wasting)]
    if variant == "three_laws":
        unknowns.append(law(m.used, "ABP", making + wasting))
    return gbo.Problem(m, [m.F_B, m.T], unknowns, measured=[m.X[name] for name in "AEPG"])


def read_fractions(x: Point) -> Point:
    return williams_otto.measure(x, williams_otto.FRACTIONS)


def williams_otto_regret(x: Point) -> float:
    m = williams_otto.economics("AEPG")
    for name, value in (x | read_fractions(x)).items():
        m.find_component(name).set_value(value, skip_validation=True)
    if min(m.unreacted.slack(), m.waste.slack()) < -LIMIT_TOLERANCE:
        return math.inf
    return 1 - m.profit() / williams_otto.OPTIMUM


@contextmanager
def caught_warnings() -> Iterator[list[logging.LogRecord]]:
    logger, handler = logging.getLogger("greybox_bo"), BufferingHandler(capacity=10**6)
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def misfit(variant: str, seed: int, budget: int) -> dict[str, Any]:
    """A search that goes on until it is within 1 % and the tolerance would have stopped it."""
    found, regret_at_stop = [], None
    with caught_warnings() as records:
        study = gbo.Study(wrong_williams_otto(variant), seed=seed)
        starts = harness.random_points(study.problem, 2, seed)
        for x, seconds in laws.steps(study, read_fractions, starts, budget):
            found.append((williams_otto_regret(x), seconds))
            if regret_at_stop is None and would_stop(study):
                regret_at_stop = williams_otto_regret(study.best.x)
            if regret_at_stop is not None and min(regret for regret, _ in found) <= LEVELS[0]:
                break
        messages = [record.getMessage() for record in records]
    naming = [text for text in messages if any(y in text for y in williams_otto.FRACTIONS)]
    return harness.summary(found, budget) | {"warnings": naming, "regret_at_stop": regret_at_stop}


def would_stop(study: gbo.Study) -> bool:
    best = study.best
    return best is not None and study.remaining_gain() <= STOPPING_TOLERANCE * abs(best.objective)


def step_times(seed: int, runs: int) -> list[float]:
    """The median CPU seconds of a step: on the fermenter after its own runs, and on HDA."""
    problem, simulate = fermenter().with_laws()
    starts = harness.random_points(problem, 2, seed)
    steps = laws.steps(gbo.Study(problem, seed=seed), simulate, starts, runs + TIMED_STEPS)
    ours = float(np.median([seconds for _, seconds in steps][runs:]))
    return [ours, flowsheets.usual_step(flowsheets.run("hda_flash", 3, 15, end_early=False))]


def scaling(sites: int, runs: int) -> list[float]:
    """On the fermenter with random runs: the CPU seconds up to the first suggestion, those of the
    median step after it, the process's peak in MB, and the part of that beyond the imports."""
    new_study, imports = gbo.Study, scale.peak_megabytes()  # a name loads when it is first used
    clock = time.process_time()
    problem, simulate = fermenter(count=sites).with_laws()
    study = new_study(problem, seed=0)
    for x in harness.random_points(problem, runs, seed=0):
        study.tell(x, simulate(x))
    x = study.ask()
    first = time.process_time() - clock
    study.tell(x, simulate(x))
    step = np.median([seconds for _, seconds in laws.steps(study, simulate, [], TIMED_STEPS)])
    return [first, float(step), scale.peak_megabytes(), scale.peak_megabytes() - imports]


def over_seeds(
    arguments: argparse.Namespace, function: Callable[..., Any], *names: str, budget: int
) -> list[Any]:
    count, budget = (1, QUICK_RUNS) if arguments.quick else (arguments.seeds, budget)
    seeds = range(arguments.first_seed, arguments.first_seed + count)
    jobs = [(*names, seed, budget) for seed in seeds]
    out = harness.folder(arguments, "law_checks")
    return list(harness.run_jobs(function, jobs, out, arguments.jobs).values())


def search_table(arguments: argparse.Namespace) -> str:
    results = over_seeds(arguments, SEARCHES[arguments.check], budget=BUDGET)
    budget = len(results[0]["regret"])
    each = ", ".join(harness.count(runs, budget) for runs in needed(results, LEVELS[-1]))
    row = [arguments.check, laws.medians(results), each, laws.median_step(results)]
    header = ["", "median runs to 1 % / 0.1 %", "each seed to 0.1 %", "CPU s a step"]
    return harness.markdown(header, [row])


def coverage_table(arguments: argparse.Namespace) -> str:
    rows, objectives = [], []
    for name in arguments.problems:
        shares = pd.DataFrame(over_seeds(arguments, coverage, name, budget=NOISY_RUNS))
        objectives += shares["objective"].tolist()
        for quantity, by_seed in shares.items():
            figures = by_seed.agg(["mean", "median", "min"])
            rows.append([name, quantity, *map("{:.0%}".format, figures)])
    rows.append(["all", "objective", f"{np.mean(objectives):.0%}", "", ""])
    return harness.markdown(["", "within 2σ", "all seeds", "median seed", "worst seed"], rows)


def parmest_table(_: argparse.Namespace) -> str:
    rows = []
    for name, build in law_published.ESTIMATIONS.items():
        for noise, declared in (("estimated", False), ("declared", True)):
            theirs, ours = build().by_parmest(declared), build().by_study(declared)
            for constant, reference in theirs.iterrows():
                fit = ours.loc[constant]
                cells = [f"{side['estimate']:.6g} ± {side['std']:.3g}" for side in (reference, fit)]
                gap = (fit["estimate"] - reference["estimate"]) / reference["std"]
                ratio = fit["std"] / reference["std"]
                rows.append([name, noise, constant, *cells, f"{gap:.2f}", f"{ratio:.2f}"])
    header = ["", "noise", "constant", "parmest", "ours", "gap in σ", "our error over parmest's"]
    return harness.markdown(header, rows)


def misfit_table(arguments: argparse.Namespace) -> str:
    rows, examples = [], []
    for variant in ("constants", "two_laws", "three_laws"):
        results = over_seeds(arguments, misfit, variant, budget=MISFIT_RUNS)
        warned = [result["warnings"][0] for result in results if result["warnings"]]
        stops = [r["regret_at_stop"] for r in results if r["regret_at_stop"] is not None]
        false_stops = sum(regret > STOPPING_TOLERANCE for regret in stops)
        runs = harness.count(laws.median_runs(results, LEVELS[0]), len(results[0]["regret"]))
        rows.append([variant, len(results), len(warned), len(stops), false_stops, runs])
        examples += [f"{variant}: {text}" for text in warned[:1]]
    header = ["", "seeds", "a warning names readings", "would stop", "falsely", "runs to 1 %"]
    return "\n".join([harness.markdown(header, rows), *examples])


def cost_table(arguments: argparse.Namespace) -> str:
    out, runs = harness.folder(arguments, "law_checks"), QUICK_RUNS if arguments.quick else RUNS
    ours, hda = np.transpose(over_seeds(arguments, step_times, budget=runs))
    cells = [f"{np.median(figures):.2f}" for figures in (ours, hda, ours / hda)]
    header = [f"CPU s a step: fermenter after {runs} runs", "HDA with flashes", "ratio", "by seed"]
    beside = harness.markdown(header, [[*cells, ", ".join(map("{:.1f}".format, ours / hda))]])
    sizes = [(SITES, runs), (10 * SITES, runs), (SITES, 10 * runs)]
    results = harness.run_jobs(scaling, sizes, out, 1, max_tasks_per_child=1)
    rows = []
    for size, figures in results.items():
        pairs = zip(figures, results[sizes[0]], strict=True)
        rows.append([*size, *(f"{value:.2f} ({value / base:.1f}×)" for value, base in pairs)])
    header = ["sites", "runs", "CPU s to the first step", "s a step", "peak MB", "beyond imports"]
    return "\n".join([beside, harness.markdown(header, rows)])


SEARCHES = {search.__name__: search for search in (periods, diafiltration, membrane, length)}
TABLES = dict.fromkeys(SEARCHES, search_table) | {
    "coverage": coverage_table,
    "parmest": parmest_table,
    "misfit": misfit_table,
    "cost": cost_table,
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("check", choices=TABLES)
    parser.add_argument("--seeds", type=int, default=laws.SEEDS, help="how many (default: 10)")
    parser.add_argument("--first-seed", type=int, default=0, help="to tune on other seeds")
    parser.add_argument(
        "--problems", nargs="+", choices=laws.PROBLEMS, default=list(TUNING), help="for coverage"
    )
    arguments = parser.parse_args()
    print(TABLES[arguments.check](arguments))


if __name__ == "__main__":
    main()
