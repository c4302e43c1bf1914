"""`recommend()` and `remaining_gain()`, against optima that are known in closed form."""

import itertools
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import greybox_bo as gbo
from greybox_bo.analysis.deviations import plausible_deviations
from tests.plants import (
    REACTOR_OPTIMUM,
    hybrid_model,
    line_model,
    reactor,
    run_reactor,
    sampled,
    told,
)

GRID = list(itertools.product((330, 365, 400), (2, 6, 11, 18)))
LINE = pd.DataFrame({"x": np.linspace(0, 1, 2001)})


def line(cost, *, limit=None, bounds=(None, None), sense=pyo.minimize, caution=None, **settings):
    """One decision x in (0, 1), and one intermediate y."""
    m = line_model(cost, bounds=bounds, sense=sense)
    if limit:
        m.limit = pyo.Constraint(expr=limit(m))
    intermediate = gbo.Intermediate(m.y, **{"transform": "none", "noise": 0} | settings)
    return gbo.Problem(m, [m.x], [intermediate], caution=caution)


def deviations(study):
    """By how many its GPs may be off, which test_deviations.py checks."""
    return plausible_deviations(hybrid_model(study))


def wave(x):
    return math.sin(7 * x)


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo", "sbo"])
def test_the_recommendation_beats_every_trial_of_a_grid(method):
    study = told(reactor(), run_reactor, GRID, method)
    found = study.recommend()
    truth = study.problem.evaluate(found.x, run_reactor(found.x)).objective
    assert truth - REACTOR_OPTIMUM < (study.best.objective - REACTOR_OPTIMUM) / 4
    assert found.objective == pytest.approx(truth, abs=3 * found.std)
    assert study.remaining_gain() >= 0.9 * (study.best.objective - REACTOR_OPTIMUM)


@pytest.mark.parametrize("xs", [(0.3,), (0, 0.3, 0.6, 1)])
def test_decisions_that_no_intermediate_sees_are_optimised_too(xs):
    m = pyo.ConcreteModel()
    m.x, m.z, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 5)), pyo.Var()
    m.n = pyo.Var(bounds=(1, 9), domain=pyo.Integers)
    m.profit = pyo.Objective(expr=m.y - (m.z - 2) ** 2 - (m.n - 6.2) ** 2, sense=pyo.maximize)
    problem = gbo.Problem(m, [m.x, m.z, m.n], [gbo.Intermediate(m.y, inputs=[m.x])])
    study = told(problem, lambda x: {"y": 1 + x["x"]}, [(x, 5, 1) for x in xs])
    found = study.recommend()
    assert found.x == pytest.approx({"x": max(xs), "z": 2, "n": 6}, abs=0.01)
    assert isinstance(found.x["n"], int)
    assert found.objective == pytest.approx(1 + max(xs) - 0.04, abs=0.01)


@pytest.mark.parametrize("caution, kept", [(None, 0.95), (0.99, 0.99), (0.7, 0.7)])
def test_the_recommendation_keeps_a_margin_from_an_uncertain_limit(caution, kept):
    problem = line(lambda m: -m.x, limit=lambda m: m.y <= 0.5, noise=0.05, caution=caution)
    study = sampled(problem, lambda x: x, np.linspace(0, 1, 9))
    at = study.predict(study.recommend().x).iloc[0]
    assert stats.norm.cdf(0.5, at["y_mean"], at["y_std"]) == pytest.approx(kept, abs=0.005)


def test_the_recommendation_is_one_that_the_equipment_can_set():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=(m.y - 0.62) ** 2)
    problem = gbo.Problem(m, [gbo.Decision(m.x, step=0.1)], [m.y])
    assert sampled(problem, lambda x: x, (0, 0.2, 0.4, 0.8, 1)).recommend().x == {"x": 0.6}


def test_an_exact_trial_on_the_limit_is_recommended_as_it_is():
    study = sampled(line(lambda m: -m.x, limit=lambda m: m.y <= 0.5), lambda x: x, (0, 0.2, 0.5, 1))
    assert study.recommend().x == {"x": 0.5}


def test_a_root_that_is_only_guessed_at_is_not_recommended():
    """The GP's mean crosses zero in the wide gap, where y is all but unknown."""
    xs, ys = (0, 0.15, 0.3, 0.45, 1), (2.0, 0.1, 1.9, 1.2, -2.0)
    study = sampled(line(lambda m: m.y**2), dict(zip(xs, ys, strict=True)).get, xs)
    at = study.predict(study.recommend().x).iloc[0]
    assert at["y_mean"] ** 2 + at["y_std"] ** 2 <= 2 * study.best.objective


def test_a_region_that_fails_is_neither_recommended_nor_hoped_for():
    study = sampled(line(lambda m: 10 - m.y), lambda x: x, (0, 0.2, 0.4, 0.5, 0.55))
    for x in (0.6, 0.65, 0.7, 0.8, 0.9, 1):
        study.tell_failure({"x": x})
    assert 0.5 <= study.recommend().x["x"] < 0.6
    assert study.remaining_gain() < 0.15


def test_without_a_feasible_trial_the_model_may_still_know_a_point():
    problem = line(lambda m: m.x, limit=lambda m: (0.4, m.y, 0.6))
    study = sampled(problem, lambda x: x, (0, 0.1, 0.3, 0.7, 0.9, 1))
    assert 0.4 <= study.recommend().x["x"] < 0.5
    assert study.remaining_gain() == math.inf


def test_nothing_to_recommend_is_an_error_with_a_way_out():
    problem = line(lambda m: m.x, limit=lambda m: m.y >= 50)
    with pytest.raises(gbo.StudyError, match="Tell one first"):
        gbo.Study(problem).recommend()
    with pytest.raises(gbo.StudyError, match="relax the limits"):
        sampled(problem, lambda x: x, (0, 0.3, 0.6, 1)).recommend()


@pytest.mark.parametrize("sign, sense", [(1, pyo.minimize), (-1, pyo.maximize)])
def test_the_gain_of_a_linear_objective_is_its_confidence_bound(sign, sense):
    xs = (0, 0.15, 0.3, 0.45, 0.9, 1)
    study = sampled(line(lambda m: sign * (3 * m.y + m.x), sense=sense), wave, xs)
    at = study.predict(LINE)
    least = (sign * at["objective_mean"] - deviations(study)[0] * at["objective_std"]).min()
    assert study.remaining_gain() == pytest.approx(sign * study.best.objective - least, rel=1e-3)


def test_independent_uncertainties_add_in_squares():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(range(4))
    m.cost = pyo.Objective(expr=sum(m.y.values()))
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, transform="none", noise=0)])
    xs = (0, 0.15, 0.3, 0.45, 0.9, 1)
    study = told(
        problem,
        lambda x: {f"y[{i}]": math.sin((1 + 2 * i) * x["x"]) for i in range(4)},
        [[x] for x in xs],
    )
    at = study.predict(LINE)
    mean, std = (at[[f"y[{i}]_{kind}" for i in range(4)]].to_numpy() for kind in ("mean", "std"))
    assert np.ptp(deviations(study)) > 0.5
    least = (mean.sum(axis=1) - np.linalg.norm(deviations(study) * std, axis=1)).min()
    assert study.remaining_gain() == pytest.approx(study.best.objective - least, rel=1e-3)


@pytest.mark.parametrize(
    "problem", [line(lambda m: 5 + m.y**2), line(lambda m: 5 + m.y, bounds=(0, None))]
)
def test_the_gain_stops_at_what_the_white_box_allows(problem):
    study = sampled(problem, lambda x: 1.1 + wave(x), (0, 0.2, 0.55, 1))
    assert study.remaining_gain() == pytest.approx(study.best.objective - 5, rel=1e-3)


def test_the_gain_includes_points_that_only_may_be_feasible():
    xs = (0, 0.15, 0.3, 0.9, 1)
    study = sampled(line(lambda m: -m.x, limit=lambda m: m.y <= 0.5), lambda x: x + wave(x) / 9, xs)
    at = study.predict(LINE)
    furthest = LINE["x"][at["y_mean"] - deviations(study)[0] * at["y_std"] <= 0.5].max()
    assert furthest > LINE["x"][at["y_mean"] <= 0.5].max() + 0.01
    assert study.remaining_gain() == pytest.approx(furthest - 0.3, abs=2e-3)


def test_in_a_recycle_an_error_does_not_widen_itself():
    """A unit turns its inlet into y, of which the share x comes back."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.inlet = pyo.Var(bounds=(0, 0.4)), pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.mixer, m.cost = pyo.Constraint(expr=m.inlet == 1 + m.x * m.y), pyo.Objective(expr=-m.y)
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, [m.inlet], transform="none", noise=0)])

    def steady(unit, x, error=0.0):
        return optimize.brentq(lambda y: unit(1 + x * y) + error - y, 0.5, 2)

    xs = (0, 0.07, 0.14, 0.21, 0.28, 0.35)
    study = sampled(problem, lambda x: steady(lambda u: 1 + 0.1 * math.sin(7 * u - 2), x), xs)
    gp, k = hybrid_model(study).gps["y"], deviations(study)[0]

    def mean(u):
        return gp.predict([[u]])[0]

    error = k * gp.predict([[1 + 0.4 * steady(mean, 0.4)]], return_std=True)[1][0]
    expected = steady(mean, 0.4, error) + study.best.objective
    assert study.remaining_gain() == pytest.approx(expected, rel=1e-3)


def test_the_gain_finds_a_deeper_well_far_from_the_best_trial():
    m = pyo.ConcreteModel()
    m.x, m.z, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(range(8), bounds=(0, 1)), pyo.Var()

    def well(centre):
        return pyo.exp(-2 * sum((z - centre) ** 2 for z in m.z.values()))

    m.cost = pyo.Objective(expr=m.y - well(0.1) - 1.2 * well(0.8))
    problem = gbo.Problem(m, [m.x, m.z], [gbo.Intermediate(m.y, [m.x])])
    study = told(problem, lambda x: {"y": x["x"]}, [[x, *[0.1] * 8] for x in np.linspace(0, 1, 6)])
    assert study.remaining_gain() == pytest.approx(0.2, abs=0.01)


def test_the_gain_is_unknown_until_the_points_span_the_inputs():
    assert gbo.Study(reactor()).remaining_gain() == math.inf
    assert told(reactor(), run_reactor, [(400, 19), (399, 20)] * 3).remaining_gain() == math.inf


def test_nothing_is_left_to_gain_once_every_point_is_known():
    m = pyo.ConcreteModel()
    m.on, m.off, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary), pyo.Var()
    m.one, m.cost = pyo.Constraint(expr=m.on + m.off == 1), pyo.Objective(expr=m.y)
    problem = gbo.Problem(m, [m.on, m.off], [m.y])
    study = told(problem, lambda x: {"y": 3 + x["on"]}, [(0, 1), (1, 0)])
    assert study.remaining_gain() < 0.01
    assert study.recommend().x == {"on": 0, "off": 1}


def test_pending_points_are_no_knowledge():
    study = sampled(line(lambda m: m.y), wave, (0, 0.15, 0.3, 0.45, 0.9, 1))
    before = study.remaining_gain()
    study.ask_batch(3)
    assert study.remaining_gain() == pytest.approx(before, rel=0.02)


def test_looking_changes_neither_the_file_nor_the_next_point(tmp_path):
    file = tmp_path / "study.db"
    study = told(reactor(), run_reactor, GRID[::2], storage=file)
    stored = file.read_bytes()
    seen = study.recommend(), study.remaining_gain()
    study.recommend().x.clear()
    assert file.read_bytes() == stored
    reopened = gbo.Study(reactor(), storage=file)
    assert (reopened.recommend(), reopened.remaining_gain()) == seen
    assert study.recommend() == seen[0]
    assert study.ask() == told(reactor(), run_reactor, GRID[::2]).ask()
