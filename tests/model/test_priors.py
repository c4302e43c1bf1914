"""A shortcut model as the GP's prior."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.gp import algebra
from greybox_bo.gp.process import ProcessWithPrior
from greybox_bo.report import write_report
from tests.plants import (
    REACTOR_OPTIMUM,
    closed_loop,
    loop_model,
    reactor_model,
    run_reactor,
    run_tank,
    told,
    true_loop_profit,
)

POINTS = [(330, 3), (390, 4), (350, 12), (375, 2)]
PROBES = {"T": [340.0, 400.0, 325.0], "tau": [18.0, 1.5, 1.0]}


def shortcut(m, k=0.2, energy=3000):
    return 1 - pyo.exp(-k * pyo.exp(energy * (1 / 360 - 1 / m.T)) * m.tau)


def with_prior(prior, **settings):
    m = reactor_model()
    return gbo.Problem(
        m, [m.T, m.tau], [gbo.Intermediate(m.conversion, prior=prior(m), **settings)]
    )


def truth():
    return [
        run_reactor({"T": T, "tau": tau})["conversion"]
        for T, tau in zip(*PROBES.values(), strict=True)
    ]


@pytest.mark.parametrize(
    "prior, transform",
    [
        (lambda m: shortcut(m) - 0.3, "none"),
        (lambda m: 0.6 * shortcut(m), "log"),
        (lambda m: 0.6 * shortcut(m), "auto"),
        (lambda m: shortcut(m) / (3 - 2 * shortcut(m)), "logit"),
    ],
)
def test_a_prior_that_is_off_by_a_constant_is_corrected_everywhere(prior, transform):
    study = told(with_prior(prior, transform=transform), run_reactor, POINTS)
    assert list(study.predict(PROBES).conversion_mean) == pytest.approx(truth(), abs=2e-3)


def test_a_prior_that_explains_nothing_is_set_aside():
    wild = told(with_prior(lambda m: 40 * pyo.sin(m.T * m.tau)), run_reactor, POINTS)
    plain = told(with_prior(lambda m: None), run_reactor, POINTS)
    assert wild.predict(PROBES).to_numpy() == pytest.approx(plain.predict(PROBES).to_numpy())


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo"])
def test_a_rough_prior_leads_to_the_true_optimum_in_a_few_runs(method):
    study = gbo.Study(with_prior(lambda m: shortcut(m, 0.15, 2500)), method, seed=0)
    assert study.optimize(run_reactor, 7).objective == pytest.approx(REACTOR_OPTIMUM, rel=2e-3)


def test_the_bounds_clip_a_prior_that_leaves_them():
    def rising(x):
        return {"conversion": x["tau"] / 10}

    study = told(with_prior(lambda m: m.tau / 10, transform="none"), rising, POINTS[:2])
    assert study.predict({"T": 350, "tau": 19}).conversion_mean[0] == pytest.approx(1)


@pytest.mark.parametrize("alone", [False, True])
def test_a_prior_in_a_recycle_gives_the_loops_own_steady_state(alone):
    m = loop_model()
    exact = m.inlet / (1 + 300 * pyo.exp(3000 * (1 / 360 - 1 / m.T)) / m.inlet)
    outlet = gbo.Intermediate(m.outlet, [m.T, m.inlet], prior=1.2 * exact)
    declared = gbo.BlackBox("tank", [m.T, m.inlet], outlet) if alone else outlet
    study = gbo.Study(gbo.Problem(m, [m.T, m.purge], declared), seed=0)
    study.optimize({"tank": run_tank} if alone else lambda x: {"outlet": closed_loop(**x)[1]}, 4)
    far = {"T": 322.0, "purge": 0.06}
    assert study.predict(far).objective_mean[0] == pytest.approx(true_loop_profit(far), rel=1e-3)


def test_the_deviation_passes_through_a_prior_in_a_recycle():
    """With y = inlet / 2 + error and inlet = 100 + 0.8 y, an error grows by 1 / (1 - 0.4)."""
    stds = []
    for in_loop in (False, True):
        m = loop_model()
        prior = m.inlet / 2 if in_loop else 0
        outlet = gbo.Intermediate(m.outlet, [m.T], prior=prior, transform="none")
        study = gbo.Study(gbo.Problem(m, [m.T, m.purge], outlet))
        for T, purge in [(320, 0.5), (345, 0.05), (370, 0.4), (400, 0.1)]:
            error = math.sin(T / 15)
            y = (50 + error) / (1 - (1 - purge) / 2) if in_loop else 50 + error
            study.tell({"T": T, "purge": purge}, {"outlet": y})
        stds.append(study.predict({"T": 385, "purge": 0.2}).outlet_std[0])
    assert stds[1] == pytest.approx(stds[0] / 0.6, rel=1e-2)


@pytest.mark.parametrize("transform", ["none", "log", "logit", "asinh"])
def test_derivatives_match_differences_and_the_algebraic_form(transform):
    x = np.random.default_rng(0).uniform(0.1, 0.9, (9, 3))
    y = x[:, 2] * (0.9 + 0.02 * np.sin(4 * x[:, 0]) * x[:, 1])
    posterior = ProcessWithPrior(transform=transform, noise=0.0).fit(x, y).posterior_
    point, slopes, step = np.array([[0.4, 0.6, 0.3]]), [2, 0], 1e-5
    jet = posterior.moments(point, 2, slopes)
    assert abs(jet.value[0, 2]) > 0.1 and jet.value[0, 2:] == pytest.approx(
        jet.jacobian[0, 0, slopes]
    )
    for j, move in enumerate(step * np.eye(3)):
        up, down = (posterior.moments(point + sign * move, 1, slopes) for sign in (1, -1))
        for order in (0, 1):
            difference = (up[order] - down[order]) / (2 * step)
            assert jet[order + 1][..., j] == pytest.approx(difference, rel=1e-4, abs=1e-5)
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(3), initialize=lambda _, j: point[0, j])
    formulas = algebra.moments(m, posterior, list(m.u.values()), slopes)
    assert list(map(pyo.value, formulas)) == pytest.approx(jet.value[0], rel=1e-5, abs=1e-8)


def test_an_indexed_intermediate_takes_an_indexed_prior():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(["a", "b"])
    m.guess = pyo.Expression(["a", "b"], initialize={"a": m.x**2, "b": -m.x})
    m.cost = pyo.Objective(expr=m.y["a"] + m.y["b"])
    study = gbo.Study(gbo.Problem(m, m.x, gbo.Intermediate(m.y, prior=m.guess)))
    study.tell({"x": 0.0}, {"y[a]": 1.0, "y[b]": 2.0})
    assert study.predict({"x": 0.5}).objective_mean[0] == pytest.approx(3 - 0.25)


def test_the_report_shows_the_prior_beside_what_was_learned(tmp_path):
    study = told(with_prior(lambda m: shortcut(m) - 0.3), run_reactor, POINTS)
    page = write_report(study, tmp_path / "r.html").read_text(encoding="utf-8")
    assert "the prior is typically off by 0.3. The GP learns the difference" in page


@pytest.mark.parametrize(
    "prior, message",
    [
        (lambda m: run_reactor, "is a function. Give a Pyomo expression"),
        (lambda m: m.T >= 3, "Give a Pyomo expression"),
        (lambda m: m.conversion / 2, "holds 'conversion' itself"),
        (lambda m: reactor_model().T, "another model"),
        (lambda m: {"a": m.T}, "no entry for 'conversion'"),
    ],
)
def test_a_wrong_prior_is_explained(prior, message):
    with pytest.raises(gbo.ProblemError, match=message):
        with_prior(prior)
