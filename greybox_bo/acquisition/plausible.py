"""The user's model with the intermediates anywhere in a ball around their predictions."""

import numpy as np
import pyomo.environ as pyo

from greybox_bo.acquisition.compiled import CompiledAcquisition
from greybox_bo.acquisition.data import Evidence, Surrogates
from greybox_bo.acquisition.linearisation import STD_FLOOR, Linearisation, require_limits
from greybox_bo.acquisition.model import AcquisitionModel
from greybox_bo.acquisition.multistart import Multistart, Solved
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.plant import CompiledProblem

STARTS = 3
SPAN = 4.0  # of each entry of u, so that the ball's edge, |u| = 1, is well inside the bounds
BACKOFF = 1e-5  # of a limit's size: more than the solver's tolerance


class PlausibleModel:
    """Minimises the cost over x and z, with y_i = clip(g_i(m_i + kappa z_i s_i)) and |z| <= 1.

    Here m and s are a GP's latent mean and deviation, and g undoes its transform. To first order
    the least cost over z is BOIS's bound, f - kappa sqrt(J' Sigma J). Unlike that bound it holds
    where J vanishes, and respects transforms and clipping. The limits must hold at the same y.

    z = 2u / (1 + u'u) fills the ball smoothly, so the solver needs no constraint on u.
    """

    def __init__(self, problem: CompiledProblem, gps: Surrogates, watched: tuple[int, ...]) -> None:
        step = AcquisitionModel(problem, gps, watched, "reusable")
        _formulate(step)
        self._compiled, self._block = CompiledAcquisition(step, problem.domain), step.block
        self._watched, self._width = list(watched), len(step.names)

    def update(self, gps: Surrogates, evidence: Evidence) -> None:
        """Take in refitted GPs of the same names."""
        self._compiled.update(gps, evidence)
        g = np.array([solution.limits[self._watched] for solution in evidence.solutions])
        self._sizes = np.abs(np.where(np.isfinite(g), g, 0.0)).mean(axis=0)

    def affordable(self, count: int) -> int:
        """How many points cost as much as `count` do in a small model."""
        return self._compiled.system.affordable(count)

    def hopeful(
        self, x: np.ndarray, domain: Domain, kappa: float, rng: np.random.Generator
    ) -> Solved:
        """The feasible points, best first, with y as favourable as `kappa` deviations allow."""
        self._set(kappa, margin=0.0)
        cost, limits, broken = self._directions(x)
        relief = _unit((limits * broken[..., None]).sum(axis=1))
        beyond = broken.any(axis=1)
        starts = [
            self._points(x, np.zeros_like(cost)),
            self._points(x, cost)[cost.any(axis=1)],
            # Where the cost is curved in y, as in least squares, the full distance overshoots.
            self._points(x, cost * rng.random((len(x), 1)))[cost.any(axis=1)],
            self._points(x, relief)[beyond],
            self._points(x, _unit(relief + cost))[beyond],
        ]
        return self._optimised(np.vstack(starts), domain)

    def predicted(self, x: np.ndarray, domain: Domain, margin: float) -> Solved:
        """The points that keep the limits by `margin` deviations, best first, with y predicted."""
        self._set(0.0, margin)
        return self._optimised(self._points(x, np.zeros((len(x), self._width))), domain)

    def moments(
        self, x: np.ndarray, states: np.ndarray | None = None
    ) -> tuple[float, float, float]:
        """At one point: the cost at the predicted y, its deviation to first order, and its bias.

        The bias is how far the expected cost lies above the predicted one, to second order.
        """
        self._set(1.0, margin=0.0)
        axes = np.eye(self._width)
        u = np.vstack([np.zeros(self._width), axes, -axes])
        points = self._points(np.tile(x, (len(u), 1)), u)
        origin = None if states is None else (points[0], states)
        values = self._compiled.complete(points, origin)[0]
        cost, std = values[:, self._compiled.slots([self._block.cost, self._block.cost_std])].T
        deviation = float(std[0]) if std[0] > 2 * STD_FLOOR else 0.0
        return float(cost[0]), deviation, float(np.nansum(cost[1:] - cost[0]) / 2)

    def _set(self, kappa: float, margin: float) -> None:
        block = self._block
        block.kappa, block.margin = kappa, margin
        for name, size in zip(block.backoff, self._sizes.tolist(), strict=True):
            block.backoff[name] = BACKOFF * size * (margin > 0)
        self._compiled.read_parameters()

    def _points(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.hstack([x, 0.5 + u / SPAN])

    def _directions(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit z along which the cost falls fastest, (N, y); those for the limits,
        (N, limits, y); and which limits are broken at z = 0, (N, limits)."""
        step, block = self._compiled, self._block
        slots = step.slots([*block.term.values(), *block.excess.values()])
        parts = step.batches(self._points(x, np.zeros((len(x), self._width))))
        values = np.vstack([step.complete(part, None, 0)[0][:, slots] for part in parts])
        terms, excess = np.split(values, [len(block.term)], axis=1)
        downhill = -_unit(terms.reshape(len(x), 1 + len(self._watched), self._width))
        return downhill[:, 0], downhill[:, 1:], excess > 0

    def _optimised(self, points: np.ndarray, domain: Domain) -> Solved:
        self._compiled.domain = domain
        search = Multistart(self._compiled, points, explores=True)
        search.refine(STARTS)
        ranked = search.ranked()
        return ranked.at(ranked.violation == 0)


def _formulate(step: AcquisitionModel) -> None:
    block, names = step.block, step.names
    linearisation = Linearisation(step, nested=True)
    block.position = pyo.Var(names, bounds=(0, 1), initialize=0.5)
    step.free += block.position.values()
    u = {name: SPAN * (block.position[name] - 0.5) for name in names}
    block.shrink = pyo.Var()
    block.shrink_equation = pyo.Constraint(
        expr=block.shrink == 2 / (1 + sum(entry**2 for entry in u.values()))
    )
    block.prediction = pyo.Constraint(names)
    for name, y in step.y.items():
        latent = step.predict(name, step.inputs(name), linearisation.slopes(name))
        shifted = latent["mean"] + block.kappa * block.shrink * u[name] * latent["std"]
        block.prediction[name] = y == step.intermediate(name, shifted)
        linearisation.spread(name)
    step.minimise(step.cost)
    require_limits(step, linearisation, block.margin)
    step.require_success(block.kappa)

    block.sensitivity = pyo.Block()
    std = linearisation.std(block.sensitivity, step.cost, step.white.compiled.objective.variables)
    jacobians = [part.jacobian for part in (block.sensitivity, *block.limit_sensitivity.values())]
    terms = [J[n] * block.gp[n].std if n in J else 0 for J in jacobians for n in names]
    block.cost, block.cost_std = pyo.Var(), pyo.Var()
    block.term, block.excess = pyo.Var(range(len(terms))), pyo.Var(list(step.limits))
    block.readings = pyo.ConstraintList()
    variables = [block.cost, block.cost_std, *block.term.values(), *block.excess.values()]
    quantities = [step.cost, std, *terms, *step.limits.values()]
    for variable, quantity in zip(variables, quantities, strict=True):
        block.readings.add(variable == quantity)


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Scaled to length 1 along the last axis; zero where there is no direction."""
    with np.errstate(all="ignore"):
        unit = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(np.isfinite(unit).all(axis=-1, keepdims=True), unit, 0.0)
