"""Which steps exploit, which explore, and how far they go."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from benchmarks import reactor_series
from greybox_bo.optimise.solver import Solver
from tests.plants import (
    CORNER,
    box_model,
    line_model,
    proposal,
    run_slope,
    sampled,
    told,
    unit_square,
)

# Around the bottom of `run_cone`, which is the first.
AROUND = [(0.5, 0.5), (0.4, 0.5), (0.6, 0.5), (0.5, 0.4), (0.5, 0.6), (0.1, 0.1), (0.9, 0.9)]


def run_cone(x):
    return {"y": 1 + math.hypot(x["x[0]"] - 0.5, x["x[1]"] - 0.5)}


def posed(study):
    return proposal(study).result.subproblem


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo", "sbo"])
@pytest.mark.parametrize("count", [5, 6])
def test_a_gain_that_the_model_is_sure_of_is_taken_anywhere_in_the_box(count, method):
    study = told(unit_square(), run_slope, CORNER[:count], method)
    assert posed(study).kappa == 0
    assert list(study.ask().values()) == [1, 1]


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo", "sbo"])
def test_without_one_a_step_explores_a_little_beyond_the_nearest_points(method):
    point, result, *_ = proposal(told(unit_square(), run_cone, AROUND, method))
    assert (result.subproblem.kappa, result.subproblem.radius) == (1, pytest.approx(0.14))
    assert 1e-3 < abs(point - 0.5).max() < 0.14 + 1e-9


def test_a_gain_that_is_small_beside_its_deviation_is_not_taken():
    m = line_model(lambda m: m.y - 0.01 * m.x)
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=0.5)])
    study = sampled(problem, lambda x: 1.0, [0, 0.1, 0.2, 0.3])
    far = study.predict({"x": 1}).iloc[0]
    assert 0 < study.best.objective - far["objective_mean"] < 0.1 * far["objective_std"]
    assert study.ask()["x"] <= 0.5


@pytest.mark.parametrize("points", [AROUND * 2, AROUND * 3, [*AROUND, AROUND[0]], AROUND[::-1]])
def test_neither_repeats_nor_the_order_of_the_trials_change_the_step(points):
    once, other = (posed(told(unit_square(), run_cone, p)) for p in (AROUND, points))
    assert (other.kappa, other.radius) == (once.kappa, pytest.approx(once.radius))


def test_a_lab_that_runs_each_point_twice_gets_as_far_with_each_point():
    study = gbo.Study(unit_square(), seed=0)
    for _ in range(14):
        x = study.ask()
        for _ in range(2):
            study.tell(x, {"y": 2 - math.exp(-3 * math.dist(x.values(), (0.3, 0.6)) ** 2)})
    assert study.best.objective < 1 + 1e-4


def test_a_gain_that_a_pending_point_will_bring_is_not_sought_again():
    m = line_model()
    study = sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: (x - 0.4) ** 2, [0, 0.1, 0.7, 0.9, 1])
    assert study.ask()["x"] == pytest.approx(0.4, abs=0.01)
    assert posed(study).kappa > 0


def test_under_noise_the_trust_region_lies_around_the_best_trial_and_not_a_lucky_reading():
    m = line_model()
    study = gbo.Study(gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=0.1)]), seed=0)
    for x in np.linspace(0, 1, 41).tolist():
        study.tell({"x": x}, {"y": -0.05 if x == 0.75 else (x - 0.2) ** 2})
    assert study.best.x["x"] == pytest.approx(0.2, abs=0.1)
    assert study.ask()["x"] == pytest.approx(study.best.x["x"], abs=0.05)


@pytest.mark.parametrize("noise, radius", [(1e-5, 0.02), (2e-3, 0.14), (0.05, 0.2)])
def test_runs_too_close_to_show_a_slope_through_their_noise_shrink_no_trust_region(noise, radius):
    """The readings deviate by 0.2, so 2e-3 is a hundredth of that, and its root a tenth."""
    m = box_model((0, 1), (0, 1))
    cluster = [(0.5 + a, 0.5 + b) for a in (-0.01, 0, 0.01) for b in (-0.01, 0, 0.01)]
    far = [(a, b) for a in (0.2, 0.8) for b in (0.2, 0.8)]
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=noise, transform="none")])
    subproblem = posed(told(problem, run_cone, cluster + far))
    assert (subproblem.kappa, subproblem.radius) == (2, pytest.approx(radius, rel=0.05))


def test_with_nothing_to_gain_nearby_a_step_goes_to_a_gap_in_the_data():
    m = line_model()
    found = proposal(sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: x, [0, 0.01, 0.1, 0.2, 1]))
    assert found.has_converged and 0.4 < found.point[0] < 0.8


def test_it_leaves_a_trust_region_in_which_all_has_been_tried():
    m = line_model()
    problem = gbo.Problem(m, [gbo.Decision(m.x, step=0.1)], [m.y])
    assert sampled(problem, lambda x: x, [0, 0.1, 0.2, 0.3]).ask()["x"] > 0.35


@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_has_converged_leaves_its_local_minimum(seed):
    def wells(x):
        point = np.array(list(x.values()))
        near, far = (((point - centre) ** 2).sum() for centre in (0.2, 0.8))
        return {"y": -np.exp(-near / 0.05) - 2 * np.exp(-far / 0.05)}

    study = gbo.Study(unit_square(), seed=seed)
    for point in [*CORNER, (0.2, 0.2), (0.2001, 0.2)]:
        x = {"x[0]": point[0], "x[1]": point[1]}
        study.tell(x, wells(x))
    assert study.optimize(wells, 30).objective < -1.5


def test_a_search_that_has_converged_finds_another_optimum_of_the_white_box():
    """The rates are soon known, but few starts lead to the best place for the recycle."""
    study = gbo.Study(reactor_series.problem(), seed=1)
    best = study.optimize(reactor_series.simulate, 9)
    assert best.objective == pytest.approx(reactor_series.OPTIMUM, rel=1e-3)


# Choices, steps and black boxes leave the rest as it is


def with_a_choice(surcharge, is_learned):
    m = box_model((0, 1), (0, 1))
    m.option = pyo.Var(["plain", "other"], domain=pyo.Binary)
    m.cost.expr = m.y + surcharge * m.option["other"]
    y = gbo.Intermediate(m.y, [m.x, m.option] if is_learned else [m.x])
    study = gbo.Study(gbo.Problem(m, [m.x, gbo.Choice(m.option)], [y]), seed=0)
    for a, b in AROUND:
        study.tell(x := {"x[0]": a, "x[1]": b, "option": "plain"}, run_cone(x))
    return study


@pytest.mark.parametrize("is_learned", [False, True])
def test_a_choice_keeps_the_trust_region_of_the_other_decisions(is_learned):
    assert posed(with_a_choice(10, is_learned)).radius == pytest.approx(0.14)


def test_the_predicted_optimum_of_another_option_is_tried_however_unsure_it_is():
    study = with_a_choice(0, is_learned=True)
    lead = study.predict({"x[0]": 0.5, "x[1]": 0.5, "option": "other"}).iloc[0]
    study = with_a_choice(0.999 - lead["y_mean"], is_learned=True)
    assert lead["y_std"] > 0.02 and posed(study).kappa == 0
    assert study.ask()["option"] == "other"


@pytest.mark.parametrize("step, is_repeated", [(None, True), (0.5, False)])
def test_a_noisy_run_is_repeated_unless_every_decision_has_a_step(step, is_repeated):
    m = box_model((0, 1), (0, 1))
    decisions = [gbo.Decision(m.x[0], step=0.5), gbo.Decision(m.x[1], step=step)]
    problem = gbo.Problem(m, decisions, [gbo.Intermediate(m.y, noise=0.1)])
    study = told(problem, run_slope, [(0, 0), (0, 1), (1, 0), (0.5, 0.5), (1, 1)])
    assert (list(study.ask().values()) == [1, 1]) == is_repeated


def test_declaring_a_black_box_changes_neither_the_formula_nor_the_step():
    m = box_model((0, 1), (0, 1))
    plain = told(unit_square(), run_cone, AROUND)
    boxed = told(gbo.Problem(m, [m.x], [gbo.BlackBox("unit", [m.x], [m.y])]), run_cone, AROUND)
    block = boxed.acquisition_model().acquisition
    assert pyo.value(block.objective) == pytest.approx(pyo.value(block.mean - block.std), rel=1e-12)
    assert boxed.ask() == pytest.approx(plain.ask())


def test_a_deviation_that_explodes_draws_no_step():
    """Near x = 0.6 the cost is huge, and so is its slope in y."""
    m = line_model(lambda m: (m.x - 0.5) ** 2 + m.y**2 * (1 + 1e-3 / ((m.x - 0.6) ** 2 + 1e-10)))
    wavy = lambda x: 0.1 + 0.05 * math.sin(20 * x)  # noqa: E731
    study = sampled(gbo.Problem(m, [m.x], [m.y]), wavy, [0, 0.2, 0.35, 0.5, 0.8, 1])
    assert all(abs(x["x"] - 0.6) > 0.005 for x in study.ask_batch(3))


def test_an_unsure_optimum_within_reach_is_run_if_exploring_would_only_creep(monkeypatch):
    monkeypatch.setattr(Solver, "deviation", lambda *_: 1e6)
    m = line_model()
    cluster = [0.5, 0.502, 0.504, 0.9, 1]
    study = sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: (x - 0.4) ** 2, cluster)
    assert study.ask()["x"] == pytest.approx(0.4, abs=0.01)


def test_on_a_plateau_the_search_still_moves_far():
    m = line_model(lambda m: 1e-3 * m.x - m.y)
    study = sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: 0.0, [0, 0.1])
    study.optimize(lambda x: {"y": max(0.1 - abs(x["x"] - 0.7), 0.0)}, 16)
    assert study.best.y["y"] > 0


# Limits


def test_while_nothing_is_feasible_the_search_closes_in_on_the_least_violation():
    m = box_model((0, 1), (0, 1))
    m.cost.expr, m.limit = -m.x[0] - m.x[1], pyo.Constraint(expr=m.y <= 0)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]), seed=0)
    study.optimize(lambda x: {"y": math.cosh(3 * math.dist(x.values(), (0.3, 0.2)))}, 16)
    assert study.history["y"].min() < 1.001


@pytest.mark.parametrize("noise, deviations", [(0.05, 1), (0, 0.25)])
def test_a_step_keeps_further_inside_a_limit_that_is_read_with_noise(noise, deviations):
    m = line_model(lambda m: -m.x)
    m.limit = pyo.Constraint(expr=m.y <= 0.5)
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=noise)])
    study = sampled(problem, lambda x: math.sin(1.5 * x), [0, 0.1, 0.7, 1])
    there = study.predict(study.ask()).iloc[0]
    assert (0.5 - there["y_mean"]) / there["y_std"] == pytest.approx(deviations, abs=0.1)


def test_limits_that_span_many_decades_are_met_closely():
    def margins(T, flow):
        return {"heat": 0.05 * flow * math.exp(0.25 * (T - 300)) - 20}

    def profit(T, flow):
        return flow * (1 - pyo.exp((285 - T) / 20))

    m = pyo.ConcreteModel()
    m.T, m.flow, m.heat = pyo.Var(bounds=(290, 420)), pyo.Var(bounds=(0, 50)), pyo.Var()
    m.cool = pyo.Constraint(expr=m.heat <= 0)
    m.profit = pyo.Objective(expr=profit(m.T, m.flow), sense=pyo.maximize)
    best = gbo.Study(gbo.Problem(m, [m.T, m.flow], [m.heat]), seed=0).optimize(
        lambda x: margins(**x), 22
    )
    assert best.objective == pytest.approx(profit(300 + 4 * math.log(8), 50), rel=2e-3)


def test_an_offset_of_the_model_at_the_best_point_hides_no_gain():
    """Rounding the clip at 0 lifts the root's prediction above the best reading."""
    m = line_model(lambda m: pyo.sqrt(m.y), bounds=(0, None))
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, transform="none")])
    study = sampled(problem, lambda x: (x - 0.4) ** 2, [0, 0.2, 0.4003, 0.7, 1])
    assert study.predict({"x": 0.4003})["objective_mean"][0] > 1.2 * study.best.objective
    assert study.ask()["x"] == pytest.approx(0.4, abs=2e-4)
