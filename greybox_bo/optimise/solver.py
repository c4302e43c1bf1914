"""`Solver`: the best points of a subproblem, by screening and local solves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from greybox_bo.acquisition.method import Method, formula
from greybox_bo.gp.embedding import Form
from greybox_bo.model import replication
from greybox_bo.model.evaluation import CompiledFormulation, Origin
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.types import Block
from greybox_bo.optimise import candidates
from greybox_bo.optimise.diagnostics import Diagnostics
from greybox_bo.optimise.external import ExternalSolver
from greybox_bo.optimise.multistart import LocalSolver, Multistart, Solved
from greybox_bo.optimise.subproblem import UNDAMPED, Subproblem, backoffs, region

FAIR_TRY = 4  # points, before which a model that finds nothing feasible may just know too little
IN_A_GAP = 0.1  # of the candidates and starts: choosing the gap has screened the box


class Result(NamedTuple):
    model: HybridModel
    subproblem: Subproblem  # as it was solved, which need not be as it was posed
    found: Solved  # the best first


@dataclass(frozen=True)
class Solver:
    """For one step. Every subproblem passes through `restrain`."""

    method: Method
    external: ExternalSolver | None  # makes the local solves in place of the built-in IPOPT
    diagnostics: Diagnostics
    rng: np.random.Generator  # for all that is random in the step, a rule's own choices too
    restrain: Callable[[HybridModel, Subproblem], Subproblem] = lambda _, subproblem: subproblem

    def solve(
        self,
        model: HybridModel,
        subproblem: Subproblem,
        also: np.ndarray | None = None,
        gives_up: Callable[[np.ndarray], bool] | None = None,
        among: Solved | None = None,
    ) -> Result:
        """Screen new candidates and `also` these points, and run IPOPT from the best.

        `among` takes the place of new candidates: points of an earlier result, which cost less.
        The later runs are left out once `gives_up` is true of the best point. Where no point keeps
        the limits by the margin, a subproblem that is not strict is solved again, optimistically.
        """
        compiled, subproblem = self._posed(model, subproblem)
        share, width = 1 if subproblem.gap is None else IN_A_GAP, len(model.domain.lower)
        wanted = math.ceil(share * self.method.candidates)
        if among is None:
            points, origin = candidates.for_a_step(model, compiled, wanted, self.rng), None
        else:
            points, origin = (
                _within(compiled, among.points),
                (among.points[:, :width], among.states),
            )
        if also is not None:
            points = np.vstack([points, _within(compiled, also)])
        search = Multistart(compiled, points, subproblem.continuation, origin)
        # Candidates from a part of the box can all have a solution, though most of it has none.
        has_unsolved = not all(solution.exists for solution in model.history.solutions)
        if has_unsolved or 2 * len(search.points) < len(points):
            self.diagnostics.warn_if_unsolvable(model)
        starts = math.ceil(share * subproblem.starts * self.method.starts)
        local = self._local_solver(model, subproblem)
        if compiled.nlp.free and len(search.points):
            # Random values of the formula's own variables say little about a candidate.
            # Those that are best at one point are mostly good at the others too.
            search.refine(min(starts, 1), local)
            own = np.tile(search.points[0, width:], (len(points), 1))
            search.add(np.hstack([points[:, :width], own]))
        search.refine(starts, local, gives_up)
        found = search.ranked()
        if subproblem.is_strict:
            return Result(model, subproblem, found.feasible)
        if not search.feasible and subproblem.margin > 0 and model.chance_constraints:
            optimistic = subproblem.optimistic(subproblem.kappa)._replace(radius=subproblem.radius)
            if subproblem.continuation and len(found.points):  # new ones would be no better
                among = found
            return self.solve(model, optimistic, also, gives_up, among)
        if not search.feasible and len(search.points) and len(model.history.tried) >= FAIR_TRY:
            self.diagnostics.warn_if_infeasible(model)
        return Result(model, subproblem, found)

    def evaluate(self, model: HybridModel, subproblem: Subproblem, points: np.ndarray) -> Result:
        """Just those of these points that lie in the subproblem's region, ranked."""
        compiled, subproblem = self._posed(model, subproblem)
        search = Multistart(compiled, _within(compiled, points), continuation=False)
        return Result(model, subproblem, search.ranked())

    def deviation(self, result: Result, row: int = 0) -> float:
        """The cost's deviation at one of the result's points: what a kappa of 1 takes off it.

        A formula's own variables, one for each GP, are taken to their ends in turn.
        """
        model, subproblem, found = result
        point, width = found.points[row], len(model.domain.lower)
        if subproblem.cost_scale is not None:
            subproblem = subproblem._replace(cost_scale=UNDAMPED)
        own = (1 + np.eye(len(point) - width)) / 2 if len(point) > width else np.empty((1, 0))
        points, costs = np.hstack([np.tile(point[:width], (len(own), 1)), own]), []
        for kappa in (0.0, 1.0):
            compiled = self._posed(model, subproblem._replace(kappa=kappa))[0]
            values = compiled.complete(points, (point, found.states[row]))[0]
            costs.append(compiled.reduced.outputs(values)[:, 0])
        return float(np.linalg.norm(costs[0] - costs[1]))

    def with_fantasies(self, model: HybridModel, subproblem: Subproblem) -> HybridModel:
        """Pending and failed points promise no more knowledge: take the mean there as observed.

        Not in a strict subproblem, since a run that has not been seen cannot vouch for a limit.
        """
        problem, seen = model.problem, model.observations
        points = np.vstack([seen.pending, seen.failed])
        if not len(points) or self.restrain(model, subproblem).is_strict:
            return model
        compiled, inputs = self._posed(model, subproblem)[0], {}
        values = compiled.complete(points)[0]
        exists = dict(zip(problem.gp_names, problem.exists(points).T, strict=True))
        for name in model.learned or ():
            features = values[:, compiled.slots(compiled.block.gp[name].latent.inputs.values())]
            if (rows := np.isfinite(features).all(axis=1) & exists.get(name, True)).any():
                inputs[name] = features[rows]
        return model.with_fantasies(inputs)

    def pyomo_model(self, result: Result) -> Block:
        """The result's NLP as a new Pyomo model, initialised at its best point.

        The user's own constraints may rule out the trust region, so that is left out. So is the
        damping that goes with it; on a front it stays.
        """
        model, subproblem, found = result
        form = self.external.form if self.external else "grey box"
        if subproblem.gap is None:  # with black boxes, users' programs may set `usual_loss`
            subproblem = subproblem._replace(cost_scale=UNDAMPED if model.problem.units else None)
        compiled = self._posed(model, subproblem._replace(radius=math.inf), form)[0]
        point, x = model.domain.with_held(model.history.points[0]), compiled.nlp.x
        if len(found.points):
            point = found.points[0]
            compiled.start_from(point, found.states[0])
        compiled.load(point)
        compiled.mark_feasible_path()
        settable = model.problem.named(model.domain.snapped(point[: len(x)])).values()
        for variable, value, stepped, *box in zip(
            x, settable, model.domain.is_stepped, *compiled.box, strict=False
        ):
            variable.bounds = tuple(map(float, box))
            if stepped:
                variable.fix(value)
        return compiled.nlp.model

    def _local_solver(self, model: HybridModel, subproblem: Subproblem) -> LocalSolver | None:
        if (external := self.external) is None:
            return None
        compiled = self._posed(model, subproblem, external.form)[0]

        def solve(start: np.ndarray, states: np.ndarray, moving: np.ndarray) -> Origin | None:
            compiled.start_from(start, states)
            point = external.solve(compiled, start, moving)
            return None if point is None else (point, compiled.present_states())

        return solve

    def _posed(
        self, model: HybridModel, subproblem: Subproblem, form: Form = "reusable"
    ) -> tuple[CompiledFormulation, Subproblem]:
        """The NLP with the restrained subproblem's values in its Params, and that subproblem."""
        subproblem = self.restrain(model, subproblem)
        scaled = () if subproblem.cost_scale is None else (Formulation.add_cost_scale,)
        formulas = *scaled, Formulation.require_success, subproblem.formula or formula(self.method)
        compiled = model.compiled(formulas, model.surrogates, model.chance_constraints, form)
        nlp, block, gap = compiled.nlp, compiled.block, subproblem.gap
        compiled.domain = region(model, subproblem.radius)
        block.kappa, block.margin = subproblem.kappa, subproblem.margin
        if gap is not None:
            for name, corner, side in zip(block.corner, gap.corner, gap.sides, strict=True):
                block.corner[name], block.sides[name] = float(corner), float(side)
        if subproblem.cost_scale is not None:
            block.usual_loss = subproblem.cost_scale
        for name, backoff in zip(nlp.limits, backoffs(model, subproblem).tolist(), strict=True):
            block.backoff[name] = backoff
        replication.redraw(nlp, subproblem.seed)
        compiled.read_parameters()
        return compiled, subproblem


def _within(compiled: CompiledFormulation, points: np.ndarray) -> np.ndarray:
    """The points that lie in the region, each with the formula's own variables."""
    points, (lower, upper) = compiled.padded(points), compiled.box
    return points[((lower <= points) & (points <= upper)).all(axis=1)]
