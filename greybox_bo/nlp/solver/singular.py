"""Square systems whose Jacobian is singular at the start.

A flash starts so when both phases are given the same composition, and a reactor when it is so cold
that its volume has no effect. Newton's step is then huge or mere rounding error, and chance decides
where IPOPT goes. The shortest step that fits the linearised equations is well defined.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.solver.presolve import PresolvedNlp
from greybox_bo.nlp.types import IpoptOptions

SMALLEST_PIVOT = 1e-13  # for relative changes of the variables, with each row's largest slope 1
DAMPING = 1e-7  # its square is well above rounding error
MOST_STEPS = 8
STEP_LENGTHS = (1, 1 / 2, 1 / 4, 1 / 8)
NEARLY_SOLVED = 1e-4  # IPOPT's default for constr_viol_tol
PUSH = 1e-2  # and for bound_push and bound_frac


def regular_start(
    nlp: FullSpaceNlp | PresolvedNlp, x: np.ndarray, options: IpoptOptions
) -> np.ndarray:
    """`x`, or a point with smaller residuals if IPOPT would begin at a singular one."""
    free, equations = np.less(*nlp.bounds), np.equal(*nlp.constraint_bounds)
    is_square = 0 < free.sum() == equations.sum()
    if not is_square or float(options.get("max_iter", 1)) < 1 or "warm_start_init_point" in options:
        return x
    # A grey box may raise outside its domain.
    with np.errstate(all="ignore"), suppress(ArithmeticError):
        for _ in range(MOST_STEPS):
            if (better := _step(nlp, _pushed_inside(x, *nlp.bounds, options), options)) is None:
                break
            x = better
    return x


def _step(
    nlp: FullSpaceNlp | PresolvedNlp, x: np.ndarray, options: IpoptOptions
) -> np.ndarray | None:
    """None if the point is regular or solved, or if the step does not lower the residuals."""
    free, equations = np.less(*nlp.bounds), np.equal(*nlp.constraint_bounds)
    residuals, entries = nlp.constraints(x)[equations], nlp.jacobian(x)
    if not (NEARLY_SOLVED < np.abs(residuals).max() < np.inf and np.isfinite(entries).all()):
        return None
    shape = len(equations), len(free)
    jacobian = csr_array((entries, nlp.jacobian_pattern), shape=shape)[equations][:, free]
    if not _is_singular(jacobian @ diags_array(np.maximum(np.abs(x[free]), 1))):
        return None
    weights, step = _row_weights(jacobian), np.zeros(len(x))
    step[free] = _shortest_step(diags_array(weights) @ jacobian, weights * residuals)
    before = np.linalg.norm(weights * residuals)
    for length in STEP_LENGTHS:
        trial = _pushed_inside(x + length * step, *nlp.bounds, options)
        better = np.linalg.norm(weights * nlp.constraints(trial)[equations]) < before
        if better and np.isfinite(nlp.objective(trial)) and np.isfinite(nlp.jacobian(trial)).all():
            return trial
    return None


def _pushed_inside(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, options: IpoptOptions
) -> np.ndarray:
    push, share = (float(options.get(name, PUSH)) for name in ("bound_push", "bound_frac"))

    def margin(bound: np.ndarray) -> np.ndarray:
        wanted = np.minimum(push * np.maximum(np.abs(bound), 1), share * (upper - lower))
        return np.where(np.isfinite(bound), wanted, 0)

    return np.clip(x, lower + margin(lower), upper - margin(upper))


def _row_weights(matrix: csr_array) -> np.ndarray:
    largest = abs(matrix).max(axis=1).toarray().ravel()
    return 1 / np.where(largest > 0, largest, 1)


def _is_singular(matrix: csr_array) -> bool:
    matrix = csr_array(diags_array(_row_weights(matrix)) @ matrix)
    matrix.eliminate_zeros()
    if structural_rank(matrix) < matrix.shape[0]:  # SuperLU is not made for such a pattern
        return True
    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:  # an exact zero
        return True
    return bool(np.abs(factors.U.diagonal()).min() < SMALLEST_PIVOT)


def _shortest_step(jacobian: csr_array, residuals: np.ndarray) -> np.ndarray:
    """The step that minimises |jacobian @ step + residuals|² + |DAMPING * step|²."""
    size = len(residuals)
    damping = DAMPING * eye_array(size)
    system = block_array([[damping, jacobian.T], [jacobian, -damping]], format="csc")
    try:
        return splu(system).solve(np.append(np.zeros(size), -residuals))[:size]
    except RuntimeError:  # rounding made it singular after all
        return np.zeros(size)
