"""Units that are run alone, while the white box closes the recycles around them."""

import copy
import json
import math
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, Port
from scipy.optimize import minimize

import greybox_bo as gbo
from flowsheets import reactor_flash
from greybox_bo.cli import main
from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.report import write_report
from greybox_bo.rules import black_boxes
from tests.plants import (
    closed_loop,
    hybrid_model,
    loop,
    loop_model,
    reactor,
    run_reactor,
    run_tank,
    session_of,
    true_loop_profit,
)


@pytest.fixture(scope="module")
def optimum():
    cost = lambda v: -true_loop_profit({"T": 100 * v[0], "purge": v[1]})  # noqa: E731
    return -minimize(cost, [3.6, 0.2], bounds=[(3.2, 4), (0.05, 0.5)]).fun


def series(costs=(1, 1)):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    m.u, m.v = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.v + 1)
    first = gbo.BlackBox("first", [m.a], [m.u], cost=costs[0])
    return gbo.Problem(
        m, [m.a, m.b], [first, gbo.BlackBox("second", [m.u, m.b], [m.v], cost=costs[1])]
    )


SERIES = {
    "first": lambda x: {"u": math.sin(x["a"]) + 0.3 * math.cos(5 * x["a"])},
    "second": lambda x: {"v": (x["u"] - 0.7) ** 2 + (x["b"] - x["u"]) ** 2},
}


@pytest.mark.parametrize("method", ["bois", "opbo", gbo.MCBO(samples=8)])
def test_a_recycle_is_closed_and_optimised_in_a_few_calls(method, optimum):
    calls, study = [], gbo.Study(loop(), method, seed=0)
    best = study.optimize({"tank": lambda x: calls.append(x) or run_tank(x)}, 14)
    assert len(calls) == 14 and all(x.keys() == {"T", "inlet"} for x in calls)
    assert true_loop_profit(study.recommend().x) == pytest.approx(optimum, rel=1e-3)
    assert best.objective == pytest.approx(true_loop_profit(best.x), rel=3e-4)
    assert best.objective == pytest.approx(optimum, rel=2e-3)


def test_only_a_run_at_the_steady_state_confirms_its_point():
    study, point = gbo.Study(loop()), {"T": 350.123456, "purge": 0.2}
    inlet = closed_loop(**point)[0]
    for factor in (1.3, 1.002):
        x = {"inlet": inlet * factor} | point
        trial = study.tell(x, run_tank(x))
        assert trial.black_box == "tank" and math.isnan(trial.objective) and study.best is None
    study.tell({"inlet": inlet} | point, run_tank({"inlet": inlet} | point))
    assert (study.best.number, study.best.x) == (2, point)
    assert study.best.objective == pytest.approx(true_loop_profit(point))
    study.retract(2)
    assert study.best is None


def test_declared_noise_widens_what_confirms():
    point = {"T": 350.123456, "purge": 0.2}
    x = {"inlet": closed_loop(**point)[0]} | point
    for noise, is_confirmed in ((0.5, True), (0.1, False)):
        study = gbo.Study(loop(noise=noise))
        study.tell(x, {"outlet": run_tank(x)["outlet"] + 0.7})
        assert (study.best is not None) == is_confirmed


def test_units_in_series_confirm_a_point_together():
    study = gbo.Study(series())
    study.tell({"a": 0.5, "b": 1.0}, {"u": 0.8}, black_box="first")
    study.tell({"u": 0.6, "b": 1.0, "a": 0.5}, {"v": 3.0})
    assert study.best is None
    study.tell({"u": 0.8, "b": 1.0, "a": 0.5}, {"v": 2.0})
    assert (study.best.y, study.best.objective) == ({"u": 0.8, "v": 2.0}, 3.0)


def test_an_input_is_no_reading_of_the_unit_upstream():
    m = pyo.ConcreteModel()
    m.a, m.u, m.v = pyo.Var(bounds=(0, 2)), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.v)
    boxes = [gbo.BlackBox("first", m.a, m.u), gbo.BlackBox("second", [m.a, m.u], m.v)]
    study = gbo.Study(gbo.Problem(m, [m.a], boxes))
    study.tell({"a": 1.0}, {"u": 5.0}, black_box="first")
    study.tell({"a": 1.0, "u": 9.0}, {"v": 1.0})
    assert study.predict({"a": 1.0}).u_mean[0] == pytest.approx(5.0)


def test_the_cheap_unit_runs_more_often_and_the_cost_is_kept():
    shares = []
    for costs in ((1, 20), (20, 1)):
        study = gbo.Study(series(costs), seed=0)
        study.optimize(SERIES, 30, cost_budget=170)
        calls = Counter(trial.black_box for trial in study.trials)
        assert costs[0] * calls["first"] + costs[1] * calls["second"] <= 170
        chosen = [trial.black_box for trial in study.trials[5:11]]  # after the first design
        shares.append(chosen.count("first"))
    assert shares[0] > shares[1]


def test_a_budget_in_cost_alone_ends_with_a_confirmed_point():
    study = gbo.Study(series((0.1, 0.3)), seed=0)
    best = study.optimize(SERIES, cost_budget=4)
    spent = sum(0.1 if trial.black_box == "first" else 0.3 for trial in study.trials)
    assert spent == pytest.approx(4)
    true = SERIES["second"](best.x | SERIES["first"](best.x))["v"] + 1
    assert best.objective == pytest.approx(true, abs=1e-3)


def test_a_unit_learns_where_it_fails():
    def fragile(x):
        return run_tank(x) if x["inlet"] < 118 else 1 / 0

    study = gbo.Study(loop(), seed=0)
    study.optimize({"tank": fragile}, 24)
    assert [trial.status for trial in study.trials[12:]].count("failed") <= 6  # on the edge
    assert 110 < closed_loop(**study.recommend().x)[0] < 118.5


def test_a_unit_that_always_fails_is_named():
    with pytest.raises(gbo.SimulationError, match=r"'second' failed 6 times.*\['u', 'b'\]"):
        gbo.Study(series(), seed=0).optimize(SERIES | {"second": lambda x: x["c"]}, 40)


def test_whole_results_and_old_unit_data_teach_the_same_gp(optimum):
    study = gbo.Study(loop(), seed=0)
    rows = [{"T": T, "inlet": f} for T in (320, 347, 373, 400) for f in (100, 130, 170)]
    study.tell_table(pd.DataFrame([x | run_tank(x) for x in rows]))
    assert study.best is None
    assert true_loop_profit(study.recommend().x) == pytest.approx(optimum, rel=2e-3)
    steps = [study.ask_black_box().x for _ in range(2)]  # one explores, and one exploits
    assert max(map(true_loop_profit, steps)) == pytest.approx(optimum, rel=0.01)
    whole = study.tell({"T": 360, "purge": 0.3}, {"outlet": closed_loop(360, 0.3)[1]})
    assert whole.black_box is None and study.best.number == whole.number


def test_workers_run_units_side_by_side(optimum):
    study = gbo.Study(loop(), seed=0)
    study.optimize({"tank": run_tank}, 18, workers=3)
    assert len({tuple(trial.inputs.values()) for trial in study.trials}) == 18
    assert true_loop_profit(study.recommend().x) == pytest.approx(optimum, rel=1e-3)


def test_a_reopened_study_goes_on_as_if_never_closed(tmp_path):
    def advanced(study):
        trial = study.ask_black_box()
        return study.tell(trial.inputs, run_tank(trial.inputs))

    straight = gbo.Study(loop(), seed=0)
    for _ in range(6):
        with gbo.Study(loop(), seed=0, storage=tmp_path / "s.db") as study:
            assert advanced(study).inputs == pytest.approx(advanced(straight).inputs, rel=1e-9)
    assert len(straight.trials) == 6
    m = loop_model()
    with pytest.raises(gbo.StorageError, match="runs of the black box 'tank'"):
        gbo.Study(gbo.Problem(m, [m.T, m.purge], [m.outlet]), storage=tmp_path / "s.db")


def test_an_export_of_unit_runs_comes_back_once(tmp_path):
    study = gbo.Study(series(), seed=0)
    study.optimize(SERIES, 9)
    study.tell({"a": 1.0, "b": 1.0}, {"u": 0.9, "v": 0.05})
    other = gbo.Study(series())
    assert len(other.tell_table(study.history.reset_index())) == 10
    pd.testing.assert_frame_equal(other.history, study.history)
    assert other.tell_table(study.history.reset_index()) == []


@pytest.mark.parametrize(
    "row, message",
    [
        ({"T": 350, "purge": 0.1, "inlet": 120, "outlet": 40}, "Add a column 'black_box'"),
        ({"black_box": "tnak", "T": 350, "inlet": 120, "outlet": 40}, r"one of \['tank'\]"),
        ({"black_box": "", "T": 350, "inlet": 120, "outlet": 40}, r"needs the columns \['purge'\]"),
    ],
)
def test_a_table_that_leaves_the_unit_open_is_refused(row, message):
    with pytest.raises(gbo.GreyboxError, match=message):
        gbo.Study(loop()).tell_table(pd.DataFrame([row]))


def test_the_command_asks_for_a_unit_and_its_inlet(tmp_path, monkeypatch, capfd, optimum):
    monkeypatch.chdir(tmp_path)
    code = "from tests.plants import loop as problem, run_tank\nsimulate = {'tank': run_tank}\n"
    (tmp_path / "units_plant.py").write_text(code)
    common = ["units_plant.py", "--study", "s.db"]
    assert main(["ask", *common, "-n", "2", "-o", "a.csv", "--seed", "0"]) == 0
    table = pd.read_csv("a.csv")
    assert list(table.columns[:5]) == ["trial", "black_box", "T", "inlet", "outlet"]
    table[["T", "inlet"]] = table[["T", "inlet"]].round(1)
    table["outlet"] = [run_tank(row)["outlet"] for row in table.to_dict("records")]
    table.to_csv("a.csv", index=False)
    assert main(["tell", *common, "a.csv"]) == 0
    assert "Trials: 2 complete\nRuns of a black box alone: tank 2" in capfd.readouterr().out
    assert main(["run", *common, "--cost-budget", "12", "--json"]) == 0
    recommended = json.loads(capfd.readouterr().out)["recommendation"]
    assert true_loop_profit(recommended["x"]) == pytest.approx(optimum, rel=1e-3)
    assert main(["ask", *common, "--whole"]) == 0
    assert "trial,black_box,T,purge,outlet" in capfd.readouterr().out


def test_the_report_shows_runs_that_confirm_nothing(tmp_path, caplog):
    study = gbo.Study(loop(), seed=0)
    study.optimize({"tank": run_tank}, 3)
    page = write_report(study, tmp_path / "r.html").read_text(encoding="utf-8")
    assert "3 unconfirmed" in page and "The model recommends" in page
    assert "could not be made" not in page and page.count("<img") >= 4


def test_a_port_gives_the_function_all_its_members():
    m = pyo.ConcreteModel()
    m.feed, m.unit = pyo.Block(), pyo.Block()
    m.feed.flow, m.feed.p = pyo.Var(bounds=(1, 3)), pyo.Var(initialize=2)
    m.feed.p.fix()
    m.feed.outlet = Port(initialize={"flow": m.feed.flow, "p": m.feed.p})
    m.unit.flow, m.unit.p, m.made = pyo.Var(), pyo.Var(), pyo.Var()
    m.unit.inlet = Port(initialize={"flow": m.unit.flow, "p": m.unit.p})
    m.stream = Arc(source=m.feed.outlet, destination=m.unit.inlet)
    m.cost = pyo.Objective(expr=m.feed.flow - m.made)
    problem = gbo.Problem(m, [m.feed.flow], [gbo.BlackBox("unit", m.unit.inlet, m.made)])

    def unit(x):
        return {"made": x["unit.inlet.p"] * math.log(x["unit.inlet.flow"])}

    best = gbo.Study(problem, seed=0).optimize({"unit": unit}, 9)
    assert best.x["feed.flow"] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_of_the_problem_keeps_its_black_boxes(clone):
    boxes = clone(series((2, 3))).black_boxes
    assert list(map(repr, boxes)) == [
        "BlackBox('first', [a], [u], cost=2)",
        "BlackBox('second', [u, b], [v], cost=3)",
    ]


def test_the_case_studys_two_units_agree_with_its_closed_loop():
    x = {"T_rx": 800, "P_rx": 330, "T_s": 300, "P_s": 160, "R": 0.8}
    problem, y = reactor_flash.problem_in_units(), reactor_flash.simulate(x)
    expected = reactor_flash.problem().evaluate(x, y).objective
    guess = {"conversion": 0.5, "condensed_A": 0.05, "condensed_C": 0.8}
    guess |= {"Q_reactor": 1, "Q_separator": 1}
    for _ in range(40):
        plant = problem.evaluate(x, guess)
        guess = reactor_flash.run_reactor(plant.values) | reactor_flash.run_flash(plant.values)
    assert plant.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda m: gbo.BlackBox(m.T, m.inlet, m.outlet), "name is a text"),
        (lambda m: gbo.BlackBox("a", m.T, m.outlet, cost=0), "cost=0 is no positive"),
        (lambda m: gbo.BlackBox("a", [], m.outlet), "has no inputs"),
        (lambda m: gbo.BlackBox("a", m.T, gbo.Intermediate(m.outlet, m.inlet)), "lacks"),
        (lambda m: [gbo.BlackBox("a", m.T, y) for y in (m.outlet, m.inlet)], "named 'a'"),
        (
            lambda m: gbo.BlackBox("a", m.T, gbo.Intermediate(m.outlet, prior=m.purge)),
            "depends on 'purge', which a run of that unit alone does not set",
        ),
    ],
)
def test_a_wrong_declaration_is_explained(mistake, message):
    m = loop_model()
    with pytest.raises(gbo.ProblemError, match=message):
        gbo.Problem(m, [m.T, m.purge], mistake(m))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gbo.Study(reactor()).optimize({"a": run_reactor}, 3), "no unit that can be run"),
        (lambda: gbo.Study(reactor()).ask_black_box(), "no unit that can be run"),
        (lambda: gbo.Study(series()).optimize({"first": run_tank}, 3), "Give one for each"),
        (lambda: gbo.Study(series()).optimize(SERIES), "needs a limit"),
        (lambda: gbo.Study(series(), "sbo").optimize(SERIES, 3), "runs of the whole plant"),
        (lambda: gbo.Study(series()).ask_black_box("third"), r"one of \['first', 'second'\]"),
    ],
)
def test_a_wrong_call_is_explained(call, message):
    with pytest.raises(gbo.GreyboxError, match=message):
        call()


def test_the_last_runs_of_a_long_call_confirm_the_best_point():
    """Unless it is confirmed already, they go back to a point for which one unit was run."""
    returns = []
    for seed in range(3):
        best = (study := gbo.Study(series(), seed=seed)).optimize(SERIES, 12)
        returns.append(best.number >= 10 and best.x in [trial.x for trial in study.trials[:10]])
    assert any(returns)


def test_a_deviation_far_beyond_the_usual_loss_draws_no_step():
    study = gbo.Study(loop(), gbo.BOIS(kappa=2), seed=0)
    study.optimize({"tank": run_tank}, 3)
    block = study.acquisition_model().acquisition
    std = pyo.value(block.std)
    for usual_loss, bonus in ((1000 * std, 2 * std), (std / 1000, 0)):
        block.usual_loss = usual_loss
        assert pyo.value(block.mean - block.objective) == pytest.approx(bonus, abs=1e-4 * std)


def side_by_side(weight, cost):
    """Two units of one decision, equally well known. The second counts `weight` times."""
    m = pyo.ConcreteModel()
    m.x, m.u, m.v = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.u + weight * m.v)
    boxes = [gbo.BlackBox("cheap", [m.x], [m.u]), gbo.BlackBox("dear", [m.x], [m.v], cost=cost)]
    study = gbo.Study(gbo.Problem(m, [m.x], boxes), seed=0)
    for x in (0, 0.3, 1):
        study.tell({"x": x}, dict.fromkeys("uv", (x - 0.6) ** 2))
    return study


@pytest.mark.parametrize(
    "weight, cost, name", [(1, 2, "cheap"), (3, 2, "dear"), (0.5, 0.5, "cheap")]
)
def test_the_unit_that_removes_most_variance_for_its_cost_is_run(weight, cost, name):
    assert side_by_side(weight, cost).ask_black_box().black_box == name


def test_points_that_no_run_confirms_are_in_the_history_but_are_no_observations():
    study = gbo.Study(loop(), seed=0)
    for _ in range(5):
        run = study.ask_black_box()
        study.tell(run.inputs, run_tank(run.inputs), trial=run)
    model = hybrid_model(study)
    assert study.best is None and not len(model.observations.points)
    planned = [list(trial.x.values()) for trial in study.trials]
    assert len(model.history.points) >= 3
    assert all(point in planned for point in model.history.points.tolist())


@pytest.mark.parametrize("stages", [3, 150])
def test_tries_without_gps_are_cheap_and_keep_the_states_within_bounds(stages, monkeypatch):
    """With the unit's outlet as measured, the inlet is negative at any other feed."""
    m = pyo.ConcreteModel()
    m.feed, m.size = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.inlet, m.outlet = pyo.Var(bounds=(0, None)), pyo.Var()
    m.recycle = pyo.Constraint(expr=m.inlet == 2 * m.outlet - 1e6 * (1 - m.feed))
    m.level = pyo.Var(range(stages), initialize=1)
    m.ring = pyo.Constraint(
        range(stages), rule=lambda m, j: m.level[j] ** 3 + m.level[(j + 1) % stages] == 1 + m.feed
    )
    m.cost = pyo.Objective(expr=m.outlet + m.level[0])
    unit = gbo.BlackBox("unit", [m.inlet, m.size], [m.outlet])
    study = gbo.Study(gbo.Problem(m, [m.feed, m.size], [unit]), seed=0)
    study.tell({"feed": 1, "size": 0.5}, {"outlet": 3})
    points, batches = np.array([[feed / 10, feed / 20] for feed in range(1, 9)]), []

    def counted(system, values, *rest):
        batches.append(len(values))
        return solve_or_walk(system, values, *rest)

    monkeypatch.setattr(black_boxes, "solve_or_walk", counted)
    with session_of(study).working() as state:
        model = state.model
        monkeypatch.setattr(model.problem.white, "solve", None)  # the effort for a measurement
        boxes = list(model.problem.black_boxes.values())
        _, run = black_boxes._without_gps(model, state.solver(), boxes, points)
    assert run.inputs[0] == pytest.approx(6)
    assert batches == [8]


def wavy(x):
    return math.sin(7 * x) + (x - 0.5) ** 2


FIDELITIES = {
    "cheap": lambda x: {"rough": wavy(x["x"])},
    "dear": lambda x: {"y": wavy(x["x"]) + 2 + 0.5 * x["x"]},
}


def two_fidelities(cost=0.1, weight=0):
    """With a `weight`, the objective reads the cheap output too."""
    m = pyo.ConcreteModel()
    m.x, m.rough, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.y + weight * m.rough if weight else m.y)
    cheap = gbo.BlackBox("cheap", [m.x], [m.rough], cost=cost)
    y = gbo.Intermediate(m.y, inputs=[m.x], prior=m.rough)
    return gbo.Problem(m, [m.x], [cheap, gbo.BlackBox("dear", [m.x, m.rough], [y])])


def next_runs(study, count):
    runs = []
    for _ in range(count):
        runs.append(run := study.ask_black_box())
        study.tell(run.inputs, FIDELITIES[run.black_box](run.inputs), trial=run)
    return runs


def test_a_cheap_simulator_is_learned_first_and_the_dear_one_starts_at_its_best_points():
    runs = next_runs(gbo.Study(two_fidelities(), seed=0), 8)
    assert [run.black_box for run in runs] == ["cheap"] * 6 + ["dear"] * 2
    cheap, dear = ([run.inputs["x"] for run in part] for part in (runs[:6], runs[6:]))
    assert dear == sorted(cheap, key=wavy)[:2]


@pytest.mark.parametrize("changed", [{"cost": 1}, {"weight": 0.1}])
def test_a_unit_that_is_no_cheaper_or_that_the_objective_reads_takes_turns(changed):
    runs = next_runs(gbo.Study(two_fidelities(**changed), seed=0), 4)
    assert [run.black_box for run in runs] == ["cheap", "dear"] * 2


def test_a_dear_run_follows_a_cheap_one_and_few_find_the_dear_optimum():
    study = gbo.Study(two_fidelities(), seed=0)
    best, previewed = study.optimize(FIDELITIES, cost_budget=6), []
    for trial in study.trials:
        if trial.black_box == "cheap":
            previewed.append(trial.inputs["x"])
        else:
            assert trial.inputs["x"] in previewed
    grid = np.linspace(0, 1, 1001)
    truth = np.array([FIDELITIES["dear"]({"x": x})["y"] for x in grid])
    assert best.objective == pytest.approx(truth.min(), abs=1e-3)
    # No dear run was near the peak, so only the prior can have shown it.
    peak = truth.argmax()
    assert study.predict({"x": grid[peak]}).y_mean[0] == pytest.approx(truth[peak], abs=0.5)


def test_a_cheap_run_at_another_feed_is_no_preview():
    m = pyo.ConcreteModel()
    m.x, m.rough, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.feed, m.cost = pyo.Param(initialize=100, mutable=True), pyo.Objective(expr=m.y)
    y = gbo.Intermediate(m.y, inputs=[m.x, m.feed], prior=m.rough)
    cheap = gbo.BlackBox("cheap", [m.x, m.feed], [m.rough], cost=0.1)
    dear = gbo.BlackBox("dear", [m.x, m.feed, m.rough], [y])
    study = gbo.Study(gbo.Problem(m, [m.x], [cheap, dear], conditions=[m.feed]), seed=0)
    order = "".join(run.black_box[0] for run in next_runs(study, 8))
    for _ in range(20):  # up to a dear run that comes because of its preview, not after a long wait
        before = copy.deepcopy(study)
        order += next_runs(study, 1)[0].black_box[0]
        if is_previewed := order.endswith(("dcd", "dccd")):
            break
    assert is_previewed
    assert before.ask_black_box(given={"feed": 100.01}).black_box == "cheap"


def test_cheap_runs_do_not_keep_the_dear_simulator_waiting():
    study = gbo.Study(two_fidelities(cost=1e-6), seed=0)
    order = "".join(run.black_box[0] for run in next_runs(study, 16))
    assert "ccc" not in order.lstrip("c")


def test_the_step_goes_by_the_points_of_dear_runs_alone():
    study, seen = gbo.Study(two_fidelities(), seed=0), []
    runs = next_runs(study, 8)
    rule = session_of(study).workspace.rule
    propose = rule.propose
    rule.propose = lambda model, solver: seen.append(model) or propose(model, solver)
    study.ask_black_box()
    assert sorted(seen[0].history.points[:, 0]) == sorted(run.inputs["x"] for run in runs[6:])


def test_a_dear_run_gets_a_measured_prior_far_beyond_those_so_far():
    study = gbo.Study(two_fidelities(), seed=0)
    for x, rough in ((0.0, 1.0), (0.1, 0.9), (0.5, -20.0), (1.0, -50.0)):
        study.tell({"x": x}, {"rough": rough}, black_box="cheap")
        if rough > 0:
            study.tell({"x": x, "rough": rough}, {"y": rough + 2}, black_box="dear")
    assert study.ask_black_box("dear").inputs["rough"] < -15


def test_two_dear_runs_start_the_steps_and_even_a_well_known_prior_is_measured_first():
    m = pyo.ConcreteModel()
    m.x, m.rough, m.y = pyo.Var(range(3), bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.y)
    y = gbo.Intermediate(m.y, inputs=[m.x], prior=m.rough)
    cheap = gbo.BlackBox("cheap", [m.x], [m.rough], cost=0.1)
    problem = gbo.Problem(m, [m.x], [cheap, gbo.BlackBox("dear", [m.x, m.rough], [y])])
    study = gbo.Study(problem, seed=0)
    points = np.random.default_rng(0).random((20, 3))
    points = np.vstack([points, [[0.9, 0.9, 0.1], [0.1, 0.1, 0.9]]])
    for number, point in enumerate(points):
        x = {f"x[{i}]": value for i, value in enumerate(point)}
        rough = {"rough": 1 + ((point - 0.5) ** 2).sum()}
        study.tell(x, rough, black_box="cheap")
        if number >= 20:
            study.tell(x | rough, {"y": rough["rough"] + 0.01 * point[0]}, black_box="dear")
    first = study.ask_black_box()
    assert first.black_box == "cheap"
    assert list(first.inputs.values()) == pytest.approx([0.5] * 3, abs=0.05)
