"""`SolverFactory("greybox_ipopt")`: options in, results and duals out."""

import logging
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolverResults, SolverStatus, TerminationCondition

from greybox_bo.errors import SolverError, UnsupportedModelError
from greybox_bo.nlp import feasible_path, ipopt
from greybox_bo.nlp.compiled import CompiledModel
from greybox_bo.nlp.full_space import FullSpaceNlp

logger = logging.getLogger(__name__)

NAME = "greybox_ipopt"
CONSTRAINT_TOLERANCE = 1e-6  # for constraints in which every variable is fixed
LARGEST_GRADIENT = 100.0  # IPOPT's default for nlp_scaling_max_gradient
INFEASIBLE, INVALID_OPTION = 2, -12
STOPPED = (5, -4, -5)  # by the callback or the clock
FIRST_ATTEMPT = 200  # iterations in full space, where there is a feasible path to fall back on

_ENDINGS = {
    0: (TerminationCondition.optimal, "Optimal solution found"),
    1: (TerminationCondition.optimal, "Solved to the acceptable level"),
    INFEASIBLE: (TerminationCondition.infeasible, "Converged to a locally infeasible point"),
    3: (TerminationCondition.minStepLength, "The search direction became too small"),
    4: (TerminationCondition.unbounded, "The iterates diverge; the problem may be unbounded"),
    5: (TerminationCondition.userInterrupt, "Stopped by the callback"),
    6: (TerminationCondition.optimal, "Feasible point found for a square problem"),
    -1: (TerminationCondition.maxIterations, "Maximum number of iterations exceeded"),
    -2: (TerminationCondition.noSolution, "The restoration phase failed"),
    -3: (TerminationCondition.solverFailure, "Error in the step computation"),
    -4: (TerminationCondition.maxTimeLimit, "Maximum CPU time exceeded"),
    -5: (TerminationCondition.maxTimeLimit, "Maximum wall time exceeded"),
    -10: (TerminationCondition.invalidProblem, "Too few degrees of freedom"),
    -11: (TerminationCondition.invalidProblem, "Invalid problem, such as crossed bounds"),
    -13: (TerminationCondition.internalSolverError, "A function or derivative is NaN or infinite"),
}
_OTHER_ENDING = (TerminationCondition.internalSolverError, "Internal error in IPOPT")
_HSL_SOLVERS = ("ma27", "ma57", "ma77", "ma86", "ma97")


@pyo.SolverFactory.register(NAME, doc="In-process IPOPT for Pyomo NLPs with grey-box blocks")
class GreyboxIpopt:
    """Keeps the translation of the last model, and reuses it while the structure is the same."""

    name = NAME

    CONFIG = ConfigDict(NAME)
    CONFIG.declare("options", ConfigDict(implicit=True, description="IPOPT's options"))
    CONFIG.declare("tee", ConfigValue(False, bool, "Show IPOPT's log"))
    CONFIG.declare("load_solutions", ConfigValue(True, bool, "Load the result into the model"))
    CONFIG.declare("timelimit", ConfigValue(None, float, "Wall-clock limit in seconds"))
    CONFIG.declare("logfile", ConfigValue(None, str, "Write IPOPT's log to this file"))
    CONFIG.declare("return_nlp", ConfigValue(False, bool, "Return (results, nlp), as cyipopt"))
    CONFIG.declare("intermediate_callback", ConfigValue(None, None, "Called as by cyipopt"))
    CONFIG.declare("halt_on_evaluation_error", ConfigValue(None, None, "Raise a grey box's"))
    CONFIG.declare("writer_config", ConfigDict(implicit=True, description="Only scale_model acts"))
    for _name in ("symbolic_solver_labels", "keepfiles"):
        CONFIG.declare(_name, ConfigValue(None, None, "For solvers that write files; none is"))

    def __init__(self, **settings: Any) -> None:
        self.config = self.CONFIG(settings)
        self._nlp: FullSpaceNlp | None = None

    @property
    def options(self) -> ConfigDict:
        return self.config.options

    @options.setter
    def options(self, options: Mapping[str, Any]) -> None:
        self.config.options = dict(options.items())

    def available(self, exception_flag: bool = False) -> bool:
        try:
            ipopt.library()
        except SolverError:
            if exception_flag:
                raise
            return False
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return ipopt.version()

    def __enter__(self) -> "GreyboxIpopt":
        return self

    def __exit__(self, *exception: object) -> None:
        self._nlp = None

    def solve(self, model: Any, **settings: Any) -> Any:
        """Solve a Pyomo block. Keywords override `config` for this call."""
        started = time.perf_counter()
        given = {**self.options.value(), **dict((settings.pop("options", None) or {}).items())}
        config = self.config(settings, preserve_implicit=True)
        options = _ipopt_options(given, config)
        nlp = self._translated(model)
        nlp.refresh(exact_hessian=options.get("hessian_approximation") != "limited-memory")
        if not nlp.has_hessian:
            options["hessian_approximation"] = "limited-memory"
        point = _start(nlp)
        broken = nlp.broken_constant(CONSTRAINT_TOLERANCE)
        if broken is not None or not len(nlp.free):
            holds = np.all(np.abs(nlp.evaluate_constraints()) <= CONSTRAINT_TOLERANCE)
            point.status = 0 if broken is None and holds else INFEASIBLE
            point.objective = nlp.evaluate_objective()
        elif feasible_path.marked(model):
            start = nlp.values.copy()
            _run(nlp, point, {"max_iter": FIRST_ATTEMPT} | options, config)
            if point.status not in (*ipopt.SOLVED, *STOPPED):
                point = feasible_path.solve(nlp, start, options, config.tee) or point
        else:
            _run(nlp, point, options, config)
        results = _results(nlp, point, time.perf_counter() - started)
        if broken is not None:
            results.solver.message = f"'{broken}' has no free variable and does not hold"
        _attach_solution(nlp, point, results, config.load_solutions)
        return (results, nlp) if config.return_nlp else results

    def _translated(self, model: Any) -> FullSpaceNlp:
        if not hasattr(model, "component_data_objects") or not model.is_constructed():
            raise UnsupportedModelError(
                f"{NAME} solves a constructed Pyomo block, not {type(model).__name__}. "
                "Pass a ConcreteModel, or the result of create_instance()."
            )
        if self._nlp is None or not self._nlp.compiled.is_current(model):
            self._nlp = FullSpaceNlp(CompiledModel(model, prune=True))
        for variable in self._nlp.compiled.variables.values():
            if not variable.fixed and not variable.is_continuous():
                raise UnsupportedModelError(
                    f"variable '{variable.name}' is discrete, and {NAME} solves continuous "
                    "problems. Fix it, or relax its domain to Reals."
                )
        return self._nlp


def _ipopt_options(given: dict[str, Any], config: ConfigDict) -> dict[str, Any]:
    options: dict[str, Any] = {"honor_original_bounds": "yes"}
    if config.timelimit is not None:
        options["max_wall_time"] = config.timelimit
    if config.logfile is not None:
        options |= {"output_file": config.logfile, "file_print_level": 5}  # else print_level's, 0
    options |= given
    if options.get("linear_solver") in _HSL_SOLVERS and "hsllib" not in options:
        # IDAES asks for these by default, and no wheel may ship them.
        logger.info("%s is not included; using MUMPS", options.pop("linear_solver"))
    # This one belongs to the AMPL driver of the ipopt executable.
    options.pop("halt_on_ampl_error", None)
    return options


def _start(nlp: FullSpaceNlp) -> ipopt.Iterate:
    """The model's values, with its multipliers for `warm_start_init_point`."""
    point = ipopt.Iterate.at(nlp.get_primals(), len(nlp.constraint_bounds[0]))
    for name, components, array, sign in _multipliers(nlp, point, "in"):
        suffix = nlp.compiled.block.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.export_enabled():
            array[:] = [sign * suffix.get(c, 0) if hasattr(c, "ctype") else 0 for c in components]
    return point


def _multipliers(nlp: FullSpaceNlp, point: ipopt.Iterate, way: str) -> list[tuple[Any, ...]]:
    """(suffix name, components, IPOPT's multipliers, the sign that makes them AMPL's)."""
    variables = [nlp.compiled.variables.get(slot) for slot in nlp.free.tolist()]
    return [
        ("dual", nlp.constraint_sources(), point.multipliers, -nlp.sign),
        (f"ipopt_zL_{way}", variables, point.lower_multipliers, nlp.sign),
        (f"ipopt_zU_{way}", variables, point.upper_multipliers, -nlp.sign),
    ]


def _run(nlp: FullSpaceNlp, point: ipopt.Iterate, options: dict[str, Any], config: Any) -> None:
    callback = config.intermediate_callback
    method, scaling = options.get("nlp_scaling_method", "gradient-based"), None
    if method == "user-scaling" or config.writer_config.value().get("scale_model"):
        scaling = nlp.scaling()
        if method == "gradient-based":
            # Pyomo's writer scales the model first, and IPOPT then scales what it is given.
            largest = float(options.get("nlp_scaling_max_gradient", LARGEST_GRADIENT))
            scaling = nlp.with_gradients_capped(*scaling, largest)
        options = options | {"nlp_scaling_method": "user-scaling"}
    ipopt.solve(
        nlp,
        point,
        nlp.bounds,
        nlp.constraint_bounds,
        options,
        scaling,
        (lambda *progress: callback(nlp, *progress)) if callback else None,
        config.tee,
        bool(config.halt_on_evaluation_error),
    )
    if point.status == INVALID_OPTION:
        raise SolverError(f"IPOPT cannot run with the options {options}. Use tee=True to see why.")


def _results(nlp: FullSpaceNlp, point: ipopt.Iterate, seconds: float) -> SolverResults:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name = nlp.compiled.block.name
    problem.sense = pyo.minimize if nlp.sign > 0 else pyo.maximize
    setattr(problem, "upper_bound" if nlp.sign > 0 else "lower_bound", nlp.sign * point.objective)
    problem.number_of_objectives = 1
    problem.number_of_constraints = len(point.multipliers)
    problem.number_of_variables = problem.number_of_continuous_variables = len(point.x)
    solver.name = NAME
    solver.return_code = point.status
    solver.termination_condition, solver.message = _ENDINGS.get(point.status, _OTHER_ENDING)
    solver.status = TerminationCondition.to_solver_status(solver.termination_condition)
    if solver.status == SolverStatus.ok and point.status not in ipopt.SOLVED:
        solver.status = SolverStatus.warning
    solver.iterations = point.iterations
    solver.wallclock_time = seconds
    return results


def _attach_solution(nlp: FullSpaceNlp, point: ipopt.Iterate, results: Any, load: bool) -> None:
    """Load the last iterate, or store it in `results` for `model.solutions.load_from`."""
    model = nlp.compiled.block
    duals = [
        (name, component, float(sign * value))
        for name, components, array, sign in _multipliers(nlp, point, "out")
        for component, value in zip(components, array, strict=True)
        if component is not None
    ]
    values = nlp.values.copy()
    values[nlp.free] = point.x
    if not load:
        symbols, solution = SymbolMap(), Solution()
        for slot, variable in nlp.compiled.variables.items():
            symbols.addSymbol(variable, f"v{slot}")
            solution.variable[f"v{slot}"] = {"Value": float(values[slot])}
        for i, (name, component, value) in enumerate(duals):
            if name != "dual":
                solution.variable[symbols.getSymbol(component)][name] = value
            elif not isinstance(component, tuple):
                symbols.addSymbol(component, f"c{i}")
                solution.constraint[f"c{i}"] = {"Dual": value}
        results._smap = symbols
        results.solution.insert(solution)
    elif results.solver.status != SolverStatus.error:
        nlp.compiled.load(values)
        suffixes = dict(active_import_suffix_generator(model))
        for name in {name for name, _, _ in duals} & suffixes.keys():
            suffixes[name].clear()
        for name, component, value in duals:
            if name in suffixes and isinstance(component, tuple):
                suffixes[name].setdefault(component[0], {})[component[1]] = value
            elif name in suffixes:
                suffixes[name][component] = value
