"""The contract that all four methods keep, and what sets each apart."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from flowsheets import photobioreactor
from tests.plants import REACTOR_OPTIMUM, inside, reactor, reactor_model, run_reactor, told

METHODS = {"bois": gbo.BOIS, "opbo": gbo.OPBO, "mcbo": gbo.MCBO, "sbo": gbo.SBO}
POINTS = np.random.default_rng(1).uniform([320, 1], [400, 20], (6, 2))
SPARSE = [(0.1, 0.2), (0.5, 0.9), (0.9, 0.4), (0.3, 0.6), (0.7, 0.1)]
NEW = pd.DataFrame({"a": [0.2, 0.6, 0.95], "b": [0.9, 0.45, 0.8]})


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


def linear(nested=False, p_bounds=(None, None)):
    """f = a + 2 p - 3 q"""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.p, m.q = pyo.Var(bounds=p_bounds), pyo.Var()
    m.f = pyo.Objective(expr=m.a + 2 * m.p - 3 * m.q)
    q = gbo.Intermediate(m.q, [m.b, m.p] if nested else None, transform="none")
    return gbo.Problem(m, [m.a, m.b], [q, gbo.Intermediate(m.p, transform="none")])


def run_linear(x):
    p = math.sin(5 * x["a"]) + x["b"]
    return {"p": p, "q": 0.3 * p + x["b"] ** 2}


def test_it_finds_the_optimum_without_repeating_itself(method):
    study = gbo.Study(reactor(), method, seed=0)
    study.optimize(run_reactor, 20)
    assert study.best.objective == pytest.approx(REACTOR_OPTIMUM, rel=5e-3)
    points = study.history[["T", "tau"]]
    assert not points.duplicated().any()
    assert all(inside(study.problem, x) for x in points.to_dict("records"))


def test_maximising_the_negative_is_the_same_search(method):
    m = reactor_model()
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize
    mirror = told(gbo.Problem(m, [m.T, m.tau], [m.conversion]), run_reactor, POINTS, method)
    study = told(reactor(), run_reactor, POINTS, method)
    assert mirror.best.objective == -study.best.objective
    x = study.ask()
    assert mirror.ask() == pytest.approx(x, rel=1e-4)
    ours, theirs = study.predict(x).iloc[0], mirror.predict(x).iloc[0]
    assert (-theirs.objective_mean, theirs.objective_std) == pytest.approx(tuple(ours[:2]))


def test_a_seed_repeats_the_run_whatever_is_looked_at_meanwhile(method):
    watched, plain = (gbo.Study(reactor(), method, seed=5) for _ in range(2))
    watched.optimize(run_reactor, 3)
    watched.predict({"T": 350, "tau": 4}), watched.acquisition_model()
    for study in (watched, plain):
        study.optimize(run_reactor, 5)
    pd.testing.assert_frame_equal(watched.history, plain.history, check_exact=True)


def test_predictions_pass_through_the_data(method):
    study = told(reactor(), run_reactor, POINTS, method)
    history, predicted = study.history, study.predict(study.history)
    assert list(predicted) == [
        f"{n}_{m}" for n in ("objective", "conversion") for m in ("mean", "std")
    ]
    np.testing.assert_allclose(predicted.objective_mean, history.objective, atol=1e-2)
    np.testing.assert_allclose(predicted.conversion_mean, history.conversion, atol=1e-4)
    assert predicted.objective_std.max() < 0.02 < study.predict({"T": 320, "tau": 20}).iloc[0, 1]


def test_the_acquisition_model_is_the_step(method):
    study = told(reactor(), run_reactor, POINTS, method)
    m = study.acquisition_model()
    x, value = study.ask(), pyo.value(m.acquisition.objective)
    assert x == {"T": m.T.value, "tau": m.tau.value}
    m.T.setub(350)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    assert m.T.value <= 350 and pyo.value(m.acquisition.objective) >= value - 1e-4


def test_the_papers_settings_run_on_nested_intermediates(method):
    settings = METHODS[method].paper()
    assert (settings.kappa, settings.nu, settings.transforms) == (2.6, 1.5, False)
    study = told(linear(nested=True), run_linear, SPARSE, settings)
    x = study.ask()
    assert inside(study.problem, x) and tuple(x.values()) not in SPARSE


def test_a_linear_white_box_has_closed_form_moments():
    exact = told(linear(), run_linear, SPARSE).predict(NEW)
    np.testing.assert_allclose(exact.objective_mean, NEW.a + 2 * exact.p_mean - 3 * exact.q_mean)
    np.testing.assert_allclose(exact.objective_std, np.hypot(2 * exact.p_std, 3 * exact.q_std))
    errors = []
    for samples in (8, 128, 8192):
        sampled = told(linear(), run_linear, SPARSE, gbo.MCBO(samples=samples)).predict(NEW)
        errors.append(((sampled - exact).abs().iloc[:, :2].T / exact.objective_std).max().max())
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-3


def test_monte_carlo_uses_the_sample_deviation_of_clipped_draws():
    study = told(linear(p_bounds=(-0.6, None)), run_linear, SPARSE, gbo.MCBO(kappa=2, samples=16))
    m = study.acquisition_model()
    m.a.fix(1), m.b.fix(0.5)  # where p is near its bound
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    p, q = (np.array([s.copy[name].value for s in m.acquisition.sample.values()]) for name in "pq")
    f = m.a.value + 2 * p - 3 * q
    assert p.min() == pytest.approx(-0.6, abs=1e-6) and p.max() > -0.55
    assert pyo.value(m.acquisition.objective) == pytest.approx(f.mean() - 2 * f.std(ddof=1))


def test_optimism_takes_each_intermediate_to_its_favourable_bound():
    study = told(linear(), run_linear, SPARSE, gbo.OPBO(kappa=2))
    m = study.acquisition_model()
    at = study.predict({"a": m.a.value, "b": m.b.value}).iloc[0]
    expected = at.p_mean - 2 * at.p_std, at.q_mean + 2 * at.q_std
    assert (m.p.value, m.q.value) == pytest.approx(expected, abs=1e-4)
    cut = told(linear(p_bounds=(-0.6, None)), run_linear, SPARSE, gbo.OPBO(kappa=4))
    assert cut.acquisition_model().p.value == pytest.approx(-0.6, abs=1e-3)


def test_standard_bo_is_one_gp_on_the_objective():
    study = told(linear(), run_linear, SPARSE, "sbo")
    gp = gbo.GaussianProcess(input_bounds=[(0, 1)] * 2).fit(SPARSE, study.history.objective)
    np.testing.assert_allclose(study.predict(NEW).iloc[:, :2].T, gp.predict(NEW, return_std=True))


def test_a_parents_uncertainty_reaches_its_child():
    points = np.random.default_rng(0).random((14, 2))

    def predicted(method):
        return told(linear(nested=True), run_linear, points, method).predict(NEW)

    carried, sampled = predicted("bois"), predicted(gbo.MCBO(samples=4096))
    dropped = predicted(gbo.BOIS(parent_uncertainty=False))
    # q = 0.3 p + ..., so f moves with p by 2 - 0.9, and not by 2.
    own = 3 * dropped.q_std
    np.testing.assert_allclose(carried.objective_std, np.hypot(1.1 * carried.p_std, own), rtol=0.02)
    np.testing.assert_allclose(dropped.objective_std, np.hypot(2 * dropped.p_std, own))
    np.testing.assert_allclose(carried.filter(like="std"), sampled.filter(like="std"), rtol=0.05)


def test_a_cycle_among_intermediates_is_refused_by_name():
    m = reactor_model()
    m.heat = pyo.Var()
    cycle = [
        gbo.Intermediate(m.heat, [m.conversion]),
        gbo.Intermediate(m.conversion, [m.T, m.heat]),
    ]
    with pytest.raises(gbo.ProblemError, match="heat -> conversion -> heat"):
        gbo.Problem(m, [m.T, m.tau], cycle)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: gbo.Study(reactor(), "ei"), "'ei' is unknown"),
        (lambda: gbo.BOIS(kappa=-1), "kappa"),
        (lambda: gbo.MCBO(samples=1), "samples"),
        (lambda: gbo.Study(reactor()).predict({"T": 350, "tau": 2}), "no observation"),
        (lambda: gbo.Study(reactor()).acquisition_model(), "no observation"),
        (lambda: told(reactor(), run_reactor, POINTS).predict({"T": 350}), "tau"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(gbo.GreyboxError, match=message):
        make()


@pytest.mark.parametrize("method", ["bois", "opbo"])
def test_a_step_with_kinks_solves_with_added_constraints_and_true_duals(method):
    study = gbo.Study(photobioreactor.problem(), method, seed=0)
    study.optimize(photobioreactor.simulate, 9)
    m = study.acquisition_model()
    m.land = pyo.Param(initialize=11000, mutable=True)
    m.site = pyo.Constraint(expr=m.volume == m.land)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = []
    for land in (11000, 11010):
        m.land = land
        pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
        assert m.volume.value == pytest.approx(land)
        found.append((pyo.value(m.acquisition.objective), m.dual[m.site]))
    (first, dual), (second, _) = found
    assert dual == pytest.approx((second - first) / 10, rel=0.02)
