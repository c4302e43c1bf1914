"""The progress bar of `optimize`, and a study's table in a notebook."""

import logging
import math
from xml.etree import ElementTree

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.optimise.multistart import Multistart


def model():
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(300, 400), units=pyo.units.K)
    m.y = pyo.Var(bounds=(0, 1))
    m.profit = pyo.Objective(expr=100 * m.y - 0.5 * (m.T / pyo.units.K - 300), sense=pyo.maximize)
    return m


def simulate(x):
    return {"y": 1 - math.exp((300 - x["T"]) / 20)}


def new_study(**options):
    m = model()
    return gbo.Study(gbo.Problem(m, [m.T], [m.y]), seed=0, **options)


def table(study):
    """The rows as dicts. The parser refuses markup that is not well formed."""
    root = ElementTree.fromstring(study._repr_html_())
    header = [cell.text for cell in root.iter("th")]
    rows = root.iterfind(".//tbody/tr")
    return [dict(zip(header, [cell.text for cell in row], strict=True)) for row in rows]


def test_optimize_is_silent_unless_asked(capsys):
    new_study().optimize(simulate, 3)
    assert capsys.readouterr() == ("", "")


def test_the_bar_counts_earlier_trials_and_failures_and_names_the_best(capsys):
    study, seen = new_study(), []
    study.tell({"T": 340.0}, {"y": 0.9})
    study.optimize(lambda x: None, 3, progress=True, callback=seen.append)
    out, err = capsys.readouterr()
    first, *_, last = err.strip().split("\r")
    assert "1/3" in first and "3/3" in last and "best 70]" in last and not out
    assert [trial.number for trial in seen] == [1, 2]


def test_a_warning_gets_a_line_of_its_own_and_logging_is_left_as_it_was(capsys, monkeypatch):
    ours = logging.getLogger("greybox_bo")
    monkeypatch.setattr(ours, "propagate", False)  # away from pytest's handlers
    new_study().optimize(lambda x: None, 1, progress=True)
    assert "trial 0 failed: simulate returned None" in capsys.readouterr().err.splitlines()
    assert ours.handlers == []


def test_the_bar_without_a_number_of_trials_only_counts(capsys):
    new_study().optimize(simulate, cost_budget=2, progress=True)
    assert capsys.readouterr().err.strip().split("\r")[-1].startswith("2run")


def test_the_bar_is_closed_when_the_callback_raises(capsys):
    with pytest.raises(ZeroDivisionError):
        new_study().optimize(simulate, 3, progress=True, callback=lambda _: 1 / 0)
    err = capsys.readouterr().err
    assert "1/3" in err and err.endswith("\n")


def test_watching_a_study_does_not_change_its_suggestions():
    plain, watched = new_study(), new_study()
    plain.optimize(simulate, 6)
    watched.optimize(simulate, 6, progress=True, callback=lambda _: watched._repr_html_())
    assert watched.history.equals(plain.history)


def test_an_empty_study_says_so():
    assert "no trials" in new_study()._repr_html_()
    assert table(new_study()) == []


def test_the_table_has_the_best_trial_and_the_latest_without_a_search(monkeypatch, tmp_path):
    monkeypatch.setattr(Multistart, "__init__", lambda *_, **__: pytest.fail("it searched"))
    with new_study(storage=tmp_path / "a&b.db") as study:
        for T in (346.0, *range(355, 400, 5)):
            study.tell({"T": T}, simulate({"T": T}))
        study.tell_failure({"T": 301.0}, "leak")
    rows = table(study)
    assert [row["trial"] for row in rows] == ["0", "6", "7", "8", "9", "10"]
    assert [row["outcome"] for row in rows] == ["best", *["feasible"] * 4, "failed"]
    assert float(rows[0]["profit"]) == pytest.approx(77 - 100 * math.exp(-2.3), abs=1e-3)
    assert rows[0]["T [K]"] == "346" and rows[-1]["profit"] is None
    assert "6 of 11 trials" in study._repr_html_()


def test_names_options_and_black_boxes_are_shown_as_text():
    m = model()
    m.catalyst = pyo.Var(["<b>Pd", "Pt&Rh"], domain=pyo.Binary)
    m.z = pyo.Var(["<i>"])
    m.profit.expr += m.z["<i>"]
    box = gbo.BlackBox("<script>", [m.T, m.catalyst], [m.y, m.z])
    study = gbo.Study(gbo.Problem(m, [m.T, gbo.Choice(m.catalyst)], [box]), seed=0)
    x, y = {"T": 320.0, "catalyst": "<b>Pd"}, {"y": 0.5, "z[<i>]": 2.0}
    study.tell(x, y, black_box="<script>")
    study.ask_black_box()
    told, asked = table(study)
    assert (told["black box"], told["catalyst"], told["z[<i>]"]) == ("<script>", "<b>Pd", "2")
    assert asked["outcome"] == "pending"


def test_several_objectives_show_the_front(capsys):
    m = model()
    m.heat = pyo.Objective(expr=m.T)
    study = gbo.Study(gbo.Problem(m, [m.T], [m.y], objectives=[m.profit, m.heat]), seed=0)
    for T in (310.0, 340.0, 390.0):  # past 346 K, more heat earns less
        study.tell({"T": T}, simulate({"T": T}))
    rows = [(row["heat"], row["outcome"]) for row in table(study)]
    assert rows == [("310", "on the front"), ("340", "on the front"), ("390", "feasible")]
    study.optimize(simulate, 3, progress=True)
    assert "2 on the front" in capsys.readouterr().err


def test_a_wide_problem_shows_its_first_variables():
    m = model()
    m.z = pyo.Var(range(20))
    m.profit.expr += sum(m.z.values())
    study = gbo.Study(gbo.Problem(m, [m.T], [m.y, m.z]), seed=0)
    study.ask()
    assert "10 of 22 variables" in study._repr_html_() and len(table(study)[0]) == 13
