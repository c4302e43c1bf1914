"""`SolverFactory("greybox_ipopt")`: one solve of a Pyomo block, from keywords to results."""

import copy
import logging
import shutil
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.enums import SolverAPIVersion
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults, SolverStatus

from greybox_bo.errors import SolverError, UnsupportedModelError
from greybox_bo.nlp import ipopt
from greybox_bo.nlp.solver import feasible_path, results, rounding, scaling
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.solver.presolve import PresolvedNlp
from greybox_bo.nlp.solver.pynumero import PyNumeroNlp, as_ipopt_callback
from greybox_bo.nlp.solver.settings import (
    Options,
    Settings,
    as_options,
    declared,
    ipopt_options,
    writer_flag,
)
from greybox_bo.nlp.solver.singular import regular_start
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.nlp.types import Block, IpoptOptions

logger = logging.getLogger(__name__)

NAME = "greybox_ipopt"
CONSTRAINT_TOLERANCE = 1e-6  # for constraints in which every variable is fixed
ACCEPTABLE, INFEASIBLE, INVALID_OPTION, INVALID_NUMBER = 1, 2, -12, -13
STOPPED = (5, -4, -5)  # by the callback or the clock
BREAKDOWNS = (3, -2, -3, INVALID_NUMBER)  # numerical ones, which other pivots may avoid
FIRST_ATTEMPT = 200  # iterations in full space, where there is a feasible path to fall back on


@pyo.SolverFactory.register(NAME, doc="In-process IPOPT for Pyomo NLPs with grey-box blocks")
class GreyboxIpopt:
    """IPOPT in this process, for scripts written for "ipopt", "ipopt_v2" or "cyipopt".

    It keeps the translation of the last model, and reuses it while the structure is the same.

    Args:
        **settings: defaults for the keywords of `solve`. They are kept in `config`.
    """

    name = type = NAME
    CONFIG = declared(NAME)

    def __init__(self, **settings: Any) -> None:
        self.name = settings.pop("name", NAME)
        self.config = self.CONFIG(settings)
        self._nlp: FullSpaceNlp | None = None

    @property
    def options(self) -> Options:
        """IPOPT's options for every solve. Assigning a dict replaces them."""
        return self.config.options

    @options.setter
    def options(self, options: Mapping[str, object] | None) -> None:
        given = as_options(options)
        self.options.reset()
        self.options.update(given)

    def set_options(self, options: Mapping[str, object] | str) -> None:
        """Add to IPOPT's options for every solve.

        Args:
            options: a dict, or text such as "tol=1e-6 max_iter=50".
        """
        self.options.update(as_options(options))

    def available(self, exception_flag: bool = False) -> bool:
        """Find out whether IPOPT can be loaded.

        Args:
            exception_flag: whether to raise an error if it cannot.

        Returns:
            True if it can.

        Raises:
            SolverError: if it cannot, and `exception_flag` is set.
        """
        try:
            ipopt.library()
        except SolverError:
            if exception_flag:
                raise
            return False
        return True

    def version(self) -> tuple[int, ...]:
        """Give IPOPT's version.

        Returns:
            Its numbers, such as (3, 14, 11).
        """
        return ipopt.version()

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Find out whether IPOPT comes with a linear solver.

        Args:
            linear_solver: its name, such as "ma27".

        Returns:
            True only for "mumps".
        """
        return linear_solver == "mumps"

    def has_capability(self, cap: str) -> bool:
        """Find out whether models with some feature can be solved.

        Args:
            cap: Pyomo's name for the feature, such as "integer" or "sos1".

        Returns:
            True for "linear", "quadratic_objective" and "quadratic_constraint".
        """
        return cap in ("linear", "quadratic_objective", "quadratic_constraint")

    def license_is_valid(self) -> bool:
        """Answer Pyomo's question about a licence.

        Returns:
            True, since IPOPT needs no licence key.
        """
        return True

    def warm_start_capable(self) -> bool:
        """Answer Pyomo's question about the keyword `warmstart`.

        Returns:
            False, as for "ipopt". The model's values are the start without being asked for.
        """
        return False

    def default_variable_value(self) -> None:
        """Give None, so that a variable that the solve does not see keeps its value."""

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        """Say which of Pyomo's solver interfaces this is.

        Returns:
            V1, that of `pyomo.environ.SolverFactory`.
        """
        return SolverAPIVersion.V1

    def __enter__(self) -> "GreyboxIpopt":
        return self

    def __exit__(self, *exception: object) -> None:
        self._nlp = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_nlp": None}  # a copy translates its model again

    def solve(
        self, model: Block, **settings: Any
    ) -> SolverResults | tuple[SolverResults, PyNumeroNlp]:
        """Solve a Pyomo block, starting from its values.

        Args:
            model: a constructed block with one active objective or none.
            **settings: these override `config` for this call. The usual ones are `options`, a
                dict of IPOPT's options; `tee`, to show its log; `timelimit`, in seconds; and
                `load_solutions`. `config.display()` lists all.

        Returns:
            Pyomo's `SolverResults`, or with `return_nlp=True` that and a PyNumero NLP.

        Raises:
            UnsupportedModelError: the model is no continuous NLP.
            SolverError: IPOPT refuses an option.
        """
        started = time.perf_counter()
        config = self.config(settings, preserve_implicit=True)
        options = ipopt_options(config)
        nlp = self._translated(model)
        if config.return_nlp or config.intermediate_callback is not None:
            nlp.order_as_ampl()
        if config.return_nlp:
            self._nlp = None  # it is the caller's now, and a later solve must not move it
        nlp.refresh(exact_hessian=options.get("hessian_approximation") != "limited-memory")
        if not nlp.has_hessian:
            if options.get("hessian_approximation") == "exact":
                logger.warning("a grey box has no Hessian, so IPOPT approximates the whole one")
            options["hessian_approximation"] = "limited-memory"
        point = results.start(nlp)
        view, detail = PyNumeroNlp(nlp, point), ""
        if (broken := nlp.broken_constant(CONSTRAINT_TOLERANCE)) is not None:
            detail = f"'{broken}' has no free variable and does not hold"
        if detail or not len(nlp.free):
            holds = np.all(np.abs(nlp.constraints(point.x)) <= CONSTRAINT_TOLERANCE)
            point.status = 0 if holds and not detail else INFEASIBLE
            point.objective = nlp.objective(point.x)
        else:
            point = self._optimise(nlp, view, point, options, config)
            if point.status in ipopt.SOLVED and not nlp.is_defined_at(point.x):
                point.status = INVALID_NUMBER  # moved from a relaxed bound onto a pole
            detail = nlp.undefined() if point.status == INVALID_NUMBER else ""

        found = results.summary(nlp, point, time.perf_counter() - started, detail)
        found.solver.name = NAME
        if config.report_timing:
            print(f"{found.solver.time:12.2f} seconds required for solver")
        if config.raise_exception_on_nonoptimal_result and point.status not in ipopt.SOLVED:
            raise NoOptimalSolutionError
        if not config.load_solutions:
            results.attach(nlp, point, found)
        elif found.solver.status != SolverStatus.error:
            results.load(nlp, point)
        if not config.return_nlp:
            return found
        view.set_primals(point.x)
        view.set_duals(point.multipliers)
        return found, view

    def _optimise(
        self,
        nlp: FullSpaceNlp,
        view: PyNumeroNlp,
        point: ipopt.Iterate,
        options: IpoptOptions,
        config: Settings,
    ) -> ipopt.Iterate:
        options, factors = self._tuned(nlp, options, writer_flag(config, "scale_model"))
        plain = {"honor_original_bounds": "yes"} | options
        options = ipopt.with_mumps_defaults(plain)
        if not feasible_path.marked(nlp.compiled.block):
            found, prepared = _run(nlp, view, point, options, factors, config)
            broke_down = found.status in BREAKDOWNS and found.iterations > 0 and options != plain
            if broke_down or (prepared and found.status not in (*ipopt.SOLVED, *STOPPED)):
                logger.info("IPOPT ended with status %d; trying its own defaults", found.status)
                found, _ = _run(nlp, view, point, plain, factors, config, prepare=False)
            return found
        start = nlp.values.copy()
        point, _ = _run(nlp, view, point, {"max_iter": FIRST_ATTEMPT} | options, factors, config)
        if point.status in (*ipopt.SOLVED, *STOPPED):
            return point
        return feasible_path.solve(nlp, start, options, config.tee) or point

    def _tuned(
        self, nlp: FullSpaceNlp, options: IpoptOptions, scale_model: bool
    ) -> tuple[IpoptOptions, scaling.Factors | None]:
        """The options and the scaling factors with which IPOPT runs on this model."""
        method = options.get("nlp_scaling_method", "gradient-based")
        if method != "user-scaling" and not scale_model:
            return options, None
        factors = scaling.from_suffixes(nlp)
        if method == "gradient-based":
            # Pyomo's writer scales the model first, and IPOPT then scales what it is given.
            factors = scaling.with_gradients_capped(nlp, factors, options)
        return options | {"nlp_scaling_method": "user-scaling"}, factors

    def _translated(self, model: Block) -> FullSpaceNlp:
        if not isinstance(model, BlockData) or not model.is_constructed():
            kind = f"{type(model).__module__}.{type(model).__name__}"
            raise UnsupportedModelError(
                f"{NAME} solves a constructed block of pyomo.environ, not a {kind}. Pass a "
                "ConcreteModel, the result of create_instance(), or one member of an indexed Block."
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


def _presolved(nlp: FullSpaceNlp, config: Settings) -> PresolvedNlp | None:
    """The presolved NLP, if it is asked for and nobody reads the multipliers, which it loses."""
    if not writer_flag(config, "linear_presolve"):
        return None
    suffixes = nlp.compiled.block.component_objects(pyo.Suffix, active=True, descend_into=False)
    if any(suffix.local_name in results.MULTIPLIER_SUFFIXES for suffix in suffixes):
        return None
    if config.return_nlp or not config.load_solutions or config.intermediate_callback is not None:
        return None
    presolved = PresolvedNlp(nlp)
    return presolved if presolved.is_usable() else None


def _run(
    nlp: FullSpaceNlp,
    view: PyNumeroNlp,
    point: ipopt.Iterate,
    options: IpoptOptions,
    factors: scaling.Factors | None,
    config: Settings,
    prepare: bool = True,
) -> tuple[ipopt.Iterate, bool]:
    """One run of IPOPT: its last iterate, and whether presolve or steps of ours came first."""
    point = copy.deepcopy(point)
    callback, running = config.intermediate_callback, ipopt.RunningSolve()
    problem: FullSpaceNlp | PresolvedNlp = nlp
    applied = factors
    if presolved := (_presolved(nlp, config) if prepare else None):
        problem, point = presolved, presolved.start(point)
        applied = factors and factors._replace(constraints=factors.constraints[presolved.kept])
    start = regular_start(problem, point.x, options) if prepare else point.x
    prepared = presolved is not None or start is not point.x
    point.x = start
    try:
        ipopt.solve(
            problem,
            point,
            problem.bounds,
            problem.constraint_bounds,
            options,
            applied,
            None if callback is None else as_ipopt_callback(callback, view, running),
            config.tee,
            bool(config.halt_on_evaluation_error),
            running,
        )
    except ipopt.NotFiniteError:
        # Scripts for cyipopt tell this error from others by its text.
        raise PyNumeroEvaluationError(
            f"{nlp.undefined()} (cyipopt's 'Error in AMPL evaluation')"
        ) from None
    if point.status == INVALID_OPTION:
        raise SolverError(f"IPOPT cannot run with the options {options}. Use tee=True to see why.")
    if presolved:
        point.multipliers = presolved.in_all_rows(point.multipliers)
    if rounding.is_solved(nlp, point, options, factors):
        point.status = ACCEPTABLE
    if config.logfile not in (None, options.get("output_file")):  # IPOPT writes only one file
        shutil.copyfile(options["output_file"], config.logfile)
    return point, prepared
