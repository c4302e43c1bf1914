"""From the user's model and declaration to a copy that holds only scalar Vars and algebra."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.network import Arc

from greybox_bo.nlp.types import Block, Component, Objective, Var
from greybox_bo.problem.black_box import BlackBox, rebound
from greybox_bo.problem.checks import check_intermediates, checked_readings
from greybox_bo.problem.choice import Choice, ChoiceVar, add_choice, with_choices
from greybox_bo.problem.declaration import Decision, Intermediate, changed
from greybox_bo.problem.objectives import Goal, add_goals
from greybox_bo.problem.rewrite.cloning import quiet_clone
from greybox_bo.problem.rewrite.conditions import vary_conditions, with_twins
from greybox_bo.problem.rewrite.cutting.costing import keep_costing
from greybox_bo.problem.rewrite.cutting.ports import in_variables
from greybox_bo.problem.rewrite.gdp.disjunctions import add_routes
from greybox_bo.problem.rewrite.gdp.logic import add_logic
from greybox_bo.problem.rewrite.gdp.relaxations import undo_relaxations
from greybox_bo.problem.rewrite.gdp.routes import INSIDE
from greybox_bo.problem.rewrite.laws import (
    Constant,
    PreparedLaw,
    add_constants,
    add_law,
    inputs_in_copy,
    with_inputs,
)
from greybox_bo.problem.rewrite.options import keep_fixed_options
from greybox_bo.problem.rewrite.piecewise import add_piecewise
from greybox_bo.problem.rewrite.priors import add_priors
from greybox_bo.problem.unknowns import Unknowns


class Prepared(NamedTuple):
    """The rewritten copy of the model, and the declarations in its free scalar Vars."""

    model: Block
    decisions: list[Decision]  # and then the conditions
    intermediates: list[Intermediate]
    boxes: list[tuple[BlackBox, list[Var]]]  # with the Var that its GPs take for each input
    goals: list[Goal]
    laws: Sequence[PreparedLaw] = ()
    constants: Sequence[Constant] = ()
    readings: Sequence[Intermediate] = ()  # what a run may read beside the intermediates


def prepared(
    model: Block, x: list[Decision | Choice], unknowns: Unknowns, objectives: list[Objective]
) -> Prepared:
    """Run every rewriting pass on a clone of `model`. No argument is changed."""
    own, memo = quiet_clone(model)
    undo_relaxations(own)
    plain = [given for given in x if isinstance(given, Decision)]
    conditions = [memo[id(given.var)] for given in plain if given.present is not None]
    twins = vary_conditions(own, conditions, [memo[id(given.var)] for given in plain])

    def in_copy(part: Any) -> Any:
        """For a component or a formula of the user's."""
        return with_twins(copy.deepcopy(part, memo), twins)

    declared: list[Decision] = []
    choices: dict[int, ChoiceVar] = {}  # by the id of their component
    for given in x:
        if isinstance(given, Decision):
            declared.append(given.replaced(variable := in_copy(given.var)))
            if given.values:
                _bound_by(variable, given.values)
            continue
        component = memo[id(given.component)]
        choices[id(component)] = choice = add_choice(own, component)
        earlier = None if given.earlier is None else choice.level(given.earlier)
        decision = Decision(choice, scale="linear", earlier=earlier)
        declared.append(changed(decision, present=given.present))
    decisions = [decision.var for decision in declared]
    settings = [decision.var for decision in declared if not decision.recourse]

    def inputs(parts: list[Component] | None) -> list[Component]:
        return with_choices(list(map(in_copy, parts or ())), choices)

    listed = [y.replaced(memo[id(y.var)], inputs(y.inputs) or settings) for y in unknowns.learned]
    listed = [changed(one, prior=in_copy(one.prior)) for one in listed]
    keep_fixed_options(own, decisions)
    known = decisions + [one.var for one in listed]
    for part in known:
        if part.ctype is pyo.Var:
            part.unfix()
    of_laws = {law.name: inputs_in_copy(own, law, in_copy, choices) for law in unknowns.laws}
    listed = with_inputs(listed, of_laws)
    measured = [y.replaced(memo[id(y.var)], None) for y in unknowns.measured]
    if next(own.component_data_objects(Arc, True, descend_into=INSIDE), None) is not None:
        pyo.TransformationFactory("network.expand_arcs").apply_to(own)
    objectives = [memo[id(objective)] for objective in objectives]
    aims = objectives or list(own.component_data_objects(pyo.Objective, active=True))
    add_piecewise(own)
    keep_costing(known + [part for one in listed for part in one.inputs or ()], known, aims)
    add_logic(own)
    listed = add_routes(own, decisions, listed, aims)
    goals = add_goals(own, objectives)
    boxes = [rebound(box, inputs(box.inputs), listed) for box in unknowns.boxes]
    cut = in_variables(own, decisions, listed, boxes, measured)
    intermediates = [y for y in cut.learned if y.site is None]
    check_intermediates(intermediates)
    intermediates = add_priors(own, intermediates)
    units = [(rebound(box, box.inputs, intermediates), taken) for box, taken in cut.boxes]
    laws = [add_law(own, law, of_laws[law.name], cut, decisions) for law in unknowns.laws]
    constants = add_constants(own, [changed(p, var=memo[id(p.var)]) for p in unknowns.parameters])
    readings = checked_readings(cut.readings, decisions, intermediates)
    readings = readings or [y for law in laws for o in law.outputs.values() for y in o.sites]
    return Prepared(own, declared, intermediates, units, goals, laws, constants, readings)


def _bound_by(variable: Var, values: Sequence[float]) -> None:
    """Give it the bounds that it lacks."""
    variable.setlb(variable.lb if variable.has_lb() else values[0])
    variable.setub(variable.ub if variable.has_ub() else values[-1])
