"""Equations that are solved as well as floating-point numbers allow.

An energy balance in J/s has terms of 1e9, so its residual cannot fall below 1e-7. Under a smaller
tolerance IPOPT succeeds only if the rounding errors happen to cancel, and otherwise gives up at
the solution.
"""

import numpy as np

from greybox_bo.nlp import ipopt
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.solver.scaling import Factors
from greybox_bo.nlp.types import IpoptOptions

GAVE_UP = (2, 3, -2)  # "locally infeasible", a tiny step, a failed restoration
ROUNDING = 4 * np.finfo(float).eps  # relative to the sum of an equation's terms
DEFAULT_TOLERANCE = 1e-8  # IPOPT's `tol`
LARGEST_RESIDUAL = 1e-2  # IPOPT's `acceptable_constr_viol_tol`


def is_solved(
    nlp: FullSpaceNlp, point: ipopt.Iterate, options: IpoptOptions, factors: Factors | None
) -> bool:
    """Whether IPOPT gave up on a square system whose residuals are all rounding or in tolerance."""
    lower, upper = nlp.constraint_bounds
    equations = lower == upper
    if point.status not in GAVE_UP or equations.sum() != (nlp.bounds[0] < nlp.bounds[1]).sum():
        return False
    rows, columns = nlp.jacobian_pattern
    try:
        with np.errstate(all="ignore"):
            bodies = nlp.constraints(point.x)
            terms = np.bincount(rows, np.abs(nlp.jacobian(point.x) * point.x[columns]), len(lower))
    except ArithmeticError:  # from a grey box
        return False
    tolerance = float(options.get("tol", DEFAULT_TOLERANCE))
    weights = 1.0 if factors is None else np.maximum(np.abs(factors.constraints), 1.0)
    allowed = np.maximum(tolerance / weights, np.minimum(ROUNDING * terms, LARGEST_RESIDUAL))
    return bool(np.all((bodies >= lower - allowed) & (bodies <= upper + allowed)))
