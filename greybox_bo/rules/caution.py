"""A search that must keep the uncertain limits, because breaking one does harm."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from greybox_bo.errors import SearchExhausted, StudyError
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.solver import Solver
from greybox_bo.optimise.subproblem import MOST_RADIUS, Subproblem
from greybox_bo.rules.rule import Proposal, Rule

logger = logging.getLogger(__name__)

RADIUS_PER_RUN = 0.05  # on the unit box


@dataclass(frozen=True)
class Cautious:
    """Grows from feasible runs, with no first design. `rule` gets a solver that is restrained."""

    rule: Rule

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        caution, count = model.problem.caution, len(model.history.points)
        if not model.history.has_feasible:
            here = " under these conditions" if model.domain.held else ""
            known = f"None of the {count} so far is{here}. " if count else ""
            raise StudyError(
                f"with caution={caution:g} the search starts from a run that is feasible. "
                f"{known}Tell the result of one at settings known to be safe, such as today's "
                "operating point: study.tell(x, y), or `greybox-bo tell` with a table."
            )
        proposal = self.rule.propose(model, restrained(solver))
        if proposal.point is not None:
            return proposal
        is_waiting = len(model.observations.pending) > 0
        may_repeat = model.domain.allows_replicates and any(
            s.feasible for s in model.history.solutions
        )
        if model.is_noisy and may_repeat and not is_waiting:
            logger.warning("no new point is safe enough yet; repeating the safest run")
            return proposal._replace(point=_safest_run(model))
        tell = "Tell the pending points, tell" if is_waiting else "Tell"
        raise SearchExhausted(
            f"found no new point that keeps the limits with a probability of {caution:g}. "
            f"{tell} further runs that are known to be safe, or lower `caution`."
        )


def restrained(solver: Solver) -> Solver:
    """The same solver, but it takes each subproblem only as far as `caution` allows."""
    return replace(solver, restrain=_safe)


def _safe(model: HybridModel, subproblem: Subproblem) -> Subproblem:
    """With the margin that `caution` asks for, and near the best point.

    The margin is Student's t, since a GP's own scale is a guess from few points. However sure a
    trend is of itself, it is followed only a little beyond the data. The radius never shrinks:
    the margin already draws the steps towards the data, and they would creep along a limit.
    """
    runs = len(model.history.distinct)
    return subproblem._replace(
        margin=float(stdtrit(max(runs - 1, 1), model.problem.caution)),
        radius=min(RADIUS_PER_RUN * runs, MOST_RADIUS),
        continuation=False,
        is_strict=True,
    )


def _safest_run(model: HybridModel) -> np.ndarray:
    """The feasible run with the most room at its nearest limit, each in units of its spread."""
    solutions = model.history.solutions
    feasible = np.array([solution.feasible for solution in solutions])
    g = np.array([solution.limits[list(model.chance_constraints)] for solution in solutions])
    spread = np.nanmax(np.abs(g), axis=0)
    nearest = (g / np.where(spread > 0, spread, 1.0)).max(axis=1)
    return model.history.points[np.where(feasible, nearest, np.inf).argmin()]
