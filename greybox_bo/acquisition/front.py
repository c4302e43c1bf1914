"""The front of several objectives: as the GPs predict it, and where its largest gaps are.

Costs are arrays (N, objectives), each to be minimised.
"""

import math
from typing import NamedTuple

import moocore
import numpy as np
from scipy.special import ndtr

from greybox_bo.acquisition import candidates
from greybox_bo.acquisition.data import SUCCESS, Evidence, Surrogates
from greybox_bo.acquisition.flowsheet import PredictedFlowsheet
from greybox_bo.acquisition.model import LIKELY_SUCCESS
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.plant import CompiledProblem

CANDIDATES, GENERATIONS, OFFSPRING = 400, 2, 150
BEYOND_NADIR = 0.1  # of the front's extent: how far beyond its worst values volume still counts
PARENTS = 12
DRAWN_GENERATIONS = 12  # for a picture of the front


class Gap(NamedTuple):
    """A box that no point of the front reaches into."""

    corner: np.ndarray  # its worst costs
    sides: np.ndarray  # from there to the point that is predicted to fill it best
    start: np.ndarray  # that point's decisions
    usual_loss: float = 1.0  # of a point anywhere in the box, in units of the sides


class Front:
    """Keeps its compiled model; `update` brings in new evidence."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._white = problem, problem.white
        self._flowsheet = PredictedFlowsheet(problem)

    def update(self, gps: Surrogates, evidence: Evidence, watched: tuple[int, ...]) -> None:
        self._gps, self._evidence = gps, evidence
        self._extent = self._measured_extent()
        self._flowsheet.update(
            {name: gps[name] for name in self._problem.y_names}, evidence, watched
        )

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predicted costs, their deviations, and which points are predicted to be feasible."""
        at = self._flowsheet.at(points)
        stds = np.linalg.norm(at.effects[:, : len(self._problem.goals)], axis=2)
        holds = self._white.keeps_limits(at.values)
        if SUCCESS in self._gps:
            holds &= (
                self._gps[SUCCESS].predict(self._white.encoded(self._white.x, points))
                >= LIKELY_SUCCESS
            )
        return self._problem.costs(at.values), stds, holds & np.isfinite(stds).all(axis=1)

    def predicted(self, domain: Domain, rng: np.random.Generator) -> np.ndarray:
        """The predicted costs that no other point found beats. It breeds points on that front."""
        points, costs, _ = self._screened(domain, rng)
        for _ in range(DRAWN_GENERATIONS * bool(len(points))):
            kept = is_on_front(costs, keep_ties=False)
            new, more, _ = self._feasible(self._offspring(domain, points[kept], points[kept], rng))
            points, costs = np.vstack([points[kept], new]), np.vstack([costs[kept], more])
        return costs[is_on_front(costs, keep_ties=False)]

    def gap(self, domain: Domain, rng: np.random.Generator) -> Gap | None:
        """That of the point which is expected to add most hypervolume. It breeds such points."""
        points, costs, stds = self._screened(domain, rng)
        if not len(points):
            return None
        self._reached = self._reached_costs()
        both = np.vstack([self._reached, costs])
        nadir, ideal = both[is_on_front(both)].max(axis=0), both.min(axis=0)
        self._reference = nadir + BEYOND_NADIR * np.where(
            nadir > ideal, nadir - ideal, self._extent
        )
        gains = self._expected_gains(costs, stds)
        for _ in range(GENERATIONS):
            best, front = np.argsort(-gains, kind="stable")[:PARENTS], is_on_front(costs)
            new = self._feasible(self._offspring(domain, points[best], points[front], rng))
            points, costs, stds = map(np.vstack, zip((points, costs, stds), new, strict=True))
            gains = np.append(gains, self._expected_gains(*new[1:]))
        row, corners = gains.argmax(), _corners(self._reached, self._reference)
        sides = _expected_room(corners, costs[row], stds[row])
        i = (sides / self._extent).prod(axis=1).argmax()
        if not gains[row] > 0 or not sides[i].all():
            return None
        return Gap(corners[i], sides[i], points[row], (self._extent / sides[i]).mean())

    def gains(self, points: np.ndarray) -> np.ndarray:
        """After `gap`: the hypervolume that each point is expected to add."""
        costs, stds, _ = self.moments(points)
        return np.nan_to_num(self._expected_gains(costs, self._believed(stds)))

    def anywhere(self, rng: np.random.Generator) -> Gap:
        """For when no gap is known: from the worst costs seen, in a random direction."""
        costs = self._measured()
        corner = costs.max(axis=0) if len(costs) else np.zeros(costs.shape[1])
        sides = self._spread() * rng.dirichlet(np.full(len(corner), 2.0))
        return Gap(corner, sides, self._evidence.observed[0])

    def _screened(self, domain: Domain, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Random points, and points on and near the measured front."""
        evidence, count = self._evidence, self._white.system.affordable(CANDIDATES)
        is_feasible = [solution.feasible for solution in evidence.solutions]
        front = evidence.observed[is_feasible][is_on_front(self._measured(feasible=True))]
        points = [candidates.screening(domain, count, front, rng)]
        if len(front):
            points += [
                domain.admitted(domain.snapped(front)),
                self._offspring(domain, front, front, rng),
            ]
        return self._feasible(np.vstack(points))

    def _offspring(
        self, domain: Domain, parents: np.ndarray, mates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Half near a parent, and half on the line from a parent through a mate nearby."""
        half = self._white.system.affordable(OFFSPRING) // 2 + 1
        first = parents[rng.integers(len(parents), size=half)]
        distances = domain.distances(first, mates) * rng.exponential(size=(half, len(mates)))
        second = mates[np.where(distances, distances, np.inf).argmin(axis=1)]
        way = rng.uniform(-0.5, 1.0, (half, 1)) * (domain.to_unit(second) - domain.to_unit(first))
        near = candidates.around(domain, first, half, rng)
        return domain.admitted(np.vstack([near, domain.moved(first, way)]))

    def _feasible(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those that are predicted to be, with their costs and deviations."""
        if not len(points):
            return points, *np.empty((2, 0, len(self._extent)))
        costs, stds, holds = self.moments(points)
        return points[holds], costs[holds], self._believed(stds[holds])

    def _believed(self, stds: np.ndarray) -> np.ndarray:
        """A deviation to first order that dwarfs all usual costs is that of a point far behind."""
        return stds / (1 + (stds / self._extent) ** 2)

    def _expected_gains(self, costs: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """Of hypervolume, for independent normal costs.

        The front's points cut all costs but the last into a grid. Over each cell, the volume that
        is still free reaches up to one height.
        """
        front = self._reached[(self._reached < self._reference).all(axis=1)]
        edges = [
            np.append(np.unique(column), end)
            for column, end in zip(front.T[:-1], self._reference, strict=False)
        ]
        heights = np.full([len(edge) for edge in edges], self._reference[-1])
        for point in front:
            cells = tuple(
                slice(np.searchsorted(e, v) + 1, None) for e, v in zip(edges, point, strict=False)
            )
            heights[cells] = np.minimum(heights[cells], point[-1])
        levels, level = np.unique(heights, return_inverse=True)
        gains = _expected_room(levels, costs[:, -1:], stds[:, -1:])[:, level.reshape(heights.shape)]
        for j, edge in enumerate(edges):
            widths = np.diff(_expected_room(edge, costs[:, j, None], stds[:, j, None]), prepend=0.0)
            gains = np.einsum("ni,ni...->n...", widths, gains)
        return gains

    def _reached_costs(self) -> np.ndarray:
        """Of the front so far: as measured, or as predicted where noisy or still pending."""
        evidence, costs = self._evidence, self._measured(feasible=True)
        points = evidence.pending
        if any(self._gps[name].noise_ for name in self._problem.y_names):
            points, costs = np.vstack([evidence.observed, points]), costs[:0]
        if len(points):
            predicted, _, holds = self.moments(points)
            costs = np.vstack([costs, predicted[holds]])
        return costs[is_on_front(costs, keep_ties=False)]

    def _measured(self, feasible: bool = False) -> np.ndarray:
        kept = [
            s.values for s in self._evidence.solutions if (s.feasible if feasible else s.exists)
        ]
        return self._problem.costs(np.reshape(kept, (len(kept), len(self._white.start))))

    def _measured_extent(self) -> np.ndarray:
        """From the best of each cost to its median over the first points, which fill the box."""
        if not len(costs := self._measured()):
            return self._spread()
        extent = np.median(costs[: len(self._white.x) + 2], axis=0) - costs.min(axis=0)
        return np.where(extent > 0, extent, self._spread())

    def _spread(self) -> np.ndarray:
        costs = self._measured()
        if not len(costs):
            return np.ones(costs.shape[1])
        spread, size = np.ptp(costs, axis=0), np.abs(costs).max(axis=0)
        return np.where(spread > 0, spread, np.where(size > 0, size, 1.0))


def is_on_front(costs: np.ndarray, keep_ties: bool = True) -> np.ndarray:
    """Which rows no other beats."""
    if not len(costs):
        return np.zeros(0, dtype=bool)
    return moocore.is_nondominated(costs, keep_weakly=keep_ties)


def _corners(front: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The local upper bounds: the worst corners of the largest boxes that hold no point."""
    corners = reference[None]
    for point in front:
        is_hit = (point < corners).all(axis=1)
        cut = [np.where(axis, point, corners[is_hit]) for axis in np.eye(len(point), dtype=bool)]
        corners = np.vstack([corners[~is_hit], *cut])
        corners = corners[is_on_front(-corners, keep_ties=False)]
    return corners


def _expected_room(limits: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The expectation of max(limit - cost, 0), for a normal cost."""
    room = limits - mean
    z = np.clip(room / (std + np.abs(room) * 1e-12 + np.finfo(float).tiny), -40, 40)
    return np.maximum(room * ndtr(z) + std * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), 0.0)
