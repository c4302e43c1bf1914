"""What a study makes of replicates, noise, rounding and wild readings, and what it says."""

import itertools
import json
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo import report
from greybox_bo.cli import main
from tests.plants import reactor, run_reactor, told

LUCKY = [(380, 5, c) for c in (0.95, 0.55, 0.57, 0.53)] + [(390, 5, c) for c in (0.86, 0.87, 0.85)]
LUCKY += [(340, 10, 0.7), (360, 15, 0.94)]
GRID = list(itertools.product((325, 345, 365, 385), (2, 5, 9, 14, 19)))


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.WARNING)
    return lambda: [text for text in caplog.messages if re.search("[Rr]eading|Replicates", text)]


@pytest.fixture
def fits(monkeypatch):
    """The number of rows of each GP that is fitted."""
    sizes, fit = [], gbo.GaussianProcess.fit

    def counted(self, X, y, **options):
        sizes.append(len(y))
        return fit(self, X, y, **options)

    monkeypatch.setattr(gbo.GaussianProcess, "fit", counted)
    return sizes


def lucky(storage=None, **settings):
    study = gbo.Study(reactor(**settings), seed=0, storage=storage)
    study.tell_table(pd.DataFrame(LUCKY, columns=["T", "tau", "conversion"]))
    return study


def noisy_reactor(deviation):
    rng = np.random.default_rng(0)
    return lambda x: {"conversion": 0.9 * run_reactor(x)["conversion"] + rng.normal(0, deviation)}


def slip(x):
    """A misplaced decimal point at one point of the grid."""
    conversion = run_reactor(x)["conversion"]
    return {"conversion": conversion / 10 if tuple(x.values()) == (365, 9) else conversion}


def test_exact_replicates_that_disagree_are_ranked_by_their_mean(said):
    study = lucky(noise=0)
    assert study.best.x == {"T": 390, "tau": 5}
    assert study.best.objective == pytest.approx(0.2 * 390 + 3 * 5 - 150 * 0.86)
    assert study.history["conversion"].tolist() == [row[2] for row in LUCKY]
    study.ask()
    warning, *wild = said()
    assert all(text.startswith("Trial 0 reads 0.95") for text in wild)
    assert "'conversion' disagree: trials 0, 1, 2 and 3 read 0.53 to 0.95" in warning
    assert "noise='learn'" in warning


def test_by_default_the_lucky_replicate_is_not_the_best(said):
    assert lucky().best.x == {"T": 390, "tau": 5}
    assert sum("disagree" in warning for warning in said()) == 1


def test_replicates_are_those_that_agree_in_what_an_intermediate_depends_on():
    m = pyo.ConcreteModel()
    m.x, m.z, m.feed = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.parent, m.child = pyo.Var(), pyo.Var()
    m.mixing = pyo.Constraint(expr=m.feed == 2 * m.parent)
    m.cost = pyo.Objective(expr=m.child + m.z)
    chain = [
        gbo.Intermediate(m.parent, [m.x], noise=0),
        gbo.Intermediate(m.child, [m.feed], noise=0),
    ]
    study = gbo.Study(gbo.Problem(m, [m.x, m.z], chain))
    for x, z, parent, child in [(0, 0, 1, 1), (0, 0.5, 2, 9), (1, 0, 3, 6)]:
        study.tell({"x": x, "z": z}, {"parent": parent, "child": child})
    assert (study.best.number, study.best.y) == (0, {"parent": 1.5, "child": 5})


def test_a_limit_is_judged_by_the_mean_too():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost, m.limit = pyo.Objective(expr=-m.x), pyo.Constraint(expr=m.y <= 1)
    study = gbo.Study(gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=0)]))
    study.tell({"x": 0.5}, {"y": 0.5})
    study.tell({"x": 1}, {"y": 0.9})
    assert study.best.number == 1
    study.tell({"x": 1}, {"y": 1.3})
    assert study.best.number == 0


def test_replicates_that_differ_in_the_last_digits_are_worth_no_word(said):
    study = told(reactor(noise=0), run_reactor, GRID[:6])
    x = {"T": 325, "tau": 2}
    study.tell(x, {"conversion": run_reactor(x)["conversion"] + 1e-8})
    assert study.best
    assert not said()


@pytest.mark.parametrize("look", ["ask", "best", "predict"])
def test_noise_is_found_and_said_once(look, said):
    study = told(reactor(transform="none"), noisy_reactor(0.03), GRID * 2)
    looks = {"ask": study.ask, "best": lambda: study.best}
    looks["predict"] = lambda: study.predict({"T": 350, "tau": 5})
    looks[look]()
    (warning,) = said()
    assert float(re.search(r"noise=([\d.]+)\)", warning)[1]) == pytest.approx(0.03, rel=0.35)
    for again in looks.values():
        again()
    assert len(said()) == 1
    best = study.best
    assert best.y["conversion"] == pytest.approx(study.predict(best.x)["conversion_mean"][0])
    assert best.objective > study.history["objective"].min()


def test_declared_noise_is_no_news(said):
    assert told(reactor(noise=0.03), noisy_reactor(0.03), GRID * 2).best
    assert not said()


def test_rounding_is_said_and_leaves_the_readings_as_they_are(said):
    points = itertools.product(np.linspace(340, 350, 7), np.linspace(4, 6, 7))
    study = told(
        reactor(), lambda x: {"conversion": round(run_reactor(x)["conversion"], 2)}, points
    )
    assert study.best.objective == study.history["objective"].min()
    (warning,) = said()
    assert "rounded to 0.01" in warning


def test_a_wild_reading_is_named_by_its_trial_whatever_rows_its_gp_lacks(said):
    m = pyo.ConcreteModel()
    m.x, m.parent, m.root, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(), pyo.Var()
    m.equation, m.cost = pyo.Constraint(expr=m.root == pyo.sqrt(m.parent)), pyo.Objective(expr=m.y)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.parent, gbo.Intermediate(m.y, [m.root])]))
    study.tell_failure({"x": 0.01})
    for i, x in enumerate(np.linspace(0, 1, 15)):  # the first three have no root
        y = 7.0 if i == 9 else 1 + abs(x - 0.2) ** 0.5
        study.tell({"x": x}, {"parent": x - 0.2, "y": y})
    assert study.best
    study.ask()
    (warning,) = [text for text in said() if text.startswith("Trial")]
    assert warning.startswith("Trial 10 reads 7 for 'y'")
    expected = float(re.search(r"about ([\d.]+\d)", warning)[1])
    assert expected == pytest.approx(1 + (9 / 14 - 0.2) ** 0.5, abs=0.02)


def test_a_wild_reading_is_noticed_as_soon_as_it_is_told(said):
    study = told(reactor(), slip, [point for point in GRID if point != (365, 9)])
    assert study.best
    assert not said()
    study.tell(x := {"T": 365, "tau": 9}, slip(x))
    assert study.best
    assert any(text.startswith("Trial 19 reads") for text in said())
    assert not any(re.search(r"noise=\d", text) for text in said())  # the slip is not the noise


def test_the_last_result_of_a_run_is_looked_at(said):
    study = told(reactor(noise=0), run_reactor, GRID)
    study.optimize(lambda x: {"conversion": 0.05}, len(GRID) + 1)
    assert any(text.startswith("Trial 20 reads 0.05") for text in said())


def test_reading_the_best_of_exact_data_takes_few_fits(fits, said):
    study = gbo.Study(reactor(), seed=0)
    for T, tau in np.random.default_rng(0).uniform((320, 1), (400, 20), (150, 2)):
        study.tell(x := {"T": T, "tau": tau}, run_reactor(x))
        assert study.best.objective == study.history["objective"].min()
    assert sum(size > 30 for size in fits) <= 12
    assert not said()


def test_watching_the_best_changes_no_suggestion_and_reuses_the_steps_fits(fits):
    histories, counts = [], []
    for watches in (False, True):
        study = told(reactor(), run_reactor, GRID)
        fits.clear()
        study.optimize(run_reactor, 26, callback=lambda _, s=study, w=watches: w and s.best)
        histories.append(study.history)
        counts.append(len(fits))
    assert histories[0].equals(histories[1])
    assert counts[1] <= counts[0] + 1


@pytest.mark.parametrize("noise, basis", [(0, "replicates"), ("auto", "estimates")])
def test_status_and_the_report_agree_with_best(noise, basis, tmp_path, monkeypatch, capsys, said):
    monkeypatch.chdir(tmp_path)
    code = f"from tests.plants import reactor\nproblem = lambda: reactor(noise={noise!r})"
    Path("plant.py").write_text(code)
    study = lucky("plant.db", noise=noise)
    main(["status", "plant.py", "--study", "plant.db"])
    assert not said()  # it would stand twice on the terminal
    status, best = capsys.readouterr().out, study.best
    assert re.search(f"Best: trial {best.number}, by .*{basis}", status)
    page = report.write_report(study, "report.html").read_text("utf-8")
    assert f"{best.objective:.6g}" in status
    shown = re.search(r"Best trial</h2>\s*<p>cost = <b>([-\d.]+)", page)[1]
    assert shown == f"{best.objective:.{len(shown.partition('.')[2])}f}"
    for text in status, page:
        assert "trials 0, 1, 2 and 3 read 0.53 to 0.95" in text
    main(["status", "plant.py", "--study", "plant.db", "--json"])
    state = json.loads(capsys.readouterr().out)
    assert (state["best"]["objective"], state["remarks"]) == (best.objective, said())
