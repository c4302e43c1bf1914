"""The other names that a variable has, through References and Ports."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr
from pyomo.network import Port

from greybox_bo.nlp.types import Block, Expression
from greybox_bo.problem.rewrite.gdp.routes import INSIDE
from greybox_bo.problem.stand_ins import port_members


def aliases(model: Block, names: Collection[str]) -> dict[str, str]:
    """Map each alias to the one of these `names` that it stands for."""
    spellings: dict[int, set[str]] = defaultdict(set)
    for alias, quantity in other_names(model):
        if hasattr(quantity, "ctype"):
            spellings[id(quantity)] |= {alias, quantity.name}
    found: dict[str, str] = {}
    for group in spellings.values():
        if len(meant := [name for name in group if name in names]) == 1:
            typed = set(map(as_typed, group))
            found |= {alias: meant[0] for alias in group | typed if alias not in names}
    return found


def as_typed(name: str) -> str:
    """IDAES's time 0.0 is typed as 0."""
    return re.sub(r"(?<=\d)\.0(?=[],])", "", name)


def other_names(model: Block) -> Iterator[tuple[str, Expression]]:
    """Each member of a Reference or a Port, by the name that it has there."""
    for component in model.component_objects((pyo.Var, pyo.Expression), descend_into=INSIDE):
        if component.is_reference():
            for index, quantity in component.items():
                yield component.name + ("" if index is None else index_repr(index)), quantity
    for port in model.component_data_objects(Port, descend_into=INSIDE):
        if all(member is not None for member in port.vars.values()):
            yield from port_members(port)
