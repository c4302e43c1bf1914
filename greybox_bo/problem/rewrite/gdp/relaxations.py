"""Go back from gdp.bigm, gdp.hull and their like to the disjunctions and the logic."""

import re
from collections.abc import Iterable
from contextlib import suppress

import pyomo.environ as pyo
from pyomo.common.errors import MouseTrap
from pyomo.core.base import SortComponents
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunction, GDP_Error
from pyomo.gdp.util import get_transformed_constraints

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Constraint, Expression, Var
from greybox_bo.problem.rewrite.gdp.routes import INSIDE
from greybox_bo.problem.stand_ins import blocks_around

RELAXATION = re.compile(r"_pyomo_gdp_(bigm|hull|mbigm|binary_multiplication)_reformulation")
LOGIC = "_logical_to_disjunctive"  # the block in which each of them first restates the logic


def undo_relaxations(model: Block) -> None:
    """Reactivate disjunctions and logic, except for what the user had deactivated or fixed."""
    for disjunction in model.component_data_objects(Disjunction, descend_into=INSIDE):
        xor = disjunction.algebraic_constraint
        if xor is not None and RELAXATION.match(xor.parent_block().local_name):
            disjunction.activate()
            for disjunct in disjunction.disjuncts:
                if disjunct.transformation_block is not None:
                    _reactivate(disjunct)
    for block in list(model.block_data_objects(descend_into=INSIDE)):
        children = list(block.component_objects(pyo.Block, active=True, descend_into=False))
        restated = [child for child in children if child.local_name.startswith(LOGIC)]
        if restated:
            _reactivate_logic(block, restated)
        for child in children:
            if RELAXATION.match(child.local_name) or child.local_name.startswith(LOGIC):
                child.deactivate()


def is_auxiliary(variable: Var) -> bool:
    """Whether a transformation made this binary up, for the logic."""
    return any(block.local_name.startswith(LOGIC) for block in blocks_around(variable))


def _reactivate(disjunct: Block) -> None:
    was_fixed = disjunct.indicator_var.fixed
    disjunct.activate()
    if was_fixed:
        disjunct.indicator_var.fix()
    for constraint in disjunct.component_data_objects(pyo.Constraint):
        with suppress(GDP_Error):  # one that the user had deactivated
            get_transformed_constraints(constraint)
            constraint.activate()


def _reactivate_logic(block: Block, restated: list[Block]) -> None:
    """Activate those of the block's LogicalConstraints that the `restated` blocks stand for.

    Pyomo keeps no record of which it has deactivated and which the user has. So each is restated
    again, and looked for in what is there.
    """
    from pyomo.contrib.cp.transform.logical_to_disjunctive_walker import (
        LogicalToDisjunctiveVisitor,
    )

    model = block.model()
    negations = _negations(
        constraint
        for other in model.block_data_objects(descend_into=INSIDE)
        if other.local_name.startswith(LOGIC)
        for constraint in other.transformed_constraints.values()
    )
    rows = [c for part in restated for c in part.transformed_constraints.values()]
    counts = [d for part in restated for d in part.auxiliary_disjuncts.values()]
    left = _texts(rows, counts, negations, model)
    for constraint in block.component_data_objects(
        pyo.LogicalConstraint, descend_into=False, sort=SortComponents.ORDERED_INDICES
    ):
        if constraint.active:
            continue
        visitor = LogicalToDisjunctiveVisitor()
        visitor.constraints.construct()
        booleans = [v for v in identify_variables(constraint.expr) if v.ctype is pyo.BooleanVar]
        if any(boolean.get_associated_binary() is None for boolean in booleans):
            continue  # restating it would have given each a binary
        try:
            visitor.walk_expression(constraint.expr)
        except (MouseTrap, KeyError, ValueError):  # so Pyomo has not restated it either
            continue
        rows = list(visitor.constraints.values())
        own = _texts(rows, list(visitor.disjuncts.values()), _negations(rows), model)
        if all(there[: len(part)] == part for there, part in zip(left, own, strict=True)):
            constraint.activate()
            left = [there[len(part) :] for there, part in zip(left, own, strict=True)]
    if any(left):
        raise ProblemError(
            f"'{restated[0].name}' holds logic that matches none of the LogicalConstraints beside "
            "it. Pass the model as it was before the transformation, which is not needed."
        )


def _negations(rows: Iterable[Constraint]) -> dict[int, Expression]:
    """For each row z == 1 - a, map the id of z to a. Several statements may share one."""
    pairs = (row.expr.args for row in rows if row.equality)
    return {id(z): next(identify_variables(rest), rest) for z, rest in pairs}


def _texts(
    rows: list[Constraint], counts: list[Block], negations: dict[int, Expression], model: Block
) -> list[list[str]]:
    """The inequalities, and the counts of `atleast` and its like, without made-up names."""

    class Names:
        def getSymbol(self, variable: Expression, *_: object) -> str:
            if id(variable) in negations:
                return f"not {self.getSymbol(negations[id(variable)])}"
            if not hasattr(variable, "model"):
                return str(variable)
            return "z" if variable.model() is not model or is_auxiliary(variable) else variable.name

    def text(constraint: Constraint) -> str:
        return str(constraint.expr.to_string(smap=Names()))

    sums = [disjunct.component("constraint") for disjunct in counts]
    return [
        [text(row) for row in rows if not row.equality],
        [text(constraint) for constraint in sums if constraint is not None],
    ]
