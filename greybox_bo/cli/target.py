"""Load TARGET: a module name or a .py file with `problem()` and, to run it, `simulate(x)`."""

import importlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType

import cloudpickle

from greybox_bo.errors import GreyboxError
from greybox_bo.problem.problem import Problem


class Target:
    """Pickles as its name, and a worker process loads the module as it unpickles it."""

    def __init__(self, name: str, black_box: str | None = None) -> None:
        is_file = name.endswith(".py") or os.sep in name or "/" in name
        self.name, self._black_box = name, black_box
        self._source: str | Path = Path(name).absolute() if is_file else name

    def problem(self) -> Problem:
        make = self.function("problem", "that returns a greybox_bo.Problem")
        with _blamed(f"problem() in '{self.name}'"):
            problem = make()
        if not isinstance(problem, Problem):
            raise GreyboxError(
                f"problem() in '{self.name}' returned {type(problem).__name__}. "
                "Return greybox_bo.Problem(model, decisions, intermediates)."
            )
        return problem

    def function(self, name: str, purpose: str) -> Callable[..., object]:
        function = getattr(_load(self._source), name, None)
        if not callable(function):
            raise GreyboxError(f"'{self.name}' has no {name}(). Define one {purpose}.")
        return function

    def simulate(self) -> "Target | dict[str, Target]":
        """This target, to be called as `simulate`. If that is a dict, a target for each entry."""
        if isinstance(given := getattr(_load(self._source), "simulate", None), Mapping):
            return {name: Target(self.name, name) for name in given}
        self.function("simulate", "that maps a dict of decisions to a dict of intermediates")
        return self

    def portable(self) -> object:
        """`simulate` for a worker on another machine. A file's code travels with it."""
        if isinstance(self._source, Path):
            cloudpickle.register_pickle_by_value(_load(self._source))
        return _load(self._source).simulate

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        _load(self._source)  # now, so that slow imports do not count against a time limit

    def __call__(self, x: dict[str, float]) -> object:
        simulate = _load(self._source).simulate
        return (simulate if self._black_box is None else simulate[self._black_box])(x)


@cache
def _load(source: str | Path) -> ModuleType:
    # As `python FILE` and `python -m MODULE` would, let it import its neighbours.
    folder = str(source.parent if isinstance(source, Path) else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    if isinstance(source, str):
        with _blamed(f"importing '{source}'"):
            try:
                return importlib.import_module(source)
            except ModuleNotFoundError as error:
                if not f"{source}.".startswith(f"{error.name}."):
                    raise
        raise GreyboxError(
            f"there is no module '{source}'. Name an importable module, such as "
            "flowsheets.photobioreactor, or a .py file."
        )
    name = source.stem if source.stem not in sys.modules else f"_target_{source.stem}"
    spec = importlib.util.spec_from_file_location(name, source)
    if not source.is_file() or spec is None or spec.loader is None:
        raise GreyboxError(f"there is no Python file '{source}'. Check the path.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    with _blamed(f"loading '{source.name}'"):
        spec.loader.exec_module(module)
    return module


@contextmanager
def _blamed(activity: str) -> Iterator[None]:
    """Turn an error in the user's code into one line that says where it arose."""
    try:
        yield
    except GreyboxError:
        raise
    except Exception as error:
        own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
        own = [f for f in own if "site-packages" not in f.filename and Path(f.filename).is_file()]
        own = [f for f in own if not f.filename.startswith(sys.base_prefix)]
        where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise GreyboxError(f"{activity} failed{where}: {type(error).__name__}: {error}") from error
