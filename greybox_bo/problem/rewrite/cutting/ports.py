"""Turn the Ports and Expressions of a declaration into Vars, in the problem's copy of the model."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_constant
from pyomo.network import Port

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Component, Expression, Var
from greybox_bo.problem import stand_ins
from greybox_bo.problem.black_box import BlackBox, rebound
from greybox_bo.problem.declaration import Intermediate, Site, changed
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.rewrite.cutting import inactive
from greybox_bo.problem.rewrite.cutting.freedom import Freedom
from greybox_bo.problem.rewrite.cutting.outlets import CutUnit, learned_members
from greybox_bo.problem.stand_ins import StandIn, is_empty, port_members, variables_in

logger = logging.getLogger(__name__)


class InVariables(NamedTuple):
    learned: list[Intermediate]
    boxes: list[tuple[BlackBox, list[Var]]]  # with the Var that its GPs take for each input
    readings: list[Intermediate]
    variables_of: Callable[[Component], list[Var]]  # for an input


def in_variables(
    model: Block,
    decisions: list[Var],
    listed: list[Intermediate],
    boxes: list[BlackBox],
    measured: list[Intermediate],
) -> InVariables:
    """The same declaration in scalar Vars, which are added to `model` where need be.

    Of a Port's members, the intermediates are those that the white box leaves open, and a GP's
    inputs are those that can vary. A black box or a law is given them all.
    """
    given = [part for box in boxes for part in box.inputs] + [y.var for y in measured]
    parts = [part for y in listed for part in (y.var, *(y.inputs or ()))]
    if all(part.ctype is pyo.Var for part in parts + given):
        return InVariables(listed, [(b, b.inputs) for b in boxes], measured, lambda part: [part])
    cut = _Cut(model, decisions, listed, given)
    intermediates = []
    for y in listed:
        learned = cut.learned(y.var)
        if y.site is not None:
            intermediates += [_at_a_site(y, y.site, variable) for variable in learned]
            continue
        inputs, constants = cut.inputs(y) if learned else ([], [])
        for variable in learned:
            others = [u for u in inputs if not cut.freedom.are_equal(u, variable)]
            intermediates.append(
                changed(y.replaced(variable, others or inputs), constants=constants)
            )
    units = [cut.black_box(box, intermediates) for box in boxes]
    readings = [y.replaced(variable, None) for y in measured for variable in cut.read(y.var)]
    return InVariables(intermediates, units, readings, cut.variables_of)


def _at_a_site(y: Intermediate, site: Site, variable: Var) -> Intermediate:
    """Each member of a Port is an output of its own."""
    member = variable.name.removeprefix(y.name) if y.var.ctype is Port else ""
    return changed(y, var=variable, site=site._replace(output=site.output + member))


class _Cut:
    """Each Expression and each member of a Port gets a stand-in, and an equation that ties them."""

    def __init__(
        self, model: Block, decisions: list[Var], listed: list[Intermediate], also: list[Component]
    ) -> None:
        self._model, self._decisions = model, decisions
        self._block = stand_ins.attach(model, "cut", pyo.Block(concrete=True))
        self._outlets = [y.var for y in listed if y.var.ctype is Port]
        self._stand_ins: dict[int, list[StandIn]] = {}  # by the id of a Port or an Expression
        self._ties: dict[int, Expression] = {}  # by the id of a stand-in: what it equals
        alone = [y.var for y in listed if y.var.ctype is not Port]
        named, members = self._variables(alone), self._variables(self._outlets)
        inputs = self._variables([part for y in listed for part in y.inputs or ()] + also)
        for y in sorted(listed, key=lambda y: y.var.ctype is Port):
            self._release(y)
        self._write_ties()
        given = decisions + [part for part in alone if part.ctype is pyo.Var]
        if properties := inactive.property_equations(model, given):
            self._block.properties = pyo.Reference(properties)
            logger.info("the property equations %s stay in use", listing(properties))

        self.freedom = freedom = Freedom(model, given, named + members + inputs)
        # What is listed by itself comes first, and so keeps its name and settings.
        for variable in named:
            if isinstance(variable, StandIn) and not freedom.give([variable]):
                raise ProblemError(
                    f"Expression '{variable.name}' is listed as an intermediate, but the model "
                    "already determines it. Deactivate the equation, or unfix the variable, that "
                    "its value is to take the place of."
                )
        members = learned_members(freedom, self._units(listed))
        self._learned = {id(variable): variable for variable in named + members}
        if not self._learned:
            raise ProblemError(
                f"the model already determines every member of {listing(self._outlets)}. "
                "Deactivate the unit, or those of its equations that are to be learned."
            )
        inactive.check_determined(model, freedom.undetermined(), self._outlets)
        self._varies = freedom.varying(decisions + list(self._learned.values()))
        for key in self._learned.keys() & self._ties.keys():
            self._learned[key].take_bounds(self._ties[key])

    def learned(self, part: Component) -> list[Var]:
        """The intermediates among the Vars for a Var, an Expression or a Port."""
        variables = self._variables([part])
        if known := [v.name for v in variables if id(v) not in self._learned]:
            logger.info("the white box determines %s, so they are not learned", known)
        return [variable for variable in variables if id(variable) in self._learned]

    def variables_of(self, part: Component) -> list[Var]:
        return self._variables([part])

    def read(self, part: Component) -> list[Var]:
        """The Vars for what is measured. Whatever uses a measured Expression now uses its Var."""
        variables = self._variables([part])
        if part.ctype is pyo.Expression and id(self._ties.get(id(variables[0]))) == id(part):
            self._block.tie[part.name] = variables[0] == part.expr
            part.set_value(variables[0])
        return variables

    def inputs(self, y: Intermediate) -> tuple[list[Var], list[Var]]:
        """The GP's inputs, with the decisions inside a cut unit and without repeats; and apart
        from them, the constant ones."""
        parts = y.inputs or []
        if all(part.ctype is pyo.Var for part in parts):
            return parts, []
        inputs: list[Var] = []
        constants = []
        for variable in self._variables(parts) + self._own_decisions(y):
            if isinstance(variable, StandIn) and id(variable) not in self._varies:
                constants.append(variable)
                continue
            # A decision has a known range, which a state that copies it has not.
            same = (x for x in self._decisions if self.freedom.are_equal(x, variable))
            variable = next(same, variable)
            if not any(self.freedom.are_equal(variable, other) for other in inputs):
                inputs.append(variable)
        if not inputs:
            raise ProblemError(
                f"the inputs {listing(parts)} of '{y.name}' depend on no decision, so nothing can "
                "be learned from them. List the decisions that act on it under `inputs`."
            )
        names, dropped = ([variable.name for variable in part] for part in (inputs, constants))
        logger.info("'%s' is learned from %s; constant inputs left out: %s", y.name, names, dropped)
        return inputs, constants

    def black_box(self, box: BlackBox, learned: list[Intermediate]) -> tuple[BlackBox, list[Var]]:
        equal = self.freedom.are_equal
        inputs = self._variables(box.inputs)
        taken = [u for y in learned if y.black_box == box.name for u in y.inputs or ()]
        for variable in taken:  # the unit's own decisions, which no inlet shows
            if not any(equal(variable, u) for u in inputs):
                inputs.append(variable)
        twins = [next((u for u in taken if equal(u, variable)), variable) for variable in inputs]
        return rebound(box, inputs, learned), twins

    def _units(self, listed: list[Intermediate]) -> list[CutUnit]:
        """Ports are of one unit if they share a deactivated block, or else their inlets."""
        groups: dict[int | frozenset[int], list[Intermediate]] = {}
        decisions = set(map(id, self._decisions))
        for y in (y for y in listed if y.var.ctype is Port):
            block = inactive.cut_block(y.var)
            fed = frozenset(map(id, y.inputs or ())) - decisions
            key = id(block) if block is not None else fed or id(y.var.parent_block())
            groups.setdefault(key, []).append(y)
        units = []
        for key, group in groups.items():
            inlets = self._variables([part for y in group for part in y.inputs or ()])
            for port, arriving in inactive.cut_ports(self._model):
                is_outlet = port.dests() or any(port is outlet for outlet in self._outlets)
                if not is_outlet and id(port.parent_block()) == key:
                    inlets += arriving
            members = self._variables([y.var for y in group])
            units.append(CutUnit(self._behind(inlets), members, self._behind(members)))
        return units

    def _behind(self, quantities: list[Expression]) -> list[Var]:
        """The Vars in these, and in whatever they stand for, that the equations hold."""
        tied = [self._ties[id(part)] for part in quantities if id(part) in self._ties]
        found = {id(v): v for part in quantities + tied for v in stand_ins.free_variables(part)}
        return [variable for variable in found.values() if self.freedom.holds(variable)]

    def _own_decisions(self, y: Intermediate) -> list[Var]:
        """The decisions inside the cut unit, such as its volume or duty, which no inlet shows."""
        unit = inactive.cut_block(y.var)
        if not any(u.ctype is Port and inactive.cut_block(u) is unit for u in y.inputs or ()):
            return []
        return [x for x in self._decisions if unit is not None and inactive.cut_block(x) is unit]

    def _variables(self, parts: list[Component]) -> list[Var]:
        for part in parts:
            if part.ctype is not pyo.Var and id(part) not in self._stand_ins:
                members = port_members(part) if part.ctype is Port else [(part.name, part)]
                self._stand_ins[id(part)] = [self._stand_in(*member) for member in members]
        return [variable for part in parts for variable in self._stand_ins.get(id(part), [part])]

    def _stand_in(self, name: str, quantity: Expression) -> StandIn:
        content = quantity
        while hasattr(content, "ctype") and content.is_named_expression_type():
            content = content.expr
        if getattr(content, "ctype", None) is pyo.Var:  # another name for a Var
            quantity = content
        variable = StandIn(name, quantity)
        self._block.add_component(f"value{len(self._ties)}", variable)
        self._ties[id(variable)] = quantity
        return variable

    def _release(self, y: Intermediate) -> None:
        """Unfix the Vars that are to be learned, and take out formulas that are to be."""
        if y.var.ctype is pyo.Var:
            return
        inputs = [self._ties.get(id(u), u) for u in self._variables(y.inputs or [])]
        passing, arriving = {id(u) for u in inputs}, {id(u) for u in inputs + self._decisions}
        for port, members in inactive.cut_ports(self._model):
            if all(port is not outlet for outlet in self._outlets):
                passing |= set(map(id, members))
            if port.sources():
                arriving |= set(map(id, members))
        for variable in self._variables([y.var]):
            quantity = self._ties[id(variable)]
            if quantity.is_variable_type():
                if id(quantity) not in passing:
                    quantity.unfix()
            elif _is_placeholder(quantity, arriving, alone=y.var.ctype is not Port):
                logger.info("'%s' is learned in the place of its formula", variable.name)
                quantity.set_value(variable)
                del self._ties[id(variable)]

    def _write_ties(self) -> None:
        variables = [v for group in self._stand_ins.values() for v in group if id(v) in self._ties]
        self._block.tie = pyo.Constraint(pyo.Any)
        for variable in variables:
            if is_empty(quantity := self._ties[id(variable)]):
                raise ProblemError(f"Expression '{quantity.name}' is an input, but empty. Set it.")
            self._block.tie[variable.name] = variable == quantity


def _is_placeholder(quantity: Expression, arriving: set[int], alone: bool) -> bool:
    """Whether an intermediate is an Expression whose formula only fills the black box's place.

    In a deactivated unit, that is a formula in what the unit is given. One in the unit's own
    variables stays, and makes the learned value determine one of them.
    """
    if not quantity.is_named_expression_type():
        return False
    variables, is_cut = variables_in(quantity), inactive.cut_block(quantity) is not None
    if not variables:  # a Port's Param, such as IDAES's trace flow of an absent phase, is meant
        return alone or is_empty(quantity) or (is_cut and is_constant(quantity.expr))
    return is_cut and all(
        v.fixed or id(v) in arriving or inactive.cut_block(v) is None for v in variables
    )
