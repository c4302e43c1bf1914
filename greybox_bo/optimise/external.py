"""Local solves by a Pyomo solver of the user's choice, on the step's model in full."""

import logging
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.common import Executable
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.fileutils import find_library
from pyomo.common.log import LoggingIntercept

from greybox_bo.errors import SolverError
from greybox_bo.gp.embedding import Form
from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.solver.greybox_ipopt import GreyboxIpopt
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.nlp.translation.edges import is_at_edge
from greybox_bo.nlp.types import Block

logger = logging.getLogger(__name__)

PyomoSolver: TypeAlias = Any  # a name, or an object; Pyomo's interfaces have no common base

_EXTENSIONS = "run `idaes get-extensions`"
_OTHERWISE = "Or leave `solver` out: the default needs no installation."

_IPOPT_NAMES = ("cyipopt", "ipopt", "ipopt_v2")
# Every start solves the equations and is among the best candidates, so IPOPT is kept near both.
# Left free, it trades large violations for a lower objective, and at a kink seldom finds back.
IPOPT_OPTIONS = {
    "nlp_scaling_method": "user-scaling",
    "theta_max_fact": 1e-2,
    "mu_init": 1e-5,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "max_iter": 150,
    "sb": "yes",
}


class ExternalSolver:
    """`form` says how the GPs must be written for this solver.

    An IPOPT given by name gets our options and scaling. A solver object is used as it is.
    """

    def __init__(self, solver: PyomoSolver) -> None:
        name = solver if isinstance(solver, str) else type(solver).__name__
        self._solver = _made(solver) if isinstance(solver, str) else solver
        if not hasattr(self._solver, "solve") or not hasattr(self._solver, "available"):
            raise SolverError(f"solver={solver!r} is no Pyomo solver. Pass one, or its name.")
        self._tuned = name in _IPOPT_NAMES
        self._stock = stock = type(self._solver).__name__ == "PyomoCyIpoptSolver"
        self.form: Form = "grey box" if stock or isinstance(solver, GreyboxIpopt) else "algebra"
        if stock:
            _check_stock_route(self._solver)
        elif not self._solver.available(exception_flag=False):
            raise SolverError(
                f"solver '{name}' is not available. Put its executable on the PATH; for IPOPT, "
                f"{_EXTENSIONS}. {_OTHERWISE}"
            )

    def solve(
        self, compiled: CompiledFormulation, start: np.ndarray, moving: np.ndarray
    ) -> np.ndarray | None:
        """The point reached from `start`, or None if the solver does not converge."""
        variables, bounds = compiled.nlp.x + compiled.nlp.free, compiled.box
        compiled.load(start)
        if self._stock and any(map(is_at_edge, compiled.compiled.translator.steep)):
            # AMPL's library ends the whole process when it meets an infinite second derivative.
            logger.info("cyipopt cannot start from a root of zero; the point stays as screened")
            return None
        for variable, moves, value, *box in zip(variables, moving, start, *bounds, strict=True):
            # By bounds, not by fixing: the stock route has its own ideas about fixed variables.
            variable.domain = pyo.Reals
            variable.bounds = tuple(map(float, box if moves else (value, value)))
        if self._tuned:
            add_scaling(compiled.nlp.model, compiled.compiled)
        settings = {"options": dict(IPOPT_OPTIONS)} if self._tuned else {}
        try:
            with LoggingIntercept(module="pyomo"):  # it warns of each failed start
                results = self._solver.solve(compiled.nlp.model, **settings)
        except (
            ApplicationError,
            PyomoException,
            ArithmeticError,
            ValueError,
            RuntimeError,
        ) as error:
            logger.warning("the solver failed: %s", error)
            return None
        if not pyo.check_optimal_termination(results):
            return None
        return np.clip([variable.value for variable in variables], *bounds)


def external_solver(solver: PyomoSolver) -> ExternalSolver | None:
    """None stands for the built-in route, which any name of our own solver selects."""
    if solver is None or (isinstance(solver, str) and isinstance(_made(solver), GreyboxIpopt)):
        return None
    return ExternalSolver(solver)


def add_scaling(model: Block, compiled: CompiledModel) -> None:
    """Give the model a `scaling_factor` suffix that suits its present values."""
    for block in model.block_data_objects():
        block.del_component("scaling_factor")
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    nlp = FullSpaceNlp(compiled)
    nlp.refresh(exact_hessian=False)
    model.scaling_factor.update(nlp.natural_scaling())


def _made(name: str) -> PyomoSolver:
    with LoggingIntercept(module="pyomo"):  # an unknown name logs a traceback
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            _add_extensions_to_path()
            solver = pyo.SolverFactory(name)
    return solver


def _check_stock_route(solver: PyomoSolver) -> None:
    """Its own `available` is true without the library that it needs."""
    if not solver.available():
        raise SolverError(
            f"solver 'cyipopt' needs the cyipopt package: `conda install -c conda-forge cyipopt`, "
            f"or `pip install cyipopt` with IPOPT's headers present. {_OTHERWISE}"
        )
    from pyomo.contrib.pynumero.asl import AmplInterface

    if not AmplInterface.available():
        _add_extensions_to_path()
        AmplInterface.libname = find_library("pynumero_ASL")
    if not AmplInterface.available():
        raise SolverError(
            f"solver 'cyipopt' needs the pynumero_ASL library: {_EXTENSIONS} or "
            f"`pyomo build-extensions`. {_OTHERWISE}"
        )


def _add_extensions_to_path() -> None:
    """Importing IDAES puts its extensions' folder on the search paths. It takes seconds."""
    import idaes  # noqa: F401

    Executable.rehash()
