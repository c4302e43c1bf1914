"""What a cheap simulator saves beside a dear one, and what a useless one costs.

The dear simulator is a process model. The cheap one is its shortcut from `benchmarks.priors`, run
as a black box at a tenth of the cost, and the useless one is that shortcut with every decision
mirrored in its range. Each cheap output is the prior of a dear one.

Every arm is a default study with no points given. After each dear run, its recommendation is
judged on the true model. The figure is the cost of all runs until that is feasible and within 1 %.
"""

import copy
import math
from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import harness
from benchmarks.priors import SHORTCUTS
from benchmarks.processes import PROCESSES
from benchmarks.units import true_regret

SEEDS, BUDGET, LEVEL = 10, 40, 1e-2
CHEAP_COST = 0.1  # of a dear run
NAMES = ("snar", "column", "membrane")
ARMS = ("alone", "useful", "useless")


def with_a_cheap_simulator(plant: gbo.Problem) -> gbo.Problem:
    m = copy.deepcopy(plant).decisions[0].model()
    m.rough = pyo.Var(list(m.y), bounds=lambda _, i: m.y[i].bounds)
    cheap = gbo.BlackBox("cheap", [m.x], [m.rough], cost=CHEAP_COST)
    outputs = [gbo.Intermediate(m.y[i], inputs=[m.x], prior=m.rough[i]) for i in m.y]
    return gbo.Problem(m, [m.x], [cheap, gbo.BlackBox("dear", [m.x, m.rough], outputs)])


def run_cheap(name: str, arm: str, plant: gbo.Problem, x: Mapping[str, float]) -> dict[str, float]:
    point = [x[v.name] if arm == "useful" else v.lb + v.ub - x[v.name] for v in plant.decisions]
    return {f"rough[{i}]": float(y) for i, y in enumerate(SHORTCUTS[name](None, *point))}


def cost_to_level(name: str, arm: str, seed: int, budget: int) -> dict[str, float]:
    """The cost, infinite if the budget did not suffice, and the runs of each simulator."""
    case = PROCESSES[name]
    plant = case.problem()
    study = gbo.Study(plant if arm == "alone" else with_a_cheap_simulator(plant), seed=seed)

    def is_there() -> bool:
        try:
            return true_regret(case, plant, study.recommend().x) <= LEVEL
        except gbo.StudyError:
            return False  # nothing to recommend yet

    cheap = dear = 0
    while dear + 1 + CHEAP_COST * cheap <= budget:
        if arm == "alone":
            x = study.ask()
            study.tell(x, case.simulate(x))
        elif (run := study.ask_black_box()).black_box == "dear":
            study.tell(run.inputs, case.simulate(run.inputs), trial=run)
        else:
            study.tell(run.inputs, run_cheap(name, arm, plant, run.inputs), trial=run)
            cheap += 1
            continue
        dear += 1
        if is_there():
            return {"cost": dear + CHEAP_COST * cheap, "dear": dear, "cheap": cheap}
    return {"cost": math.inf, "dear": dear, "cheap": cheap}


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    out = harness.folder(arguments, "fidelities")
    seeds, budget = (range(1), 6) if arguments.quick else (range(SEEDS), BUDGET)
    jobs = [(name, arm, seed, budget) for seed in seeds for name in NAMES for arm in ARMS]
    found, rows = harness.run_jobs(cost_to_level, jobs, out, arguments.jobs), []
    for name in NAMES:
        alone = np.median([found[name, "alone", seed, budget]["cost"] for seed in seeds])
        for arm in ARMS:
            runs = [found[name, arm, seed, budget] for seed in seeds]
            cost, dear, cheap = (np.median([run[key] for run in runs]) for key in runs[0])
            costs = (harness.count(c, budget) for c in (cost, max(run["cost"] for run in runs)))
            ratio = f"{cost / alone:.2f}" if np.isfinite(alone) else ""
            rows.append([PROCESSES[name].title, arm, *costs, f"{dear:g}", f"{cheap:g}", ratio])
    header = ["", "", "cost to 1 %", "worst", "dear runs", "cheap runs", "over the dear one alone"]
    print(harness.markdown(header, rows))


if __name__ == "__main__":
    main()
