"""What a deactivated unit takes with it, and what the rest of the model still needs of it."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Port

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.translation.compiled import active_parts
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.rewrite.bipartite import Matching
from greybox_bo.problem.stand_ins import port_members, variables_in


def cut_block(component: Any) -> Any:
    """The outermost deactivated block around a component, or None."""
    found, block = None, component.parent_block()
    while block is not None:
        found, block = found if block.active else block, block.parent_block()
    return found


def cut_ports(model: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Each complete Port of a deactivated block, with its scalar members."""
    for port in model.component_data_objects(Port):
        if cut_block(port) is not None and all(m is not None for m in port.vars.values()):
            yield port, [member for _, member in port_members(port)]


def property_equations(model: Any, given: Iterable[Any]) -> list[Any]:
    """The equations of deactivated IDAES state blocks that give properties still in use.

    They compute a stream's enthalpy, say, from its state. None determines a variable that is
    `given` or that a Port shows, so none takes the place of the black box.
    """
    equations = [
        constraint
        for block in model.block_data_objects()
        if hasattr(type(block), "define_state_vars") and cut_block(block) is not None
        for constraint in block.component_data_objects(pyo.Constraint, descend_into=True)
        if constraint.active and constraint.equality
    ]
    if not equations:
        return []
    shown = (v for _, members in cut_ports(model) for m in members for v in variables_in(m))
    known = {id(variable) for variable in (*given, *shown)}

    def unknowns(component: Any) -> list[int]:
        free = (v for v in variables_in(component.expr) if not v.fixed and id(v) not in known)
        return [id(variable) for variable in free if cut_block(variable) is not None]

    # Where there are equations to spare, the most direct ones are taken.
    pairs = sorted(((unknowns(c), c) for c in equations), key=lambda pair: len(pair[0]))
    matching = Matching()
    for keys, _ in pairs:
        matching.add(keys)
    constraints, objectives, _ = active_parts(model)
    needed = matching.upstream(key for part in constraints + objectives for key in unknowns(part))
    numbers = {matching.equation_of[key] for key in needed if key in matching.equation_of}
    active = {id(constraint) for constraint in constraints}
    return [pairs[i][1] for i in sorted(numbers) if id(pairs[i][1]) not in active]


def check_determined(model: Any, loose: list[Any], outlets: list[Any]) -> None:
    """Explain those of the `loose` variables that lost their equations with a deactivated block.

    `outlets` are the Ports that are intermediates.
    """
    inside = {id(v): v for v in loose if cut_block(v) is not None}
    ports = []
    for port, members in cut_ports(model) if inside else ():
        shown = {id(v) for member in members for v in variables_in(member)} & inside.keys()
        if shown and not port.sources() and all(port is not outlet for outlet in outlets):
            ports.append(port)
        if port.sources():  # an inlet is open only because something upstream is
            inside = {key: variable for key, variable in inside.items() if key not in shown}
    if ports:
        ports = [port for port in ports if port.parent_block() is cut_block(port)] or ports
        raise ProblemError(
            f"nothing determines all members of {listing(ports)}, whose block is deactivated. "
            "List an outlet under intermediates, or write balances for it outside the block. "
            "Fix an inlet, or connect it."
        )
    if inside:
        blocks = {id(block): block for block in map(cut_block, inside.values())}.values()
        repeated = {id(constraint.expr) for constraint in active_parts(model)[0]}
        equations = [
            constraint
            for block in blocks
            for constraint in block.component_data_objects(pyo.Constraint, descend_into=True)
            if constraint.active and id(constraint.expr) not in repeated
            if any(id(v) in inside for v in variables_in(constraint.expr))
        ]
        former = f", or repeat one of {listing(equations)} outside the block" if equations else ""
        raise ProblemError(
            f"nothing determines {listing(inside.values())}, which the model still uses, since "
            f"{listing(blocks)} is deactivated. Fix it, list it under intermediates{former}."
        )
