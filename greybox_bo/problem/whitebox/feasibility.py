"""Judge a solution of the white box, and say in words what is wrong with it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greybox_bo.nlp.equations.structure import downstream
from greybox_bo.problem import diagnosis
from greybox_bo.problem.space import Space
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.plant import CompiledProblem

OF_VALUE, OF_RANGE = 1e-9, 1e-15  # the floating-point error by which a decision may miss its bounds
# On the unit box. A value like 0.5 or 2 is more likely round than rounded, and excuses no more.
MOST_EXCUSED = 0.005
OF_A_SOLVER = 1e-7  # on the unit box: how far beyond a limit a suggestion may have landed
MOST_NAMED = 3  # causes
ANOTHER_PLANT = "was run on another plant"

_VERDICT = re.compile(
    r"breaks |'.*' is outside its bounds|the white box has no solution|objective '.*' is undefined"
    rf"|has no value for '|no best value was found for '|{ANOTHER_PLANT}"
)


def judged(
    problem: CompiledProblem, solution: Solution, rounding: np.ndarray | None = None
) -> Solution:
    """The solution, with what lies outside the box, and with what rounding excuses.

    `rounding` says how far each decision may be from the value written down. It excuses only
    limits that no intermediate enters, such as that fractions sum to 1. A measured result that
    breaks a limit does so however the run was set.
    """
    white, x = problem.white, solution.values[problem.white.x]
    rounding = np.zeros(len(x)) if rounding is None else _capped(problem.domain, x, rounding)
    solution = replace(solution, outside=_outside(problem, x, rounding))
    is_certain = np.ones(len(white.limits), dtype=bool)
    is_certain[white.uncertain_limits] = False
    if not (solution.exists and rounding.any() and (solution.broken & is_certain).any()):
        return solution
    values = np.tile(solution.values, (2 * len(x), 1))
    values[:, white.x] = _nudged(x, rounding)
    white.system.solve(values)
    nudged = np.array([other.limits for other in white.solutions(values)])
    return replace(solution, excused=_relief(solution.limits, nudged) * is_certain)


def forbidden(problem: CompiledProblem, x: np.ndarray, rounding: np.ndarray) -> list[str]:
    """What a point is known to break before it is run: bounds, and limits that need no result."""
    rounding = _capped(problem.domain, x, rounding)
    if outside := _outside(problem, x, rounding):
        return [f"the bounds of '{problem.x_names[j]}'" for j in outside]
    domain = problem.domain.whole
    if not domain.limits:
        return []
    (g,), (tolerance,) = domain.excess(x[None])
    if (g > tolerance).any():
        rounding = np.maximum(rounding, OF_A_SOLVER * domain.warp.slope(x))
        tolerance = tolerance + _relief(g, domain.excess(_nudged(x, rounding))[0])
    later = downstream(problem.white.blocks, problem.white.x[domain.is_recourse].tolist())
    broken = (domain.limits[i] for i in np.flatnonzero(g > tolerance))
    return [limit.description for limit in broken if later.isdisjoint(limit.slots)]


def _capped(space: Space, x: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    return np.minimum(rounding, MOST_EXCUSED * space.warp.slope(x)) * ~space.is_integer


def _outside(problem: CompiledProblem, x: np.ndarray, rounding: np.ndarray) -> dict[int, float]:
    lower, upper = (bound[problem.white.x] for bound in problem.white.bounds)
    fraction = np.abs(x - np.round(x)) * problem.domain.is_integer
    excess = np.maximum(np.maximum(lower - x, x - upper), fraction)
    allowed = OF_VALUE * np.abs(x) + (OF_RANGE * problem.domain.width + rounding) * (upper > lower)
    return {j: float(excess[j]) for j in np.flatnonzero(excess > allowed).tolist()}


def _nudged(x: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Each decision up by its rounding, and then each down."""
    return x + np.vstack([np.diag(rounding), -np.diag(rounding)])


def _relief(g: np.ndarray, nudged: np.ndarray) -> np.ndarray:
    """To first order, how far each limit's g falls if every decision moves the right way."""
    falls = np.nan_to_num(g - nudged, posinf=0.0).reshape(2, -1, len(g))
    return np.maximum(falls.max(axis=0), 0.0).sum(axis=0)


def broken_limits(problem: CompiledProblem, solution: Solution) -> dict[str, float]:
    """The constraints and the states' bounds that are broken, and by how much."""
    return {
        problem.white.limits[i].component.name: float(solution.limits[i])
        for i in np.flatnonzero(solution.broken)
        if i not in problem.white.y_bounds
    }


def outside_bounds(problem: CompiledProblem, solution: Solution) -> dict[str, float]:
    """The decisions and intermediates that lie outside their bounds or off the integers."""
    return {problem.x_names[j]: excess for j, excess in solution.outside.items()} | {
        problem.gp_names[j]: float(solution.limits[i])
        for i, j in problem.white.y_bounds.items()
        if solution.limits[i] > solution.tolerances[i]
    }


def no_solution(problem: CompiledProblem, solution: Solution) -> str:
    """Which equations fail, for a solution that does not exist."""
    variables = problem.white.compiled.variables
    for block in problem.white.blocks:
        is_solved = np.isfinite(solution.values[block.unknowns]).all()
        if not is_solved and any(slot in variables for slot in block.unknowns):
            return diagnosis.no_solution(block, variables)
    return f"objective '{problem.objective.name}' is undefined"


def no_slacks(problem: CompiledProblem, solution: Solution) -> str:
    """Say why a solution's slacks have no best value."""
    is_infeasible = solution.broken[list(solution.slack_limits)].any()
    cause = "none keeps the limits" if is_infeasible else "the solver failed"
    return f"no best value was found for {', '.join(map(repr, problem.recourse))}, since {cause}"


def verdict(problem: CompiledProblem, solution: Solution) -> str:
    """All that makes a solution infeasible; empty if it is feasible."""
    if solution.feasible:
        return ""
    outside = outside_bounds(problem, solution)
    faults = [f"'{name}' is outside its bounds or domain" for name in outside]
    if not solution.exists:
        faults.append(no_solution(problem, solution))
    elif broken := broken_limits(problem, solution):
        faults.append(f"breaks {', '.join(broken)}")
    if solution.exists and solution.lacks_slacks:
        faults.append(no_slacks(problem, solution))
    return "; ".join(faults)


def lacking(names: list[str]) -> str:
    """The verdict on a finished run that has no solution for want of these intermediates."""
    return f"has no value for {', '.join(map(repr, names))}"


def is_verdict(text: str) -> bool:
    """Whether a text begins as those of `verdict` do."""
    return bool(_VERDICT.match(text))


def is_suspect(problem: CompiledProblem, solution: Solution) -> bool:
    """Whether it fails as no suggestion of ours would, so that a typing error may be the cause."""
    broken = set(np.flatnonzero(solution.broken).tolist())
    ordinary = set(problem.white.uncertain_limits) - set(problem.white.y_bounds)
    has_failed = not solution.exists or not (solution.is_settled or broken)
    return has_failed or bool(solution.outside) or not broken <= ordinary


def tally(
    problem: CompiledProblem, solutions: Sequence[Solution], with_largest: bool = False
) -> str:
    """The commonest reasons why these solutions are infeasible, each with its count."""
    white = problem.white
    misses: dict[str, list[float]] = defaultdict(list)
    is_y_bound = np.isin(range(len(white.limits)), list(white.y_bounds))
    for solution in solutions:
        for j, excess in solution.outside.items():
            misses[f"'{problem.x_names[j]}' is outside its bounds or domain"].append(excess)
        if not solution.exists:
            misses[no_solution(problem, solution)].append(np.nan)
        elif not solution.is_settled and not solution.broken.any():
            misses[no_slacks(problem, solution)].append(np.nan)
        is_known = solution.exists | is_y_bound & np.isfinite(solution.limits)
        for i in np.flatnonzero(solution.broken & is_known):
            misses[f"{white.limits[i].description} is broken"].append(solution.limits[i])
    ranked = sorted(misses, key=lambda cause: -len(misses[cause]))
    clauses = [
        f"in {len(misses[cause])} of {len(solutions)}, {cause}"
        + _by_how_much(misses[cause], with_largest)
        for cause in ranked[:MOST_NAMED]
    ]
    if len(ranked) > MOST_NAMED:
        clauses.append(f"and {len(ranked) - MOST_NAMED} other causes")
    return "; ".join(clauses)


def _by_how_much(misses: list[float], with_largest: bool) -> str:
    if not np.isfinite(min(misses)):
        return ""
    least, most = f"{min(misses):.3g}", f"{max(misses):.3g}"
    if not with_largest:
        return f" by {least} or more"
    return f" by {least}" if least == most else f" by {least} to {most}"
