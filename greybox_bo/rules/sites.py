"""The rule that runs one law alone: at the site that teaches most about the point of a step."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from greybox_bo.errors import SearchExhausted, StudyError
from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.experiments import PLANT
from greybox_bo.estimation.regression import Regression
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.nlp.types import Slots
from greybox_bo.optimise.solver import Solver
from greybox_bo.problem.whitebox import agreement
from greybox_bo.problem.whitebox.bench import Bench
from greybox_bo.rules.initial_design import design_points
from greybox_bo.rules.rule import Proposal, Rule, UnitRun

FURTHER = 2.0  # times the least and the greatest known value: where a predicted input may lie
DESIGN_TRIES = 8  # points, where the rule's own gives no new run


@dataclass(frozen=True)
class WhichSite:
    rule: Rule
    among: Collection[str]

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        _check(model)
        proposal = self.rule.propose(model, solver)
        assert proposal.point is not None
        model = model.with_fantasies({})
        if run := self._best_run(model, proposal.point):
            return proposal._replace(run=run)
        if not model.safety_constraints:
            for point in design_points(model, solver)[:DESIGN_TRIES]:
                if run := self._best_run(model, point):
                    return Proposal(point, proposal.result, run)
        raise SearchExhausted(
            f"found no new inputs for {list(self.among)}: at the points tried, the flowsheet has "
            "no solution, or gives inputs that have been run. Check the first guess of the laws' "
            "outputs, or widen the decisions' bounds."
        )

    def _best_run(self, model: HybridModel, point: np.ndarray) -> UnitRun[Bench] | None:
        """The one that removes most of the variance that matters, for its cost."""
        problem, estimate = model.problem, model.laws
        assert estimate is not None
        values, wanted = _flowsheet(model, point)
        x, options = dict(zip(problem.x_names, point[:, None], strict=True)), []
        for bench in (problem.benches[name] for name in self.among):
            slots = bench.sites.given[bench.sites.exist(x, 1)[0]]
            inputs = _settable(estimate, bench, slots, values)
            inputs = inputs[np.array([_is_new(estimate, bench, row) for row in inputs], bool)]
            if not len(inputs):
                continue
            means, readings, _ = estimate.alone(bench.name, inputs)
            readings /= estimate.expected_noise(bench.name, means)[:, :, None]
            for row, matrix in zip(inputs, readings, strict=True):
                if np.isfinite(matrix).all():
                    regression = Regression(matrix)
                    worth = regression.explained(wanted).sum() / bench.cost, regression.occam()
                    options.append((worth, UnitRun(bench, row)))
        return max(options, key=lambda option: option[0])[1] if options else None


def _flowsheet(model: HybridModel, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its values at this point, and the directions of the laws' error that matter there.

    Each objective counts once, and each limit as far as it is in doubt whether that holds. Where
    the laws leave the flowsheet without a solution, their first guess gives the sites' inputs.
    """
    white, predicted = model.problem.white, model.predict(point[None])
    solution, directions = white.solutions(predicted.values)[0], model.directions(point[None])[0]
    if not solution.exists:
        y = white.nearest_known(point[None], model.history.solutions)[0, white.y]
        return model.problem.solve_at(point, y, ()).values, directions[:0]
    directions = np.nan_to_num(directions)
    stds = np.maximum(np.linalg.norm(directions, axis=1), np.sqrt(np.finfo(float).tiny))
    g = solution.limits[list(model.chance_constraints)]
    room = np.append(np.zeros(predicted.objectives.shape[1]), np.minimum(g, 0.0))
    with np.errstate(over="ignore"):
        return solution.values, directions * (np.exp(-((room / stds) ** 2) / 4) / stds)[:, None]


def _settable(estimate: Estimate, bench: Bench, slots: Slots, values: np.ndarray) -> np.ndarray:
    """The inputs at these sites. A poor estimate can put a state anywhere, and a run there would
    teach little. So each keeps its sign and its bounds, and goes only so far beyond those known."""
    white = estimate.problem.white
    runs = [run.given for run in estimate.runs if run.law == bench.name]
    known = np.vstack([white.start[bench.sites.given], *runs])
    least, most = known.min(axis=0), known.max(axis=0)
    room = (FURTHER - 1) * np.maximum(most - least, np.maximum(most, -least))
    lower = np.where(least > 0, least / FURTHER, np.where(room > 0, least - room, -np.inf))
    upper = np.where(most < 0, most / FURTHER, np.where(room > 0, most + room, np.inf))
    is_predicted = np.isin(slots, list(white.uncertain))
    inputs = np.where(is_predicted, np.clip(values[slots], lower, upper), values[slots])
    return np.clip(inputs, *(bound[slots] for bound in white.bounds))


def _is_new(estimate: Estimate, bench: Bench, inputs: np.ndarray) -> bool:
    """Noise makes a run worth repeating, unless it is pending or has failed."""
    if not np.isfinite(inputs).all():
        return False
    runs = estimate.awaited + ([] if estimate.relative_noise else estimate.runs)
    others = np.array([run.given for run in runs if run.law == bench.name])
    if not len(others):
        return True
    allowed = agreement.tolerances(estimate.problem.white, bench.sites.given[0], others)
    return bool((agreement.mismatch(inputs, others, allowed) > agreement.TOLERANCE).all())


def _check(model: HybridModel) -> None:
    """What no law's run alone can teach needs runs of the whole plant."""
    problem, estimate = model.problem, model.laws
    assert estimate is not None
    others = [f"'{name}'" for name in model.unmeasured]
    if not any(run.law == PLANT for run in estimate.runs):
        others += [f"law '{name}'" for name, bench in problem.benches.items() if not bench.cost]
        benches = (bench for bench in problem.benches.values() if bench.cost)
        read = set().union(*(block.reads for b in benches for block in b.require_equations()))
        pairs = zip(problem.prepared.constants, problem.white.constants.tolist(), strict=True)
        others += [f"'{constant.var.name}'" for constant, slot in pairs if slot not in read]
    if others:
        raise StudyError(
            f"no run of a law alone can teach {others[0]}, and it has no measurement. Tell results "
            "of the whole plant first, or declare it as a Law with a cost."
        )
