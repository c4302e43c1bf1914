"""Two or three objectives, and their front."""

import json
import math

import moocore
import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from examples import trade_off
from greybox_bo.cli import main
from greybox_bo.optimise.solver import Solver
from greybox_bo.report import (
    plot_contour,
    plot_front,
    plot_slices,
    plot_uncertainty,
    write_report,
)
from tests.plants import (
    catalyst_model,
    proposal,
    run_catalyst,
    run_two_objectives,
    told,
    two_objectives,
    two_objectives_model,
)


def share_of_the_volume(trials):
    points = [[t.objectives["cost"], -run_two_objectives(t.x)["y"]] for t in trials]
    return moocore.hypervolume(points, ref=[1, 0]) / (2 / 3)


@pytest.mark.parametrize("method", ["bois", "opbo", gbo.MCBO(samples=8), "sbo"])
def test_the_front_is_filled(method):
    study = gbo.Study(two_objectives(), method, seed=0)
    assert study.optimize(run_two_objectives, 15) is None
    assert share_of_the_volume(study.pareto) > 0.88  # ten even points on the front give 0.93


def test_the_front_holds_the_feasible_trials_that_none_beats():
    m = two_objectives_model()
    m.cap = pyo.Constraint(expr=m.y <= 0.9)
    study = gbo.Study(two_objectives(m))
    for a, y in [(0.5, 0.4), (0.5, 0.3), (0.2, 0.1), (0.8, 0.95), (0.9, 0.35), (1.0, 0.6)]:
        study.tell({"a": a, "b": len(study.trials) / 10}, {"y": y})
    assert [trial.number for trial in study.pareto] == [0, 2, 5]
    assert study.pareto[0].objectives == {"cost": 0.25, "gain": 0.4}
    assert list(study.history.columns[3:6]) == ["cost", "gain", "feasible"]
    other = gbo.Study(two_objectives(m))
    assert len(other.tell_table(study.history)) == 6
    predicted = study.predict({"a": 0.5, "b": 0.0})
    assert (predicted.cost_mean[0], predicted.cost_std[0]) == (0.25, 0)
    assert predicted.gain_mean[0] == pytest.approx(predicted.y_mean[0])


def test_a_limit_cuts_the_front_and_a_batch_spreads_along_it():
    m = two_objectives_model()
    m.cap = pyo.Constraint(expr=m.y <= 0.6)
    study = gbo.Study(two_objectives(m), seed=0)
    study.optimize(run_two_objectives, 8)
    batch = np.sort([x["a"] for x in study.ask_batch(4)])
    assert np.diff(batch).min() > 0.03 and batch.max() < 0.63


def test_a_lucky_reading_does_not_stay_on_the_front():
    rng, study = np.random.default_rng(0), gbo.Study(two_objectives(noise=0.05))
    for a in np.linspace(0, 1, 21):
        study.tell({"a": a, "b": 0.3}, {"y": a + rng.normal(0, 0.05)})
    errors = [abs(trial.objectives["gain"] - trial.x["a"]) for trial in study.pareto]
    assert len(errors) == 21 and max(errors) < 0.05


def test_a_front_may_pass_through_several_options():
    m = catalyst_model()
    m.spent = pyo.Objective(expr=m.cost.expr + 100 * m.made)
    m.most = pyo.Objective(expr=m.made, sense=pyo.maximize)
    named = gbo.Problem(m, [gbo.Choice(m.catalyst), m.T], m.made, objectives=[m.spent, m.most])
    (study := gbo.Study(named, seed=0)).optimize(run_catalyst, 20)
    front = sorted(study.pareto, key=lambda trial: trial.objectives["spent"])
    assert front[0].x["catalyst"] == "Ni" and front[-1].x["catalyst"] in ("Pd", "Pt")


def test_a_step_is_a_pyomo_model_aimed_at_a_gap():
    study = gbo.Study(two_objectives(), seed=0)
    for a, b in [(0, 0.3), (0.1, 0.3), (0.2, 0.3), (0.9, 0.3), (1, 0.3), (0.5, 0), (0.6, 1)]:
        study.tell({"a": a, "b": b}, run_two_objectives({"a": a, "b": b}))
    nlp = study.acquisition_model()
    assert 0.4 < nlp.a.value < 0.75
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(nlp))


@pytest.mark.parametrize(
    "call",
    [
        lambda study: study.best,
        lambda study: study.recommend(),
        lambda study: study.remaining_gain(),
        lambda study: study.load_best(two_objectives_model()),
        lambda study: study.optimize(run_two_objectives, 5, tolerance=0.01),
    ],
)
def test_a_call_that_needs_one_objective_says_what_to_use(call):
    with pytest.raises(gbo.StudyError, match="needs one objective.*study.pareto"):
        call(gbo.Study(two_objectives()))


@pytest.mark.parametrize("plot", [plot_contour, plot_slices, plot_uncertainty])
def test_a_plot_that_needs_one_objective_says_what_to_use(plot):
    study = gbo.Study(two_objectives(), seed=0)
    study.optimize(run_two_objectives, 3)
    (axes,) = plot(study).axes
    assert "needs one objective. plot_front" in " ".join(axes.texts[0].get_text().split())


@pytest.mark.parametrize(
    "objectives, message",
    [
        (lambda m: None, r"2 active objectives.*objectives=\["),
        (lambda m: [m.cost, m.y], "'y' is listed under objectives, but is no Objective"),
        (lambda m: [m.cost, m.cost], "each once"),
    ],
)
def test_wrong_objectives_are_explained(objectives, message):
    m = two_objectives_model()
    with pytest.raises(gbo.ProblemError, match=message):
        gbo.Problem(m, [m.a, m.b], m.y, objectives=objectives(m))


def test_the_command_and_the_report_show_the_front(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    code = "from tests.plants import two_objectives as problem, run_two_objectives as simulate"
    (tmp_path / "two.py").write_text(code)
    assert main(["run", "two.py", "--study", "s.db", "--budget", "7", "--seed", "0"]) == 0
    assert "The aim is low cost and high gain." in " ".join(capfd.readouterr().out.split())
    assert main(["status", "two.py", "--study", "s.db", "--json"]) == 0
    study = gbo.Study(two_objectives(), storage="s.db")
    listed = [row["objectives"] for row in json.loads(capfd.readouterr().out)["pareto"]]
    assert listed == [trial.objectives for trial in study.pareto] != []
    assert "could not be made" not in write_report(study, "r.html").read_text(encoding="utf-8")
    lines = {line.get_label(): line.get_xydata() for line in plot_front(study).axes[0].lines}
    cost, gain = lines["predicted front"].T
    assert gain == pytest.approx(np.sqrt(cost), abs=0.05) and len(lines["on the front"]) == len(
        listed
    )


def test_a_finished_study_shows_a_trade_off_with_no_new_experiment(tmp_path):
    study = trade_off.main(tmp_path, budget=12)
    assert len(study.trials) == 12 and len(study.pareto) > 1


WIDE_GAP = [(a, 0.3) for a in (0, 0.1, 0.2, 0.3, 0.9, 1)] + [(0.5, 0), (0.5, 0.6), (0.5, 1)]


def test_a_step_goes_into_the_widest_gap_of_the_front():
    a, b = told(two_objectives(), run_two_objectives, WIDE_GAP).ask().values()
    # A point between a = 0.3 and 0.9 adds (0.81 - a^2) (a - 0.3), which peaks at 0.63.
    assert (a, b) == pytest.approx((0.63, 0.3), abs=0.05)


def with_a_hidden_front(x):
    """Below b = 0.5 it is a parabola to within 1e-8, so a GP of such points is sure of itself."""
    return {"y": x["a"] - 0.3 * (x["b"] - 0.3) ** 2 + math.exp(-(((x["b"] - 1) / 0.11) ** 2))}


@pytest.mark.parametrize("on_the_front, is_filled", [(6, False), (16, False), (41, True)])
def test_only_a_filled_front_is_left_for_one_that_the_gps_do_not_see(on_the_front, is_filled):
    points = [(a, 0.3) for a in np.linspace(0, 1, on_the_front)]
    points += [(a, b) for a in (0.1, 0.5, 0.9) for b in (0, 0.15, 0.45)]
    study = told(two_objectives(), with_a_hidden_front, points)
    assert (study.ask()["b"] > 0.7) == is_filled


def test_while_no_point_looks_feasible_a_step_is_optimistic_about_the_limit():
    m = two_objectives_model()
    m.limit = pyo.Constraint(expr=m.y >= 1.5)
    points = [(0, 0), (0.2, 0.9), (0.5, 0.3), (0.7, 0.6), (0.3, 0.1)]
    point, result, *_ = proposal(told(two_objectives(m), run_two_objectives, points))
    assert result.subproblem.margin < 0 and point[0] == pytest.approx(1)  # where y is largest


def test_a_solve_that_ends_at_a_poor_point_gives_way_to_the_one_that_chose_the_gap(monkeypatch):
    def worst_first(*arguments, **keywords):
        result = solve(*arguments, **keywords)
        return result._replace(found=result.found.at(np.argsort(-result.found.objective)))

    solve = Solver.solve
    monkeypatch.setattr(Solver, "solve", worst_first)
    a, b = told(two_objectives(), run_two_objectives, WIDE_GAP).ask().values()
    assert (a, b) == pytest.approx((0.63, 0.3), abs=0.1)


def test_a_bound_that_readings_have_broken_clips_no_predicted_objective():
    m = two_objectives_model()
    m.y.bounds = None, 0.7
    points = [(a, 0.3) for a in (0, 0.3, 0.6, 0.8, 0.9, 1)]
    at = told(two_objectives(m), run_two_objectives, points).predict({"a": 0.95, "b": 0.3}).iloc[0]
    assert (at["gain_mean"], at["y_mean"]) == pytest.approx((0.95, 0.95), abs=0.01)
