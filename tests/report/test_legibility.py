"""What the report does so that a reader is not misled by a plot's scale or by our words."""

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from greybox_bo import report
from greybox_bo.study.formatting import unit


def test_a_decision_without_effect_gets_a_sentence_and_no_magnified_band():
    m = pyo.ConcreteModel()
    m.x, m.idle, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.limit = pyo.Constraint(expr=m.idle + m.x <= 5)
    m.cost = pyo.Objective(expr=500 + m.y)
    study = gbo.Study(gbo.Problem(m, [m.x, m.idle], [gbo.Intermediate(m.y, [m.x])]), seed=0)
    for x in (0.1, 0.4, 0.9):
        study.tell({"x": x, "idle": 0.5}, {"y": (x - 0.5) ** 2})
    moving, idle = report.plot_slices(study).axes
    assert moving.lines and not idle.lines
    assert idle.texts[0].get_text().replace("\n", " ") == "At trial 1, idle has no effect on cost."


def test_a_band_that_is_wide_in_one_part_does_not_flatten_the_curve():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    # Every reading is 0, so the curve is 100 + x, and the band grows steeply with x.
    m.cost = pyo.Objective(expr=100 + m.x + 3e3 * m.x**30 * m.y)
    y = gbo.Intermediate(m.y, noise=0.01, transform="none")
    study = gbo.Study(gbo.Problem(m, [m.x], [y]), seed=0)
    for x in np.linspace(0, 0.9, 6):
        study.tell({"x": x}, {"y": 0.0})
    assert study.predict({"x": 1.0}).objective_std[0] > 10
    bottom, top = report.plot_slices(study).axes[0].get_ylim()
    assert 97 < bottom < 100 and 101 < top < 104


def test_base_units_go_by_their_usual_names():
    u = pyo.units
    energy = u.kg * u.m**2 * u.s**-2
    bases = energy / u.s, energy, energy / u.mol, u.kg * u.m**-1 * u.s**-2, u.kW
    variables = [pyo.Var(units=base) for base in bases]
    for variable in variables:
        variable.construct()
    assert list(map(unit, variables)) == ["W", "J", "J/mol", "Pa", "kW"]


def test_the_page_says_what_an_unconfirmed_run_is(tmp_path):
    m = pyo.ConcreteModel()
    m.T, m.inlet, m.y = pyo.Var(bounds=(300, 400)), pyo.Var(initialize=150), pyo.Var(bounds=(0, 1))
    m.mixer = pyo.Constraint(expr=m.inlet == 100 + 0.8 * (1 - m.y) * m.inlet)
    m.cost = pyo.Objective(expr=m.inlet * m.T)
    study = gbo.Study(gbo.Problem(m, [m.T], [gbo.BlackBox("unit", [m.T, m.inlet], [m.y])]), seed=0)

    def page():
        return report.write_report(study, tmp_path / "report.html").read_text(encoding="utf-8")

    assert "An unconfirmed run" not in page()
    study.tell({"T": 350.0, "inlet": 120.0}, {"y": 0.5}, black_box="unit")
    assert "An unconfirmed run" in page()
