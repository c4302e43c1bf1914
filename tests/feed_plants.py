"""Plants whose feed can change, with their true optima."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.network import Port
from scipy.optimize import brentq

import greybox_bo as gbo

# Once through: the conversion depends on T and the feed, and only the profit on the price.


def conversion(T, feed):
    return 1 - np.exp(-150 * np.exp(3000 * (1 / 360 - 1 / T)) / feed)


def profit(T, converted, feed, price):
    return feed * (price * converted - 0.03 * (T - 300))


def fed_model(feed=100, price=5, most_left=40):
    m = pyo.ConcreteModel()
    m.T, m.conversion = pyo.Var(bounds=(320, 420)), pyo.Var(bounds=(0, 1), initialize=0.5)
    m.feed, m.price = pyo.Var(bounds=(50, 400)), pyo.Param(initialize=price, mutable=True)
    m.feed.fix(feed)
    m.left = pyo.Constraint(expr=m.feed * (1 - m.conversion) <= most_left)
    m.profit = pyo.Objective(expr=profit(m.T, m.conversion, m.feed, m.price), sense=pyo.maximize)
    return m


def fed(feed=100, price=5, **settings):
    m = fed_model(feed, price)
    learned = gbo.Intermediate(m.conversion, [m.T, m.feed])
    return gbo.Problem(m, [m.T], [learned], conditions=[m.feed, m.price], **settings)


def run_fed(x):
    return {"conversion": conversion(x["T"], x["feed"])}


def true_profit(T, feed=100, price=5):
    """Minus infinity where the limit is broken."""
    converted = conversion(T, feed)
    return np.where(feed * (1 - converted) <= 40 + 1e-6, profit(T, converted, feed, price), -np.inf)


def best_profit(feed=100, price=5):
    return true_profit(np.linspace(320, 420, 100_001), feed, price).max()


# With a recycle: the conversion is learned from the inlet, a state, and the feed is a bare number.


def recycle_model(feed):
    m = pyo.ConcreteModel()
    m.T, m.purge = pyo.Var(bounds=(320, 400)), pyo.Var(bounds=(0.05, 0.5))
    m.conversion, m.inlet = pyo.Var(bounds=(0, 1), initialize=0.7), pyo.Var(initialize=120)
    m.feed, m.price = (pyo.Param(initialize=value, mutable=True) for value in (feed, 5))
    m.recycle = pyo.Expression(expr=(1 - m.purge) * (1 - m.conversion) * m.inlet)
    m.mixer = pyo.Constraint(expr=m.inlet == m.feed + m.recycle)
    m.compressor = pyo.Constraint(expr=m.recycle <= 15)
    margin = m.price * m.conversion - 0.02 * (m.T - 300)
    m.profit = pyo.Objective(expr=m.inlet * margin, sense=pyo.maximize)
    return m


def recycle(feed, price=5, **settings):
    m = recycle_model(feed)
    m.price = price
    return gbo.Problem(
        m, [m.T, m.purge], [gbo.Intermediate(m.conversion, [m.T, m.inlet], **settings)]
    )


def true_inlet(x, feed):
    def gap(inlet):
        return feed + (1 - x["purge"]) * (1 - conversion(x["T"], inlet)) * inlet - inlet

    return brentq(gap, feed, 100 * feed, xtol=1e-13)


def run_recycle(feed):
    return lambda x: {"conversion": conversion(x["T"], true_inlet(x, feed))}


# A unit with a fixed inlet, which it gets by a Port.


def with_an_inlet(feed, alone):
    m = pyo.ConcreteModel()
    m.T, m.conversion = pyo.Var(bounds=(320, 420)), pyo.Var(bounds=(0, 1), initialize=0.5)
    m.flow = pyo.Var()
    m.flow.fix(feed)
    m.inlet = Port(initialize={"flow": m.flow})
    m.left = pyo.Constraint(expr=m.flow * (1 - m.conversion) <= 40)
    m.profit = pyo.Objective(expr=profit(m.T, m.conversion, m.flow, 5), sense=pyo.maximize)
    if alone:
        return gbo.Problem(m, [m.T], [gbo.BlackBox("unit", [m.T, m.inlet], [m.conversion])])
    return gbo.Problem(m, [m.T], [gbo.Intermediate(m.conversion, [m.T, m.inlet])])


def run_unit(inputs):
    return {
        "conversion": 1
        - math.exp(-150 * math.exp(3000 * (1 / 360 - 1 / inputs["T"])) / inputs["inlet.flow"])
    }
