"""The default rule: exploit, explore in a trust region, or look elsewhere.

It takes the first of the three that promises enough beside the best point. So it goes by the
fitted model alone, and not by how many trials there are or which came last.
"""

import math

import numpy as np

from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise.candidates import affordable, is_new
from greybox_bo.optimise.solver import Result, Solver
from greybox_bo.optimise.subproblem import (
    KAPPA,
    MOST_RADIUS,
    NEAR,
    UNDAMPED,
    Subproblem,
    cost_scale,
    from_incumbent,
)
from greybox_bo.rules.rule import Proposal, first_new

CONFIDENCE = 0.3  # deviations that a predicted gain must exceed
MARGIN = 0.25  # deviations inside a limit; with more, the steps along it stay close to the data
NOISY_MARGIN = 1.0  # to exploit, since no noisy run shows on which side of a limit it lies
NOISY_KAPPA = 2.0  # to explore, since most of a deviation is then the same all around
SPACINGS = 1.4  # the trust region's radius, in distances between observations
NEGLIGIBLE = 1e-4  # of the best cost's size, or of the costs' range if that is less
POLISH = 0.01  # of a negligible gain: a sure one is taken down to this size
STALLED = 2e-3  # on the unit box: a move towards the least violation that is of no more use
KAPPAS = (1.0, 2.0, 4.0, 8.0)  # for looking elsewhere
RIVALS = 100  # screened points by which one of those is chosen
SHARE_OF_STARTS = 0.5  # for each subproblem, since a usual step solves two
FAR_STARTS = 4  # times as many for looking elsewhere; fewer in a large model


class TrustRegion:
    """Exploiting at kappa = 0 matters where J vanishes at the optimum, as in least squares: any
    positive kappa aims beside it. Exploring in the whole box would go to its far corners."""

    def propose(self, model: HybridModel, solver: Solver) -> Proposal:
        if model.learned is None:
            return Proposal(None)
        exploit = Subproblem(
            kappa=0.0,
            margin=NOISY_MARGIN if model.is_noisy else MARGIN,
            cost_scale=UNDAMPED,
            starts=SHARE_OF_STARTS if model.history.has_feasible else 1,
            seed=int(solver.rng.integers(2**63)),
        )
        model = solver.with_fantasies(model, exploit)
        best = _cost_to_beat(model, exploit, solver)
        target = best - _negligible(model)

        predicted = solver.solve(model, exploit)
        if _is_worth_a_run(predicted, best, solver):
            return first_new(predicted)

        explore = exploit._replace(
            kappa=NOISY_KAPPA if model.is_noisy else KAPPA,
            margin=MARGIN,
            radius=_radius(model),
            cost_scale=_cost_scale(predicted, solver),
            continuation=False,
        )
        nearby = solver.solve(model, explore, also=predicted.found.points[:1])
        if _cost(predicted) < target and _explores_more(predicted, nearby):
            return first_new(predicted)
        if _cost(nearby) < target:
            return first_new(nearby)
        if _lacks_a_result(predicted):
            return first_new(predicted)

        elsewhere = _elsewhere(predicted, explore, target, solver)
        # If even that promises nothing, the GPs may be sure and wrong: go where the data are not.
        apart = NEAR if _cost(elsewhere) < target else math.inf
        return first_new(elsewhere, apart)._replace(has_converged=True)


def _is_worth_a_run(predicted: Result, best: float, solver: Solver) -> bool:
    """Whether the predicted optimum is; with nothing feasible, that is the least violation."""
    model, domain = predicted.model, predicted.model.domain
    if not len(x := _point(predicted)):
        return False
    if math.isinf(best):
        return _cost(predicted) < best or _clearance(predicted) > STALLED
    gain, negligible = best - _cost(predicted), _negligible(model)
    is_another_option = from_incumbent(model, x, domain.is_choice & domain.is_learned)[0] > 0
    if is_another_option and gain > negligible:  # no trust region could reach its optimum
        return True
    return gain > POLISH * negligible and gain > CONFIDENCE * solver.deviation(predicted)


def _lacks_a_result(predicted: Result) -> bool:
    """Whether the runs of other cases show where the optimum is, and no run of this one is there.

    Where units run alone, the rule that picks them sees to that.
    """
    model, history = predicted.model, predicted.model.history
    if model.problem.units or not history.is_led_by_a_prediction:
        return False
    results = history.ranked_by[: len(model.observations.points)]
    best = min((history.sign * s.objective for s in results if s.feasible), default=math.inf)
    return _cost(predicted) < best - _negligible(model)


def _explores_more(predicted: Result, nearby: Result) -> bool:
    """Whether the predicted optimum is within reach, and further from the data than the other.

    Deviations that are far too large would otherwise keep the search creeping.
    """
    model = predicted.model
    distance = from_incumbent(model, _point(predicted), model.domain.is_learned)[0]
    return distance <= MOST_RADIUS and _clearance(predicted) > _clearance(nearby)


def _elsewhere(predicted: Result, explore: Subproblem, target: float, solver: Solver) -> Result:
    """From the screened points outside the trust region, with the least kappa at which one of
    them beats the target."""
    model, _, screened = predicted
    # The white box can have optima of its own, which only more starts find.
    starts = affordable(model, model.problem.white.system, FAR_STARTS)
    explore = explore._replace(starts=starts * SHARE_OF_STARTS)
    distances = from_incumbent(model, screened.points[:, : len(model.domain.lower)])
    if not len(rows := np.flatnonzero(distances > explore.radius)):
        return solver.solve(model, explore.optimistic(KAPPAS[-1]))

    def is_enough(kappa: float) -> bool:
        screening = explore.optimistic(kappa)._replace(starts=0)
        return _cost(solver.solve(model, screening, among=screened.at(rows[:RIVALS]))) < target

    kappa = next(filter(is_enough, KAPPAS[:-1]), KAPPAS[-1])
    return solver.solve(model, explore.optimistic(kappa), among=screened.at(rows))


def _radius(model: HybridModel) -> float:
    """A little beyond the observations that fix the slopes at the best point.

    So it shrinks as they gather there, and grows when the best point moves away from them.
    Noisy ones fix no slope unless they lie as far apart as the best step of a finite difference,
    which is the root of the relative noise.

    A law carries what a run teaches to distant points, so it needs no trust region.
    """
    domain = model.domain
    if not model.problem.intermediates:
        return math.inf
    learned = domain.is_learned & domain.varies
    distances = np.sort(from_incumbent(model, model.history.distinct, learned))
    spacing = distances[min((learned & ~domain.is_choice).sum(), len(distances) - 1)]
    for gp in (model.learned or {}).values():
        if gp.noise_:
            relative_noise = math.sqrt(np.median(gp.posterior_.noise))
            spacing = max(spacing, math.sqrt(relative_noise))
    if model.laws:
        spacing = max(spacing, math.sqrt(model.laws.relative_noise))
    return float(np.clip(SPACINGS * spacing, NEAR, MOST_RADIUS))


def _cost_scale(predicted: Result, solver: Solver) -> float:
    """The usual loss, or a usual deviation in the box if the data are too alike to show one.

    Of two screened points the surer counts, since one may lie where a recycle blows up.
    """
    count = len(predicted.found.points)
    rows = (count // 2, 3 * count // 4) if count else ()
    usual = min((solver.deviation(predicted, row) for row in rows), default=0.0)
    return float(np.fmax(cost_scale(predicted.model), usual))


def _cost(result: Result) -> float:
    """The acquisition function at the result's best point; infinite unless new and feasible."""
    model, _, found = result
    if not len(x := _point(result)) or found.violation[0] > 0 or not is_new(model, x)[0]:
        return math.inf
    return float(found.objective[0])


def _clearance(result: Result) -> float:
    """From its best point to the nearest that has been tried."""
    model = result.model
    return float(model.domain.nearest(_point(result), model.history.tried)[1].max(initial=0.0))


def _point(result: Result) -> np.ndarray:
    """The decisions at its best point, as one row; none if it has no point."""
    return result.found.points[:1, : len(result.model.domain.lower)]


def _cost_to_beat(model: HybridModel, exploit: Subproblem, solver: Solver) -> float:
    """That of the best point, or the less that a pending one is predicted to reach.

    The best point's is taken as predicted too, so that an offset of the model is no gain or loss.
    """
    costs = model.history.costs
    if len(costs):
        predicted = solver.evaluate(model, exploit, model.history.incumbents(1)).found.objective
        costs = predicted if len(predicted) else costs
    if len(pending := model.observations.pending):
        costs = np.append(costs, solver.evaluate(model, exploit, pending).found.feasible.objective)
    return float(costs.min(initial=math.inf))


def _negligible(model: HybridModel) -> float:
    history = model.history
    if not history.has_feasible:
        return 0.0
    spread = np.ptp([s.objective for s in history.ranked_by if s.exists])
    return NEGLIGIBLE * float(min(abs(history.costs.min()), spread or math.inf))
