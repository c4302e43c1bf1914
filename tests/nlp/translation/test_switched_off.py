"""Units that are switched off by a zero: in a study, and in the solver."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from tests.plants import (
    BEST_WHEN_OFF,
    CAPITAL_LAWS,
    optional_unit,
    run_optional_unit,
    told,
)


def informed(problem, method="bois"):
    """A study that knows the conversion well, and has never seen the unit off."""
    points = [[T, 1][: len(problem.decisions)] for T in np.linspace(320, 400, 9)]
    return told(problem, run_optional_unit, points, method)


def assert_suggests_the_unit_off(problem, method="bois"):
    # So few candidates cannot find the temperature: IPOPT must.
    x = informed(problem, method(candidates=16, kappa=0.1)).ask()
    assert x.get("n", 0) == 0
    assert x["T"] == pytest.approx(BEST_WHEN_OFF.x, abs=0.25)


@pytest.mark.parametrize("capital", CAPITAL_LAWS)
def test_any_steep_cost_law_allows_the_unit_off(capital):
    assert_suggests_the_unit_off(optional_unit(capital), gbo.BOIS)


@pytest.mark.parametrize("method", [gbo.BOIS, partial(gbo.MCBO, samples=4), gbo.OPBO])
@pytest.mark.parametrize("place", ["limit", "state", "recycle"])
def test_the_law_may_stand_anywhere_with_any_method(place, method):
    assert_suggests_the_unit_off(optional_unit(place=place), method)


@pytest.mark.parametrize("switch", [pyo.Binary, pyo.Reals, "fixed", "Param"])
def test_any_kind_of_zero_switches_the_unit_off(switch):
    assert_suggests_the_unit_off(optional_unit(place="state", switch=switch), gbo.BOIS)


@pytest.mark.parametrize("place", ["objective", "state", "recycle"])
def test_a_unit_that_is_off_adds_nothing_to_a_prediction(place):
    found = informed(optional_unit(place=place)).predict({"T": 365.0, "n": 0}).iloc[0]
    assert found.objective_mean == pytest.approx(0.5 * 365 - 150 * found.c_mean)
    assert found.objective_std == pytest.approx(150 * found.c_std)
    assert found.c_std > 0


def small(start=1.0):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(initialize=start), pyo.Var(domain=pyo.Binary)
    m.on.fix(0)
    m.p = pyo.Param(initialize=1, mutable=True)
    return m


def solved(m, solver=None):
    pyo.assert_optimal_termination((solver or pyo.SolverFactory("greybox_ipopt")).solve(m))
    return m.x.value


@pytest.mark.parametrize(
    "term, start, optimum",
    [
        (lambda m: (m.on * m.x) ** 0.6, 1, 2),
        (lambda m: pyo.sqrt((1 - m.p) * m.x), 1, 2),
        (lambda m: m.on * m.x * pyo.log(m.x - 5), 0, 2),
        (lambda m: m.on / m.x, 0, 2),
        (lambda m: m.on * pyo.log(m.on * m.x), 1, 2),
        (lambda m: m.on**m.x, 1, 2),
        (lambda m: m.x**m.p, 0, 1.5),
        (lambda m: m.x ** (m.p + 1), 0, 1),
        (lambda m: m.x**m.on, 0, 2),
        (lambda m: pyo.Expr_if(m.on >= 1, pyo.log(-m.x), m.x), 1, 1.5),
    ],
)
def test_the_solver_is_not_stopped_by_a_term_that_constants_make_trivial(term, start, optimum):
    m = small(start)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + term(m))
    assert solved(m) == pytest.approx(optimum)


def test_one_solver_follows_the_switches_from_solve_to_solve():
    m, solver = small(), pyo.SolverFactory("greybox_ipopt")
    m.term = pyo.Expression(expr=-6 * m.on * pyo.log(m.x) + m.x**m.p)
    m.cost = pyo.Objective(expr=(m.x + 2) ** 2 + m.term)
    for on, p, optimum in [(0, 1, -2.5), (1, 0, 1), (0, 0, -2), (0, 2, -1), (1, 1, 0.886001)]:
        m.on.fix(on), m.p.set_value(p), m.x.set_value(on)
        assert solved(m, solver) == pytest.approx(optimum)
    m.on.fix(0)
    assert solved(m, solver) == pytest.approx(-2.5)
    m.term.set_value(m.on * m.x + 2 * m.x)
    assert solved(m, solver) == pytest.approx(-3)
    m.on.domain = pyo.UnitInterval
    m.on.unfix()
    assert solved(m, solver) == pytest.approx(-3.5)


def test_an_equation_that_is_switched_off_takes_no_degree_of_freedom():
    m, solver = small(), pyo.SolverFactory("greybox_ipopt")
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2)
    m.held = pyo.Constraint(expr=m.on * (m.x - 7) == 0)
    assert solved(m, solver) == pytest.approx(2)
    m.on.fix(1)
    assert solved(m, solver) == pytest.approx(7)


@pytest.mark.parametrize("price", [0.5, 1])
def test_a_start_at_the_foot_of_a_root_is_not_taken_for_the_optimum(price):
    m = small(start=0)
    m.cost = pyo.Objective(expr=price * m.x - pyo.sqrt(m.x))
    assert solved(m) == pytest.approx(1 / (2 * price) ** 2, rel=1e-4)
