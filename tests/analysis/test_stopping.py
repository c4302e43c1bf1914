"""`optimize(tolerance=...)`, and what the command and the report say about stopping."""

import json
import math
import threading
from pathlib import Path

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from benchmarks import reactor_series
from greybox_bo import report
from greybox_bo.analysis.stopping import gain_in_words, reason_to_stop
from greybox_bo.cli import main
from tests.plants import REACTOR_OPTIMUM, reactor, run_reactor, told

PLANT = "from tests.plants import reactor as problem, run_reactor as simulate"
POINTS = [(T, tau) for T in (330, 365, 400) for tau in (2, 6, 11, 18)]


def never(x):
    raise KeyboardInterrupt


def test_a_run_stops_within_the_tolerance_and_stays_stopped(tmp_path, caplog):
    study = gbo.Study(reactor(), seed=0, storage=tmp_path / "study.db")
    best = study.optimize(run_reactor, 30, tolerance=0.01)
    assert len(study.history) < 20
    assert best.objective == pytest.approx(REACTOR_OPTIMUM, rel=0.01)
    assert "is within 1 % of the best objective" in caplog.text
    resumed = gbo.Study(reactor(), storage=tmp_path / "study.db")
    assert resumed.optimize(never, 30, tolerance=0.01) == best
    assert not resumed.pending
    unchecked = gbo.Study(reactor(), seed=0)
    unchecked.optimize(run_reactor, len(study.history))
    assert unchecked.history.equals(study.history)


@pytest.mark.parametrize("share, stops", [(0.9, False), (1.1, True)])
def test_a_run_stops_exactly_if_the_remaining_gain_is_within_the_tolerance(share, stops):
    study = told(reactor(), run_reactor, POINTS)
    tolerance = share * study.remaining_gain() / abs(study.best.objective)
    study.optimize(run_reactor, len(POINTS) + 1, tolerance=tolerance)
    assert (len(study.history) == len(POINTS)) == stops


def test_a_run_goes_on_if_a_route_is_better_only_beside_a_washout():
    """The rates are known after five runs, but a long step towards that optimum leaves no B."""
    study = gbo.Study(reactor_series.problem(), seed=1)
    assert study.optimize(reactor_series.simulate, 5).objective > 1.02 * reactor_series.OPTIMUM
    study.optimize(reactor_series.simulate, 6, tolerance=0.01)
    assert len(study.history) == 6


def test_the_remaining_gain_reaches_an_optimum_that_the_model_predicts():
    study = gbo.Study(reactor_series.problem(), seed=5)
    best = study.optimize(reactor_series.simulate, 6).objective
    assert best - study.remaining_gain() < 1.001 * reactor_series.OPTIMUM


def test_the_budget_still_ends_a_run(caplog):
    study = gbo.Study(reactor(), seed=0)
    study.optimize(run_reactor, 4, tolerance=1e-6)
    assert len(study.history) == 4
    assert "stopping" not in caplog.text


def test_an_evaluation_that_is_running_at_the_stop_is_kept():
    study, first, enough = gbo.Study(reactor(), seed=0), threading.Lock(), threading.Event()

    def simulate(x):
        if first.acquire(blocking=False):
            assert enough.wait(60)
        return run_reactor(x)

    def watch(trial):
        if study.remaining_gain() <= 0.01 * abs(study.best.objective) or trial.number > 25:
            enough.set()

    study.optimize(simulate, 30, workers=2, callback=watch, tolerance=0.01)
    assert set(study.history["status"]) == {"complete"}
    assert len(study.history) < 25
    assert study.remaining_gain() <= 0.01 * abs(study.best.objective)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_run_towards_zero_stops_in_any_unit(scale, caplog):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var()
    m.misfit = pyo.Objective(expr=scale * (m.y - 2) ** 2)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]), seed=0)
    best = study.optimize(lambda x: {"y": x["x"] + math.exp(x["x"])}, 20, tolerance=0.01)
    assert best.y["y"] == pytest.approx(2, abs=0.02)
    assert len(study.history) < 12
    assert "as good as zero" in caplog.text


def test_an_objective_that_is_merely_small_is_not_taken_for_zero():
    assert reason_to_stop(gain=0.3, best=3, opening=[1e4, 1e5, 3e4], tolerance=0.01) is None


@pytest.mark.parametrize("tolerance", [0, -0.01, 1, 5, math.nan, "1%", True])
def test_a_bad_tolerance_is_refused_before_anything_runs(tolerance):
    with pytest.raises(gbo.StudyError, match="tolerance=.*such as 0.01"):
        gbo.Study(reactor()).optimize(never, 5, tolerance=tolerance)


def test_the_gain_is_put_in_plain_words():
    assert "up to 120 USD (6.2 %) better" in gain_in_words(123.4, -2000, "USD")
    assert "up to 3 better" in gain_in_words(3, 0, "")
    assert "cannot tell" in gain_in_words(math.inf, 1, "")


def test_the_command_stops_at_the_tolerance(tmp_path, capsys):
    (plant := tmp_path / "plant.py").write_text(PLANT)
    command = ["run", str(plant), "--budget", "30", "--seed", "0", "--json", "--tolerance"]
    assert main([*command, "0.01"]) == 0
    shown = capsys.readouterr()
    assert json.loads(shown.out)["objective"] == pytest.approx(REACTOR_OPTIMUM, rel=0.01)
    assert "20/30" not in shown.err
    with pytest.raises(SystemExit):
        main([*command, "1%"])
    assert "such as 0.01" in capsys.readouterr().err


def test_status_and_the_report_show_the_gain_and_the_recommendation(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("plant.py").write_text(PLANT)
    study = told(reactor(), run_reactor, POINTS, storage="plant.db")
    gain, found = study.remaining_gain(), study.recommend()
    main(["status", "plant.py", "--study", "plant.db"])
    for text in capsys.readouterr().out, report.write_report(study, "r.html").read_text("utf-8"):
        assert f"may plausibly be up to {gain:.2g}" in text
        assert f"{found.x['tau']:.3f}" in text  # it may move by 0.7, so more digits say nothing
    main(["status", "plant.py", "--study", "plant.db", "--json"])
    state = json.loads(capsys.readouterr().out)
    assert state["remaining_gain"] == gain
    assert state["recommendation"] == {"x": found.x, "objective": found.objective, "std": found.std}
