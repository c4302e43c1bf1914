"""One step: fit the GPs, fill the method's model, and find the next point."""

import copy
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from greybox_bo.acquisition import candidates, caution, design, failures, schedule
from greybox_bo.acquisition.compiled import CompiledAcquisition, Origin
from greybox_bo.acquisition.data import Evidence, Surrogates, WarmStart, success_inputs
from greybox_bo.acquisition.external import external_solver
from greybox_bo.acquisition.front import Front, Gap
from greybox_bo.acquisition.method import Method
from greybox_bo.acquisition.model import AcquisitionModel, worst
from greybox_bo.acquisition.multistart import LocalSolver, Multistart, Solved
from greybox_bo.acquisition.obstacles import Obstacles
from greybox_bo.acquisition.schedule import StepSettings
from greybox_bo.acquisition.surrogates import Fitter, declares_noise
from greybox_bo.acquisition.watching import MOST_WATCHED, watched_limits
from greybox_bo.errors import StudyError
from greybox_bo.gp.embedding import Form
from greybox_bo.problem.whitebox.plant import CompiledProblem

logger = logging.getLogger(__name__)

SAME_POINT = 1e-5  # on the unit box
APART_FROM_PENDING = 0.02
APART_FROM_FAILED = 1e-3
WELL_AWAY = 0.1
FAIR_TRY = 4  # trials, before which a model that finds nothing feasible may just know too little
AFTER_THE_FRONT = 0.1  # of the candidates and starts: choosing a gap has screened the box
CENTRES = 3  # best observations to scatter candidates around


@dataclass(frozen=True)
class Plan:
    """All that defines a step's NLP."""

    evidence: Evidence
    gps: Surrogates
    watched: tuple[int, ...]
    settings: StepSettings
    seed: int
    gap: Gap | None = None  # in the front of several objectives


class Search:
    """A suggestion depends on the evidence, the warm start and the random generator alone.

    The compiled model is kept between steps, but carries nothing from one to the next.
    """

    def __init__(self, problem: CompiledProblem, method: Method, solver: Any = None) -> None:
        self._solver = external_solver(solver)
        self._problem, self._method, self._domain = problem, method, problem.domain
        if not method._composite:  # its GPs take every decision
            self._domain = copy.copy(self._domain)
            self._domain.is_learned = np.ones_like(self._domain.is_learned)
        self._is_cautious = bool(caution.guarded_limits(problem))
        self._design_size = design.size(problem, method)
        self.obstacles = Obstacles(problem, method)
        self._front = Front(problem)
        self.gps: Surrogates = {}  # of the latest step
        self._kept: tuple[Any, CompiledAcquisition] | None = None

    def suggest(
        self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator
    ) -> tuple[np.ndarray, WarmStart]:
        """The next point, and the warm start for the step after it."""
        if self._is_cautious:
            caution.check_start(self._problem, evidence)
        designed = self._is_cautious or design.is_complete(
            self._problem, evidence, self._design_size
        )
        if self._problem.goals and not self._is_cautious and schedule.looks_elsewhere(evidence):
            designed = False
        plan = self._plan(evidence, warm, rng) if designed else None
        if plan is not None:
            warm = {name: gp.hyperparameters_ for name, gp in plan.gps.items()}
            if (found := self._best(plan, rng)[0]) is not None:
                return found.points[: len(self._domain.lower)], warm
        if self._is_cautious:
            return self._repeat(plan, evidence), warm
        point = design.design_point(self._problem, self._domain, evidence, self._design_size, rng)
        return point, warm

    def model(self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator) -> Any:
        """The step's NLP as a new Pyomo model, initialised at the best new point that it has."""
        plan = self._plan(evidence, warm, rng) if len(evidence.observed) else None
        if plan is None:
            raise StudyError("there is no observation to build a model from. Tell one first.")
        found, plan = self._best(plan, rng)
        point = evidence.observed[0] if found is None else found.points
        if not self._is_cautious:  # the user's own constraints may rule out the trust region
            plan = replace(plan, settings=plan.settings._replace(reach=np.inf))
        compiled = self._standalone(plan)
        if found is not None:
            compiled.start_from(point, found.states)
        compiled.load(point)
        compiled.mark_feasible_path()
        settable = self._problem.named(
            self._domain.snapped(point[: len(compiled.acquisition.x)])
        ).values()
        for variable, value, stepped, *box in zip(
            compiled.acquisition.x, settable, self._domain.is_stepped, *compiled.box, strict=False
        ):
            variable.bounds = tuple(map(float, box))
            if stepped:
                variable.fix(value)
        return compiled.acquisition.model

    def _plan(self, evidence: Evidence, warm: WarmStart, rng: np.random.Generator) -> Plan | None:
        if self._method.kappa is None:
            evidence = failures.with_second_chance(evidence, self._domain)
        method, fitter = self._method, Fitter(self._problem, self._method, evidence, warm)
        fit, most = cache(fitter.intermediates), MOST_WATCHED if method._composite else None
        watched = watched_limits(self._problem, evidence, most, fit)
        gps = fit() if method._composite else fitter.outcomes(watched)
        if gps is None:
            return None
        self.gps = gps
        has_priors = design.has_priors(self._problem, method)
        settings = schedule.settings(method.kappa, evidence, self._domain, has_priors)
        if self._problem.goals:
            settings = schedule.along_a_front(method.kappa)
        settings = self._allowed(settings, evidence)
        plan = Plan(evidence, gps | fitter.success(), watched, settings, int(rng.integers(2**63)))
        # A run that has not been seen cannot vouch for a limit.
        return plan if self._is_cautious else self._believing_unobserved(plan)

    def _allowed(self, settings: StepSettings, evidence: Evidence) -> StepSettings:
        if not self._is_cautious or self._problem.caution is None:
            return settings
        return caution.restrained(settings, self._problem.caution, evidence)

    def _repeat(self, plan: Plan | None, evidence: Evidence) -> np.ndarray:
        """When no new point is safe enough: a replicate, if noise lets it teach something."""
        is_noisy = any(gp.noise_ for gp in self.gps.values())
        if not (plan and is_noisy and self._domain.allows_replicates) or len(evidence.pending):
            raise caution.nothing_safe(self._problem, evidence)
        logger.warning("no new point is safe enough yet; repeating the safest run")
        return caution.safest_run(evidence, plan.watched)

    def _believing_unobserved(self, plan: Plan) -> Plan:
        """Pending and failed points promise no more knowledge: take the mean there as observed."""
        points = np.vstack([plan.evidence.pending, plan.evidence.failed])
        if not len(points):
            return plan
        compiled, gps = self._reusable(plan), dict(plan.gps)
        values = compiled.complete(points)[0]
        exists = dict(zip(self._problem.y_names, self._problem.exists(points).T, strict=True))
        for name in gps.keys() - success_inputs(self._problem).keys():
            features = values[:, compiled.slots(compiled.block.gp[name].latent.inputs.values())]
            features = features[np.isfinite(features).all(axis=1) & exists.get(name, True)]
            if len(features):
                gps[name] = gp = copy.copy(gps[name])
                gp.posterior_ = gp.posterior_.believing(features)
        return replace(plan, gps=gps)

    def _best(self, plan: Plan, rng: np.random.Generator) -> tuple[Solved | None, Plan]:
        """With several objectives, the NLP aims at the gap in their front that promises most."""
        if not self._problem.goals:
            return self._optimise(plan, rng)
        gps = plan.gps  # standard BO has yet to fit those that show where the gaps are
        if not self._method._composite:
            fitter = Fitter(self._problem, self._method, plan.evidence, {})
            gps = gps | fitter.intermediates_or_guesses()
        self._front.update(gps, plan.evidence, plan.watched)
        if (gap := self._front.gap(self._domain, rng)) is None:
            plan = replace(
                plan, settings=schedule.hopeful(max(plan.settings.kappa, schedule.KAPPA))
            )
            plan = replace(plan, settings=self._allowed(plan.settings, plan.evidence))
            return self._optimise(self._aimed(plan, self._front.anywhere(rng)), rng)
        found, plan = self._optimise(self._aimed(plan, gap), rng)
        if found is not None and self._is_new(gap.start[None], plan.evidence)[0]:
            # The NLP sees one box of the gap, so it can end at a point that adds less in all.
            points = np.vstack([found.points[: len(gap.start)], gap.start])
            if self._front.gains(points).argmax():
                start = Multistart(self._reusable(plan), self._start(plan), False).ranked()
                found = start.at(0) if (start.violation == 0).any() else found
        return found, plan

    def _start(self, plan: Plan) -> np.ndarray:
        """The point that is predicted to fill the plan's gap, with the method's own variables."""
        assert plan.gap is not None and self._kept is not None
        return np.append(plan.gap.start, np.full(len(self._kept[1].acquisition.free), 0.5))[None]

    def _aimed(self, plan: Plan, gap: Gap) -> Plan:
        """The plan of a problem whose one objective is to fill this gap."""
        solutions = [
            replace(
                s, objective=float(worst((self._problem.costs(s.values) - gap.corner) / gap.sides))
            )
            for s in plan.evidence.solutions
        ]
        plan = replace(plan, evidence=replace(plan.evidence, solutions=solutions), gap=gap)
        if self._method._composite:
            return plan
        outcomes = Fitter(self._problem, self._method, plan.evidence, {}).outcomes(plan.watched)
        return self._believing_unobserved(replace(plan, gps=plan.gps | (outcomes or {})))

    def _optimise(self, plan: Plan, rng: np.random.Generator) -> tuple[Solved | None, Plan]:
        """The best new point of the step's model, and the plan whose NLP gave it."""
        evidence, domain, compiled = plan.evidence, self._domain, self._reusable(plan)
        width = len(domain.lower)

        def will_be_retried(point: np.ndarray) -> bool:
            if self._is_new(point[None, :width], evidence)[0]:
                return False
            return schedule.retry_with_larger_kappa(plan.settings, evidence, domain) is not None

        def retried(settings: StepSettings, earlier: Solved) -> tuple[Solved, Plan]:
            # If the known point is still the best, IPOPT sees that soonest by starting there.
            again = replace(plan, settings=self._allowed(settings, evidence))
            ranked, again = self._ranked(compiled, again, rng, earlier.points[:1])
            return ranked.followed_by(earlier), again

        start = None if plan.gap is None else self._start(plan)
        ranked, plan = self._ranked(compiled, plan, rng, start, will_be_retried)
        if not len(ranked.points) and plan.settings.reach < 1:
            ranked, plan = retried(plan.settings._replace(reach=np.inf), ranked)
        if not len(ranked.points):
            logger.info("no candidate has a solution")
            return None, plan
        for settings in schedule.retries_with_larger_backoff(plan.settings):
            if not plan.watched or not self._is_known_to_break(ranked.points[:1, :width], evidence):
                break
            ranked, plan = retried(settings, ranked)
        new = self._is_new(ranked.points[:, :width], evidence)
        if not new[0] and (
            bolder := schedule.retry_with_larger_kappa(plan.settings, evidence, domain)
        ):
            ranked, plan = retried(bolder, ranked)
            new = self._is_new(ranked.points[:, :width], evidence)
        if not new.any():
            return None, plan
        distances = domain.nearest(ranked.points[:, :width], evidence.tried)[1]
        widest_gap = distances[ranked.violation == ranked.violation[0]].max()
        apart = min(plan.settings.apart, design.FAR * widest_gap)
        if new[0] and distances[0] >= apart:
            return ranked.at(0), plan
        # The model is sure that it has the optimum. Only a point well away can prove it wrong.
        away = new & (distances >= max(apart, WELL_AWAY))
        return ranked.at((away if away.any() else new).argmax()), plan

    def _candidates(
        self,
        compiled: CompiledAcquisition,
        evidence: Evidence,
        wanted: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Points to screen: decisions, followed by random values of the method's own variables."""
        domain, leaders = compiled.domain, evidence.leaders(CENTRES)
        count = compiled.system.affordable(wanted)
        x = candidates.screening(domain, count, leaders, rng)
        if domain.size < np.inf:
            x = x[self._is_new(x, evidence)]
        if count < min(wanted, domain.size):
            x = np.vstack([x, domain.admitted(domain.snapped(leaders))])
        return np.hstack([x, rng.random((len(x), len(compiled.acquisition.free)))])

    def _ranked(
        self,
        compiled: CompiledAcquisition,
        plan: Plan,
        rng: np.random.Generator,
        also: np.ndarray | None = None,
        gives_up: Callable[[np.ndarray], bool] | None = None,
    ) -> tuple[Solved, Plan]:
        """New candidates, `also` these, and what IPOPT makes of them; and the plan that held.

        Where nothing keeps the limits by the margin, the step turns hopeful about them.
        """
        self._take_settings(compiled, plan)
        evidence, settings, width = plan.evidence, plan.settings, len(self._domain.lower)
        share = 1 if plan.gap is None else AFTER_THE_FRONT
        points = self._candidates(
            compiled, evidence, math.ceil(share * self._method.candidates), rng
        )
        points = points if also is None else np.vstack([points, also])
        search = Multistart(compiled, points, explores=settings.walks)
        # Candidates from a part of the box can all have a solution, though most of it has none.
        if 2 * len(search.points) < len(points) or not all(s.exists for s in evidence.solutions):
            self.obstacles.warn_if_unsolvable(evidence)
        starts, solver = (
            math.ceil(share * settings.starts * self._method.starts),
            self._local_solver(plan),
        )
        if compiled.acquisition.free and len(search.points):
            # Random values of the method's own variables say little about a candidate.
            # Those that are best at one point are mostly good at the others too.
            search.refine(min(starts, 1), solver)
            own = np.tile(search.points[0, width:], (len(points), 1))
            search.add(np.hstack([points[:, :width], own]))
        search.refine(starts, solver, gives_up)
        ranked = search.ranked()
        if self._is_cautious:
            return ranked.at(ranked.violation == 0), plan
        if not search.feasible and settings.margin > 0 and plan.watched:
            hopeful = replace(plan, settings=schedule.hopeful(settings.kappa))
            return self._ranked(compiled, hopeful, rng, also, gives_up)
        if not search.feasible and len(search.points) and evidence.steps >= FAIR_TRY:
            self.obstacles.warn_if_infeasible(evidence)
        return ranked, plan

    def _is_new(self, x: np.ndarray, evidence: Evidence) -> np.ndarray:
        """Noise makes a run worth repeating, and so does a failure by chance; not on a grid."""
        domain = self._domain
        replicates = declares_noise(self._problem) and domain.allows_replicates
        retries = domain.allows_replicates and domain.size == np.inf
        new = np.ones(len(x), dtype=bool)
        for points, distance in (
            (evidence.observed[:0] if replicates else evidence.confirmed, SAME_POINT),
            (evidence.lost[:0] if retries else evidence.lost, SAME_POINT),
            (evidence.failed, APART_FROM_FAILED),
            (evidence.pending, APART_FROM_PENDING),
        ):
            if len(points):
                new &= domain.nearest(x, points)[1] > distance
        if evidence.resolution.any() and not replicates:  # the user would round it to a known run
            scale = np.maximum(evidence.resolution, SAME_POINT * domain.width / 2)
            new &= KDTree(evidence.observed / scale).query(x / scale, p=np.inf)[0] > 1
        return new

    def _is_known_to_break(self, x: np.ndarray, evidence: Evidence) -> bool:
        """Whether the point (1, decisions) has been observed, and never been found feasible."""
        same = np.flatnonzero(self._domain.nearest(evidence.observed, x)[1] <= SAME_POINT)
        return len(same) > 0 and not any(evidence.solutions[i].feasible for i in same)

    def _local_solver(self, plan: Plan) -> LocalSolver | None:
        if (solver := self._solver) is None:
            return None
        compiled = self._standalone(plan)

        def solve(start: np.ndarray, states: np.ndarray, moving: np.ndarray) -> Origin | None:
            compiled.start_from(start, states)
            point = solver.solve(compiled, start, moving)
            return None if point is None else (point, compiled.present_states())

        return solve

    def _standalone(self, plan: Plan) -> CompiledAcquisition:
        compiled = self._build(plan, self._solver.form if self._solver else "grey box")
        self._fill(compiled, plan)
        return compiled

    def _reusable(self, plan: Plan) -> CompiledAcquisition:
        key = tuple(plan.gps), plan.watched
        if self._kept is None or self._kept[0] != key:
            self._kept = key, self._build(plan, "reusable")
        self._fill(self._kept[1], plan)
        return self._kept[1]

    def _build(self, plan: Plan, form: Form) -> CompiledAcquisition:
        acquisition = AcquisitionModel(self._problem, plan.gps, plan.watched, form)
        acquisition.require_success()
        self._method._formulate(acquisition)
        return CompiledAcquisition(acquisition, self._domain)

    def _fill(self, compiled: CompiledAcquisition, plan: Plan) -> None:
        self._method._redraw(compiled.acquisition, plan.seed)
        compiled.update(plan.gps, plan.evidence)
        self._take_settings(compiled, plan)

    def _take_settings(self, compiled: CompiledAcquisition, plan: Plan) -> None:
        block, settings, evidence = compiled.block, plan.settings, plan.evidence
        compiled.domain = schedule.region(evidence, self._domain, settings.reach)
        block.kappa, block.margin = settings.kappa, settings.margin
        if plan.gap is not None:
            for name, corner, side in zip(block.corner, *plan.gap[:2], strict=True):
                block.corner[name], block.sides[name] = float(corner), float(side)
        if compiled.acquisition.fades:
            block.usual_loss = (
                schedule.usual_loss(evidence) if plan.gap is None else plan.gap.usual_loss
            )
        backoffs = schedule.backoffs(settings, evidence, self._domain, list(plan.watched))
        for name, backoff in zip(compiled.acquisition.limits, backoffs.tolist(), strict=True):
            block.backoff[name] = backoff
        compiled.read_parameters()
