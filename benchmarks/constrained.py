"""Constrained problems that others have split into known and unknown parts.

They are restated from two collections: that of Lu and Paulson's CUQB (arXiv:2305.03824;
PaulsonLab/Constrained_Upper_Quantile_Bound), and that of Hameed and others' trust-region solver
(arXiv:2509.01651 and 2511.18998; gulhameed361/TRF-Solver). The boxes, the coefficients, the black
boxes and their inputs are the authors', also where they differ from the textbook's problem.

The suite has every problem of the two that has an inequality and at most 10 degrees of freedom,
all of them bounded, and that no other suite has. A problem that occurs twice is taken once:
Colville with all four black boxes, and the spring from Hameed, since CUQB's breaks one of its own
constraints at its stated optimum. States that follow from explicit equations are substituted.
CUQB lists -213 for ex2_1_2, which is the optimum in the textbook's smaller box.
The order is the sources', and every third problem is held out from tuning.

`python -m benchmarks.constrained` computes the optima again.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.problems import Case, explicit
from benchmarks.processes import optimum

PI = 22 / 7  # as in Hameed's pressure vessel


def minimise(m: Any, cost: Any, *constraints: Any) -> None:
    m.f = pyo.Objective(expr=cost)
    m.g = pyo.Constraint(range(len(constraints)), rule=lambda _, i: constraints[i])


def dot(coefficients: Sequence[float], values: Any) -> Any:
    return sum(c * value for c, value in zip(coefficients, values, strict=True))


def bazaraa_y(x: np.ndarray) -> list[float]:
    a, b = x
    return [2 * b**2, 2 * a * b + 6 * a + 4 * b]


def bazaraa(m: Any) -> None:
    a, b = m.x.values()
    minimise(m, 2 * (a**2 + b**2) - m.y[1], 5 * a + b <= 5, m.y[0] <= a)


def rosen_suzuki_y(x: np.ndarray) -> list[float]:
    c, d = x[2:]
    return [2 * c**2 - 21 * c + 7 * d, c**2 + 2 * d**2]


def rosen_suzuki(m: Any) -> None:
    a, b, c, d = m.x.values()
    minimise(
        m,
        a**2 + b**2 + d**2 - 5 * (a + b) + m.y[0],
        a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8,
        a**2 + 2 * b**2 + m.y[1] - a - d <= 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d <= 5,
    )


def ex211_y(x: np.ndarray) -> list[float]:
    return [x @ x, dot([12, 11, 7], x[1:4])]


def ex211(m: Any) -> None:
    cost = dot([42, 44, 45, 47, 47.5], m.x.values()) - 50 * m.y[0]
    minimise(m, cost, 20 * m.x[0] + m.y[1] + 4 * m.x[4] <= 39)


def ex212_y(x: np.ndarray) -> list[float]:
    return [dot([10.5, 7.5, 3.5, 2.5, 1.5], x[:5]), 10 * (x[0] + x[2]) + x[5]]


def ex212(m: Any) -> None:
    *first, last = m.x.values()
    cost = -sum(x**2 for x in first) / 2 - m.y[0] - 10 * last
    minimise(m, cost, dot([6, 3, 3, 2, 1], first) <= 6.5, m.y[1] <= 20)


def g09_y(x: np.ndarray) -> list[float]:
    a, b, c, d = x[:4]
    return [(a - 10) ** 2 + 5 * (b - 12) ** 2, 3 * b**4 + c + 4 * d**2]


def g09(m: Any) -> None:
    a, b, c, d, e, f, g = m.x.values()
    tail = 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    minimise(
        m,
        m.y[0] + c**4 + 3 * (d - 11) ** 2 + tail,
        2 * a**2 + m.y[1] + 5 * e <= 127,
        7 * a + 3 * b + 10 * c**2 + d - e <= 282,
        23 * a + b**2 + 6 * f**2 - 8 * g <= 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f <= 11 * g,
    )


def ex724_y(x: np.ndarray) -> list[float]:
    a, b, c, d, e, f, g = x[:7]
    return [c**0.71 * e, (4 * d + 2 / d**0.71) / f, 0.4 * (a / g) ** 0.67 - b]


def ex724(m: Any) -> None:
    a, b, c, d, e, f, g, h = m.x.values()
    minimise(
        m,
        m.y[2] + 0.4 * (b / h) ** 0.67 - a + 10,
        0.0588 * e * g + 0.1 * a <= 1,
        0.0588 * f * h + 0.1 * (a + b) <= 1,
        4 * c / e + 2 / m.y[0] + 0.0588 * g / c**1.3 <= 1,
        m.y[1] + 0.0588 * d**1.3 * h <= 1,
    )


def ex216_y(x: np.ndarray) -> list[float]:
    rows = [(-2, -6, -1, 0, -3, -3), (0, 0, 48, 45, 44, 41), (9, 5, 0, -9, 1, -8)]
    return [100 * x[:4] @ x[:4], *(dot(row, x[:6]) for row in rows)]


def ex216(m: Any) -> None:
    x, y = list(m.x.values()), m.y
    linear = 48 * x[0] + 42 * x[1] + y[2] + dot([47, 42, 45, 46], x[6:])
    minimise(
        m,
        linear - y[0] / 2 - 50 * sum(value**2 for value in x[4:]),
        y[1] - dot([2, 6, 2, 2], x[6:]) <= -4,
        dot([6, -5, 8, -3, 0, 1, 3, 8, 9, -3], x) <= 22,
        dot([-5, 6, 5, 3, 8, -8, 9, 2, 0, -9], x) <= -6,
        y[3] + dot([3, -9, -9, -3], x[6:]) <= -23,
        dot([-8, 7, -4, -5, -9, 1, -7, -1, 3, -2], x) <= -12,
    )


def bpv1_y(x: np.ndarray) -> list[float]:
    a, b, c = x[:3]
    return [a * c, a + 3 * b, 2 * a + b]


def bpv1(m: Any) -> None:
    (_, b, c, d), y = m.x.values(), m.y
    minimise(m, y[0] + b * d, y[1] >= 30, y[2] >= 20, d - 1.6667 * c >= 10, c + d <= 15)


def ex314_y(x: np.ndarray) -> list[float]:
    return [dot([4, -2, 2], x), dot([-2, 1, -1], x)]


def ex314(m: Any) -> None:
    a, b, c = m.x.values()
    quadratic = a * m.y[0] + 2 * (b**2 + c**2 - a * b - b * c + a * c)
    curved = quadratic - 20 * a + 9 * b - 13 * c >= -24
    minimise(m, m.y[1], curved, a + b + c <= 4, 3 * b + c <= 6)


def colville_y(x: np.ndarray) -> list[float]:
    a, b, c, _, e = x
    return [
        0.8357 * a * e,
        (2.584e-5 * c - 6.663e-5 * b) * e,
        (2275.1327 / c - 0.2668 * a) / e,
        (1330.3294 / b - 0.42 * a) / e,
    ]


def colville(m: Any) -> None:
    (a, b, c, d, e), y = m.x.values(), m.y
    minimise(
        m,
        5.3578 * c**2 + y[0] + 37.2392 * a,
        y[1] - 7.34e-5 * a * d <= 1,
        8.53007e-4 * b * e + 9.395e-5 * a * d - 3.3085e-4 * c * e <= 1,
        y[3] - 0.30586 * c**2 / (b * e) <= 1,
        2.4186e-4 * b * e + 1.0159e-4 * a * b + 7.379e-5 * c**2 <= 1,
        y[2] - 0.40584 * d / e <= 1,
        2.9955e-4 * c * e + 7.992e-5 * a * b + 1.2157e-4 * c * d <= 1,
    )


def disc_y(x: np.ndarray) -> list[float]:
    return [x @ x]


def rosenbrock_disc(m: Any) -> None:
    a, b = m.x.values()
    minimise(m, (1 - a) ** 2 + 100 * (b - a**2) ** 2, a + b <= 1, m.y[0] <= 1)


def beale(m: Any) -> None:
    a, b = m.x.values()
    cost = sum((c - a + a * b**n) ** 2 for n, c in enumerate((1.5, 2.25, 2.625), start=1))
    minimise(m, cost, a + b <= 3, m.y[0] <= 5)


def booth(m: Any) -> None:
    a, b = m.x.values()
    minimise(m, (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2, a + b <= 10, m.y[0] <= 50)


def styblinski_tang(m: Any) -> None:
    a, b = m.x.values()
    minimise(m, sum(x**4 - 16 * x**2 + 5 * x for x in (a, b)) / 2, a + b <= 10, m.y[0] <= 50)


def vessel_y(x: np.ndarray) -> list[float]:
    shell, head, radius, length = x
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return [material + shell**2 * (3.1661 * length + 19.84 * radius)]


def vessel(m: Any) -> None:
    shell, head, radius, length = m.x.values()
    volume = PI * radius**2 * (length + 4 * radius / 3)
    walls = shell >= 0.0193 * radius, head >= 0.0095 * radius
    minimise(m, m.y[0], *walls, volume >= 1_296_000, length <= 240)


def extraction_y(x: np.ndarray) -> list[float]:
    """The number of transfer units."""
    raffinate, extract = x
    return [4.81 * (raffinate / extract) ** 0.24]


def extraction(m: Any) -> None:
    raffinate, extract = m.x.values()
    factor = 1.5 * raffinate / extract
    growth = pyo.exp(m.y[0] * (1 - factor))
    outlet = factor * (1 - growth) / (1 - factor * growth)
    minimise(m, -extract * outlet, raffinate + extract <= 0.2)


def himmelblau_y(x: np.ndarray) -> list[float]:
    return [x[2] ** 2, x[1] * x[4]]


def himmelblau(m: Any) -> None:
    (a, b, c, d, e), y = m.x.values(), m.y
    minimise(
        m,
        5.3578547 * y[0] + 0.8356891 * a * e + 37.2932239 * a - 40792.141,
        (0, 85.334407 + 5.6858e-3 * y[1] + 2.6e-4 * a * d - 2.2053e-3 * c * e, 92),
        (90, 80.51249 + 7.1317e-3 * y[1] + 2.9955e-3 * a * b - 2.1813e-3 * c**2, 110),
        (20, 9.300961 + c * (4.7026e-3 * e + 1.2547e-3 * a - 1.9085e-3 * d), 25),
    )


def spring_y(x: np.ndarray) -> list[float]:
    wire, coil, turns = x
    return [(turns + 2) * coil * wire**2]


def spring(m: Any) -> None:
    wire, coil, turns = m.x.values()
    shear = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    minimise(
        m,
        m.y[0],
        coil**3 * turns / (71785 * wire**4) >= 1,
        shear <= 1,
        140.45 * wire / (coil**2 * turns) >= 1,
        (wire + coil) / 1.5 <= 1,
    )


def alkylation_y(x: np.ndarray) -> list[float]:
    """The alkylate made from a unit of olefin."""
    ratio = x[2]
    return [1.12 + 0.12167 * ratio - 0.0067 * ratio**2]


def alkylation(m: Any) -> None:
    olefin, strength, ratio = m.x.values()
    alkylate = olefin * m.y[0]
    octane = 86.35 + 1.098 * ratio - 0.038 * ratio**2 + 0.325 * (strength - 89)
    performance = 3 * octane - 133
    dilution = 35.28 - 0.222 * performance
    makeup = 1.22 * alkylate - olefin
    recycle = ratio * olefin - makeup
    acid = strength * alkylate * dilution / (1000 * (98 - strength))
    minimise(
        m,
        5.04 * olefin + 0.035 * recycle + 10 * acid + 3.36 * makeup - 0.063 * alkylate * octane,
        (0, recycle, 16000),
        (0, acid, 120),
        (0, alkylate, 5000),
        (0, makeup, 2000),
        (90, octane, 95),
        (1.2, dilution, 4),
        (145, performance, 162),
    )


def welded_beam_y(x: np.ndarray) -> list[float]:
    weld, seam, height, width = x
    return [1.10471 * weld**2 * seam + 0.04811 * height * width * (14 + seam)]


def welded_beam(m: Any) -> None:
    weld, seam, height, width = m.x.values()
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    throat, half_depth = math.sqrt(2) * weld * seam, (weld + height) / 2
    radius = pyo.sqrt(seam**2 / 4 + half_depth**2)
    polar_moment = 2 * throat * (seam**2 / 12 + half_depth**2)
    direct, torsion = load / throat, load * (span + seam / 2) * radius / polar_moment
    taper = 1 - height / (2 * span) * math.sqrt(young / (4 * rigidity))
    minimise(
        m,
        m.y[0],
        pyo.sqrt(direct**2 + direct * torsion * seam / radius + torsion**2) <= 13600,
        6 * load * span / (width * height**2) <= 30000,
        weld <= width,
        0.10471 * weld**2 * seam + 0.04811 * height * width * (span + seam) <= 5,
        4 * load * span**3 / (young * height**3 * width) <= 0.25,
        4.013 * young * height * width**3 / (6 * span**2) * taper >= load,
    )


_COLVILLE = [(78, 102), (33, 45), (27, 45), (27, 45), (27, 45)]
_COLVILLE_INPUTS = [(0, 4), (1, 2, 4), (0, 2, 4), (0, 1, 4)]
_BPV1 = [(0, 27), (0, 16), (0, 10), (0, 10)]
_VESSEL = [(0.0625, 6.1875)] * 2 + [(10, 200)] * 2
_EXTRACTION = [(0.05, 0.25), (0.05, 0.3)]
_SPRING = [(0.05, 2), (0.25, 1.3), (2, 15)]
_ALKYLATION = [(0, 2000), (85, 93), (5.69, 12)]
_BEAM = [(0.125, 5), (0.1, 10), (0.1, 10), (0.1, 5)]

CONSTRAINED: dict[str, Case] = {
    # From CUQB
    "bazaraa": explicit("Bazaraa", [(0.01, 1)] * 2, bazaraa_y, bazaraa, -6.613085),
    "rosen_suzuki": explicit(
        "Rosen-Suzuki", [(-2, 2)] * 4, rosen_suzuki_y, rosen_suzuki, -44.0, inputs=[(2, 3)] * 2
    ),
    "ex211": explicit("ex2_1_1", [(0, 1)] * 5, ex211_y, ex211, -17.0),
    "ex212": explicit("ex2_1_2", [(0, 30)] * 6, ex212_y, ex212, -230.875),
    "g09": explicit("g09", [(-10, 10)] * 7, g09_y, g09, 680.6301, inputs=[range(4)] * 2),
    "ex724": explicit("ex7_2_4", [(0.1, 10)] * 8, ex724_y, ex724, 3.91801, inputs=[range(7)] * 3),
    "ex216": explicit("ex2_1_6", [(0, 1)] * 10, ex216_y, ex216, -39.0, inputs=[range(6)] * 4),
    "bpv1": explicit("st_bpv1", _BPV1, bpv1_y, bpv1, 10.0, inputs=[range(3)] * 3),
    "ex314": explicit("ex3_1_4", [(-2, 2), (0, 6), (-3, 3)], ex314_y, ex314, -4.0),
    # From Hameed
    "colville": explicit(
        "Colville", _COLVILLE, colville_y, colville, 10122.49, inputs=_COLVILLE_INPUTS
    ),
    "rosenbrock_disc": explicit(
        "Rosenbrock in a disc", [(-2, 2)] * 2, disc_y, rosenbrock_disc, 0.145607
    ),
    "beale": explicit("Beale", [(-4.5, 4.5)] * 2, disc_y, beale, 0.2468609),
    "booth": explicit("Booth", [(-10, 10)] * 2, disc_y, booth, 0.0),
    "styblinski_tang": explicit(
        "Styblinski-Tang", [(-5, 5)] * 2, disc_y, styblinski_tang, -78.33233
    ),
    "vessel": explicit("Pressure vessel", _VESSEL, vessel_y, vessel, 5878.242),
    "extraction": explicit("Extraction column", _EXTRACTION, extraction_y, extraction, -0.225),
    "himmelblau": explicit(
        "Himmelblau", _COLVILLE, himmelblau_y, himmelblau, -25822.95, inputs=[(2,), (1, 4)]
    ),
    "spring": explicit("Spring", _SPRING, spring_y, spring, 0.01266523),
    "alkylation": explicit(
        "Alkylation", _ALKYLATION, alkylation_y, alkylation, -1129.565, inputs=[(2,)]
    ),
    "welded_beam": explicit("Welded beam", _BEAM, welded_beam_y, welded_beam, 1.724852),
}
HELD_OUT = tuple(CONSTRAINED)[2::3]  # never looked at while the defaults were chosen


if __name__ == "__main__":
    for case in CONSTRAINED.values():
        value, decisions = optimum(case, starts=100)
        print(f"{case.title}: {value:.8g} (listed: {case.optimum}) at {decisions.round(5)}")
