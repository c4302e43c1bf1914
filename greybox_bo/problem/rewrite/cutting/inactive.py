"""What a deactivated unit takes with it, and what the rest of the model still needs of it."""

from collections.abc import Iterable, Iterator

import pyomo.environ as pyo
from pyomo.network.port import Port, PortData

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.translation.compiled import active_parts
from greybox_bo.nlp.types import Block, Component, Constraint, Expression, Objective, Var
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.rewrite.bipartite import Matching
from greybox_bo.problem.stand_ins import blocks_around, free_variables, port_members, variables_in


def cut_block(component: Component) -> Block | None:
    """The outermost deactivated block around a component, or None."""
    return next((block for block in reversed(blocks_around(component)) if not block.active), None)


def cut_ports(model: Block) -> Iterator[tuple[PortData, list[Expression]]]:
    """Each complete Port of a deactivated block, with its scalar members."""
    for port in model.component_data_objects(Port):
        if cut_block(port) is not None and all(m is not None for m in port.vars.values()):
            yield port, [member for _, member in port_members(port)]


def property_equations(model: Block, given: Iterable[Var]) -> list[Constraint]:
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

    def unknowns(component: Constraint | Objective) -> list[int]:
        free = (v for v in free_variables(component.expr) if id(v) not in known)
        return [id(variable) for variable in free if cut_block(variable) is not None]

    # Where there are equations to spare, the most direct ones are taken.
    pairs = sorted(((unknowns(c), c) for c in equations), key=lambda pair: len(pair[0]))
    matching = Matching[int]()
    for i, (keys, _) in enumerate(pairs):
        matching.add(keys, i)
    constraints, objectives, _ = active_parts(model)
    needed = matching.upstream(key for part in constraints + objectives for key in unknowns(part))
    numbers = set(map(matching.equation_of.get, needed))
    active = {id(constraint) for constraint in constraints}
    return [c for i, (_, c) in enumerate(pairs) if i in numbers and id(c) not in active]


def check_determined(model: Block, loose: list[Var], outlets: list[PortData]) -> None:
    """Raise `ProblemError` if a `loose` variable lost its equation with a deactivated block.

    `outlets` are the Ports that are intermediates.
    """
    if not (inside := {id(v): v for v in loose if cut_block(v) is not None}):
        return
    ports = []
    for port, members in cut_ports(model):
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
        blocks = {id(b): b for b in map(cut_block, inside.values()) if b is not None}.values()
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
