"""What relaxing each limit is worth: the multipliers of the optimum that is predicted."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from greybox_bo.model.evaluation import CompiledFormulation
from greybox_bo.nlp import ipopt
from greybox_bo.nlp.equations.reduced import ReducedNlp
from greybox_bo.optimise import multistart
from greybox_bo.problem.whitebox.domain import Domain

# On the unit box:
RADIUS = 0.05  # how far from the design that optimum is sought
ACTIVE = 1e-4  # from a limit, for it to bind
# As shares of the cost's slope:
BALANCED = 0.02  # what the multipliers may leave of it
NEGLIGIBLE = 1e-5
ROUNDING = 10  # tolerances: a limit that moves less over the box is a constant, such as a trace
SHARING = 1e-5  # the weight of a penalty by which limits that say the same share their price
OPTIONS = multistart.OPTIONS | {"tol": 1e-8, "max_iter": 40, "constr_viol_tol": 1e-9}


class Prices(NamedTuple):
    """By how much the least cost falls for each unit of room. NaN where that is not known."""

    limits: np.ndarray  # for each of the white box's
    bounds: np.ndarray  # (2, decisions): at the lower, and at the upper


def prices(
    compiled: CompiledFormulation, domain: Domain, values: np.ndarray, margins: np.ndarray
) -> Prices:
    """Of the optimum near a design, at which `compiled` has these solved `values`.

    A design keeps inside each of the white box's limits by one of the `margins`. The limit is
    taken to lie there, so that one which holds the design back has a price. Stepped decisions stay.
    """
    found = Prices(np.zeros(len(margins)), np.zeros((2, len(domain.lower))))
    number, side, output = compiled.white_limits
    try:
        local = _Optimum(compiled, domain, values, margins)
        multipliers, slopes = local.multipliers()
    except ArithmeticError:
        return Prices(found.limits + np.nan, found.bounds + np.nan)
    found.limits[number] = multipliers[side, output]
    found.bounds[:] = np.maximum([slopes, -slopes], 0.0) * at_bounds(domain, local.point)
    return found


def at_bounds(domain: Domain, point: np.ndarray) -> np.ndarray:
    """(2, decisions): which are at their lower bound, and which at their upper."""
    gaps = np.abs(domain.to_unit(np.array([domain.lower, domain.upper])) - domain.to_unit(point))
    return (gaps <= ACTIVE) & domain.varies & ~domain.is_choice


class _Optimum:
    """The outputs are the cost and then the limits' bodies. Slopes are along the unit box."""

    def __init__(
        self, compiled: CompiledFormulation, domain: Domain, values: np.ndarray, margins: np.ndarray
    ) -> None:
        self._compiled, self._values, self.point = compiled, values, values[compiled.free]
        self._moves = domain.varies & ~domain.is_stepped
        self._region = domain.around(self.point, RADIUS * self._moves)
        self._widths = domain.warp.slope(self.point)
        bodies, slopes = self._linearised(values)
        self._bounds = self._tightened(bodies[1:], margins)
        self._scales = np.linalg.norm(slopes[:, self._moves], axis=1)
        widened, written = np.nan_to_num([compiled.limit_bounds, compiled.written_bounds])
        self._scales[1:][self._scales[1:] <= ROUNDING * np.abs(widened - written).max(axis=0)] = 0.0
        curvature = compiled.reduced.hessian(values, np.eye(1, len(bodies))[0])
        bend = (curvature * np.outer(self._widths, self._widths))[np.ix_(self._moves, self._moves)]
        self._scales[0] = max(self._scales[0], RADIUS * np.abs(bend).max(initial=0.0)) or 1.0
        reach = 2 * RADIUS * np.sqrt(self._moves.sum())
        self._near = np.flatnonzero((self._distances(bodies) <= reach).any(axis=0))
        if self._moves.any():
            self._solve()

    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of each output's two bounds, and the Lagrangian's slope in each decision.

        At a kink, no slopes balance at one point. Those on all sides of it then share the weight.
        """
        bodies, slopes = self._linearised(self._values)
        is_active = self._distances(bodies) <= ACTIVE
        with suppress(ArithmeticError):
            return self._balanced(is_active, slopes[None])
        return self._balanced(is_active, np.array([slopes, *self._slopes_around()]))

    def _balanced(self, is_active: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights for the cost's `slopes`, which sum to 1, and for those of all that binds."""
        sides, outputs = np.nonzero(is_active)
        count, moves, scales = len(slopes), self._moves, self._scales
        limits = slopes[:, 1 + outputs] * ((2 * sides - 1) / scales[1 + outputs])[:, None]
        columns = np.vstack([slopes[:, 0] / scales[0], *limits])
        at_lower, at_upper = at_bounds(self._region, self.point) & moves
        axes = np.eye(len(moves))
        matrix = np.vstack([columns, -axes[at_lower], axes[at_upper]])[:, moves].T
        sums_to_one = np.arange(matrix.shape[1]) < count
        rows = np.vstack([sums_to_one, matrix, SHARING * np.eye(matrix.shape[1])])
        weights, residual = nnls(rows, np.eye(1, len(rows))[0])
        if residual > BALANCED:
            raise ArithmeticError("the slopes do not balance")
        weights = weights[: len(columns)] / weights[:count].sum()
        of_limits = _unless_negligible(weights[count:].reshape(count, -1).sum(axis=0))
        found = np.zeros(is_active.shape)
        found[sides, outputs] = of_limits * scales[0] / scales[1 + outputs]
        return found, _unless_negligible(weights @ columns) * scales[0] / self._widths

    def _tightened(self, bodies: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """The bounds, (2, limits), each moved by its margin but no further than to the design."""
        number, side, output = self._compiled.white_limits
        lower, upper = bounds = self._compiled.written_bounds.copy()
        bounds[side, output] -= (2 * side - 1) * margins[number]
        return np.array([np.minimum(lower, bodies), np.maximum(upper, bodies)])

    def _distances(self, bodies: np.ndarray) -> np.ndarray:
        """(2, limits), to first order. One that no decision moves is never near."""
        room = np.array([bodies[1:] - self._bounds[0], self._bounds[1] - bodies[1:]])
        scales = self._scales[1:]
        return np.divide(room, scales, out=np.full(room.shape, np.inf), where=scales > 0)

    def _solve(self) -> None:
        compiled, region, chosen = self._compiled, self._region, np.append(0, 1 + self._near)
        box, moving = region.warp.over(region.lower, region.upper), np.flatnonzero(self._moves)
        scales = self._scales[chosen] * RADIUS
        nlp = ReducedNlp(compiled.reduced, self._values, moving, box, chosen, scales)
        lower, upper = self._bounds[:, self._near] / scales[1:]
        is_equation = upper - lower < ACTIVE
        unit_box = np.zeros(len(moving)), np.ones(len(moving))
        bounds = lower, np.where(is_equation, lower, upper)
        iterate = ipopt.Iterate.at(nlp.start, len(self._near))
        ipopt.solve(nlp, iterate, unit_box, bounds, OPTIONS, None, lambda *_: not nlp.is_spent)
        if nlp.visited:
            self._values = nlp.visited[-1][0]
            self.point = self._values[compiled.free]

    def _slopes_around(self) -> list[np.ndarray]:
        compiled, steps = self._compiled, np.diag(10 * ACTIVE * self._widths)[self._moves]
        points = self._region.snapped(self.point + np.vstack([steps, -steps]))
        values, solved = compiled.complete(points, (self.point, compiled.states(self._values)))
        return [self._linearised(row)[1] for row in values[solved]]

    def _linearised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reduced = self._compiled.reduced
        with np.errstate(all="ignore"):
            bodies, slopes = reduced.outputs(values[None])[0], reduced.jacobian(values)
        if not np.isfinite(bodies).all() or not np.isfinite(slopes[0]).all():
            raise ArithmeticError("the flowsheet has no solution or no slope at this point")
        return bodies, np.where(np.isfinite(slopes), slopes, 0.0) * self._widths


def _unless_negligible(shares: np.ndarray) -> np.ndarray:
    return np.where(np.abs(shares) > NEGLIGIBLE, shares, 0.0)
