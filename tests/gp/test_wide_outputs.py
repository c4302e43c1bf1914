"""Readings of both signs over many decades, or with a few huge ones among them."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo import GaussianProcess
from greybox_bo.gp import algebra
from greybox_bo.gp.embedding import Embedding
from greybox_bo.gp.process import ProcessWithPrior
from tests.plants import told

RNG = np.random.default_rng(0)
X, NEW = RNG.random((40, 2)), RNG.random((400, 2))


def margin(x):
    return np.exp(25 * x[:, 0]) - 400 * (1 + x[:, 1])


def wave(x):
    return np.sin(4 * x[:, 0]) + x[:, 1]


@pytest.mark.parametrize("unit", [1e-9, 1, -1e9])
@pytest.mark.parametrize("transform", ["auto", "asinh"])
def test_a_margin_over_many_decades_gets_its_sign_right(transform, unit):
    gp = GaussianProcess(transform=transform).fit(X, unit * margin(X))
    assert np.mean(np.sign(gp.predict(NEW) / unit) == np.sign(margin(NEW))) > 0.97
    assert np.median(np.abs(gp.predict(NEW) / unit / margin(NEW) - 1)) < 0.1


@pytest.mark.parametrize("left", [[1e-200], np.geomspace(1e-3, 1e-9, 20)], ids=["one", "many"])
def test_readings_that_just_meet_the_limit_do_not_set_the_scale(left):
    along = 0.5 + 0.003 * np.arange(len(left))
    x = np.vstack([X, np.column_stack([np.log(400 * (1 + along) + left) / 25, along])])
    gp = GaussianProcess().fit(x, np.append(margin(X), left))
    assert np.median(np.abs(gp.predict(NEW) / margin(NEW) - 1)) < 0.1


def test_a_search_along_a_limit_is_not_taken_for_noise():
    rng = np.random.default_rng(2)
    along = rng.uniform(0.4, 0.6, 12)
    near = np.column_stack([np.log(400 * (1 + along)) / 25 + rng.normal(0, 0.004, 12), along])
    x = np.vstack([X[:5], near])
    for count in range(8, 18):
        gp = GaussianProcess().fit(x[:count], margin(x[:count]))
        assert gp.noise_ == 0 and gp.transform_.factor > 100  # linear to about 600


@pytest.mark.parametrize("level", [0, 350])
@pytest.mark.parametrize("huge", [1e6, -1e6, 1e20])
def test_a_few_huge_readings_do_not_drown_the_others(huge, level):
    gp = GaussianProcess().fit(X, np.where(X.sum(axis=1) > 1.6, huge, level + wave(X)))
    away = NEW[NEW.sum(axis=1) < 1]
    assert np.median(np.abs(gp.predict(away) - level - wave(away))) < 0.3


def test_exact_zeros_beside_many_decades():
    def flux(x):
        return np.maximum(np.exp(20 * x[:, 0] + x[:, 1]) - 50, 0)

    gp, some = GaussianProcess().fit(X, flux(X)), NEW[flux(NEW) > 0]
    assert np.median(np.abs(gp.predict(some) / flux(some) - 1)) < 0.1


def test_tidy_readings_of_both_signs_get_no_transform():
    assert GaussianProcess().fit(X, wave(X) - 0.5).transform_.kind == "none"


@pytest.mark.parametrize("spread", [3, 6])
def test_a_converged_search_does_not_make_its_other_readings_look_huge(spread):
    x = np.vstack([X[:spread], X[0] + 0.002 * np.arange(1, 9)[:, None] * [1, -1]])
    gp = GaussianProcess().fit(x, np.cos(5 * np.linalg.norm(x - X[0], axis=1)))
    assert gp.transform_.kind != "asinh"


@pytest.mark.parametrize("method", [gbo.BOIS, gbo.SBO])
@pytest.mark.parametrize("as_bound", [False, True])
def test_a_margin_that_has_only_been_positive_can_be_predicted_negative(as_bound, method):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(None, 0 if as_bound else None))
    if not as_bound:
        m.limit = pyo.Constraint(expr=m.y <= 0)
    m.cost = pyo.Objective(expr=-m.x)
    points = [[x] for x in np.linspace(0.4, 1, 7)]

    def simulate(x):
        return {"y": math.exp(20 * x["x"]) - 400}

    study = told(gbo.Problem(m, [m.x], [m.y]), simulate, points)
    study.method = method(kappa=1)
    assert study.predict({"x": 0.0}).iloc[0]["y_mean"] < 0
    assert study.ask()["x"] < 0.39  # below all the trials, towards the crossing at 0.3


def test_a_quantity_that_cannot_be_negative_keeps_its_logarithm():
    gp = GaussianProcess(output_bounds=(0, None)).fit(X, np.exp(25 * X[:, 0]))
    assert gp.predict([[-0.2, 0.5]])[0] == pytest.approx(math.exp(-5), rel=0.01)


def test_a_prior_that_is_off_by_a_factor_serves_over_many_decades():
    def shortcut(x):
        return np.sinh(12 * np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]))

    gp = ProcessWithPrior().fit(np.column_stack([X, shortcut(X)]), 1.3 * shortcut(X))
    predicted = gp.predict(np.column_stack([NEW, shortcut(NEW)]))
    assert np.median(np.abs(predicted / shortcut(NEW) - 1.3)) < 0.2
    assert "ratio" in gp.use_of_prior


def test_an_embedding_takes_over_an_asinh():
    m = pyo.ConcreteModel()
    embedding = Embedding(m, GaussianProcess().fit(X, np.exp(9 * X[:, 0])), "reusable")
    embedding.update(gp := GaussianProcess().fit(X, margin(X)))
    features = [embedding.feature(j, value) for j, value in enumerate(X[3].tolist())]
    mean = algebra.moments(m, gp.posterior_, features)[0]
    assert pyo.value(embedding.output(mean)) == pytest.approx(margin(X)[3], rel=1e-3)
    rise = pyo.value(embedding.output(mean + 1e-6) - embedding.output(mean - 1e-6))
    assert pyo.value(embedding.output(mean, 1)) == pytest.approx(rise / 2e-6, rel=1e-5)
