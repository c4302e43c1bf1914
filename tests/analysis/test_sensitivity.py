"""Which decisions matter and how far each may move, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.analysis import importance
from tests.plants import LOADS, box_model, loaded, run_loaded, told, two_objectives


def study_of(m, decisions=None):
    """The intermediate is x[0] itself, so that the model is soon exact."""
    problem = gbo.Problem(m, decisions or [m.x], [gbo.Intermediate(m.y, [m.x[0]])])
    low, high = np.transpose([x.bounds for x in m.x.values()])
    return told(problem, lambda x: {"y": x["x[0]"]}, np.linspace(low, high, 5))


def test_the_importances_are_ishigamis_total_indices():
    m = box_model(*[(-math.pi, math.pi)] * 3)
    m.cost.expr = pyo.sin(m.y) * (1 + 0.1 * m.x[2] ** 4) + 7 * pyo.sin(m.x[1]) ** 2
    found = study_of(m).sensitivity().importance
    assert found.tolist() == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.02)


def test_a_model_too_large_to_sample_gets_an_emulator(monkeypatch):
    monkeypatch.setattr(importance.Response, "affordable", lambda self, count: 1)
    m = box_model((0, 1), (0, 1), (0, 1))
    m.cost.expr = 3 * m.y + 2 * m.x[1] + m.x[2]
    found = study_of(m).sensitivity().importance
    assert found.tolist() == pytest.approx(np.array([9, 4, 1]) / 14, abs=0.01)


def test_levels_and_a_logarithmic_scale_are_sampled_evenly():
    m = box_model((0, 4), (1, math.e**4))
    m.cost.expr = m.y + pyo.log(m.x[1])
    decisions = [gbo.Decision(m.x[0], step=4), gbo.Decision(m.x[1], scale="log")]
    found = study_of(m, decisions).sensitivity().importance  # the variances are 4 and 4 / 3
    assert found.tolist() == pytest.approx([0.75, 0.25], abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_decision_may_move_until_one_per_cent_is_lost_or_its_bound_is_met(sign):
    m = box_model((0, 1), (0, 1))
    m.cost.expr, m.cost.sense = sign * (4 + (m.y - 0.4) ** 2 + 0.25 * (m.x[1] - 0.8) ** 2), sign
    ranges = study_of(m).sensitivity()[["low", "high"]].to_numpy()
    assert ranges == pytest.approx(np.array([[0.2, 0.6], [0.4, 1]]), abs=2e-3)


def test_a_limit_ends_the_range_and_a_held_decision_has_no_row():
    study = told(loaded(), run_loaded, LOADS)
    row = study.sensitivity().loc["a"]
    assert [row.low, row.high] == pytest.approx([3 - math.sqrt(2.25 + 0.0625), 1.5], abs=2e-3)
    assert study.sensitivity(given={"b": 0.5}).importance.to_dict() == {"a": pytest.approx(1, 0.01)}


def test_each_of_several_objectives_has_its_own_importances():
    points = [(a, b) for a in (0, 0.5, 1) for b in (0, 0.5, 1)]
    found = told(two_objectives(), lambda x: {"y": x["b"]}, points).sensitivity()
    assert list(found.columns) == ["cost", "gain"]
    assert found.to_numpy() == pytest.approx(np.eye(2), abs=0.01)
