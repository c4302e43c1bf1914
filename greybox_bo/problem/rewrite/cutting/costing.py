"""Keep the costing of a unit that is cut out. IDAES and WaterTAP put it inside the unit."""

import logging
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.gdp import Disjunct

from greybox_bo.nlp.translation.compiled import is_equality
from greybox_bo.problem.rewrite.bipartite import Matching
from greybox_bo.problem.rewrite.cutting.inactive import cut_block
from greybox_bo.problem.rewrite.gdp.routes import INSIDE, constraints_of
from greybox_bo.problem.rewrite.piecewise import add_piecewise
from greybox_bo.problem.stand_ins import free_variables, variables_behind

logger = logging.getLogger(__name__)


def keep_costing(model: Any, declared: list[Any], given: list[Any], objectives: list[Any]) -> None:
    """Bring back the costing blocks of the deactivated units that hold something `declared`.

    `given` are the decisions and intermediates. An equation is left out if the model has another
    for its variable, or if it lacks an input and nothing needs it.
    """
    units = {id(unit): unit for unit in map(cut_block, declared) if unit is not None}
    for unit in units.values():
        if unit.ctype is not Disjunct:
            for costing in _costing_blocks(unit):
                _keep(model, unit, costing, given, objectives)


def _costing_blocks(block: Any) -> list[Any]:
    found = []
    for child in block.component_data_objects(pyo.Block, descend_into=False):
        is_costing = child.parent_component().local_name == "costing" or any(
            kind.__name__ == "UnitModelCostingBlockData" for kind in type(child).__mro__
        )
        if child.active:
            found += [child] if is_costing else _costing_blocks(child)
    return found


def _keep(model: Any, unit: Any, costing: Any, given: list[Any], objectives: list[Any]) -> None:
    add_piecewise(costing)
    own, inside = constraints_of(costing), set(map(id, costing.component_data_objects(pyo.Var)))
    everywhere = model.component_data_objects(pyo.Constraint, active=True, descend_into=INSIDE)
    used = {id(v) for part in [*everywhere, *objectives] for v in free_variables(part.expr)}
    known = {id(v) for part in given for v in variables_behind(part)}

    def unknowns(constraint: Any) -> list[int]:
        return [id(v) for v in free_variables(constraint.expr) if id(v) not in known]

    matching = Matching()
    for constraint in filter(is_equality, _applying_beside(unit)):
        matching.add(unknowns(constraint))
    new = [
        constraint
        for constraint in filter(is_equality, own)
        if matching.add([key for key in unknowns(constraint) if key in inside])
    ]
    if not new:
        return
    limits = [constraint for constraint in own if not is_equality(constraint)]
    needed = used.union(*map(unknowns, limits))
    whole = Matching()  # of the costing alone, in its own variables
    for constraint in new:
        whole.add([key for key in unknowns(constraint) if key in inside])
    wanted = whole.upstream(needed & inside)
    # A variable of the unit that only the costing uses has lost its equation.
    broken = [
        key
        for key, number in whole.equation_of.items()
        if not set(unknowns(new[number])) <= used | whole.equation_of.keys()
    ]
    spare = whole.downstream(broken) - wanted
    kept = {id(new[number]) for key, number in whole.equation_of.items() if key not in spare}
    for constraint in filter(is_equality, own):
        if id(constraint) not in kept:
            constraint.deactivate()
    parent = unit.parent_block()
    parent.add_component(unique_component_name(parent, "kept_costing"), pyo.Reference(costing))
    logger.info("'%s' stays in use, although its unit is deactivated", costing.name)


def _applying_beside(unit: Any) -> list[Any]:
    """The constraints that hold wherever the unit is built."""
    found, block = [], unit.parent_block()
    while block is not None:
        if block.ctype is Disjunct or block.parent_block() is None:
            found += constraints_of(block)
        block = block.parent_block()
    return found
