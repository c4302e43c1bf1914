"""How far each decision may move from a design, while the others stay."""

from typing import NamedTuple

import numpy as np

from greybox_bo.model.response import Response
from greybox_bo.problem.whitebox.equations import Solution
from greybox_bo.problem.whitebox.written_limits import name_of

LOSS = 0.01  # of the objective
STRIDES = 4.0 ** np.arange(-4, 1)  # shares of the way to a bound
HALVINGS, FEWEST_HALVINGS = 12, 3  # a large model gets the fewest
AT_THE_LOSS, AT_ITS_BOUND, UNSOLVED = "the loss", "its bound", "no solution"


class End(NamedTuple):
    value: float  # the last that is known to be acceptable
    cause: str  # one of the three above, or the name of the limit that breaks


class Leeway(NamedTuple):
    low: End
    high: End
    design: float


def leeways(response: Response, design: Solution) -> dict[int, Leeway]:
    """Within each, the predicted objective loses at most `LOSS`, and the limits hold as predicted.

    Each side is a ray. All are followed in growing strides, and the last stride is then halved.
    """
    domain, white = response.model.domain, response.problem.white
    free = np.flatnonzero(domain.varies & ~domain.is_choice & ~domain.is_recourse)
    if not design.exists or not len(free):
        return {}
    columns, centre = np.tile(free, 2), design.values[white.x]
    ends = np.append(domain.lower[free], domain.upper[free])
    good, bad = np.zeros(len(ends)), np.full(len(ends), np.inf)  # shares of the way there
    causes = np.full(len(ends), AT_ITS_BOUND, dtype=object)

    def points(rays: np.ndarray, shares: np.ndarray) -> np.ndarray:
        found, own = np.tile(centre, (len(rays), 1)), columns[rays]
        found[np.arange(len(rays)), own] += shares * (ends[rays] - centre[own])
        return domain.with_held(domain.snapped(found))

    def follow(is_open: np.ndarray, shares: np.ndarray) -> None:
        if len(rays := np.flatnonzero(is_open & (ends != centre[columns]))):
            solutions = response.at(points(rays, shares[rays])).solutions
            for ray, solution in zip(rays, solutions, strict=True):
                if cause := _fault(response, design, solution):
                    bad[ray], causes[ray] = shares[ray], cause
                else:
                    good[ray] = shares[ray]

    for stride in STRIDES:
        follow(np.isinf(bad), np.full(len(ends), stride))
    for _ in range(max(response.affordable(HALVINGS), FEWEST_HALVINGS)):
        follow(np.isfinite(bad), (good + bad) / 2)
    rays = np.arange(len(ends))
    found = list(map(End, points(rays, good)[rays, columns].tolist(), causes))
    lows, highs = found[: len(free)], found[len(free) :]
    return dict(zip(free.tolist(), map(Leeway, lows, highs, centre[free].tolist()), strict=True))


def _fault(response: Response, design: Solution, moved: Solution) -> str:
    """What is wrong with a move, if anything. A limit may stay as near as it is at the design."""
    white = response.problem.white
    if not moved.exists:
        return UNSOLVED
    is_worse = moved.limits > design.limits + moved.tolerances
    if len(broken := np.flatnonzero(moved.broken & is_worse)):
        return name_of(white.limits[broken[0]])
    loss = white.sign * (moved.objective - design.objective)
    return AT_THE_LOSS if loss > LOSS * abs(design.objective) else ""
