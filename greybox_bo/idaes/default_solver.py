"""Our solver under the names by which IDAES and WaterTAP ask for IPOPT."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import idaes
import pyomo.environ as pyo
from idaes.core.solvers import SolverWrapper
from pyomo.common import Executable
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from greybox_bo.idaes import cube_root, watertap
from greybox_bo.nlp.solver.greybox_ipopt import NAME, GreyboxIpopt


def use_as_default_solver() -> ExitStack:
    """Make IDAES and WaterTAP use "greybox_ipopt" wherever they ask for IPOPT.

    It then serves IDAES's `get_solver()`, with the options in `idaes.cfg.ipopt`; "ipopt_v2", which
    Initializers ask for; WaterTAP's `get_solver()`, with its options and scaling; and "ipopt", if
    there is no such executable. If IDAES's compiled `cbrt` is missing, units that are built from
    now on get its formula.

    Returns:
        A context manager. The change lasts for the process, or to the end of a `with` statement.
    """
    undo = ExitStack()
    cube_root.supply(undo)
    watertap.redirect_existing_solvers(undo)
    _register(undo, watertap.NAME, watertap.WaterTapIpopt)
    _register(undo, "ipopt_v2", _ipopt_v2)
    Executable("ipopt").rehash()
    if not Executable("ipopt").available():
        _register(undo, "ipopt", _ipopt)
    if idaes.cfg.default_solver != NAME:
        before, own = idaes.cfg.default_solver, idaes.cfg.value().get(NAME)
        undo.callback(_configure, before, own)
        _configure(NAME, _Settings("ipopt_v2" if before == "ipopt_v2" else "ipopt", own or {}))
    return undo


class _Settings(dict[str, Any]):
    """Our solver's settings, on top of those that IDAES has for IPOPT when a solver is made."""

    def __init__(self, source: str, own: Mapping[str, object]) -> None:
        super().__init__({"options": {}, **own})
        self._source = source

    def items(self) -> Any:
        own, inherited = dict(super().items()), idaes.cfg[self._source].value()
        merged = {key: part | dict(own.get(key, {})) for key, part in inherited.items()}
        return (own | merged).items()


def _configure(default_solver: str, settings: Mapping[str, object] | None) -> None:
    idaes.cfg.default_solver = default_solver
    if NAME in idaes.cfg:
        del idaes.cfg[NAME]
    if settings is not None:
        idaes.cfg[NAME] = settings


def _register(undo: ExitStack, name: str, make: Callable[..., object]) -> None:
    factory = pyo.SolverFactory
    before = factory.get_class(name) if name in factory else None
    if before is None:
        undo.callback(factory.unregister, name)
    else:
        undo.callback(factory.register(name, factory.doc(name)), before)
    factory.register(name, factory.doc(NAME))(make)
    if isinstance(before, SolverWrapper):  # from use_idaes_solver_configuration_defaults()
        SolverWrapper(name)


def _ipopt(**settings: Any) -> IPOPT | GreyboxIpopt:
    return (IPOPT if settings.get("executable") else GreyboxIpopt)(**settings)


def _ipopt_v2(**settings: Any) -> GreyboxIpopt:
    """Our solver as "ipopt_v2", whose writer scales and presolves unless told not to."""
    solver = GreyboxIpopt(**settings)
    for step in ("scale_model", "linear_presolve"):
        solver.config.writer_config.setdefault(step, True)
    return solver
