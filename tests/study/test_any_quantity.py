"""`predict(of=)` and `load_into`."""

import pyomo.environ as pyo
import pytest
from pyomo.network import Port

import greybox_bo as gbo
from tests import law_plants
from tests.plants import closed_loop, loop_model, reactor_model, run_reactor, told

POINTS = [(330, 3), (390, 18), (350, 10), (370, 2), (395, 6)]
X = {"T": 360.0, "tau": 7.0}


@pytest.fixture(scope="module")
def reactor():
    m = reactor_model()
    m.flow, m.spare = pyo.Var(["A", "B"], initialize=1), pyo.Var()
    m.made = pyo.Constraint(expr=m.flow["B"] == 10 * m.conversion)
    m.left = pyo.Constraint(expr=m.flow["A"] + m.flow["B"] == 10)
    m.duty = pyo.Expression(expr=m.T * m.flow["B"] ** 2)
    m.outlet = Port(initialize={"total": m.flow["A"] + m.flow["B"], "T": m.T})
    return m, told(gbo.Problem(m, [m.T, m.tau], [m.conversion]), run_reactor, POINTS)


def test_variables_expressions_and_ports_follow_from_the_intermediate(reactor):
    m, study = reactor
    row = study.predict(X, of=[m.flow, "duty", m.outlet]).iloc[0]
    mean, std = row.conversion_mean, row.conversion_std
    expected = {
        "flow[A]": (10 - 10 * mean, 10 * std),
        "duty": (36000 * mean**2, 72000 * mean * std),
        "outlet.total": (10, 0),  # the errors of its two terms cancel
    }
    assert std > 1e-3
    for name, pair in expected.items():
        assert (row[f"{name}_mean"], row[f"{name}_std"]) == pytest.approx(pair, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("of", "message"),
    [
        (lambda m: m.spare, "no active equation determines it"),
        (lambda m: "dutty", "Is it 'duty'"),
        (lambda m: m.made, "'made' cannot be predicted"),
        (lambda m: 2 * m.T, "add an Expression"),
    ],
)
def test_what_cannot_be_predicted_is_refused(reactor, of, message):
    m, study = reactor
    with pytest.raises(gbo.ProblemError, match=message):
        study.predict(X, of=[of(m)])


def test_the_recommendation_loads_as_a_solution_of_the_users_model(reactor):
    m, study = reactor[0].clone(), reactor[1]
    (found := study.recommend()).load_into(m)
    assert {"T": m.T.value, "tau": m.tau.value} == found.x
    assert m.cost() == pytest.approx(found.objective)
    assert m.flow["A"].value == pytest.approx(10 - 10 * m.conversion.value)


def test_a_state_in_a_recycle_has_the_error_that_the_loop_feeds_back():
    m = loop_model()
    problem = gbo.Problem(m, [m.T, m.purge], [gbo.Intermediate(m.outlet, [m.T, m.inlet])])
    points = [(T, purge) for T in (330, 360, 390) for purge in (0.1, 0.4)]
    study = told(problem, lambda x: {"outlet": closed_loop(x["T"], x["purge"])[1]}, points)
    row = study.predict({"T": 345, "purge": 0.25}, of=m.inlet).iloc[0]
    assert row.inlet_std == pytest.approx(0.75 * row.outlet_std, rel=1e-3)
    assert abs(row.inlet_mean - closed_loop(345, 0.25)[0]) < 3 * row.inlet_std < 10


def test_a_tank_that_no_run_reads_is_predicted_through_the_law():
    study = law_plants.told(law_plants.tanks_problem(), law_plants.outlet, law_plants.scattered(8))
    x = {"T": 355.0, "hours": 1.2}
    row = study.predict(x, of=["c[1]", "cost"]).iloc[0]
    assert abs(row["c[1]_mean"] - law_plants.tank_states(x)["c[1]"]) < 3 * row["c[1]_std"] < 0.1
    assert row.cost_std == pytest.approx(100 * row["c[3]_std"], rel=1e-2)
