"""One BO step as a Pyomo model: add a constraint, solve it, and read off the next experiment."""

import pyomo.environ as pyo

import greybox_bo as gbo
from flowsheets import reactor_flash

HOTTEST = 800  # K: the furnace is being repaired
LARGEST_LIFT = 150  # bar, across the recycle compressor


def next_experiment(study: gbo.Study) -> dict[str, float]:
    nlp = study.acquisition_model()  # the flowsheet's own names, and a block `acquisition`
    nlp.T_rx.setub(HOTTEST)
    nlp.lift = pyo.Constraint(expr=nlp.P_rx - nlp.P_s <= LARGEST_LIFT * pyo.units.bar)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(nlp))
    print(
        f"{type(study.method).__name__} hopes for {pyo.value(nlp.acquisition.objective):.0f} USD/h"
    )
    return {v.name: nlp.find_component(v.name).value for v in study.problem.decisions}


def main() -> list[dict[str, float]]:
    experiments = []
    for method in ("bois", "opbo"):
        study = gbo.Study(reactor_flash.problem(), method, seed=0)
        study.optimize(reactor_flash.simulate, budget=10)
        x = next_experiment(study)
        trial = study.tell(x, reactor_flash.simulate(x))
        print("  at", {name: round(value, 2) for name, value in x.items()})
        print(f"  and gets {trial.objective:.0f} USD/h")
        experiments.append(x)
    return experiments


if __name__ == "__main__":
    main()
