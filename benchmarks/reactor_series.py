"""A superstructure of up to five equal stirred tanks with a recycle, for A + B -> 2 B.

It is the problem of Liñán and others (2020), with the data of GDPlib's `cstr`: the least total
volume at which the product is 95 % B. Here that purity is an inequality and the tanks' volume a
decision. The rate is learned in each tank. The feed enters the last tank that is built, and the
product leaves tank 1, from where some of it returns to one of the tanks.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import brentq

import greybox_bo as gbo

TANKS = range(1, 6)
FEED_A, MOST_A = 0.99, 0.05  # mol/L, in 1 L/s; A and B together have 1 mol/L
RATE_CONSTANT = 2.0  # L/(mol s)
OPTIMUM = 3.0620146  # L, as GDPlib lists it, with five tanks and the recycle to the first in line


def problem() -> gbo.Problem:
    m = pyo.ConcreteModel("Reactor series")
    m.recycle = pyo.Var(bounds=(0, 3))  # L/s
    m.volume = pyo.Var(bounds=(0.2, 10))  # L, of each tank
    m.recycle_to = pyo.Var([f"tank {n}" for n in TANKS], domain=pyo.Binary)
    m.A = pyo.Var(TANKS, bounds=(0, 1), initialize=0.5)  # mol/L, in a tank's outflow
    m.rate = pyo.Var(TANKS, bounds=(-10, 10), initialize=-0.2)  # mol/(L s) of A
    m.size = pyo.Var(TANKS, bounds=(0, 10))

    m.tank, m.bypass = Disjunct(TANKS), Disjunct(TANKS)
    m.unit = Disjunction(TANKS, rule=lambda m, n: [m.tank[n], m.bypass[n]])
    m.balance, m.layout = pyo.ConstraintList(), pyo.ConstraintList()
    flow, upstream = 1, FEED_A
    for n in reversed(TANKS):
        m.tank[n].built = pyo.Constraint(expr=m.size[n] == m.volume)
        m.bypass[n].empty = pyo.Constraint(expr=m.size[n] == 0)
        m.bypass[n].inert = pyo.Constraint(expr=m.rate[n] == 0)
        is_built, is_fed = m.tank[n].binary_indicator_var, m.recycle_to[f"tank {n}"]
        m.layout.add(is_fed <= is_built)
        if n > 1:
            m.layout.add(is_built <= m.tank[n - 1].binary_indicator_var)
        inflow = flow * upstream + is_fed * m.recycle * m.A[1]
        flow, upstream = flow + is_fed * m.recycle, m.A[n]
        m.balance.add(flow * m.A[n] == inflow + m.size[n] * m.rate[n])

    m.pure = pyo.Constraint(expr=m.A[1] <= MOST_A)
    m.total = pyo.Objective(expr=sum(m.size.values()))
    decisions = [gbo.Choice(m.unit), gbo.Choice(m.recycle_to), m.recycle, m.volume]
    return gbo.Problem(m, decisions, [gbo.Intermediate(m.rate[n], [m.A[n]]) for n in TANKS])


def simulate(x: dict[str, Any]) -> dict[str, float]:
    """The rate in each tank that is built, at the steady state."""
    built = [n for n in reversed(TANKS) if x[f"unit[{n}]"] == f"tank[{n}]"]

    def concentrations(recycled: float) -> dict[int, float]:
        a, flow, found = FEED_A, 1.0, {}
        for n in built:
            if x["recycle_to"] == f"tank {n}":
                flow += x["recycle"]
                a = (a + x["recycle"] * recycled) / flow
            damkoehler = RATE_CONSTANT * x["volume"] / flow
            # The smaller root of a_in - a = Da a (1 - a)
            a *= 2 / (1 + damkoehler + math.sqrt((1 + damkoehler) ** 2 - 4 * damkoehler * a))
            found[n] = a
        return found

    product = brentq(lambda a: concentrations(a)[1] - a, 0, FEED_A, xtol=1e-14)
    return {f"rate[{n}]": -RATE_CONSTANT * a * (1 - a) for n, a in concentrations(product).items()}
