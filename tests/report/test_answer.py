"""The page opens with the answer, and shows what it depends on."""

import re

import moocore
import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo import report
from greybox_bo.analysis.leeway import AT_THE_LOSS, End, Leeway
from greybox_bo.report.drawing import literal
from greybox_bo.study.conclusion import ends_of
from greybox_bo.study.formatting import with_deviation
from tests.plants import (
    LOADS,
    box_model,
    loaded,
    loaded_model,
    run_loaded,
    told,
    two_objectives,
    two_objectives_model,
)
from tests.support.pages import Page, line


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (282523.4, 470, "282500 ± 500"),
        (0.950084, 5.1e-5, "0.95008 ± 0.00005"),
        (-13.2634, 0.1849, "-13.26 ± 0.18"),
        (-0.001, 4, "0 ± 4"),
        (1.2345e-9, 5e-12, "1.234e-9 ± 0.005e-9"),
        (282523.4, 1e-9, "282523"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_number_ends_where_its_deviation_does(value, std, text):
    assert with_deviation(value, std) == text


def test_where_only_a_limit_is_uncertain_the_page_opens_with_its_chance_and_price(tmp_path):
    page = Page(told(loaded(noise=0.02), run_loaded, LOADS), tmp_path, title="Loads <b>")
    opening = page.text[: page.text.index("Which decisions matter")]
    assert opening.count("Loads <b>") == 2 and "b" not in page.tags[: page.tags.index("h2")]
    assert re.search(r"cost = 6\.[23]\d*\s+The aim", opening) and "is certain" not in page.text
    value, bound, chance, price = next(row[1:] for row in page.rows if row[:1] == ["cap"])
    assert re.fullmatch(r"2\.4\d+ ± 0\.0\d+", value) and (bound, chance) == ("≤ 2.5", "95 %")
    assert float(price) == pytest.approx(-3, abs=0.1)
    assert re.search(r"b is at its upper bound.* 1.1 would gain up to about 0.09\d", opening)


def test_a_bound_of_zero_is_not_to_be_widened_and_the_verdict_follows_the_gain(tmp_path):
    m = box_model((0, 1))
    m.cost.expr = 10 + m.y
    study = told(gbo.Problem(m, [m.x], [m.y]), lambda x: {"y": x["x[0]"]}, [[0.5], [0.9]])
    assert "Go on." in Page(study, tmp_path).text
    for x in (0, 0.2, 0.7, 1):
        study.tell({"x[0]": x}, {"y": x})
    page = Page(study, tmp_path)
    assert ["x[0]", "0", "≥ 0", "holds", "1"] in page.rows
    assert "You may stop" in page.text and "widen" not in page.text


def test_the_contour_is_over_the_two_that_matter_most_with_the_limit_and_the_runs():
    m = loaded_model()
    m.idle = pyo.Var(bounds=(0, 1))
    problem = gbo.Problem(m, [m.idle, m.b, m.a], [gbo.Intermediate(m.total, [m.a, m.b])])
    study = told(problem, run_loaded, [(0.5, b, a) for a, b in LOADS])
    axes = report.plot_contour(study).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "b")
    loss, limit = (np.vstack(lines.allsegs[0]) for lines in axes.collections if not lines.filled)
    assert ((loss - 3) ** 2).sum(axis=1) == pytest.approx(1.01 * 6.25, abs=2e-3)
    assert limit.sum(axis=1) == pytest.approx(2.5, abs=2e-3)
    assert line(axes, "design").ravel() == pytest.approx([1.5, 1], abs=1e-3)
    assert line(axes, "infeasible run").T.tolist() == [[2, 1]] and len(line(axes, "run").T) == 11
    names = [text.get_text() for text in report.plot_importance(study).axes[0].texts[::2]]
    assert names == ["a", "b", "idle"]


def front_of(values):
    """The cost is a squared, and the gain is a, which is limited."""
    m = two_objectives_model()
    m.cap = pyo.Constraint(expr=2 * m.y <= 1.6)
    points = [(a, 0.37 * i % 1) for i, a in enumerate(values)]
    return told(two_objectives(m), lambda x: {"y": x["a"]}, points)


def test_the_front_has_its_trials_numbers_its_limits_and_the_predicted_settings(tmp_path):
    study = front_of([0.5, 1.0, 0.1, 0.9, 0.3, 0.0])
    (axes,) = report.plot_front(study).axes
    assert sorted(text.get_text() for text in axes.texts) == ["0", "2", "4", "5"]
    page = Page(study, tmp_path)
    assert ["0", "0.25", "0.5", "0.5", "0", "1"] in page.rows and "cap≤ 1.6" in page.text
    predicted = [[float(cell.split()[0]) for cell in row] for row in page.rows if len(row) == 5]
    cost, gain, a, _, limit = np.transpose(predicted)
    assert np.c_[cost, gain, limit] == pytest.approx(np.c_[a**2, a, 2 * a], abs=2e-3)
    assert a.max() == pytest.approx(0.8, abs=0.01) and np.diff(a).min() > 0.03
    assert "Go on." in page.text


def test_progress_is_the_hypervolume_and_a_full_front_may_stop(tmp_path):
    values = np.random.default_rng(0).permutation(np.linspace(0, 0.8, 17))
    study = front_of(values)
    shares = line(report.plot_convergence(study).axes[0], "feasible")[1]

    def volume(a):  # up to a tenth beyond the front
        return moocore.hypervolume(np.c_[a**2, -a], ref=[1.1 * 0.64, 0.08])

    expected = [100 * volume(values[:n]) / volume(np.linspace(0, 0.8, 999)) for n in range(1, 18)]
    assert shares == pytest.approx(expected, rel=0.02)
    assert "You may stop" in Page(study, tmp_path).text


def test_a_long_name_is_broken_between_its_parts():
    name = "fs.evaporator.properties_brine[0.0].temperature [K]"
    assert literal(name, 30)["s"] == "fs.evaporator.properties_brine\n[0.0].temperature [K]"
    assert literal(name, 38)["s"] == "fs.evaporator.properties_brine[0.0].\ntemperature [K]"


def test_a_range_that_ends_at_the_design_shows_the_same_digits():
    leeway = Leeway(End(160.94412, "cap"), End(171.23456, AT_THE_LOSS), design=160.94412)
    assert ends_of(leeway) == [("160.944", "cap"), ("171.2", "loses 1 %")]
