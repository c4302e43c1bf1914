"""The derivatives behind laws, against finite differences, and J' Sigma J against samples."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn.gaussian_process.kernels import Matern

import greybox_bo as gbo
from greybox_bo.acquisition.method import formula
from greybox_bo.estimation.evidence import Evidence
from greybox_bo.estimation.readings import Noise
from greybox_bo.gp.basis import Basis
from greybox_bo.study.study import session_of
from tests.law_plants import kinetics, outlet, scattered, tanks, told


def differences(function, point, step):
    """The derivative's axis comes last."""
    moves = np.diag(step * np.ones(len(point)))
    return np.stack(
        [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in moves], -1
    )


@pytest.fixture(scope="module")
def state():
    """With a law and a constant, which are correlated."""
    m = tanks()
    m.feed = pyo.Var(bounds=(0.5, 2), initialize=1)
    m.balance[1].set_value(m.c[1] * (1 + m.hours * m.k[1]) == m.feed)
    unknowns = [kinetics(m), gbo.Parameter(m.feed, std=0.02)]
    problem = gbo.Problem(
        m, [m.T, m.hours], unknowns, measured=[gbo.Measurement(m.c[3], noise=0.002)]
    )
    with session_of(told(problem, outlet, scattered(6))).working() as found:
        return found


@pytest.mark.parametrize("nu", [2.5, math.inf])
def test_the_basis_has_exact_derivatives(nu):
    rng = np.random.default_rng(0)
    box, knees = np.array([[0.0, 300], [2, 400]]), np.array([0.1, 500])
    basis = Basis(nu, box, knees, np.array([0.4, 0.9]), rng.uniform(*box, (7, 2)))
    weights, u = rng.normal(size=basis.size), np.array([0.7, 333.0])
    found = [part[0] for part in basis.derivatives(u[None], weights, 3)]
    assert found[0] == pytest.approx(basis.features(u[None])[0] @ weights)
    assert found[1] == pytest.approx(weights @ basis.feature_slopes(u[None])[0])
    for order in range(3):
        expected = differences(
            lambda u, k=order: basis.derivatives(u[None], weights, k)[k][0], u, 1e-5 * u
        )
        assert found[order + 1] == pytest.approx(expected, rel=1e-4)


def test_the_kernels_of_many_points_are_those_of_the_textbook():
    rng, lengths = np.random.default_rng(0), np.array([0.4, 0.9])
    basis = Basis(2.5, np.array([[0.0, 0], [1, 1]]), np.ones(2), lengths, rng.random((90, 2)))
    z = rng.random((1000, 2))
    expected = Matern(lengths, nu=2.5)(z, basis.scaled_centres)
    assert np.allclose(basis.kernel(z, 1)[0], expected, rtol=1e-10)
    assert np.allclose(basis.kernel(z, 1)[1][-3:], basis.kernel(z[-3:], 1)[1], rtol=1e-10)


def test_the_evidence_has_an_exact_gradient(state):
    estimate = state.laws
    readings, prior = estimate.readings, estimate.weights.prior
    linear = readings.linearised(estimate.weights, estimate.states, np.zeros(6, dtype=bool))
    evidence, (function,) = Evidence(readings, linear), prior.functions

    def cost(point):
        moved = replace(prior, functions=(replace(function, offsets=point[:-1]),))
        return evidence.cost(moved, Noise({readings.groups[0]: math.exp(point[-1])}))

    point = np.append(function.offsets - 0.5, -3)
    assert cost(point)[1] == pytest.approx(differences(lambda p: cost(p)[0], point, 1e-3), abs=2e-3)


def test_the_deviation_of_a_step_is_that_of_samples_and_has_exact_derivatives(state):
    model, estimate, x = state.model, state.laws, np.array([362.0, 1.4])
    compiled = model.compiled((formula(gbo.BOIS()),), {}, ())

    def cost(x, kappa):
        compiled.block.kappa = kappa
        compiled.read_parameters()
        values = compiled.complete(x[None])[0]
        return (
            compiled.reduced.outputs(values)[0, 0],
            compiled.reduced.jacobian(values[0]),
            values[0],
        )

    std, plant = cost(x, 0)[0] - cost(x, 1)[0], estimate.experiments[""]
    assert model.predict(x[None]).stds[0, 0] == pytest.approx(std, rel=1e-6)
    draws, start = (
        np.random.default_rng(0).standard_normal((200, len(estimate.root))),
        estimate.at_points(x[None]),
    )
    small = [
        plant.solved(estimate.draw(0.01 * eps), x[None], start)[0, plant.read[0]] for eps in draws
    ]
    assert 100 * np.std(small) / 0.01 == pytest.approx(std, rel=0.15)

    _, jacobian, values = cost(x, 5)
    hessian = compiled.reduced.hessian(values, np.eye(len(jacobian))[0])
    assert jacobian[0] == pytest.approx(differences(lambda x: cost(x, 5)[0], x, 1e-4 * x), rel=1e-3)
    assert hessian == pytest.approx(differences(lambda x: cost(x, 5)[1][0], x, 1e-4 * x), rel=1e-3)


def test_a_pending_run_narrows_the_prediction_as_its_reading_would():
    m, noise = tanks(), 0.002
    measured = [gbo.Measurement(m.c[3], noise=noise)]
    problem = gbo.Problem(m, [m.T, m.hours], [kinetics(m)], measured=measured)
    study = told(problem, outlet, scattered(2))
    point = np.array([list(study.ask().values())])
    with session_of(study).working() as state:
        before = state.model.predict(point).stds[0, 0]
        after = state.model.with_fantasies({}).predict(point).stds[0, 0]
    assert before > 2 * 100 * noise  # the cost is 100 c[3] and a known part
    assert after == pytest.approx((before**-2 + (100 * noise) ** -2) ** -0.5, rel=0.05)
