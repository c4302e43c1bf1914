"""`recommend().limits`: values, chances and prices, against closed forms."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy.stats import norm, t

import greybox_bo as gbo
from tests import feed_plants, law_plants
from tests.plants import LOADS, loaded, loaded_model, run_loaded, told


def limits_of(m, **settings):
    return told(loaded(m, **settings), run_loaded, LOADS).recommend().limits


@pytest.mark.parametrize("sign", [1, -1])
def test_a_price_is_the_slope_of_the_best_objective_in_the_users_sense(sign):
    limits = limits_of(loaded_model(sign=sign))
    assert list(limits.columns) == ["value", "std", "bound", "probability", "price"]
    assert limits.bound.to_dict() == {"cap": 2.5, "b": 1}
    assert limits.value.tolist() == pytest.approx([2.5, 1], abs=1e-3)
    assert limits.price.tolist() == pytest.approx([-3 * sign, -sign], rel=1e-2)


@pytest.mark.parametrize(
    ("limit", "bound", "price"),
    [
        (lambda m: -1000 * m.total >= -2500, -2500, 0.003),
        (lambda m: (1, m.total, 2.5), 2.5, -3),
        (lambda m: m.total <= 2 + m.b / 2, 0, -3),
        (lambda m: m.total <= 7, 7, 0),
        (lambda m: m.a + m.b == 2.5, 2.5, -3),
    ],
)
def test_a_limit_is_priced_as_it_is_written(limit, bound, price):
    row = limits_of(loaded_model(limit)).loc["cap"]
    assert (row.bound, row.price) == (bound, pytest.approx(price, rel=1e-2))


def test_a_fixed_variable_on_the_left_is_still_the_bound():
    m = loaded_model()
    m.most = pyo.Var(initialize=2.5)
    m.most.fix()
    m.cap.set_value(m.most >= m.total)
    row = limits_of(m).loc["cap"]
    assert (row.bound, row.price) == (2.5, pytest.approx(-3, rel=1e-2))


def test_a_states_bound_is_listed_if_it_binds_and_a_trace_has_no_price():
    m = loaded_model(lambda m: m.total <= 9)
    m.heat, m.trace = pyo.Var(bounds=(-5, 25), initialize=1), pyo.Var(bounds=(0, 1), initialize=0)
    m.heating = pyo.Constraint(expr=m.heat == 10 * m.total)
    m.tracing = pyo.Constraint(expr=m.trace == 1e-15 * (1.5 - m.a))
    prices = limits_of(m).price.to_dict()
    assert prices == pytest.approx({"cap": 0, "heat": -0.3, "b": -1}, rel=1e-2)


def test_limits_that_say_the_same_share_their_price():
    m = loaded_model()
    m.again = pyo.Constraint(expr=m.b <= 1)
    assert limits_of(m).price[["again", "b"]].tolist() == pytest.approx([-0.5, -0.5], rel=2e-2)


@pytest.mark.parametrize("caution", [None, 0.99])
def test_the_chance_follows_from_the_margin_and_the_deviation(caution):
    m = loaded_model(lambda m: 4 * m.total <= 10)
    problem = gbo.Problem(m, [m.a, m.b], [gbo.Intermediate(m.total, noise=0.05)], caution=caution)
    study = told(problem, run_loaded, LOADS)
    found = study.recommend()
    row, load = found.limits.loc["cap"], study.predict(found.x).iloc[0]
    assert [row.value, row["std"]] == pytest.approx([4 * load.total_mean, 4 * load.total_std], 1e-3)
    assert row.probability == pytest.approx(norm.cdf((10 - row.value) / row["std"]), abs=1e-3)
    assert row.probability == pytest.approx(caution or 0.95, abs=5e-3)
    assert row.price == pytest.approx(2 * (found.x["a"] - 3) / 4, rel=0.03)  # despite the margin


def test_only_the_chosen_routes_limits_are_listed_by_their_own_names():
    m = loaded_model(lambda m: m.total <= 9)
    m.fee, m.small, m.large = pyo.Var(bounds=(0, 9)), Disjunct(), Disjunct()
    for route, most, fee in (m.small, 2.5, 0), (m.large, 2.6, 5):
        route.cap = pyo.Constraint(expr=m.total <= most)
        route.paid = pyo.Constraint(expr=m.fee == fee)
    m.vessel = Disjunction(expr=[m.small, m.large])
    m.cost.expr += m.fee
    learned = gbo.Intermediate(m.total, [m.a, m.b])
    study = gbo.Study(gbo.Problem(m, [m.a, m.b, gbo.Choice(m.vessel)], [learned]), seed=0)
    for a, b in LOADS:
        study.tell({"a": a, "b": b, "vessel": "small"}, {"total": a + b})
    prices = study.recommend().limits.price.to_dict()
    assert prices == pytest.approx({"cap": 0, "small.cap": -3, "b": -1}, rel=1e-2)


def test_a_limit_that_a_slack_keeps_costs_what_the_slack_does():
    m = loaded_model()
    m.bought = pyo.Var(bounds=(0, 5))
    m.cap.set_value(m.total - m.bought <= 2.5)
    m.cost.expr += 2.4 * m.bought
    problem = gbo.Problem(m, [m.a, m.b, gbo.Decision(m.bought, recourse=True)], [m.total])
    study = gbo.Study(problem, seed=0)
    for a, b in LOADS:
        study.tell({"a": a, "b": b}, {"total": a + b})
    row = study.recommend().limits.loc["cap"]
    assert (row.price, row.probability) == (pytest.approx(-2.4, rel=1e-2), 1)


def test_a_given_case_has_its_own_price_and_no_row_for_what_is_held():
    points = [{"T": T, "feed": f} for T in np.linspace(320, 420, 7) for f in (100, 200, 300)]
    study = law_plants.told(feed_plants.fed(), feed_plants.run_fed, points)
    limits = study.recommend(given={"feed": 200, "price": 1}).limits

    def best(most):  # the profit falls with T, so the limit sets it
        T = 1 / (1 / 360 - np.log(-200 / 150 * np.log(most / 200)) / 3000)
        return feed_plants.profit(T, 1 - most / 200, 200, 1)

    assert list(limits.index) == ["left"]
    assert limits.price["left"] == pytest.approx((best(40.01) - best(39.99)) / 0.02, rel=0.03)


def test_a_limit_is_priced_through_a_law():
    m = law_plants.tanks()
    m.left = pyo.Constraint(expr=m.c[3] <= 0.02)
    problem = gbo.Problem(m, [m.T, m.hours], [law_plants.kinetics(m)], measured=[m.c[3]])
    study = law_plants.told(problem, law_plants.outlet, law_plants.scattered(12))
    slope = (law_plants.tanks_optimum(0.0202) - law_plants.tanks_optimum(0.0198)) / 4e-4
    assert study.recommend().limits.price["left"] == pytest.approx(slope, rel=0.05)


def test_a_recommendation_is_still_three_plain_fields_and_can_be_copied():
    found = told(loaded(), run_loaded, LOADS).recommend()
    bare = gbo.Recommendation(**json.loads(json.dumps(dataclasses.asdict(found))))
    assert bare == found
    for other in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        assert other.limits.equals(found.limits)
    with pytest.raises(gbo.StudyError, match="has no limits"):
        _ = bare.limits


def test_raising_a_decisions_lower_bound_costs_its_slope():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 2)), pyo.Var()
    m.cost = pyo.Objective(expr=m.y)
    study = told(
        gbo.Problem(m, [m.x], [m.y]), lambda x: {"y": 3 * x["x"]}, [[1.1], [1.4], [1.7], [2]]
    )
    assert study.recommend().limits.price["x"] == pytest.approx(3, rel=0.01)


def test_noise_that_is_estimated_gets_a_wider_margin_for_the_same_chance():
    """12 readings of a plane leave 10 degrees of freedom."""
    errors = iter(np.random.default_rng(0).normal(0, 0.05, len(LOADS)))
    study = told(loaded(noise="learn"), lambda x: {"total": sum(x.values()) + next(errors)}, LOADS)
    row = study.recommend().limits.loc["cap"]
    assert 0.99 * t.ppf(0.95, 10) < (row.bound - row.value) / row["std"] < 2.01 * norm.ppf(0.95)
    assert row.probability == pytest.approx(0.95, abs=5e-3)
    assert row.price == pytest.approx(-3, rel=0.1)
