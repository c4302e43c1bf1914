"""`status` tells what the report does, the xlsx form guides a lab, and a pipe may close."""

import json
import os
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

import greybox_bo as gbo
from greybox_bo.cli.target import Target
from tests import law_plants, plants
from tests.support.command import output_of
from tests.support.processes import environment

SOLVENTS = """
import pyomo.environ as pyo
import greybox_bo as gbo

def problem():
    m = pyo.ConcreteModel()
    m.solvent = pyo.Var(["=water", "1,4-dioxane"], domain=pyo.Binary)
    m.T = pyo.Var(bounds=(300, 400), units=pyo.units.K, doc="=bath temperature")
    m.n, m.y = pyo.Var(bounds=(1, 3), domain=pyo.Integers), pyo.Var(bounds=(0, None), doc="T")
    m.cost = pyo.Objective(expr=m.y)
    return gbo.Problem(m, [gbo.Choice(m.solvent), m.T, m.n], [m.y])
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda name, *rest: output_of([name, "plant.py", "--study", "s.db", *rest], capsys)


def study_of(source):
    Path("plant.py").write_text(source)
    return gbo.Study(Target("plant.py").problem(), seed=0, storage="s.db")


def rows_of(path):
    header, *rows = openpyxl.load_workbook(path).worksheets[0].values
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_status_has_the_limits_the_advice_and_what_matters_as_text_and_as_json(command):
    study = study_of("from tests.plants import loaded as problem")
    for a, b in plants.LOADS:
        study.tell({"a": a, "b": b}, {"total": a + b})
    text, facts = command("status"), json.loads(command("status", "--json"))
    assert facts["limits"]["cap"]["price"] == pytest.approx(-3, rel=1e-2)
    assert facts["sensitivity"]["a"]["high"] == pytest.approx(1.5, abs=1e-3)
    assert facts["may_stop"] is False and "Go on." in text
    assert facts["advice"][0].startswith("b is at its upper bound") and facts["advice"][0] in text
    lines = [line.split() for line in text.splitlines()]
    assert ["b", "1", "<=", "1", "holds", "-1"] in lines
    # The two squares have the variances 244/45 and 376/180.
    assert any(line[:3] == ["a", "72", "%"] and line[-1] == "(cap)" for line in lines)
    command("report", "-o", "r.html", "--title", "Loads", "--given", "b=0.5")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<h1>Loads</h1>" in page and "cost = <b>7.25" in page


def test_status_of_several_objectives_has_the_predicted_front_and_no_bare_min(command):
    study = study_of("from tests.plants import two_objectives as problem")
    for i, a in enumerate([0, 0.3, 0.6, 1, 0.8, 0.1]):
        study.tell({"a": a, "b": 0.37 * i % 1}, {"y": a})
    text, facts = command("status"), json.loads(command("status", "--json"))
    assert "(min)" not in text and "Predicted front" in text and "hypervolume" in text
    assert 0.7 < facts["hypervolume"]["reached"] < 1 and facts["may_stop"] is False
    for point in facts["predicted_front"]:
        assert point["objectives"]["gain"] == pytest.approx(point["x"]["a"], abs=0.01)


def test_the_form_offers_options_and_bounds_and_reads_back_without_its_predictions(command):
    study = study_of(SOLVENTS)
    for i in range(10):
        x = {"solvent": ["=water", "1,4-dioxane"][i % 2], "T": 300 + 11 * i, "n": 1 + i % 3}
        study.tell(x, {"y": x["T"] / 100})
    command("ask", "-n", "2", "-o", "form.xlsx")
    page, guide, lists = book = openpyxl.load_workbook("form.xlsx")
    checks = {str(check.sqref)[0]: check for check in page.data_validations.dataValidation}
    offered = [[cell.value for (cell,) in lists[checks[c].formula1.split("!")[1]]] for c in "BD"]
    assert offered == [["=water", "1,4-dioxane"], [1, 2, 3]]
    assert (checks["C"].formula1, checks["C"].formula2) == ("300.0", "400.0")
    assert "=bath temperature" in checks["C"].prompt and checks["C"].errorStyle == "warning"
    assert ("C: T [K]", "set", 300, 400, None, "=bath temperature") in guide.values
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    for row in rows_of("form.xlsx"):
        assert (
            abs(row["predicted: y"] - row["T [K]"] / 100) <= 3 * row["predicted: y ±"] + 1e-4 < 0.5
        )

    asked = study.pending
    assert (page["H1"].value, page["H2"].number_format) == ("note", "@")
    page["E2"], page["H2"] = 3.25, "1-2 drops"
    book.save("filled.xlsx")
    command("tell", "form.xlsx")
    assert study.pending == asked
    command("tell", "filled.xlsx")
    done = study.trials[10]
    assert (done.y, done.note, done.others) == ({"y": 3.25}, "1-2 drops", {})
    assert study.pending == asked[1:]


@pytest.mark.parametrize(
    ("source", "simulate", "runs"),
    [
        ("tests.plants import loop", {"tank": plants.run_tank}, 8),
        ("tests.law_plants import periods_problem", {"reactor": law_plants.reactor_alone}, 6),
    ],
)
def test_a_run_of_one_unit_has_that_units_prediction(command, source, simulate, runs):
    study = study_of(f"from {source} as problem")
    study.optimize(simulate, runs)
    command("ask", "-o", "form.xlsx")
    ((row,), (function,)) = rows_of("form.xlsx"), simulate.values()
    ((name, truth),) = function(study.pending[0]).items()
    error = abs(row[f"predicted: {name}"] - truth)
    assert error <= 4 * row[f"predicted: {name} ±"] + 1e-4 * truth < 0.5 * truth


def test_a_long_heading_wraps_and_base_units_get_their_name(command):
    long = "m.heat_that_the_second_exchanger_gives_off"
    watts = "pyo.units.kg * pyo.units.m**2 / pyo.units.s**3"
    study_of(SOLVENTS.replace("m.T", long).replace("pyo.units.K", watts))
    command("ask", "-o", "form.xlsx")
    page, guide, _ = openpyxl.load_workbook("form.xlsx")
    assert page.column_dimensions["C"].width < len(long) and page["C1"].alignment.wrap_text
    assert page.row_dimensions[1].height >= 30
    assert guide["F4"].value == "=bath temperature [W]"


def test_a_message_begins_with_the_package_that_logged_it(tmp_path):
    logs = "".join(f"logging.getLogger('{n}.x').error('no')\n" for n in ("pyomo", "greybox_bo"))
    (tmp_path / "plant.py").write_text(f"import logging\n{SOLVENTS}\n{logs}")
    words = [sys.executable, "-m", "greybox_bo", "ask", "plant.py", "--study", "s.db"]
    done = subprocess.run(words, cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert done.stderr.splitlines()[:2] == ["pyomo: no", "greybox-bo: no"]


def test_the_first_form_has_no_predictions(command):
    study_of("from tests.plants import loaded as problem")
    command("ask", "-o", "form.xlsx")
    assert list(rows_of("form.xlsx")[0]) == ["trial", "a", "b", "total", "status", "reason", "note"]


@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe otherwise")
def test_a_closed_pipe_is_no_error_and_loses_no_point(command):
    study = study_of("from tests.plants import loaded as problem")
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "greybox_bo", "ask", "plant.py", "--study", "s.db"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, env=environment())
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert len(study.pending) == 1
