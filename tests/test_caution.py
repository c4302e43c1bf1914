"""With `caution`, the search grows from feasible runs and keeps the uncertain limits."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import told
from scipy.stats import norm

import greybox_bo as gbo
from benchmarks import campaign
from greybox_bo.cli import main

LIMIT = 450.0
MOST_FEED = math.log(1 + (LIMIT - 300) / 20) / 3


def heated(form="constraint", caution=0.95, noise="auto"):
    """More feed earns more, until the hot spot reaches its limit."""
    m = pyo.ConcreteModel()
    m.feed, m.hot_spot = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.profit = pyo.Objective(expr=m.feed, sense=pyo.maximize)
    if form == "constraint":
        m.limit = pyo.Constraint(expr=m.hot_spot <= LIMIT)
    elif form == "own bound":
        m.hot_spot.bounds = 0, LIMIT
    elif form == "state bound":
        m.wall = pyo.Var(bounds=(0, LIMIT - 30))
        m.film = pyo.Constraint(expr=m.wall == m.hot_spot - 30)
    return gbo.Problem(m, [m.feed], [gbo.Intermediate(m.hot_spot, noise=noise)], caution=caution)


def runaway(x):
    return {"hot_spot": 280 + 20 * math.exp(3 * x["feed"])}


@pytest.mark.parametrize(
    "form, method",
    [("constraint", name) for name in ("bois", "opbo", "mcbo", "sbo")]
    + [("own bound", "bois"), ("state bound", "bois")],
)
def test_the_search_grows_from_one_run_to_the_limit(form, method):
    study = told(heated(form), runaway, [[0.1]], method)
    assert study.optimize(runaway, 20).objective == pytest.approx(MOST_FEED, rel=0.01)
    assert study.history["hot_spot"].max() < LIMIT + 0.1


def test_without_caution_the_same_search_breaks_the_limit():
    study = told(heated(caution=None), runaway, [[0.1]])
    study.optimize(runaway, 6)
    assert study.history["hot_spot"].max() > LIMIT + 10


@pytest.mark.parametrize("caution", [0.8, 0.99])
def test_each_point_of_a_batch_keeps_the_limit_with_that_probability(caution):
    feeds = [[x] for x in np.linspace(0.3, 0.68, 9)]
    study = told(heated(caution=caution, noise=8), runaway, feeds)
    predicted = study.predict(study.ask_batch(3))
    chances = norm.cdf(LIMIT, predicted["hot_spot_mean"], predicted["hot_spot_std"])
    assert caution <= chances.min() < caution + 0.03


@pytest.mark.parametrize("feeds", [[], [[0.9], [1.0]]])
def test_it_asks_for_a_feasible_run(feeds):
    study = told(heated(), runaway, feeds)
    for call in (study.ask, lambda: study.optimize(runaway, 5)):
        with pytest.raises(gbo.StudyError, match="starts from a run that is feasible.*Tell"):
            call()
    assert len(study.history) == len(feeds)


def test_the_command_asks_for_one_too(tmp_path, capsys):
    plant = tmp_path / "plant.py"
    plant.write_text("from test_caution import heated as problem")
    assert main(["ask", str(plant), "--study", str(tmp_path / "study.db")]) == 2
    assert "starts from a run that is feasible" in capsys.readouterr().err


def test_with_no_uncertain_limit_there_is_nothing_to_be_cautious_about():
    assert gbo.Study(heated("none"), seed=0).optimize(runaway, 5).objective == 1


def test_while_noise_leaves_no_point_safe_the_safest_run_is_repeated(caplog):
    study = told(heated(noise=10), runaway, [[0.71], [0.7]])
    assert study.ask() == {"feed": 0.7}
    assert "repeating the safest run" in caplog.text
    with pytest.raises(gbo.SearchExhausted, match="probability of 0.95. Tell the pending"):
        study.ask()


def test_williams_otto_with_noise():
    regret, share_over, worst_excess = campaign.cautious(0.95, seed=0)
    assert regret < 0.05 and share_over <= 0.05 and worst_excess < 0.01
