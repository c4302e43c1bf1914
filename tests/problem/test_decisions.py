"""`Decision`: steps that the equipment can set, and ranges of several decades."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import approx_fprime

import greybox_bo as gbo
from greybox_bo.nlp.equations.reduced import ReducedNlp
from greybox_bo.nlp.warp import Warp
from greybox_bo.problem.problem import compiled
from greybox_bo.study.study import session_of
from tests.plants import box_model, reactor_model, run_reactor, told

METHODS = ["bois", "opbo", gbo.MCBO(samples=4), "sbo"]


def bowl(x):
    return {"y": sum((value - 0.33) ** 2 for value in x.values())}


def asked(study):
    return [tuple(row) for row in study.history[[v.name for v in study.problem.decisions]].values]


@pytest.mark.parametrize("method", METHODS, ids=["bois", "opbo", "mcbo", "sbo"])
def test_suggestions_lie_on_the_grid_as_typed_and_are_never_repeated(method):
    m = box_model((0.1, 0.95), (0.005, 1))
    problem = gbo.Problem(
        m, [gbo.Decision(m.x[0], step=0.1), gbo.Decision(m.x[1], step=0.01)], [m.y]
    )
    study = gbo.Study(problem, method, seed=0)
    study.optimize(bowl, 6)
    study.ask_batch(2)
    first, second = zip(*asked(study), strict=True)
    assert set(first) <= {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9}
    assert set(second) <= {float(f"0.{i:02}5") for i in range(100)}
    assert len(set(asked(study))) == 8


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_grid_is_used_up_once(noise):
    m = box_model((0.1, 0.3), (0, 6))
    m.x[1].domain = pyo.Integers
    decisions = [gbo.Decision(m.x[0], step=0.1), gbo.Decision(m.x[1], step=5)]
    study = gbo.Study(gbo.Problem(m, decisions, [gbo.Intermediate(m.y, noise=noise)]), seed=0)
    study.optimize(bowl, 10)
    assert sorted(asked(study)) == list(itertools.product([0.1, 0.2, 0.3], [0, 5]))
    assert type(study.best.x["x[1]"]) is int
    with pytest.raises(gbo.SearchExhausted, match="all 6 possible points"):
        study.ask()


def test_a_run_off_the_grid_counts():
    m = box_model((0, 1))
    study = told(gbo.Problem(m, [gbo.Decision(m.x, step=0.25)], [m.y]), bowl, [[0.9], [0.33]])
    assert study.best.x == {"x[0]": 0.33}
    assert study.ask()["x[0]"] in (0, 0.25, 0.5, 0.75, 1)


@pytest.mark.parametrize("step", [2.5, 0.25])
def test_the_best_point_of_the_grid_is_found(step):
    m = reactor_model()
    decisions = [gbo.Decision(m.T, step=5), gbo.Decision(m.tau, step=step)]
    best = gbo.Study(gbo.Problem(m, decisions, [m.conversion]), seed=0).optimize(run_reactor, 12)
    assert best.objective == pytest.approx(
        min(
            0.2 * T + 3 * tau - 150 * run_reactor({"T": T, "tau": tau})["conversion"]
            for T in range(320, 401, 5)
            for tau in np.arange(1, 20.01, step)
        )
    )


@pytest.mark.parametrize("parts", [10, 200])
def test_a_mixture_on_a_grid_sums_to_one(parts):
    m = box_model(*[(0, 1)] * 4)
    m.mixture = pyo.Constraint(expr=sum(m.x.values()) == 1)
    study = gbo.Study(gbo.Problem(m, gbo.Decision(m.x, step=1 / parts), [m.y]), seed=0)
    study.optimize(bowl, 6)
    for point in asked(study):
        assert point == tuple(round(value * parts) / parts for value in point)
        assert sum(round(value * parts) for value in point) == parts
    assert len(set(asked(study))) == 6


def test_a_decision_takes_whatever_stands_for_several_vars():
    m = box_model((0, 1), (0, 1))
    for several in (m.x, m.x[:], list(m.x.values()), iter(m.x.values()), pyo.Reference(m.x[:])):
        problem = gbo.Problem(m, [gbo.Decision(several, step=0.5)], [m.y])
        assert [v.name for v in problem.decisions] == ["x[0]", "x[1]"]
        assert set(gbo.Study(problem, seed=0).ask().values()) <= {0, 0.5, 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scale": "ln"}, "scale='ln' is unknown"),
        ({"scale": "log"}, "lower bound 0 is not positive"),
        ({"step": 0}, "no positive number"),
        ({"step": math.nan}, "no positive number"),
        ({"step": "1"}, "no positive number"),
        ({"step": 11}, "only one value"),
        ({"step": 0.5}, "is an integer"),
    ],
)
def test_a_bad_scale_or_step_names_the_decision(settings, message):
    m = box_model((0, 10))
    m.x.domain = pyo.Integers
    with pytest.raises(gbo.ProblemError, match=rf"decision 'x\[0\]'.*{message}"):
        gbo.Problem(m, [gbo.Decision(m.x[0], **settings)], [m.y])


def test_settings_that_would_be_lost_are_refused():
    m = box_model((0, 1), (0, 1))
    with pytest.raises(gbo.ProblemError, match="holds another Decision"):
        gbo.Decision([gbo.Decision(m.x[0], step=0.5), m.x[1]], scale="linear")


def test_steps_that_cannot_meet_a_constraint_are_blamed():
    m = box_model((0, 1), (0, 1))
    m.mixture = pyo.Constraint(expr=sum(m.x.values()) == 1)
    with pytest.raises(gbo.ProblemError, match="'mixture'.*steps"):
        gbo.Study(gbo.Problem(m, gbo.Decision(m.x, step=0.3), [m.y])).ask()


def test_caution_is_a_probability_and_cannot_be_changed():
    m = box_model((0, 1))
    assert gbo.Problem(m, [m.x], [m.y]).caution is None
    problem = gbo.Problem(m, [m.x], [m.y], caution=0.95)
    assert problem.caution == 0.95
    with pytest.raises(AttributeError):
        problem.caution = 0.5
    for bad in (0.4, 1, 95, True, "0.9", math.nan):
        with pytest.raises(gbo.ProblemError, match="caution=.* is no probability"):
            gbo.Problem(m, [m.x], [m.y], caution=bad)


@pytest.mark.parametrize(("scale", "share"), [("linear", 0.001), ("log", 0.4), ("auto", 0.2)])
def test_the_scale_says_how_many_points_fall_in_the_two_lowest_of_five_decades(scale, share):
    m = box_model((1e-6, 0.1))
    problem = gbo.Problem(m, [gbo.Decision(m.x, scale=scale)], [m.y])
    points = compiled(problem).domain.from_unit(np.linspace(0, 1, 2001)[:, None])
    assert (points < 1e-4).mean() == pytest.approx(share, abs=0.002)
    assert (points[0], points[-1]) == (1e-6, 0.1)


def test_the_automatic_scale_has_no_jump_at_any_ratio():
    def middle(lower):
        m = box_model((lower, 1))
        return compiled(gbo.Problem(m, [m.x], [m.y])).domain.from_unit(np.array([0.5]))[0]

    middles = [middle(lower) for lower in np.geomspace(0.9, 1e-9, 40)]
    assert np.abs(np.diff(np.log(middles))).max() < 0.3
    assert middle(1e-300) == pytest.approx(middle(0), rel=0.02)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_map_to_the_unit_box_has_the_inverse_and_derivatives_that_it_claims(share):
    warp, h = Warp(np.array([1e-4, 300]), np.array([10, 400]), share), 1e-4
    unit = np.linspace(0.05, 0.95, 7)[:, None]
    below, x, above = (warp.from_unit(unit + move) for move in (-h, 0, h))
    assert warp.to_unit(x) == pytest.approx(np.tile(unit, 2))
    assert warp.slope(x) == pytest.approx((above - below) / (2 * h), rel=1e-5)
    second = (above - 2 * x + below) / h**2
    assert warp.bend(x) == pytest.approx(second / warp.slope(x), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("scale", ["auto", "log"])
@pytest.mark.parametrize("optimum", [3e-8, 2e-5, 0.4])
def test_a_step_finds_a_minimum_of_the_white_box_in_any_decade(scale, optimum):
    m = box_model((1e-9, 1), (0, 1))
    m.cost.expr = m.y + pyo.log(m.x[0] / optimum) ** 2
    decisions = [gbo.Decision(m.x[0], scale=scale), m.x[1]]
    problem = gbo.Problem(m, decisions, [gbo.Intermediate(m.y, inputs=[m.x[1]])])
    study = told(problem, lambda x: {"y": x["x[1]"]}, [[1, 0.2], [0.9, 0.8]])
    assert study.ask()["x[0]"] == pytest.approx(optimum, rel=0.01)


def test_lower_bounds_that_stand_for_zero_hide_no_optimum():
    m = box_model((0, 1), *[(1e-12, 1)] * 8)
    m.cost.expr = m.y + sum((m.x[i] - 0.1) ** 2 for i in range(1, 9))
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, inputs=[m.x[0]])])
    study = told(problem, lambda x: {"y": x["x[0]"]}, [[0.2] + [1e-12] * 8, [0.8] + [1] * 8])
    assert list(study.ask().values())[1:] == pytest.approx([0.1] * 8, abs=0.02)


def test_ipopt_gets_exact_derivatives_on_a_curved_scale():
    m = box_model((1e-3, 1), (0.1, 10))
    m.cost.expr = m.y + m.x[0] * pyo.log(m.x[1]) + m.x[0] ** 0.5
    study = told(gbo.Problem(m, [m.x], [m.y]), bowl, [[0.01, 1], [0.5, 5], [0.9, 0.2]])
    study.ask()
    (step,), unit = session_of(study).workspace.compiled.values(), np.array([0.3, 0.6])
    start = step.complete(np.array([[0.1, 2.0]]))[0][0]
    nlp = ReducedNlp(step.reduced, start, np.arange(2), step.domain.warp, np.arange(1), np.ones(1))
    gradient, hessian = nlp.gradient(unit).copy(), nlp.hessian(unit, 1.0, np.empty(0))
    assert gradient == pytest.approx(approx_fprime(unit, nlp.objective, 1e-6), rel=1e-3)
    differences = approx_fprime(unit, nlp.gradient, 1e-6)
    assert hessian == pytest.approx(differences[nlp.hessian_pattern], rel=1e-3)


def test_results_find_their_pending_points_among_the_low_decades():
    m = box_model((1e-9, 1))
    study = gbo.Study(gbo.Problem(m, [gbo.Decision(m.x, scale="log")], [m.y]), seed=0)
    points = study.ask_batch(8)
    assert sum(x["x[0]"] < 1e-4 for x in points) >= 3
    study.tell({"x[0]": 3 * min(x["x[0]"] for x in points)}, {"y": 1})
    assert (study.history["status"] == "pending").sum() == 8


def test_a_small_value_that_comes_back_with_fixed_decimals_finishes_its_point():
    m = box_model((1e-3, 10))
    m.x[0].value = 0.00123456
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]))
    study.tell({"x[0]": round(study.ask()["x[0]"], 5)}, {"y": 1})
    assert list(study.history["status"]) == ["complete"]


def test_a_table_tells_points_apart_that_differ_only_in_the_low_decades(tmp_path):
    m = box_model((1e-9, 1))
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]))
    for number, rows in enumerate(("1e-9,0\n2e-8,0", "3e-7,0\n4e-6,0")):
        (path := tmp_path / f"{number}.csv").write_text(f"x[0],y\n{rows}\n")
        study.tell_table(path), study.tell_table(path)
    assert list(study.history["x[0]"]) == [1e-9, 2e-8, 3e-7, 4e-6]
