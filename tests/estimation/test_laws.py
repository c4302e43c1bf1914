"""One law at many sites, learned through the balances from whatever is read."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.network import Port
from scipy.optimize import brentq

import greybox_bo as gbo
from tests import law_plants as plants
from tests.law_plants import kinetics, outlet, scattered, tank_states, tanks, tanks_problem, told


def visited(points):
    """The true inputs of the kinetics in each tank, and the true rate constant."""
    rows = [(x["T"], tank_states(x)[f"c[{n}]"]) for x in points for n in plants.TANKS]
    inputs = pd.DataFrame(rows, columns=["T", "c"])
    return inputs, plants.rate_constant(inputs["T"], inputs["c"])


@pytest.fixture(scope="module")
def from_the_outlet():
    study = gbo.Study(tanks_problem(), seed=0)
    study.tell_table(pd.DataFrame([x | outlet(x) for x in scattered(12)]))
    return study


def test_the_outlet_alone_teaches_the_law_in_every_tank(from_the_outlet):
    inputs, true = visited(scattered(12))
    predicted = from_the_outlet.predict_law("kinetics", inputs)
    assert list(predicted) == ["k_mean", "k_std"]
    assert predicted["k_mean"].to_numpy() == pytest.approx(true, rel=0.05)
    assert (abs(predicted["k_mean"] - true) < 2 * predicted["k_std"]).mean() > 0.85


def test_the_errors_of_the_sites_cancel_at_a_point_that_was_run(from_the_outlet):
    x = scattered(12)[0]
    each_site = from_the_outlet.predict_law("kinetics", visited([x])[0])
    together = from_the_outlet.predict(x).iloc[0]
    assert (each_site["k_std"] / each_site["k_mean"]).min() > 3e-4
    assert together["c[3]_std"] / together["c[3]_mean"] < 1e-5
    assert together["objective_mean"] == pytest.approx(plants.tanks_cost(x), rel=1e-5)


def test_a_law_is_less_sure_far_from_the_runs(from_the_outlet):
    found = from_the_outlet.predict_law("kinetics", {"T": [350, 450], "c": [0.3, 0.3]})
    near, far = found["k_std"] / found["k_mean"]
    assert far > 10 * near


def test_the_band_allows_for_more_noise_than_a_few_readings_show():
    m, site = tanks(), {"T": 350, "c": 0.3}
    rate = gbo.Intermediate(m.k, noise="learn")
    law = gbo.Law("kinetics", {"T": m.T, "c": m.c}, {"k": rate}, cost=1)
    study = gbo.Study(gbo.Problem(m, [m.T, m.hours], [law]))
    readings = np.array([0.72, 0.78, 0.7, 0.8, 0.75])
    study.tell_table(pd.DataFrame([site | {"k": k} for k in readings]))
    # Four degrees of freedom: at this many times the sample's deviation, the likelihood is e^-2.
    factor = brentq(lambda f: 4 * (math.log(f) + (f**-2 - 1) / 2) - 2, 1, 10)
    expected = factor * readings.std(ddof=1) / math.sqrt(5)
    assert study.predict_law("kinetics", site)["k_std"][0] == pytest.approx(expected, rel=0.1)


def test_a_fit_follows_from_the_runs_however_they_were_told(from_the_outlet):
    study = told(tanks_problem(), outlet, scattered(12))
    inputs = visited(scattered(3, seed=1))[0]
    assert study.predict_law("kinetics", inputs).equals(
        from_the_outlet.predict_law("kinetics", inputs)
    )


def test_a_run_may_read_only_some_of_what_is_measured():
    m = tanks()
    study = gbo.Study(gbo.Problem(m, [m.T, m.hours], [kinetics(m)], measured=[m.c]))
    first, second, third, fourth = scattered(4)
    at_the_end = study.tell(first, outlet(first))
    assert (at_the_end.status, at_the_end.from_model) == ("complete", ())
    assert at_the_end.objective == pytest.approx(plants.tanks_cost(first), rel=1e-12)
    halfway = study.tell(second, {"c[1]": None, "c[2]": tank_states(second)["c[2]"]})
    assert (halfway.status, list(halfway.y), halfway.from_model) == (
        "complete",
        ["c[2]"],
        ("cost",),
    )
    assert halfway.objective == pytest.approx(plants.tanks_cost(second), rel=0.1)
    assert study.tell(third, {"c[1]": tank_states(third)["c[1]"]}, partial=True).status == "pending"
    assert study.predict(third)["c[1]_std"][0] < 1e-5
    assert study.tell(third, outlet(third)).number == 2
    assert study.trials[2].status == "complete"
    assert study.tell(fourth, {"c[3]": None}).status == "failed"
    with pytest.raises(gbo.ProblemError, match="misspelling of 'c\\[2\\]'"):
        study.tell(fourth, {"c[1]": 0.5, "c(2]": 0.3})
    with pytest.raises(gbo.ProblemError, match="no value for"):
        study.tell(fourth, {})


def test_a_reading_reaches_the_objective_against_the_order_of_the_equations():
    m = tanks()
    m.converted = pyo.Expression(expr=1 - m.c[3])
    measured = gbo.Measurement(m.converted, noise=0.1)
    study = gbo.Study(gbo.Problem(m, [m.T, m.hours], [kinetics(m)], measured=[measured]))
    study.tell({"T": 320, "hours": 1}, {"converted": 0.6})
    study.tell({"T": 320, "hours": 1}, {"converted": 0.8})
    assert [t.objective for t in study.trials] == pytest.approx([48, 28])
    assert [t.from_model for t in study.trials] == [(), ()]
    assert study.best.objective == pytest.approx(38, abs=1)


def test_without_measured_the_results_are_the_outputs_at_any_sites():
    problem = plants.periods_problem(cost=None)
    assert [y.name for y in problem.intermediates] == ["X[1]", "X[2]", "X[3]"]
    x = {"size": 100, "T[1]": 340, "T[2]": 360, "T[3]": 380}
    assert problem.evaluate(x, plants.every_period(x)).objective == pytest.approx(
        plants.periods_profit(x)
    )
    study = gbo.Study(problem)
    study.tell(x, {"X[2]": 0.7})
    other = study.predict({"size": 120, "T[1]": 340, "T[2]": 340, "T[3]": 360}).iloc[0]
    assert other["X[3]_mean"] == pytest.approx(0.7, abs=1e-5)  # the same load and temperature
    assert other["X[3]_std"] < 1e-5 < 1e-2 < other["X[1]_std"]


@pytest.mark.parametrize("size", [1e-6, 1e5])
def test_an_output_needs_no_bounds_and_no_guess(size):
    m = pyo.ConcreteModel()
    m.x, m.heat, m.total = pyo.Var([1, 2], bounds=(0, 2)), pyo.Var([1, 2]), pyo.Var()
    m.sum = pyo.Constraint(expr=m.total * size == m.heat[1] + 2 * m.heat[2])
    m.cost = pyo.Objective(expr=m.total)
    problem = gbo.Problem(m, [m.x], [gbo.Law("f", {"x": m.x}, {"y": m.heat})], measured=[m.total])
    points = np.random.default_rng(0).uniform(0, 2, (10, 2))
    study = gbo.Study(problem)
    study.tell_table(
        pd.DataFrame(points, columns=["x[1]", "x[2]"]).assign(total=np.cos(2 * points) @ [1, 2])
    )
    found = study.predict_law("f", {"x": [0.5, 1.5]})["y_mean"] / size
    assert found.to_numpy() == pytest.approx(np.cos([1.0, 3.0]), abs=0.02)


def test_a_law_holds_at_the_points_of_a_dae_model():
    m = pyo.ConcreteModel()
    m.t, m.T = dae.ContinuousSet(bounds=(0, 1)), pyo.Var(bounds=(320, 380))
    m.c, m.r = (pyo.Var(m.t, bounds=(0, None), initialize=0.5) for _ in "cr")
    m.dc = dae.DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.r[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)
    m.c[0].fix(1)
    m.cost = pyo.Objective(expr=100 * m.c[1] + m.T)
    law = gbo.Law("rate", {"T": m.T, "c": m.c}, {"r": m.r})
    problem = gbo.Problem(m, [m.T], [law], measured=[m.c[t] for t in (0, 0.25, 0.5, 1)])

    def second_order(x):
        return {f"c[{t}]": 1 / (1 + t * math.exp((x["T"] - 340) / 30)) for t in (0, 0.25, 0.5, 1)}

    study = told(problem, second_order, [{"T": T} for T in (325, 375, 345, 360)])
    found = study.predict_law("rate", {"T": 340, "c": 0.7})["r_mean"][0]
    assert found == pytest.approx(0.49, rel=0.03)
    assert (
        gbo.Study(problem).predict_law("rate", {"T": 340, "c": 0})["r_mean"][0] == 0
    )  # it uses c up
    assert (
        gbo.Study(tanks_problem()).predict_law("kinetics", {"T": 340, "c": 0})["k_mean"][0] == 0.5
    )


def test_ports_bring_their_members():
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(1, 4))
    m.unit = pyo.Block([1, 2])
    for unit in m.unit.values():
        unit.flow_in, unit.flow_out = (pyo.Var(bounds=(0, None), initialize=1) for _ in "io")
        unit.T_in, unit.T_out = pyo.Var(initialize=300), pyo.Var(initialize=300)
        unit.isothermal = pyo.Constraint(expr=unit.T_out == unit.T_in)
        unit.inlet = Port(initialize={"flow": unit.flow_in, "T": unit.T_in})
        unit.outlet = Port(initialize={"flow": unit.flow_out, "T": unit.T_out})
    first, second = m.unit.values()
    first.T_in.fix(300)
    m.joins = pyo.ConstraintList()
    for one, other in (
        (first.flow_in, m.feed),
        (second.flow_in, first.flow_out),
        (second.T_in, 310),
    ):
        m.joins.add(one == other)
    m.cost = pyo.Objective(expr=m.feed - 3 * second.flow_out)
    law = gbo.Law("filter", {"in": m.unit[:].inlet}, {"out": [first.outlet, second.outlet]}, cost=1)
    study = gbo.Study(gbo.Problem(m, [m.feed], [law], measured=[second.outlet]), seed=0)
    assert list(study.ask_black_box().inputs) == ["in.flow", "in.T"]
    for T in (300, 310):
        study.tell({"in.flow": 1.0, "in.T": T}, {"out.flow": T / 620})
    assert list(study.predict_law("filter", {"in.flow": 1, "in.T": 300})) == [
        "out.flow_mean",
        "out.flow_std",
    ]
    study.tell({"in.flow": 0.5, "in.T": 310}, {"out.flow": 0.25})
    study.tell({"feed": 2}, {"unit[2].outlet.flow": 0.5, "unit[2].outlet.T": 310})
    assert study.predict_law("filter", {"in.flow": 2, "in.T": 300})["out.flow_mean"][
        0
    ] == pytest.approx(1, abs=0.02)


def test_a_law_and_a_plain_intermediate_are_learned_side_by_side():
    m = tanks()
    m.fouling = pyo.Var()
    m.cost.expr += m.fouling
    unknowns = [kinetics(m), gbo.Intermediate(m.fouling, [m.c[1]])]
    problem = gbo.Problem(m, [m.T, m.hours], unknowns, measured=[m.c[3]])

    def simulate(x):
        return outlet(x) | {"fouling": 20 * tank_states(x)["c[1]"]}

    study = gbo.Study(problem, seed=0)
    with pytest.raises(gbo.ProblemError, match="no value for \\['fouling'\\]"):
        study.tell(scattered(1)[0], {"c[3]": 0.1})
    study.optimize(simulate, 10)
    grid = [
        {"T": T, "hours": h} for T in np.linspace(320, 380, 61) for h in np.linspace(0.2, 3, 57)
    ]
    costs = [plants.tanks_cost(x) + simulate(x)["fouling"] for x in grid]
    assert study.best.objective == pytest.approx(min(costs), rel=2e-3)
    found = study.recommend()
    assert found.objective == pytest.approx(min(costs), rel=2e-3)


def test_a_law_that_is_read_directly_needs_no_solution_of_the_recycle(caplog):
    m = pyo.ConcreteModel()
    m.T, m.inlet = pyo.Var(bounds=(320, 400)), pyo.Var(bounds=(0, None), initialize=2)
    m.back = pyo.Var(bounds=(0, None), initialize=5)
    m.mixer = pyo.Constraint(expr=m.inlet == 1 + m.back)
    m.cost = pyo.Objective(expr=m.inlet + m.T / 50)
    runaway = gbo.Intermediate(m.back, prior=m.inlet**2)  # with which the loop has no steady state
    problem = gbo.Problem(
        m, [m.T], [gbo.Law("loop", {"T": m.T, "inlet": m.inlet}, {"back": runaway})]
    )
    study = told(
        problem, lambda x: {"back": 20 / (x["T"] - 300)}, [{"T": T} for T in (330, 360, 390)]
    )
    assert study.best.objective == pytest.approx(1 + 2 / 3 + 6.6)
    assert study.predict_law("loop", {"T": 360, "inlet": 4 / 3})["back_mean"][0] == pytest.approx(
        1 / 3, rel=1e-4
    )
    assert not caplog.records
