"""With `caution`, the search grows from feasible runs and keeps the uncertain limits."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.stats import norm, t

import greybox_bo as gbo
from benchmarks import campaign
from greybox_bo.cli import main
from tests.plants import HOT_SPOT_LIMIT, heated, proposal, run_heated, told, two_objectives_model

MOST_FEED = math.log(1 + (HOT_SPOT_LIMIT - 300) / 20) / 3


@pytest.mark.parametrize(
    "form, method",
    [("constraint", name) for name in ("bois", "opbo", "mcbo", "sbo")]
    + [("own bound", "bois"), ("state bound", "bois")],
)
def test_the_search_grows_from_one_run_to_the_limit(form, method):
    study = told(heated(form), run_heated, [[0.1]], method)
    assert study.optimize(run_heated, 20).objective == pytest.approx(MOST_FEED, rel=0.01)
    assert study.history["hot_spot"].max() < HOT_SPOT_LIMIT + 0.1


def test_without_caution_the_same_search_breaks_the_limit():
    study = told(heated(caution=None), run_heated, [[0.1]])
    study.optimize(run_heated, 6)
    assert study.history["hot_spot"].max() > HOT_SPOT_LIMIT + 10


@pytest.mark.parametrize("caution", [0.8, 0.99])
def test_each_point_of_a_batch_keeps_the_limit_with_that_probability(caution):
    feeds = [[x] for x in np.linspace(0.3, 0.68, 9)]
    study = told(heated(caution=caution, noise=8), run_heated, feeds)
    predicted = study.predict(study.ask_batch(3))
    chances = norm.cdf(HOT_SPOT_LIMIT, predicted["hot_spot_mean"], predicted["hot_spot_std"])
    assert caution <= chances.min() < caution + 0.03


@pytest.mark.parametrize("feeds", [[], [[0.9], [1.0]]])
def test_it_asks_for_a_feasible_run(feeds):
    study = told(heated(), run_heated, feeds)
    for call in (study.ask, lambda: study.optimize(run_heated, 5)):
        with pytest.raises(gbo.StudyError, match="starts from a run that is feasible.*Tell"):
            call()
    assert len(study.history) == len(feeds)


def test_the_command_asks_for_one_too(tmp_path, capsys):
    plant = tmp_path / "plant.py"
    plant.write_text("from tests.plants import heated as problem")
    assert main(["ask", str(plant), "--study", str(tmp_path / "study.db")]) == 2
    assert "starts from a run that is feasible" in capsys.readouterr().err


def test_with_no_uncertain_limit_there_is_nothing_to_be_cautious_about(caplog):
    assert gbo.Study(heated("none"), seed=0).optimize(run_heated, 5).objective == 1
    assert caplog.text.count("caution has no limit to guard") == 1


def test_while_noise_leaves_no_point_safe_the_safest_run_is_repeated(caplog):
    study = told(heated(noise=10), run_heated, [[0.71], [0.7]])
    assert study.ask() == {"feed": 0.7}
    assert "repeating the safest run" in caplog.text
    with pytest.raises(gbo.SearchExhausted, match="probability of 0.95. Tell the pending"):
        study.ask()


def test_williams_otto_with_noise():
    regret, share_over, worst_excess = campaign.cautious(0.95, seed=0)
    assert regret < 0.05 and share_over <= 0.05 and worst_excess < 0.01


@pytest.mark.parametrize("runs", [4, 8])
def test_with_few_runs_the_margin_is_students_t(runs):
    study = told(heated(noise=4), run_heated, np.linspace(0.4, 0.68, runs)[:, None])
    at = study.predict(study.ask()).iloc[0]
    deviations = (HOT_SPOT_LIMIT - at["hot_spot_mean"]) / at["hot_spot_std"]
    assert deviations == pytest.approx(t.ppf(0.95, runs - 1), abs=0.02)


@pytest.mark.parametrize("runs, radius", [(3, 0.15), (4, 0.2), (7, 0.2)])
def test_far_from_the_limit_a_step_still_stays_near_the_best_run(runs, radius):
    study = told(heated(), run_heated, np.linspace(0, 0.1, runs)[:, None])
    assert study.ask()["feed"] == pytest.approx(0.1 + radius)


@pytest.mark.parametrize("caution, rows", [(None, 5), (0.95, 4)])
def test_a_pending_run_does_not_vouch_for_a_limit(caution, rows):
    study = told(heated(caution=caution), run_heated, [[0], [0.1], [0.2], [0.3]])
    study.ask()
    assert len(proposal(study).result.model.gps["hot_spot"].posterior_.inputs) == rows


@pytest.mark.parametrize("is_a_state", [False, True])
@pytest.mark.parametrize("runaway", [-0.2, -50])
def test_a_bound_of_zero_is_guarded_once_a_run_has_broken_it(is_a_state, runaway):
    """A reading that is far beyond the bound would pass for a slip, without caution."""
    m = pyo.ConcreteModel()
    m.feed, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(None if is_a_state else 0, None))
    if is_a_state:
        m.room = pyo.Var(bounds=(0, None))
        m.balance = pyo.Constraint(expr=m.room == 2 * m.y)
    m.profit = pyo.Objective(expr=m.feed, sense=pyo.maximize)
    study = gbo.Study(gbo.Problem(m, [m.feed], [m.y], caution=0.99), seed=0)
    for feed, room in [(0, 1), (0.1, 0.9), (0.2, 0.75), (1, runaway)]:
        study.tell({"feed": feed}, {"y": room})
    subproblem = proposal(study).result.subproblem
    assert (subproblem.margin, subproblem.radius) == pytest.approx((t.ppf(0.99, 3), 0.2))


@pytest.mark.parametrize("seed", range(3))
def test_with_several_objectives_a_step_stays_near_a_run_too(seed):
    m = two_objectives_model()
    m.limit = pyo.Constraint(expr=m.y <= 5)
    problem = gbo.Problem(m, [m.a, m.b], [m.y], objectives=[m.cost, m.gain], caution=0.95)
    study, runs = gbo.Study(problem, seed=seed), [(0, 0), (0.05, 0), (0, 0.05), (0.05, 0.05)]
    for a, b in runs:
        study.tell({"a": a, "b": b}, {"y": a + b})
    for x in study.ask_batch(2):
        assert max(x.values()) <= 0.05 + 0.2 + 1e-9
