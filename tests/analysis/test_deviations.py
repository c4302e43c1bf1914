"""By how many deviations each GP may be wrong, and what counts as unknown."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats

import greybox_bo as gbo
from greybox_bo.analysis.deviations import plausible_deviations
from tests.plants import hybrid_model, line_model, sampled


def deviations(study):
    return plausible_deviations(hybrid_model(study)).tolist()


def students(freedom):
    return stats.t.ppf(stats.norm.cdf(2), freedom)


def line():
    m = line_model(lambda m: m.y)
    return gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, transform="none", noise=0)])


def widening(study):
    """The risk of two deviations, shared among as many places as there are length scales."""
    (length,) = hybrid_model(study).gps["y"].posterior_.lengths
    return stats.norm.isf(stats.norm.sf(2) * min(length, 1)) / 2


def test_a_cluster_of_readings_counts_as_one():
    study = sampled(line(), math.exp, (0, 0.5, 0.98, 0.99, 0.995, 1))
    assert deviations(study) == pytest.approx([students(2) * widening(study)])
    assert sampled(line(), math.exp, (0.98, 0.99, 0.995, 1)).remaining_gain() == math.inf


def test_a_rough_function_gets_a_wider_band():
    study = sampled(line(), lambda x: math.sin(40 * x) * math.sin(9 * x), np.linspace(0, 1, 20))
    assert widening(study) > 1.3
    assert deviations(study) == pytest.approx([students(19) * widening(study)])


def test_the_band_covers_the_worst_miss_so_far():
    xs = np.linspace(0, 1, 20)
    study = sampled(line(), lambda x: x + 0.05 * (x == xs[9]), xs)
    gp = hybrid_model(study).gps["y"]
    mean, variance = gp.posterior_.leave_one_out()
    miss = abs(gp.posterior_.targets[9] - mean[9]) / variance[9] ** 0.5
    assert miss > students(19) * widening(study)
    assert deviations(study) == pytest.approx([miss])


@pytest.mark.parametrize("is_allowed", [True, False])
def test_an_option_without_a_reading_is_unknown_unless_it_is_ruled_out(is_allowed):
    m = pyo.ConcreteModel()
    m.x, m.y, m.uses = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(list("abc"), domain=pyo.Binary)
    m.one, m.cost = pyo.Constraint(expr=sum(m.uses.values()) == 1), pyo.Objective(expr=m.y)
    if not is_allowed:
        m.ban = pyo.Constraint(expr=m.uses["c"] <= 0)
    study = gbo.Study(gbo.Problem(m, [m.x, gbo.Choice(m.uses)], [m.y]))
    for option in "ab":
        for x in np.linspace(0, 1, 5):
            study.tell({"x": x, "uses": option}, {"y": 1 + x})
    assert math.isinf(study.remaining_gain()) == is_allowed
    study.tell({"x": 0.5, "uses": "c"}, {"y": 1.5})
    assert math.isfinite(study.remaining_gain())


def two_routes():
    """Only the fancy one has the unit whose result is `extra`."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.extra = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(-9, 9))
    m.bonus = pyo.Var(bounds=(-9, 9))
    m.plain, m.fancy = Disjunct(), Disjunct()
    m.plain.none = pyo.Constraint(expr=m.bonus == 0)
    m.fancy.some = pyo.Constraint(expr=m.bonus == m.extra)
    m.route, m.cost = Disjunction(expr=[m.plain, m.fancy]), pyo.Objective(expr=m.y + m.bonus)
    learned = [gbo.Intermediate(y, [m.x], transform="none", noise=0) for y in (m.y, m.extra)]
    study = gbo.Study(gbo.Problem(m, [m.x, gbo.Choice(m.route)], learned))
    for x in np.linspace(0, 1, 12):
        study.tell({"x": x, "route": "plain"}, {"y": 1 + x})
    return study


def test_a_unit_on_one_route_has_its_own_degrees_of_freedom():
    study = two_routes()
    for x in (0.9, 0.91, 0.92):
        study.tell({"x": x, "route": "fancy"}, {"y": 1 + x, "extra": x})
        assert study.remaining_gain() == math.inf
    study.tell({"x": 0.5, "route": "fancy"}, {"y": 1.5, "extra": 0.5})
    common, optional = deviations(study)
    assert common < 3
    assert students(1) <= optional < math.inf


def test_the_gain_includes_the_optimum_of_a_route_that_looks_worse_so_far():
    study = two_routes()
    for x in np.linspace(0.4, 1, 7):
        study.tell({"x": x, "route": "fancy"}, {"y": 1 + x, "extra": 2 * x - 0.5})
    assert study.best.x == {"x": 0, "route": "plain"}
    assert study.remaining_gain() == pytest.approx(0.5, abs=0.02)


def test_an_option_with_one_reading_may_still_be_the_best():
    """The other two differ by a constant, and the third reads worse at the one setting tried."""
    m = line_model()
    m.option = pyo.Var(["a", "b", "c"], domain=pyo.Binary)
    study = gbo.Study(gbo.Problem(m, [m.x, gbo.Choice(m.option)], [m.y]), seed=0)
    for x in np.linspace(0, 1, 9).tolist():
        for option, offset in (("a", 0.0), ("b", 0.02)):
            study.tell({"x": x, "option": option}, {"y": 2 + offset + math.cos(6 * x)})
    study.tell({"x": 0.0, "option": "c"}, {"y": 3.1})
    at = study.predict({"x": math.pi / 6, "option": "c"}).iloc[0]
    assert study.remaining_gain() > 0.1 + study.best.objective - (at["y_mean"] - 4 * at["y_std"])
