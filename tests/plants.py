"""Small problems that several test files share."""

import math

import pyomo.environ as pyo

import greybox_bo as gbo
from greybox_bo.study.study import session_of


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


def told(problem, simulate, points, method="bois", **settings):
    """A study that holds these points, given as rows of decisions."""
    study = gbo.Study(problem, method, seed=0, **settings)
    for point in points:
        x = {v.name: float(value) for v, value in zip(problem.decisions, point, strict=True)}
        study.tell(x, simulate(x))
    return study


def fitted_gps(study):
    with session_of(study).working() as state:
        return state.predictor.gps


def inside(problem, x):
    return all(v.lb <= x[v.name] <= v.ub for v in problem.decisions)
