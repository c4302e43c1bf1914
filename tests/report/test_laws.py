"""Laws and parameters in the plots, the page and the command."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import greybox_bo as gbo
from greybox_bo import report
from tests import law_plants as plants
from tests.support.command import output_of


@pytest.fixture(scope="module")
def sampled():
    m = plants.tanks()
    problem = gbo.Problem(m, [m.T, m.hours], [plants.kinetics(m)], measured=[m.c[1], m.c[3]])
    study = gbo.Study(problem)
    runs = pd.DataFrame([x | plants.tank_states(x) for x in plants.scattered(8)])
    study.tell_table(runs[["T", "hours", "c[1]", "c[3]"]])
    return study


def test_a_law_is_drawn_along_each_input_with_its_visits(sampled):
    _, along_c, visits = report.plot_laws(sampled).axes
    c, k = along_c.lines[0].get_xydata().T
    assert along_c.get_title() == f"kinetics, at T = {sampled.best.x['T']:.3g}"
    assert k == pytest.approx(plants.rate_constant(sampled.best.x["T"], c), rel=0.03)
    assert len(along_c.collections) == 1  # the band
    true = [plants.tank_states(x)[f"c[{n}]"] for x in plants.scattered(8) for n in plants.TANKS]
    assert visits.lines[0].get_ydata() == pytest.approx(true, rel=0.01)


def test_a_profile_has_the_fit_between_the_readings(sampled):
    line, readings = report.plot_readings(sampled).axes[1].lines[:2]
    true = [plants.tank_states(sampled.best.x)[f"c[{n}]"] for n in plants.TANKS]
    assert line.get_ydata() == pytest.approx(true, rel=0.01)
    assert np.array_equal(readings.get_ydata(), [true[0], np.nan, true[2]], equal_nan=True)


def test_the_misses_of_a_wrong_model_are_not_drawn_as_noise(tmp_path):
    problem = plants.first_order(noise=0.001)
    study = plants.told(problem, plants.converts_in_second_order, plants.scattered(8))
    (bars,) = report.plot_readings(study).axes[0].collections
    assert np.ptp(bars.get_segments(), axis=1)[:, 0] == pytest.approx(4 * 0.001)
    page = report.write_report(study, tmp_path / "r.html").read_text()
    assert "The model looks wrong" in page
    assert "on the first guess" not in page


def test_the_page_has_every_plot(sampled, tmp_path, caplog):
    page = report.write_report(sampled, tmp_path / "report.html").read_text()
    panels = {"importance": 1, "contour": 1, "convergence": 2, "law": 3, "readings": 2, "slices": 2}
    assert page.count("<img") == sum(panels.values())
    assert "follow from its readings" in page
    assert not caplog.records


def test_the_page_of_an_empty_study_says_what_is_lacking(tmp_path, caplog):
    page = report.write_report(gbo.Study(plants.periods_problem()), tmp_path / "r.html").read_text()
    assert "No run has been learned from yet." in page
    assert not caplog.records


def test_the_command_shows_the_parameters(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = "from tests.law_plants import first_order as problem, converts as simulate"
    (tmp_path / "batch.py").write_text(source)
    target = ["batch.py", "--study", "s.db"]
    output_of(["run", *target, "--budget", "3"], capsys)
    found = json.loads(output_of(["status", *target, "--json"], capsys))["parameters"]
    assert found["E"]["estimate"] == pytest.approx(4000, rel=1e-4)
    assert re.search(r"Parameters\n  k +0\.80* \+/- ", output_of(["status", *target], capsys))
    output_of(["report", *target, "-o", "r.html"], capsys)
    assert re.search(r"<td class=text>E<td>4000\b", (tmp_path / "r.html").read_text())


def test_the_command_runs_a_law_alone(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    source = "from tests.law_plants import periods_problem as problem, reactor_alone\n"
    (tmp_path / "periods.py").write_text(source + "simulate = {'reactor': reactor_alone}")
    target = ["periods.py", "--study", "s.db"]
    output_of(["run", *target, "--budget", "3"], capsys)
    output_of(["ask", *target, "-o", "plan.csv"], capsys)
    plan = pd.read_csv("plan.csv")
    assert list(plan) == ["trial", "black_box", "T", "load", "X", "status", "reason"]
    plan.assign(X=plants.reactor(plan["T"], plan["load"])).to_csv("plan.csv", index=False)
    summary = output_of(["tell", *target, "plan.csv"], capsys)
    assert "Runs of a black box alone: reactor 4." in summary
    assert "From the fitted model, not from readings: profit." in summary
    output_of(["report", *target, "-o", "r.html"], capsys)
    assert "could not be made" not in (tmp_path / "r.html").read_text()
