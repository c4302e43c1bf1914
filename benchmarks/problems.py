"""The benchmark problems, each with its known optimum."""

from collections.abc import Callable
from dataclasses import dataclass

import greybox_bo as gbo
from flowsheets import photobioreactor, reactor_flash

Point = dict[str, float]


@dataclass(frozen=True)
class Case:
    title: str
    problem: Callable[[], gbo.Problem]
    simulate: Callable[[Point], Point]
    optimum: float

    def regret(self, objective: float) -> float:
        """Relative, or absolute where the optimum is zero."""
        return abs(objective - self.optimum) / (abs(self.optimum) or 1.0)


# The optima are those of the smoothed models that the package ships.
CASES = {
    "photobioreactor": Case(
        "Photobioreactor", photobioreactor.problem, photobioreactor.simulate, 6.0670245
    ),
    "reactor_flash": Case(
        "Reactor and flash", reactor_flash.problem, reactor_flash.simulate, -1892.148
    ),
}
