"""When nothing is feasible or most of the box has no solution, the cause is named once."""

import html
import json
import logging
from pathlib import Path

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.cli import main
from greybox_bo.cli.target import Target

PLANT = """
import pyomo.environ as pyo
import greybox_bo as gbo

def problem():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0, 1), initialize=0.95), pyo.Var(), pyo.Var(initialize=1)
    m.easy = pyo.Constraint(expr=m.y <= 3)
    m.cost = pyo.Objective(expr=m.y + m.z)
    {}
    return gbo.Problem(m, [m.x], [m.y])

def simulate(x):
    return {{"y": x["x"]}}
"""
CASES = {
    "constraint": (
        "m.state, m.purity = pyo.Constraint(expr=m.z == m.y), pyo.Constraint(expr=m.y >= 2)",
        "constraint 'purity' is broken by 1 or more",
    ),
    "bound": (
        "m.state = pyo.Constraint(expr=m.z == m.y + 7); m.z.setub(5)",
        "the upper bound 5 of 'z' is broken by 2",
    ),
    "equation": (
        "m.balance = pyo.Constraint(expr=m.z**2 == m.y - 0.8)",
        "Most often the white box has no solution for 'z' in 'balance'",
    ),
}


def findings(caplog):
    records = (record for record in caplog.records if record.name.endswith("optimise.diagnostics"))
    return [record.getMessage() for record in records if record.levelno == logging.WARNING]


@pytest.fixture
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def plant(lines):
        Path("plant.py").write_text(PLANT.format(lines))
        study = gbo.Study(Target("plant.py").problem(), seed=0, storage="plant.db")
        study.optimize(lambda x: {"y": x["x"]}, 9)

    return plant


@pytest.mark.parametrize(("lines", "cause"), CASES.values(), ids=CASES)
def test_the_cause_is_logged_once_and_shown_by_status_and_the_report(
    plant, caplog, capsys, lines, cause
):
    plant(lines)
    (logged,) = findings(caplog)
    assert cause.split(" by ")[0] in logged and "easy" not in logged
    study = ["plant.py", "--study", "plant.db"]
    main(["status", *study])
    assert cause in capsys.readouterr().out
    main(["status", *study, "--json"])
    assert cause in json.loads(capsys.readouterr().out)["obstacles"][0]
    main(["report", *study, "-o", "plant.html"])
    assert cause in html.unescape(Path("plant.html").read_text(encoding="utf-8"))


def test_nothing_is_said_of_a_sound_problem(plant, caplog, capsys):
    plant("m.balance = pyo.Constraint(expr=m.z**2 == m.y - 0.2)")
    main(["status", "plant.py", "--study", "plant.db"])
    assert findings(caplog) == [] and "has no solution" not in capsys.readouterr().out


def test_many_coupled_equations_are_named_by_their_units():
    m = pyo.ConcreteModel()
    m.x, m.y, m.fs = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Block()
    m.fs.mixer, m.fs.column = units = pyo.Block(), pyo.Block()
    for unit in units:
        unit.z = pyo.Var(range(6), initialize=1)
    ring = [z for unit in units for z in unit.z.values()]
    for unit, first in zip(units, (0, 6), strict=True):
        unit.stage = pyo.ConstraintList()
        for i in range(first, first + 6):
            unit.stage.add(ring[i] ** 2 + ring[i - 1] ** 2 == m.y)
    m.cost = pyo.Objective(expr=m.x + ring[0])
    with pytest.raises(gbo.WhiteBoxError, match="12 coupled equations of 'fs.column', 'fs.mixer'"):
        gbo.Problem(m, [m.x], [m.y]).evaluate({"x": 0}, {"y": -1})
