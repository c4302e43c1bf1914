"""The GP against scikit-learn, finite differences and closed forms."""

import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.optimize import approx_fprime
from scipy.special import expit
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    Matern,
    PairwiseKernel,
    WhiteKernel,
)
from sklearn.model_selection import cross_val_score

from greybox_bo import GaussianProcess
from greybox_bo.gp import fitting
from greybox_bo.gp.embedding import LatentMap

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(1, 3, (14, 2)), RNG.uniform(1, 3, (6, 2))
Y = expit(np.sin(3 * X[:, 0]) + X[:, 1] - 2)


def differences(function, point, step=1e-5):
    """Central differences, with the input as the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in moves], -1)


def sklearn_twin(gp, x, y):
    """scikit-learn's GP with our hyperparameters, for gp = GaussianProcess(transform="none")."""
    post = gp.posterior_

    def trend(a, b, **_):
        c, d = (2 * (v - x.min(axis=0)) / np.ptp(x, axis=0) - 1 for v in (a, b))
        return post.bias + post.linear * c @ d + post.quadratic * c**2 @ d**2

    kernel = ConstantKernel(post.signal) * Matern(post.lengths * np.ptp(x, axis=0), nu=post.nu)
    kernel += PairwiseKernel(metric=trend)
    twin = GaussianProcessRegressor(kernel, alpha=post.noise, normalize_y=True, optimizer=None)
    return twin.fit(x, y)


@pytest.mark.parametrize("nu", [1.5, 2.5])
@pytest.mark.parametrize("noise", [0.0, 0.02, "learn"])
def test_predictions_equal_scikit_learns(nu, noise):
    gp = GaussianProcess(nu=nu, transform="none", noise=noise).fit(X, Y)
    expected = sklearn_twin(gp, X, Y).predict(NEW, return_std=True)
    np.testing.assert_allclose(gp.predict(NEW, return_std=True), expected, rtol=1e-6)


def test_the_plain_fit_reaches_scikit_learns_maximum_likelihood():
    gp = GaussianProcess(nu=1.5, transform="none", trend=False, priors=False).fit(X, Y)
    theirs = GaussianProcessRegressor(
        Matern([1, 1], nu=1.5), normalize_y=True, n_restarts_optimizer=3, random_state=0
    ).fit(X, Y)
    ours = theirs.log_marginal_likelihood(np.log(gp.posterior_.lengths * np.ptp(X, axis=0)))
    assert ours == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.01)


@pytest.mark.parametrize("noise", [np.zeros(14), np.full(14, 1e-2), None])
def test_likelihood_gradient(noise):
    likelihood = fitting.Likelihood(
        X, (Y - Y.mean()) / Y.std(), noise, fitting.Settings(2.5, True, True)
    )
    point = likelihood.centre - 0.7
    expected = approx_fprime(point, lambda p: likelihood(p)[0], 1e-6)
    np.testing.assert_allclose(likelihood(point)[1], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(0.7, nu=1.5),
        2.0 * Matern([0.5, 2.0], nu=2.5) + WhiteKernel(0.01),
        3.0 * (RBF([0.6, 0.9]) + 0.5),
    ],
)
@pytest.mark.parametrize("normalize", [True, False])
def test_a_users_regressor_keeps_its_predictions(kernel, normalize):
    theirs = GaussianProcessRegressor(kernel, alpha=1e-6, normalize_y=normalize, optimizer=None)
    ours = GaussianProcess.from_sklearn(theirs.fit(X, Y))
    expected = theirs.predict(NEW, return_std=True)
    np.testing.assert_allclose(ours.predict(NEW, return_std=True), expected, rtol=1e-6)


@pytest.mark.parametrize("kernel", [DotProduct(), Matern(nu=0.5), RBF() + RBF(2.0)])
def test_a_kernel_without_a_grey_box_form_is_named(kernel):
    theirs = GaussianProcessRegressor(kernel, alpha=1e-3, optimizer=None).fit(X, Y)
    with pytest.raises(ValueError, match=str(kernel)[:3]):
        GaussianProcess.from_sklearn(theirs)


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
@pytest.mark.parametrize("transform", ["none", "log", "logit", "asinh"])
@pytest.mark.parametrize("point", [NEW[0], X[3]], ids=["between", "at a data point"])
def test_grey_box_derivatives_match_finite_differences(nu, transform, point):
    box = (
        GaussianProcess(nu=nu, transform=transform, positive_inputs=[True, False])
        .fit(X, Y)
        .grey_box()
    )
    assert isinstance(box, ExternalGreyBoxModel)
    weights = np.array([0.7, -1.3])

    def outputs(at):
        box.set_input_values(at)
        return box.evaluate_outputs()

    def jacobian(at):
        box.set_input_values(at)
        return box.evaluate_jacobian_outputs().toarray()

    np.testing.assert_allclose(jacobian(point), differences(outputs, point), atol=1e-6)
    expected = np.tril(differences(lambda at: weights @ jacobian(at), point, 1e-6))
    box.set_input_values(point)
    box.set_output_constraint_multipliers(weights)
    np.testing.assert_allclose(box.evaluate_hessian_outputs().toarray(), expected, atol=1e-4)


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
def test_deviation_and_slope_outputs_match_finite_differences(nu):
    latent = LatentMap(slopes=[1])
    latent.posterior = GaussianProcess(nu=nu).fit(X, Y).posterior_
    point = np.array([0.37, 0.61])
    jet = latent(point[None], 2)
    first = differences(lambda at: latent(at[None], 0).value[0], point)
    second = differences(lambda at: latent(at[None], 1).jacobian[0], point)
    np.testing.assert_allclose(jet.value[0, 2], first[0, 1], rtol=1e-6)
    np.testing.assert_allclose(jet.jacobian[0], first, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(jet.hessian[0], second, rtol=1e-4, atol=1e-5)


def test_a_gp_is_optimised_inside_a_users_model():
    x = np.linspace(300, 400, 12)[:, None]
    gp = GaussianProcess().fit(x, 5 + ((x[:, 0] - 337) / 20) ** 2)
    m = pyo.ConcreteModel()
    m.gp = ExternalGreyBoxBlock(external_model=gp.grey_box(["T"]))
    m.cost = pyo.Objective(expr=m.gp.outputs["mean"])
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    assert m.gp.inputs["T"].value == pytest.approx(337, abs=0.1)


@pytest.mark.parametrize(
    "kind, inverse",
    [("none", lambda t: t + 9), ("log", np.exp), ("log", lambda t: -np.exp(t)), ("logit", expit)],
)
def test_the_transform_that_straightens_the_data_is_chosen(kind, inverse):
    y = inverse(4 * (X[:, 0] - 2) + X[:, 1] - 2)
    gp = GaussianProcess(output_bounds=(0, 1) if y.min() > 0 else (None, 0)).fit(X, y)
    assert gp.transform_.kind == kind
    np.testing.assert_allclose(gp.predict(X), y, rtol=1e-3)


def test_a_power_law_and_a_parabola_extrapolate():
    far = np.array([[4.0, 0.7]])
    power = GaussianProcess(positive_inputs=[True, True]).fit(X, X[:, 0] ** 2.5 / X[:, 1])
    assert power.predict(far)[0] == pytest.approx(32 / 0.7, rel=1e-3)
    parabola = GaussianProcess().fit(X, (X[:, 0] - 2) ** 2 - X[:, 1])
    assert parabola.predict(far)[0] == pytest.approx(3.3, rel=1e-3)


def test_data_outside_a_transforms_domain_fall_back(caplog):
    gp = GaussianProcess(transform="log").fit(X, Y - Y.mean())
    np.testing.assert_allclose(gp.predict(X), Y - Y.mean(), atol=1e-5)
    assert "do not admit" in caplog.text


def test_learned_noise_is_near_the_true_one():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, (120, 1))
    gp = GaussianProcess(noise="learn").fit(x, np.sin(6 * x[:, 0]) + 0.1 * rng.normal(size=120))
    assert np.sqrt(gp.posterior_.noise[0]) * gp.transform_.rate == pytest.approx(0.1, rel=0.2)


def test_leave_one_out_equals_refitting_without_the_point():
    post = GaussianProcess(transform="none", trend=False).fit(X, Y).posterior_
    kernel = ConstantKernel(post.signal) * Matern(post.lengths, nu=2.5)
    rest = GaussianProcessRegressor(kernel, alpha=post.noise[1:], optimizer=None)
    mean, std = rest.fit(post.inputs[1:], post.targets[1:]).predict(post.inputs[:1], True)
    assert [part[0] for part in post.leave_one_out()] == pytest.approx([mean[0], std[0] ** 2], 1e-4)


def test_it_works_in_scikit_learns_tools():
    x = np.random.default_rng(2).uniform(0, 1, (40, 2))
    assert cross_val_score(GaussianProcess(), x, x[:, 0] ** 2 + x[:, 1], cv=2).min() > 0.99


def test_a_failed_fit_falls_back_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(fitting, "inverse_factor", lambda matrix: None)
    with caplog.at_level(logging.WARNING):
        gp = GaussianProcess().fit(X, Y)
    np.testing.assert_allclose(gp.predict(X), Y, atol=1e-4)
    assert "falling back" in caplog.text


@pytest.mark.parametrize(
    "settings, x, y, message",
    [
        ({"nu": 0.5}, X, Y, "nu=0.5"),
        ({"transform": "sqrt"}, X, Y, "sqrt"),
        ({"noise": -1}, X, Y, "noise=-1"),
        ({}, X, Y[:3], "shape|must be"),
        ({}, X, np.where(np.arange(14) == 5, np.nan, Y), "row 5"),
    ],
)
def test_bad_input_is_named(settings, x, y, message):
    with pytest.raises(ValueError, match=message):
        GaussianProcess(**settings).fit(x, y)
