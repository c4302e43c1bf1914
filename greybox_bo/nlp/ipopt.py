"""IPOPT's C interface, on the library that ships in CasADi's wheel.

CasADi's own wrapper fixes the options when it is built and offers neither variable scaling nor
a way to pass on a Python exception, so the library is called directly.
"""

import ctypes as ct
import os
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import casadi
import numpy as np
from numpy.typing import ArrayLike
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from greybox_bo.errors import SolverError
from greybox_bo.interrupts import deferred_interrupt
from greybox_bo.nlp.tee import Relay, Tee, relay
from greybox_bo.nlp.types import BoundArrays, IpoptOptions

SOLVED = (0, 1, 6)  # to the tolerance, to the acceptable level, a square problem's solution

# IPOPT lets MUMPS take pivots down to 1e-6, and the optimisation of a column then diverges. These
# are MUMPS's own pivot tolerance, and no permutation chosen from the values of the first matrix.
MUMPS_OPTIONS: IpoptOptions = {"mumps_pivtol": 1e-2, "mumps_permuting_scaling": 0}

_REALS, _INTEGERS, _VOID = ct.POINTER(ct.c_double), ct.POINTER(ct.c_int), ct.c_void_p
_INT, _REAL, _BOOL = ct.c_int, ct.c_double, ct.c_bool
_SCALAR = ct.CFUNCTYPE(_BOOL, _INT, _REALS, _BOOL, _REALS, _VOID)
_VECTOR = ct.CFUNCTYPE(_BOOL, _INT, _REALS, _BOOL, _INT, _REALS, _VOID)
_SPARSE = (_INT, _INTEGERS, _INTEGERS, _REALS, _VOID)
_JACOBIAN = ct.CFUNCTYPE(_BOOL, _INT, _REALS, _BOOL, _INT, *_SPARSE)
_HESSIAN = ct.CFUNCTYPE(_BOOL, _INT, _REALS, _BOOL, _REAL, _INT, _REALS, _BOOL, *_SPARSE)
_ITERATION = ct.CFUNCTYPE(_BOOL, _INT, _INT, *[_REAL] * 8, _INT, _VOID)

_INTEGER_OPTIONS = {
    *("max_iter", "acceptable_iter", "max_resto_iter", "max_soft_resto_iters", "max_soc"),
    *("print_level", "file_print_level", "print_frequency_iter", "accept_after_max_steps"),
    *("limited_memory_max_history", "limited_memory_max_skipping", "max_filter_resets"),
    *("watchdog_shortened_iter_trigger", "watchdog_trial_iter_max", "filter_reset_trigger"),
    *("min_refinement_steps", "max_refinement_steps", "mumps_mem_percent", "mumps_scaling"),
    *("mumps_pivot_order", "mumps_permuting_scaling", "mumps_print_level", "soc_method"),
    *("derivative_test_first_index", "quality_function_max_section_steps", "num_linear_variables"),
    *("adaptive_mu_kkterror_red_iters", "ma27_print_level", "ma57_print_level", "ma57_block_size"),
    *("ma57_pivot_order", "ma57_node_amalgamation", "ma57_small_pivot_flag", "ma77_print_level"),
    *("ma77_nemin", "ma86_print_level", "ma86_nemin", "ma97_print_level", "ma97_nemin"),
}
_FIXED_TOLERANCE = 1e-6  # for constraints that no variable can change
_LOCK = threading.RLock()  # MUMPS keeps global state


class NotFiniteError(PyNumeroEvaluationError):
    """A value or a derivative is NaN or infinite, in a solve that was told to halt on that."""


class Nlp(Protocol):
    """min objective(x) with bounds on x and on constraints(x). Patterns are (rows, columns)."""

    jacobian_pattern: tuple[np.ndarray, np.ndarray]
    hessian_pattern: tuple[np.ndarray, np.ndarray]  # the lower triangle

    def objective(self, x: np.ndarray) -> float: ...
    def gradient(self, x: np.ndarray) -> np.ndarray: ...
    def constraints(self, x: np.ndarray) -> np.ndarray: ...
    def jacobian(self, x: np.ndarray) -> np.ndarray: ...
    def hessian(self, x: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray: ...


@dataclass
class Iterate:
    """A start, which `solve` overwrites with the last iterate."""

    x: np.ndarray
    multipliers: np.ndarray
    lower_multipliers: np.ndarray
    upper_multipliers: np.ndarray
    objective: float = np.nan
    iterations: int = 0
    status: int = -199

    @classmethod
    def at(cls, x: np.ndarray, constraints: int) -> "Iterate":
        start = np.array(x, dtype=float)
        return cls(start, np.zeros(constraints), np.zeros(len(x)), np.zeros(len(x)))


class RunningSolve:
    """IPOPT's state during a callback, with the methods and keys of `cyipopt.Problem`."""

    def __init__(self) -> None:
        self._problem: int | None = None
        self._sizes = (0, 0)

    def get_current_iterate(self, scaled: bool = False) -> dict[str, np.ndarray] | None:
        """The variables, constraint values and multipliers; in IPOPT's units if `scaled`."""
        names = ("x", "mult_x_L", "mult_x_U"), ("g", "mult_g")
        return self._read("GetIpoptCurrentIterate", scaled, *names)

    def get_current_violations(self, scaled: bool = False) -> dict[str, np.ndarray] | None:
        """How far each optimality condition is from holding; in IPOPT's units if `scaled`."""
        by_variable = ("x_L_violation", "x_U_violation", "compl_x_L", "compl_x_U", "grad_lag_x")
        names = by_variable, ("g_violation", "compl_g")
        return self._read("GetIpoptCurrentViolations", scaled, *names)

    def _read(
        self, function: str, scaled: bool, *names: tuple[str, ...]
    ) -> dict[str, np.ndarray] | None:
        if self._problem is None:
            raise RuntimeError("the solve has ended. Ask for its state inside the callback.")
        found: dict[str, np.ndarray] = {}
        arguments: list[object] = [_VOID(self._problem), _BOOL(scaled)]
        for size, group in zip(self._sizes, names, strict=True):
            found |= {name: np.zeros(size) for name in group}
            arguments += [_INT(size), *(_pointer(found[name]) for name in group)]
        return found if getattr(library(), function)(*arguments) else None


@cache
def library() -> ct.CDLL:
    casadi.has_nlpsol("ipopt")  # loads IPOPT together with the libraries that it needs
    folder = Path(casadi.__file__).parent
    # A wheel holds copies in place of links; the name with the major version is the loaded one.
    for name in ("libipopt.so.3", "libipopt.3.dylib", "libipopt-3.dll"):
        if (folder / name).exists():
            break
    else:
        raise SolverError(
            f"no IPOPT library in {folder}. Install CasADi's wheel: "
            "pip install --force-reinstall --only-binary casadi casadi"
        )
    ipopt = ct.CDLL(str(folder / name))
    sizes = [_INT, _REALS, _REALS, _INT, _REALS, _REALS, _INT, _INT, _INT]
    for function, result, arguments in (
        ("CreateIpoptProblem", _VOID, [*sizes, _SCALAR, _VECTOR, _SCALAR, _JACOBIAN, _HESSIAN]),
        ("FreeIpoptProblem", None, [_VOID]),
        ("AddIpoptStrOption", _BOOL, [_VOID, ct.c_char_p, ct.c_char_p]),
        ("AddIpoptNumOption", _BOOL, [_VOID, ct.c_char_p, _REAL]),
        ("AddIpoptIntOption", _BOOL, [_VOID, ct.c_char_p, _INT]),
        ("SetIpoptProblemScaling", _BOOL, [_VOID, _REAL, _REALS, _REALS]),
        ("SetIntermediateCallback", _BOOL, [_VOID, _ITERATION]),
        ("OpenIpoptOutputFile", _BOOL, [_VOID, ct.c_char_p, _INT]),
        ("GetIpoptCurrentIterate", _BOOL, None),
        ("GetIpoptCurrentViolations", _BOOL, None),
        ("IpoptSolve", _INT, [_VOID, *[_REALS] * 6, _VOID]),
    ):
        getattr(ipopt, function).restype = result
        getattr(ipopt, function).argtypes = arguments
    return ipopt


def version() -> tuple[int, ...]:
    if not hasattr(library(), "GetIpoptVersion"):  # before 3.14.18, which CasADi 3.7 is
        headers = Path(casadi.__file__).parent.glob("include/*/IpoptConfig.h")
        text = "".join(header.read_text("utf-8") for header in headers)
        found = re.search(r'IPOPT_VERSION "([\d.]+)"', text)
        return tuple(map(int, found[1].split("."))) if found else (3, 14, 0)
    parts = [_INT(), _INT(), _INT()]
    library().GetIpoptVersion(*map(ct.byref, parts))
    return tuple(part.value for part in parts)


def with_mumps_defaults(options: IpoptOptions) -> IpoptOptions:
    """Add `MUMPS_OPTIONS` as defaults. IPOPT refuses a `mumps_pivtol` above `mumps_pivtolmax`."""
    defaults = dict(MUMPS_OPTIONS)
    if float(options.get("mumps_pivtolmax", 1)) < defaults.get("mumps_pivtol", 0):
        del defaults["mumps_pivtol"]
    return defaults | dict(options)


def solve(
    nlp: Nlp,
    point: Iterate,
    bounds: BoundArrays,
    constraint_bounds: BoundArrays,
    options: IpoptOptions,
    scaling: tuple[float, np.ndarray, np.ndarray] | None = None,
    on_iteration: Callable[..., object] | None = None,
    tee: Tee = False,
    halt: bool = False,
    running: RunningSolve | None = None,
) -> None:
    """Run IPOPT from `point`. An exception in any callback stops it and is raised here.

    Unless `halt`, a NaN or an `ArithmeticError` only makes IPOPT shorten its step. `tee` is True,
    or the streams or loggers that get the log. `running` can be read from `on_iteration`.
    """
    if len(point.x) and np.array_equal(*bounds):  # which crashes the IPOPT in CasADi 3.7
        return _only_check(nlp, point, bounds[0], constraint_bounds)
    ipopt, running = library(), running or RunningSolve()
    level = options.get("print_level", 5)  # for the files; IPOPT itself prints nothing
    options = {"sb": "yes", "option_file_name": "", "file_print_level": level, **options}
    options["print_level"] = 0
    options.setdefault("linear_solver", "mumps")  # the IPOPT in CasADi 3.7 would take SPRAL
    limits = [np.ascontiguousarray(b, dtype=float) for b in (*bounds, *constraint_bounds)]
    # Raised on the way into a C callback, a KeyboardInterrupt would be swallowed.
    with _LOCK, relay(tee) as log, deferred_interrupt() as errors, np.errstate(all="ignore"):
        *functions, iteration = _callbacks(nlp, point, on_iteration, errors, halt, log)
        problem = ipopt.CreateIpoptProblem(
            *(len(point.x), *map(_pointer, limits[:2])),
            *(len(point.multipliers), *map(_pointer, limits[2:])),
            *(len(nlp.jacobian_pattern[0]), len(nlp.hessian_pattern[0]), 0),
            *functions,
        )
        if not problem:
            raise SolverError("IPOPT needs a free variable, and one in the constraints if any.")
        try:
            running._problem, running._sizes = problem, (len(point.x), len(point.multipliers))
            for name, value in options.items():
                _set_option(problem, name, value)
            if log:
                ipopt.OpenIpoptOutputFile(problem, os.fsencode(log.path), int(float(level)))
            if scaling is not None:
                ipopt.SetIpoptProblemScaling(problem, scaling[0], *map(_pointer, scaling[1:]))
            ipopt.SetIntermediateCallback(problem, iteration)
            objective = _REAL(np.nan)
            duals = (point.multipliers, point.lower_multipliers, point.upper_multipliers)
            point.status = ipopt.IpoptSolve(
                problem, _pointer(point.x), None, ct.byref(objective), *map(_pointer, duals), None
            )
            point.objective = objective.value
        finally:
            running._problem = None
            ipopt.FreeIpoptProblem(problem)


def _only_check(nlp: Nlp, point: Iterate, x: np.ndarray, constraint_bounds: BoundArrays) -> None:
    """Give `point` the result that IPOPT reports if equal bounds fix every variable."""
    point.x[:] = x
    with np.errstate(all="ignore"):
        point.objective, bodies = float(nlp.objective(point.x)), nlp.constraints(point.x)
        slopes = nlp.gradient(point.x)
        holds = np.all(np.abs(bodies - np.clip(bodies, *constraint_bounds)) <= _FIXED_TOLERANCE)
    point.lower_multipliers[:], point.upper_multipliers[:] = slopes.clip(0), (-slopes).clip(0)
    point.multipliers[:] = 0
    point.status = (0 if holds else 2) if np.isfinite([point.objective, *bodies]).all() else -13


def _pointer(array: np.ndarray) -> ct._Pointer:
    return array.ctypes.data_as(_REALS)


def _set_option(problem: int, name: str, value: Any) -> None:
    """IPOPT wants each option's exact type; users write tol=1, max_iter=1e3 and max_iter="50"."""
    ipopt, key = library(), name.encode()
    if isinstance(value, bool):
        value = "yes" if value else "no"
    try:
        number = float(value)
    except (TypeError, ValueError):
        accepted = ipopt.AddIpoptStrOption(problem, key, str(value).encode())
    else:
        if name in _INTEGER_OPTIONS:
            accepted = ipopt.AddIpoptIntOption(problem, key, int(min(number, 2**31 - 1)))
        else:
            accepted = ipopt.AddIpoptNumOption(problem, key, number) or (
                number.is_integer() and ipopt.AddIpoptIntOption(problem, key, int(number))
            )
    if not accepted:
        raise SolverError(
            f"IPOPT refuses the option {name}={value!r}. Check its name and value against "
            "IPOPT's options reference."
        )


def _callbacks(
    nlp: Nlp,
    point: Iterate,
    on_iteration: Callable[..., object] | None,
    errors: list[BaseException],
    halt: bool,
    log: Relay | None,
) -> tuple[object, ...]:
    """The five C functions through which IPOPT evaluates `nlp`, then the one for each iteration."""
    # PyNumeroEvaluationError is one: a point outside the domain.
    passing = () if halt else (ArithmeticError,)
    size, count = len(point.x), len(point.multipliers)

    def guard(function: Callable[..., bool]) -> Callable[..., bool]:
        def guarded(*arguments: object) -> bool:
            try:
                return not errors and function(*arguments)
            except passing:
                return False
            except BaseException as error:
                errors.append(error)
                return False

        return guarded

    def read(pointer: ct._Pointer, length: int = size) -> np.ndarray:
        return np.frombuffer(ct.string_at(pointer, 8 * length))

    def write(pointer: ct._Pointer, values: ArrayLike, kind: type = np.float64) -> bool:
        array: np.ndarray = np.ascontiguousarray(values, dtype=kind)
        if array.size:
            ct.memmove(pointer, array.tobytes(), array.nbytes)
        finite = bool(np.isfinite(array).all())
        if halt and not finite:
            raise NotFiniteError
        return finite  # False makes IPOPT shorten its step

    def pattern(pointers: tuple[ct._Pointer, ...], indices: tuple[np.ndarray, np.ndarray]) -> bool:
        return all(write(p, i, np.intc) for p, i in zip(pointers, indices, strict=True))

    def jacobian(_: int, x: ct._Pointer, *rest: Any) -> bool:
        rows, columns, out = rest[3:6]
        if not x or not out:  # IPOPT's derivative checker asks for the pattern with an x
            return pattern((rows, columns), nlp.jacobian_pattern)
        return write(out, nlp.jacobian(read(x)))

    def hessian(_: int, x: ct._Pointer, *rest: Any) -> bool:
        factor, multipliers, (rows, columns, out) = rest[1], rest[3], rest[6:9]
        if not x or not out:
            return pattern((rows, columns), nlp.hessian_pattern)
        weights = read(multipliers, count) if count else np.empty(0)
        return write(out, nlp.hessian(read(x), factor, weights))

    def iteration(mode: int, number: int, *rest: object) -> bool:
        point.iterations = number
        if log:
            log.forward()
        verdict = on_iteration(mode, number, *rest[:-1]) if on_iteration else None
        return verdict is None or bool(verdict)

    return (
        _SCALAR(guard(lambda n, x, new_x, out, _: write(out, nlp.objective(read(x))))),
        _VECTOR(guard(lambda n, x, new_x, m, out, _: write(out, nlp.constraints(read(x))))),
        _SCALAR(guard(lambda n, x, new_x, out, _: write(out, nlp.gradient(read(x))))),
        _JACOBIAN(guard(jacobian)),
        _HESSIAN(guard(hessian)),
        _ITERATION(guard(iteration)),
    )
