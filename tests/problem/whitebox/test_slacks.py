"""A slack has its best value or none, and a tariff's step has the value that Pyomo allows."""

import copy
import math
import threading

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.report import write_report


def plant(upper=10):
    """What is not made of a demand of 8 is bought."""
    m = pyo.ConcreteModel()
    m.T, m.made = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 10))
    m.bought, m.spot = pyo.Var(bounds=(0, upper)), pyo.Var(bounds=(0, upper))
    m.demand = pyo.Constraint(expr=m.made + m.bought + m.spot >= 8)
    return m


def problem(m, cost, slacks=None):
    m.cost = pyo.Objective(expr=cost)
    slacks = gbo.Decision(slacks or [m.bought, m.spot], recourse=True)
    return gbo.Problem(m, [m.T, slacks], [m.made])


def tariff(m, argument, points, values, side="EQ"):
    m.bill = pyo.Var(bounds=(-100, 100))
    settings = {"pw_pts": points, "f_rule": values, "warn_domain_coverage": False}
    m.tariff = pyo.Piecewise(m.bill, argument, pw_constr_type=side, **settings)
    return m.bill


GRID = np.linspace(0, 10, 2001)
# As a function of what is bought, in Pyomo and in NumPy.
PRICES = {
    "a kink": (
        lambda m: tariff(m, m.bought, [0, 2, 10], [0, 2, 34]),
        np.interp(GRID, [0, 2, 10], [0, 2, 34]),
    ),
    "a discount": (
        lambda m: tariff(m, m.bought, [0, 2, 10], [0, 8, 12]),
        np.interp(GRID, [0, 2, 10], [0, 8, 12]),
    ),
    "a fixed charge": (
        lambda m: tariff(m, m.bought, [0, 0, 10], [0, 6, 16]),
        (6 + GRID) * (GRID > 0),
    ),
    "a discount on all units": (
        lambda m: tariff(m, m.bought, [0, 5, 5, 10], [0, 15, 7.5, 15]),
        np.where(GRID < 5, 3, 1.5) * GRID,
    ),
    "the same by Expr_if": (
        lambda m: pyo.Expr_if(m.bought <= 5, 3, 1.5) * m.bought,
        np.where(GRID < 5, 3, 1.5) * GRID,
    ),
    "abs": (lambda m: m.bought + 3 * abs(m.bought - 4), GRID + 3 * abs(GRID - 4)),
    "a curved kink": (
        lambda m: 0.1 * m.bought**2 + 3 * abs(m.bought - 4),
        0.1 * GRID**2 + 3 * abs(GRID - 4),
    ),
    "an economy of scale": (lambda m: 5 * m.bought**0.6, 5 * GRID**0.6),
    "a curve after a fixed charge": (
        lambda m: pyo.Expr_if(m.bought > 0, 4 + 0.2 * m.bought**2, 0),
        (4 + 0.2 * GRID**2) * (GRID > 0),
    ),
}


@pytest.mark.parametrize("factor", [1, 1e-12, 1e12])
@pytest.mark.parametrize("name", PRICES)
def test_slacks_have_the_least_cost_of_a_brute_force(name, factor):
    m, (price, values) = plant(), PRICES[name]
    made = problem(m, factor * (price(m) + 2.5 * m.spot))
    for y in (0, 4, 7, 9):
        found = made.evaluate({"T": 0}, {"made": y})
        least = (values + 2.5 * np.maximum(8 - y - GRID, 0)).min()
        assert found.feasible and found.objective / factor == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("unit, upper", [(1e-9, 10), (1e8, 10), (1, 1e9)])
def test_a_slack_may_have_any_unit_and_a_huge_bound(unit, upper, power):
    m = plant(upper * unit)
    m.short = pyo.Var(bounds=(None, 0))
    m.demand.set_value(m.short == (8.1 - m.made) * unit - m.bought)
    found = problem(m, (m.bought / unit) ** power, [m.bought]).evaluate({"T": 0}, {"made": 4.9})
    assert found.feasible and found["bought"] / unit == pytest.approx(3.2, rel=1e-6)


def test_a_slack_may_act_through_an_implicit_equation():
    m = plant()
    m.flow = pyo.Var(bounds=(0, 50), initialize=1)
    m.pump = pyo.Constraint(expr=m.flow + m.flow**3 / 9 == m.bought)
    m.demand.set_value(m.made + m.flow >= 8)
    found = problem(m, m.bought, [m.bought]).evaluate({"T": 0}, {"made": 5})
    assert found.feasible and found.objective == pytest.approx(6)


def test_a_slack_may_act_through_an_external_function():
    m = plant()
    m.price = pyo.ExternalFunction(lambda amount: (amount - 5) ** 2)
    m.spot.fix(0)
    found = problem(m, 1 + m.price(m.bought), [m.bought]).evaluate({"T": 0}, {"made": 6})
    assert (found["bought"], found.objective) == pytest.approx((5, 1), abs=1e-4)


def test_the_users_own_solves_with_highs_may_ask_for_any_number_of_threads():
    m, found = plant(), []
    made = problem(m, m.bought + 2 * m.spot)

    def in_turn():
        for _ in range(2):
            found.append(made.evaluate({"T": 0}, {"made": 5}).objective)
            found.append(pyo.SolverFactory("appsi_highs").solve(m, options={"threads": 3}))

    (user := threading.Thread(target=in_turn)).start()  # one in which HiGHS has not run yet
    user.join()
    assert found[::2] == [3, 3] and all(map(pyo.check_optimal_termination, found[1::2]))


def many_periods(count, curvature):
    """Each period's contract gets cheaper after 2 units, and all share a cap."""
    m, periods = plant(), range(count)
    m.contract, m.market = pyo.Var(periods, bounds=(0, 10)), pyo.Var(periods, bounds=(0, 10))
    m.bill = pyo.Var(periods)
    points = {"pw_pts": [0, 2, 10], "f_rule": [0, 8, 12], "pw_constr_type": "EQ"}
    m.tariff = pyo.Piecewise(periods, m.bill, m.contract, **points)
    m.demand.deactivate()
    m.need = pyo.Constraint(periods, rule=lambda m, t: m.contract[t] + m.market[t] >= 1 + t % 8)
    cost = sum(m.bill[t] + 2.5 * m.market[t] + curvature * m.market[t] ** 2 for t in periods)
    return m, cost


def test_many_discounts_that_share_a_cap_are_solved_exactly():
    m, cost = many_periods(24, 0)
    m.cap = pyo.Constraint(expr=sum(m.contract.values()) <= 31)
    found = problem(m, cost, [m.contract, m.market]).evaluate({"T": 0}, {"made": 0})
    # A demand of d saves 2 d - 7 under contract. The cap takes the three of 8, and one of 7.
    assert found.objective == pytest.approx(2.5 * 3 * 36 - 3 * 9 - 7)


def test_many_discounts_with_a_curved_cost_are_improved_one_at_a_time():
    m, cost = many_periods(7, 0.01)
    found = problem(m, cost, [m.contract, m.market]).evaluate({"T": 0}, {"made": 0})
    least = sum(min(2.5 * d + 0.01 * d**2, 7 + d / 2) for d in range(1, 8))
    assert found.objective == pytest.approx(least)


def test_a_slack_that_cannot_keep_a_limit_has_no_value(tmp_path):
    m = plant(upper=2)
    study = gbo.Study(problem(m, m.bought + 2 * m.spot))
    trial = study.tell({"T": 0.5}, {"made": 3})
    assert not trial.feasible and math.isnan(trial.objective) and math.isnan(trial.x["bought"])
    assert trial.reason.startswith("breaks demand; no best value was found for 'bought', 'spot'")
    assert study.problem.evaluate(trial.x, trial.y).violations == {"demand": pytest.approx(1)}
    assert study.tell(trial.x, {"made": 5}).objective == pytest.approx(4)
    again = gbo.Study(study.problem).tell_table(study.history)
    assert [(t.reason, t.note) for t in again] == [(trial.reason, ""), ("", "")]
    assert "could not be made" not in write_report(study, tmp_path / "r.html").read_text("utf-8")


def test_a_limit_that_no_slack_enters_leaves_them_their_values():
    m = plant()
    m.hot = pyo.Constraint(expr=m.T + m.made <= 5)
    trial = gbo.Study(problem(m, m.bought + 2 * m.spot)).tell({"T": 1}, {"made": 5})
    assert (trial.x["bought"], trial.objective, trial.reason) == (3, 3, "breaks hot")


def test_a_failed_search_for_a_slack_never_passes_for_an_answer():
    m = plant()
    made = problem(m, 3 * pyo.ceil(m.bought / 4) + 2.5 * m.spot)
    trial = gbo.Study(made).tell({"T": 0}, {"made": 0})
    assert not trial.feasible and "the solver failed" in trial.reason
    with pytest.raises(gbo.WhiteBoxError, match="no best value was found for 'bought'"):
        made.evaluate({"T": 0}, {"made": 0})


@pytest.mark.parametrize("method", ["bois", gbo.MCBO(samples=4), "sbo"])
def test_predictions_let_the_slack_follow_the_intermediate(method):
    m = plant()
    study = gbo.Study(problem(m, m.T + 2 * m.bought + 3 * m.spot), method, seed=0)
    for T in (0.1, 0.5, 0.9):
        study.tell({"T": T}, {"made": 2 + 3 * T**2})
    for point in ({"T": 0.3}, {"T": 0.3, "bought": 0, "spot": 9}):
        (row,) = study.predict(point).itertuples()
        assert row.objective_mean == pytest.approx(0.3 + 2 * (8 - row.made_mean))
        assert row.objective_std == pytest.approx(2 * row.made_std, rel=0.1)
    found = study.recommend()
    shortfall = 8 - study.predict(found.x).made_mean[0]
    assert (found.x["bought"], found.x["spot"]) == (pytest.approx(shortfall, abs=1e-3), 0)
    assert found.objective == pytest.approx(found.x["T"] + 2 * shortfall, abs=1e-2)


def test_a_search_reaches_an_optimum_whose_slack_lies_on_a_kink():
    m = plant()
    made = problem(m, 50 * m.T + PRICES["a kink"][0](m) + 2.5 * m.spot)
    best = gbo.Study(made, seed=0).optimize(lambda x: {"made": 10 - 10 * math.exp(-3 * x["T"])}, 8)
    T = math.log(1.5) / 3  # where 50 = 2.5 * 30 exp(-3 T)
    assert best.x["bought"] == 2
    assert best.objective == pytest.approx(50 * T + 2 + 2.5 * (6 - 10 / 3), rel=1e-3)


def stepped(points, values, sign, integer=False):
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(0, 10), domain=pyo.Integers if integer else pyo.Reals)
    m.y = pyo.Var()
    m.cost = pyo.Objective(expr=sign * tariff(m, m.T, points, values) + m.y)
    return m


@pytest.mark.parametrize("sign, at_the_steps", [(1, [0, 20, 25]), (-1, [-50, -55, -70])])
def test_a_step_has_the_end_that_the_objective_favours(sign, at_the_steps):
    m = stepped([0, 0, 5, 5, 10, 10], [0, 50, 55, 20, 25, 70], sign)
    study = gbo.Study(copy.deepcopy(gbo.Problem(m, [m.T], [m.y])))
    told = [study.tell({"T": T}, {"y": 0}).objective for T in (0, 5, 10, 1e-6, 6)]
    assert told == pytest.approx([*at_the_steps, sign * 50, sign * 21])
    predicted = study.predict({"T": [0, 5, 10]}).objective_mean
    assert list(predicted) == pytest.approx(at_the_steps, abs=1e-3)


def test_a_limit_can_hold_a_tariff_half_way_up_its_step():
    m = stepped([0, 0, 10], [0, 50, 60], 1)
    m.least = pyo.Constraint(expr=m.bill >= 20 + m.y)
    found = gbo.Problem(m, [m.T], [m.y]).evaluate({"T": 0}, {"y": 1})
    assert found.feasible and found["bill"] == pytest.approx(21)


def test_the_search_finds_the_one_point_without_a_fixed_charge():
    m = stepped([0, 0, 10], [0, 50, 60], 1)
    best = gbo.Study(gbo.Problem(m, [m.T], [m.y]), seed=0).optimize(lambda x: {"y": -3 * x["T"]}, 5)
    assert (best.x["T"], best.objective) == (0, 0)
