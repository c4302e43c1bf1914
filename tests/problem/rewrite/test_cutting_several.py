"""Each cut unit keeps its own unknowns and its costing."""

import itertools

import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, Port

import greybox_bo as gbo


def add_unit(m, name):
    m.add_component(name, unit := pyo.Block())
    unit.size = pyo.Var(bounds=(1, 10), initialize=3)
    unit.fed, unit.top, unit.bottom = (pyo.Var(bounds=(0, None), initialize=v) for v in (10, 5, 5))
    for port, flow in (("inlet", unit.fed), ("upper", unit.top), ("lower", unit.bottom)):
        unit.add_component(port, Port(initialize={"flow": flow}))
    unit.law = pyo.Constraint(expr=unit.top == unit.fed * unit.size / (1 + unit.size))
    m.add_component(f"{name}_balance", pyo.Constraint(expr=unit.fed == unit.top + unit.bottom))
    return unit


# What each unit is fed.
LOOPS = {
    "one loop": lambda a, b, c: (10 + c.bottom, a.top, b.top),
    "countercurrent": lambda a, b, c: (10 + b.bottom, a.top + c.bottom, b.top),
    "the first feeds itself": lambda a, b, c: (10 + a.bottom / 2, a.top, b.top),
    "each feeds itself": lambda a, b, c: (
        10 + a.bottom / 2,
        a.top + b.bottom / 2,
        b.top + c.top / 3,
    ),
    "side by side": lambda a, b, c: (10 + a.bottom / 2, 20 - c.fed, 2 * b.fed),
}


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("loop", LOOPS)
def test_each_unit_keeps_one_unknown_in_whatever_order_they_are_listed(loop, alone):
    m = pyo.ConcreteModel()
    units = [add_unit(m, name) for name in "abc"]
    m.feeds = pyo.ConstraintList()
    for unit, feed in zip(units, LOOPS[loop](*units), strict=True):
        m.feeds.add(unit.fed == feed)
        unit.size.fix()
    m.profit = pyo.Objective(expr=m.c.top + 2 * m.b.bottom, sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    for unit in units:
        unit.deactivate()
    for order in itertools.permutations(units):
        learned = [
            gbo.BlackBox(u.name, [u.inlet], [u.upper, u.lower])
            if alone
            else gbo.Intermediate([u.upper, u.lower], u.inlet)
            for u in order
        ]
        problem = gbo.Problem(m, [unit.size for unit in units], learned)
        y = {f"{unit.name}.upper.flow": unit.top.value for unit in order}
        assert [one.name for one in problem.intermediates] == list(y)
        found = problem.evaluate({unit.size.name: 3 for unit in units}, y)
        assert found.objective == pytest.approx(m.profit())


def test_a_unit_without_a_balance_keeps_both_outlets_beside_one_with():
    m = pyo.ConcreteModel()
    a, b = add_unit(m, "a"), add_unit(m, "b")
    m.b_balance.deactivate()
    m.pipe, m.mixer = (
        Arc(source=a.upper, destination=b.inlet),
        pyo.Constraint(expr=a.fed == 10 + b.bottom),
    )
    m.profit = pyo.Objective(expr=b.top, sense=pyo.maximize)
    a.deactivate()
    b.deactivate()
    problem = gbo.Problem(m, [a.size, b.size], [a.upper, a.lower, b.upper, b.lower])
    assert [y.name for y in problem.intermediates] == [
        "a.upper.flow",
        "b.upper.flow",
        "b.lower.flow",
    ]


def costed():
    """The capital is 4 + 10 sqrt(size), and the upkeep a tenth of that for each unit made."""
    m = pyo.ConcreteModel()
    unit = add_unit(m, "unit")
    unit.fed.fix(10)
    unit.work, unit.costing = pyo.Var(), pyo.Block()
    costing = unit.costing
    costing.capital, costing.upkeep, costing.power = pyo.Var(), pyo.Var(), pyo.Var()
    costing.bare = pyo.Var()
    costing.vessel = pyo.Constraint(expr=costing.bare == 10 * unit.size**0.5)
    costing.installed = pyo.Constraint(expr=costing.capital == 4 + costing.bare)
    costing.yearly = pyo.Constraint(expr=costing.upkeep == 0.1 * costing.capital * unit.top)
    costing.electricity = pyo.Constraint(expr=costing.power == 2 * unit.work)
    costing.budget = pyo.Constraint(expr=costing.capital <= 30)
    m.cost = pyo.Objective(expr=costing.capital - 3 * unit.top)
    unit.deactivate()
    return m


def solved(m, size=4):
    problem = gbo.Problem(m, [m.unit.size], [m.unit.upper, m.unit.lower])
    return problem.evaluate({"unit.size": size}, {"unit.upper.flow": 5})


def test_a_cut_units_costing_keeps_its_equations_and_its_limits():
    found = solved(m := costed())
    assert (found.objective, found["unit.costing.upkeep"]) == (9, pytest.approx(12))
    assert solved(m, size=9).violations == {"unit.costing.budget": 4}


def test_the_models_own_word_on_a_cost_comes_before_the_costing():
    m = costed()
    m.copied = pyo.Constraint(expr=m.unit.costing.installed.expr)
    assert solved(m).objective == 9
    m.quote = pyo.Constraint(expr=m.unit.costing.bare == 7)
    assert solved(m).objective == -4
    m.unit.costing.deactivate()
    m.quote.deactivate()
    with pytest.raises(gbo.ProblemError, match="nothing determines.*'unit.costing.bare'"):
        solved(m)


def test_a_cost_whose_input_has_lost_its_equation_is_named():
    m = costed()
    m.cost.expr += m.unit.costing.power
    with pytest.raises(gbo.ProblemError, match="nothing determines.*'unit.work'"):
        solved(m)
