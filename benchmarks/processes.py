"""Process models that no polynomial or power law fits, each with its known optimum.

SnAr has the rate constants of Hone and others (2017). Pharma is a fit to tablet experiments, as
given by Buathong and others. The rest are textbook unit operations with parameters of our own.
`python -m benchmarks.processes` computes the optima again.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import odeint
from scipy.optimize import brentq, minimize
from scipy.special import expit

from benchmarks.local import TrueModel
from benchmarks.problems import Case, explicit

HELD_OUT = ("crystalliser", "membrane")  # never looked at while the defaults were chosen
FRACTION, POSITIVE = (0, 1), (0, None)


def integrate(rates: Callable[..., Any], start: Sequence[float], times: Any) -> np.ndarray:
    """The states at these times, a row each."""
    return odeint(rates, start, times, tfirst=True, rtol=1e-10, atol=1e-12, mxstep=100_000)


def bound(m: Any, *bounds: tuple[Any, Any]) -> None:
    for y, pair in zip(m.y.values(), bounds, strict=True):
        y.bounds = pair


def snar_y(x: np.ndarray) -> list[float]:
    """Aromatic substitution in a flow reactor: the yield, and the substrate that is left."""
    minutes, equivalents, feed, celsius = x
    coldness = (1 / (celsius + 273.15) - 1 / 363.15) / 8.314e-3
    kinetics = (57.9, 33.3), (2.70, 35.3), (0.865, 38.9), (1.63, 44.8)
    k1, k2, k3, k4 = (0.6 * k * math.exp(-energy * coldness) for k, energy in kinetics)

    def rates(_: float, c: np.ndarray) -> list[float]:
        substrate, amine, product, isomer = c
        wanted, side = k1 * substrate * amine, k2 * substrate * amine
        product_lost, isomer_lost = k3 * product * amine, k4 * isomer * amine
        used = wanted + side + product_lost + isomer_lost
        return [-wanted - side, -used, wanted - product_lost, side - isomer_lost]

    left, _, product, _ = integrate(rates, [feed, equivalents * feed, 0, 0], [0, minutes])[-1]
    return [product / feed, max(left / feed, 0.0)]


def snar(m: Any) -> None:
    (minutes, equivalents, feed, celsius), (product, left) = m.x.values(), m.y.values()
    bound(m, FRACTION, FRACTION)
    running = 4 * equivalents + (0.8 + 1.5 * minutes) / feed + 0.03 * (celsius - 30)
    m.f = pyo.Objective(expr=(20 + running + 15 * left) / (product + 0.01))


def fermenter_y(x: np.ndarray) -> list[float]:
    """A fed batch, inhibited by its substrate and its product: the titre and the cells."""
    sugar, feed, hours, celsius, ph, inoculum = x

    def activity(best: float, width: float, acid: float, base: float) -> float:
        ionised = 10 ** (acid - ph) + 10 ** (ph - base)
        return math.exp(-(((celsius - best) / width) ** 2)) / (1 + ionised)

    growing, making = 0.3 * activity(32, 7, 4.8, 7.2), 0.03 * activity(28, 8, 5.6, 7.6)

    def rates(_: float, state: np.ndarray) -> list[float]:
        cells, s, titre = state[0], max(state[1], 0.0), state[2]
        grown = cells * growing * s / (1 + s + s**2 / 40) * max(1 - cells / 45, 0)
        made = cells * making * s / (0.2 + s + s**2 / 8) / (1 + titre / 25)
        return [grown, feed - grown / 0.5 - made / 0.7, made - 0.004 * titre]

    cells, _, titre = integrate(rates, [inoculum, sugar, 0], [0, hours])[-1]
    return [titre, cells]


def fermenter(m: Any) -> None:
    (sugar, feed, hours, _, _, inoculum), (titre, cells) = m.x.values(), m.y.values()
    bound(m, POSITIVE, POSITIVE)
    costs = 0.4 * (sugar + feed * hours) + 0.6 * cells + 8 * inoculum
    m.f = pyo.Objective(expr=(costs - 10 * titre) / (hours + 20))


# A row for each sigmoid: its weight, its offset and its four slopes.
_DISINTEGRATION = np.array(
    [
        [9.20, 0.32, 5.06, -4.07, -0.36, -0.34],
        [9.88, -4.83, 7.43, 3.46, 9.19, 16.58],
        [10.84, 7.90, 7.91, 4.48, 4.08, 8.28],
        [15.18, 9.41, -7.99, 0.65, 3.14, 0.31],
    ]
)
_STRENGTH = np.array(
    [
        [0.62, 3.05, 0.03, -0.16, 4.03, -0.54],
        [0.65, 1.78, 0.60, -3.19, 0.10, 0.52],
        [-0.72, 0.01, 2.04, -3.73, 0.10, -1.05],
        [-0.45, 1.82, 4.78, 0.48, -4.68, -1.65],
        [-0.32, 2.69, 5.99, 3.87, 3.10, -2.17],
    ]
)


def pharma_y(x: np.ndarray) -> list[float]:
    """A tablet's disintegration time and tensile strength."""
    parts = (-3.95, _DISINTEGRATION), (1.07, _STRENGTH)
    return [base + rows[:, 0] @ expit(rows[:, 1] + rows[:, 2:] @ x) for base, rows in parts]


def pharma(m: Any) -> None:
    m.f = pyo.Objective(expr=(60 - m.y[0]) / 60 * m.y[1] / 1.5, sense=pyo.maximize)


def tube_y(x: np.ndarray) -> list[float]:
    """A partial oxidation in a cooled tube, which can run away: yield, conversion, hot spot."""
    coolant, feed, seconds = x  # K, mol %, s

    def rates(_: float, state: np.ndarray) -> list[float]:
        left, product, kelvin = state
        coldness = 1 / kelvin - 1 / 630
        made = 0.8 * math.exp(-11_000 * coldness) * left
        burnt = 0.05 * math.exp(-13_000 * coldness) * product
        return [-made, made - burnt, feed * (150 * made + 250 * burnt) - 9 * (kelvin - coolant)]

    course = integrate(rates, [1, 0, coolant], seconds * np.linspace(0, 1, 2001) ** 2)
    return [max(course[-1, 1], 0.0), min(1 - course[-1, 0], 1.0), course[:, 2].max()]


def tube(m: Any) -> None:
    (_, feed, seconds), (product, conversion, hot_spot) = m.x.values(), m.y.values()
    bound(m, FRACTION, FRACTION, POSITIVE)
    margin = feed * (100 * product - 25 * conversion - 15)
    m.f = pyo.Objective(expr=margin - 3 * seconds - 10, sense=pyo.maximize)
    m.sintering = pyo.Constraint(expr=hot_spot <= 670)


def crystalliser_y(x: np.ndarray) -> list[float]:
    """A seeded cooling batch, by the method of moments: the yield and the mean size in mm."""
    seeds, hours, final, bend = x  # kg/kg of solvent, h, °C, the cooling curve's exponent
    start, seed_size = 0.45, 0.1  # kg/kg, mm

    def rates(time: float, mu: np.ndarray) -> list[float]:
        """The moments are scaled so that the third is the crystals' mass."""
        celsius = 60 - (60 - final) * min(time / hours, 1.0) ** bend
        saturated = start * math.exp(0.025 * (celsius - 60))
        excess = max((start + seeds - mu[3]) / saturated - 1, 0.0)
        growth = 2.0 * math.exp(0.02 * (celsius - 40)) * excess**1.3
        births = (4e3 * mu[3] + 10) * excess**2.5
        return [births, *(k * growth * mu[k - 1] for k in range(1, 5))]

    mu = integrate(rates, seeds * seed_size ** np.arange(-3.0, 2.0), [0, hours])[-1]
    return [(mu[3] - seeds) / start, mu[4] / mu[3]]


def crystalliser(m: Any) -> None:
    (seeds, hours, final, _), (recovered, size) = m.x.values(), m.y.values()
    bound(m, FRACTION, POSITIVE)
    filtering = 12 * recovered / size
    costs = 1500 * seeds + 0.01 * (40 - final) ** 2 + filtering + 10
    m.f = pyo.Objective(expr=(100 * recovered - costs) / (hours + 3), sense=pyo.maximize)


def cascade_y(x: np.ndarray) -> list[float]:
    """Five stirred tanks, with 2A = B exothermic and B -> C: the yields of B and of C."""
    a, b = 1.0, 0.0
    for kelvin, hours in zip(x[:5], x[5:], strict=True):
        coldness = 1 / kelvin - 1 / 350
        kinetics = (3.0, 5000), (0.12, 10_000), (0.02, 8000)
        forward, back, decay = (hours * k * math.exp(-e * coldness) for k, e in kinetics)
        # With B eliminated, the balance of A is a quadratic equation.
        kept = (1 + decay) / (1 + back + decay)
        supply = a + back * b / (1 + back + decay)
        a = 2 * supply / (1 + math.sqrt(1 + 4 * forward * kept * supply))
        b = (b + forward * a**2) / (1 + back + decay)
    return [b, 1 - a - b]


def cascade(m: Any) -> None:
    x, (product, waste) = list(m.x.values()), m.y.values()
    bound(m, FRACTION, FRACTION)
    tanks = sum(1.5 * hours**0.6 for hours in x[5:])
    m.f = pyo.Objective(expr=100 * product - 40 * waste - tanks - 30, sense=pyo.maximize)
    m.volume = pyo.Constraint(expr=sum(x[5:]) <= 12)


def membrane_y(x: np.ndarray) -> list[float]:
    """CO2 leaves natural gas through a cross-flow module: the CO2 left, the methane lost."""
    area, feed_bar, permeate_bar, celsius = x
    warmth = 1 / 308.15 - 1 / (celsius + 273.15)
    fast = 0.02 * math.exp(1200 * warmth)

    def rates(_: float, flows: np.ndarray) -> list[float]:
        share = flows[0] / flows.sum()
        slow = 8e-4 * math.exp(2800 * warmth) * (1 + 0.04 * share * feed_bar)  # CO2 swells it

        def fluxes(permeate: float) -> tuple[float, float]:
            co2 = fast * (feed_bar * share - permeate_bar * permeate)
            return co2, slow * (feed_bar * (1 - share) - permeate_bar * (1 - permeate))

        permeate = brentq(lambda y: fluxes(y)[0] - y * sum(fluxes(y)), 0, 1, xtol=1e-15)
        return [-flux for flux in fluxes(permeate)]

    co2, methane = integrate(rates, [0.2, 0.8], [0, area])[-1]
    return [co2 / (co2 + methane), 1 - methane / 0.8]


def membrane(m: Any) -> None:
    (area, feed_bar, permeate_bar, celsius), (co2, lost) = m.x.values(), m.y.values()
    bound(m, FRACTION, FRACTION)
    compression = 30 * ((feed_bar / 20) ** 0.25 - 1)
    recompression = 25 * (0.2 + 0.8 * lost) * ((5 / permeate_bar) ** 0.25 - 1)
    chilling = 0.002 * (55 - celsius) ** 2
    m.f = pyo.Objective(expr=100 * lost + 2 * area + compression + recompression + chilling)
    m.pipeline = pyo.Constraint(expr=co2 <= 0.02)


def column_y(x: np.ndarray) -> list[float]:
    """A binary column of 20 stages with equimolar overflow: the impurity at each end."""
    reflux, distillate, bar, vaporised = x  # of an equimolar feed of 1
    alpha = 2.4 * bar**-0.12
    liquid, vapour = reflux * distillate, (reflux + 1) * distillate
    bottoms, boil_up = 1 - distillate, vapour - vaporised

    def ends(impurity: float) -> tuple[float, float]:
        """From a guess at the top: the mismatch on the feed stage, and the bottom's impurity."""
        lost = (0.5 - distillate * (1 - impurity)) / bottoms
        y, below = 1 - impurity, lost
        for _ in range(10):
            above = y / (alpha - (alpha - 1) * y)
            y = (liquid * above + distillate * (1 - impurity)) / vapour
            rising = alpha * below / (1 + (alpha - 1) * below)
            below = (boil_up * rising + bottoms * lost) / (boil_up + bottoms)
        return above - below, lost

    impurity = brentq(lambda top: ends(top)[0], max(1 - 0.5 / distillate, 0.0), 0.5, xtol=1e-15)
    return [impurity, ends(impurity)[1]]


def column(m: Any) -> None:
    (reflux, distillate, bar, vaporised), (top, bottom) = m.x.values(), m.y.values()
    bound(m, FRACTION, FRACTION)
    vapour = (reflux + 1) * distillate
    utilities = 10 * (vapour - vaporised) + 8 * vaporised + 3 * vapour / bar
    m.f = pyo.Objective(expr=utilities + 60 * (1 - distillate) * bottom)
    m.top = pyo.Constraint(expr=top <= 0.01)
    m.bottom = pyo.Constraint(expr=bottom <= 0.02)


_SNAR = [(0.5, 2), (1, 5), (0.1, 0.5), (30, 120)]
_FERMENTER = [(2, 60), (0, 2), (30, 150), (22, 38), (5, 8), (0.1, 2)]
_TUBE = [(590, 660), (0.5, 2.5), (1, 8)]
_CRYSTALLISER = [(1e-5, 0.1), (1, 10), (5, 35), (0.5, 4)]
_CASCADE = [(310, 390)] * 5 + [(0.2, 4)] * 5
_MEMBRANE = [(1, 8), (20, 70), (0.3, 4), (15, 55)]
_COLUMN = [(1.2, 6), (0.44, 0.56), (1, 5), (0, 0.8)]

PROCESSES = {
    "snar": explicit("SnAr", _SNAR, snar_y, snar, 33.46325),
    "fermenter": explicit("Fermenter", _FERMENTER, fermenter_y, fermenter, -1.448439),
    "pharma": explicit("Pharma", [(-1, 1)] * 4, pharma_y, pharma, 1.063523),
    "tube": explicit("Cooled tube", _TUBE, tube_y, tube, 92.857554),
    "cascade": explicit("Tank cascade", _CASCADE, cascade_y, cascade, 41.35267),
    "column": explicit("Column", _COLUMN, column_y, column, 18.464459),
    "crystalliser": explicit(
        "Crystalliser", _CRYSTALLISER, crystalliser_y, crystalliser, 7.2705831, logged=(0,)
    ),
    "membrane": explicit("Membrane", _MEMBRANE, membrane_y, membrane, 30.54527),
}


def optimum(case: Case, starts: int = 12) -> tuple[float, np.ndarray]:
    """The best of several runs of SLSQP on the true model, and its decisions."""
    model, found = TrueModel(case), []
    for start in np.random.default_rng(0).random((starts, len(model.names))):
        limits = {"type": "ineq", "fun": lambda unit: -model(unit)[1:] / model.limit_sizes}
        unit = minimize(
            lambda unit: model(unit)[0] / (abs(case.optimum) or 1),
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, 1)] * len(start),
            constraints=[limits] if len(model(start)) > 1 else [],
            options={"ftol": 1e-10, "maxiter": 200, "finite_diff_rel_step": 1e-5},
        ).x
        if (model(unit)[1:] <= 1e-7 * model.limit_sizes).all():
            found.append((model(unit)[0], model.point(unit).tolist()))
    cost, x = min(found)
    return model.sign * cost, np.array(x)


if __name__ == "__main__":
    for process in PROCESSES.values():
        value, decisions = optimum(process)
        print(f"{process.title}: {value:.8g} (listed: {process.optimum}) at {decisions.round(5)}")
