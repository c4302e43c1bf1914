"""The Williams-Otto reactor, split between black box and white box in two ways."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from scipy.optimize import root

import greybox_bo as gbo

FEED_A = 1.8275  # kg/s
HOLDUP = 2105.2  # kg
# For each reaction: pre-exponential factor in 1/s, activation temperature in K, reactants.
KINETICS = {1: (1.6599e6, 6666.7, "AB"), 2: (7.2117e8, 8333.3, "BC"), 3: (2.6745e12, 11111, "CP")}
OPTIMUM = 75.819953
NOISE = 5e-4  # a usual standard deviation of a measured mass fraction

FRACTIONS = [f"X[{species}]" for species in "AEPG"]
RATES = [f"r[{reaction}]" for reaction in KINETICS]


def outflows(feed_b: Any, r: Any, feed_a: Any = FEED_A) -> dict[str, Any]:
    """kg/s of each species, from the three reaction rates."""
    return {
        "A": feed_a - r[1],
        "B": feed_b - r[1] - r[2],
        "C": 2 * r[1] - 2 * r[2] - r[3],
        "E": 2 * r[2],
        "P": r[2] - r[3] / 2,
        "G": 1.5 * r[3],
    }


def measure(x: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
    """These quantities of the true plant at steady state. `x` may hold another feed, "F_A"."""
    feed_a = x.get("F_A", FEED_A)
    flow, kelvin = feed_a + x["F_B"], x["T"] + 273.15

    def state(rates: Any) -> dict[str, float]:
        flows = outflows(x["F_B"], dict(zip(KINETICS, rates, strict=True)), feed_a)
        return {species: value / flow for species, value in flows.items()}

    def mismatch(rates: Any) -> list[float]:
        X = state(rates)
        return [
            rate - factor * math.exp(-activation / kelvin) * HOLDUP * X[first] * X[second]
            for rate, (factor, activation, (first, second)) in zip(
                rates, KINETICS.values(), strict=True
            )
        ]

    rates = root(mismatch, [1.2, 0.9, 0.4], method="lm", tol=1e-14).x.tolist()
    if max(map(abs, mismatch(rates))) > 1e-9 or min(state(rates).values()) < 0:
        raise RuntimeError(f"no steady state found at {x}")
    everything = dict(zip(RATES, rates, strict=True))
    everything |= {f"X[{species}]": value for species, value in state(rates).items()}
    return {name: everything[name] for name in names}


def economics(species: str, feed_varies: bool = False) -> Any:
    m = pyo.ConcreteModel("Williams-Otto")
    m.F_B, m.T = pyo.Var(bounds=(4, 7)), pyo.Var(bounds=(70, 100))
    m.X = pyo.Var(list(species), bounds=(0, 1), initialize=0.1)
    feed_a: Any = FEED_A
    if feed_varies:
        m.F_A = feed_a = pyo.Param(initialize=FEED_A, mutable=True)
    sales = (feed_a + m.F_B) * (1043.38 * m.X["P"] + 20.92 * m.X["E"])
    m.profit = pyo.Objective(expr=sales - 79.23 * feed_a - 118.34 * m.F_B, sense=pyo.maximize)
    m.unreacted = pyo.Constraint(expr=m.X["A"] <= 0.12)
    m.waste = pyo.Constraint(expr=m.X["G"] <= 0.08)
    return m


def learn_fractions(noise: Any = "auto", caution: float | None = None) -> gbo.Problem:
    """(a) The outlet's composition is the black box."""
    m = economics("AEPG")
    return gbo.Problem(m, [m.F_B, m.T], [gbo.Intermediate(m.X, noise=noise)], caution=caution)


def with_a_given_feed() -> gbo.Problem:
    """(a), with the feed of A as a condition."""
    m = economics("AEPG", feed_varies=True)
    return gbo.Problem(m, [m.F_B, m.T], [m.X], conditions=[m.F_A])


def rate_laws(x: Mapping[str, float]) -> dict[str, float]:
    """The rates at any temperature and composition, steady state or not."""
    kelvin = x["T"] + 273.15
    return {
        f"r[{i}]": factor * math.exp(-activation / kelvin) * HOLDUP * x[f"X[{a}]"] * x[f"X[{b}]"]
        for i, (factor, activation, (a, b)) in KINETICS.items()
    }


def learn_rates(loop: bool = True, alone: bool = False) -> gbo.Problem:
    """(b) The rate laws are the black box, and the balances close a loop through them.

    Without the `loop`, the rates are learned as functions of the decisions. With `alone`, they
    are a `BlackBox`, to be run as `rate_laws`.
    """
    m = economics("ABCEPG")
    m.r = pyo.Var(list(KINETICS), bounds=(0, None))
    flows = outflows(m.F_B, m.r)
    m.balance = pyo.Constraint(list(flows), rule=lambda m, i: (FEED_A + m.F_B) * m.X[i] == flows[i])
    rates = [gbo.Intermediate(m.r[i], [m.T, *(m.X[s] for s in KINETICS[i][2])]) for i in KINETICS]
    if alone:
        inputs = [m.T, *(m.X[species] for species in "ABCP")]
        return gbo.Problem(m, [m.F_B, m.T], [gbo.BlackBox("kinetics", inputs, rates)])
    return gbo.Problem(m, [m.F_B, m.T], rates if loop else [m.r])
