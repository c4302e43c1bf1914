"""A stored study, opened with a problem that has changed."""

import pyomo.environ as pyo
import pytest
from pyomo.environ import units

import greybox_bo as gbo


def plant(*, top=400, cap=None, decisions=("T",), results=("conv",), earlier=None, unit=None):
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(300, top), units=unit)
    m.tau = pyo.Var(bounds=(1, 20))
    for name in results:
        m.add_component(name, pyo.Var())
    if cap:
        m.safe = pyo.Constraint(expr=cap >= m.T)
    m.cost = pyo.Objective(expr=-sum(m.component(name) for name in results))
    declared = {"T": m.T, "tau": gbo.Decision(m.tau, earlier=earlier)}
    intermediates = [gbo.Intermediate(m.component(name), noise=0) for name in results]
    return gbo.Problem(m, [declared[name] for name in decisions], intermediates)


def simulate(x):
    """The hotter the better."""
    return {"conv": x["T"] / 500}


@pytest.fixture
def opened(path):
    return lambda **changes: gbo.Study(plant(**changes), seed=0, storage=path)


def tell(study, *temperatures, **more):
    for T in temperatures:
        study.tell({"T": T}, simulate({"T": T}) | more)


tighter = pytest.mark.parametrize(
    ("limit", "cause"), [({"top": 350}, "the bounds of 'T'"), ({"cap": 350}, "constraint 'safe'")]
)


@tighter
def test_pending_points_beyond_a_new_limit_are_abandoned_with_a_warning(
    opened, caplog, limit, cause
):
    asked = opened().ask_batch(3)
    beyond = [number for number, x in enumerate(asked) if x["T"] > 350]
    assert 0 < len(beyond) < 3
    study = opened(**limit)
    assert len(caplog.messages) == len(beyond)
    for number, message in zip(beyond, caplog.messages, strict=True):
        assert f"pending trial {number}" in message and f"abandoned: it breaks {cause}" in message
        assert study.trials[number].status == "abandoned" and cause in study.trials[number].reason
    assert study.pending == opened().pending == [x for x in asked if x["T"] <= 350]


@tighter
def test_nothing_beyond_a_new_limit_is_run_and_the_old_best_does_not_lead(opened, limit, cause):
    study, run = opened(), []
    tell(study, 310, 370, 390)
    assert max(x["T"] for x in study.ask_batch(2)) > 350
    study = opened(**limit)
    assert study.best.x == {"T": 310}
    best = study.optimize(lambda x: run.append(x["T"]) or simulate(x), 7)
    assert len(run) == 4 and max(run) <= 350 + 1e-4
    assert best.x["T"] == pytest.approx(350, abs=0.01)
    assert study.recommend().x["T"] == pytest.approx(350, abs=0.01)


def test_a_point_that_another_session_asks_for_beyond_the_limit_is_not_listed(opened):
    careful, other = opened(top=301), opened()
    assert other.ask()["T"] > 301
    assert careful.pending == []


def test_an_abandoned_point_that_was_run_all_the_same_takes_its_result(opened):
    x = opened().ask()
    trial = opened(top=301).tell(x, simulate(x), trial=0)
    assert (trial.status, trial.feasible) == ("complete", False)
    assert opened().best.x == x


def test_trials_outside_the_new_box_still_teach(opened):
    tell(opened(), 305, 310)
    alone = opened(top=350).predict({"T": 350}).iloc[0]
    tell(opened(), 351, 355)
    study = opened(top=350)
    taught = study.predict({"T": 350}).iloc[0]
    assert taught.conv_mean == pytest.approx(0.7, abs=2e-3) and taught.conv_std < alone.conv_std
    assert list(study.history.feasible) == [True, True, False, False]
    assert "'T' is outside its bounds" in study.trials[2].reason


def test_earlier_trials_lack_an_added_intermediate_until_it_is_told(opened, caplog):
    tell(opened(), 320, 390)
    study = opened(results=("conv", "purity"))
    assert "now has 'purity'" in caplog.text and study.best is None
    assert {(t.status, t.reason) for t in study.trials} == {
        ("incomplete", "has no value for 'purity'")
    }
    tell(study, 350, purity=0.1)
    assert study.best.number == 2 and study.pending == []
    assert study.predict({"T": 390}).conv_mean[0] == pytest.approx(0.78, abs=1e-3)
    study.tell({"T": 390}, {"purity": 0.2})
    assert (study.best.number, study.best.objective) == (1, pytest.approx(-0.98))


def test_the_search_goes_on_after_an_intermediate_is_added(opened):
    tell(opened(), 310, 330, 350, 370)
    study = opened(results=("conv", "purity"))
    best = study.optimize(lambda x: simulate(x) | {"purity": x["T"] / 1000}, 9)
    assert len(study.trials) == 9 and best.x["T"] == pytest.approx(400, abs=0.1)


def test_a_dropped_intermediate_is_unused_but_stays_in_the_file(opened, caplog):
    both = opened(results=("conv", "purity"))
    tell(both, 320, purity=0.9)
    both.tell({"T": 390}, {"conv": 0.78}, partial=True)
    study = opened()
    assert "no longer has 'purity'" in caplog.text and "purity" not in study.history
    assert (study.best.number, study.pending) == (1, [])
    study.amend(0, y={"conv": 0.65})
    trials = opened(results=("conv", "purity")).trials
    assert [t.y for t in trials] == [{"conv": 0.65, "purity": 0.9}, {"conv": 0.78}]


def test_an_added_decision_had_its_earlier_value_and_the_file_remembers_it(opened):
    study = opened()
    tell(study, 320)
    asked = study.ask()
    study = opened(decisions=("T", "tau"), earlier=5)
    assert study.best.x == {"T": 320, "tau": 5} and study.pending == [asked | {"tau": 5}]
    study.tell({"T": 330, "tau": 9}, {"conv": 0.7})
    study.amend(0, y={"conv": 0.6})
    assert list(opened(decisions=("T", "tau")).history.tau) == [5, 5, 9]


def test_a_wrong_earlier_value_can_be_put_right(opened):
    tell(opened(), 320)
    opened(decisions=("T", "tau"), earlier=5).tell({"T": 330, "tau": 5}, {"conv": 0.7})
    assert list(opened(decisions=("T", "tau"), earlier=6).history.tau) == [6, 5]


def test_a_look_with_an_added_decision_commits_to_nothing(opened, path):
    tell(opened(), 320)
    before = path.read_bytes()
    assert opened(decisions=("T", "tau"), earlier=5).best.x["tau"] == 5
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        ({}, {"decisions": ("T", "tau")}, r"Decision\(tau, earlier=\.\.\.\)"),
        ({"decisions": ("T", "tau")}, {}, "only in the file: tau.*equal bounds"),
        ({}, {"results": ("purity",)}, "another problem.*file: conv.*problem: purity"),
        ({"unit": units.K}, {"unit": units.m}, "'T' in the unit K"),
        ({"unit": units.K}, {}, "'T' in the unit K.*declares none"),
    ],
)
def test_another_problem_is_refused_and_the_file_untouched(opened, path, first, then, message):
    opened(**first).ask_batch(2)
    before = path.read_bytes()
    with pytest.raises(gbo.StorageError, match=message):
        opened(top=301, **then)
    assert path.read_bytes() == before


def test_stored_values_are_converted_to_a_new_unit_and_back(opened, caplog):
    tell(opened(unit=units.K), 350)
    asked = opened(unit=units.K).ask()
    study = opened(unit=units.degR, top=720)
    assert "'T' are converted from K to" in caplog.text
    assert study.best.x["T"] == pytest.approx(630)
    assert study.pending == [{"T": pytest.approx(1.8 * asked["T"])}]
    study.tell(study.pending[0], {"conv": 0.1})
    study.tell({"T": 702}, {"conv": 0.78})
    assert list(opened(unit=units.K).history["T"]) == pytest.approx([350, asked["T"], 390])


def test_values_without_a_unit_take_the_first_that_is_declared(opened, caplog):
    tell(opened(), 350)
    tell(opened(unit=units.K), 360)
    assert "taken to be in K" in caplog.text
    assert list(opened(unit=units.degR, top=720).history["T"]) == pytest.approx([630, 648])
