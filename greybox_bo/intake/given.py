"""The values that a user gives for one call: conditions, and decisions to hold."""

import difflib
import math
from typing import Any

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.expressions import bounds_of
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.scope import numbers

Held = dict[int, float]  # by position among a run's settings; an option is its level


def held_values(problem: CompiledProblem, given: Any) -> Held:
    """Raises `ProblemError` for a name or a value that cannot be given."""
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise ProblemError(
            f"given={given!r} must be a dict of conditions, or of decisions to hold, by name."
        )
    named = problem.renamed({getattr(key, "name", key): value for key, value in given.items()})
    possible = [name for name in problem.x_names if name not in problem.recourse]
    if strays := [name for name in named if name not in possible]:
        close = difflib.get_close_matches(str(strays[0]), possible, n=1)
        advice = "To vary it, list it under the problem's conditions."
        raise ProblemError(
            f"'{strays[0]}' is given, but is none of the conditions and decisions, {possible}. "
            + (f"Is it a misspelling of '{close[0]}'?" if close else advice)
        )
    values = dict(zip(named, numbers(problem.levels(named, {}), list(named), "given"), strict=True))
    for name, value in values.items():
        variable = problem.variables[name]
        lower, upper = bounds_of(variable)
        if options_of(variable) and value not in variable.allowed:
            raise ProblemError(
                f"'{name}' is given as {named[name]!r}, an option that is ruled out."
            )
        if not math.isfinite(value) or (variable.is_integer() and not value.is_integer()):
            kind = "whole" if variable.is_integer() else "finite"
            raise ProblemError(f"'{name}' is given as {named[name]!r}. Give a {kind} number.")
        if not lower <= value <= upper:
            raise ProblemError(
                f"'{name}' is given as {value:g}, outside its bounds {variable.bounds}. Widen them."
            )
    return {problem.x_names.index(name): value for name, value in values.items()}
