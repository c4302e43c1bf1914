"""The declaration that a model labelled for Pyomo's parmest or DoE already holds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Component, Var
from greybox_bo.problem.laws import Measurement, Parameter
from greybox_bo.problem.rewrite.cloning import quiet_clone
from greybox_bo.problem.rewrite.conditions import replace_params

Bounds = Mapping[str, tuple[float, float]]  # by a component's name


class Labelled(NamedTuple):
    model: Block  # a copy
    decisions: list[Var]
    parameters: list[Parameter]
    measured: list[Measurement]


def labelled(experiment: Any, bounds: Bounds) -> Labelled:
    """See `Problem.from_experiment`."""
    model = (
        experiment.get_labeled_model() if hasattr(experiment, "get_labeled_model") else experiment
    )
    for label in ("unknown_parameters", "experiment_outputs"):
        if getattr(getattr(model, label, None), "ctype", None) is not pyo.Suffix:
            raise ProblemError(
                f"expected an experiment of parmest or DoE, or its labelled model, but this "
                f"{type(model).__name__} has no Suffix '{label}'. Add one, or use Problem(...)."
            )
    model = quiet_clone(model)[0]
    unknown, inputs, outputs = (
        [member.name for part in model.component(label) or () for member in _members(part)]
        for label in ("unknown_parameters", "experiment_inputs", "experiment_outputs")
    )
    errors = {
        member.name: error
        for part, error in (model.component("measurement_error") or {}).items()
        for member in _members(part)
    }
    limited: dict[str, tuple[float, float]] = {}
    for name, pair in bounds.items():
        if (part := model.find_component(name)) is None or part.ctype not in (pyo.Var, pyo.Param):
            raise ProblemError(f"bounds names '{name}', which is no Var or Param of the model.")
        limited |= {member.name: pair for member in _members(part)}
    inputs = list(dict.fromkeys(inputs + [name for name in limited if name not in unknown]))
    if not inputs:
        raise ProblemError(
            "the model labels no experiment_inputs. Name the decisions with their ranges, as in "
            "bounds={'T': (300, 400)}."
        )
    _as_variables(model, [model.find_component(name) for name in inputs + unknown])
    for name, pair in limited.items():
        model.find_component(name).bounds = pair
    return Labelled(
        model,
        [model.find_component(name) for name in inputs],
        [Parameter(model.find_component(name)) for name in unknown],
        [Measurement(model.find_component(n), noise=errors.get(n) or "auto") for n in outputs],
    )


def _members(part: Component) -> list[Component]:
    return list(part.values()) if part.is_indexed() else [part]


def _as_variables(model: Block, parts: list[Any]) -> None:
    """Put a fixed Var of the same name in the place of each Param that holds one of these."""
    if constants := [part for part in parts if not hasattr(part, "is_variable_type")]:
        raise ProblemError(
            f"a labelled Param, of value {constants[0]}, is not mutable. Make it so."
        )
    params = {id(p.parent_component()): p.parent_component() for p in parts if p.ctype is pyo.Param}
    twins = {}
    for param in params.values():
        if not param.mutable:
            raise ProblemError(
                f"Param '{param.name}' is not mutable, so it cannot vary. Make it so."
            )
        block, name = param.parent_block(), param.local_name
        indices = [list(param.keys())] if param.is_indexed() else []
        is_positive = param.domain in (pyo.PositiveReals, pyo.NonNegativeReals)
        domain = pyo.NonNegativeReals if is_positive else pyo.Reals
        block.del_component(param)
        block.add_component(name, twin := pyo.Var(*indices, within=domain, units=param.get_units()))
        for index, member in param.items():
            twin[index].fix(member.value)
            twins[id(member)] = twin[index]
    if twins:
        replace_params(model, twins)
