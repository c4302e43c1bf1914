"""The hybrid model with the intermediates anywhere in a ball around their predictions."""

import numpy as np
import pyomo.environ as pyo

from greybox_bo.model import replication
from greybox_bo.model.constraints import MOST_INEQUALITIES
from greybox_bo.model.formulation import Formulation
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.linearisation import STD_FLOOR, Linearisation
from greybox_bo.nlp.types import Expression
from greybox_bo.optimise import candidates
from greybox_bo.optimise.multistart import Multistart, Solved
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.equations import Solution

CANDIDATES, STARTS = 1000, 3
NEAR_STARTS, FAR_STARTS = 2, 5  # for the gain; a large model has fewer far ones
SPAN = 4.0  # of each entry of u, so that the ball's edge, |u| = 1, is well inside the bounds
BACKOFF = 1e-5  # of a limit's size: more than the solver's tolerance


class PlausibleModel:
    """Minimises the cost over x and z, with y_i = clip(g_i(m_i + k_i z_i s_i)) and |z| <= 1.

    Here m and s are a GP's latent mean and deviation, g undoes its transform, and k is how many
    deviations it may be off. With one k for all, the least cost over z is to first order BOIS's
    bound, f - k sqrt(J' Sigma J). Unlike that bound it holds where J vanishes, and respects
    transforms and clipping. The limits must hold at the same y.

    z = 2u / (1 + u'u) fills the ball smoothly, so the solver needs no constraint on u.
    Pending points play no part. `best` is the best trial's solution.
    """

    def __init__(self, model: HybridModel, best: Solution | None) -> None:
        limits = model.constraints(MOST_INEQUALITIES)
        self._compiled = model.compiled((_formulate,), model.gps | model.success, limits)
        self._model, self._width = model, len(model.gps)
        g = np.array([solution.limits[list(limits)] for solution in model.history.solutions])
        self._sizes = np.abs(np.where(np.isfinite(g), g, 0.0)).mean(axis=0)
        self._centres = model.history.incumbents(candidates.CENTRES)
        if best is not None:
            self._centres = np.vstack([best.values[model.problem.white.x], self._centres])

    def optimistic(self, deviations: np.ndarray, rng: np.random.Generator) -> Solved | None:
        """The best feasible point with y as favourable as each GP's `deviations` allow."""
        if not len(x := self._candidates(self._model.domain, rng)):
            return None
        self._set(deviations, margin=0.0)
        cost, limits, broken = self._directions(x, deviations)
        relief = _unit((limits * broken[..., None]).sum(axis=1))
        beyond = broken.any(axis=1)
        kinds = [
            _points(x, np.zeros_like(cost)),
            _points(x, cost)[cost.any(axis=1)],
            # Where the cost is curved in y, as in least squares, the full distance overshoots.
            _points(x, cost * rng.random((len(x), 1)))[cost.any(axis=1)],
            _points(x, relief)[beyond],
            _points(x, _unit(relief + cost))[beyond],
        ]
        points, domain = np.vstack(kinds), self._model.domain
        # The best candidates crowd around the best trial, so the others have a search of their own.
        distances = domain.nearest(points[:, : x.shape[1]], self._centres[:1])[1]
        is_near = distances <= np.quantile(distances, candidates.NEAR_BEST)
        found = self._optimised(points[is_near], domain, NEAR_STARTS)
        if not is_near.all():
            starts = max(self._compiled.system.affordable(FAR_STARTS), STARTS)
            found = found.followed_by(self._optimised(points[~is_near], domain, starts)).sorted()
        return found.at(0) if len(found.points) else None

    def predicted(self, domain: Domain, margin: float) -> Solved | None:
        """The best point that keeps the limits by `margin` deviations, with y as predicted."""
        if not len(x := self._candidates(domain, np.random.default_rng(0))):
            return None
        self._set(np.zeros(self._width), margin)
        found = self._optimised(self._compiled.padded(x), domain, STARTS)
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

    def _candidates(self, domain: Domain, rng: np.random.Generator) -> np.ndarray:
        count = self._compiled.system.affordable(CANDIDATES)
        x = candidates.screening(domain, count, self._centres, rng)
        return np.unique(np.vstack([x, domain.admitted(domain.snapped(self._centres))]), axis=0)

    def _set(self, deviations: np.ndarray, margin: float) -> None:
        block = self._compiled.block
        block.kappa, block.margin = float(deviations.min()), margin
        for name, value in zip(block.deviations, deviations.tolist(), strict=True):
            block.deviations[name] = value
        for name, size in zip(block.backoff, self._sizes.tolist(), strict=True):
            block.backoff[name] = BACKOFF * size if margin > 0 else 0.0
        self._compiled.read_parameters()

    def _directions(
        self, x: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit z along which the cost falls fastest, (N, y); those for the limits,
        (N, limits, y); and which limits are broken at z = 0, (N, limits)."""
        compiled, count = self._compiled, 1 + len(self._sizes)
        values = compiled.read(compiled.padded(x), compiled.block.report.values(), walks=0)
        effects, g = np.split(values[:, 2:], [count * self._width], axis=1)
        downhill = -_unit(effects.reshape(len(x), count, self._width) * deviations)
        return downhill[:, 0], downhill[:, 1:], g > 0

    def _optimised(self, points: np.ndarray, domain: Domain, starts: int) -> Solved:
        """The feasible points, the best first, but for any that were tried and never worked."""
        self._compiled.domain = domain
        search = Multistart(self._compiled, points, continuation=True)
        search.refine(starts)
        found, failed = search.ranked().feasible, self._model.observations.failed
        if len(failed) and len(found.points):
            x = found.points[:, : failed.shape[1]]
            to_failed = domain.nearest(x, failed)[1]
            to_observed = domain.nearest(x, self._model.history.points)[1]
            is_clear = (to_failed > candidates.APART_FROM_FAILED) | (to_observed <= to_failed)
            found = found.at(is_clear)
        return found


def _formulate(nlp: Formulation) -> None:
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
    nlp.minimise(nlp.cost)
    linearisation.require_limits(block.margin)
    nlp.require_success(block.kappa)
    block.sensitivity = pyo.Block()
    std = linearisation.std(block.sensitivity, nlp.cost, nlp.cost_slots)
    rows = map(linearisation.effects, (block.sensitivity, *block.limit_sensitivity.values()))
    effects = [row.get(name, 0) for row in rows for name in names]
    nlp.report([nlp.cost, std, *effects, *nlp.limits.values()])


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


def _points(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.hstack([x, 0.5 + u / SPAN])


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Scaled to length 1 along the last axis; zero where there is no direction."""
    with np.errstate(all="ignore"):
        unit = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(np.isfinite(unit).all(axis=-1, keepdims=True), unit, 0.0)
