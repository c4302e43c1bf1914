"""Make "greybox_ipopt" known to Pyomo's SolverFactory, without loading either before its time."""

import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

FACTORY = "pyomo.opt.base.solvers"  # the module that holds it


def register() -> None:
    """Now, if Pyomo is loaded; or else as soon as it is."""
    if hasattr(sys.modules.get(FACTORY), "SolverFactory"):
        _announce(sys.modules[FACTORY])
    else:
        sys.meta_path.insert(0, _Watcher())


def _announce(module: ModuleType) -> None:
    module.SolverFactory.register("greybox_ipopt", doc="In-process IPOPT")(_solver)


def _solver(**settings: object) -> object:
    from greybox_bo.nlp.solver.greybox_ipopt import GreyboxIpopt  # it registers itself

    return GreyboxIpopt(**settings)


class _Watcher(MetaPathFinder):
    """Lets the factory's module load as usual, and registers the solver after it."""

    def __init__(self) -> None:
        self._is_asking = False

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        if name != FACTORY or self._is_asking:
            return None
        self._is_asking = True
        try:
            spec = find_spec(name)
        finally:
            self._is_asking = False
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                if module.__name__ == FACTORY:  # a loader may serve other modules too
                    _announce(module)

            spec.loader.exec_module = load_and_register  # type: ignore[method-assign]
        return spec
