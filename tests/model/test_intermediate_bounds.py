"""A bound on an intermediate clips its predictions, until readings break it."""

import html
import math

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.report import write_report
from greybox_bo.study.study import session_of
from tests.plants import line_model, told

METHODS = {"bois": "bois", "opbo": "opbo", "mcbo": gbo.MCBO(samples=4), "sbo": "sbo"}
POINTS = [[0.05], [0.3], [0.55], [0.8], [1.0]]


def model(bounds, cost=lambda m: m.x):
    return line_model(cost, bounds=bounds)


def problem(bounds, cost=lambda m: m.x, noise=0):
    m = model(bounds, cost)
    return gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=noise)])


def square(x):
    return {"y": x["x"] ** 2}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize(("bounds", "sign"), [((0.49, 1), 1), ((0, 0.49), -1)])
def test_the_search_ends_on_a_bound_that_readings_break(method, bounds, sign):
    study = told(problem(bounds, lambda m: sign * m.x), square, POINTS, method)
    assert study.optimize(square, 9).x["x"] == pytest.approx(0.7, abs=0.005)


def test_a_bound_on_one_member_of_an_indexed_child_is_searched_for():
    m = model((0, 1))
    m.z = pyo.Var([0, 1], bounds=lambda _, i: (0, 0.49 if i else None))
    m.cost.expr, m.cost.sense = m.x, pyo.maximize

    def simulate(x):
        return {"y": x["x"], "z[0]": 2 * x["x"], "z[1]": x["x"] ** 2}

    nested = gbo.Problem(m, [m.x], [m.y, gbo.Intermediate(m.z, inputs=[m.y])])
    best = told(nested, simulate, POINTS).optimize(simulate, 9)
    assert best.objective == pytest.approx(0.7, abs=0.005)


def test_predictions_are_clipped_until_a_reading_breaks_the_bound():
    study = told(problem((0.3, 2)), lambda x: {"y": x["x"]}, [[0.4], [0.6], [0.8], [1]])
    assert study.predict({"x": 0.2})["y_mean"].item() == pytest.approx(0.3, abs=1e-3)
    study.tell({"x": 0.1}, {"y": 0.1})
    assert study.predict({"x": 0.2})["y_mean"].item() == pytest.approx(0.2, abs=0.01)
    assert study.recommend().x["x"] == pytest.approx(0.3, abs=0.02)


def test_with_noise_the_best_trial_keeps_the_bound():
    assert told(problem((0.49, 2), noise=0.01), square, POINTS).best.x == {"x": 0.8}


@pytest.mark.parametrize("noise", [0.004, "learn", "auto"])
@pytest.mark.parametrize(("level", "limits"), [(1, []), (1.03, ["y (upper)"])])
def test_noise_alone_makes_no_limit_of_a_bound(noise, level, limits):
    study = told(problem((0, 1), lambda m: -m.y, noise), square, POINTS[:4])
    for error in (0.004, -0.003, 0.006, -0.005, 0.001, -0.004):
        study.tell({"x": 1}, {"y": level + error})
    assert list(study.acquisition_model().acquisition.limit) == limits
    assert study.best.x["x"] == (0.8 if limits else 1)


def test_many_small_misses_break_a_bound_that_one_does_not():
    study = told(problem((0, 1), noise=0.01), square, POINTS[:4])
    for count, limits in ((1, 0), (9, 1)):
        for _ in range(count):
            study.tell({"x": 1}, {"y": 1.025})
        assert len(study.acquisition_model().acquisition.limit) == limits


@pytest.mark.parametrize("cost", [lambda m: m.x + m.y, lambda m: m.x + m.y**0.6])
def test_rounding_at_a_bound_of_zero_is_feasible(cost):
    study = gbo.Study(problem((0, None), cost))
    trial = study.tell({"x": 0.5}, {"y": -1e-17})
    assert (trial.feasible, trial.objective, trial.y) == (True, 0.5, {"y": -1e-17})
    assert study.tell({"x": -1e-17}, {"y": 1}).feasible
    assert not study.tell({"x": 0.4}, {"y": -1e-6}).feasible


def test_noise_beyond_the_end_of_the_equations_is_no_failure():
    study = gbo.Study(problem((0, 1), lambda m: m.x + pyo.sqrt(1 - m.y), noise=0.004))
    trial = study.tell({"x": 0.5}, {"y": 1.004})
    assert (trial.feasible, trial.objective, trial.y) == (False, 0.5, {"y": 1.004})
    assert math.isnan(study.tell({"x": 0.6}, {"y": 1.1}).objective)


def test_a_bound_that_nothing_meets_is_named_once(caplog):
    study = gbo.Study(problem((2, 3)), seed=0)
    study.tell({"x": 1}, {"y": 1})
    assert study.optimize(square, 3) is None
    assert "in 3 of 3, the lower bound 2 of 'y' is broken by 1 or more. If" in caplog.text
    assert study.problem.evaluate({"x": 1}, {"y": 1}).violations == {"y": 1}


def yields(*readings):
    study = gbo.Study(problem((0, 100), noise="auto"), seed=0)
    for i, reading in enumerate([35, 52, 68, 80, 88, 93, 96, 97, *readings]):
        study.tell({"x": i / 12}, {"y": reading})
    return study


@pytest.mark.parametrize("slips", [[953], [-95.3], [953, 971]])
def test_a_reading_far_beyond_its_bound_is_a_likely_slip_and_lifts_nothing(slips, tmp_path, caplog):
    study = yields(*slips)
    said = f"Trial 8 reads {slips[0]} for 'y', far beyond its bound"
    assert said in caplog.text
    assert said in html.unescape(write_report(study, tmp_path / "r.html").read_text("utf-8"))
    assert study.predict({"x": [0.64, 0.66, 0.7]}).y_mean.between(0, 100).all()
    for number in range(8, 8 + len(slips)):
        study.amend(number, y={"y": 95.3})
    assert "likely slip" not in write_report(study, tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("readings, slips", [([104], 0), ([104, 953], 1), ([300, 410, 520], 0)])
def test_readings_that_are_near_or_many_do_lift_the_bound(readings, slips):
    study = yields(*readings)
    assert list(study.acquisition_model().acquisition.limit) == ["y (upper)"]
    with session_of(study).working() as state:
        assert sum("likely slip" in text for text in state.reading_diagnostics()) == slips
