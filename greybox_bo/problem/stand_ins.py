"""Vars that stand for Expressions and the members of Ports, and helpers for Pyomo components."""

import math
from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.units_container import UnitsError
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.visitor import identify_variables
from pyomo.network.port import Port, PortData

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.expressions import interval
from greybox_bo.nlp.types import Block, Component, Expression, Var


class StandIn(ScalarVar):
    """A Var with the units and the value of a quantity, and a name of any form.

    Whatever shows a variable by its name and units thus serves Ports and Expressions as well.
    """

    param: Component | None = None  # the mutable Param whose place it takes, if it is a condition

    def __init__(self, name: str, quantity: Expression) -> None:
        super().__init__(units=_units(quantity))
        self._shown = name
        self.construct()
        self.set_value(_value(quantity), skip_validation=True)

    def getname(self, fully_qualified: bool = False, *args: object, **kwargs: object) -> str:
        return self._shown if fully_qualified else super().getname(False, *args, **kwargs)

    def take_bounds(self, quantity: Expression) -> None:
        """Move a Var's bounds to this one, or take those that an expression's variables imply."""
        self.bounds = tuple(b if math.isfinite(b) else None for b in interval(quantity))
        if quantity.is_variable_type() and quantity.is_continuous():
            self.bounds, quantity.bounds, quantity.domain = quantity.bounds, (None, None), pyo.Reals


def attach(block: Block, name: str, component: Component) -> Component:
    """Add the component under this name, or a similar one if that is taken, and return it."""
    block.add_component(unique_component_name(block, name), component)
    return component


def blocks_around(component: Component) -> list[Block]:
    """The blocks that hold a component, innermost first."""
    parent = component.parent_block()
    return [] if parent is None else [parent, *blocks_around(parent)]


def port_members(port: PortData) -> Iterator[tuple[str, Expression]]:
    """Each scalar member of one Port, with its name, such as "unit.outlet.flow[0.0]"."""
    for key, member in port.vars.items():
        if member is None:
            raise ProblemError(
                f"member '{key}' of Port '{port.name}' is empty. Add a Var under that name."
            )
        if isinstance(member, IndexedComponent_slice):
            member = pyo.Reference(member)
        if member.is_indexed():
            yield from ((f"{port.name}.{key}{index_repr(i)}", part) for i, part in member.items())
        else:
            yield f"{port.name}.{key}", member


def variables_in(quantity: Expression) -> list[Var]:
    """The Vars in an expression, fixed ones too. An empty Expression has none."""
    if not hasattr(quantity, "is_expression_type") or is_empty(quantity):
        return []
    return list(identify_variables(quantity))


def free_variables(expression: Expression) -> list[Var]:
    return [variable for variable in variables_in(expression) if not variable.fixed]


def variables_behind(part: Component) -> list[Var]:
    """The free Vars in a Var, an Expression or a Port."""
    members = [member for _, member in port_members(part)] if part.ctype is Port else [part]
    return [variable for member in members for variable in free_variables(member)]


def is_empty(quantity: Expression) -> bool:
    return bool(quantity.is_named_expression_type() and quantity.expr is None)


def _units(quantity: Expression) -> Expression | None:
    """The quantity's units if they are declared and consistent, or else None."""
    if quantity.is_variable_type():
        return quantity.get_units()
    try:
        units = None if is_empty(quantity) else pyo.units.get_units(quantity)
    except (UnitsError, TypeError):  # they do not add up, or Pyomo has no rule for a node
        return None
    declared = any(variable.get_units() is not None for variable in variables_in(quantity))
    return units if declared or str(units) != "dimensionless" else None


def _value(quantity: Expression) -> float | None:
    try:
        value = quantity(exception=False)
    except (PyomoException, ArithmeticError, ValueError, TypeError, RuntimeError, OSError):
        return None
    return None if isinstance(value, complex) else value
