"""A failure repels the search only if its point is likely to blame."""

import numpy as np
import pytest

import greybox_bo as gbo
from tests.plants import line_model, told


def line(step=None):
    m = line_model()
    return gbo.Problem(m, [gbo.Decision(m.x, step=step)], [m.y])


def parabola(x):
    return {"y": 1 + (x["x"] - 0.8) ** 2}


def after(worked, failed, step=None):
    study = told(line(step), parabola, [[x] for x in worked])
    for x in failed:
        study.tell_failure({"x": x})
    return study


def test_failures_that_confirm_each_other_keep_the_search_out():
    assert after([0, 0.1, 0.2, 0.3, 0.4, 0.5], [0.7, 0.8, 0.9]).ask()["x"] < 0.65


def test_where_runs_also_fail_amid_successes_a_failure_at_the_optimum_is_tried_again():
    study = after([0, 0.1, 0.2, 0.3, 0.5, 0.7, 1], [0.1, 0.3, 0.5, 0.8])
    assert study.ask()["x"] == pytest.approx(0.8, abs=1e-3)


def test_a_single_failure_is_heeded_at_first_and_tried_again_once_the_search_has_come_near():
    worked = [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert after(worked, [0.8]).ask()["x"] < 0.7
    assert after([*worked, 0.65, 0.74], [0.8]).ask()["x"] == pytest.approx(0.8, abs=1e-3)


def test_on_a_grid_a_failed_point_is_not_suggested_again():
    study = after([0, 0.1, 0.2, 0.3, 0.5, 0.7, 1], [0.1, 0.3, 0.5, 0.8], step=0.1)
    assert sorted(x["x"] for x in study.ask_batch(9)) == [0.4, 0.6, 0.9]


def test_random_failures_cost_their_own_runs_and_no_more():
    regrets = []
    for seed in range(5):
        study, rng = gbo.Study(line(), seed=seed), np.random.default_rng(seed)
        while (study.history["status"] == "complete").sum() < 10:
            x = study.ask()
            study.tell_failure(x) if rng.random() < 0.4 else study.tell(x, parabola(x))
        regrets.append(study.best.objective - 1)
    assert np.median(regrets) < 1e-6
