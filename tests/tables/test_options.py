"""Options in tables: numbers in any spelling, and a run with another option than was asked for."""

import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo


def study(options, step=None):
    m = pyo.ConcreteModel()
    m.nozzle = pyo.Var(options, domain=pyo.Binary)
    m.T, m.P, m.loss = pyo.Var(bounds=(20, 80)), pyo.Var(bounds=(1, 3)), pyo.Var()
    m.cost = pyo.Objective(expr=m.loss)
    m.nozzle[options[0]], m.T, m.P = 1, 50, 1
    decisions = [gbo.Choice(m.nozzle), gbo.Decision(m.T, step=step), gbo.Decision(m.P, step=1)]
    return gbo.Study(gbo.Problem(m, decisions, [m.loss]))


@pytest.mark.parametrize(
    "cell, decimal, option",
    [
        ("1.50", None, 1.5),
        ("1,5", None, 1.5),
        ("3,0", None, 3),
        ("1.5E+03", None, 1500),
        ("1 500", None, 1500),
        ("1,500", ",", 1.5),
        ("1,500", ".", 1500),
    ],
)
def test_a_numeric_option_may_be_written_as_any_number(cell, decimal, option, tmp_path):
    (path := tmp_path / "runs.csv").write_text(f"nozzle;T;P;loss\n{cell};30;1;2\n")
    assert study([1.5, 3, 1500]).tell_table(path, decimal=decimal)[0].x["nozzle"] == option


@pytest.mark.parametrize("cell", ["1,500", "1.500", "1.6", "3%"])
def test_a_number_that_names_two_options_or_none_is_refused(cell, tmp_path):
    (path := tmp_path / "runs.csv").write_text(f"nozzle;T;P;loss\n{cell};30;1;2\n")
    with pytest.raises(gbo.StudyError, match="cell A2.*(is no option of 'nozzle'|two options)"):
        study([1.5, 3, 1500]).tell_table(path)


@pytest.mark.parametrize(
    "step, T, P, statuses",
    [
        (None, 50, 1, ["complete"]),
        (10, 50, 1, ["complete"]),
        (10, 60, 1, ["complete"]),
        (1, 50, 3, ["complete"]),
        (10, 80, 1, ["pending", "complete"]),
    ],
)
def test_a_row_whose_option_was_swapped_finishes_its_trial(step, T, P, statuses):
    asked = study(["cone", "fan"], step)
    assert asked.ask() == {"nozzle": "cone", "T": 50, "P": 1}
    asked.tell_table(pd.DataFrame([{"trial": 0, "nozzle": "fan", "T": T, "P": P, "loss": 2}]))
    assert [trial.status for trial in asked.trials] == statuses
    assert asked.trials[-1].x == {"nozzle": "fan", "T": T, "P": P}
