"""BOIS against closed forms, and end to end."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

import greybox_bo as gbo
from flowsheets import photobioreactor
from tests.plants import REACTOR_OPTIMUM, reactor, reactor_model, run_reactor, told

POINTS = np.random.default_rng(0).uniform(0.5, 2, (7, 2))


def two_outputs(x):
    return {"p": 2 + np.sin(3 * x["a"]), "q": x["a"] * x["b"]}


def through_a_state(p_bounds=(None, None)):
    """f = a p^2 + exp(q / 2), with the exponential in a state."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0.5, 2)), pyo.Var(bounds=(0.5, 2))
    m.p, m.q, m.z = pyo.Var(bounds=p_bounds), pyo.Var(), pyo.Var()
    m.state = pyo.Constraint(expr=m.z == pyo.exp(m.q / 2))
    m.f = pyo.Objective(expr=m.a * m.p**2 + m.z)
    return gbo.Problem(m, [m.a, m.b], [gbo.Intermediate(m.p, transform="none"), m.q])


def test_jacobian_and_lower_bound_match_the_closed_form():
    study = told(through_a_state(), two_outputs, POINTS, gbo.BOIS(kappa=2))
    m = study.acquisition_model()
    a, p, q = m.a.value, m.p.value, m.q.value
    expected = {"p": 2 * a * p, "q": np.exp(q / 2) / 2}
    assert m.acquisition.sensitivity.jacobian.extract_values() == pytest.approx(expected)
    at = study.predict({"a": a, "b": m.b.value}).iloc[0]
    std = np.hypot(expected["p"] * at.p_std, expected["q"] * at.q_std)
    assert pyo.value(m.acquisition.objective) == pytest.approx(a * p**2 + np.exp(q / 2) - 2 * std)


def test_predictions_are_those_of_a_gp_on_its_own():
    study = told(through_a_state(), two_outputs, POINTS)
    gp = gbo.GaussianProcess(input_bounds=[(0.5, 2)] * 2, positive_inputs=[True, True])
    gp.fit(POINTS, POINTS.prod(axis=1))
    new = pd.DataFrame({"b": [0.6, 1.9], "a": [1.0, 0.7]}, index=["u", "v"])
    predicted = study.predict(new)
    assert list(predicted.index) == ["u", "v"]
    expected = gp.predict(new[["a", "b"]], return_std=True)
    np.testing.assert_allclose(predicted[["q_mean", "q_std"]].T, expected, rtol=1e-6)


def test_a_mean_beyond_its_bound_is_clipped_and_keeps_its_variance():
    points = [(0.9, 1), (1.1, 1), (1.3, 1), (1.4, 1)]
    free, bounded = (
        told(through_a_state(bounds), two_outputs, points).predict({"a": 1.6, "b": 1}).iloc[0]
        for bounds in [(None, None), (1.1, None)]
    )
    assert free.p_mean < 1.05
    assert (bounded.p_mean, bounded.p_std) == pytest.approx((1.1, free.p_std))
    assert bounded.objective_mean == pytest.approx(1.6 * 1.1**2 + np.exp(free.q_mean / 2))


def test_the_suggestion_beats_a_fine_grid():
    study = told(through_a_state(), two_outputs, POINTS, gbo.BOIS(kappa=2))
    axis = np.linspace(0.5, 2, 120)
    grid = pd.DataFrame([(a, b) for a in axis for b in axis], columns=["a", "b"])
    bound = lambda at: at.objective_mean - 2 * at.objective_std  # noqa: E731
    best_on_grid = bound(study.predict(grid)).min()
    assert bound(study.predict(study.ask())).iloc[0] <= best_on_grid + 1e-6


def test_the_model_holds_grey_boxes_and_belongs_to_the_caller():
    study = told(through_a_state(), two_outputs, POINTS)
    m = study.acquisition_model()
    assert len(list(m.component_data_objects(ExternalGreyBoxBlock))) == 2
    start = {"a": m.a.value, "b": m.b.value}
    m.mine = pyo.Constraint(expr=m.a + m.b >= 3.5)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    assert m.a.value + m.b.value >= 3.5 - 1e-6 > sum(start.values())
    assert study.ask() == start


def test_the_first_example_finds_its_optimum_and_leaves_the_model_alone(capfd):
    m = reactor_model()
    study = gbo.Study(gbo.Problem(m, [m.T, m.tau], [m.conversion]), seed=0)
    study.optimize(run_reactor, budget=15)
    assert study.best.objective == pytest.approx(REACTOR_OPTIMUM, rel=1e-3)
    assert [c.name for c in m.component_objects()] == ["T", "tau", "conversion", "cost"]
    assert (m.T.value, m.conversion.bounds, m.cost.active) == (None, (0, 1), True)
    assert capfd.readouterr() == ("", "")


def test_the_photobioreactor_plant():
    study = gbo.Study(photobioreactor.problem(), seed=0)
    study.optimize(photobioreactor.simulate, budget=25)
    assert study.best.objective == pytest.approx(6.0667, rel=1e-3)


def test_a_second_call_continues_to_the_new_budget():
    study, whole = gbo.Study(reactor(), seed=3), gbo.Study(reactor(), seed=3)
    for budget in (3, 3, 6):
        study.optimize(run_reactor, budget)
        assert len(study.history) == budget
    whole.optimize(run_reactor, 6)
    pd.testing.assert_frame_equal(study.history, whole.history)
