"""The quantities that a user asks `predict` for, as formulas in the problem's copy of the model."""

import difflib

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.network import Port

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Component, Expression
from greybox_bo.problem.declaration import is_component, is_list
from greybox_bo.problem.rewrite.gdp.routes import INSIDE
from greybox_bo.problem.stand_ins import free_variables, is_empty, port_members
from greybox_bo.problem.whitebox.aliases import as_typed, other_names
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.problem.whitebox.quantities import determined

KINDS = (pyo.Var, pyo.Expression, pyo.Objective, pyo.Param, Port)

Names = dict[str, Expression]


def wanted(problem: CompiledProblem, of: object) -> Names:
    """A formula for each scalar in `of`, by its name."""
    known, found = _everything(problem), {}
    for given in _listed(of):
        for name, member in _members(known, given).items():
            found[name] = _in_copy(known, known.get(name, member))
    solved = determined(problem.white)
    for name, formula in found.items():
        if left_open := [v.name for v in free_variables(formula) if id(v) not in solved]:
            which = "it" if left_open[0] == name else f"its variable '{left_open[0]}'"
            raise ProblemError(
                f"'{name}' cannot be predicted, since no active equation determines {which}. If "
                "it lies in a unit that is cut out, ask for that unit's Ports, or list it under "
                "intermediates."
            )
    return found


def _listed(given: object) -> list[object]:
    if isinstance(given, IndexedComponent_slice) or is_list(given):
        return [leaf for part in given for leaf in _listed(part)]
    return [given]


def _everything(problem: CompiledProblem) -> Names:
    """By name. `find_component` would make an IDAES block build the properties that it lacks."""
    model = problem.white.model
    known = dict(other_names(model))
    for component in model.component_objects(descend_into=INSIDE):
        is_constant = component.ctype is pyo.Param and not component.mutable
        if _can_be_predicted(component) and not is_constant:
            known |= {part.name: part for part in (component, *component.values())}
    known |= problem.variables
    return {as_typed(name): part for name, part in known.items()} | known


def _can_be_predicted(part: object) -> bool:
    return is_component(part) and issubclass(getattr(part, "ctype", object), KINDS)


def _members(known: Names, given: object) -> Names:
    part: Component = given
    if isinstance(given, str):
        if given not in known:
            close = difflib.get_close_matches(given, list(known), n=1)
            advice = f"Is it '{close[0]}'?" if close else "Give the name that Pyomo shows for it."
            raise ProblemError(f"the problem's model has no '{given}' to predict. {advice}")
        part = known[given]
        if getattr(part, "ctype", None) is not Port and not part.is_indexed():
            return {given: part}
    if not _can_be_predicted(part):
        raise ProblemError(
            f"'{getattr(part, 'name', part)}' cannot be predicted. List Vars, named Expressions "
            "or Ports under `of`. For a formula, add an Expression to the model."
        )
    members = list(part.values()) if part.is_indexed() else [part]
    if part.ctype is Port:
        return {name: member for port in members for name, member in port_members(port)}
    if not all(map(is_component, members)):
        raise ProblemError(f"'{part.name}' is a constant. Leave it out of `of`.")
    return {member.name: member for member in members}


def _in_copy(known: Names, part: Expression) -> Expression:
    """The same quantity in the copy. An Expression that the copy lacks is written out."""
    if not is_component(part):
        if not getattr(part, "is_expression_type", bool)():
            return part
        return part.create_node_with_local_data(tuple(_in_copy(known, a) for a in part.args))
    if is_empty(known.get(part.name, part)):
        raise ProblemError(f"Expression '{part.name}' is empty. Set it, or leave it out of `of`.")
    if part.name in known:
        return known[part.name]
    if part.is_named_expression_type():
        return _in_copy(known, part.expr)
    if part.is_fixed():
        return pyo.value(part)
    raise ProblemError(
        f"the model did not have '{part.name}' when the Problem was made. IDAES builds a property "
        "when it is first touched, so touch it and then make the Problem again."
    )
