"""Laws and unknown constants in the problem's copy of the model.

Each output at each site, and each constant, gets an equation that makes it follow from a new
latent Var. Only those Vars are then unknown to the white box, and at 0 it is the first guess.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.network import Port

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Component, Expression, Var
from greybox_bo.problem.choice import ChoiceVar, options_of, with_choices
from greybox_bo.problem.declaration import Intermediate, Site, changed, is_component
from greybox_bo.problem.laws import Law, Parameter
from greybox_bo.problem.links import Link, constant, link_of
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.rewrite.cutting.ports import InVariables
from greybox_bo.problem.rewrite.gdp.logic import equals
from greybox_bo.problem.stand_ins import attach, variables_in

logger = logging.getLogger(__name__)

Inputs = dict[str, list[Component]]  # of a law: by short name, one for each site


class Output(NamedTuple):
    """One function of a law. The lists have an entry for each site."""

    link: Link
    sites: list[Intermediate]
    latents: list[Var]
    values: list[Var]  # of the law, also on a route that lacks the site


class PreparedLaw(NamedTuple):
    """In free scalar Vars, by short name. A Port has become its members."""

    name: str
    cost: float | None
    inputs: dict[str, list[Var]]
    outputs: dict[str, Output]


class Constant(NamedTuple):
    var: Var
    latent: Var


def inputs_in_copy(
    model: Block, law: Law, in_copy: Callable[[Any], Any], choices: dict[int, ChoiceVar]
) -> Inputs:
    """The law's inputs as components of the cloned `model`, once its decisions are unfixed.

    A number, a Param, a fixed Var or a formula becomes a named Expression.
    """
    named = attach(model, "law_inputs", pyo.Expression(pyo.Any))

    def cloned(part: Expression) -> Component:
        own = in_copy(part)
        kind = getattr(own, "ctype", None) if is_component(own) else None
        if kind is Disjunction or id(own) in choices:
            return with_choices([own], choices)[0]
        if kind is pyo.Var and own.is_indexed():
            raise ProblemError(
                f"Choice({own.name}) is an input of law '{law.name}', but no decision. List it."
            )
        if kind in (Port, pyo.Expression) or (kind is pyo.Var and not own.fixed):
            return own
        named[len(named)] = own
        return named[len(named) - 1]

    return {short: list(map(cloned, parts)) for short, parts in law.inputs.items()}


def with_inputs(listed: list[Intermediate], inputs: dict[str, Inputs]) -> list[Intermediate]:
    """Give each output of a law the inputs of its site, and each parameter none."""
    counts: Counter[Site] = Counter()
    found = []
    for y in listed:
        if (site := y.site) is not None:
            columns = inputs.get(site.law, {}).values()
            y = changed(y, inputs=[column[counts[site]] for column in columns])
            counts[site] += 1
        found.append(y)
    return found


def add_law(
    model: Block, law: Law, inputs: Inputs, cut: InVariables, decisions: list[Var]
) -> PreparedLaw:
    columns: dict[str, list[Var]] = {}
    for short, parts in inputs.items():
        for part in parts:
            for variable in cut.variables_of(part):
                member = variable.name.removeprefix(part.name) if part.ctype is Port else ""
                columns.setdefault(short + member, []).append(variable)
    learned: dict[str, list[Intermediate]] = {}
    for y in cut.learned:
        if y.site is not None and y.site.law == law.name:
            learned.setdefault(y.site.output, []).append(y)
    _check(law, columns, learned)
    block = attach(model, "law", pyo.Block(concrete=True))
    block.latent, block.value_of = pyo.VarList(initialize=0.0), pyo.VarList()
    block.link = pyo.Constraint(pyo.Any)
    by_name = {decision.name: decision for decision in decisions}
    outputs = {short: _linked(block, law, short, ys, by_name) for short, ys in learned.items()}
    return PreparedLaw(law.name, law.cost, columns, outputs)


def add_constants(model: Block, parameters: list[Parameter]) -> list[Constant]:
    """`parameters` are scalar, and in the Vars of `model`."""
    if not parameters:
        return []
    block = attach(model, "parameters", pyo.Block(concrete=True))
    block.latent, block.link = pyo.VarList(initialize=0.0), pyo.Constraint(pyo.Any)
    found = [Constant(parameter.var, block.latent.add()) for parameter in parameters]
    for parameter, (variable, latent) in zip(parameters, found, strict=True):
        block.link[variable.name] = variable == constant(variable, parameter.std, latent)
    return found


def make_proportional(law: PreparedLaw, name: str, inputs: dict[str, float]) -> None:
    """Let an output's first guess go with each of these inputs, over its usual value."""
    output = law.outputs[name]
    for site, (y, latent, value) in enumerate(
        zip(output.sites, output.latents, output.values, strict=True)
    ):
        factor = math.prod(law.inputs[short][site] / usual for short, usual in inputs.items())
        equation = latent.parent_block().link[y.name]
        equation.set_value(value == output.link.output(output.link.guess, latent, factor))
    logger.info(
        "'%s' of law '%s' uses up %s, so it vanishes with them", name, law.name, list(inputs)
    )


def _linked(
    block: Block, law: Law, short: str, sites: list[Intermediate], decisions: dict[str, Var]
) -> Output:
    name = f"output '{short}' of law '{law.name}'"
    link = link_of(name, sites[0].transform, [y.var for y in sites])
    latents, values = [], []
    for y in sites:
        if y.prior is not None and any(v is y.var for v in variables_in(y.prior)):
            raise ProblemError(
                f"the prior of '{y.name}' holds '{y.name}' itself. Write it in the law's inputs."
            )
        latent, value = block.latent.add(), y.var
        if y.presence != EVERYWHERE:
            value = block.value_of.add()
            value.set_value(link.guess)
            exists, absent = y.presence.given(lambda x, level: equals(decisions[x], level))
            block.link[f"{y.name} by route"] = y.var == exists * value + (1 - exists) * absent
        block.link[y.name] = value == link.output(
            link.guess if y.prior is None else y.prior, latent
        )
        if y.var.value is None:
            y.var.set_value(link.guess, skip_validation=True)
        latents.append(latent)
        values.append(value)
    return Output(link, [changed(y, inputs=None) for y in sites], latents, values)


def _check(law: Law, inputs: dict[str, list[Var]], outputs: dict[str, list[Intermediate]]) -> None:
    count = len(next(iter(law.outputs.values())))
    if not outputs:
        raise ProblemError(
            f"the model already determines every output of law '{law.name}'. Deactivate the units, "
            "or those of their equations that are to be learned."
        )
    for short, parts in (inputs | outputs).items():
        if len(parts) != count:
            role = "exists" if short in inputs else "is left open by the equations"
            raise ProblemError(
                f"'{short}' of law '{law.name}' {role} at {len(parts)} of its {count} sites. Give "
                "Ports with the same members, in units that are cut out alike, or list the Vars."
            )
    own = {id(y.var): site for sites in outputs.values() for site, y in enumerate(sites)}
    for short, variables in inputs.items():
        if len({tuple(map(str, options_of(variable))) for variable in variables}) > 1:
            raise ProblemError(
                f"input '{short}' of law '{law.name}' has other options at some of its sites. "
                "Give it Choices with the same options."
            )
        if any(own.get(id(variable)) == site for site, variable in enumerate(variables)):
            raise ProblemError(f"input '{short}' of law '{law.name}' is its own output. Drop it.")
