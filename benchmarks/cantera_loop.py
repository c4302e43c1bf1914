"""The ammonia loop: calls to 0.1 %, with the reactor alone and with the loop closed by hand.

`python -m benchmarks cantera_loop --optimum` recomputes OPTIMUM by brute force.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

import greybox_bo as gbo
from benchmarks import harness, local, rivals
from benchmarks.problems import Case, Point
from examples import ammonia_loop

OPTIMUM = 473.587  # USD/h, at T 651.2, P 111.5, ratio 1.940, T_condenser 270, purge 0.001703
LEVEL = 1e-3
SEEDS = 10
CALLS = 25  # the target
MOST_CALLS = 40  # for the reactor alone, if the target is missed
EVALUATIONS = {"decisions": 80, "cobyqa": 150}  # the most, of the closed loop
TITLES = {"decisions": "our search", "cobyqa": "COBYQA"}
BY_HAND, EXACT = 1e-4, 1e-7  # relative tolerances on the conversion
MOST_PASSES = 50
SCREENED, STARTS = 64, 6  # of the brute force
INLET = ["T", "P", *(f"inlet[{name}]" for name in ammonia_loop.STOICHIOMETRY)]


def whole_plant() -> gbo.Problem:
    """The conversion of the closed loop, learned from the decisions."""
    m = ammonia_loop.flowsheet()
    return gbo.Problem(m, [m.T, m.P, m.ratio, m.T_condenser, m.purge], [m.conversion])


class ClosedLoop:
    """Decisions -> conversion, by Wegstein's method, which with one tear is the secant method.

    It is as cheap as we could make it. The tear is the conversion alone, since the balances give
    all flows from that. Each solution starts from the last one's conversion and slope.
    """

    def __init__(self, tolerance: float) -> None:
        self.problem, self.tolerance = whole_plant(), tolerance
        self.calls: list[int] = []  # of the reactor, for each solution
        self._conversion, self._slope = 0.1, -1.0

    def __call__(self, x: Point) -> Point:
        guess, slope, last = self._conversion, self._slope, None
        for passes in range(1, MOST_PASSES + 1):
            state = self.problem.evaluate(x, {"conversion": guess})
            gap = ammonia_loop.reactor({name: state[name] for name in INLET})["conversion"] - guess
            if last is not None:
                secant = (gap - last[1]) / (guess - last[0])
                slope = secant if secant < 0 else -0.1  # else it would step against the gap
            step = -gap / slope
            last, guess = (guess, gap), float(np.clip(guess + step, guess / 3, guess * 3))
            if abs(step) <= self.tolerance * guess:
                self._conversion, self._slope = guess, slope
                self.calls.append(passes)
                return {"conversion": guess}
        raise RuntimeError(f"The loop did not close in {MOST_PASSES} passes at {x}.")

    def profit(self, x: Point) -> float:
        return self.problem.evaluate(x, self(x)).objective


def case(simulate: Callable[[Point], Point]) -> Case:
    return Case("Ammonia loop", whole_plant, simulate, OPTIMUM, logged=(4,))


def brute_force() -> None:
    """SLSQP on the true closed loop, from good and bad points of a Sobol sample."""
    loop = ClosedLoop(EXACT)
    box = rivals.UnitBox(case(loop))
    sample = qmc.Sobol(len(box.names), seed=0).random(SCREENED)
    profits = np.array([loop.profit(box.named(unit)) for unit in sample])
    print("least, median and most in the sample:", np.percentile(profits, [0, 50, 100]).round(1))
    for start in np.argsort(profits)[np.linspace(0, SCREENED - 1, STARTS, dtype=int)]:
        found = minimize(
            lambda unit: -loop.profit(box.named(unit)) / profits.max(),
            sample[start],
            method="SLSQP",
            bounds=[(0, 1)] * len(box.names),
            options={"eps": 1e-4, "ftol": 1e-9},
        )
        x = box.named(found.x)
        print(f"{loop.profit(x):.4f}", {name: float(f"{value:.4g}") for name, value in x.items()})


def regret(truth: ClosedLoop, x: Point) -> float:
    return 1 - truth.profit(x) / OPTIMUM


def alone(seed: int, target: int) -> dict[str, Any]:
    """The true regret of the recommendation after each call, and the study at the target."""
    study, truth = gbo.Study(ammonia_loop.problem(), seed=seed), ClosedLoop(EXACT)
    result: dict[str, Any] = {"regret": []}
    for calls in range(1, MOST_CALLS + 1):
        study.optimize({"reactor": ammonia_loop.reactor}, calls)
        try:
            answer = study.recommend()
        except gbo.StudyError:  # too few runs for a model
            result["regret"].append(np.inf)
            continue
        result["regret"].append(regret(truth, answer.x))
        if calls == target:
            result["best"] = study.best is not None
            result["error"], result["std"] = answer.objective - truth.profit(answer.x), answer.std
        if calls >= target and (min(result["regret"]) <= LEVEL or target < CALLS):
            break
    return result | {"calls": harness.evaluations_to(result["regret"], LEVEL), "spent": calls}


def by_hand(method: str, seed: int, budget: int) -> dict[str, float]:
    """The evaluations of the closed loop, and the reactor calls in them, until 0.1 %.

    Our search is judged by its recommendation too, as it is with the reactor alone.
    """
    loop, truth = ClosedLoop(BY_HAND), ClosedLoop(EXACT)
    if method == "cobyqa":
        regrets = local.cobyqa(case(loop), harness.random_points(loop.problem, 1, seed), budget)
    else:
        study, regrets = gbo.Study(whole_plant(), seed=seed), []
        while len(regrets) < budget and min(regrets, default=np.inf) > LEVEL:
            x = study.ask()
            study.tell(x, loop(x))
            points = [x, study.recommend().x] if len(regrets) > 1 else [x]
            regrets.append(min(regret(truth, point) for point in points))
    needed = harness.evaluations_to(regrets, LEVEL)
    calls = sum(loop.calls[: int(needed)]) if np.isfinite(needed) else np.inf
    return {"evaluations": needed, "calls": calls, "spent": sum(loop.calls)}


def row(title: str, results: list[dict[str, Any]]) -> list[str]:
    calls = [result["calls"] for result in results]
    missed = [result["spent"] for result in results if not np.isfinite(result["calls"])]
    median = harness.count(np.median(calls), min(missed, default=0))
    return [title, median, f"{len(results) - len(missed)} of {len(results)}"]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--optimum", action="store_true", help="only recompute the optimum")
    arguments = parser.parse_args()
    if arguments.optimum:
        return brute_force()
    out = harness.folder(arguments, "cantera_loop")
    seeds, target = (range(1), 10) if arguments.quick else (range(SEEDS), CALLS)

    def run(function: Callable[..., Any], jobs: list[harness.Job]) -> list[Any]:
        return list(harness.run_jobs(function, jobs, out, arguments.jobs).values())

    units = run(alone, [(seed, target) for seed in seeds])
    rows = [row("the reactor alone", units)]
    for method, title in TITLES.items():
        budget = target if arguments.quick else EVALUATIONS[method]
        rows.append(row(f"by hand, {title}", run(by_hand, [(method, s, budget) for s in seeds])))
    print(harness.markdown(["", "median calls to 0.1 %", "runs that reach it"], rows))
    final = [result["regret"][target - 1] for result in units]
    print(f"After {target} calls the regret is {np.median(final):.1e}, at worst {max(final):.1e}.")
    print(f"`best` exists in {sum(result['best'] for result in units)} of {len(units)} runs.")
    covered = sum(abs(result["error"]) <= 2 * result["std"] for result in units)
    print(f"The true profit is within 2 deviations of the predicted one in {covered}.")


if __name__ == "__main__":
    main()
