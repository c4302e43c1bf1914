"""Declaring a problem, and solving its white box."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, Port
from scipy.optimize import brentq

import greybox_bo as gbo
from tests.plants import reactor_model, run_reactor

X, Y = {"T": 350, "tau": 5}, {"conversion": 0.5}


def declare(m, decisions=None, intermediates=None):
    return gbo.Problem(m, decisions or [m.T, m.tau], intermediates or [m.conversion])


def with_state(rule, **settings):
    m = reactor_model()
    m.z = pyo.Var(**settings)
    m.equation = pyo.Constraint(rule=rule)
    m.cost.set_value(m.z)
    return declare(m)


def add(m, **components):
    for name, component in components.items():
        m.add_component(name, component)
    return m


def _loose_state(m):
    m.purge = pyo.Var()
    m.cost.set_value(m.cost.expr + m.purge)


def _one_equation_for_two(m):
    add(m, a=pyo.Var(), b=pyo.Var(), both=pyo.Constraint(rule=lambda m: m.a + m.b == m.T))


def _two_equations_for_one(m):
    add(m, z=pyo.Var(), first=pyo.Constraint(rule=lambda m: m.z == m.T))
    m.second = pyo.Constraint(expr=m.z == m.conversion)


def _square_but_singular(m):
    _loose_state(m)
    _two_equations_for_one(m)


def _integer_state(m):
    add(m, n=pyo.Var(domain=pyo.Integers), count=pyo.Constraint(rule=lambda m: m.n == m.tau))


def _broken_constant(m):
    m.feed = pyo.Var(initialize=2)
    m.feed.fix()
    m.capacity = pyo.Constraint(expr=m.feed <= 1)


OTHER = reactor_model()


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda m: m.T.setub(None), r"'T' has no upper bound.*T.setub"),
        (lambda m: m.tau.setlb(30), "'tau' has no value between"),
        (lambda m: m.cost.deactivate(), "no active objective"),
        (lambda m: add(m, other=pyo.Objective(expr=m.T)), "'cost', 'other'"),
        (_loose_state, "nothing determines 'purge'"),
        (_one_equation_for_two, "'a', 'b' are under-determined by 1"),
        (_two_equations_for_one, "'first', 'second' over-determine 'z'"),
        (_square_but_singular, "'purge'.*over-determine 'z'"),
        (lambda m: add(m, law=pyo.Constraint(expr=m.conversion == 0.3)), "'law'.*'conversion'"),
        (_integer_state, "discrete.*'n'"),
        (_broken_constant, "'capacity'"),
        (lambda m: m.cost.set_value(m.T + OTHER.tau), "'tau', which belongs to another model"),
    ],
)
def test_a_flawed_model_is_refused_by_name(spoil, message):
    m = reactor_model()
    spoil(m)
    with pytest.raises(gbo.ProblemError, match=message):
        declare(m)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda m: declare(m, [m.T, OTHER.tau]), "'tau' belongs to another model"),
        (lambda m: declare(m, [m.T, m.tau, m.T]), "'T' is listed twice"),
        (lambda m: declare(m, [m.T, m.tau, m.conversion]), "'conversion' is listed twice"),
        (lambda m: declare(m, [m.T, "tau"]), "'tau' .* no Pyomo Var"),
        (lambda m: declare(m, None, [m.cost]), "'cost' .* no Pyomo Var"),
        (lambda m: gbo.Problem(m, [m.T, m.tau], []), "`intermediates` is empty"),
        (lambda m: gbo.Intermediate(m.conversion, transform="sqrt"), "'conversion'.*sqrt"),
        (lambda m: gbo.Intermediate(m.conversion, noise=-1), "'conversion'.*noise"),
        (lambda m: gbo.Problem(pyo.AbstractModel(), [], []), "create_instance"),
        (lambda m: declare(m).evaluate({"T": 350, "Tau": 1}, Y), "'Tau' a misspelling of 'tau'"),
        (lambda m: declare(m).evaluate(X, {"conversion": "high"}), "'conversion' is 'high'"),
    ],
)
def test_a_flawed_declaration_is_refused_by_name(make, message):
    with pytest.raises(gbo.ProblemError, match=message):
        make(reactor_model())


def test_fixed_decisions_and_intermediates_are_freed_in_the_copy_only():
    m = reactor_model()
    m.T.fix(330), m.conversion.fix(0.1)
    assert declare(m).evaluate(X, Y).objective == pytest.approx(70 + 15 - 75)
    assert (m.T.fixed, m.T.value) == (True, 330)


def test_a_decision_with_equal_bounds_is_a_constant():
    m = reactor_model()
    m.T.bounds = (360, 360)
    study = gbo.Study(declare(m), seed=0)
    study.optimize(run_reactor, 10)
    assert set(study.history["T"]) == {360}
    assert study.best.x["tau"] == pytest.approx(5 * math.log(10), rel=0.01)


def test_arcs_references_indices_and_dead_blocks():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([1, 2], rule=lambda b: add(b, flow=pyo.Var(), T=pyo.Var(bounds=(1, 9))))
    for unit in m.unit.values():
        unit.port = Port(initialize={"flow": unit.flow})
    m.stream = Arc(source=m.unit[1].port, destination=m.unit[2].port)
    m.temperatures = pyo.Reference(m.unit[:].T)
    m.made = pyo.Var(["A", "B"])
    m.total = pyo.Expression(expr=m.made["A"] + m.made["B"])
    m.source = pyo.Constraint(expr=m.unit[1].flow == m.total * m.unit[1].T)
    m.old = add(pyo.Block(concrete=True), law=pyo.Constraint(expr=m.total == 0))
    m.old.goal = pyo.Objective(expr=m.total)
    m.old.deactivate()
    m.profit = pyo.Objective(expr=m.unit[2].flow - m.unit[2].T, sense=pyo.maximize)

    problem = gbo.Problem(m, m.temperatures, m.made)
    assert [v.name for v in problem.decisions] == ["unit[1].T", "unit[2].T"]
    assert [y.name for y in problem.intermediates] == ["made[A]", "made[B]"]
    result = problem.evaluate({"unit[1].T": 2, "unit[2].T": 3}, {"made[A]": 4, "made[B]": 1})
    assert (result.objective, result["unit[2].flow"], result.feasible) == (7, 10, True)
    assert m.stream.active and m.unit[2].flow.value is None
    result.load_into(m)
    assert pyo.value(m.profit) == 7


def test_later_changes_to_the_model_do_not_reach_the_problem():
    m = reactor_model()
    m.price = pyo.Param(initialize=2, mutable=True)
    m.cost.set_value(m.price * m.conversion)
    problem = declare(m)
    m.price = 100
    assert problem.evaluate(X, Y).objective == 1


def test_an_implicit_state_is_solved():
    problem = with_state(lambda m: m.z * pyo.exp(m.z) == m.tau * m.conversion)
    root = brentq(lambda z: z * math.exp(z) - 2.5, 0, 5, xtol=1e-14)
    assert problem.evaluate(X, Y).objective == pytest.approx(root, rel=1e-10)


def test_a_range_with_equal_ends_is_an_equation():
    problem = with_state(lambda m: pyo.inequality(1, m.z - m.conversion, 1.0))
    assert problem.evaluate(X, Y).objective == 1.5


@pytest.mark.parametrize("size", [5, 90])
def test_a_coupled_block_is_solved(size):
    m = reactor_model()
    m.z = pyo.Var(range(size), initialize=3)
    m.ring = pyo.Constraint(
        range(size), rule=lambda m, i: m.z[i] ** 3 + m.z[(i + 1) % size] / 4 == m.tau * m.conversion
    )
    m.cost.set_value(m.z[2])
    root = brentq(lambda z: z**3 + z / 4 - 2.5, 0, 5, xtol=1e-14)
    assert declare(m).evaluate(X, Y).objective == pytest.approx(root, rel=1e-10)


@pytest.mark.parametrize(
    "settings, root",
    [
        ({"initialize": 1}, 2),
        ({"initialize": -1}, -2),
        ({"initialize": -1, "bounds": (-1.5, None)}, 2),
        ({"initialize": 0, "bounds": (None, 0)}, -2),
    ],
)
def test_of_several_roots_the_one_from_the_start_and_within_bounds_is_taken(settings, root):
    problem = with_state(lambda m: m.z**2 == 8 * m.conversion, **settings)
    assert problem.evaluate(X, Y).objective == pytest.approx(root)


def test_a_root_outside_the_bounds_is_infeasible_and_no_root_is_an_error():
    result = with_state(lambda m: m.z**3 == 16 * m.conversion, bounds=(0, 1.5)).evaluate(X, Y)
    assert (result.objective, result.feasible) == (pytest.approx(2), False)
    assert result.violations == {"z": pytest.approx(0.5)}
    with pytest.raises(gbo.WhiteBoxError, match="no solution for 'z'"):
        with_state(lambda m: m.z**2 == -m.conversion).evaluate(X, Y)


def test_feasibility_is_judged_on_each_constraints_own_scale():
    m = reactor_model()
    m.trace = pyo.Constraint(expr=1e-9 * m.conversion - 4e-10 <= 0)
    problem = declare(m)
    assert [problem.evaluate(X, {"conversion": c}).feasible for c in (0.4, 0.401)] == [True, False]


def test_candidates_without_a_solution_are_passed_over():
    m = reactor_model()
    m.z = pyo.Var(initialize=1)
    m.equation = pyo.Constraint(expr=m.z**2 == 0.9 - m.conversion)
    m.cost.set_value((m.z - 0.5) ** 2 + m.tau / 100)
    study = gbo.Study(declare(m), seed=0)
    study.optimize(run_reactor, 5)
    assert study.predict({"T": 400, "tau": 20}).objective_mean.isna().all()
    for _ in range(6):
        x = study.ask()
        assert study.predict(x).conversion_mean[0] <= 0.9 + 1e-5  # predict refits the GP
        study.tell(x, run_reactor(x))
    assert study.best.objective < 0.03


def test_the_best_trial_is_loaded_on_request():
    m = reactor_model()
    study = gbo.Study(declare(m), seed=0)
    with pytest.raises(gbo.StudyError, match="no feasible trial"):
        study.load_best(m)
    study.optimize(run_reactor, 4)
    study.load_best(m)
    assert pyo.value(m.cost) == pytest.approx(study.history.objective.min())
