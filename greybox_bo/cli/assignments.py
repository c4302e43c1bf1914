"""NAME=VALUE on the command line."""

import math
from typing import Any

from greybox_bo.errors import GreyboxError
from greybox_bo.intake.given import held_values
from greybox_bo.nlp.types import Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.whitebox.plant import CompiledProblem

HOW_TO_ASSIGN = "Write a number in the model's unit, with a decimal point, as in T=350.5."


def given(problem: CompiledProblem, texts: list[str]) -> dict[str, Any]:
    """What `--given` says, checked, as `given=` takes it."""
    named = problem.renamed(dict(map(assignment, texts)))
    values = {name: number(name, text, problem.variables.get(name)) for name, text in named.items()}
    held_values(problem, values)
    return values


def assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.rpartition("=")
    if not sign:
        raise GreyboxError(f"'{text}' is not NAME=VALUE. {HOW_TO_ASSIGN}")
    return name.strip(), value


def number(name: str, text: str, variable: Var | None) -> Any:
    """For a choice, the option's name."""
    try:
        return text if options_of(variable) else float(text) if text.strip() else math.nan
    except ValueError:
        raise GreyboxError(f"'{name}={text}' is not NAME=VALUE. {HOW_TO_ASSIGN}") from None
