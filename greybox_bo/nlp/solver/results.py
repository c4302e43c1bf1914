"""IPOPT's last iterate in Pyomo's terms: a results object, values and suffixes."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Ending

from greybox_bo.nlp import ipopt
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.translation.compiled import RowSource
from greybox_bo.nlp.types import Var

MULTIPLIER_SUFFIXES = ("dual", "rc", "ipopt_zL_in", "ipopt_zU_in", "ipopt_zL_out", "ipopt_zU_out")
# By IPOPT's status: Pyomo's word, the number that the executable reports, and a message.
_ENDINGS = {
    0: (Ending.optimal, 0, "Optimal solution found"),
    1: (Ending.optimal, 1, "Solved to the acceptable level"),
    2: (Ending.infeasible, 200, "Converged to a locally infeasible point"),
    3: (Ending.minStepLength, 500, "The search direction became too small"),
    4: (Ending.unbounded, 300, "The iterates diverge; the problem may be unbounded"),
    5: (Ending.userInterrupt, 502, "Stopped by the callback"),
    6: (Ending.optimal, 2, "Feasible point found for a square problem"),
    -1: (Ending.maxIterations, 400, "Maximum number of iterations exceeded"),
    -2: (Ending.noSolution, 501, "The restoration phase failed"),
    -3: (Ending.solverFailure, 502, "Error in the step computation"),
    -4: (Ending.maxTimeLimit, 401, "Maximum CPU time exceeded"),
    -5: (Ending.maxTimeLimit, 402, "Maximum wall time exceeded"),
    -10: (Ending.invalidProblem, 502, "Too few degrees of freedom"),
    -11: (Ending.invalidProblem, 502, "Invalid problem, such as crossed bounds"),
    -13: (Ending.internalSolverError, 502, "A function or derivative is NaN or infinite"),
}
_OTHER_ENDING = (Ending.internalSolverError, 502, "Internal error in IPOPT")

_Owner = Var | RowSource  # of a multiplier
# A suffix's name, its components, IPOPT's multipliers, and the sign that makes them AMPL's.
_Multipliers = tuple[str, list[_Owner], np.ndarray, float]


class BoxDuals(dict[str, float]):
    """A grey box's duals by cyipopt's names. The bare name of an output or equation works too."""

    def __init__(self) -> None:
        self.full_names: dict[str, str] = {}

    def __missing__(self, name: str) -> float:
        return self[self.full_names[name]]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.full_names

    def get(self, name: str, default: object = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)


def start(nlp: FullSpaceNlp) -> ipopt.Iterate:
    """The model's values, with its multipliers for `warm_start_init_point`."""
    point = ipopt.Iterate.at(nlp.get_primals(), len(nlp.constraint_bounds[0]))
    for name, components, array, sign in _multipliers(nlp, point, "in"):
        suffix = nlp.compiled.block.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.export_enabled():
            array[:] = [sign * suffix.get(c, 0) if hasattr(c, "ctype") else 0 for c in components]
    return point


def summary(nlp: FullSpaceNlp, point: ipopt.Iterate, seconds: float, detail: str) -> SolverResults:
    """Results as from "ipopt", "ipopt_v2" and "cyipopt". A `detail` replaces the message."""
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name = nlp.compiled.block.name
    problem.sense = pyo.minimize if nlp.sign > 0 else pyo.maximize
    setattr(problem, "upper_bound" if nlp.sign > 0 else "lower_bound", nlp.sign * point.objective)
    problem.number_of_objectives = 1
    problem.number_of_constraints = len(point.multipliers)
    problem.number_of_variables = problem.number_of_continuous_variables = len(point.x)
    problem.number_of_binary_variables = problem.number_of_integer_variables = 0
    solver.return_code, solver.error_rc = point.status, 0
    solver.termination_condition, solver.id, message = _ENDINGS.get(point.status, _OTHER_ENDING)
    solver.message = solver.termination_message = detail or message
    solver.status = Ending.to_solver_status(solver.termination_condition)
    if solver.status == SolverStatus.ok and point.status not in ipopt.SOLVED:
        solver.status = SolverStatus.warning
    solver.iterations = point.iterations
    solver.time = solver.wallclock_time = seconds
    results.timing_info = {"wall_time": seconds}
    return results


def attach(nlp: FullSpaceNlp, point: ipopt.Iterate, results: SolverResults) -> None:
    """Store the iterate in `results`, for `model.solutions.load_from`."""
    solution, results._smap = _solution(nlp, point)
    results.solution.insert(solution)


def load(nlp: FullSpaceNlp, point: ipopt.Iterate) -> None:
    """Write the iterate into the model's Vars and into the suffixes that it imports."""
    model = nlp.compiled.block
    StaleFlagManager.mark_all_as_stale()
    nlp.compiled.load(_values(nlp, point))
    StaleFlagManager.mark_all_as_stale(delayed=True)
    suffixes = dict(active_import_suffix_generator(model))
    for name, components, values in _duals(nlp, point):
        if name not in suffixes:
            continue
        suffixes[name].clear()
        for component, value in zip(components, values, strict=True):
            if isinstance(component, tuple):
                duals = suffixes[name].setdefault(component[0], BoxDuals())
                duals.full_names[component[1]] = full_name = nlp.name_of(component)
                duals[full_name] = value
            elif component is not None:
                suffixes[name][component] = value
    if isinstance(model, pyo.Model):  # for `model.solutions.store_to(results)`
        solution, symbols = _solution(nlp, point)
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        model.solutions.add_solution(solution, id(symbols))


def _values(nlp: FullSpaceNlp, point: ipopt.Iterate) -> np.ndarray:
    values = nlp.values.copy()
    values[nlp.free] = point.x
    return values


def _multipliers(nlp: FullSpaceNlp, point: ipopt.Iterate, way: str) -> list[_Multipliers]:
    variables = nlp.variable_sources()
    return [
        ("dual", nlp.constraint_sources(), point.multipliers, -nlp.sign),
        (f"ipopt_zL_{way}", variables, point.lower_multipliers, nlp.sign),
        (f"ipopt_zU_{way}", variables, point.upper_multipliers, -nlp.sign),
    ]


def _duals(nlp: FullSpaceNlp, point: ipopt.Iterate) -> list[tuple[str, list[_Owner], list[float]]]:
    """(suffix name, components, values) for each suffix that a solve can fill."""
    costs = point.lower_multipliers - point.upper_multipliers
    kinds = [*_multipliers(nlp, point, "out"), ("rc", nlp.variable_sources(), costs, nlp.sign)]
    return [(name, parts, (sign * array).tolist()) for name, parts, array, sign in kinds]


def _solution(nlp: FullSpaceNlp, point: ipopt.Iterate) -> tuple[Solution, SymbolMap]:
    symbols, solution, values = SymbolMap(), Solution(), _values(nlp, point).tolist()
    solved = point.status in ipopt.SOLVED
    solution.status = SolutionStatus.optimal if solved else SolutionStatus.other
    for slot, variable in nlp.compiled.variables.items():
        symbols.addSymbol(variable, f"v{slot}")
        solution.variable[f"v{slot}"] = {"Value": values[slot]}
    for name, components, duals in _duals(nlp, point):
        for i, (component, value) in enumerate(zip(components, duals, strict=True)):
            if not hasattr(component, "ctype"):
                continue
            if name == "dual":
                symbols.addSymbol(component, f"c{i}")
                solution.constraint[f"c{i}"] = {"Dual": value}
            else:
                solution.variable[symbols.getSymbol(component)][name] = value
    return solution, symbols
