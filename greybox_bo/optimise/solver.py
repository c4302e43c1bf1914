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
from greybox_bo.optimise.subproblem import Subproblem, backoffs, cost_scale, region

FAIR_TRY = 4  # trials, before which a model that finds nothing feasible may just know too little
IN_A_GAP = 0.1  # of the candidates and starts: choosing the gap has screened the box


class Result(NamedTuple):
    model: HybridModel
    subproblem: Subproblem  # as it was solved, which need not be as it was posed
    found: Solved  # the best first


@dataclass(frozen=True)
class Solver:
    """For one step. Every subproblem passes through `restrain`, but points handed in do not."""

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
    ) -> Result:
        """Screen new candidates and `also` these points, and run IPOPT from the best.

        The later runs are left out once `gives_up` is true of the best point. Where no point keeps
        the limits by the margin, a subproblem that is not strict is solved again, optimistically.
        """
        compiled, subproblem = self._posed(model, subproblem)
        share, width = 1 if subproblem.gap is None else IN_A_GAP, len(model.domain.lower)
        wanted = math.ceil(share * self.method.candidates)
        points = candidates.for_a_step(model, compiled, wanted, self.rng)
        if also is not None:
            points = np.vstack([points, compiled.padded(also)])
        search = Multistart(compiled, points, subproblem.continuation)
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
            return self.solve(model, subproblem.optimistic(subproblem.kappa), also, gives_up)
        if not search.feasible and len(search.points) and model.observations.trials >= FAIR_TRY:
            self.diagnostics.warn_if_infeasible(model)
        return Result(model, subproblem, found)

    def evaluate(self, model: HybridModel, subproblem: Subproblem, points: np.ndarray) -> Solved:
        """Just these points, ranked. They may lie outside the subproblem's region."""
        compiled = self._posed(model, subproblem)[0]
        return Multistart(compiled, compiled.padded(points), continuation=False).ranked()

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
        exists = dict(zip(problem.y_names, problem.exists(points).T, strict=True))
        for name in model.learned or ():
            features = values[:, compiled.slots(compiled.block.gp[name].latent.inputs.values())]
            if (rows := np.isfinite(features).all(axis=1) & exists.get(name, True)).any():
                inputs[name] = features[rows]
        return model.with_fantasies(inputs)

    def pyomo_model(self, result: Result) -> Block:
        """The result's NLP as a new Pyomo model, initialised at its best point.

        The user's own constraints may rule out the trust region, so that is left out.
        """
        model, subproblem, found = result
        form = self.external.form if self.external else "grey box"
        compiled = self._posed(model, subproblem._replace(radius=math.inf), form)[0]
        point, x = model.history.points[0], compiled.nlp.x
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
        formulas = Formulation.require_success, subproblem.formula or formula(self.method)
        compiled = model.compiled(formulas, model.surrogates, model.chance_constraints, form)
        nlp, block, gap = compiled.nlp, compiled.block, subproblem.gap
        compiled.domain = region(model, subproblem.radius)
        block.kappa, block.margin = subproblem.kappa, subproblem.margin
        if gap is not None:
            for name, corner, side in zip(block.corner, gap.corner, gap.sides, strict=True):
                block.corner[name], block.sides[name] = float(corner), float(side)
        if nlp.is_damped:
            block.usual_loss = cost_scale(model) if gap is None else gap.cost_scale
        for name, backoff in zip(nlp.limits, backoffs(model, subproblem).tolist(), strict=True):
            block.backoff[name] = backoff
        replication.redraw(nlp, subproblem.seed)
        compiled.read_parameters()
        return compiled, subproblem
