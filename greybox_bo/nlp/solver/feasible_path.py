"""A second attempt at a model that says which of its variables are the degrees of freedom.

In full space IPOPT may trade large violations for a lower objective, and at a kink seldom finds
back. On the feasible path it cannot leave the equations.
"""

import numpy as np
import pyomo.environ as pyo

from greybox_bo.nlp import ipopt
from greybox_bo.nlp.equations.reduced import ReducedModel, ReducedNlp
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import solve_order
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.tee import Tee
from greybox_bo.nlp.translation.compiled import Row, row_bounds
from greybox_bo.nlp.types import Block, Constraint, IpoptOptions, Var
from greybox_bo.nlp.warp import Warp

SUFFIX = "degrees_of_freedom"  # holds these Vars, and the equations that determine all others
OPTIONS = {
    "mu_init": 1e-4,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_mult_init_method": "mu-based",
    # Rounding in a grey box leaves a gradient that no step removes.
    "acceptable_tol": 1e-4,
    "acceptable_obj_change_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 3,
}


def mark(block: Block, variables: list[Var], equations: list[Constraint]) -> None:
    suffix = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    block.add_component(SUFFIX, suffix)
    suffix.update((component, 1) for component in variables + equations)


def marked(model: Block) -> set[int]:
    suffixes = (s for s in model.component_objects(pyo.Suffix, True) if s.local_name == SUFFIX)
    return {id(component) for suffix in suffixes for component in suffix}


def solve(
    nlp: FullSpaceNlp, start: np.ndarray, options: IpoptOptions, tee: Tee
) -> ipopt.Iterate | None:
    """The solution in the terms of `nlp`, from values by slot; None if there is no such path."""
    compiled, marks = nlp.compiled, marked(nlp.compiled.block)
    lower, upper = bounds = compiled.variable_bounds()
    free = np.array([s for s in nlp.free.tolist() if id(compiled.variables.get(s)) in marks], int)
    moving = np.flatnonzero(upper[free] > lower[free])
    if nlp.boxes or not len(moving) or not np.isfinite(upper[free] - lower[free]).all():
        return None
    chosen, unknowns = set(free.tolist()), np.setdiff1d(nlp.free, free)
    equations = [
        row for row in nlp.rows if row.is_equality and not chosen.issuperset(row.variables)
    ]
    if len(equations) > len(unknowns):  # the user's own equalities then constrain the path
        equations = [row for row in equations if not row.is_constraint or id(row.source) in marks]
    if (blocks := solve_order(equations, unknowns.tolist())) is None:
        return None
    system, values = SquareSystem(compiled, blocks, bounds), start[None].copy()
    values[0, free] = np.clip(start[free], lower[free], upper[free])
    if not system.solve(values)[0]:
        return None

    taken = set(equations)
    limits = [row for row in nlp.rows if row not in taken]
    bounded = unknowns[np.isfinite(bounds)[:, unknowns].any(axis=0)]
    model = ReducedModel(compiled, system, free, limits, bounded)
    scales = np.ones(1 + len(limits) + len(bounded))
    scales[0] = nlp.sign * (abs(model.outputs(values)[0, 0]) or 1.0)
    box, outputs = Warp(lower[free], upper[free]), np.arange(len(scales))
    path = ReducedNlp(model, values[0], moving, box, outputs, scales, patient=True)
    point = ipopt.Iterate.at(path.start, len(scales) - 1)
    low, high = row_bounds(limits)
    sides = np.append(low, lower[bounded]), np.append(high, upper[bounded])
    unit_box = np.zeros(len(moving)), np.ones(len(moving))
    options = OPTIONS | options | {"nlp_scaling_method": "gradient-based"}
    ipopt.solve(path, point, unit_box, sides, options, tee=tee)
    if point.status not in ipopt.SOLVED:
        return None

    path.gradient(point.x)
    values, size = path.visited[-1][0], abs(scales[0])
    weights = np.append(nlp.sign, size * point.multipliers)
    rows: list[Row] = [row for block in blocks for row in block.rows] + limits
    duals = np.append(model.adjoints(weights), weights[1 : 1 + len(limits)])
    by_row = dict(zip(rows, duals, strict=True))
    at_lower, at_upper = np.zeros((2, len(values)))
    pull = weights[1 + len(limits) :]
    width = (upper - lower)[free[moving]]
    at_lower[bounded], at_upper[bounded] = np.maximum(-pull, 0), np.maximum(pull, 0)
    at_lower[free[moving]] = size * point.lower_multipliers / width
    at_upper[free[moving]] = size * point.upper_multipliers / width
    return ipopt.Iterate(
        values[nlp.free],
        nlp.row_signs * np.array([by_row[row] for row in nlp.rows]),
        at_lower[nlp.free],
        at_upper[nlp.free],
        size * point.objective,
        point.iterations,
        point.status,
    )
