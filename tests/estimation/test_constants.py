"""Unknown constants: their estimates and errors, and a model that none of them fits."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest.examples.reactor_design import reactor_design
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from scipy.optimize import curve_fit

import greybox_bo as gbo
from tests.law_plants import converts, converts_in_second_order, first_order, scattered, told

HOURS, DEMAND = [1, 2, 3, 4, 5, 7], [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]  # Rooney and Biegler's


def with_noise(simulate, std, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: {name: y + std * rng.standard_normal() for name, y in simulate(x).items()}


def line(intercept, slope):
    """y = a + b x."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=-1)
    m.line = pyo.Constraint(expr=m.y == m.a + m.b * m.x)
    m.cost = pyo.Objective(expr=m.y + m.x**2)
    constants = [gbo.Parameter(m.a, std=intercept), gbo.Parameter(m.b, std=slope)]
    return gbo.Problem(m, [m.x], constants, measured=[gbo.Measurement(m.y, noise=0.5)])


def test_two_exact_runs_determine_two_constants(caplog):
    study = told(first_order(), converts, [{"T": 330, "hours": 1}, {"T": 370, "hours": 1}])
    assert study.parameters["estimate"].to_dict() == pytest.approx({"k": 0.8, "E": 4000}, rel=1e-5)
    assert (study.parameters["std"] < 1e-4 * study.parameters["estimate"]).all()
    assert not caplog.records


def test_a_linear_model_has_the_posterior_of_the_textbook():
    x, y, stds = np.array([0.5, 1.0, 3.0]), np.array([1.2, 0.1, -2.9]), np.array([2.0, 0.3])
    study = gbo.Study(line(*stds))
    assert study.parameters.to_numpy().tolist() == [[1, 2.0], [-1, pytest.approx(0.3)]]
    study.tell_table(pd.DataFrame({"x": x, "y": y}))
    design = np.column_stack([np.ones(3), x])
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.diag(stds**-2))
    mean = covariance @ (design.T @ y / 0.25 + np.array([1, -1]) / stds**2)
    errors = np.sqrt(np.diag(covariance))
    assert study.parameters.to_numpy() == pytest.approx(np.column_stack([mean, errors]), rel=1e-5)
    correlation = covariance[0, 1] / errors.prod()
    assert study.parameter_correlations.loc["a", "b"] == pytest.approx(correlation, rel=1e-5)
    predicted, at = study.predict({"x": 2.0}).iloc[0], np.array([1, 2.0])
    assert predicted["y_mean"] == pytest.approx(at @ mean, rel=1e-5)
    assert predicted["objective_std"] == pytest.approx(math.sqrt(at @ covariance @ at), rel=1e-5)


def test_a_parmest_experiment_gives_the_estimates_and_errors_of_least_squares():
    m = RooneyBieglerExperiment({"hour": 1, "y": 8.3}).get_labeled_model()
    m.cost = pyo.Objective(expr=2 * m.hour - m.y)
    study = gbo.Study(gbo.Problem.from_experiment(m))
    study.tell_table(pd.DataFrame({"hour": HOURS, "y": DEMAND}))
    mean, covariance = curve_fit(lambda t, a, k: a * (1 - np.exp(-k * t)), HOURS, DEMAND, [15, 0.5])
    assert list(study.parameters.index) == ["asymptote", "rate_constant"]
    assert study.parameters["estimate"].to_numpy() == pytest.approx(mean, rel=0.003)
    assert study.parameters["std"].to_numpy() == pytest.approx(np.diag(covariance) ** 0.5, rel=0.02)


def test_an_experiment_may_have_params_as_its_inputs():
    data = pd.DataFrame([{"sv": 1, "caf": 1e4, "ca": 4e3, "cb": 1e3, "cc": 2e3, "cd": 1e3}])
    experiment = reactor_design.ReactorDesignExperiment(data, 0)
    with pytest.raises(gbo.ProblemError, match="labels no experiment_inputs"):
        gbo.Problem.from_experiment(experiment)
    problem = gbo.Problem.from_experiment(experiment, {"sv": (1, 2)})

    def simulate(x):
        sv, k1, k2, k3 = x["sv"], 1.0, 2.5, 1e-4
        ca = (math.sqrt((sv + k1) ** 2 + 8 * k3 * sv * 1e4) - sv - k1) / (4 * k3)
        cb = k1 * ca / (sv + k2)
        return {"ca": ca, "cb": cb, "cc": k2 * cb / sv, "cd": k3 * ca**2 / sv}

    study = told(problem, simulate, [{"sv": 1.2}])
    assert study.parameters["estimate"].tolist() == pytest.approx([1.0, 2.5, 1e-4], rel=1e-4)


def test_constants_that_only_act_as_a_product_are_named(caplog):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 4)), pyo.Var()
    m.area, m.U, m.offset = (pyo.Var(bounds=(0.1, 100), initialize=2) for _ in range(3))
    m.duty = pyo.Constraint(expr=m.y == m.area * m.U * m.x + m.offset)
    m.cost = pyo.Objective(expr=m.x**2 - m.y)
    problem = gbo.Problem(m, [m.x], [gbo.Parameter([m.area, m.U, m.offset])], measured=[m.y])
    study = told(problem, lambda x: {"y": 6 * x["x"] + 1}, [{"x": x} for x in (1, 2, 3, 4)])
    assert study.parameter_correlations.loc["area", "U"] < -0.99
    assert "cannot tell 'area' and 'U' apart" in caplog.text
    assert "offset" not in caplog.text
    assert study.recommend().x["x"] == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("noise", ["auto", 0.0, 0.002])
def test_a_wrong_model_is_named_and_does_not_stop_the_search(noise, caplog):
    points, others = scattered(14), scattered(20, seed=1)
    study = told(first_order(noise=noise), converts_in_second_order, points)
    assert study.remaining_gain() == math.inf
    assert (
        "The model looks wrong: no values of the parameters can meet the readings of 'X'"
        in caplog.text
    )
    predicted = study.predict(others)
    errors = predicted["X_mean"] - [converts_in_second_order(x)["X"] for x in others]
    assert (errors.abs() < 2 * predicted["X_std"]).mean() >= 0.85
    assert study.best.y == converts_in_second_order(study.best.x)


@pytest.mark.parametrize("noise", ["auto", "learn", 0.01])
def test_noise_is_no_wrong_model(noise, caplog):
    study = told(first_order(noise=noise), with_noise(converts, 0.01), scattered(14) * 2)
    assert study.remaining_gain() < math.inf
    assert "looks wrong" not in caplog.text
    assert ("taken to be noisy" in caplog.text) == (noise == "auto")
    found = study.parameters
    assert (abs(found["estimate"] - [0.8, 4000]) < 3 * found["std"]).all()
    assert (found["std"] < 0.03 * found["estimate"]).all()
    assert study.best.from_model == ("cost",)
    assert study.best.y["X"] == pytest.approx(converts(study.best.x)["X"], abs=0.005)


def test_a_law_with_the_wrong_formula_as_its_prior_meets_the_readings(caplog):
    m = pyo.ConcreteModel()
    m.T, m.hours = pyo.Var(bounds=(320, 380)), pyo.Var(bounds=(0.2, 3))
    m.k, m.X = pyo.Var(bounds=(0.01, 10), initialize=0.3), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=100 * (1 - m.X) + 8 * m.hours + 0.008 * (m.T - 320) ** 2)
    formula = 1 - pyo.exp(-m.k * pyo.exp(2500 * (1 / 350 - 1 / m.T)) * m.hours)
    law = gbo.Law(
        "batch", {"T": m.T, "hours": m.hours}, {"X": gbo.Intermediate(m.X, prior=formula)}
    )
    problem = gbo.Problem(m, [m.T, m.hours], [law, gbo.Parameter(m.k)])
    at = {"T": 350, "hours": 1}
    assert gbo.Study(problem).predict_law("batch", at)["X_mean"][0] == pytest.approx(
        1 - math.exp(-0.3)
    )
    study = told(problem, converts_in_second_order, scattered(14))
    assert study.predict_law("batch", at)["X_mean"][0] == pytest.approx(0.8 / 1.8, abs=0.003)
    assert "looks wrong" not in caplog.text


def test_a_run_without_a_solution_at_the_first_guess_is_learned_from():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var()
    m.head = pyo.Var(bounds=(0, 20), initialize=2)
    m.valve = pyo.Constraint(expr=m.y == pyo.sqrt(m.head - m.x))
    m.cost = pyo.Objective(expr=-m.x * m.y)
    problem = gbo.Problem(m, [m.x], [gbo.Parameter(m.head)], measured=[m.y])
    study = gbo.Study(problem)
    assert study.tell({"x": 6}, {"y": 2}).objective == -12
    study.tell({"x": 1}, {"y": 3})
    assert study.parameters["estimate"]["head"] == pytest.approx(10, rel=1e-5)
    assert study.best.number == 0


def test_an_error_of_the_users_function_leaves_the_study_readable(caplog):
    def duty(U, x):
        if x > 3:
            raise KeyError("beyond the table")
        return U * x

    m = pyo.ConcreteModel()
    m.x, m.y, m.U = pyo.Var(bounds=(0, 4), initialize=1), pyo.Var(), pyo.Var(initialize=2)
    m.table = pyo.ExternalFunction(duty)
    m.duty = pyo.Constraint(expr=m.y == m.table(m.U, m.x))
    m.cost = pyo.Objective(expr=-m.y)
    problem = gbo.Problem(m, [m.x], [gbo.Parameter(m.U)], measured=[m.y])
    study = told(problem, lambda x: {"y": 5 * x["x"]}, [{"x": 3.5}, {"x": 2}])
    assert study.history["y"].tolist() == [17.5, 10]
    assert study.parameters["estimate"]["U"] == pytest.approx(5)
    assert "has no solution at trial 0" in caplog.text
