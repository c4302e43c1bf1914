"""A `Piecewise` block as the function that it stands for, without its binaries or SOS2 set."""

from itertools import groupby

import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound
from pyomo.core.base.var import ScalarVar

from greybox_bo.nlp.types import Block, Expression, Var
from greybox_bo.problem.rewrite.gdp.routes import INSIDE
from greybox_bo.problem.stand_ins import attach

AT_A_STEP = 1e-10  # of the largest breakpoint: the rounding with which an argument is on a step


class StepPosition(ScalarVar):
    """Where on a step the function is, from 0 at its foot to 1 at its top.

    As in Pyomo, any such value is allowed. It is fixed for the search, and optimised for a trial.

    Attributes:
        argument: the function's Var.
        reach: a fixed Var, how far from a step the argument may be.
    """

    def __init__(self, argument: Var, reach: Var, value: float) -> None:
        super().__init__(bounds=(0, 1))
        self.argument, self.reach = argument, reach
        self.construct()
        self.fix(value)


def add_piecewise(model: Block) -> None:
    """Deactivate each Piecewise block, and put one constraint for its function beside it."""
    for block in list(model.block_data_objects(active=True, descend_into=INSIDE)):
        if not isinstance(whole := block.parent_component(), pyo.Piecewise) or not block.active:
            continue
        x, y = block.referenced_variables()
        points, values = (list(map(pyo.value, p)) for p in (block._domain_pts, block._range_pts))
        rows = attach(block.parent_block(), f"{whole.local_name}_curve", pyo.ConstraintList())
        position = None
        if len(set(zip(points, values, strict=True))) > len(set(points)):
            steps = pyo.Block(concrete=True)
            attach(block.parent_block(), f"{whole.local_name}_steps", steps)
            steps.reach = pyo.Var()
            steps.reach.fix(AT_A_STEP * max(map(abs, points)))
            position = StepPosition(x, steps.reach, int(whole._bound_type == Bound.Upper))
            steps.position = position
        excess = y - _curve(x, points, values, position)
        sides = {Bound.Equal: excess == 0, Bound.Lower: excess >= 0, Bound.Upper: excess <= 0}
        rows.add(sides[whole._bound_type])
        if x.lb is None or x.ub is None or x.lb < points[0] or x.ub > points[-1]:
            rows.add((points[0], x, points[-1]))
        block.deactivate()
        for part in block.component_objects((pyo.Constraint, pyo.SOSConstraint)):
            part.deactivate()


def _curve(
    x: Var, points: list[float], values: list[float], position: StepPosition | None
) -> Expression:
    """The function as nested Expr_if. Its first and last pieces extend beyond their ends."""
    pairs = groupby(zip(points, values, strict=True), key=lambda pair: pair[0])
    corners = [(point, [value for _, value in group]) for point, group in pairs]
    curve = None  # up to the present corner
    for (left, here), following in zip(corners, [*corners[1:], None], strict=True):
        onwards = None
        if following is not None:
            right, there = following
            onwards = here[-1] + (there[0] - here[-1]) / (right - left) * (x - left)
        if position is not None and min(here) < max(here):
            step = min(here) + (max(here) - min(here)) * position
            if onwards is not None:
                step = pyo.Expr_if(x <= left + position.reach, step, onwards)
            curve = step if curve is None else pyo.Expr_if(x < left - position.reach, curve, step)
        elif onwards is not None:
            curve = onwards if curve is None else pyo.Expr_if(x <= left, curve, onwards)
    return values[0] if curve is None else curve
