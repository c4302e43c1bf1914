"""The default GP on noisy, rounded, repeated and wide-ranging data, and in scikit-learn's tools."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from sklearn.utils.estimator_checks import check_estimator

import greybox_bo as gbo
from benchmarks.processes import PROCESSES
from greybox_bo import GaussianProcess
from tests.plants import told

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((200, 2))


def wave(x):
    return 5 + np.sin(4 * x[:, 0]) + x[:, 1] * np.cos(3 * x[:, 0])


def error(gp):
    return np.sqrt(np.mean((gp.predict(NEW) - wave(NEW)) ** 2))


def test_exact_data_are_interpolated():
    gp = GaussianProcess().fit(X, wave(X))
    assert gp.noise_ == gp.rounding_ == 0 and not len(gp.outliers_)
    np.testing.assert_allclose(gp.predict(X), wave(X), atol=1e-4)


@pytest.mark.parametrize("noise", [0.05, 0.2])
def test_noise_is_found(noise):
    x = np.random.default_rng(1).random((60, 2))
    gp = GaussianProcess().fit(x, wave(x) + np.random.default_rng(2).normal(0, noise, len(x)))
    assert gp.noise_ == pytest.approx(noise, rel=0.35)
    assert error(gp) < noise


@pytest.mark.parametrize("noise", ["auto", 0])
@pytest.mark.parametrize("gap", [1e-6, 2e-4, 3e-3])
def test_a_near_repeat_that_disagrees_does_not_wreck_the_fit(noise, gap):
    x, y = np.vstack([X, X[0] + gap]), np.append(wave(X), wave(X[:1]) - 0.05)
    assert error(GaussianProcess(noise=noise).fit(x, y)) < 0.05


@pytest.mark.parametrize("noise", ["auto", 0])
def test_three_digits_in_a_cluster_do_not_wreck_the_fit(noise):
    offsets = np.random.default_rng(1).normal(size=(12, 2)) * np.geomspace(1e-5, 0.02, 12)[:, None]
    x = np.vstack([X, 0.5 + offsets])
    gp = GaussianProcess(noise=noise).fit(x, wave(x).round(2))
    mean, std = gp.predict(NEW, return_std=True)
    assert error(gp) < 0.03
    assert np.mean(np.abs(mean - wave(NEW)) < 2 * std) > 0.85


def test_a_slipped_decimal_point_is_pointed_out():
    y = wave(X)
    y[7] *= 10
    assert GaussianProcess().fit(X, y).outliers_.tolist() == [7]


@pytest.mark.parametrize("top", [100, 101, 1e4, 1e8])
def test_a_power_law_is_exact_over_any_number_of_decades(top):
    x, new = top ** X[:9], top**NEW
    gp = GaussianProcess(positive_inputs=[True, True]).fit(x, x[:, 0] ** 1.5 / x[:, 1])
    np.testing.assert_allclose(gp.predict(new), new[:, 0] ** 1.5 / new[:, 1], rtol=0.02)


def test_the_digits_of_a_trace_do_not_change_the_fit():
    y = np.exp(-9 * X[:, 0] ** 2 - 6 * X[:, 1] ** 2)
    traces = y < 1e-5
    assert traces.any()
    fits = [GaussianProcess().fit(X, np.where(traces, trace, y)) for trace in (1e-12, 1e-30)]
    np.testing.assert_allclose(fits[0].predict(NEW), fits[1].predict(NEW), atol=1e-4)
    assert fits[0].transform_.kind == "log"


@pytest.mark.parametrize("spread", [1.0, 0.15], ids=["few", "clustered"])
@pytest.mark.parametrize("name", ["snar", "pharma", "column"])
def test_two_deviations_cover_most_of_a_process_model(name, spread):
    case, covered = PROCESSES[name], []
    lower, upper = np.array([v.bounds for v in case.problem().decisions]).T

    def readings(unit):
        names = [f"x[{i}]" for i in range(len(lower))]
        points = (dict(zip(names, row, strict=True)) for row in lower + unit * (upper - lower))
        return np.array([case.simulate(x)["y[0]"] for x in points])

    probes = np.random.default_rng(0).random((60, len(lower)))
    truth = readings(probes)
    for seed in range(1, 6):
        unit = np.random.default_rng(seed).random((12, len(lower)))
        unit[5:] = 0.5 + spread * (unit[5:] - 0.5)
        gp = GaussianProcess(input_bounds=[(0, 1)] * len(lower)).fit(unit, readings(unit))
        mean, std = gp.predict(probes, return_std=True)
        covered.append(np.abs(mean - truth) / std)
    assert np.median(np.mean(np.less(covered, 2), axis=1)) >= 0.8
    assert np.median(covered) > 0.2


@pytest.mark.parametrize("law", [lambda p: p**1.5 / (0.2 + p), lambda p: 1 + 20 * p**2])
def test_a_child_stays_sane_when_its_parent_is_predicted_at_zero(law):
    m = pyo.ConcreteModel()
    m.x, m.p, m.q = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=m.q + m.x)
    problem = gbo.Problem(m, [m.x], [m.p, gbo.Intermediate(m.q, [m.p], transform="log")])

    def simulate(x):
        return {"p": (p := max(0.7 - x["x"], 0) + 0.01), "q": law(p)}

    study = told(problem, simulate, [[x] for x in (0, 0.1, 0.2, 0.3, 0.45, 0.6)])
    predicted = study.predict({"x": 1.0}).iloc[0]
    assert predicted["p_mean"] < 1e-6
    assert abs(predicted["q_mean"] - law(0.01)) < 2 * predicted["q_std"] < 10 * law(0.7)


def test_columns_in_another_order_are_refused():
    table = pd.DataFrame(X, columns=["T", "tau"])
    gp = GaussianProcess().fit(table, wave(X))
    np.testing.assert_allclose(gp.predict(table), wave(X), atol=1e-4)
    with pytest.raises(ValueError, match="feature names should match"):
        gp.predict(table[["tau", "T"]])
    with pytest.raises(ValueError, match="in that order"):
        gp.grey_box(["tau", "T"])


class WithoutTheKeyword(GaussianProcess):
    """scikit-learn's checks call any attribute named `transform`, so they must not see ours."""

    def __init__(self, *, noise="auto"):
        super().__init__(noise=noise)
        del self.transform

    def fit(self, X, y):
        self.transform = "auto"
        try:
            return super().fit(X, y)
        finally:
            del self.transform


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks_pass_but_for_the_name_of_one_keyword():
    results = check_estimator(WithoutTheKeyword(), on_fail=None)
    assert len(results) > 40
    assert [r["check_name"] for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("flow", [0.0013, 55388.0])
def test_round_off_in_a_constant_is_neither_an_outlier_nor_rounding(flow):
    x = np.linspace(0, 1, 12)[:, None]
    y = np.full(12, flow)
    y[5] += 4 * np.spacing(flow)
    gp = GaussianProcess().fit(x, y)
    assert gp.outliers_.tolist() == [] and gp.rounding_ == 0
    y[5] = 1.3 * flow
    assert GaussianProcess().fit(x, y).outliers_.tolist() == [5]
