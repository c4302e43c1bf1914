"""One step: fit the GPs, fill the method's model, and find the next point."""

import copy
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from greybox_bo.acquisition import candidates, design, schedule
from greybox_bo.acquisition.compiled_step import CompiledStep, Origin
from greybox_bo.acquisition.external import external_solver
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.multistart import LocalSolver, Multistart, Solved
from greybox_bo.acquisition.obstacles import Obstacles
from greybox_bo.acquisition.step import Step
from greybox_bo.acquisition.surrogates import (
    SUCCESS,
    Evidence,
    Fitter,
    Surrogates,
    WarmStart,
    declares_noise,
)
from greybox_bo.acquisition.watching import MOST_WATCHED, watched_limits
from greybox_bo.errors import StudyError
from greybox_bo.gp.embedding import Form
from greybox_bo.problem.problem import Problem

logger = logging.getLogger(__name__)

SAME_POINT = 1e-5  # on the unit box
APART_FROM_PENDING = 0.02
APART_FROM_FAILED = 1e-3
WELL_AWAY = 0.1
FAIR_TRY = 4  # trials, before which a model that finds nothing feasible may just know too little
CENTRES = 3  # best observations to scatter candidates around


@dataclass
class Plan:
    """All that defines a step's NLP."""

    evidence: Evidence
    gps: Surrogates
    watched: tuple[int, ...]
    stance: schedule.Stance
    seed: int


class Search:
    """A suggestion depends on the evidence, the warm start and the random generator alone.

    The compiled model is kept between steps, but carries nothing from one to the next.
    """

    def __init__(self, problem: Problem, method: Method, solver: Any = None) -> None:
        self._solver = external_solver(solver)
        self._problem, self._method, self._domain = problem, method, problem._domain
        self.obstacles = Obstacles(problem, method)
        self.gps: Surrogates = {}  # of the latest step
        self._kept: tuple[Any, CompiledStep] | None = None

    def suggest(
        self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator
    ) -> tuple[np.ndarray, WarmStart]:
        """The next point, and the warm start for the step after it."""
        designed = len(evidence.observed) >= schedule.DESIGN_POINTS
        plan = self._plan(evidence, warm, rng) if designed else None
        if plan is not None:
            warm = {name: gp.hyperparameters_ for name, gp in plan.gps.items()}
            if (found := self._optimise(plan, rng)) is not None:
                return found.points[: len(self._domain.lower)], warm
        return design.design_point(self._problem._white, self._domain, evidence, rng), warm

    def model(self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator) -> Any:
        """The step's NLP as a new Pyomo model, initialised at the point that it suggests."""
        plan = self._plan(evidence, warm, rng) if len(evidence.observed) else None
        if plan is None:
            raise StudyError("there is no observation to build a model from. Tell one first.")
        found = self._optimise(plan, rng)
        point = evidence.observed[0] if found is None else found.points
        step = self._standalone(plan)
        if found is not None:
            step.start_from(point, found.states)
        step.load(point)
        step.mark_feasible_path()
        settable = self._problem._named(self._domain.snapped(point[: len(step.step.x)])).values()
        for variable, value, stepped, *box in zip(
            step.step.x, settable, self._domain.is_stepped, *step.box, strict=False
        ):
            variable.bounds = tuple(map(float, box))
            if stepped:
                variable.fix(value)
        return step.step.model

    def _plan(self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator) -> Plan | None:
        method, fitter = self._method, Fitter(self._problem, self._method, evidence, warm)
        fit, most = cache(fitter.intermediates), MOST_WATCHED if method._composite else None
        watched = watched_limits(self._problem, evidence, most, fit)
        gps = fit() if method._composite else fitter.outcomes(watched)
        if gps is None:
            return None
        self.gps = gps
        stance = schedule.stance(method.kappa, evidence, self._domain)
        plan = Plan(evidence, gps | fitter.success(), watched, stance, int(rng.integers(2**63)))
        self._believe_unobserved(plan)
        return plan

    def _believe_unobserved(self, plan: Plan) -> None:
        """Pending and failed points promise no more knowledge: take the mean there as observed."""
        points = np.vstack([plan.evidence.pending, plan.evidence.failed])
        if not len(points):
            return
        step = self._reusable(plan)
        values = step.complete(points)[0]
        for name in plan.gps.keys() - {SUCCESS}:
            features = values[:, step.slots(step.step.block.gp[name].latent.inputs.values())]
            features = features[np.isfinite(features).all(axis=1)]
            if len(features):
                plan.gps[name] = gp = copy.copy(plan.gps[name])
                gp.posterior_ = gp.posterior_.believing(features)

    def _optimise(self, plan: Plan, rng: np.random.Generator) -> Solved | None:
        """The best new point of the step's model. Updates `plan` to the NLP that gave it."""
        evidence, step = plan.evidence, self._reusable(plan)
        domain = step.domain
        count, leaders = step.system.affordable(self._method.candidates), evidence.leaders(CENTRES)
        x = candidates.screening(domain, count, leaders, rng)
        if domain.size < np.inf:
            x = x[self._is_new(x, evidence)]
        if count < min(self._method.candidates, domain.size):
            x = np.vstack([x, domain.admitted(domain.snapped(leaders))])
        if not len(x):
            return None
        own = rng.random((len(x), len(step.step.free)))

        def will_be_retried(point: np.ndarray) -> bool:
            is_new = self._is_new(point[None, : x.shape[1]], evidence)[0]
            return not is_new and schedule.bolder(plan.stance, evidence, domain) is not None

        ranked = self._ranked(step, plan, x, own, will_be_retried)
        if 2 * len(ranked.points) < len(x):
            self.obstacles.warn_if_unsolvable(evidence)
        if not len(ranked.points):
            logger.info("no candidate has a solution; exploring instead")
            return None
        for warier in schedule.warier(plan.stance) if plan.watched else ():
            if not self._is_known_to_break(ranked.points[:1, : x.shape[1]], evidence):
                break
            plan.stance = warier
            ranked = self._ranked(step, plan, x, own).followed_by(ranked)
        new = self._is_new(ranked.points[:, : x.shape[1]], evidence)
        if not new[0] and (bolder := schedule.bolder(plan.stance, evidence, domain)):
            plan.stance = bolder
            # If the known point is still the best, IPOPT sees that soonest by starting there.
            known = np.split(ranked.points[:1], [x.shape[1]], axis=1)
            x, own = np.vstack([x, known[0]]), np.vstack([own, known[1]])
            ranked = self._ranked(step, plan, x, own).followed_by(ranked)
            new = self._is_new(ranked.points[:, : x.shape[1]], evidence)
        if new[0]:
            return ranked.at(0)
        # The model is sure that it has the optimum. Only a point well away can prove it wrong.
        away = domain.nearest(ranked.points[:, : x.shape[1]], evidence.tried)[1] > WELL_AWAY
        return ranked.at((away if away.any() else new).argmax()) if new.any() else None

    def _ranked(
        self,
        step: CompiledStep,
        plan: Plan,
        x: np.ndarray,
        own: np.ndarray,
        gives_up: Callable[[np.ndarray], bool] | None = None,
    ) -> Solved:
        """These decisions, with the method's `own` variables, and what IPOPT makes of them."""

        def refined() -> Multistart:
            self._take_stance(step, plan)
            search = Multistart(step, np.hstack([x, own]), explores=plan.stance.margin <= 0)
            starts, solver = self._method.starts, self._local_solver(plan)
            if own.size and len(search.points):
                # Random values of the method's own variables say little about a candidate.
                # Those that are best at one point are mostly good at the others too.
                search.refine(min(starts, 1), solver)
                search.add(np.hstack([x, np.tile(search.points[0, x.shape[1] :], (len(x), 1))]))
            search.refine(starts, solver, gives_up)
            return search

        search = refined()
        if not search.feasible and plan.stance.margin > 0 and plan.watched:
            plan.stance = schedule.hopeful(plan.stance.kappa)
            search = refined()
        if not search.feasible and len(search.points) and plan.evidence.steps >= FAIR_TRY:
            self.obstacles.warn_if_infeasible(plan.evidence)
        return search.ranked()

    def _is_new(self, x: np.ndarray, evidence: Evidence) -> np.ndarray:
        noisy = declares_noise(self._problem)
        replicates = noisy and self._domain.allows_replicates
        new = np.ones(len(x), dtype=bool)
        for points, distance in (
            (evidence.observed[:0] if replicates else evidence.observed, SAME_POINT),
            (evidence.failed, APART_FROM_FAILED),
            (evidence.pending, APART_FROM_PENDING),
        ):
            if len(points):
                new &= self._domain.nearest(x, points)[1] > distance
        return new

    def _is_known_to_break(self, x: np.ndarray, evidence: Evidence) -> bool:
        """Whether the point (1, decisions) has been observed, and never been found feasible."""
        same = np.flatnonzero(self._domain.nearest(evidence.observed, x)[1] <= SAME_POINT)
        return len(same) > 0 and not any(evidence.solutions[i].feasible for i in same)

    def _local_solver(self, plan: Plan) -> LocalSolver | None:
        if (solver := self._solver) is None:
            return None
        step = self._standalone(plan)

        def solve(start: np.ndarray, states: np.ndarray, moving: np.ndarray) -> Origin | None:
            step.start_from(start, states)
            point = solver.solve(step, start, moving)
            return None if point is None else (point, step.present_states())

        return solve

    def _standalone(self, plan: Plan) -> CompiledStep:
        step = self._build(plan, self._solver.form if self._solver else "grey box")
        self._fill(step, plan)
        return step

    def _reusable(self, plan: Plan) -> CompiledStep:
        key = tuple(plan.gps), plan.watched
        if self._kept is None or self._kept[0] != key:
            self._kept = key, self._build(plan, "reusable")
        self._fill(self._kept[1], plan)
        return self._kept[1]

    def _build(self, plan: Plan, form: Form) -> CompiledStep:
        step = Step(self._problem, plan.gps, plan.watched, form)
        self._method._formulate(step)
        return CompiledStep(step, self._domain)

    def _fill(self, step: CompiledStep, plan: Plan) -> None:
        self._method._redraw(step.step, plan.seed)
        step.update(plan.gps, plan.evidence)
        step.domain = schedule.region(plan.evidence, self._domain)
        self._take_stance(step, plan)

    def _take_stance(self, step: CompiledStep, plan: Plan) -> None:
        block = step.step.block
        block.kappa, block.margin = plan.stance.kappa, plan.stance.margin
        backoffs = schedule.backoffs(plan.stance, plan.evidence, self._domain, list(plan.watched))
        for name, backoff in zip(step.step.limits, backoffs.tolist(), strict=True):
            block.backoff[name] = backoff
        step.read_parameters()
