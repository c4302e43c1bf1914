"""Constraints, integers and noise, for every method."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from benchmarks import williams_otto
from benchmarks.problems import CASES
from tests.plants import reactor, reactor_model, run_reactor, told


@pytest.fixture(params=["bois", "opbo", "mcbo", "sbo"])
def method(request):
    return request.param


def disc(as_bound=False):
    """min a + b on a small disc that only the black box knows: (a - 0.7)^2 + (b - 0.6)^2 <= 0.02"""
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.z = pyo.Var(bounds=(None, 2 if as_bound else None))
    m.state = pyo.Constraint(expr=m.z == 100 * m.y)
    if not as_bound:
        m.limit = pyo.Constraint(expr=pyo.inequality(-5, m.z, 2))
    m.cost = pyo.Objective(expr=m.a + m.b)
    return gbo.Problem(m, [m.a, m.b], [m.y])


def run_disc(x):
    return {"y": (x["a"] - 0.7) ** 2 + (x["b"] - 0.6) ** 2}


@pytest.mark.parametrize("as_bound", [False, True], ids=["inequality", "state bound"])
def test_from_an_infeasible_start_to_an_active_constraint(method, as_bound):
    study = told(disc(as_bound), run_disc, [(0.1, 0.1), (0.2, 0.9), (0.9, 0.05)], method)
    assert study.best is None
    study.optimize(run_disc, 24)
    assert run_disc(study.best.x)["y"] <= 0.02 + 1e-9
    assert study.best.objective == pytest.approx(1.1, rel=5e-3)
    assert not study.history.duplicated(["a", "b"]).any()


def test_an_optimum_that_just_breaks_a_limit_is_followed_by_one_just_inside(method):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.limit = pyo.Constraint(expr=m.y <= 0.5)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    points = [[0], [0.25], [0.75], [1], [0.5 + 1e-7]]
    study = told(gbo.Problem(m, [m.x], [m.y]), lambda x: {"y": x["x"]}, points, method)
    assert 0.499 < study.ask()["x"] < 0.5


def test_fractions_sum_to_one_at_every_suggestion(method):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(range(3), bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(None, 0.3))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.curved = pyo.Constraint(expr=m.x[1] ** 2 + m.x[2] ** 2 <= 0.7)
    m.state = pyo.Constraint(expr=m.z + m.z**3 == m.x[0] * 1.09 / 2)  # z <= 0.3 means x0 <= 0.6
    m.cost = pyo.Objective(expr=m.y)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]), method, seed=0)
    study.optimize(lambda x: {"y": (x["x[0]"] - 0.8) ** 2 + (x["x[1]"] - x["x[2]"]) ** 2}, 16)
    study.ask_batch(3)
    x = study.history.iloc[:, :3].to_numpy()
    assert np.abs(x.sum(axis=1) - 1).max() < 1e-9
    assert x[:, 0].max() <= 0.6 + 1e-7 and (x[:, 1:] ** 2).sum(axis=1).max() <= 0.7 + 1e-7
    assert study.history.feasible[:16].all()
    assert study.best.objective == pytest.approx(0.04, abs=2e-3)


def test_constraints_that_cannot_hold_are_named():
    m = reactor_model()
    m.impossible = pyo.Constraint(expr=m.T + m.tau <= 100)
    with pytest.raises(gbo.ProblemError, match="'impossible'"):
        gbo.Study(gbo.Problem(m, [m.T, m.tau], [m.conversion])).ask()


@pytest.mark.parametrize("name", ["hydrology", "williams_otto_a", "williams_otto_b"])
def test_published_constrained_problems(name):
    case = CASES[name]
    study = gbo.Study(case.problem(), seed=0)
    assert study.optimize(case.simulate, 18).objective == pytest.approx(case.optimum, rel=1e-3)


@pytest.mark.parametrize("method", ["opbo", gbo.MCBO(samples=4, candidates=50), "sbo"])
def test_the_other_methods_step_through_a_recycle(method):
    case = CASES["williams_otto_b"]
    points = itertools.product([4.1, 4.6, 6.0], [76, 82, 90])
    study = told(case.problem(), case.simulate, points, method)
    before = study.best.objective
    assert study.optimize(case.simulate, 13).objective > before


def test_integers_are_searched_as_integers(method):
    """Rounding the continuous optimum (n = 3.4, w = 0.34) would leave w far from the best."""
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0.5, 9.5))
    m.catalyst, m.w, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=m.y + 30 * (m.w - m.n / 10) ** 2 + 0.2 * m.catalyst)
    study = gbo.Study(gbo.Problem(m, [m.n, m.catalyst, m.w], [m.y]), method, seed=0)
    asked = []

    def simulate(x):
        asked.append(x)
        return {"y": (x["n"] - 3.4) ** 2 / 4 + 1 - x["catalyst"] / 2}

    best = study.optimize(simulate, 36 if method == "sbo" else 14)
    assert all(type(x["n"]) is type(x["catalyst"]) is int and 1 <= x["n"] <= 9 for x in asked)
    assert best.x == pytest.approx({"n": 3, "catalyst": 1, "w": 0.3}, abs=0.01)


def test_a_used_up_integer_space_stops_cleanly(method, caplog):
    m = pyo.ConcreteModel()
    m.pick, m.y = pyo.Var(range(3), domain=pyo.Binary), pyo.Var()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 2))
    m.one = pyo.Constraint(expr=sum(m.pick.values()) == 1)
    m.cost = pyo.Objective(expr=m.y)
    study = gbo.Study(gbo.Problem(m, [m.pick, m.n], [m.y]), method, seed=0)
    study.optimize(lambda x: {"y": x["n"] - x["pick[1]"]}, 20)
    assert len(study.history) == len(study.history.iloc[:, :4].drop_duplicates()) == 6
    assert study.best.objective == 0
    assert "all 6 possible points" in caplog.text
    with pytest.raises(gbo.SearchExhausted):
        study.ask()


@pytest.mark.parametrize("noise", [0.02, "learn"])
def test_with_noise_the_luckiest_reading_is_not_the_best(noise):
    rng = np.random.default_rng(0)
    study = gbo.Study(reactor(noise=noise, transform="none"), seed=0)
    truly_best, lucky = {"T": 400, "tau": 7}, {"T": 400, "tau": 5}
    for T, tau, _ in itertools.product([340, 370, 400], [2, 5, 7, 12], range(10)):
        x = {"T": T, "tau": tau}
        study.tell(x, {"conversion": run_reactor(x)["conversion"] - 0.05 + rng.normal(0, 0.02)})
    study.tell(lucky, {"conversion": 0.94})
    assert study.history.objective.idxmin() == 120
    assert study.best.x == truly_best
    expected = run_reactor(truly_best)["conversion"] - 0.05
    assert study.best.y["conversion"] == pytest.approx(expected, abs=0.02)


def test_a_noisy_constrained_run_recommends_a_good_point():
    """One run's profit scatters by 5 %, and a search can end 3 or 4 % short."""
    case, rng = CASES["williams_otto_a"], np.random.default_rng(0)

    def measure(x):
        return {k: v + rng.normal(0, williams_otto.NOISE) for k, v in case.simulate(x).items()}

    study = gbo.Study(williams_otto.learn_fractions(noise=williams_otto.NOISE), seed=0)
    x = study.optimize(measure, 30).x
    truth = case.simulate(x)
    assert case.problem().evaluate(x, truth).objective == pytest.approx(75.82, rel=0.04)
