"""The contract of a rule: a model and a solver in, a proposal out."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from greybox_bo.model.fit import WarmStart
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.candidates import FAR, is_new
from greybox_bo.optimise.solver import Result, Solver
from greybox_bo.optimise.subproblem import KAPPA, Subproblem
from greybox_bo.problem.whitebox.scope import Scope

LARGER_KAPPA = 3  # times the last, after it led to a known point
WELL_AWAY = 0.1  # on the unit box

Alone = TypeVar("Alone", bound=Scope)  # a black box or a law


class UnitRun(NamedTuple, Generic[Alone]):
    black_box: Alone
    inputs: np.ndarray


class Proposal(NamedTuple):
    point: np.ndarray | None  # the decisions; None leaves them to the rule that wraps this one
    result: Result | None = None  # of the NLP behind it, if one was solved
    run: UnitRun[Any] | None = None  # what to run for that point, if not the whole plant
    has_converged: bool = False  # whether the rule saw nothing to gain near the best point

    def warm_start(self, model: HybridModel) -> WarmStart:
        """For the fits after a step on this model: what its own fits have found."""
        if self.run:
            return model.warm_start | {y: gp.hyperparameters_ for y, gp in model.gps.items()}
        if self.result:
            gps = self.result.model.surrogates
            return {name: gp.hyperparameters_ for name, gp in gps.items()}
        return model.warm_start


class Rule(Protocol):
    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        """The next run. It must follow from these two alone, or a resumed study would differ."""


def step(model: HybridModel, subproblem: Subproblem, solver: Solver) -> Proposal:
    """Propose the best new point of this subproblem, with pending points taken into account."""
    if model.learned is None:
        return Proposal(None)
    subproblem = subproblem._replace(seed=int(solver.rng.integers(2**63)))
    return best_new_point(solver.with_fantasies(model, subproblem), subproblem, solver)


def best_new_point(
    model: HybridModel, subproblem: Subproblem, solver: Solver, also: np.ndarray | None = None
) -> Proposal:
    """If the subproblem leads to a known point, it is solved once more with a larger kappa.

    `also` are further candidates.
    """

    def is_known(point: np.ndarray) -> bool:
        return not is_new(model, point[None, : len(model.domain.lower)])[0]

    result = solver.solve(model, subproblem, also, gives_up=is_known)
    if not len(points := result.found.points) or not is_known(points[0]):
        return first_new(result)
    kappa = LARGER_KAPPA * max(result.subproblem.kappa, KAPPA)
    # If the known point is still the best, IPOPT sees that soonest by starting there.
    later = solver.solve(model, result.subproblem.optimistic(kappa), points[:1])
    later = later._replace(found=later.found.followed_by(result.found))
    return first_new(later)._replace(has_converged=True)


def first_new(result: Result, apart: float = 0.0) -> Proposal:
    """Propose the result's best point, unless it is known or within `apart` of one that is.

    Then the model is sure that it has the optimum, and only a point well away can prove it wrong.
    An infinite `apart` asks for a wide gap in the data. The proposal's result holds one point.
    """
    model, subproblem, found = result
    points = found.points[:, : len(model.domain.lower)]
    if not len(points) or not (new := is_new(model, points)).any():
        return Proposal(None, result._replace(found=found.at([])))
    distances = model.domain.nearest(points, model.history.tried)[1]
    widest_gap = distances[found.violation == found.violation[0]].max()
    apart, row = min(apart, FAR * widest_gap), 0
    if not new[0] or distances[0] < apart:
        away = new & (distances >= max(apart, WELL_AWAY))
        row = int((away if away.any() else new).argmax())
    return Proposal(points[row], result._replace(found=found.at([row])))
