"""The solver that ours is compared with: Pyomo's .nl writer, PyNumero's reader and cyipopt.

`SolverFactory("cyipopt")` takes neither an indexed block's members nor IDAES's keywords, so tests
would fail with it for reasons that say nothing about the solve. This class takes both.
"""

import tempfile
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import CyIpoptSolver
from pyomo.contrib.pynumero.interfaces.ampl_nlp import AslNLP
from pyomo.contrib.pynumero.interfaces.cyipopt_interface import CyIpoptNLP
from pyomo.core.base.suffix import SuffixFinder
from pyomo.opt import SolverResults, TerminationCondition
from pyomo.repn.plugins.nl_writer import NLWriter

NOT_FOR_CYIPOPT = ("linear_solver", "halt_on_ampl_error")  # it has only MUMPS, and no AMPL driver
ENDINGS = {
    0: TerminationCondition.optimal,
    1: TerminationCondition.optimal,
    6: TerminationCondition.optimal,
    2: TerminationCondition.infeasible,
    -1: TerminationCondition.maxIterations,
}


class Reference:
    """Stands in for "ipopt"."""

    name = "cyipopt"
    WRITER = {"scale_model": False, "linear_presolve": False}

    def __init__(self, options=(), writer_config=(), **_):
        self.options = Bunch(**dict(options))
        self.config = Bunch()
        self.config["writer_config"] = self.WRITER | dict(writer_config)

    def available(self, exception_flag=False):
        return True

    def solve(self, model, options=None, tee=False, **_):
        options = {**self.options, **dict(options or {})}
        options = {name: value for name, value in options.items() if name not in NOT_FOR_CYIPOPT}
        model.add_component("_no_cost", pyo.Objective(expr=0))  # PyNumero wants exactly one
        if len(list(model.component_data_objects(pyo.Objective, active=True))) > 1:
            model._no_cost.deactivate()
        try:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "model.nl"
                with path.open("w") as stream:
                    written = NLWriter().write(model, stream, **self.config["writer_config"])
                status = _solve(path, written, options, tee) if written.variables else 0
        finally:
            model.del_component("_no_cost")
        for variable, expression in written.eliminated_vars:
            variable.set_value(pyo.value(expression), skip_validation=True)
        results = SolverResults()
        ending = results.solver.termination_condition = ENDINGS.get(
            status, TerminationCondition.other
        )
        results.solver.status = TerminationCondition.to_solver_status(ending)
        results.solver.message = f"IPOPT's status is {status}"
        return results


class ReferenceV2(Reference):
    """Stands in for "ipopt_v2"."""

    WRITER = {"scale_model": True, "linear_presolve": True}


def _solve(path, written, options, tee):
    problem = CyIpoptNLP(AslNLP(str(path)))
    if options.get("nlp_scaling_method") == "user-scaling" and not written.scaling:
        find = SuffixFinder("scaling_factor", 1.0).find
        factors = (
            [find(part) for part in parts] for parts in (written.variables, written.constraints)
        )
        problem.set_problem_scaling(find(written.objectives[0]), *factors)
    x, info = CyIpoptSolver(problem, {"honor_original_bounds": "yes"} | options).solve(tee=tee)
    values = x / written.scaling.variables if written.scaling else x
    for variable, value in zip(written.variables, values, strict=True):
        variable.set_value(float(value), skip_validation=True)
    return info["status"]
