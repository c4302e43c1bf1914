"""Run the same campaigns with this code and with an earlier commit's, and compare all answers.

A change that is meant to alter no behaviour should show a difference of zero in every row.
"""

import math
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import campaign, choices, commits, fronts, harness, priors, units, williams_otto
from benchmarks.problems import CASES, Point

NOISE = 0.004
SAFE_RUNS = ({"T": 340.0, "tau": 4.0}, {"T": 352.0, "tau": 5.0}, {"T": 346.0, "tau": 7.0})


@dataclass(frozen=True)
class Campaign:
    problem: Callable[[], gbo.Problem]
    simulate: Callable[[Point], Any]  # gives None for a failure; takes a black box's inputs too
    budget: int
    method: Any = "bois"
    batch: int = 1
    noise: float = 0.0
    alone: int = 0  # how many of the first runs are of one black box
    told: tuple[Point, ...] = ()
    corrects: bool = False  # whether it amends, retracts and tells in parts on the way
    solver: Callable[[], Any] = lambda: None


def train(*features: str) -> gbo.Problem:
    """A reactor with a hot spot and a separator after it, with any of the named features."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(320, 400))
    m.tau = pyo.Var(bounds=(1, 20), domain=pyo.Integers if "grid" in features else pyo.Reals)
    m.conversion = pyo.Var(bounds=(0, 1), initialize=0.6)
    m.recovery = pyo.Var(bounds=(0, 1), initialize=0.9)
    m.made = pyo.Var(bounds=(0, 20), initialize=12)
    m.balance = pyo.Constraint(expr=m.made == 20 * m.conversion)
    m.hot_spot = pyo.Constraint(
        expr=m.T + 50 * m.conversion <= (330 if "tight" in features else 420)
    )
    cost = 0.25 * m.T + 2 * m.tau - 8 * m.made * m.recovery
    decisions = [gbo.Decision(m.T, step=4 if "grid" in features else None), m.tau]
    options: dict[str, Any] = {"caution": 0.9} if "caution" in features else {}
    if "slack" in features:
        m.bought = pyo.Var(bounds=(0, 20))
        m.demand = pyo.Constraint(expr=m.made + m.bought >= 19)
        m.bill = pyo.Var()
        m.tariff = pyo.Piecewise(
            m.bill, m.T, pw_pts=[320, 360, 400], f_rule=[0, 1, 6], pw_constr_type="EQ"
        )
        cost += 3 * m.bought + m.bill
        decisions.append(gbo.Decision(m.bought, recourse=True))
    m.cost = pyo.Objective(expr=cost)
    if "front" in features:
        m.steam = pyo.Objective(expr=m.T - 300 + 10 * m.conversion)
        options["objectives"] = [m.cost, m.steam]
    noise = NOISE if "noise" in features else "auto"
    reactor: Any = gbo.Intermediate(m.conversion, [m.T, m.tau], noise=noise)
    separator: Any = gbo.Intermediate(m.recovery, [m.made], noise=noise)
    if "units" in features:
        reactor = gbo.BlackBox("reactor", [m.T, m.tau], [reactor], cost=3)
        separator = gbo.BlackBox("separator", [m.made], [separator])
    return gbo.Problem(m, decisions, [reactor, separator], **options)


def run_train(x: Point) -> Point:
    if "T" not in x:
        return {"recovery": 0.98 - 0.0004 * x["made"] ** 2}
    conversion = 1 - math.exp(-0.15 * x["tau"] * math.exp(3200 * (1 / 355 - 1 / x["T"])))
    return {"conversion": conversion} | run_train({"made": 20 * conversion})


def run_fragile_train(x: Point) -> Point | None:
    """It fails in one corner, and by chance anywhere."""
    is_unlucky = int(1e6 * sum(x.values())) % 7 == 3
    return None if is_unlucky or x.get("T", 0) + 5 * x.get("tau", 0) > 445 else run_train(x)


def of_case(name: str, budget: int, **settings: Any) -> Campaign:
    return Campaign(CASES[name].problem, CASES[name].simulate, budget, **settings)


def of_train(*features: str, budget: int = 16, fails: bool = False, **settings: Any) -> Campaign:
    if "caution" in features:
        settings["told"] = SAFE_RUNS
    if "noise" in features:
        settings["noise"] = NOISE
    if "units" in features:
        settings.setdefault("alone", budget)
    simulate = run_fragile_train if fails else run_train
    return Campaign(partial(train, *features), simulate, budget, **settings)


def campaigns() -> dict[str, Campaign]:
    catalysts, routes = choices.CASES.values()
    front = fronts.FRONTS["vehicle_safety"]
    safe = tuple({"F_B": feed, "T": T} for feed, T in campaign.SAFE_RUNS)
    return {
        "bois": of_case("photobioreactor", 30),
        "bois, the paper's": of_case("reactor_flash", 14, method=gbo.BOIS.paper()),
        "opbo": of_case("reactor_flash", 16, method="opbo"),
        "mcbo": of_case("photobioreactor", 12, method="mcbo"),
        "sbo": of_case("williams_otto_a", 20, method="sbo"),
        "recycle": of_case("williams_otto_b", 20),
        "batches": of_train(batch=3, budget=21),
        "opbo, batches, failures": of_train(method="opbo", batch=3, fails=True, budget=21),
        "mcbo, the paper's, limits": of_train(method=gbo.MCBO.paper(samples=8), budget=10),
        "failures": of_train(fails=True, budget=30),
        "sbo, failures": of_train(method="sbo", fails=True, batch=2, budget=20),
        "noise": of_train("noise", budget=20),
        "undeclared noise": of_train(noise=NOISE, budget=20),
        "corrections": of_train(corrects=True),
        "steps and integers": of_train("grid"),
        "slack and tariff": of_train("slack", budget=12),
        "another solver": of_train(solver=partial(pyo.SolverFactory, "greybox_ipopt"), budget=8),
        "priors": Campaign(
            partial(priors.problem, "snar", "useful"), priors.EVERY_CASE["snar"].simulate, 12
        ),
        "choices": Campaign(partial(catalysts.problem, 0), catalysts.simulate, 25),
        "superstructure": Campaign(partial(routes.problem, 0), routes.simulate, 25),
        "caution": Campaign(
            partial(williams_otto.learn_fractions, williams_otto.NOISE, 0.95),
            CASES["williams_otto_a"].simulate,
            20,
            noise=williams_otto.NOISE,
            told=safe,
        ),
        "caution, opbo, batches": of_train("caution", method="opbo", batch=2),
        "caution, units": of_train("caution", "units"),
        "caution, front": of_train("caution", "front", batch=2),
        "caution, front, sbo, batches": of_train("caution", "front", method="sbo", batch=2),
        "three objectives": Campaign(front.problem, front.simulate, 20),
        "front, failures, noise": of_train("front", "noise", fails=True, budget=20),
        "front, sbo": of_train("front", method="sbo", batch=2),
        "front, hardly feasible": of_train("front", "tight", budget=12),
        "hardly feasible": of_train("tight"),
        "front, units": of_train("front", "units"),
        "units in a recycle": Campaign(
            units.LOOPS["williams_otto_b"][0], williams_otto.rate_laws, 20, alone=20
        ),
        "units, failures, batches": of_train("units", fails=True, batch=2, budget=30),
        "units, then the plant": of_train("units", alone=10, budget=18),
    }


def run(name: str, seed: int) -> dict[str, Any]:
    """The suggestions, what the study says in the end, and the CPU seconds of asks and tells."""
    plan, rng = campaigns()[name], np.random.default_rng(seed)
    study = gbo.Study(plan.problem(), plan.method, seed=seed, solver=plan.solver())
    for x in plan.told:
        study.tell(x, plan.simulate(x))
    seconds = 0.0
    while (count := len(study.trials)) < plan.budget:
        clock = time.process_time()
        try:
            for _ in range(plan.batch):
                study.ask_black_box() if count < plan.alone else study.ask()
        except gbo.SearchExhausted:
            break
        seconds += time.process_time() - clock
        for trial in study.trials[count:]:
            x = trial.inputs or trial.x
            y = plan.simulate(x)
            clock = time.process_time()
            if y is None:
                study.tell_failure(x, trial=trial)
            else:
                y = {name: value + plan.noise * rng.normal() for name, value in y.items()}
                study.tell(x, y, trial=trial)
            seconds += time.process_time() - clock
        if plan.corrects and count == 6:
            study.amend(2, y={"recovery": 0.9})
            study.retract(4)
            study.tell({"T": 333.0, "tau": 9.0}, {"conversion": 0.52}, partial=True)
    suggestions = [[trial.black_box, trial.x, trial.inputs] for trial in study.trials]
    return {"suggestions": suggestions, "answers": answers(study), "seconds": seconds}


def answers(study: gbo.Study) -> list[Any]:
    """The best trials, predictions, the recommendation and the start of the step's model."""
    found: list[Any] = [[asdict(trial) for trial in study.pareto]]
    found.append(study.predict([trial.x for trial in study.trials[:3]]).to_dict())
    if not study.trials[0].objectives:
        found += [study.remaining_gain(), asdict(study.recommend())]
    model = study.acquisition_model()
    variables = model.component_data_objects(pyo.Var, descend_into=False)
    return [*found, [[variable.value, *variable.bounds] for variable in variables]]


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from leaves(branch)
    else:
        yield tree


def difference(then: Any, now: Any) -> float:
    """The largest between two numbers, as a share of their size; infinite for any other."""
    old, new = list(leaves(then)), list(leaves(now))
    if len(old) != len(new):
        return math.inf
    largest = 0.0
    for a, b in zip(old, new, strict=True):
        if repr(a) == repr(b):
            continue
        if not (isinstance(a, float) and isinstance(b, float) and math.isfinite(a - b)):
            return math.inf
        largest = max(largest, abs(a - b) / (max(abs(a), abs(b)) or 1.0))
    return largest


def compare(name: str, commit: str, seeds: int) -> list[float]:
    """The trials, how far the suggestions and the answers differ, and the ratio of the times."""
    with commits.then_and_now(commit) as processes:
        # The two versions take turns, so that a busy machine slows both.
        runs = [[p.submit(run, name, seed).result() for p in processes] for seed in range(seeds)]
    then, now = zip(*runs, strict=True)
    differences = [
        difference([r[key] for r in then], [r[key] for r in now])
        for key in ("suggestions", "answers")
    ]
    ratio = sum(r["seconds"] for r in now) / sum(r["seconds"] for r in then)
    return [sum(len(r["suggestions"]) for r in now), *differences, ratio]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--against", metavar="COMMIT", required=True)
    parser.add_argument("--campaigns", nargs="+", choices=list(campaigns()))
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    try:
        found = commits.git("rev-parse", "--short", "--verify", f"{arguments.against}^{{commit}}")
    except (OSError, subprocess.CalledProcessError):
        parser.error(f"git finds no commit '{arguments.against}'")
    names = arguments.campaigns or list(campaigns())[: 2 if arguments.quick else None]
    jobs = [(name, found.decode().strip(), arguments.seeds) for name in names]
    with tempfile.TemporaryDirectory() as folder:  # by default, no result outlives a change
        out = harness.folder(arguments, "replay") if arguments.out else Path(folder)
        results = harness.run_jobs(compare, jobs, out, arguments.jobs)
    rows = [
        [job[0], trials, *(f"{d:.1g}" for d in differences), f"{ratio:.2f}"]
        for job, (trials, *differences, ratio) in results.items()
    ]
    ratios = [result[-1] for result in results.values()]
    header = ["campaign", "trials", "suggestions differ by", "answers", "time, now / then"]
    print(harness.markdown(header, rows))
    print(f"Geometric mean of the times' ratios: {np.exp(np.log(ratios).mean()):.3f}")


if __name__ == "__main__":
    main()
