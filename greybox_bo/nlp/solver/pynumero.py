"""What scripts for cyipopt are handed: the problem as a PyNumero NLP, and the callback's call."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.nlp import ExtendedNLP
from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP
from scipy.sparse import coo_matrix

from greybox_bo.nlp import ipopt
from greybox_bo.nlp.solver import results, scaling
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.translation.compiled import RowSource
from greybox_bo.nlp.types import Block, Component, Objective, Var

Array = np.ndarray
PROGRESS_ARGUMENTS = 11  # what IPOPT itself tells a callback
_Item = TypeVar("_Item")
_Values = TypeVar("_Values", float, Array)


def as_ipopt_callback(
    callback: Callable[..., object], nlp: "PyNumeroNlp", running: ipopt.RunningSolve
) -> Callable[..., object]:
    """cyipopt's callback takes the NLP first and, if it has room, the running solve second."""
    parameters = inspect.signature(callback).parameters.values()
    kinds = [parameter.kind for parameter in parameters]
    named = sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)
    long = named == PROGRESS_ARGUMENTS + 2 and inspect.Parameter.VAR_POSITIONAL not in kinds
    first = (nlp, running) if long else (nlp,)
    try:
        inspect.signature(callback).bind(*first, *range(PROGRESS_ARGUMENTS))
    except TypeError:
        raise ValueError(
            f"intermediate_callback takes {named} positional arguments. Give it 12 (the NLP and "
            "IPOPT's 11), 13 (the running solve comes second), or *args."
        ) from None

    def call(*progress: float) -> object:
        if iterate := running.get_current_iterate():
            nlp.set_duals(iterate["mult_g"])
        return callback(*first, *progress)

    return call


class PyNumeroNlp(ExtendedNLP):
    """The methods of PyNumero's `PyomoNLP`, which documents them. Always a minimisation."""

    def __init__(self, nlp: FullSpaceNlp, start: ipopt.Iterate) -> None:
        self._nlp = nlp
        self._start, self._start_duals = start.x.copy(), start.multipliers.copy()
        self._duals, self._factor = start.multipliers.copy(), 1.0
        lower, upper = nlp.constraint_bounds
        self._eq, self._ineq = np.flatnonzero(lower == upper), np.flatnonzero(lower != upper)

    # Sizes and names

    def n_primals(self) -> int:
        return len(self._start)

    def n_constraints(self) -> int:
        return len(self._duals)

    def n_eq_constraints(self) -> int:
        return len(self._eq)

    def n_ineq_constraints(self) -> int:
        return len(self._ineq)

    def nnz_jacobian(self) -> int:
        return len(self._nlp.jacobian_pattern[0])

    def nnz_jacobian_eq(self) -> int:
        return int(np.isin(self._nlp.jacobian_pattern[0], self._eq).sum())

    def nnz_jacobian_ineq(self) -> int:
        return self.nnz_jacobian() - self.nnz_jacobian_eq()

    def nnz_hessian_lag(self) -> int:
        rows, columns = np.unique(self._nlp.hessian_pattern, axis=1)
        return len(rows) + int((rows != columns).sum())

    def has_hessian_support(self) -> bool:
        return self._nlp.has_hessian

    def primals_names(self) -> list[str]:
        return [str(self._nlp.compiled.translator.sources[slot]) for slot in self._nlp.free]

    variable_names = primals_names

    def constraint_names(self) -> list[str]:
        return [self._nlp.name_of(source) for source in self._nlp.constraint_sources()]

    def equality_constraint_names(self) -> list[str]:
        return _some(self.constraint_names(), self._eq)

    def inequality_constraint_names(self) -> list[str]:
        return _some(self.constraint_names(), self._ineq)

    def create_new_vector(self, vector_type: str) -> Array:
        kinds = {"primals": self._start, "constraints": self._duals, "duals": self._duals}
        kinds |= {"eq_constraints": self._eq, "duals_eq": self._eq}
        kinds |= {"ineq_constraints": self._ineq, "duals_ineq": self._ineq}
        return np.zeros(len(kinds[vector_type]))

    # Pyomo's components

    def pyomo_model(self) -> Block:
        return self._nlp.compiled.block

    def get_pyomo_objective(self) -> Objective | None:
        return self._nlp.compiled.objective.source

    def get_pyomo_variables(self) -> list[Var | None]:
        return self._nlp.variable_sources()

    def get_pyomo_constraints(self) -> list[RowSource]:
        return self._nlp.constraint_sources()

    def get_pyomo_equality_constraints(self) -> list[RowSource]:
        return _some(self.get_pyomo_constraints(), self._eq)

    def get_pyomo_inequality_constraints(self) -> list[RowSource]:
        return _some(self.get_pyomo_constraints(), self._ineq)

    def get_primal_indices(self, pyomo_variables: Iterable[Component]) -> list[int]:
        return _positions(pyomo_variables, self.get_pyomo_variables())

    def get_constraint_indices(self, pyomo_constraints: Iterable[Component]) -> list[int]:
        return _positions(pyomo_constraints, self.get_pyomo_constraints())

    def get_equality_constraint_indices(self, constraints: Iterable[Component]) -> list[int]:
        return _positions(constraints, self.get_pyomo_equality_constraints())

    def get_inequality_constraint_indices(self, constraints: Iterable[Component]) -> list[int]:
        return _positions(constraints, self.get_pyomo_inequality_constraints())

    def load_state_into_pyomo(self, bound_multipliers: tuple[Array, Array] | None = None) -> None:
        point = ipopt.Iterate.at(self.get_primals(), self.n_constraints())
        point.multipliers = self._duals
        if bound_multipliers is not None:
            point.lower_multipliers, point.upper_multipliers = bound_multipliers
        results.load(self._nlp, point)

    def report_solver_status(self, status_code: int, status_message: str) -> None:
        raise NotImplementedError("as in PyNumero's own NLPs; read the results object instead")

    # Bounds, starts and scaling

    def primals_lb(self) -> Array:
        return self._nlp.bounds[0].copy()

    def primals_ub(self) -> Array:
        return self._nlp.bounds[1].copy()

    def constraints_lb(self) -> Array:
        return self._nlp.constraint_bounds[0].copy()

    def constraints_ub(self) -> Array:
        return self._nlp.constraint_bounds[1].copy()

    def ineq_lb(self) -> Array:
        return self.constraints_lb()[self._ineq]

    def ineq_ub(self) -> Array:
        return self.constraints_ub()[self._ineq]

    def init_primals(self) -> Array:
        return self._start.copy()

    def init_duals(self) -> Array:
        return self._start_duals.copy()

    def init_duals_eq(self) -> Array:
        return self._start_duals[self._eq]

    def init_duals_ineq(self) -> Array:
        return self._start_duals[self._ineq]

    def get_obj_scaling(self) -> float | None:
        return factors.objective if (factors := self._scaling()) else None

    def get_primals_scaling(self) -> Array | None:
        return factors.variables if (factors := self._scaling()) else None

    def get_constraints_scaling(self) -> Array | None:
        return factors.constraints if (factors := self._scaling()) else None

    def get_eq_constraints_scaling(self) -> Array | None:
        factors = self.get_constraints_scaling()
        return None if factors is None else factors[self._eq]

    def get_ineq_constraints_scaling(self) -> Array | None:
        factors = self.get_constraints_scaling()
        return None if factors is None else factors[self._ineq]

    # The present point

    def get_primals(self) -> Array:
        return self._nlp.get_primals()

    def set_primals(self, primals: Array) -> None:
        self._nlp.move_to(np.asarray(primals, dtype=float))

    def get_duals(self) -> Array:
        return self._duals.copy()

    def get_duals_eq(self) -> Array:
        return self._duals[self._eq]

    def get_duals_ineq(self) -> Array:
        return self._duals[self._ineq]

    def set_duals(self, duals: Array) -> None:
        self._duals[:] = duals

    def set_duals_eq(self, duals_eq: Array) -> None:
        self._duals[self._eq] = duals_eq

    def set_duals_ineq(self, duals_ineq: Array) -> None:
        self._duals[self._ineq] = duals_ineq

    def get_obj_factor(self) -> float:
        return self._factor

    def set_obj_factor(self, obj_factor: float) -> None:
        self._factor = obj_factor

    # Functions and derivatives there

    def evaluate_objective(self) -> float:
        return float(self._defined(self._nlp.objective))

    def evaluate_grad_objective(self, out: Array | None = None) -> Array:
        return _into(out, self._defined(self._nlp.gradient))

    def evaluate_constraints(self, out: Array | None = None) -> Array:
        return _into(out, self._defined(self._nlp.constraints))

    def evaluate_eq_constraints(self, out: Array | None = None) -> Array:
        return _into(out, self.evaluate_constraints()[self._eq])

    def evaluate_ineq_constraints(self, out: Array | None = None) -> Array:
        return _into(out, self.evaluate_constraints()[self._ineq])

    def evaluate_jacobian(self, out: coo_matrix | None = None) -> coo_matrix:
        return _into(out, self._jacobian(np.arange(self.n_constraints())))

    def evaluate_jacobian_eq(self, out: coo_matrix | None = None) -> coo_matrix:
        return _into(out, self._jacobian(self._eq))

    def evaluate_jacobian_ineq(self, out: coo_matrix | None = None) -> coo_matrix:
        return _into(out, self._jacobian(self._ineq))

    def evaluate_hessian_lag(self, out: coo_matrix | None = None) -> coo_matrix:
        if not self._nlp.has_hessian:
            raise NotImplementedError(
                "this solve has no Hessian: a grey box lacks one, or hessian_approximation is set"
            )
        lower = self._defined(lambda x: self._nlp.hessian(x, self._factor, self._duals))
        rows, columns = self._nlp.hessian_pattern
        off = rows != columns
        places = np.append(rows, columns[off]), np.append(columns, rows[off])
        hessian = coo_matrix((np.append(lower, lower[off]), places), shape=(self.n_primals(),) * 2)
        hessian.sum_duplicates()
        return _into(out, hessian)

    # PyNumero writes these in terms of the methods above.
    extract_subvector_grad_objective = PyomoNLP.extract_subvector_grad_objective
    extract_subvector_constraints = PyomoNLP.extract_subvector_constraints
    extract_submatrix_jacobian = PyomoNLP.extract_submatrix_jacobian
    extract_submatrix_hessian_lag = PyomoNLP.extract_submatrix_hessian_lag

    def _scaling(self) -> scaling.Factors | None:
        suffixes = self.pyomo_model().component_objects(pyo.Suffix, active=True)
        factors = scaling.from_suffixes(self._nlp)
        given = any(suffix.local_name == "scaling_factor" for suffix in suffixes)
        return factors if given or (factors.constraints != 1).any() else None

    def _defined(self, function: Callable[[Array], _Values]) -> _Values:
        with np.errstate(all="ignore"):
            values = function(self.get_primals())
        if not np.isfinite(values).all():
            raise PyNumeroEvaluationError(self._nlp.undefined())
        return values

    def _jacobian(self, chosen: Array) -> coo_matrix:
        (rows, columns), entries = self._nlp.jacobian_pattern, self._defined(self._nlp.jacobian)
        kept = np.isin(rows, chosen)
        places = np.searchsorted(chosen, rows[kept]), columns[kept]
        return coo_matrix((entries[kept], places), shape=(len(chosen), self.n_primals()))


def _some(items: list[_Item], indices: Array) -> list[_Item]:
    return [items[i] for i in indices]


def _positions(components: Iterable[Component], among: Sequence[object]) -> list[int]:
    """An indexed component stands for all of its members."""
    position = {id(component): i for i, component in enumerate(among)}
    members = [m for c in components for m in (c.values() if c.is_indexed() else [c])]
    for member in members:
        if id(member) not in position:
            raise KeyError(f"'{member.name}' is not among these: it is fixed, inactive or unused.")
    return [position[id(member)] for member in members]


def _into(out: Any, found: Any) -> Any:
    if out is None:
        return found
    np.copyto(*((out.data, found.data) if isinstance(found, coo_matrix) else (out, found)))
    return out
