"""`Decision(values=...)`: only those values are suggested, and each has its turn."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.problem.problem import compiled
from tests.plants import reactor_model, run_reactor

TAUS = [1, 1.5, 2.2, 4.7, 18]


def problem(T=None, tau=TAUS, **settings):
    m = reactor_model()
    m.tau.bounds = None, None
    decisions = [gbo.Decision(m.T, values=T), gbo.Decision(m.tau, values=tau, **settings)]
    return gbo.Problem(m, decisions, [m.conversion])


def cost(T, tau):
    return 0.2 * T + 3 * tau - 150 * run_reactor({"T": T, "tau": tau})["conversion"]


@pytest.mark.parametrize("method", ["bois", "sbo"])
def test_the_search_finds_the_best_level(method):
    study = gbo.Study(problem(), method, seed=0)
    best = study.optimize(run_reactor, 12)
    assert set(study.history["tau"]) <= set(TAUS) and study.recommend().x["tau"] in TAUS
    assert best.x == pytest.approx({"T": 400, "tau": min(TAUS, key=lambda tau: cost(400, tau))})


def test_a_grid_is_run_once_through_and_its_first_points_are_balanced():
    temperatures = [325, 330, 395]
    study = gbo.Study(problem(temperatures, TAUS[::-1]), seed=0)
    assert {x["T"] for x in study.ask_batch(3)} == set(temperatures)
    study.optimize(run_reactor, 20)
    points = [tuple(trial.x.values()) for trial in study.trials]
    assert sorted(points) == list(itertools.product(temperatures, TAUS))


def test_close_levels_are_tried_as_often_as_distant_ones():
    taus = [x["tau"] for x in gbo.Study(problem(tau=[1, 1.01, 1.02, 20]), seed=0).ask_batch(8)]
    assert sorted(taus) == [1, 1, 1.01, 1.01, 1.02, 1.02, 20, 20]


def test_random_points_give_each_level_the_same_share():
    space = compiled(problem(tau=[1, 1.01, 1.02, 20])).domain
    taus = space.from_unit(np.tile(np.linspace(0, 1, 400)[:, None], 2))[:, 1]
    assert np.unique(taus, return_counts=True)[1].tolist() == [100] * 4


def test_a_result_may_be_told_between_the_levels_and_one_level_will_do():
    assert gbo.Study(problem()).tell({"T": 350, "tau": 3}, {"conversion": 0.4}).feasible
    assert gbo.Study(problem(tau=[2.5])).ask()["tau"] == 2.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tau": []}, "no list of finite numbers"),
        ({"tau": ["long"]}, "use a Choice"),
        ({"step": 1}, "both step and values"),
        ({"T": [300, 350]}, "300, which is outside its bounds"),
        ({"tau": [0, 1], "scale": "log"}, "not positive"),
        ({"recourse": True}, "needs a continuous variable"),
    ],
)
def test_bad_values_are_refused(settings, message):
    with pytest.raises(gbo.ProblemError, match=message):
        problem(**settings)


def test_an_integer_takes_whole_values_only():
    m = reactor_model()
    m.tau.domain = pyo.Integers
    x = gbo.Study(
        gbo.Problem(m, [m.T, gbo.Decision(m.tau, values=[2, 3, 7])], [m.conversion])
    ).ask()
    assert x["tau"] in (2, 3, 7) and isinstance(x["tau"], int)
    with pytest.raises(gbo.ProblemError, match="2.5"):
        gbo.Problem(m, [m.T, gbo.Decision(m.tau, values=[2.5])], [m.conversion])
