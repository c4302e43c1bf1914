"""Bayesian optimization of Pyomo flowsheets in which a few quantities are expensive to know.

Importing it makes the solver "greybox_ipopt" known to Pyomo. Each name loads when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from greybox_bo.errors import (
    GreyboxError,
    ProblemError,
    SearchExhausted,
    SimulationError,
    SolverError,
    StorageError,
    StudyError,
    WhiteBoxError,
)
from greybox_bo.registration import register

if TYPE_CHECKING:
    from greybox_bo.acquisition.bois import BOIS
    from greybox_bo.acquisition.mcbo import MCBO
    from greybox_bo.acquisition.opbo import OPBO
    from greybox_bo.acquisition.sbo import SBO
    from greybox_bo.analysis.recommendation import Recommendation
    from greybox_bo.gp.process import GaussianProcess
    from greybox_bo.problem.black_box import BlackBox
    from greybox_bo.problem.choice import Choice
    from greybox_bo.problem.declaration import Decision, Intermediate
    from greybox_bo.problem.laws import Law, Measurement, Parameter
    from greybox_bo.problem.problem import Evaluation, Problem
    from greybox_bo.simulators.program import ExternalProgram
    from greybox_bo.simulators.sessions import SimulatorSession
    from greybox_bo.study.study import Study
    from greybox_bo.study.trial import Trial

__version__ = "0.1.0"

__all__ = [
    "BOIS",
    "MCBO",
    "OPBO",
    "SBO",
    "BlackBox",
    "Choice",
    "Decision",
    "Evaluation",
    "ExternalProgram",
    "GaussianProcess",
    "GreyboxError",
    "Intermediate",
    "Law",
    "Measurement",
    "Parameter",
    "Problem",
    "ProblemError",
    "Recommendation",
    "SearchExhausted",
    "SimulationError",
    "SimulatorSession",
    "SolverError",
    "StorageError",
    "Study",
    "StudyError",
    "Trial",
    "WhiteBoxError",
]

_HOMES = {
    "BOIS": "acquisition.bois",
    "BlackBox": "problem.black_box",
    "Choice": "problem.choice",
    "Decision": "problem.declaration",
    "Evaluation": "problem.problem",
    "ExternalProgram": "simulators.program",
    "GaussianProcess": "gp.process",
    "Intermediate": "problem.declaration",
    "Law": "problem.laws",
    "Measurement": "problem.laws",
    "Parameter": "problem.laws",
    "MCBO": "acquisition.mcbo",
    "OPBO": "acquisition.opbo",
    "Problem": "problem.problem",
    "Recommendation": "analysis.recommendation",
    "SBO": "acquisition.sbo",
    "SimulatorSession": "simulators.sessions",
    "Study": "study.study",
    "Trial": "study.trial",
}

register()
del register


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
