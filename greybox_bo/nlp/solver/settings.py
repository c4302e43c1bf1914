"""The keywords of Pyomo's three IPOPT interfaces, and the IPOPT options that follow from them."""

import logging
import shlex
from collections.abc import Mapping
from typing import Any, Self

from pyomo.common.config import ConfigDict, ConfigValue

from greybox_bo.errors import SolverError
from greybox_bo.nlp.types import IpoptOptions

logger = logging.getLogger(__name__)

_SYNONYMS = {"solver_options": "options", "time_limit": "timelimit"}  # those of "ipopt_v2"
# These steer an executable and the files that it exchanges with Pyomo. We have neither.
_WITHOUT_EFFECT = (
    *("symbolic_solver_labels", "keepfiles", "solnfile", "working_dir", "solver_io", "executable"),
    *("validate", "suffixes", "select", "warmstart", "threads", "timer", "file_determinism"),
    *("skip_trivial_constraints", "export_nonlinear_variables", "export_defined_variables"),
    *("row_order", "column_order", "show_section_timing"),
    *("output_fixed_variable_bounds", "include_all_variable_bounds"),
)
_AMPL_DRIVER_OPTIONS = ("halt_on_ampl_error", "wantsol", "solver")
_HSL_CHOICES = {
    "linear_solver": ("ma27", "ma57", "ma77", "ma86", "ma97"),
    "linear_system_scaling": ("mc19",),
    "nlp_scaling_method": ("equilibration-based",),
}


class Options(ConfigDict):
    """A ConfigDict, as "cyipopt" has, whose methods return plain values, as "ipopt"'s do."""

    __slots__ = ()

    def get(self, key: str, default: object = None) -> object:
        return self.value().get(key, default)

    def setdefault(self, key: str, default: object = None) -> object:
        if key not in self:
            self[key] = default
        return self[key]

    def copy(self) -> IpoptOptions:
        return self.value()

    def set_value(
        self, value: Mapping[str, object] | str | None, skip_implicit: bool = False
    ) -> Self:
        return super().set_value(as_options(value), skip_implicit)


class Settings(ConfigDict):
    """A ConfigDict in which a keyword and its synonym are one entry."""

    __slots__ = ()

    def __getitem__(self, key: str) -> object:
        return super().__getitem__(_SYNONYMS.get(key, key))

    def __setitem__(self, key: str, value: object) -> None:
        super().__setitem__(_SYNONYMS.get(key, key), value)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(_SYNONYMS.get(name, name))

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(_SYNONYMS.get(name, name), value)

    def set_value(self, value: Mapping[str, Any] | None, skip_implicit: bool = False) -> Self:
        renamed = {}
        for key, entry in (value or {}).items():
            if key == "options_string":
                self.options.update(as_options(entry))
            elif entry is not None or key not in _SYNONYMS:
                renamed[_SYNONYMS.get(key, key)] = entry
        return super().set_value(renamed, skip_implicit)


def declared(name: str) -> Settings:
    settings = Settings(name)
    settings.declare("options", Options(implicit=True, description="IPOPT's options"))
    settings.declare("writer_config", Options(implicit=True, description="As for ipopt_v2"))
    for keyword, default, kind, meaning in (
        ("tee", False, None, "Show IPOPT's log, or send it to these streams or loggers"),
        ("load_solutions", True, bool, "Load the result into the model"),
        ("timelimit", None, float, "Wall-clock limit in seconds"),
        ("logfile", None, str, "Write IPOPT's log to this file"),
        ("return_nlp", False, bool, "Return (results, nlp), as cyipopt does"),
        ("intermediate_callback", None, None, "Called at each iteration, as by cyipopt"),
        ("halt_on_evaluation_error", None, None, "Raise where the model is undefined"),
        ("raise_exception_on_nonoptimal_result", False, bool, "Raise unless IPOPT converges"),
        ("report_timing", False, bool, "Print the time that the solve took"),
        ("scale_model", None, bool, "Apply the scaling factors; also an entry of writer_config"),
        ("linear_presolve", None, bool, "First solve linear equations in one unknown; likewise"),
        *((keyword, None, None, "Has no effect") for keyword in _WITHOUT_EFFECT),
    ):
        settings.declare(keyword, ConfigValue(default, kind, meaning))
    return settings


def writer_flag(settings: Settings, name: str) -> bool:
    """Pyomo's "ipopt" takes these as keywords, and "ipopt_v2" inside `writer_config`."""
    return bool(settings.writer_config.get(name) if settings[name] is None else settings[name])


def as_options(given: Mapping[str, object] | str | None) -> IpoptOptions:
    """From a mapping of any kind, or from text such as "tol=1e-6 max_iter=50"."""
    if not isinstance(given, str):
        return {} if given is None else dict(given.items())
    pairs = [word.partition("=") for word in shlex.split(given)]
    if not all(sign for _, sign, _ in pairs):
        raise SolverError(f"the options {given!r} cannot be read. Write each as name=value.")
    return {name: value for name, _, value in pairs}


def ipopt_options(settings: Settings) -> IpoptOptions:
    """What the user asked for, in terms that the library without HSL or AMPL accepts."""
    options: IpoptOptions = {}
    if settings.timelimit is not None:
        options["max_wall_time"] = settings.timelimit
    if settings.logfile is not None:
        options["output_file"] = settings.logfile
    for name, value in settings.options.items():
        if value is not None and name not in _AMPL_DRIVER_OPTIONS:
            # The prefix tells Pyomo to pass an option to the executable in a file.
            options["print_level" if name == "outlev" else name.removeprefix("OF_")] = value
    for name, choices in _HSL_CHOICES.items():
        if str(options.get(name)).lower() in choices and "hsllib" not in options:
            # IDAES asks for these by default, and no wheel may ship them.
            logger.info("%s=%s needs HSL and is left out", name, options.pop(name))
    return options
