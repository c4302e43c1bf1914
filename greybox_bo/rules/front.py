"""The front of several objectives as the GPs predict it, found by a small evolutionary search.

Costs are arrays (N, objectives), each to be minimised.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from greybox_bo.model.fit import SUCCESS
from greybox_bo.model.formulation import LIKELY_SUCCESS
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.optimise import candidates
from greybox_bo.optimise.subproblem import Gap
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.rules.hypervolume import Hypervolume, expected_room, is_on_front

CANDIDATES, GENERATIONS, OFFSPRING = 400, 2, 150
BEYOND_NADIR = 0.1  # of the front's extent: how far beyond its worst values volume still counts
PARENTS = 12
DRAWN_GENERATIONS = 12  # for a picture of the front
FILLED = 1e-3  # of the box around the front: a gain so small that the GPs are doubted instead
WIDER = 4.0  # times their deviation, if so


class Target(NamedTuple):
    gap: Gap
    point: np.ndarray  # that is predicted to fill it
    gains: Callable[[np.ndarray], np.ndarray]  # what each of some points is expected to add


class Front:
    def __init__(self, model: HybridModel) -> None:
        self._model, self._problem, self._domain = model, model.problem, model.domain
        self._white, self._history = model.problem.white, model.history
        self._solved = self._costs([s for s in self._history.solutions if s.exists])
        self._kept = self._costs([s for s in self._history.solutions if s.feasible])
        self._spread = self._extent = np.ones(len(self._problem.goals))
        if len(costs := self._solved):
            spread, size = np.ptp(costs, axis=0), np.abs(costs).max(axis=0)
            self._spread = np.where(spread > 0, spread, np.where(size > 0, size, 1.0))
            # From the best of each cost to its median over the first points, which fill the box.
            extent = np.median(costs[: len(self._white.x) + 2], axis=0) - costs.min(axis=0)
            self._extent = np.where(extent > 0, extent, self._spread)

    def predicted(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The points that no other found beats, with their predicted costs and deviations."""
        found = _unbeaten(*self.screened(rng))
        if not len(found[0]):
            return found
        for _ in range(DRAWN_GENERATIONS):
            new = self._feasible(self._offspring(found[0], found[0], rng))
            found = _unbeaten(*map(np.vstack, zip(found, new, strict=True)))
        return found

    def largest_gap(self, rng: np.random.Generator) -> Target | None:
        """The box of objective space with the largest expected gain in hypervolume.

        Once little is left to gain, the GPs may be sure and wrong about another front. The gap is
        then chosen with wider deviations, unless caution forbids a leap.
        """
        points, costs, stds = self.screened(rng)
        if not len(points):
            return None
        both = np.vstack([reached := self._reached(), costs])
        nadir, ideal = both[is_on_front(both)].max(axis=0), both.min(axis=0)
        extent = np.where(nadir > ideal, nadir - ideal, self._extent)
        volume = Hypervolume(reached, nadir + BEYOND_NADIR * extent)
        gains = volume.expected_gains(costs, stds)
        for _ in range(GENERATIONS):
            best, front = np.argsort(-gains, kind="stable")[:PARENTS], is_on_front(costs)
            new = self._feasible(self._offspring(points[best], points[front], rng))
            points, costs, stds = map(np.vstack, zip((points, costs, stds), new, strict=True))
            gains = np.append(gains, volume.expected_gains(*new[1:]))
        in_doubt = gains.max() < FILLED * extent.prod() and not self._model.safety_constraints
        if in_doubt:
            gains = volume.expected_gains(costs, stds := self._widened(points, stds))

        def gains_at(points: np.ndarray) -> np.ndarray:
            costs, stds, _ = self._moments(points)
            stds = self._widened(points, stds) if in_doubt else stds
            return np.nan_to_num(volume.expected_gains(costs, stds))

        row, corners = gains.argmax(), volume.corners()
        sides = expected_room(corners, costs[row], stds[row])
        i = (sides / self._extent).prod(axis=1).argmax()
        if not gains[row] > 0 or not sides[i].all():
            return None
        gap = Gap(corners[i], sides[i], (self._extent / sides[i]).mean())
        return Target(gap, points[row], gains_at)

    def random_gap(self, rng: np.random.Generator) -> Gap:
        """For when none is known: from the worst costs seen, in a random direction."""
        corner = self._solved.max(axis=0) if len(self._solved) else np.zeros(len(self._spread))
        return Gap(corner, self._spread * rng.dirichlet(np.full(len(corner), 2.0)))

    def _widened(self, points: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """Even an exact fit may miss a bend, which moves a cost by its extent across the box."""
        distances = self._domain.nearest(points, self._history.tried)[1]
        return np.hypot(WIDER * stds, np.outer(distances**2, self._extent) * (stds > 0))

    def _moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predicted costs, their damped deviations, and which points look feasible.

        A deviation to first order that dwarfs all usual costs is that of a point far behind.
        """
        at, white = self._model.predict(points), self._white
        stds = at.stds[:, : len(self._extent)]
        holds = white.keeps_limits(at.values) & np.isfinite(stds).all(axis=1)
        if gp := self._model.success.get(SUCCESS):
            holds &= gp.predict(white.encoded(white.x, points)) >= LIKELY_SUCCESS
        return self._problem.costs(at.values), stds / (1 + (stds / self._extent) ** 2), holds

    def _feasible(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those that are predicted to be, with their costs and deviations."""
        if not len(points):
            return points, *np.empty((2, 0, len(self._extent)))
        costs, stds, holds = self._moments(points)
        return points[holds], costs[holds], stds[holds]

    def screened(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Feasible points, with their costs and deviations: random, and near the measured front."""
        domain, count = self._domain, self._white.system.affordable(CANDIDATES)
        is_feasible = [solution.feasible for solution in self._history.solutions]
        front = self._history.points[is_feasible][is_on_front(self._kept)]
        points = [candidates.screening(domain, count, front, rng)]
        if len(front):
            points += [domain.admitted(domain.snapped(front)), self._offspring(front, front, rng)]
        return self._feasible(np.vstack(points))

    def _offspring(
        self, parents: np.ndarray, mates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Half near a parent, and half on the line from a parent through a mate nearby."""
        domain, half = self._domain, self._white.system.affordable(OFFSPRING) // 2 + 1
        first = parents[rng.integers(len(parents), size=half)]
        distances = domain.distances(first, mates) * rng.exponential(size=(half, len(mates)))
        second = mates[np.where(distances, distances, np.inf).argmin(axis=1)]
        way = rng.uniform(-0.5, 1.0, (half, 1)) * (domain.to_unit(second) - domain.to_unit(first))
        near = candidates.around(domain, first, half, rng)
        return domain.admitted(np.vstack([near, domain.moved(first, way)]))

    def _reached(self) -> np.ndarray:
        """The costs of the front so far: as measured, or as predicted where noisy or pending."""
        points, costs = self._model.observations.pending, self._kept
        if self._model.is_noisy:
            is_inside = [not solution.outside for solution in self._history.solutions]
            points, costs = np.vstack([self._history.points[is_inside], points]), costs[:0]
        costs = np.vstack([costs, self._feasible(points)[1]])
        return costs[is_on_front(costs, keep_ties=False)]

    def _costs(self, solutions: list[Solution]) -> np.ndarray:
        values = [solution.values for solution in solutions]
        return self._problem.costs(np.reshape(values, (len(values), len(self._white.start))))


def _unbeaten(points: np.ndarray, costs: np.ndarray, stds: np.ndarray) -> tuple[np.ndarray, ...]:
    kept = is_on_front(costs, keep_ties=False)
    return points[kept], costs[kept], stds[kept]
