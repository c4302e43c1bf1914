"""`best` follows from the trials alone, and the search centres on it."""

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from tests.plants import hybrid_model, reactor, run_reactor


def line(**settings):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=m.y)
    return gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, **settings)])


def outcome(study):
    return study.best.number, study.best.objective


@pytest.mark.parametrize("deviation", [0.002, 0.02])
def test_no_read_changes_the_best(deviation):
    rng, problem = np.random.default_rng(1), line()
    watched, runs = gbo.Study(problem, seed=0), []
    for x in rng.random(14):
        runs.append(({"x": x}, {"y": np.sin(6 * x) + deviation * rng.standard_normal()}))
        watched.tell(*runs[-1])
        before = outcome(watched)
        watched.predict({"x": 0.5})
        fresh = gbo.Study(problem, seed=1)
        for run in runs:
            fresh.tell(*run)
        assert before == outcome(watched) == outcome(fresh)


def test_asked_trials_have_the_best_and_the_gain_of_told_ones():
    rng, asked, told = np.random.default_rng(0), gbo.Study(line(), seed=0), gbo.Study(line())
    asked.optimize(lambda x: {"y": np.sin(6 * x["x"]) + rng.normal(0, 0.05)}, 14)
    for trial in asked.trials:
        told.tell(trial.x, trial.y)
    assert asked.best.objective != asked.trials[asked.best.number].objective  # it is an estimate
    asked.ask()
    assert outcome(asked) == outcome(told)
    assert asked.remaining_gain() == told.remaining_gain()


def test_noise_is_found_between_two_doublings():
    study = gbo.Study(line())
    for x in np.linspace(0, 1, 8):
        study.tell({"x": x}, {"y": (x - 0.5) ** 2})
    assert study.best.objective == study.history["objective"].min()
    for x, error in [(0.49, 0.02), (0.5, -0.02), (0.51, 0.02), (0.52, -0.01)]:
        study.tell({"x": x}, {"y": (x - 0.5) ** 2 + error})
    assert study.best.objective == pytest.approx(0, abs=0.01)


def test_a_corrected_point_is_estimated_anew():
    study = gbo.Study(reactor(noise=0), seed=0)
    for conversion in (0.5, 0.7):
        study.tell({"T": 350, "tau": 5}, {"conversion": conversion})
    assert study.best.objective == pytest.approx(0.2 * 350 + 3 * 5 - 150 * 0.6)
    for number in (0, 1):
        study.amend(number, x={"T": 360})
    assert study.best.objective == pytest.approx(0.2 * 360 + 3 * 5 - 150 * 0.6)


@pytest.mark.parametrize("method", ["bois", "sbo"])
@pytest.mark.parametrize("noise", [0, "auto", "learn", 0.2])
def test_the_search_centres_on_the_best_and_not_on_a_lucky_reading(noise, method):
    study = gbo.Study(line(noise=noise), method)
    runs = [(0.9, -0.3), (0.9, 0.7), (0.9, 0.6), (0.9, 0.65), (0.6, 0.3), (0.6, 0.2)]
    for x, y in [*runs, (0.3, -0.1), (0.3, -0.12), (0.3, -0.08), (0.0, 0.3), (0.0, 0.35)]:
        study.tell({"x": x}, {"y": y})
    model = hybrid_model(study)
    assert model.history.incumbents(1).tolist() == [[0.3]] == [[study.best.x["x"]]]
    assert (
        model.with_objective(lambda s: s.values[model.problem.white.x[0]]).history.ranking[0] == 9
    )


def test_the_first_design_takes_no_fit_even_if_each_point_is_run_twice(monkeypatch):
    monkeypatch.delattr(gbo.GaussianProcess, "fit")
    study = gbo.Study(reactor(), seed=0)
    for T, tau in [(330, 2), (390, 15)] * 3:
        study.tell(x := {"T": T, "tau": tau}, run_reactor(x))
    assert study.best.objective == study.history["objective"].min()
    assert hybrid_model(study).history.estimates is None
