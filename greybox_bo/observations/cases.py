"""The runs as seen from one case: given values of the conditions, and of any held decisions.

A run is a result of the case if it had these values wherever they reach what is learned. The rest,
such as a price, only the white box sees, and that is solved again.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import downstream
from greybox_bo.observations.data import Observations, without
from greybox_bo.problem.space import Space
from greybox_bo.problem.whitebox.equations import Solution, errors_logged
from greybox_bo.problem.whitebox.feasibility import judged
from greybox_bo.problem.whitebox.plant import CompiledProblem


def results(
    problem: CompiledProblem, case: Space, solutions: dict[int, Solution]
) -> dict[int, Solution]:
    """Those of the solutions, by number, that are results of this case, as they are in it."""
    if not case.held or not solutions:
        return solutions
    x = np.array([solution.values[problem.white.x] for solution in solutions.values()])
    is_learned = problem.domain.is_learned
    is_result = ~case.differences(x)[:, is_learned].any(axis=1)
    found = dict(compress(solutions.items(), np.ravel(is_result)))
    here = case.with_held(x[is_result], ~is_learned)
    if (has_moved := (here != x[is_result]).any(axis=1)).any():
        numbers = np.array(list(found))[has_moved].tolist()
        slots = problem.white.x[[j for j in case.held if not is_learned[j]]].tolist()
        moved = _moved(problem, [found[n] for n in numbers], here[has_moved], slots)
        found |= dict(zip(numbers, moved, strict=True))
    return found


def elsewhere(problem: CompiledProblem, case: Space, solution: Solution) -> Solution:
    """A run of another case, which lies outside this one and so cannot be feasible in it."""
    x = solution.values[problem.white.x]
    off = np.abs(x - case.with_held(x))
    return replace(solution, outside={j: float(off[j]) for j in np.flatnonzero(off).tolist()})


def observations(
    problem: CompiledProblem, case: Space, seen: Observations, results: list[Solution]
) -> Observations:
    """With only these `results`. What failed or is pending at another price has in this one too."""
    white = problem.white
    points = np.reshape([solution.values[white.x] for solution in results], (-1, len(white.x)))
    failed, transient, pending = (
        case.with_held(x, ~problem.domain.is_learned)
        for x in (seen.failed, seen.transient, seen.pending)
    )
    return replace(
        seen,
        solutions=results,
        points=points,
        failed=failed,
        transient=transient,
        pending=pending,
        unconfirmed=without(case.with_held(seen.unconfirmed), points),
    )


def beyond_the_data(problem: CompiledProblem, case: Space, seen: Observations) -> list[str]:
    """The held values that reach what is learned, and lie outside the range of the runs."""
    known = np.vstack([seen.points, *(runs.planned for runs in seen.units.values())])
    held = [j for j in case.held if problem.domain.is_learned[j]]
    if not len(known):
        return [problem.x_names[j] for j in held]
    is_same = ~case.differences(known).all(axis=0)
    is_between = (known.min(axis=0) < case.lower) & (case.upper < known.max(axis=0))
    is_covered = is_same | (is_between & ~case.is_choice)
    return [problem.x_names[j] for j in held if not is_covered[j]]


def _moved(
    problem: CompiledProblem, solutions: list[Solution], points: np.ndarray, slots: list[int]
) -> list[Solution]:
    """Solve only what follows from these `slots`, so that all which rests on readings stays."""
    white, reached = problem.white, downstream(problem.white.blocks, slots)
    blocks = [block for block in white.blocks if block.unknowns[0] in reached]
    origins = np.array([solution.values for solution in solutions])
    values = origins.copy()
    values[:, white.x] = points
    values = np.where(
        np.isnan(values) & np.isin(range(len(white.start)), list(reached)), white.start, values
    )
    found = [replace(solution, objective=np.nan) for solution in solutions]
    stays = np.array([reached.isdisjoint(limit.slots) for limit in white.limits], dtype=bool)
    stays &= ~np.isin(range(len(stays)), [i for s in solutions for i in s.slack_limits])
    with errors_logged("at other conditions"):
        system = SquareSystem(white.compiled, blocks, white.newton_bounds)
        solve_or_walk(system, values, origins.__getitem__, len(values))
        for i, (old, new) in enumerate(zip(solutions, white.solutions(values), strict=True)):
            new = judged(problem, problem.with_best_slacks(new))
            found[i] = replace(
                new,
                limits=np.where(stays, old.limits, new.limits),
                excused=old.excused,
                outside={j: by for j, by in old.outside.items() if white.x[j] not in slots},
                from_model=old.from_model,
            )
    return found
