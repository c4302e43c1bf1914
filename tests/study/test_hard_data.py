"""Data and solver trouble that must not derail a study."""

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.nlp import ipopt
from tests.plants import REACTOR_OPTIMUM, inside, reactor, run_reactor, told

HERE, THERE = {"T": 350.0, "tau": 5.0}, {"T": 390.0, "tau": 12.0}


@pytest.mark.parametrize(
    "data",
    [
        [(HERE, 0.5)],
        [(HERE, 0.5), (THERE, 0.5), ({"T": 330.0, "tau": 2.0}, 0.5)],
        [(HERE, 0.0), (THERE, 0.0)],
        [(HERE, 0.5), (HERE, 0.5)],
        [(HERE, 0.5), (HERE, 0.6), (THERE, 0.9)],
    ],
    ids=["one", "constant", "all zero", "repeated", "contradictory"],
)
def test_scant_data_give_a_finite_posterior_and_a_new_point(data):
    study = gbo.Study(reactor(), seed=0)
    for x, conversion in data:
        study.tell(x, {"conversion": conversion})
    assert np.isfinite(study.predict([HERE, {"T": 400, "tau": 1}]).to_numpy()).all()
    x = study.ask()
    assert inside(study.problem, x) and x not in [point for point, _ in data]
    assert len(study.history) == len(data) + 1


def test_awkward_units_give_as_good_a_run():
    def run(pascal, tiny, huge):
        m = pyo.ConcreteModel()
        m.P, m.r = pyo.Var(bounds=(1 * pascal, 9 * pascal)), pyo.Var(bounds=(0, 1))
        m.trace, m.duty = pyo.Var(bounds=(0, None)), pyo.Var()
        m.cost = pyo.Objective(expr=m.trace / tiny + (m.duty / huge) ** 2 + 0.1 * m.P / pascal)

        def simulate(x):
            bar = x["P"] / pascal
            return {"trace": tiny * (1 + 4 / bar), "duty": huge * np.sin(3 * x["r"] - bar / 5)}

        study = gbo.Study(gbo.Problem(m, [m.P, m.r], [m.trace, m.duty]), seed=1)
        return study.optimize(simulate, 16).objective

    optimum = 1 + 2 * np.sqrt(0.4)
    assert [run(1, 1, 1), run(1e5, 1e-8, 1e8)] == pytest.approx([optimum] * 2, rel=1e-3)


def test_two_hundred_points_in_a_cluster():
    rng = np.random.default_rng(0)
    cluster = [399.9, 6.8] + 1e-7 * rng.uniform(-1, 1, (200, 2))
    points = np.vstack([rng.uniform([320, 1], [400, 20], (8, 2)), cluster])
    study = told(reactor(), run_reactor, points)
    at = study.predict([{"T": 399.9, "tau": 6.8}, HERE])
    assert at.conversion_mean[0] == pytest.approx(study.history.conversion.iloc[-1], abs=1e-5)
    # Far away, the cluster says little more than one of its points.
    single = told(reactor(), run_reactor, points[:9]).predict(HERE).iloc[0]
    assert at.conversion_mean[1] == pytest.approx(single.conversion_mean, abs=single.conversion_std)
    assert at.conversion_std[1] == pytest.approx(single.conversion_std, rel=0.3)
    assert inside(study.problem, study.ask())


def test_an_evaluation_is_never_spent_twice():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=m.y + 10 * m.x)  # plainly least at the corner x = 0
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]), gbo.BOIS(kappa=0), seed=0)
    study.optimize(lambda x: {"y": x["x"]}, 10)
    assert study.best.x == {"x": 0}
    assert np.diff(np.sort(study.history.x)).min() > 1e-7


def test_when_ipopt_always_fails_the_screening_carries_the_run(monkeypatch, caplog):
    monkeypatch.setattr(ipopt, "solve", lambda *arguments: None)
    study = gbo.Study(reactor(), seed=0)
    study.optimize(run_reactor, 15)
    assert study.best.objective == pytest.approx(REACTOR_OPTIMUM, rel=1e-2)
    assert "IPOPT failed from every start" in caplog.text
