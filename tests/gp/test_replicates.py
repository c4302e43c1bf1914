"""What repeated readings tell a GP, and what few readings of an option do not."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from greybox_bo import GaussianProcess
from greybox_bo.gp import fitting

RNG = np.random.default_rng(0)
X, NEW = RNG.random((15, 2)), RNG.random((50, 2))


def wave(x):
    return 5 + np.sin(4 * x[:, 0]) + x[:, 1] * np.cos(3 * x[:, 0])


def pooled(table):
    """The deviation within the columns of (replicates, settings)."""
    return np.sqrt(table.var(axis=0, ddof=1).mean())


@pytest.mark.parametrize("noise", ["auto", "learn", 0])
@pytest.mark.parametrize("scatter", [0, 0.3])
@pytest.mark.parametrize("rows", [[3], range(15)], ids=["one", "all"])
def test_copies_change_nothing(rows, scatter, noise):
    x = np.vstack([X, X[:4]]) if scatter else X
    y = wave(x) + scatter * np.random.default_rng(1).normal(size=len(x))
    once = GaussianProcess(noise=noise).fit(x, y)
    twice = GaussianProcess(noise=noise).fit(np.vstack([x, x[rows]]), np.append(y, y[rows]))
    np.testing.assert_array_equal(twice.predict(NEW, True), once.predict(NEW, True))


def test_ties_among_coarsely_rounded_readings_count():
    table = (wave(X) + np.random.default_rng(1).normal(0, 0.06, (6, 15))).round(1)
    gp = GaussianProcess().fit(np.tile(X, (6, 1)), table.ravel())
    assert gp.noise_ == pytest.approx(pooled(table), rel=0.1)


@pytest.mark.parametrize("settings", [1, 3])
def test_noisy_duplicates_reveal_the_noise_at_once(settings):
    table = wave(X[:settings]) + np.array([[-0.02], [0.02]])
    gp = GaussianProcess().fit(np.tile(X[:settings], (2, 1)), table.ravel())
    assert 0.3 < gp.noise_ / pooled(table) < 1.5


def test_misfit_in_a_large_table_is_not_called_noise():
    rng = np.random.default_rng(1)
    x = rng.random((260, 3))
    truth = x[:, 0] + rng.normal(0, 0.5, 260)
    table = truth + rng.normal(0, 0.1, (2, 260))
    gp = GaussianProcess().fit(np.tile(x, (2, 1)), table.ravel())
    assert gp.noise_ == pytest.approx(pooled(table), rel=0.05)
    assert np.std(gp.predict(x) - truth) < 0.12


def test_the_replicates_choose_between_a_constant_and_a_growing_noise():
    rng = np.random.default_rng(1)
    x = rng.random((60, 1))
    truth, draws = np.exp(6 * x[:, 0]), rng.normal(size=(3, 60))
    growing = GaussianProcess().fit(np.tile(x, (3, 1)), (truth * np.exp(0.2 * draws)).ravel())
    assert growing.transform_.kind == "log"
    table = truth * np.exp(np.minimum(0.2, 4 / truth) * draws)  # levels off at 4
    levelling = GaussianProcess().fit(np.tile(x, (3, 1)), table.ravel())
    assert levelling.noise_ == pytest.approx(pooled(table), rel=0.15)
    assert levelling.predict([[0.98]], True)[1][0] < 4


def test_grouped_replicates_have_the_likelihood_of_all_rows():
    table = wave(X) - 5 + np.random.default_rng(1).normal(0, 0.2, (3, 15))
    settings, means = fitting.Settings(2.5, True, True), table.mean(axis=0)
    rows = fitting.Likelihood(np.tile(X, (3, 1)), table.ravel(), None, settings)
    within = fitting.Within(((table - means) ** 2).sum(), 30)
    grouped = fitting.Likelihood(X, means, None, settings, 1 / 3, within)
    point = rows.centre + 0.7
    assert grouped(point)[0] + 15 * np.log(3) / 2 == pytest.approx(rows(point)[0], rel=1e-5)
    expected = approx_fprime(point, lambda p: rows(p)[0], 1e-6)
    np.testing.assert_allclose(grouped(point)[1], expected, rtol=1e-3, atol=1e-3)


def test_with_wary_lengths_an_option_that_was_seen_once_is_not_known_from_the_others():
    def encoded(x, options):
        return np.hstack([x, np.eye(4)[options]])

    x, options = np.random.default_rng(1).random((25, 2)), np.append(np.arange(24) % 3, 3)
    gp = GaussianProcess(categories=[[2, 3, 4, 5]]).fit(encoded(x, options), wave(x) + options)
    lengths = fitting.wary_lengths(gp.posterior_, gp.categories)
    gp.posterior_ = dataclasses.replace(gp.posterior_, lengths=lengths)
    known, once = (np.median(gp.predict(encoded(NEW, [k] * 50), True)[1]) for k in (0, 3))
    assert once > 0.1 * wave(NEW).std() > known
