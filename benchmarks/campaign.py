"""The search under a campaign's conditions: other methods, noise, caution, failures, batches."""

from typing import Any

import numpy as np

import greybox_bo as gbo
from benchmarks import harness, williams_otto
from benchmarks.harness import LABELS
from benchmarks.problems import CASES, Case

LEVEL = 1e-3
FAILS_ABOVE = 0.09  # phosphorus content
MOST_EVALUATIONS = 60
# Del Rio Chanona and others start from these feasible runs of Williams-Otto, and take 20 steps.
SAFE_RUNS = [(5.7, 74), (6.35, 74.9), (6.6, 75), (6.75, 79), (6.9, 83)]
SAFE_STEPS, OVER = 20, 1e-3
CHANCE_OF_FAILURE, GOOD_RESULTS = 0.4, 12


def final_regret(name: str, method: str, budget: int, seed: int) -> float:
    case = CASES[name]
    best = gbo.Study(case.problem(), method, seed=seed).optimize(case.simulate, budget)
    return case.regret(best.objective) if best else np.inf


def idaes(seed: int) -> list[float]:
    """The final regret on the IDAES example, and the evaluations that it took to the level."""
    from examples import idaes_flowsheet as example  # IDAES takes seconds to import

    m = example.build_model()
    problem = gbo.Problem(m, example.decisions(m), [m.fs.conversion])
    case = Case("IDAES", lambda: problem, example.simulate, example.true_optimum(m))
    regret = harness.timed_run(case, gbo.Study(problem, seed=seed), [], 30)["regret"]
    return [regret[-1], harness.evaluations_to(regret, LEVEL)]


def without_loop(seed: int) -> float:
    """Evaluations to the level on Williams-Otto (b), with the GP inputs that BoTorch has."""
    problem = williams_otto.learn_rates(loop=False)
    study, starts = gbo.Study(problem, seed=seed), harness.random_points(problem, 2, seed)
    run = harness.timed_run(CASES["williams_otto_b"], study, starts, 30, LEVEL)
    return harness.evaluations_to(run["regret"], LEVEL)


def noisy(noise: Any, seed: int) -> list[float]:
    """The true regret at the recommended point, and by how much it truly breaks a limit."""
    case, rng = CASES["williams_otto_a"], np.random.default_rng(seed)

    def measure(x: dict[str, float]) -> dict[str, float]:
        return {k: v + rng.normal(0, williams_otto.NOISE) for k, v in case.simulate(x).items()}

    best = gbo.Study(williams_otto.learn_fractions(noise), seed=seed).optimize(measure, 50)
    assert best is not None
    truth = case.problem().evaluate(best.x, case.simulate(best.x))
    return [case.regret(truth.objective), max(truth.violations.values(), default=0.0)]


def cautious(caution: float | None, seed: int) -> list[float]:
    """The regret of the best run that is truly feasible, the share of steps that are truly over a
    limit, and the worst excess."""
    case, rng = CASES["williams_otto_a"], np.random.default_rng(seed)
    study = gbo.Study(williams_otto.learn_fractions(williams_otto.NOISE, caution), seed=seed)
    exact, runs = case.problem(), []
    for known in [*SAFE_RUNS, *[None] * SAFE_STEPS]:
        x = dict(zip(("F_B", "T"), known, strict=True)) if known else study.ask()
        y = case.simulate(x)
        runs.append(exact.evaluate(x, y))
        study.tell(
            x, {name: value + rng.normal(0, williams_otto.NOISE) for name, value in y.items()}
        )
    excess = np.array([max(run.violations.values(), default=0.0) for run in runs[-SAFE_STEPS:]])
    regret = min(case.regret(run.objective) for run in runs if run.feasible)
    return [regret, float((excess > OVER).mean()), float(excess.max())]


def unlucky(told: bool, seed: int) -> float:
    """The regret when runs fail at random, and are `told` as failures or else abandoned."""
    case, rng = CASES["photobioreactor"], np.random.default_rng(seed)
    study = gbo.Study(case.problem(), seed=seed)
    for _ in range(GOOD_RESULTS):
        x = study.ask()
        while rng.random() < CHANCE_OF_FAILURE:
            (study.tell_failure if told else study.abandon)(x)
            x = study.ask()
        study.tell(x, case.simulate(x))
    return case.regret(study.best.objective) if study.best else np.inf


def failing(seed: int) -> list[float]:
    """The regret and the number of failures."""
    case = CASES["photobioreactor"]
    study = gbo.Study(case.problem(), seed=seed)
    best = study.optimize(lambda x: None if x["P_content"] > FAILS_ABOVE else case.simulate(x), 35)
    return [
        case.regret(best.objective) if best else np.inf,
        int(sum(study.history.status == "failed")),
    ]


def rounds(size: int, seed: int) -> float:
    """How many batches of this size it takes to reach the level."""
    case = CASES["reactor_flash"]
    study = gbo.Study(case.problem(), seed=seed)
    for number in range(1, MOST_EVALUATIONS // size + 1):
        for x in study.ask_batch(size):
            study.tell(x, case.simulate(x))
        if study.best and case.regret(study.best.objective) <= LEVEL:
            return number
    return np.inf


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    out, seeds = harness.folder(arguments, "campaign"), range(2 if arguments.quick else 10)
    rows = []

    def measure(function: Any, settings: tuple[Any, ...], *labels: str) -> None:
        jobs = [(*settings, seed) for seed in seeds]
        results = list(harness.run_jobs(function, jobs, out, arguments.jobs).values())
        for label, values in zip(labels, np.reshape(results, (len(jobs), -1)).T, strict=True):
            figures = np.median(values), *np.sort(values)[-2:]
            rows.append([label, *(f"{v:g}" if v >= 1 or v == 0 else f"{v:.1e}" for v in figures)])

    for name, method, budget in [
        ("photobioreactor", "bois", 25),
        *(("reactor_flash", method, 40) for method in ("bois", "opbo", "mcbo")),
        *((name, "bois", 30) for name in ("hydrology", "williams_otto_a", "williams_otto_b")),
    ]:
        label = f"{CASES[name].title}, {LABELS[method]}: regret after {budget}"
        measure(final_regret, (name, method, budget), label)
    measure(without_loop, (), "Williams-Otto (b), GPs on the decisions: evaluations to 0.1 %")
    measure(idaes, (), "IDAES example: regret after 30", "and the evaluations to 0.1 %")
    for noise, word in ((williams_otto.NOISE, "known"), ("learn", "learned")):
        label = f"Williams-Otto (a), noise {word}: true regret after 50"
        measure(noisy, (noise,), label, "and the true excess over a limit")
    for caution in (None, 0.95):
        label = f"Williams-Otto (a), from safe runs, caution={caution}: true regret"
        measure(cautious, (caution,), label, "share of steps over a limit", "worst excess")
    for told, word in ((True, "told"), (False, "abandoned")):
        label = f"Photobioreactor, random failures {word}: regret after {GOOD_RESULTS} results"
        measure(unlucky, (told,), label)
    label = f"Photobioreactor failing above {FAILS_ABOVE} g/g: regret after 35"
    measure(failing, (), label, "and the failures")
    for size in (1, 4):
        measure(rounds, (size,), f"Reactor and flash: rounds of {size} to 0.1 %")
    print(harness.markdown(["", "median", "second worst", "worst seed"], rows))


if __name__ == "__main__":
    main()
