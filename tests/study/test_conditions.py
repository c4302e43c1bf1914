"""Conditions are stored with each run, and every answer is for the case that is asked about."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.report import write_report
from tests.feed_plants import best_profit, conversion, fed, fed_model, profit, run_fed, true_profit
from tests.plants import reactor, run_reactor

GRID = [(T, feed) for T in (330, 355, 380, 400, 420) for feed in (80, 110, 140)]


def taught(problem=None, method="bois", **settings):
    study = gbo.Study(problem or fed(), method, seed=0, **settings)
    for T, feed in GRID:
        study.tell(x := {"T": T, "feed": feed}, run_fed(x))
    return study


def test_a_suggestion_holds_the_present_conditions_or_those_that_are_given():
    study = gbo.Study(fed(), seed=0)
    assert list(x := study.ask()) == ["T", "feed", "price"]
    assert (x["feed"], x["price"]) == (100, 5)
    batch = study.ask_batch(3, given={"feed": 390})
    assert {(x["feed"], x["price"]) for x in batch} == {(390, 5)}
    assert len({x["T"] for x in batch}) == 3
    assert study.ask()["feed"] == 100 and len(study.pending) == 5


def test_best_is_only_a_run_at_the_present_feed():
    study = taught()
    assert study.best is None and study.remaining_gain() == np.inf
    study.tell(x := {"T": 370, "feed": 100}, run_fed(x))
    assert study.best.number == len(GRID)
    own = [profit(T, conversion(T, feed), feed, 5) for T, feed in GRID]
    assert study.history["objective"][: len(GRID)].tolist() == pytest.approx(own)
    assert study.history["feed"][: len(GRID)].tolist() == [feed for _, feed in GRID]


def test_a_new_price_ranks_the_old_runs_anew_and_needs_no_run(path, caplog):
    with gbo.Study(fed(), seed=0, storage=path) as study:
        for T in (325, 335, 345, 355, 370, 385, 400):
            study.tell(x := {"T": T, "feed": 100}, run_fed(x))
        assert study.best.x["T"] == 370
    with gbo.Study(fed(price=2), storage=path) as study:
        assert study.best.x == {"T": 345, "feed": 100, "price": 2}
        assert study.best.objective == pytest.approx(true_profit(345, price=2))
        assert study.trials[0].x["price"] == 5
        answer = study.recommend()
    assert true_profit(answer.x["T"], price=2) == pytest.approx(best_profit(price=2), abs=0.3)
    assert not caplog.records


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo", "sbo"])
def test_the_first_run_at_a_new_feed_goes_near_its_optimum(method):
    x = taught(method=method).ask(given={"feed": 125})
    assert x["feed"] == 125
    assert true_profit(x["T"], 125) == pytest.approx(best_profit(125), rel=0.02)


def test_a_case_that_has_no_run_gets_its_optimum_before_the_search_looks_elsewhere():
    study = gbo.Study(fed(price=50), seed=0)
    assert study.optimize(run_fed, 8).x["T"] == 420
    assert study.ask(given={"feed": 100.002})["T"] == 420
    assert study.ask()["T"] < 420


def test_the_recommendation_is_for_the_given_case_and_says_if_that_is_beyond_the_data(caplog):
    study = taught()
    answer = study.recommend(given={"feed": 125, "price": 3})
    assert (answer.x["feed"], answer.x["price"]) == (125, 3) and not caplog.records
    assert true_profit(answer.x["T"], 125, 3) == pytest.approx(answer.objective, abs=3 * answer.std)
    assert answer.objective == pytest.approx(best_profit(125, 3), abs=1)  # of sales of 300
    assert study.recommend().x["feed"] == 100
    study.recommend(given={"feed": 150})
    assert "beyond the data" in caplog.text and "'feed'" in caplog.text


def test_an_answer_from_the_runs_of_other_cases_is_wary():
    def study(feeds):
        m = fed_model(most_left=400)
        m.profit.expr = m.conversion
        m.enough = pyo.Constraint(expr=m.conversion <= 0.8)
        learned = gbo.Intermediate(m.conversion, [m.T, m.feed], noise=0.01)
        study = gbo.Study(gbo.Problem(m, [m.T], [learned], conditions=[m.feed]))
        for T, feed in zip((330, 345, 355, 370, 400), feeds, strict=True):
            study.tell(x := {"T": T, "feed": feed}, run_fed(x))
        return study

    def margin(study):
        answer = study.recommend()
        return (0.8 - answer.objective) / answer.std

    assert margin(study([100] * 5)) == pytest.approx(1.645, abs=0.1)
    assert margin(study([99, 101] * 2 + [100])) > 2.2


def test_a_wary_answer_prefers_a_sure_gain_to_a_doubtful_one():
    def answer(feeds):
        m = fed_model(most_left=400)
        m.conversion.bounds, m.profit.expr = (None, None), m.conversion - 1e-5 * m.T
        learned = gbo.Intermediate(m.conversion, [m.T, m.feed], noise=0.01)
        study = gbo.Study(gbo.Problem(m, [m.T], [learned], conditions=[m.feed]))
        for T, feed, y in zip(range(390, 421, 6), feeds, [0.5, 0.6] * 3, strict=True):
            study.tell({"T": T, "feed": feed}, {"conversion": 0.55 + (y - 0.55) / 20})
        return study.recommend()

    plain, wary = answer([100] * 6), answer([99.9, 100.1] * 3)
    assert wary.std < 0.8 * plain.std


def test_the_first_reading_at_a_new_feed_is_not_called_wild():
    def outliers(feed):
        x = np.column_stack([np.linspace(0, 1, 13), [100] * 12 + [feed]])
        y = (1 + 0.1 * x[:, 0]) * ([1] * 12 + [1.3])
        return gbo.GaussianProcess(input_bounds=[(0, 1), (0, 1e5)]).fit(x, y).outliers_.tolist()

    assert outliers(100) == [12] and outliers(130) == []


def test_a_held_decision_abandons_no_pending_point_and_may_lie_off_its_grid():
    m = fed_model()
    m.feed.unfix()
    study = gbo.Study(gbo.Problem(m, [gbo.Decision(m.T, step=10), m.feed], [m.conversion]), seed=0)
    study.optimize(run_fed, 6)
    first = study.ask()
    plate = study.ask_batch(4, given={"T": 363.5})
    assert {x["T"] for x in plate} == {363.5} and len({x["feed"] for x in plate}) == 4
    assert study.pending == [first, *plate]
    assert study.ask()["T"] % 10 == 0
    assert study.recommend(given={"feed": 90}).x["feed"] == 90


def test_optimize_asks_a_function_once_before_each_run_and_follows_it():
    feeds = np.linspace(90, 130, 14).tolist()
    study, left = gbo.Study(fed(), seed=0), iter(feeds)
    best = study.optimize(run_fed, len(feeds), given=lambda: {"feed": next(left)})
    assert study.history["feed"].tolist() == feeds and best.number == len(feeds) - 1
    assert study.history["T"][:2].between(345, 390).all()  # a plant in service starts gently
    for trial in study.trials[-4:]:
        assert trial.objective == pytest.approx(best_profit(trial.x["feed"]), rel=2e-3)


def test_optimize_spreads_its_runs_over_a_list_of_cases_and_leaves_other_points_pending():
    study, cases = gbo.Study(fed(), seed=0), [{"feed": feed} for feed in (70, 80, 100, 120, 130)]
    waiting = study.ask(given={"feed": 200})
    study.optimize(run_fed, 15, given=cases)
    feeds = study.history["feed"][1:].tolist()
    assert set(feeds[:2]) == {70, 130} and sorted(feeds) == sorted([70, 80, 100, 120, 130] * 3)
    assert study.pending == [waiting]
    found = study.sweep(cases)
    expected = [best_profit(case["feed"]) for case in cases]
    assert true_profit(found["T"], found["feed"]) == pytest.approx(expected, rel=2e-3)


def test_a_result_without_its_conditions_gets_those_of_its_trial_or_the_present_ones(caplog):
    study = gbo.Study(fed(), seed=0)
    x, other = study.ask(given={"feed": 130}), study.ask(given={"feed": 70})
    assert study.tell({"T": x["T"]}, run_fed(x)).x == x
    assert study.tell({"T": 333}, {"conversion": 0.5}, trial=1).x == other | {"T": 333}
    assert study.tell({"T": 350}, {"conversion": 0.7}).x["feed"] == 100
    table = study.history.drop(columns=["feed", "price"])
    assert study.tell_table(table) == study.tell_table(table.reset_index(drop=True)) == []
    assert not caplog.records
    (new,) = study.tell_table(pd.DataFrame({"T": [390], "conversion": [0.9]}))
    assert new.x["feed"] == 100 and "present ones" in caplog.text
    with pytest.raises(gbo.ProblemError, match="misspelling"):
        study.tell({"T": 350, "Feed": 120}, {"conversion": 0.7})


def test_a_condition_is_added_to_a_stored_study(path, caplog):
    def problem(feed, conditions):
        m = fed_model(feed)
        return gbo.Problem(m, [m.T], [m.conversion], conditions=conditions(m))

    with gbo.Study(problem(100, lambda m: []), seed=0, storage=path) as study:
        study.optimize(lambda x: run_fed(x | {"feed": 100}), 5)
    gbo.Study(problem(100, lambda m: [m.feed]), storage=path).close()
    assert "count as at 100. If they were not, list it as Decision(feed, earlier" in caplog.text
    with gbo.Study(problem(130, lambda m: [m.feed]), storage=path) as study:
        assert set(study.history["feed"]) == {100} and study.best is None
    with gbo.Study(problem(130, lambda m: gbo.Decision(m.feed, earlier=95)), storage=path) as study:
        study.optimize(run_fed, 6)
        assert study.history["feed"].tolist() == [95] * 5 + [130]


def test_a_param_may_be_in_a_bound_a_range_a_prior_and_an_index():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var()
    m.cap = pyo.Param(
        ["low", "high", "top"], initialize={"low": 1, "high": 8, "top": 9}, mutable=True
    )
    m.z = pyo.Var(bounds=(None, 2 * m.cap["top"]))
    m.tie = pyo.Constraint(expr=m.z == 2 * m.x)
    m.window = pyo.Constraint(expr=pyo.inequality(m.cap["low"], m.x, m.cap["high"]))
    m.cost = pyo.Objective(expr=m.cap["low"] * m.x + m.y)
    learned = gbo.Intermediate(m.y, [m.x, m.cap["high"]], prior=-m.cap["high"] * m.x + m.x)
    problem = gbo.Problem(m, [m.x], [learned], conditions=[m.cap])
    for x, given, broken in [
        (5, {}, []),
        (5, {"cap[low]": 6}, ["window_lower"]),
        (5, {"cap[high]": 4}, ["window"]),
        (5, {"cap[top]": 4}, ["z_upper_bound"]),
    ]:
        solved = problem.evaluate({"x": x} | given, {"y": 2})
        assert list(solved.violations) == broken
        assert solved.objective == given.get("cap[low]", 1) * x + 2
    study = gbo.Study(problem, seed=0)
    for x, high in [(2, 8), (4, 6), (6, 7), (3, 5)]:
        study.tell({"x": x, "cap[high]": high}, {"y": x - high * x})
    assert study.predict({"x": 5, "cap[high]": 20})["y_mean"][0] == pytest.approx(-95, rel=1e-3)
    assert study.ask(given={"cap[top]": 3})["x"] <= 3 + 1e-6
    solved.load_into(m)
    assert m.cap["top"].value == 4 and m.cap["top"].ctype is pyo.Param


def test_an_option_can_be_a_condition_or_be_held():
    def problem(as_a_condition):
        m = fed_model(most_left=100)
        m.lot = pyo.Var(["old", "new"], domain=pyo.Binary, initialize={"old": 1, "new": 0})
        m.lot.fix()
        if as_a_condition:
            return gbo.Problem(m, [m.T], [m.conversion], conditions=[gbo.Choice(m.lot)])
        return gbo.Problem(m, [m.T, gbo.Choice(m.lot)], [m.conversion])

    def simulate(x):
        return {"conversion": conversion(x["T"], {"old": 130, "new": 100}[x["lot"]])}

    for as_a_condition in (True, False):
        study = gbo.Study(problem(as_a_condition), seed=0)
        best = study.optimize(simulate, 8, given={"lot": "new"})
        assert set(study.history["lot"]) == {"new"}
        assert best.objective == pytest.approx(best_profit(), rel=1e-3)
        assert study.ask(given={"lot": "old"})["lot"] == "old"
        assert (study.best is None) == as_a_condition


def test_a_law_takes_a_condition_and_so_does_a_unit_that_runs_alone():
    for kind in ("law", "law alone", "unit"):
        m = fed_model()
        inputs, cost = {"T": m.T, "feed": m.feed}, 1 if kind == "law alone" else None
        learned = gbo.Law("r", inputs, {"conversion": m.conversion}, cost=cost)
        if kind == "unit":
            learned = gbo.BlackBox("r", [m.T, m.feed], [m.conversion])
        study = gbo.Study(gbo.Problem(m, [m.T], [learned], conditions=[m.feed, m.price]), seed=0)
        simulate = run_fed if kind == "law" else {"r": run_fed}
        study.optimize(simulate, 7)
        best = study.optimize(simulate, 12, given={"feed": 130})
        assert best.x["feed"] == 130 and study.best.x["feed"] == 100
        assert best.objective == pytest.approx(best_profit(130), rel=2e-3)
        answer = study.recommend(given={"feed": 130, "price": 4})
        assert answer.objective == pytest.approx(best_profit(130, 4), rel=5e-3)


def test_a_cheap_and_a_dear_simulator_keep_to_what_is_given():
    m = fed_model()
    m.rough = pyo.Var(bounds=(0, 1), initialize=0.5)
    learned = gbo.Intermediate(m.conversion, [m.T, m.feed], prior=m.rough)
    cheap = gbo.BlackBox("cheap", [m.T, m.feed], [m.rough], cost=0.1)
    dear = gbo.BlackBox("dear", [m.T, m.feed, m.rough], [learned])
    study = gbo.Study(gbo.Problem(m, [m.T], [cheap, dear], conditions=[m.feed]), seed=0)
    simulate = {"cheap": lambda x: {"rough": conversion(x["T"], 1.2 * x["feed"])}, "dear": run_fed}
    feeds = np.linspace(100, 102, 24).tolist()
    study.optimize(simulate, 24, given=lambda: {"feed": feeds[len(study.trials)]})
    assert study.history["feed"].tolist() == feeds
    best = study.optimize(simulate, 36, given={"feed": 130})
    assert best.objective == pytest.approx(best_profit(130), rel=2e-3)


def test_a_slack_follows_a_new_price():
    def problem(price):
        m = fed_model(price=price, most_left=100)
        m.sold = pyo.Var(bounds=(0, 100))
        m.stock = pyo.Constraint(expr=m.sold <= m.feed * m.conversion)
        m.profit.expr = (m.price - 3) * m.sold
        decisions = [m.T, gbo.Decision(m.sold, recourse=True)]
        return gbo.Problem(
            m, decisions, [gbo.Intermediate(m.conversion, [m.T])], conditions=m.price
        )

    study = gbo.Study(problem(2))
    for T in (340, 370, 400):
        study.tell({"T": T, "price": 5}, {"conversion": T / 500})
    assert study.trials[2].objective == pytest.approx(160)
    assert (study.best.objective, study.best.x["sold"]) == pytest.approx((0, 0), abs=1e-6)
    found = study.sweep([{"price": 2}, {"price": 4, "T": 400}])
    assert found["sold"].tolist() == pytest.approx([0, 80], abs=1e-3)


def test_caution_keeps_its_margin_at_a_new_feed():
    study = taught(fed(caution=0.95))
    for feed in (125, 135, 145):
        x = study.ask(given={"feed": feed})
        assert study.tell(x, run_fed(x)).feasible


def test_a_front_is_that_of_the_present_conditions():
    m = fed_model(most_left=100)
    m.heat = pyo.Objective(expr=m.feed * (m.T - 300))
    learned = gbo.Intermediate(m.conversion, [m.T, m.feed])
    goals = {"objectives": [m.profit, m.heat], "conditions": [m.feed, m.price]}
    study = taught(gbo.Problem(m, [m.T], [learned], **goals))
    assert study.pareto == []
    study.optimize(run_fed, len(GRID) + 4)
    assert len(study.pareto) >= 3 and {trial.x["feed"] for trial in study.pareto} == {100}
    with pytest.raises(gbo.StudyError, match="one objective"):
        study.sweep([{}])


def test_copies_and_the_report_keep_the_conditions(tmp_path, caplog):
    study = taught()
    for twin in (copy.deepcopy(study), pickle.loads(pickle.dumps(study))):
        assert twin.ask(given={"price": 3}) == taught().ask(given={"price": 3})
    assert "at these conditions" in write_report(study, tmp_path / "a.html").read_text()
    study.optimize(run_fed, len(GRID) + 1)
    assert "a condition" in write_report(study, tmp_path / "a.html").read_text()
    assert not caplog.records


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fed": 100}, "misspelling of 'feed'"),
        ({"conversion": 0.5}, "none of the conditions and decisions"),
        ({"feed": 10}, "outside its bounds"),
        ({"price": float("nan")}, "finite"),
        ({"T": "hot"}, "one number"),
        (100, "must be a dict"),
    ],
)
def test_what_cannot_be_given_is_refused_before_any_trial(given, message):
    study = gbo.Study(fed())
    for call in (study.ask, study.recommend, lambda given: study.optimize(run_fed, 2, given=given)):
        with pytest.raises(gbo.ProblemError, match=message):
            call(given=given)
    assert not study.trials


def test_a_tolerance_judges_the_given_case_and_refuses_several():
    study = gbo.Study(reactor(), seed=0)
    best = study.optimize(run_reactor, 30, given={"tau": 2}, tolerance=0.01)
    assert best.x == {"T": 400, "tau": 2} and len(study.trials) < 15
    with pytest.raises(gbo.StudyError, match="one case"):
        study.optimize(run_reactor, 30, given=[{"tau": 2}], tolerance=0.01)


def test_what_cannot_be_a_condition_is_refused():
    m = fed_model()
    m.constant, m.free = pyo.Param(initialize=1), pyo.Var(initialize=1)
    for conditions, inputs, message in [
        ([m.constant], None, "Make it mutable"),
        ([m.free], None, "not fixed"),
        ([3.0], None, "no fixed Var or mutable Param"),
        ([m.feed, m.feed], None, "twice"),
        ([gbo.Decision(m.feed, step=5)], None, "takes no step"),
        ([], [m.T, m.price], "List it under conditions"),
    ]:
        with pytest.raises(gbo.ProblemError, match=message):
            gbo.Problem(m, [m.T], [gbo.Intermediate(m.conversion, inputs)], conditions=conditions)
    m.T.setub(84 * m.price)
    with pytest.raises(gbo.ProblemError, match="bound of decision 'T' depends on .*'price'"):
        gbo.Problem(m, [m.T], [m.conversion], conditions=[m.price])
