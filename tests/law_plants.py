"""Small plants with unknown laws and constants, each with its truth in closed form."""

import math

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import greybox_bo as gbo

TANKS = (1, 2, 3)
FEEDS = {1: 80.0, 2: 100.0, 3: 120.0}


def rate_constant(T, c):
    """Inhibited by the reactant, in a way that leaves each tank's balance a quadratic."""
    return 1.2 * np.exp(3000 * (1 / 350 - 1 / T)) / (1 + 2 * c)


def tanks():
    """Three stirred tanks in series. The rate constant has no equation."""
    m = pyo.ConcreteModel()
    m.T, m.hours = pyo.Var(bounds=(320, 380)), pyo.Var(bounds=(0.2, 3))
    m.c = pyo.Var(TANKS, bounds=(0, 1), initialize=0.5)
    m.k = pyo.Var(TANKS, bounds=(0, None), initialize=0.5)
    m.balance = pyo.Constraint(
        TANKS, rule=lambda m, n: m.c[n] * (1 + m.hours * m.k[n]) == (m.c[n - 1] if n > 1 else 1)
    )
    m.running = pyo.Expression(expr=8 * m.hours + 0.008 * (m.T - 320) ** 2)
    m.cost = pyo.Objective(expr=100 * m.c[3] + m.running)
    return m


def kinetics(m, **options):
    return gbo.Law("kinetics", {"T": m.T, "c": m.c}, {"k": m.k}, **options)


def tanks_problem(**options):
    m = tanks()
    return gbo.Problem(m, [m.T, m.hours], [kinetics(m)], measured=[m.c[3]], **options)


def tank_states(x):
    states, fed = {}, 1.0
    for n in TANKS:
        b = 1 + x["hours"] * rate_constant(x["T"], 0.0) - 2 * fed
        fed = (math.sqrt(b * b + 8 * fed) - b) / 4
        states |= {f"c[{n}]": fed, f"k[{n}]": float(rate_constant(x["T"], fed))}
    return states


def outlet(x):
    return {"c[3]": tank_states(x)["c[3]"]}


def tanks_cost(x):
    return 100 * outlet(x)["c[3]"] + 8 * x["hours"] + 0.008 * (x["T"] - 320) ** 2


def tanks_optimum(most_left=1.0):
    def named(u):
        return {"T": 320 + 60 * u[0], "hours": u[1]}

    limit = {"type": "ineq", "fun": lambda u: most_left - outlet(named(u))["c[3]"]}
    box = [(0, 1), (0.2, 3)]
    return minimize(lambda u: tanks_cost(named(u)), [0.6, 2], bounds=box, constraints=limit).fun


def scattered(count, seed=0):
    """Points of the tanks' box."""
    points = np.random.default_rng(seed).uniform((320, 0.2), (380, 3), (count, 2))
    return [{"T": T, "hours": hours} for T, hours in points.tolist()]


def told(problem, simulate, points, method="bois", **options):
    study = gbo.Study(problem, method, seed=0, **options)
    for x in points:
        study.tell(x, simulate(x))
    return study


def first_order(**options):
    """A batch whose rate constant at 350 K and activation temperature are unknown."""
    m = pyo.ConcreteModel()
    m.T, m.hours = pyo.Var(bounds=(320, 380)), pyo.Var(bounds=(0.2, 3))
    m.k = pyo.Var(bounds=(0.01, 10), initialize=0.3)
    m.E = pyo.Var(bounds=(1000, 6000), initialize=2500)
    m.X = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.rate = pyo.Expression(expr=m.k * pyo.exp(m.E * (1 / 350 - 1 / m.T)))
    m.batch = pyo.Constraint(expr=1 - pyo.exp(-m.rate * m.hours) == m.X)
    m.cost = pyo.Objective(expr=100 * (1 - m.X) + 8 * m.hours + 0.008 * (m.T - 320) ** 2)
    constants = [gbo.Parameter(m.k), gbo.Parameter(m.E)]
    return gbo.Problem(m, [m.T, m.hours], constants, measured=[gbo.Measurement(m.X, **options)])


def damkohler(x):
    return 0.8 * math.exp(4000 * (1 / 350 - 1 / x["T"])) * x["hours"]


def converts(x):
    return {"X": 1 - math.exp(-damkohler(x))}


def converts_in_second_order(x):
    return {"X": damkohler(x) / (1 + damkohler(x))}


def reactor(T, load):
    return 1 - np.exp(-1.5 * np.exp(3000 * (1 / 360 - 1 / T)) / load)


def periods():
    """One reactor is sized for three periods of demand."""
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(50, 300))
    m.T = pyo.Var(list(FEEDS), bounds=(320, 400))
    m.X = pyo.Var(list(FEEDS), bounds=(0, 1), initialize=0.7)
    m.duty = pyo.Expression(list(FEEDS), rule=lambda m, p: FEEDS[p] / m.size)
    margin = sum(feed * (5 * m.X[p] - 0.02 * (m.T[p] - 300)) for p, feed in FEEDS.items()) / 3
    m.profit = pyo.Objective(expr=margin - 0.7 * m.size, sense=pyo.maximize)
    return m


def periods_problem(cost=1):
    m = periods()
    law = gbo.Law("reactor", {"T": m.T, "load": m.duty}, {"X": m.X}, cost=cost)
    return gbo.Problem(m, [m.size, m.T], [law])


def reactor_alone(inputs):
    return {"X": float(reactor(inputs["T"], inputs["load"]))}


def every_period(x):
    return {f"X[{p}]": float(reactor(x[f"T[{p}]"], feed / x["size"])) for p, feed in FEEDS.items()}


def periods_profit(x):
    X = every_period(x)
    terms = (f * (5 * X[f"X[{p}]"] - 0.02 * (x[f"T[{p}]"] - 300)) for p, f in FEEDS.items())
    return sum(terms) / 3 - 0.7 * x["size"]


def periods_optimum():
    names, box = ["size", "T[1]", "T[2]", "T[3]"], [(50, 300)] + [(320, 400)] * 3

    def loss(x):
        return -periods_profit(dict(zip(names, x, strict=True)))

    return -minimize(loss, [100, 380, 380, 380], bounds=box, tol=1e-12).fun
