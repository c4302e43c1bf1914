"""What numbers that describe a choice's options save, and what useless ones cost.

A batch makes B by A -> B -> C, in one of 20 made-up solvents. The first rate peaks at some
polarity, and the second grows with the basicity. Each solvent also has a small effect of its own on
both, which no descriptor explains. Each seed draws its own solvents. Useless descriptors are
another draw.

Every arm is a default study with no points given. The figure is the runs until one is within 1 % of
the optimum, which comes from the true model, solvent by solvent.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize
from scipy.special import exprel

import greybox_bo as gbo
from benchmarks import harness
from benchmarks.problems import Case

SEEDS, BUDGET, LEVEL = 10, 60, 1e-2
SOLVENTS = [f"solvent {i}" for i in range(20)]
OWN_EFFECT = 0.05  # the standard deviation of a solvent's own part in the logarithm of a rate
KELVIN, HOURS = (310, 390), (0.5, 6)
ARMS = {
    "bare": "the bare choice",
    "useful": "useful descriptors in its place",
    "useful_beside": "useful descriptors beside it",
    "useless": "useless descriptors in its place",
    "useless_beside": "useless descriptors beside it",
}


def profit(made: Any, kelvin: Any, hours: Any) -> Any:
    return 100 * made - 0.1 * (kelvin - 300) - 2 * hours


class Solvents:
    """Each array has a row for each solvent, and two columns."""

    def __init__(self, seed: int) -> None:
        rng, shape = np.random.default_rng(seed), (len(SOLVENTS), 2)
        self.useful, self.useless = rng.random(shape), rng.random(shape)
        self.own = OWN_EFFECT * rng.standard_normal(shape)

    def made(self, row: int, kelvin: float, hours: float) -> float:
        (polarity, basicity), own = self.useful[row], self.own[row]
        coldness = 1 / kelvin - 1 / 350
        making = 1.2 * math.exp(own[0] - 6 * (polarity - 0.65) ** 2 - 5000 * coldness)
        losing = 0.05 * math.exp(own[1] + 2.5 * basicity - 7000 * coldness)
        slower, gap = min(making, losing), abs(making - losing)
        return float(making * hours * math.exp(-slower * hours) * exprel(-gap * hours))

    def simulate(self, x: Mapping[str, Any]) -> dict[str, float]:
        return {"made": self.made(SOLVENTS.index(x["solvent"]), x["kelvin"], x["hours"])}

    def optimum(self, row: int) -> float:
        def loss(point: np.ndarray) -> float:
            return -profit(self.made(row, *point), *point)

        starts = [(kelvin, hours) for kelvin in (330, 370) for hours in (1, 4)]
        return -min(minimize(loss, start, bounds=[KELVIN, HOURS]).fun for start in starts)

    def problem(self, arm: str) -> gbo.Problem:
        m = pyo.ConcreteModel()
        m.solvent = pyo.Var(SOLVENTS, domain=pyo.Binary)
        m.kelvin, m.hours = pyo.Var(bounds=KELVIN), pyo.Var(bounds=HOURS)
        m.made = pyo.Var(bounds=(0, 1))
        m.profit = pyo.Objective(expr=profit(m.made, m.kelvin, m.hours), sense=pyo.maximize)
        inputs = [m.kelvin, m.hours]
        if arm == "bare" or arm.endswith("beside"):
            inputs.append(m.solvent)
        if arm != "bare":
            table = self.useful if arm.startswith("useful") else self.useless
            for name, column in zip(("polarity", "basicity"), table.T.tolist(), strict=True):
                value = sum(v * m.solvent[s] for s, v in zip(SOLVENTS, column, strict=True))
                m.add_component(name, pyo.Expression(expr=value))
                inputs.append(m.component(name))
        decisions = [gbo.Choice(m.solvent), m.kelvin, m.hours]
        return gbo.Problem(m, decisions, [gbo.Intermediate(m.made, inputs=inputs)])


def runs_to_level(arm: str, seed: int, budget: int) -> float:
    solvents = Solvents(seed)
    optimum = max(map(solvents.optimum, range(len(SOLVENTS))))
    case = Case("Solvents", lambda: solvents.problem(arm), solvents.simulate, optimum)
    run = harness.timed_run(case, gbo.Study(case.problem(), seed=seed), [], budget, LEVEL)
    return harness.evaluations_to(run["regret"], LEVEL)


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    out = harness.folder(arguments, "descriptors")
    seeds, budget = (range(1), 8) if arguments.quick else (range(SEEDS), BUDGET)
    jobs = [(arm, seed, budget) for arm in ARMS for seed in seeds]
    found, rows = harness.run_jobs(runs_to_level, jobs, out, arguments.jobs), []
    bare = np.median([found["bare", seed, budget] for seed in seeds])
    for arm, title in ARMS.items():
        runs = [found[arm, seed, budget] for seed in seeds]
        counts = (harness.count(n, budget) for n in (np.median(runs), max(runs)))
        ratio = f"{np.median(runs) / bare:.2f}" if np.isfinite(bare) else ""
        rows.append([title, *counts, np.isfinite(runs).sum(), ratio])
    header = ["", "runs to 1 %", "worst", "seeds that get there", "over the bare choice"]
    print(harness.markdown(header, rows))


if __name__ == "__main__":
    main()
