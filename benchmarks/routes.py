"""Our solver against Pyomo's stock grey-box route, on the same steps from the same starts.

It needs cyipopt and pynumero_ASL, which `.ci/stock-route` installs.
"""

import itertools
import logging
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

import greybox_bo as gbo
from benchmarks import harness
from benchmarks.problems import CASES
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.optimise.external import IPOPT_OPTIONS, add_scaling

SOLVERS = ("greybox_ipopt", "cyipopt")
SETTINGS = {"defaults": {"max_iter": 150, "sb": "yes"}, "scaled": IPOPT_OPTIONS}
EVALUATIONS = ((6, 7), (24, 25))  # of each pair, one step exploits and one explores
AGREEMENT = 1e-6
CONVERGED = (0, 1)  # IPOPT's codes for "optimal" and "solved to acceptable level"


def moved_aside(study: gbo.Study) -> tuple[Any, list[Any]]:
    """The acquisition model and its decisions, at a start that is not the optimum."""
    nlp = study.acquisition_model()
    x = [nlp.find_component(v.name) for v in study.problem.decisions]
    for v in x:
        v.fix(v.value + 0.03 * ((v.lb + v.ub) / 2 - v.value))
    pyo.SolverFactory("greybox_ipopt").solve(nlp, options={"max_iter": 100})
    for v in x:
        v.unfix()
    return nlp, x


def solved(nlp: Any, x: list[Any], solver: str, **options: Any) -> tuple[float, list[float]] | None:
    """The objective and the decisions on the unit box, or None. Leaves the model as it was."""
    start = [(v, v.value) for v in nlp.component_data_objects(pyo.Var)]
    for box in nlp.component_data_objects(ExternalGreyBoxBlock):
        start += [(v, v.value) for v in (*box.inputs.values(), *box.outputs.values())]
    code = pyo.SolverFactory(solver).solve(nlp, options=options).solver.return_code
    found = pyo.value(nlp.acquisition.objective), [(v() - v.lb) / (v.ub - v.lb) for v in x]
    for v, value in start:
        v.set_value(value, skip_validation=True)
    return found if code in CONVERGED else None


def both(name: str, evaluations: int, method: str, seed: int) -> dict[str, list[Any]]:
    """For each setting, what each solver found."""
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    study = gbo.Study(CASES[name].problem(), method, seed=seed)
    study.optimize(CASES[name].simulate, evaluations)
    nlp, x = moved_aside(study)
    found = {}
    for setting, options in SETTINGS.items():
        if setting == "scaled":
            add_scaling(nlp, CompiledModel(nlp))
        found[setting] = [solved(nlp, x, solver, **options) for solver in SOLVERS]
    return found


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    out, seeds = harness.folder(arguments, "routes"), range(1 if arguments.quick else 3)
    rows, gaps = [], []
    for name, counts in itertools.product(("reactor_flash", "photobioreactor"), EVALUATIONS):
        jobs = list(itertools.product([name], counts, ("bois", "opbo"), seeds))
        results = harness.run_jobs(both, jobs, out, arguments.jobs).values()
        rows.append([CASES[name].title, "{} and {}".format(*counts), len(jobs)])
        for setting in SETTINGS:
            pairs = [result[setting] for result in results]
            rows[-1].append(" / ".join(str(sum(bool(p[i]) for p in pairs)) for i in (0, 1)))
            gaps += [abs(ours[0] / stock[0] - 1) for ours, stock in filter(all, pairs)]
    print(harness.markdown(["", "evaluations", "models", *SETTINGS], rows))
    apart = ", ".join(f"{gap:.0e}" for gap in np.sort(gaps) if gap > AGREEMENT) or "none"
    print(f"Both converged in {len(gaps)} pairs. Objectives more than {AGREEMENT} apart: {apart}")


if __name__ == "__main__":
    main()
