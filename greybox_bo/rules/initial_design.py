"""The points to try before there is anything to model, or when the model offers none."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from greybox_bo.errors import ProblemError, SearchExhausted
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.equations.continuation import walk_to
from greybox_bo.nlp.equations.newton import SCREENING
from greybox_bo.optimise.candidates import FAR
from greybox_bo.optimise.solver import Solver
from greybox_bo.optimise.subproblem import MOST_RADIUS, region
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.rules.balance import balancing, imbalance
from greybox_bo.rules.rule import Proposal, Rule

FEWEST_OBSERVED = 2  # before the first step
LARGEST_LISTED = 50_000  # points of a grid that is searched in full when need be
POOL = 200
TRIED = 1e-7  # on the unit box: a level that was told with a rounding error is not new
FEWEST_CHECKED = 4  # points of the pool at which even a large white box is solved
WALKS = 8
NEAR_A_SOLUTION = (0.2, 0.05, 0.01)  # on the unit box, where equations fail all over it


@dataclass(frozen=True)
class InitialDesign:
    """Spreads the first points over the box, and then one more whenever `rule` proposes none.

    On a plant that `is_in_service` every run counts, so they keep near its operating point.
    """

    rule: Rule
    is_in_service: bool = False

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        proposal = Proposal(None)
        if _is_complete(model, design_size(model, solver)):
            proposal = self.rule.propose(model, solver)
        elif self.is_in_service:
            with suppress(SearchExhausted, ProblemError):  # no new point nearby obeys the limits
                return Proposal(design_points(_near_the_operating_point(model), solver)[0])
        if proposal.point is None:
            return proposal._replace(point=design_points(model, solver)[0])
        return proposal


def _near_the_operating_point(model: HybridModel) -> HybridModel:
    """With a part of the box for its domain. A model that has no such point gets the middle."""
    domain, centre = model.domain, model.problem.white.operating_point
    if centre is None:
        centre = domain.from_unit(np.full(len(domain.lower), 0.5))
    near = domain.around(centre, np.where(domain.is_learned, MOST_RADIUS, 1.0))
    return model.with_history(replace(model.history, domain=near))


def design_size(model: HybridModel, solver: Solver) -> int:
    """How many points come before the first step: enough for a slope along each input of a GP.

    Steps that know less go to the corners of the box, and can settle there. A `kappa` that is
    given explores the whole box by itself, as in the paper, and priors bring slopes with them.
    """
    if solver.method.kappa is not None or has_priors(model):
        return FEWEST_OBSERVED
    domain = model.domain
    inputs = int((domain.varies & ~domain.is_recourse).sum())
    if model.options.is_composite:
        learned = int((domain.varies & domain.is_learned).sum())
        inputs = min(learned, model.problem.white.most_inputs)
    return max(inputs + 1, FEWEST_OBSERVED)


def has_priors(model: HybridModel) -> bool:
    """Whether every GP of the method starts from a shortcut model."""
    intermediates = model.problem.intermediates
    return model.options.is_composite and all(y.prior is not None for y in intermediates)


def _is_complete(model: HybridModel, size: int) -> bool:
    """Whether steps can begin. Failed and pending points count towards the `size`.

    A unit that only some routes have needs its own first points, unless those cannot be found.
    """
    tried = len(model.history.tried)
    if len(model.history.distinct) < FEWEST_OBSERVED or tried < size:
        return False
    wanted = _wanted(model)
    return not wanted.any() or tried >= size + FEWEST_OBSERVED * len(wanted)


def _wanted(model: HybridModel) -> np.ndarray:
    """For each intermediate, whether too few points have been tried on its routes."""
    is_optional = np.array([y.presence != EVERYWHERE for y in model.problem.intermediates], bool)
    return (model.problem.exists(model.history.tried).sum(axis=0) < FEWEST_OBSERVED) & is_optional


def design_points(model: HybridModel, solver: Solver) -> np.ndarray:
    """Candidates for the next point, the most suitable first.

    That is the model's operating point, and after it an admissible point far from those tried.
    As far as the limits allow, the first points are balanced.
    """
    problem, white, domain = model.problem, model.problem.white, model.domain
    wanted, is_first = _wanted(model), not model.observations.trials
    if is_first and white.operating_point is not None:
        first = domain.whole.admitted(domain.snapped(white.operating_point[None]))
        if len(first):
            return first
    count = max(white.system.affordable(POOL), FEWEST_CHECKED)
    listed = domain.size <= LARGEST_LISTED
    size = max(design_size(model, solver), len(model.history.tried) + 1)
    for pool in _pools(model, size, solver.rng):
        fresh = _in_order(pool, model, size)
        if (units := problem.exists(fresh)[:, wanted].sum(axis=1)).any():
            fresh = fresh[units == units.max()]
        for part in (fresh[:count], fresh[count:]) if listed else (fresh[:count],):
            part = domain.whole.admitted(part) if len(part) else part
            if len(part := _in_order(part, model, size)):
                grades = _grades(part, model)
                groups = [part[grades == grade] for grade in np.unique(grades)[::-1]]
                return np.vstack([_in_order(group, model, size) for group in groups])
    if (listed or not len(fresh)) and domain.whole.holds(pool).any():
        pool = pool[domain.whole.holds(pool)]
        raise SearchExhausted(
            f"all {len(np.unique(pool, axis=0))} possible points have been evaluated or are "
            "pending. Widen the decisions' bounds, or make their steps finer, to go on."
        )
    limits = {id(limit.component): limit.component for limit in domain.whole.limits}
    also = ", and that the equations behind them have a solution" if domain.implicit_limits else ""
    steps = " on the grid of the decisions' steps" if domain.is_stepped.any() else ""
    raise ProblemError(
        f"found no {'point' if is_first else 'new point'} in the box that obeys "
        f"{listing(limits.values())}. Check that these can hold together{steps}{also}."
    )


def _pools(model: HybridModel, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Points that obey the closed-form limits, each pool for when the one before is of no use."""
    white, domain, history = model.problem.white, model.domain, model.history

    def within(part: Domain, count: int = POOL) -> np.ndarray:
        return part.admitted(part.from_unit(rng.random((count, len(part.lower)))))

    if (near := region(model)) is not domain:
        yield within(near)
    if len(history.tried) >= FEWEST_OBSERVED:
        yield domain.admitted(balancing(domain, history.tried, size, POOL, rng))
    for count, listed in ((POOL, POOL), (20 * POOL, LARGEST_LISTED)):
        if domain.size <= listed:
            pool = rng.permutation(domain.every_point())
            yield pool[domain.holds(pool)]
        else:
            yield within(domain, count)
    if domain.size > LARGEST_LISTED and domain.implicit_limits:
        for radius in NEAR_A_SOLUTION:
            yield within(domain.around(white.known(history.solutions)[0][white.x], radius))


def _in_order(pool: np.ndarray, model: HybridModel, size: int) -> np.ndarray:
    """The pool's new points: first those that balance the design, and of those the far ones."""
    if not len(pool) or not len(tried := model.history.tried):
        return pool
    distances = model.domain.nearest(pool, tried)[1]
    uses = imbalance(model.domain, tried, size, pool)
    is_near = distances < FAR * distances[uses == uses.min()].max()
    order = np.lexsort((is_near, uses))
    return pool[order[distances[order] > TRIED]]


def _grades(pool: np.ndarray, model: HybridModel) -> np.ndarray:
    """How well the white box fares at each point, with y as in the nearest known solution.

    A simulator mostly fails where the flowsheet around it has no solution within its bounds.
    """
    white, solutions = model.problem.white, model.history.solutions
    origins = white.nearest_known(pool, solutions)
    values = origins.copy()
    values[:, white.x] = pool
    solved = white.system.solve(values, SCREENING)
    if solved.sum() < WALKS:  # too few to choose from
        walk_to(white.system, values, np.flatnonzero(~solved)[:WALKS], origins.__getitem__)
    certain = [slot for slot in white.system.unknowns.tolist() if slot not in white.uncertain]
    grades = np.isfinite(values[:, certain]).all(axis=1).astype(int)
    if solutions or white.has_initial_y:
        grades += [s.exists + white.is_physical(s) for s in white.solutions(values)]
    return grades
