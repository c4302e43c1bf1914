"""A Pyomo.GDP model as plain algebra, in which the equations switch with the route.

The binaries follow from the decisions, so no relaxation is needed.
"""

import math
from typing import NamedTuple

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.translation.compiled import active_parts, is_equality
from greybox_bo.nlp.types import Block, Constraint, Expression, Objective, Var
from greybox_bo.problem.choice import ChoiceVar
from greybox_bo.problem.declaration import Intermediate
from greybox_bo.problem.presence import Settings
from greybox_bo.problem.rewrite.gdp.holding import uses_of
from greybox_bo.problem.rewrite.gdp.logic import equals
from greybox_bo.problem.rewrite.gdp.optional_units import with_presences
from greybox_bo.problem.rewrite.gdp.routes import Junction, Option, Routes, junctions_of
from greybox_bo.problem.rewrite.gdp.switching import Switching, left_open
from greybox_bo.problem.stand_ins import attach, free_variables, variables_behind

ROOM = 1e-12  # around an equation that is written as a range, so that it counts as a limit


class Origin(NamedTuple):
    """One side of an inequality, as the user wrote it."""

    constraint: Constraint
    sign: int  # +1 for its upper side, -1 for its lower
    applies: Expression  # 1 on the routes that have it, and else 0


def origin_of(constraint: Constraint, sign: int) -> Origin | None:
    """Of one side of a constraint in the rewritten model; None if it only keeps routes apart."""
    if (origins := getattr(constraint.parent_component(), "origins", None)) is not None:
        return origins.get(constraint.index())
    is_widened = (constraint.lb, constraint.ub) == (-ROOM, ROOM)
    return None if is_widened else Origin(constraint, sign, 1)


def _rewritten() -> Constraint:
    """An indexed constraint of ours, with the `Origin` of each member that has one."""
    constraint = pyo.Constraint(pyo.Any)
    constraint.origins = {}
    return constraint


def add_routes(
    model: Block,
    decisions: list[Var],
    intermediates: list[Intermediate],
    objectives: list[Objective],
) -> list[Intermediate]:
    """Tie the binaries to the choices, switch the disjuncts, and return `with_presences`."""
    junctions = junctions_of(model)
    choices = [variable for variable in decisions if isinstance(variable, ChoiceVar)]
    if not junctions and not choices:
        return intermediates
    block = attach(model, "routes", pyo.Block(concrete=True))
    block.indicator, block.allowed = pyo.Constraint(pyo.Any), _rewritten()
    binaries = _Binaries(junctions, decisions, choices)
    routes = Routes(junctions, model)
    for constraint in routes.common:
        variables = set(map(id, free_variables(constraint.body)))
        if is_equality(constraint) and variables <= binaries.known and variables & binaries.all:
            # As a range it is a limit on the decisions, and not one equation too many.
            constraint.set_value((-ROOM, constraint.body - constraint.upper, ROOM))
    if junctions:
        settings = binaries.settings
        intermediates = with_presences(routes, settings, intermediates, objectives, block.allowed)
        learned = {id(y.var) for y in intermediates}
        # Which members of a Port are learned is settled later, from the switched equations.
        behind = [v for y in intermediates for v in variables_behind(y.var) if id(v) not in learned]
        learned |= left_open(routes, binaries.known | learned, behind)
        _switch(routes, Switching(routes, binaries.known, learned, uses_of(routes, objectives)))
        _dissolve(routes)
    binaries.write(block)
    return intermediates


class _Binaries:
    """What decides each binary of a choice or a disjunct.

    Attributes:
        all: their ids. `known` adds those of the decisions.
        settings: for each option that can be chosen, the values of the decisions that choose it
            under its parent.
    """

    def __init__(
        self, junctions: list[Junction], decisions: list[Var], choices: list[ChoiceVar]
    ) -> None:
        self._junctions, self._choices = junctions, choices
        self._options = {id(o.binary): o for junction in junctions for o in junction.options}
        listed = {id(variable): (variable.name, 1) for variable in decisions}
        for choice in choices:
            listed |= {id(binary): (choice.name, i) for i, binary in enumerate(choice.binaries)}
        self.all = {id(b) for choice in choices for b in choice.binaries} | self._options.keys()
        self.known = self.all | listed.keys()
        self.settings: dict[Option, Settings] = {}
        self._implied: list[Option] = []
        for junction in junctions:
            self._decide(junction, listed)

    def _decide(self, junction: Junction, listed: dict[int, tuple[str, int]]) -> None:
        disjunction = junction.disjunction
        others = []
        for option in junction.options:
            binary = option.binary
            if junction.parent is not None and junction.parent.is_dead:
                option.is_dead = True
            elif option.is_dead and id(binary) in listed:
                binary.bounds = 0, 0
            if id(binary) in listed:
                self.settings[option] = (listed[id(binary)],)
            elif option.is_dead or (binary.fixed and not binary.value):
                option.is_dead = True
                binary.fix(0)
            else:
                others.append(option)
        if all(option.is_dead for option in junction.options):
            return
        if not disjunction.xor:
            raise ProblemError(
                f"Disjunction '{disjunction.name}' has xor=False, but a Choice takes exactly one "
                "option. Give each of its disjuncts a disjunction of its own: on or off."
            )
        is_listed = any(option in self.settings for option in junction.options)
        if required := [option for option in others if option.binary.fixed]:
            for option in others:
                option.is_dead = option not in required
                option.binary.fix(int(option in required))
            self.settings |= dict.fromkeys(required, ())
        elif len(others) == 1 and not is_listed:
            self._implied += others
            self.settings[others[0]] = ()
        elif others:
            raise ProblemError(
                f"nothing decides the Disjunction '{disjunction.name}'. List "
                f"Choice({disjunction.name}) under decisions, or deactivate it and its disjuncts."
            )

    def write(self, block: Block) -> None:
        """Give an equation to each binary that is neither a decision nor fixed."""
        values = [(option.binary, 1) for option in self._implied]
        for choice in self._choices:
            values += [(binary, equals(choice, i)) for i, binary in enumerate(choice.binaries)]
            open_levels = [i for i, binary in enumerate(choice.binaries) if binary.ub > 0]
            required = [i for i, binary in enumerate(choice.binaries) if binary.lb > 0]
            choice.allowed = required or open_levels or choice.allowed
        for binary, value in values:
            option = self._options.get(id(binary))
            if binary.lb == binary.ub:
                name = binary.name if option is None else option.disjunct.name
                block.allowed[name] = (binary.lb - 0.5, binary, binary.lb + 0.5)
            binary.unfix()
            binary.domain, binary.bounds = pyo.Reals, (None, None)
            above = 1 if option is None else _above(option.junction)
            block.indicator[binary.name] = binary == value * above
        whole = [set(map(id, choice.binaries)) for choice in self._choices]
        for junction in self._junctions:
            own = [option.binary for option in junction.options]
            if set(map(id, own)) not in whole:
                one_each = (-0.5, sum(own) - _above(junction), 0.5)
                block.allowed[f"exactly one of {junction.disjunction.name}"] = one_each


def _above(junction: Junction) -> Expression:
    """1 where one of its options must be chosen, and 0 where none may."""
    return 1 if junction.parent is None else junction.parent.binary


def _switch(routes: Routes, switching: Switching) -> None:
    """Put the disjuncts' constraints beside their disjunction, in a form for every route."""
    rows = {}
    for junction in routes.junctions:
        if not all(option.is_dead for option in junction.options):
            name = f"{junction.disjunction.parent_component().local_name}_chosen"
            parent = junction.disjunction.parent_block()
            rows[junction] = attach(parent, name, _rewritten())
    for i, (residual, first) in enumerate(switching.rows):
        home = first.options[0].junction if first.options else next(iter(rows))
        rows[home][i] = residual == 0
    conditions = {id(equation.constraint) for equation in switching.conditions}
    for option, constraint in list(routes.constraints()):
        if option is None:
            continue
        chosen, name = rows[option.junction], constraint.name
        if id(constraint) in conditions:
            chosen[name] = (-ROOM, _if_chosen(option, constraint.body - constraint.upper), ROOM)
        elif not is_equality(constraint):
            has_both = constraint.lb is not None and constraint.ub is not None
            for side, sign, bound in (
                ("lower", -1, constraint.lower),
                ("upper", 1, constraint.upper),
            ):
                if bound is not None and math.isfinite(pyo.value(bound)):
                    key = f"{name} ({side})" if has_both else name
                    excess = constraint.body - bound if sign > 0 else bound - constraint.body
                    chosen[key] = _if_chosen(option, excess) <= 0
                    chosen.origins[key] = Origin(constraint, sign, option.binary)
        constraint.deactivate()


def _if_chosen(option: Option, value: Expression) -> Expression:
    return pyo.Expr_if(option.binary >= 0.5, value, 0)


def _dissolve(routes: Routes) -> None:
    """Make plain blocks of the disjuncts, so that what is left in them is checked like the rest."""
    for junction in routes.junctions:
        junction.disjunction.deactivate()
    for option in routes.options:
        if option.is_dead:
            was_fixed, value = option.binary.fixed, option.binary.value
            option.disjunct.deactivate()
            if not was_fixed:
                option.binary.unfix()
                option.binary.set_value(value, skip_validation=True)
        whole = option.disjunct.parent_component()
        whole.parent_block().reclassify_component_type(whole, pyo.Block)
    for option in routes.options:
        _, objectives, boxes = active_parts(option.disjunct)
        if strays := objectives + boxes:
            raise ProblemError(
                f"'{strays[0].name}' stands in disjunct '{option.disjunct.name}', which can switch "
                "only constraints. Deactivate it, and give its value to a Var by an equation."
            )
