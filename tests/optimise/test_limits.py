"""Trials and the search judge a limit by one tolerance, and steps land on its feasible side."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo


def with_trace(bounds, size, factor=None):
    """The best y is 0.3, where the trace flow is half of `size`. From y = 0.8 it is all of it."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.trace = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=bounds)
    m.dissolved = pyo.Constraint(expr=m.trace == size * (0.2 + m.y))
    m.specification = pyo.Constraint(expr=m.y <= 0.9)
    m.cost = pyo.Objective(expr=1 + (m.y - 0.3) ** 2)
    if factor:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor[m.trace] = factor
    return gbo.Problem(m, [m.x], [m.y])


def best_y(problem, method="bois"):
    return gbo.Study(problem, method, seed=0).optimize(lambda x: {"y": x["x"]}, 9).y["y"]


@pytest.mark.parametrize(
    ("bounds", "size"),
    [((1e-12, None), 1e-12), ((1e-8, 100), 1e-8), ((None, -1e-10), -1e-10), ((0, None), -1e-13)],
)
def test_a_bound_that_only_keeps_a_trace_off_zero_does_not_steer_the_search(bounds, size):
    problem = with_trace(bounds, size)
    assert problem.evaluate({"x": 0.3}, {"y": 0.3}).feasible
    assert best_y(problem) == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize(
    ("bounds", "size", "factor", "edge"),
    [
        ((1e-12, None), 1e-12, 1e12, 0.8),
        ((1e-9, 1e-8), 1e-9, None, 0.8),
        ((0, 0.4e-9), 1e-9, None, 0.2),
    ],
    ids=["scaled", "in a tiny range", "an upper bound"],
)
def test_a_tiny_bound_that_is_meant_counts_in_trials_and_in_the_search(bounds, size, factor, edge):
    problem = with_trace(bounds, size, factor)
    assert list(problem.evaluate({"x": 0.3}, {"y": 0.3}).violations) == ["trace"]
    assert best_y(problem) == pytest.approx(edge, abs=3e-3)


def test_a_limit_that_only_rounding_breaks_does_not_steer_the_search():
    m = pyo.ConcreteModel()
    m.x, m.y, m.share = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(range(3))
    m.split = pyo.Constraint(range(3), rule=lambda m, i: m.share[i] * (3 + 3 * m.y) == 1 + i * m.y)
    m.closed = pyo.Constraint(expr=sum(m.share.values()) - 1 - 1e-10 * m.y**2 >= 0)
    m.cost = pyo.Objective(expr=1 + (m.y - 0.6) ** 2)
    assert best_y(gbo.Problem(m, [m.x], [m.y])) == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("method", ["bois", "opbo"])
def test_late_steps_do_not_just_miss_an_active_limit(method):
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2)), pyo.Var()
    m.enough = pyo.Constraint(expr=m.y >= math.tanh(1))  # so a * b >= 1
    m.cost = pyo.Objective(expr=m.a + m.b)
    near_misses = 0
    for seed in range(3):
        study = gbo.Study(gbo.Problem(m, [m.a, m.b], [m.y]), method, seed=seed)
        best = study.optimize(lambda x: {"y": math.tanh(x["a"] * x["b"])}, 22)
        assert best.objective == pytest.approx(2, rel=2e-4)
        miss = math.tanh(1) - study.history["y"][-8:]
        near_misses += np.sum((miss > 0) & (miss < 1e-4))
    assert near_misses <= 2


def test_a_unit_that_is_off_may_sit_exactly_on_a_limit():
    m = pyo.ConcreteModel()
    m.on, m.x, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.capacity = pyo.Constraint(expr=m.on * m.y <= 0.7 * m.on)
    m.cost = pyo.Objective(expr=m.on + (m.y - 0.4) ** 2)
    study = gbo.Study(gbo.Problem(m, [m.on, m.x], [gbo.Intermediate(m.y, [m.x])]), seed=0)
    for x in (0.0, 0.6, 1.0):
        study.tell({"on": 1, "x": x}, {"y": x})
    assert study.optimize(lambda x: {"y": x["x"]}, 6).objective == pytest.approx(0, abs=1e-4)
