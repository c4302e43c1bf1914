"""The hybrid model with the intermediates anywhere in a ball around their predictions."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from greybox_bo.model import replication
from greybox_bo.model.constraints import MOST_INEQUALITIES
from greybox_bo.model.deviation import STD_FLOOR
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.linearisation import Linearisation
from greybox_bo.nlp.types import Expression
from greybox_bo.optimise import candidates
from greybox_bo.optimise.multistart import Multistart, Solved
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.equations import Solution

CANDIDATES, STARTS = 1000, 3
BESIDE_A_NEIGHBOUR = 200  # candidates, where the answer for a like case is among them
NEAR_STARTS, FAR_STARTS = 2, 5  # for the gain; a large model has fewer far ones
MOST_ROUTES = 32  # combinations of options that each get a search
SHORT_STEP, SHORT_STEPS = 0.02, 12  # the first, on the unit box, and the most
AVERSION = 1.0  # deviations that count against a point, if the model is wary
OVERSAMPLING = 20
SPAN = 4.0  # of each entry of u, so that the ball's edge, |u| = 1, is well inside the bounds
BACKOFF = 1e-5  # of a limit's size: more than the solver's tolerance


class Screened(NamedTuple):
    """Candidates at z = 0, a row each. Slopes are along z."""

    cost: np.ndarray
    cost_slopes: np.ndarray  # (N, y)
    limits: np.ndarray  # (N, limits): each g
    limit_slopes: np.ndarray  # (N, limits, y)
    is_extrapolated: np.ndarray  # whether an optional unit's deviation exceeds its readings' spread

    @property
    def needed(self) -> np.ndarray:
        """To first order, the length of z that the most broken limit needs in order to hold."""
        with np.errstate(all="ignore"):
            lengths = self.limits / np.linalg.norm(self.limit_slopes, axis=2)
        return np.where(self.limits > 0, lengths, 0.0).max(axis=1, initial=0.0)


class PlausibleModel:
    """Minimises the cost over x and z, with y_i = clip(g_i(m_i + k_i z_i s_i)) and |z| <= 1.

    Here m and s are a GP's latent mean and deviation, g undoes its transform, and k is how many
    deviations it may be off. With one k for all, the least cost over z is to first order BOIS's
    bound, f - k sqrt(J' Sigma J). Unlike that bound it holds where J vanishes, and respects
    transforms and clipping. The limits must hold at the same y.

    z = 2u / (1 + u'u) fills the ball smoothly, so the solver needs no constraint on u.
    Laws and constants may take k of their deviations off the cost and each limit, to first order.
    Pending points play no part. `best` is the best trial's solution. If it `is_wary`, the cost's
    deviation counts against a point.
    """

    def __init__(self, model: HybridModel, best: Solution | None, is_wary: bool = False) -> None:
        formula = _formulate_warily if is_wary else _formulate
        limits = model.constraints(MOST_INEQUALITIES)
        self._compiled = model.compiled((formula,), model.gps | model.success, limits)
        self._model, self._width = model, len(model.gps)
        g = np.array([solution.limits[list(limits)] for solution in model.history.solutions])
        self._sizes = np.abs(np.where(np.isfinite(g), g, 0.0)).mean(axis=0)
        self._centres = model.history.incumbents(candidates.CENTRES)
        if best is not None:
            self._centres = np.vstack([best.values[model.problem.white.x], self._centres])

    def least_cost(self, deviations: np.ndarray, rng: np.random.Generator, enough: float) -> float:
        """With y as favourable as each GP's `deviations` allow; -inf if no point is found.

        The search ends early at a cost below `enough`.
        """
        if not len(x := self._candidates(self._model.domain, rng)):
            return -math.inf
        self._set(deviations, margin=0.0)
        screened = self._screened(x, deviations[: self._width])
        points = _starts(x, screened, rng)
        costs = []
        for part, region, starts in self._searches(points):
            found = self._optimised(part, region, starts, enough)
            costs += found.objective[:1].tolist()
            if costs and costs[-1] < enough:
                return costs[-1]
            if len(found.points) and (part == found.points[0]).all(axis=1).any():
                costs.append(self._in_short_steps(found.at(0), region))
        if not costs:
            return -math.inf
        # Where a unit's readings are far away, the flowsheet is hard to solve for any z but 0.
        may_hold = screened.is_extrapolated & (screened.needed <= 1) & np.isfinite(screened.cost)
        costs += screened.cost[may_hold].tolist()
        # The predictions are plausible too, and IPOPT finds their optimum more easily.
        sure = self.predicted(self._model.domain, margin=0.0) if min(costs) >= enough else None
        if sure is not None:
            costs.append(float(sure.objective))
        return min(costs)

    def predicted(
        self, domain: Domain, margin: float, near: np.ndarray | None = None
    ) -> Solved | None:
        """The best point that keeps the limits by `margin` deviations, with y as predicted.

        `near` holds the answers for like cases. With one of those, a shorter search comes first.
        """
        self._set(np.zeros(self._width), margin)
        rng = np.random.default_rng(0)
        if near is not None and len(near):
            few = self._candidates(domain, rng, BESIDE_A_NEIGHBOUR)
            x = np.vstack([domain.admitted(domain.snapped(near), move_all=True), few])
            if len(x) and len((found := self._optimised(x, domain, NEAR_STARTS)).points):
                return found.at(0)
        if not len(x := self._candidates(domain, rng)):
            return None
        found = self._optimised(x, domain, STARTS)
        return found.at(0) if len(found.points) else None

    def moments(
        self, x: np.ndarray, states: np.ndarray | None = None
    ) -> tuple[float, float, float]:
        """At one point: the cost at the predicted y, its deviation to first order, and its bias.

        The bias is how far the expected cost lies above the predicted one, to second order.
        """
        self._set(np.ones(self._width), margin=0.0)
        compiled, axes = self._compiled, np.eye(self._width)
        u = np.vstack([np.zeros(self._width), axes, -axes])
        points = _points(np.tile(x, (len(u), 1)), u)
        values = compiled.complete(points, None if states is None else (points[0], states))[0]
        cost, std = values[:, compiled.slots(compiled.block.report.values())[:2]].T
        deviation = float(std[0]) if std[0] > 2 * STD_FLOOR else 0.0
        return float(cost[0]), deviation, float(np.nansum(cost[1:] - cost[0]) / 2)

    def _candidates(
        self, domain: Domain, rng: np.random.Generator, wanted: int = CANDIDATES
    ) -> np.ndarray:
        count = self._compiled.system.affordable(wanted)
        x = candidates.screening(domain, count, self._centres, rng)
        if domain.size > count and 2 * len(x) < count:  # a superstructure's logic rules out most
            more = candidates.screening(domain, OVERSAMPLING * count, self._centres[:0], rng)
            x = np.vstack([x, rng.permutation(more)[: count // 2 - len(x)]])
        known = self._centres
        if domain.is_choice.any():  # what suits the best trial is a good start on another route
            known = np.vstack([known, np.unique(np.where(domain.is_choice, x, known[0]), axis=0)])
        return np.unique(np.vstack([x, domain.admitted(domain.snapped(known))]), axis=0)

    def _set(self, deviations: np.ndarray, margin: float) -> None:
        block = self._compiled.block
        own, of_laws = np.split(deviations, [self._width])
        block.kappa, block.margin = float(deviations.min()) if len(deviations) else 0.0, margin
        block.of_laws = float(of_laws.sum())
        for name, value in zip(block.deviations, own.tolist(), strict=True):
            block.deviations[name] = value
        for name, size in zip(block.backoff, self._sizes.tolist(), strict=True):
            block.backoff[name] = BACKOFF * size if margin > 0 else 0.0
        self._compiled.read_parameters()

    def _searches(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, Domain, int]]:
        """Parts of the points that are searched apart, each with its region and number of starts.

        In one search, all starts would go to the crowd around the best trial, and to its route.
        """
        domain, x = self._model.domain, points[:, : self._centres.shape[1]]
        starts = max(self._compiled.system.affordable(FAR_STARTS), STARTS)
        routes, numbers = np.unique(x * domain.is_choice, axis=0, return_inverse=True)
        if 1 < len(routes) <= MOST_ROUTES and domain.size > CANDIDATES:
            each = math.ceil((NEAR_STARTS + starts) / len(routes))
            for number in range(len(routes)):
                part = points[numbers.ravel() == number]
                radii = np.where(domain.is_choice, 0.0, 1.0)
                yield part, domain.around(part[0, : x.shape[1]], radii), each
            return
        distances = domain.nearest(x, self._centres[:1])[1]
        is_near = distances <= np.quantile(distances, candidates.NEAR_BEST)
        yield points[is_near], domain, NEAR_STARTS
        if not is_near.all():
            yield points[~is_near], domain, starts

    def _in_short_steps(self, start: Solved, region: Domain) -> float:
        """The cost that is reached from a start which IPOPT has not bettered in the whole region.

        A long first step can land where a limit is broken and flat, as when a reactor washes out.
        So the steps begin short, and double for as long as they gain.
        """
        radius = SHORT_STEP
        for _ in range(SHORT_STEPS):
            radii = np.where(region.is_stepped, 0.0, radius)
            near = region.around(start.points[: len(radii)], radii)
            found = self._optimised(start.points[None], near, 1)
            if len(found.points) and found.objective[0] < start.objective:
                start, radius = found.at(0), 2 * radius
            elif radius > SHORT_STEP:
                radius = SHORT_STEP
            else:
                break
        return float(start.objective)

    def _screened(self, x: np.ndarray, deviations: np.ndarray) -> Screened:
        compiled, problem, count = self._compiled, self._model.problem, 1 + len(self._sizes)
        stds = [compiled.block.gp[name].latent.outputs["std"] for name in problem.gp_names]
        values = compiled.read(compiled.padded(x), [*compiled.block.report.values(), *stds], 0)
        ends = np.cumsum([2, count * self._width, count - 1])
        cost, effects, g, latent_stds = np.split(values, ends, axis=1)
        slopes = effects.reshape(len(x), count, self._width) * deviations
        is_optional = np.array([y.presence != EVERYWHERE for y in problem.intermediates], bool)
        is_extrapolated = ((latent_stds > 1) & problem.exists(x) & is_optional).any(axis=1)
        return Screened(cost[:, 0], slopes[:, 0], g, slopes[:, 1:], is_extrapolated)

    def _optimised(
        self, points: np.ndarray, domain: Domain, starts: int, enough: float = -math.inf
    ) -> Solved:
        """The feasible points, the best first; unrefined if one already costs below `enough`."""
        self._compiled.domain = domain
        search = Multistart(self._compiled, self._compiled.padded(points), continuation=True)

        def is_enough(_: object = None) -> bool:
            found = self._clear_of_failures(search.ranked().feasible)
            return bool((found.objective < enough).any())

        if not is_enough():
            search.refine(starts, gives_up=is_enough)
        return self._clear_of_failures(search.ranked().feasible)

    def _clear_of_failures(self, found: Solved) -> Solved:
        """Without the points that were tried and never worked."""
        domain, failed = self._compiled.domain, self._model.observations.failed
        if not len(failed) or not len(found.points):
            return found
        x = found.points[:, : failed.shape[1]]
        to_failed = domain.nearest(x, failed)[1]
        to_observed = domain.nearest(x, self._model.history.points)[1]
        return found.at((to_failed > candidates.APART_FROM_FAILED) | (to_observed <= to_failed))


def _formulate(nlp: Formulation, is_wary: bool = False) -> None:
    """It reports the cost, its deviation, the GPs' effects on it and on each limit, and each g."""
    block, names, linearisation = nlp.block, nlp.names, Linearisation(nlp, nested=True)
    block.position = pyo.Var(names, bounds=(0, 1), initialize=0.5)
    nlp.free += block.position.values()
    u = {name: SPAN * (block.position[name] - 0.5) for name in names}
    block.shrink = pyo.Var()
    block.shrink_equation = pyo.Constraint(
        expr=block.shrink == 2 / (1 + sum(entry**2 for entry in u.values()))
    )
    block.deviations = pyo.Param(names, mutable=True, initialize=0.0)
    z = {name: block.deviations[name] * block.shrink * u[name] for name in names}
    _set_intermediates(nlp, linearisation, z)
    block.of_laws = pyo.Param(mutable=True, initialize=0.0)
    linearisation.require_limits(block.margin, block.of_laws if nlp.laws else None)
    nlp.require_success(block.kappa)
    block.sensitivity = pyo.Block()
    std = linearisation.std(block.sensitivity, nlp.cost, nlp.cost_slots)
    cost = nlp.cost + AVERSION * std if is_wary else nlp.cost
    nlp.minimise(cost - block.of_laws * block.sensitivity.of_laws if nlp.laws else cost)
    rows = map(linearisation.effects, (block.sensitivity, *block.limit_sensitivity.values()))
    effects = [row.get(name, 0) for row in rows for name in names]
    nlp.report([nlp.cost, std, *effects, *nlp.limits.values()])


def _formulate_warily(nlp: Formulation) -> None:
    _formulate(nlp, is_wary=True)


def _set_intermediates(
    nlp: Formulation, linearisation: Linearisation, z: dict[str, Expression]
) -> None:
    """y = clip(m + z s). In a recycle, s is taken from a copy of the flowsheet with z = 0.

    Otherwise an error would drive a GP's own inputs away from the data, where it allows a larger
    one. And near the data, the rounding noise of s would keep Newton's method from converging.
    """
    block = nlp.block
    latent = {y: nlp.latent(y, nlp.inputs(y), linearisation.slopes(y)) for y in nlp.names}
    stds = {name: outputs["std"] for name, outputs in latent.items()}
    nlp.set_laws(slopes=True)
    if looped := _in_recycles(nlp):
        block.predicted = pyo.Block()
        replication.sample(nlp, block.predicted, dict.fromkeys(nlp.names, 0), nested=True)
        stds |= {name: block.predicted.gp[name].latent.outputs["std"] for name in looped}
    block.prediction = pyo.Constraint(nlp.names)
    for name, y in nlp.y.items():
        shifted = latent[name]["mean"] + z[name] * stds[name]
        block.prediction[name] = y == nlp.intermediate(name, shifted)
        linearisation.spread(name)


def _in_recycles(nlp: Formulation) -> list[str]:
    """The intermediates that reach their own inputs."""
    white = nlp.white
    triples = zip(nlp.names, white.y.tolist(), white.inputs, strict=True)
    return [name for name, slot, inputs in triples if slot in white.behind(inputs)]


def _starts(x: np.ndarray, screened: Screened, rng: np.random.Generator) -> np.ndarray:
    """Each candidate with z = 0, and with values of z that lower its cost or relieve its limits."""
    downhill, broken = -_unit(screened.cost_slopes), screened.limits > 0
    relief = -_unit((_unit(screened.limit_slopes) * broken[..., None]).sum(axis=1))
    sloped, beyond = downhill.any(axis=1), broken.any(axis=1)
    # The full distance overshoots where the cost is curved in y, as in least squares.
    part = rng.random((len(x), 1))
    enough = np.fmin(screened.needed[:, None] * (1 + part), 1.0)
    return np.vstack(
        [
            _points(x, np.zeros_like(downhill)),
            _points(x, downhill)[sloped],
            _points(x, downhill * part)[sloped],
            _points(x, relief * enough)[beyond],
            _points(x, _unit(relief + downhill))[beyond],
        ]
    )


def _points(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.hstack([x, 0.5 + u / SPAN])


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Scaled to length 1 along the last axis; zero where there is no direction."""
    with np.errstate(all="ignore"):
        unit = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(np.isfinite(unit).all(axis=-1, keepdims=True), unit, 0.0)
