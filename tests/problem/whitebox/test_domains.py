"""A point at which Pyomo cannot evaluate the model is never a solution."""

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from tests.plants import told

# (formula, a point outside its domain); each has a value at 2.
FORMULAS = {
    "squared root": (lambda x: pyo.sqrt(x) ** 2, -1),
    "root times root": (lambda x: x**0.5 * x**0.5, -1),
    "exp of log": (lambda x: pyo.exp(pyo.log(x)), -1),
    "exp of log at zero": (lambda x: pyo.exp(pyo.log(x)), 0),
    "ratio": (lambda x: x / x, 0),
    "ratio of twins": (lambda x: (x * x * x + 1) / (x * x * x + 1), -1),
    "cancelled divisor": (lambda x: (3 / x) * x, 0),
    "double inverse": (lambda x: 1 / (1 / x), 0),
    "inverse powers": (lambda x: (x**-1) ** -1, 0),
    "difference": (lambda x: pyo.log(x) - pyo.log(x), -1),
    "sine of arc": (lambda x: pyo.sin(pyo.asin(x / 2)), -3),
    "taken branch": (lambda x: pyo.Expr_if(x <= 5, x / x, 1), 0),
}


def model(formula):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3), initialize=2), pyo.Var()
    m.term = pyo.Expression(expr=formula(m.x))
    m.cost = pyo.Objective(expr=m.y)
    return m


@pytest.mark.parametrize("in_state", [False, True])
@pytest.mark.parametrize("name", FORMULAS)
def test_the_white_box_has_no_solution_outside_the_domain(name, in_state):
    formula, outside = FORMULAS[name]
    m = model(formula)
    if in_state:
        m.z = pyo.Var()
        m.state = pyo.Constraint(expr=m.z == m.term)
    m.cost.set_value(m.y + (m.z if in_state else m.term))
    problem = gbo.Problem(m, [m.x], [m.y])
    assert problem.evaluate({"x": 2}, {"y": 0}).objective == pytest.approx(pyo.value(m.term))
    with pytest.raises(gbo.WhiteBoxError):
        problem.evaluate({"x": outside}, {"y": 0})


@pytest.mark.parametrize("name", ["squared root", "exp of log", "double inverse"])
def test_a_state_is_not_solved_for_outside_its_domain(name):
    formula, outside = FORMULAS[name]
    m = model(lambda x: x)
    m.z = pyo.Var(initialize=1)
    m.state = pyo.Constraint(expr=formula(m.z) == m.x)
    problem = gbo.Problem(m, [m.x], [m.y])
    assert problem.evaluate({"x": 2}, {"y": 0})["z"] == pytest.approx(2)
    if outside:
        with pytest.raises(gbo.WhiteBoxError, match="'z'"):
            problem.evaluate({"x": outside}, {"y": 0})


def test_a_branch_that_is_not_taken_may_be_undefined():
    m = model(lambda x: pyo.Expr_if(x >= 1, pyo.sqrt(x) ** 2 / x, 7))
    m.cost.set_value(m.term + m.y)
    problem = gbo.Problem(m, [m.x], [m.y])
    assert [problem.evaluate({"x": x}, {"y": 0}).objective for x in (-1, 0, 1)] == [7, 7, 1]


def test_a_study_suggests_nothing_outside_the_domain():
    m = model(lambda x: pyo.exp(pyo.log(x)))
    m.cost.set_value(m.y + m.term)
    study = told(gbo.Problem(m, [m.x], [m.y]), lambda x: {"y": x["x"]}, [[1], [2], [3]])
    assert 0 < study.ask()["x"] < 0.1


@pytest.mark.parametrize("name", ["squared root", "exp of log", "difference"])
def test_the_solver_reports_no_optimum_outside_the_domain(name):
    m = model(FORMULAS[name][0])
    m.cost.set_value((m.x + 2) ** 2 + m.term)
    results = pyo.SolverFactory("greybox_ipopt").solve(m, options={"max_iter": 50})
    assert not pyo.check_optimal_termination(results) or m.x.value >= 0


def test_the_solver_reports_no_optimum_at_a_bound_that_is_a_pole():
    m = model(lambda x: x / x)
    m.x.setlb(0)
    m.cost.set_value((m.x + 2) ** 2 + m.term)
    results = pyo.SolverFactory("greybox_ipopt").solve(m)
    assert not pyo.check_optimal_termination(results) or m.x.value > 0
