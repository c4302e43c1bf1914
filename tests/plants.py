"""The models and simulators that several test files share, or that a test gives to the command.

A function named `..._model` returns a Pyomo model, and one named `run_...` is a simulator.
"""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.optimize import brentq, minimize_scalar
from scipy.sparse import coo_matrix

import greybox_bo as gbo
from flowsheets._initialize import initialize_states
from greybox_bo.rules import search
from greybox_bo.study.study import session_of

# Studies of any plant


def told(problem, simulate, points, method="bois", **settings):
    """A study that holds these points, given as rows of decisions."""
    study = gbo.Study(problem, method, seed=0, **settings)
    for point in points:
        x = {v.name: float(value) for v, value in zip(problem.decisions, point, strict=True)}
        study.tell(x, simulate(x))
    return study


def hybrid_model(study):
    with session_of(study).working() as state:
        return state.model


def fitted_gps(study):
    return hybrid_model(study).gps


def proposal(study):
    """What the study's rules propose for the whole plant. It adds no trial."""
    session = session_of(study)
    with session.working() as state:
        return search.propose(session.workspace.rule, state.model, state.solver(), [""], False)


def inside(problem, x):
    return all(v.lb <= x[v.name] <= v.ub for v in problem.decisions)


def sampled(problem, function, xs, method="bois"):
    """A study of a problem in x and y that holds y = function(x) at each of `xs`."""
    return told(problem, lambda x: {"y": function(x["x"])}, [[x] for x in xs], method)


# A reactor with two decisions and one intermediate


def reactor_model():
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(320, 400))
    m.tau = pyo.Var(bounds=(1, 20))
    m.conversion = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=0.2 * m.T + 3 * m.tau - 150 * m.conversion)
    return m


def reactor(**settings):
    m = reactor_model()
    return gbo.Problem(m, [m.T, m.tau], [gbo.Intermediate(m.conversion, **settings)])


def run_reactor(x):
    rate = 0.2 * math.exp(3000 * (1 / 360 - 1 / x["T"]))
    return {"conversion": 1 - math.exp(-rate * x["tau"])}


# At T = 400 the best tau has 150 k exp(-k tau) = 3, and there the cost still falls with T.
_RATE = 0.2 * math.exp(3000 * (1 / 360 - 1 / 400))
REACTOR_OPTIMUM = 80 + 3 * math.log(50 * _RATE) / _RATE - 150 + 3 / _RATE


# Bare shapes, for which a test brings its own simulator


def line_model(cost=lambda m: m.y, *, bounds=(None, None), sense=pyo.minimize):
    """One decision x in (0, 1), and one intermediate y within `bounds`."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=bounds)
    m.cost = pyo.Objective(expr=cost(m), sense=sense)
    return m


def box_model(*bounds):
    """One decision x[i] for each pair of bounds. The cost is the intermediate y."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(len(bounds)), bounds=lambda _, i: bounds[i]), pyo.Var()
    m.cost = pyo.Objective(expr=m.y)
    return m


def unit_square():
    m = box_model((0, 1), (0, 1))
    return gbo.Problem(m, [m.x], [m.y])


def run_slope(x):
    return {"y": 5 - x["x[0]"] - x["x[1]"]}


CORNER = [(0.0, 0.1), (0.3, 0.0), (0.1, 0.3), (0.2, 0.1), (0.3, 0.3), (0.0, 0.3)]


def hill(bounds=(0, 2)):
    """The profit is 3 at its top, where y = 0."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=bounds, units=pyo.units.K)
    m.y = pyo.Var()
    m.profit = pyo.Objective(expr=3 - m.y**2, sense=pyo.maximize)
    return gbo.Problem(m, [m.T], [m.y])


# A load that is limited. At the optimum a = 1.5, b = 1 and the cost is 6.25. Its slope is -3 in
# the limit, and -1 in the upper bound of b.


def loaded_model(limit=lambda m: m.total <= 2.5, sign=1):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 2), doc="first feed"), pyo.Var(bounds=(0, 1))
    m.total = pyo.Var(initialize=1)
    m.cap = pyo.Constraint(expr=limit(m))
    m.cost = pyo.Objective(expr=sign * ((m.a - 3) ** 2 + (m.b - 3) ** 2), sense=sign)
    return m


def loaded(m=None, **settings):
    m = loaded_model() if m is None else m
    return gbo.Problem(m, [m.a, m.b], [gbo.Intermediate(m.total, **settings)])


def run_loaded(x):
    return {"total": x["a"] + x["b"]}


LOADS = [(a, b) for a in (0, 0.7, 1.3, 2) for b in (0, 0.5, 1)]


# A tank in a recycle, which can be run alone


def loop_model():
    m = pyo.ConcreteModel()
    m.T, m.purge = pyo.Var(bounds=(320, 400)), pyo.Var(bounds=(0.05, 0.5))
    m.inlet, m.outlet = (pyo.Var(bounds=(0, None), initialize=v) for v in (140, 50))
    m.mixer = pyo.Constraint(expr=m.inlet == 100 + (1 - m.purge) * m.outlet)
    m.profit = pyo.Objective(expr=loop_profit(m.T, m.inlet, m.outlet), sense=pyo.maximize)
    return m


def loop_profit(T, inlet, outlet):
    return 5 * (inlet - outlet) - 0.04 * inlet * (T - 300) - 0.03 * (inlet - 100) ** 2


def loop(**settings):
    m = loop_model()
    outlet = gbo.Intermediate(m.outlet, **settings)
    return gbo.Problem(m, [m.T, m.purge], [gbo.BlackBox("tank", [m.T, m.inlet], [outlet])])


def run_tank(x):
    rate = 300 * math.exp(3000 * (1 / 360 - 1 / x["T"]))
    return {"outlet": x["inlet"] / (1 + rate / x["inlet"])}


def closed_loop(T, purge):
    """The inlet and the outlet at steady state."""
    outlet = lambda inlet: run_tank({"T": T, "inlet": inlet})["outlet"]  # noqa: E731
    inlet = brentq(lambda f: 100 + (1 - purge) * outlet(f) - f, 100, 5000, xtol=1e-12)
    return inlet, outlet(inlet)


def true_loop_profit(x):
    return loop_profit(x["T"], *closed_loop(x["T"], x["purge"]))


# A choice between catalysts

ACTIVITY = {"Ni": 0.6, "Pd": 1.0, "Pt": 1.1, "Ru black": 0.4}
PRICE = {"Ni": 1.0, "Pd": 4.0, "Pt": 9.0, "Ru black": 2.0}


def catalyst_model(names=ACTIVITY):
    m = pyo.ConcreteModel()
    m.catalyst = pyo.Var(list(names), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.catalyst.values()) == 1)
    m.T, m.made = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(0, 1))
    price = sum(PRICE[name] * m.catalyst[name] for name in names)
    m.cost = pyo.Objective(expr=price + 0.5 * (m.T - 300) - 100 * m.made)
    return m


def catalysts(names=ACTIVITY):
    m = catalyst_model(names)
    return gbo.Problem(
        m, [gbo.Choice(m.catalyst), m.T], gbo.Intermediate(m.made, [m.catalyst, m.T])
    )


def run_catalyst(x):
    return {"made": 1 - math.exp(ACTIVITY[x["catalyst"]] * (295 - x["T"]) / 30)}


# Two objectives


def two_objectives_model():
    """The front is gain = sqrt(cost), for costs from 0 to 1, at b = 0.3."""
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost, m.gain = pyo.Objective(expr=m.a**2), pyo.Objective(expr=m.y, sense=pyo.maximize)
    return m


def two_objectives(m=None, **settings):
    m = m or two_objectives_model()
    return gbo.Problem(
        m, [m.a, m.b], gbo.Intermediate(m.y, **settings), objectives=[m.cost, m.gain]
    )


def run_two_objectives(x):
    return {"y": x["a"] - math.sin(x["b"] - 0.3) ** 2}


# A hot spot that must stay below a limit

HOT_SPOT_LIMIT = 450.0


def heated(form="constraint", caution=0.95, noise="auto"):
    """More feed earns more, until the hot spot reaches its limit."""
    m = pyo.ConcreteModel()
    m.feed, m.hot_spot = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.profit = pyo.Objective(expr=m.feed, sense=pyo.maximize)
    if form == "constraint":
        m.limit = pyo.Constraint(expr=m.hot_spot <= HOT_SPOT_LIMIT)
    elif form == "own bound":
        m.hot_spot.bounds = 0, HOT_SPOT_LIMIT
    elif form == "state bound":
        m.wall = pyo.Var(bounds=(0, HOT_SPOT_LIMIT - 30))
        m.film = pyo.Constraint(expr=m.wall == m.hot_spot - 30)
    return gbo.Problem(m, [m.feed], [gbo.Intermediate(m.hot_spot, noise=noise)], caution=caution)


def run_heated(x):
    return {"hot_spot": 280 + 20 * math.exp(3 * x["feed"])}


# A unit that is best switched off


def optional_unit_conversion(T):
    return 1 - math.exp(-2 * math.exp(3000 * (1 / 360 - 1 / T)))


def run_optional_unit(x):
    return {"c": optional_unit_conversion(x["T"])}


BEST_WHEN_OFF = minimize_scalar(
    lambda T: 0.5 * T - 150 * optional_unit_conversion(T), bounds=(320, 400)
)
# Each is zero at a size of zero, and costs more than it could gain at any other.
CAPITAL_LAWS = {
    "six tenths": lambda m, size: size**0.6,
    "sqrt": lambda m, size: pyo.sqrt(size),
    "three halves": lambda m, size: size**1.5 / 100 + size / 10,
    "Param exponent": lambda m, size: size**m.exponent,
    "learned exponent": lambda m, size: size ** (0.3 + m.c / 2),
    "nested": lambda m, size: pyo.sqrt(size**0.7 + size),
    "norm": lambda m, size: pyo.sqrt(size**2 + (m.n * m.T) ** 2),
    "arcs": lambda m, size: (
        pyo.acos(1 - size / 1e3) + pyo.acosh(1 + size) + pyo.asin(size / 1e3 - 1) + math.pi / 2
    ),
    "external": lambda m, size: m.law(size),
}


def optional_unit(capital="six tenths", place="objective", switch=pyo.Integers):
    m = pyo.ConcreteModel()
    m.T, m.c = pyo.Var(bounds=(320, 400)), pyo.Var(bounds=(0, 1))
    m.exponent = pyo.Param(initialize=0.6, mutable=True)
    m.law = pyo.ExternalFunction(lambda size: size**0.6)
    decisions = [m.T]
    if switch == "Param":
        m.n = pyo.Param(initialize=0, mutable=True)
    elif switch == "fixed":
        m.n = pyo.Var()
        m.n.fix(0)
    else:
        m.n = pyo.Var(domain=switch, bounds=(0, 2))
        decisions.append(m.n)
    size = m.n * m.c * m.T
    if place in ("state", "recycle"):
        m.size = pyo.Var(bounds=(0, None), initialize=1)
        m.sizing = pyo.Constraint(expr=m.size == size)
        size = m.size
    price = CAPITAL_LAWS[capital](m, size)
    if place == "recycle":
        m.price, m.interest = pyo.Var(initialize=1), pyo.Var(initialize=1)
        m.pricing = pyo.Constraint(expr=m.price == price + m.interest)
        m.borrowing = pyo.Constraint(expr=m.interest == pyo.tanh(m.price) / 10)
        price = m.price
    if place == "limit":
        m.budget = pyo.Constraint(expr=price + m.c <= 2)
        price = -m.n
    m.cost = pyo.Objective(expr=0.5 * m.T - 150 * m.c + 50 * price)
    return gbo.Problem(m, decisions, [gbo.Intermediate(m.c, [m.T])])


# Models for the solver alone


def hs71():
    """Problem 71 of Hock and Schittkowski."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    m.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    return m


def nearest(target=3.0):
    m = pyo.ConcreteModel()
    m.target = pyo.Param(initialize=target, mutable=True)
    m.x = pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=(m.x - m.target) ** 2)
    return m


class Square(ExternalGreyBoxModel):
    """out = a^2 + b, without a Hessian."""

    def input_names(self):
        return ["a", "b"]

    def output_names(self):
        return ["out"]

    def set_input_values(self, values):
        self.a, self.b = values

    def evaluate_outputs(self):
        return np.array([self.a**2 + self.b])

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[2 * self.a, 1.0]])  # loses an entry at a = 0


def boxed(model):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=model)
    m.cost = pyo.Objective(expr=m.box.outputs["out"] - 4 * m.box.inputs["a"])
    m.box.inputs["b"].fix(5)
    return m


# The packaged flowsheets


def flowsheet_at(flowsheet, x, y=None, **overrides):
    """The model of a package of `flowsheets`, solved at x with y or else with its simulator's."""
    parameters = flowsheet.Parameters(**overrides)
    m = flowsheet.build_model(parameters)
    for name, value in (x | (y or flowsheet.simulate(x, parameters))).items():
        m.component(name).fix(value)
    initialize_states(m)
    return m
