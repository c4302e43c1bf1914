"""Keep the costing of a unit that is cut out. IDAES and WaterTAP put it inside the unit."""

import logging

import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from greybox_bo.nlp.translation.compiled import is_equality
from greybox_bo.nlp.types import Block, Component, Constraint, Objective
from greybox_bo.problem.rewrite.bipartite import Matching
from greybox_bo.problem.rewrite.cutting.inactive import cut_block
from greybox_bo.problem.rewrite.gdp.routes import INSIDE, constraints_of
from greybox_bo.problem.rewrite.piecewise import add_piecewise
from greybox_bo.problem.stand_ins import attach, blocks_around, free_variables, variables_behind

logger = logging.getLogger(__name__)


def keep_costing(declared: list[Component], given: list[Component], aims: list[Objective]) -> None:
    """Bring back the costing blocks of the deactivated units that hold something `declared`.

    `given` are the decisions and intermediates, and `aims` the objectives. An equation is left out
    if the model has another for its variable, or if it lacks an input and nothing needs it.
    """
    units = {id(unit): unit for unit in map(cut_block, declared) if unit is not None}
    for unit in units.values():
        if unit.ctype is not Disjunct:
            for costing in _costing_blocks(unit):
                _keep(unit, costing, given, aims)


def _costing_blocks(block: Block) -> list[Block]:
    found = []
    for child in block.component_data_objects(pyo.Block, descend_into=False):
        is_costing = child.parent_component().local_name == "costing" or any(
            kind.__name__ == "UnitModelCostingBlockData" for kind in type(child).__mro__
        )
        if child.active:
            found += [child] if is_costing else _costing_blocks(child)
    return found


def _keep(unit: Block, costing: Block, given: list[Component], aims: list[Objective]) -> None:
    add_piecewise(costing)
    own = constraints_of(costing)
    inside = set(map(id, costing.component_data_objects(pyo.Var)))
    model = unit.model()
    everywhere = model.component_data_objects(pyo.Constraint, active=True, descend_into=INSIDE)
    used = {id(v) for part in [*everywhere, *aims] for v in free_variables(part.expr)}
    known = {id(v) for part in given for v in variables_behind(part)}

    def unknowns(constraint: Constraint) -> list[int]:
        return [id(v) for v in free_variables(constraint.expr) if id(v) not in known]

    matching, whole = Matching[Constraint](), Matching[Constraint]()  # `whole`: the costing alone
    for constraint in filter(is_equality, _applying_beside(unit)):
        matching.add(unknowns(constraint))
    for constraint in filter(is_equality, own):
        keys = [key for key in unknowns(constraint) if key in inside]
        if matching.add(keys):
            whole.add(keys, constraint)
    if not whole.equation_of:
        return
    limits = [constraint for constraint in own if not is_equality(constraint)]
    needed = used.union(*map(unknowns, limits))
    wanted = whole.upstream(needed & inside)
    # A variable of the unit that only the costing uses has lost its equation.
    available = used | whole.equation_of.keys()
    broken = [key for key, c in whole.equation_of.items() if not set(unknowns(c)) <= available]
    spare = whole.downstream(broken) - wanted
    kept = {id(constraint) for key, constraint in whole.equation_of.items() if key not in spare}
    for constraint in filter(is_equality, own):
        if id(constraint) not in kept:
            constraint.deactivate()
    attach(unit.parent_block(), "kept_costing", pyo.Reference(costing))
    logger.info("'%s' stays in use, although its unit is deactivated", costing.name)


def _applying_beside(unit: Block) -> list[Constraint]:
    """The constraints that hold wherever the unit is built."""
    scopes = [b for b in blocks_around(unit) if b.ctype is Disjunct or b.parent_block() is None]
    return [constraint for block in scopes for constraint in constraints_of(block)]
