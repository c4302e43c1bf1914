"""What else a run brings is kept: a reading's own error, and results that the problem lacks."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import greybox_bo as gbo
from tests.plants import line_model, reactor, reactor_model, run_reactor
from tests.support.command import output_of

X = {"T": 350, "tau": 5}


def line(**settings):
    m = line_model()
    return gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, **settings)])


def test_a_gp_with_stated_errors_is_scikit_learns_with_the_same_kernel():
    rng = np.random.default_rng(0)
    x, std = np.linspace(0, 1, 20)[:, None], np.resize([0.02, 0.2], 20)
    y = np.sin(6 * x[:, 0]) + std * rng.standard_normal(20)
    gp = gbo.GaussianProcess(transform="none", trend=False).fit(x, y, std=std)
    kernel = gp.posterior_.signal * y.var() * Matern(gp.posterior_.lengths, nu=2.5)
    other = GaussianProcessRegressor(kernel, alpha=std**2, optimizer=None).fit(x, y - y.mean())
    (mean, deviation), (theirs, spread) = gp.predict(x, True), other.predict(x, True)
    assert mean == pytest.approx(theirs + y.mean(), abs=1e-6)
    assert deviation == pytest.approx(spread, rel=1e-4)


def test_no_logarithm_is_taken_of_readings_whose_error_reaches_zero():
    x = np.linspace(0, 1, 20)[:, None]
    y = np.exp(8 * x[:, 0])
    assert gbo.GaussianProcess().fit(x, y, std=0.01 * y).transform_.kind == "log"
    assert gbo.GaussianProcess().fit(x, y, std=np.ones(20)).transform_.kind != "log"


def test_a_rough_reading_yields_to_exact_ones_and_is_not_the_best(path, caplog):
    with gbo.Study(line(), storage=path) as study:
        for x in np.linspace(0, 1, 9):
            study.tell({"x": x}, {"y": (x - 0.25) ** 2})
        assert study.tell({"x": 0.8}, {"y": -1}, std={"y": 1}).std == {"y": 1}
    with gbo.Study(line(), storage=path) as study:
        assert study.best.x == {"x": 0.25} and not caplog.records
        assert study.predict({"x": 0.8})["y_mean"][0] == pytest.approx(0.55**2, abs=1e-3)
        study.amend(9, std={"y": None})
        assert study.corrections.iloc[0, :3].tolist() == [9, "y_std", 1]
        assert study.predict({"x": 0.8})["y_mean"][0] < 0.25


def test_a_constant_is_the_mean_that_weights_each_reading_by_its_error():
    m = line_model()
    m.k = pyo.Var(initialize=2)
    m.law = pyo.Constraint(expr=m.y == m.k)
    study = gbo.Study(gbo.Problem(m, [m.x], [gbo.Parameter(m.k, std=50)], measured=[m.y]))
    readings, stds = np.array([2.01, 2.2, 1.99, 1.85, 2.0]), np.array([0.02, 0.2, 0.02, 0.2, 0.02])
    for x, y, std in zip(np.linspace(0, 1, 5), readings, stds, strict=True):
        study.tell({"x": x}, {"y": y, "y_std": std})
    expected = np.average(readings, weights=stds**-2), (stds**-2).sum() ** -0.5
    assert study.parameters.loc["k"].tolist() == pytest.approx(expected, rel=2e-3)


def test_a_tables_errors_are_converted_without_an_offset():
    m = line_model()
    m.hot = pyo.Var(units=u.K)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y, m.hot]))
    table = {"x": [0.1, 0.2], "y": [1, 2], "hot [degF]": [212, 32], "hot_std [degF]": [9, None]}
    first, second = study.tell_table(pd.DataFrame(table))
    assert (first.std, second.std, first.others) == ({"hot": pytest.approx(5)}, {}, {})
    with pytest.raises(gbo.StudyError, match="negative"):
        study.tell_table(pd.DataFrame(table | {"y_std": [-1, 1]}))
    predicted = pd.DataFrame(table | {"x": [0.3, 0.4], "y_mean": [1, 2], "y_std": [3, 3]})
    assert "y" not in study.tell_table(predicted)[0].std


@pytest.mark.parametrize("std", [{"conversion": -1}, {"yield": 1}, {"conversion": "big"}, 0.1])
def test_a_bad_error_is_refused(std):
    with pytest.raises(gbo.ProblemError):
        gbo.Study(reactor()).tell(X, {"conversion": 0.5}, std=std)


def test_a_further_result_is_kept_and_becomes_an_intermediate_later(path, caplog):
    def simulate(x):
        return x | run_reactor(x) | {"hot_spot": x["T"] + 2 * x["tau"], "profile": [1, 2]}

    with gbo.Study(reactor(), seed=0, storage=path) as study:
        study.optimize(simulate, 6)
        history = study.history
    assert history["hot_spot"].tolist() == (history["T"] + 2 * history["tau"]).tolist()
    (warning,) = caplog.records
    assert "['profile'] are not kept" in warning.message
    m = reactor_model()
    m.hot_spot = pyo.Var()
    m.safe = pyo.Constraint(expr=m.hot_spot <= 400)
    with gbo.Study(gbo.Problem(m, [m.T, m.tau], [m.conversion, m.hot_spot]), storage=path) as study:
        assert study.history["feasible"].tolist() == (history["hot_spot"] <= 400).tolist()
        assert set(study.history["status"]) == {"complete"} and not study.best.others


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_errors_and_further_results_survive_an_export(suffix, path, capsys):
    others = {"hot spot": 401.25, "lot": "0042", "status": "converged", "objective": 7.0}
    with gbo.Study(reactor(), storage=path) as study:
        study.tell(X, {"conversion": 0.5} | others, std={"conversion": 0.02})
        study.tell(X | {"T": 360}, {"conversion": 0.6})
        trials = study.trials
    plant, table = path.with_name("one_reactor.py"), path.with_name(f"all.{suffix}")
    plant.write_text("from tests.plants import reactor as problem")
    files = [str(plant), "--study", str(path)]
    output_of(["export", *files, "-o", str(table)], capsys)
    assert gbo.Study(reactor()).tell_table(table) == trials and trials[0].others == others
    assert "New: nothing" in output_of(["tell", *files, str(table)], capsys)
    shown = output_of(["amend", *files, "0", "conversion_std=0.05", "lot=0043"], capsys)
    assert "conversion_std from 0.02 to 0.05" in shown and "lot from 0042 to 0043" in shown


def test_a_later_table_adds_extras_and_replaces_them_only_to_amend(caplog):
    study = gbo.Study(reactor())
    study.tell(X, {"conversion": 0.5, "hot": 400})
    table = pd.DataFrame([X | {"conversion": 0.5, "hot": 420, "colour": "red"}])
    study.tell_table(table)
    assert study.trials[0].others == {"hot": 400, "colour": "red"} and "'hot'" in caplog.text
    study.tell_table(table, amend=True)
    assert study.corrections.iloc[0, :4].tolist() == [0, "hot", 400, 420]
    study.tell_table(table.assign(hot=400, trial=0), amend=True)  # an old sheet
    assert study.trials[0].others["hot"] == 420


def test_a_misspelt_result_is_still_refused():
    with pytest.raises(gbo.ProblemError, match="misspelling"):
        gbo.Study(reactor()).tell(X, {"convresion": 0.5, "hot": 400})
