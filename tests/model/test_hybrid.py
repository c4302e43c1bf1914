"""The hybrid model: one fit for each revision, predictions, and no change once it is made."""

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.study.study import session_of
from tests.plants import hybrid_model, line_model, reactor, run_reactor, sampled, told

POINTS = np.array([[0.35], [0.8]])


def scaled():
    """The cost is 3 y + x, and a limit holds z = 2 y."""
    m = line_model(lambda m: 3 * m.y + m.x)
    m.z = pyo.Var()
    m.double, m.limit = pyo.Constraint(expr=m.z == 2 * m.y), pyo.Constraint(expr=5 * m.z <= 100)
    return sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: np.sin(5 * x), [0, 0.2, 0.5, 1])


def test_a_prediction_has_the_objective_the_limits_and_any_state():
    model = hybrid_model(scaled())
    white = model.problem.white
    (z,) = white.compiled.slots([white.model.z])
    mean, std = model.gps["y"].predict(POINTS, return_std=True)
    at = model.predict(POINTS, [z])
    assert at.objectives[:, 0] == pytest.approx(3 * mean + POINTS[:, 0])
    assert at.values[:, z] == pytest.approx(2 * mean)
    assert at.stds == pytest.approx(np.outer(std, [3, 10, 2]))


def test_a_sample_moves_each_gp_by_so_many_deviations():
    model = hybrid_model(scaled())
    mean, std = model.gps["y"].predict(POINTS, return_std=True)
    samples = model.sample(POINTS, np.array([[0.0], [-2.0]]))
    assert samples[:, :, 1] == pytest.approx(np.transpose([mean, mean - 2 * std]))


def test_fantasies_keep_the_mean_remove_the_doubt_and_leave_the_model_as_it_was():
    model = hybrid_model(scaled())
    before = model.predict(POINTS)
    fantasised = model.with_fantasies({"y": POINTS[:1]}).predict(POINTS)
    assert fantasised.objectives == pytest.approx(before.objectives)
    assert fantasised.stds[0, 0] < 1e-3 * before.stds[0, 0]
    assert model.predict(POINTS).stds.tolist() == before.stds.tolist()


def test_an_earlier_model_predicts_as_it_did_after_the_study_has_gone_on():
    study = scaled()
    before = (model := hybrid_model(study)).predict(POINTS).objectives
    study.tell({"x": 0.8}, {"y": np.sin(4)})
    assert hybrid_model(study).predict(POINTS).objectives[1, 0] != pytest.approx(before[1, 0])
    assert model.predict(POINTS).objectives.tolist() == before.tolist()


def test_all_reads_and_the_next_step_share_one_fit(monkeypatch):
    study = told(reactor(), run_reactor, [(330, 2), (390, 18), (350, 12), (380, 4)])
    fits, fit = [], gbo.GaussianProcess.fit
    monkeypatch.setattr(gbo.GaussianProcess, "fit", lambda *a, **k: fits.append(k) or fit(*a, **k))
    assert study.best and study.recommend() and study.remaining_gain() > 0
    with session_of(study).working() as state:
        assert state.search_diagnostics() == []
    study.predict({"T": 340, "tau": 5})
    study.ask()
    assert len(fits) == 1


def test_a_fit_starts_from_the_hyperparameters_of_the_last_step():
    study = scaled()
    found = hybrid_model(study).gps["y"].hyperparameters_
    study.ask()
    assert hybrid_model(study).warm_start == {"y": found}
