"""The benchmark problems, each with its known optimum.

Goldstein-Price, Rosenbrock and Hydrology are split as in COBALT (Paulson and Lu); Langermann and
Environmental as in Astudillo and Frazier's composite BO; Drop-wave and Ackley after their
function networks. Williams-Otto is the reactor that real-time optimisation is tested on.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import williams_otto
from flowsheets import photobioreactor, reactor_flash

Point = dict[str, float]


@dataclass(frozen=True)
class Case:
    title: str
    problem: Callable[[], gbo.Problem]
    simulate: Callable[[Point], Point]
    optimum: float
    logged: tuple[int, ...] = ()  # decisions that the rivals are given on a logarithmic scale
    inputs: Sequence[Sequence[int]] = ()  # the decisions that each output takes; by default all

    def regret(self, objective: float) -> float:
        """Relative, or absolute where the optimum is zero."""
        return abs(objective - self.optimum) / (abs(self.optimum) or 1.0)


def explicit(
    title: str,
    box: Sequence[tuple[float, float]],
    black: Callable[[np.ndarray], Any],
    white: Callable[[Any], Any],
    optimum: float,
    logged: tuple[int, ...] = (),
    inputs: Sequence[Sequence[int]] = (),
) -> Case:
    """`white(m)` adds the objective in m.x and m.y; it may return the intermediates."""

    def problem() -> gbo.Problem:
        m = pyo.ConcreteModel(title)
        m.x = pyo.Var(range(len(box)), bounds=lambda _, i: box[i])
        m.y = pyo.Var(range(len(black(np.mean(box, axis=1)))))
        intermediates = white(m)
        if inputs:
            pairs = zip(m.y.values(), inputs, strict=True)
            intermediates = [gbo.Intermediate(y, [m.x[i] for i in taken]) for y, taken in pairs]
        return gbo.Problem(m, [m.x], intermediates or [m.y])

    def simulate(x: Point) -> Point:
        y = black(np.array([x[f"x[{i}]"] for i in range(len(box))]))
        return {f"y[{i}]": float(value) for i, value in enumerate(y)}

    return Case(title, problem, simulate, optimum, logged, inputs)


def goldstein_price(m: Any) -> None:
    a, b = m.x.values()
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 + m.y[1])
    second = 30 + m.y[0] * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    m.f = pyo.Objective(expr=first * second)


def goldstein_price_y(x: np.ndarray) -> list[float]:
    return [(2 * x[0] - 3 * x[1]) ** 2, -14 * x[1] + 6 * x[0] * x[1] + 3 * x[1] ** 2]


def langermann(m: Any) -> None:
    waves = (pyo.exp(-y / math.pi) * pyo.cos(math.pi * y) for y in m.y.values())
    m.f = pyo.Objective(expr=sum(c * wave for c, wave in zip((1, 2, 5, 2, 3), waves, strict=True)))


def langermann_y(x: np.ndarray) -> np.ndarray:
    return ((x - [(3, 5), (5, 2), (2, 4), (1, 1), (7, 9)]) ** 2).sum(axis=1)


def rosenbrock(m: Any) -> None:
    x, y = m.x, m.y
    learned = sum(100 * y[i] ** 2 + (1 - x[i]) ** 2 for i in range(3)) + y[3]
    known = 100 * (x[4] - x[3] ** 2) ** 2 + 100 * (x[5] - x[4] ** 2) ** 2 + (1 - x[4]) ** 2
    m.f = pyo.Objective(expr=learned + known)


def rosenbrock_y(x: np.ndarray) -> list[float]:
    return [*(x[1:4] - x[:3] ** 2), (1 - x[3]) ** 2]


def drop_wave(m: Any) -> list[Any]:
    m.f = pyo.Objective(expr=m.y[1], sense=pyo.maximize)
    return [m.y[0], gbo.Intermediate(m.y[1], inputs=[m.y[0]])]


def drop_wave_y(x: np.ndarray) -> list[float]:
    radius = math.hypot(*x)
    return [radius, (1 + math.cos(12 * radius)) / (2 + radius**2 / 2)]


def ackley(m: Any) -> None:
    m.y[0].setlb(0)
    height = 20 * pyo.exp(-0.2 * pyo.sqrt(m.y[0])) + pyo.exp(m.y[1]) - 20 - math.e
    m.f = pyo.Objective(expr=height, sense=pyo.maximize)


def ackley_y(x: np.ndarray) -> list[float]:
    return [np.mean(x**2), np.mean(np.cos(2 * np.pi * x))]


def hydrology(m: Any) -> None:
    a, b = m.x.values()
    m.f = pyo.Objective(expr=a + b)
    m.g1 = pyo.Constraint(expr=1.5 - a - 2 * b - 0.5 * pyo.sin(m.y[0] - 4 * math.pi * b) <= 0)
    m.g2 = pyo.Constraint(expr=a**2 + b**2 <= 1.5)


def hydrology_y(x: np.ndarray) -> list[float]:
    return [2 * math.pi * x[0] ** 2]


def environmental(m: Any) -> None:
    seen = environmental_y(np.array([10, 0.07, 1.505, 30.1525]))
    m.f = pyo.Objective(expr=sum((m.y[i] - value) ** 2 for i, value in enumerate(seen)))


def environmental_y(x: np.ndarray) -> list[float]:
    mass, diffusion, place, delay = x.tolist()

    def spill(distance: float, time: float) -> float:
        spread = 4 * diffusion * time
        return mass * math.exp(-(distance**2) / spread) / math.sqrt(math.pi * spread)

    return [
        spill(s, t) + (spill(s - place, t - delay) if t > delay else 0.0)
        for s in (0, 1, 2.5)
        for t in (15, 30, 45, 60)
    ]


_SPILL_BOX = [(7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295)]

# The case studies' optima are those of the smoothed models that the package ships.
CASES = {
    "photobioreactor": Case(
        "Photobioreactor", photobioreactor.problem, photobioreactor.simulate, 6.0670245
    ),
    "reactor_flash": Case(
        "Reactor and flash", reactor_flash.problem, reactor_flash.simulate, -1892.148
    ),
    "goldstein_price": explicit(
        "Goldstein-Price", [(-2, 2)] * 2, goldstein_price_y, goldstein_price, 3.0
    ),
    "langermann": explicit("Langermann", [(0, 10)] * 2, langermann_y, langermann, -4.389940),
    "rosenbrock": explicit("Rosenbrock", [(-2, 2)] * 6, rosenbrock_y, rosenbrock, 0.0),
    "drop_wave": explicit("Drop-wave", [(-5.12, 5.12)] * 2, drop_wave_y, drop_wave, 1.0),
    "ackley": explicit("Ackley", [(-2, 2)] * 6, ackley_y, ackley, 0.0),
    "hydrology": explicit("Hydrology", [(0, 1)] * 2, hydrology_y, hydrology, 0.599788),
    "environmental": explicit("Environmental", _SPILL_BOX, environmental_y, environmental, 0.0),
    "williams_otto_a": Case(
        "Williams-Otto (a)",
        williams_otto.learn_fractions,
        partial(williams_otto.measure, names=williams_otto.FRACTIONS),
        williams_otto.OPTIMUM,
    ),
    "williams_otto_b": Case(
        "Williams-Otto (b)",
        williams_otto.learn_rates,
        partial(williams_otto.measure, names=williams_otto.RATES),
        williams_otto.OPTIMUM,
    ),
}
