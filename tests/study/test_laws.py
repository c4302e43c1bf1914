"""Laws and constants with the rest of the product."""

import copy
import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import greybox_bo as gbo
from greybox_bo.study.study import session_of
from tests import law_plants as plants
from tests.law_plants import kinetics, outlet, scattered, tanks, tanks_cost, tanks_problem, told


def limited(most_left, **options):
    m = tanks()
    m.pure = pyo.Constraint(expr=m.c[3] <= most_left)
    return gbo.Problem(m, [m.T, m.hours], [kinetics(m)], measured=[m.c[3]], **options)


@pytest.mark.parametrize(
    "method", ["bois", "opbo", gbo.MCBO(samples=8), gbo.BOIS(kappa=1)], ids=repr
)
def test_each_method_that_uses_the_white_box_finds_the_optimum(method):
    best = gbo.Study(tanks_problem(), method, seed=0).optimize(outlet, 8)
    assert best.objective == pytest.approx(plants.tanks_optimum(), rel=3e-3)


def test_what_cannot_use_a_law_refuses():
    with pytest.raises(gbo.StudyError, match="cannot use a Law or a Parameter"):
        gbo.Study(tanks_problem(), "sbo")
    needs_algebra = SimpleNamespace(solve=None, available=lambda **_: True)
    with pytest.raises(gbo.SolverError, match="needs a solver that takes grey boxes"):
        gbo.Study(tanks_problem(), solver=needs_algebra)


def test_another_solver_takes_the_step_in_full_space():
    solver = pyo.SolverFactory("greybox_ipopt")
    study = gbo.Study(tanks_problem(), gbo.BOIS(kappa=1, candidates=5), seed=0, solver=solver)
    study.tell_table(pd.DataFrame([x | outlet(x) for x in scattered(8)]))
    assert tanks_cost(study.ask()) == pytest.approx(plants.tanks_optimum(), rel=2e-3)


def test_the_search_stops_within_its_tolerance_at_a_limit():
    study = gbo.Study(limited(0.04), seed=0)
    best = study.optimize(outlet, 25, tolerance=0.01)
    optimum = plants.tanks_optimum(0.04)
    assert len(study.trials) < 16
    assert optimum > 1.02 * plants.tanks_optimum()
    assert optimum - 1e-4 <= best.objective <= 1.01 * optimum
    found = study.recommend()
    assert outlet(found.x)["c[3]"] <= 0.04
    assert tanks_cost(found.x) == pytest.approx(found.objective, abs=3 * found.std + 1e-6)


def test_caution_keeps_a_limit_on_the_way():
    start = {"T": 375, "hours": 2.5}
    study = told(limited(0.04, caution=0.95), outlet, [start])
    best = study.optimize(outlet, 10)
    assert all(trial.feasible for trial in study.trials)
    assert best.objective < 1.05 * plants.tanks_optimum(0.04) < 0.9 * tanks_cost(start)


def test_a_batch_spreads_out():
    study = told(tanks_problem(), outlet, scattered(3))
    batch = pd.DataFrame(study.ask_batch(3)) / [60, 2.8]
    gaps = np.abs(batch.to_numpy()[:, None] - batch.to_numpy()).max(axis=2)
    assert gaps[np.triu_indices(3, 1)].min() > 0.02
    assert study.predict(study.pending[0])["objective_std"][0] > 1e-3  # nothing was read there


def test_several_objectives_get_a_front():
    m = tanks()
    m.left, m.spent = pyo.Objective(expr=m.c[3]), pyo.Objective(expr=m.running)
    goals = [m.left, m.spent]
    problem = gbo.Problem(m, [m.T, m.hours], [kinetics(m)], measured=[m.c[3]], objectives=goals)
    study = gbo.Study(problem, seed=0)
    study.optimize(outlet, 9)
    for trial in study.trials[-3:]:
        left, spent = trial.objectives.values()
        assert 100 * left + spent == pytest.approx(tanks_cost(trial.x))
        temperatures = np.linspace(320, 380, 200)
        as_dear = [{"T": T, "hours": (spent - 0.008 * (T - 320) ** 2) / 8} for T in temperatures]
        assert left < 1.05 * min(outlet(x)["c[3]"] for x in as_dear if 0.19 <= x["hours"] <= 3.01)


def test_a_choice_may_be_an_input():
    m = tanks()
    m.catalyst = pyo.Var(["slow", "fast", "dead"], within=pyo.Binary)
    catalyst, activity = gbo.Choice(m.catalyst), {"slow": 0.5, "fast": 1.0, "dead": 0.1}
    law = gbo.Law("kinetics", {"T": m.T, "c": m.c, "on": catalyst}, {"k": m.k})
    study = gbo.Study(gbo.Problem(m, [m.T, m.hours, catalyst], [law], measured=[m.c[3]]), seed=0)
    best = study.optimize(lambda x: outlet(x | {"hours": x["hours"] * activity[x["catalyst"]]}), 12)
    assert best.x["catalyst"] == "fast"
    assert best.objective == pytest.approx(plants.tanks_optimum(), rel=0.01)
    found = study.predict_law("kinetics", {"T": best.x["T"], "c": 0.2, "on": "fast"})
    assert found["k_mean"][0] == pytest.approx(plants.rate_constant(best.x["T"], 0.2), rel=0.2)


def test_a_site_may_be_a_unit_that_only_some_routes_have():
    m = pyo.ConcreteModel()
    m.T, m.c = pyo.Var(bounds=(320, 380)), pyo.Var([1, 2], bounds=(0, 1), initialize=0.5)
    m.k, m.price = pyo.Var([1, 2], bounds=(0, None), initialize=0.5), pyo.Var()
    m.first = pyo.Constraint(expr=m.c[1] * (1 + m.k[1]) == 1)
    m.built, m.bypass = Disjunct(), Disjunct()
    m.built.balance = pyo.Constraint(expr=m.c[2] * (1 + m.k[2]) == m.c[1])
    m.bypass.balance = pyo.Constraint(expr=m.c[2] == m.c[1])
    m.built.paid = pyo.Constraint(expr=m.price == 5)
    m.bypass.paid = pyo.Constraint(expr=m.price == 0)
    m.second = Disjunction(expr=[m.built, m.bypass])
    m.cost = pyo.Objective(expr=100 * m.c[2] + m.price + 0.008 * (m.T - 320) ** 2)
    problem = gbo.Problem(m, [m.T, gbo.Choice(m.second)], [kinetics(m)], measured=[m.c[2]])

    def simulate(x):
        states = plants.tank_states(x | {"hours": 1})
        return {"c[2]": states["c[2]" if x["second"] == "built" else "c[1]"]}

    best = gbo.Study(problem, seed=0).optimize(simulate, 8)
    temperatures = np.linspace(320, 380, 300)
    left = np.array([simulate({"T": T, "second": "built"})["c[2]"] for T in temperatures])
    assert best.objective == pytest.approx(
        min(100 * left + 5 + 0.008 * (temperatures - 320) ** 2), rel=2e-3
    )


def test_a_correction_leaves_no_trace_in_the_fit():
    points, at = scattered(5), {"T": 350, "c": 0.3}
    study = told(tanks_problem(), outlet, points[:4])
    expected = study.predict_law("kinetics", at)
    study.tell(points[4], {"c[3]": 0.9})
    assert not study.predict_law("kinetics", at).equals(expected)
    study.retract(4)
    assert study.predict_law("kinetics", at).equals(expected)
    study.amend(4, y=outlet(points[4]))
    clean = told(tanks_problem(), outlet, points)
    assert study.predict_law("kinetics", at).equals(clean.predict_law("kinetics", at))


def test_a_resumed_study_and_a_copy_ask_the_same(tmp_path):
    study = gbo.Study(tanks_problem(), seed=3)
    study.optimize(outlet, 4)
    twins = [pickle.loads(pickle.dumps(study)), copy.deepcopy(study)]
    for budget in (2, 4):
        twins.append(gbo.Study(tanks_problem(), seed=3, storage=tmp_path / "study.db"))
        twins[-1].optimize(outlet, budget)
    expected = study.ask()
    assert [twins[i].ask() for i in (0, 1, 3)] == [expected] * 3


def test_a_black_box_study_opens_with_a_law(tmp_path):
    m = tanks()
    m.balance.deactivate()
    told(
        gbo.Problem(m, [m.T, m.hours], [m.c[3]]), outlet, scattered(8), storage=tmp_path / "s.db"
    ).close()
    study = gbo.Study(tanks_problem(), storage=tmp_path / "s.db")
    assert tanks_cost(study.ask()) == pytest.approx(plants.tanks_optimum(), rel=5e-3)


def test_a_table_may_leave_readings_blank_and_reads_back():
    m = tanks()
    problem = gbo.Problem(m, [m.T, m.hours], [kinetics(m)], measured=[m.c])
    table = pd.DataFrame([x | plants.tank_states(x) for x in scattered(3)])[
        ["T", "hours", "c[2]", "c[3]"]
    ]
    table.loc[0, "c[2]"] = table.loc[1, "c[3]"] = table.loc[2, ["c[2]", "c[3]"]] = math.nan
    study, other = gbo.Study(problem), gbo.Study(problem)
    study.tell_table(table)
    assert [trial.status for trial in study.trials] == ["complete", "complete", "pending"]
    other.tell_table(study.history)
    assert other.history.equals(study.history)
    assert study.tell_table(study.history) == []
    assert (
        study.amend(0, y={"c[1]": plants.tank_states(scattered(1)[0])["c[1]"]}).status == "complete"
    )
    waiting = gbo.Study(problem)
    waiting.tell_table(table, partial=True)
    assert {trial.status for trial in waiting.trials} == {"pending"}


def test_the_step_is_a_pyomo_model_with_a_grey_box_at_each_site():
    model = told(tanks_problem(), outlet, scattered(8)).acquisition_model()
    model.acquisition.kappa = 0.0
    model.hours.fix(1.0)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(model))
    assert len(model.acquisition.laws.site) == 3
    assert model.c[3].value == pytest.approx(
        outlet({"T": model.T.value, "hours": 1})["c[3]"], rel=0.02
    )


class TestAlone:
    def test_the_runs_teach_every_period(self):
        study, calls = gbo.Study(plants.periods_problem(), seed=0), []
        best = study.optimize({"reactor": lambda u: calls.append(u) or plants.reactor_alone(u)}, 12)
        assert all(list(inputs) == ["T", "load"] for inputs in calls)
        assert plants.periods_profit(study.recommend().x) > 0.999 * plants.periods_optimum()
        assert (best.black_box, best.from_model, list(best.y)) == ("reactor", ("profit",), ["X"])
        assert best.objective == pytest.approx(plants.periods_profit(best.x), rel=0.01)

    def test_the_site_is_the_one_that_is_least_known(self):
        m = plants.periods()
        m.size.bounds = 100, 100
        law = gbo.Law("reactor", {"T": m.T, "load": m.duty}, {"X": m.X}, cost=1)
        study = gbo.Study(gbo.Problem(m, [m.size, m.T], [law]), seed=0)
        rows = [{"T": T, "load": load} for T in range(320, 401, 20) for load in (1.0, 1.2)]
        study.tell_table(pd.DataFrame([row | plants.reactor_alone(row) for row in rows]))
        assert study.ask_black_box().inputs["load"] == pytest.approx(0.8)

    def test_its_runs_are_stored_with_those_of_the_plant(self, tmp_path):
        with gbo.Study(plants.periods_problem(2), seed=0, storage=tmp_path / "s.db") as study:
            study.optimize({"reactor": plants.reactor_alone}, cost_budget=7)
            study.optimize(plants.every_period, cost_budget=12)
            history = study.history
        assert history["black_box"].tolist() == ["reactor"] * 3 + [""]
        assert gbo.Study(plants.periods_problem(2), storage=tmp_path / "s.db").history.equals(
            history
        )
        other = gbo.Study(plants.periods_problem(2))
        other.tell_table(history)
        assert other.history.equals(history)

    def test_a_failure_is_not_repeated(self):
        def fragile(inputs):
            return plants.reactor_alone(inputs) if inputs["T"] < 390 else None

        study = gbo.Study(plants.periods_problem(), seed=1)
        study.optimize({"reactor": fragile}, 12)
        assert len({json.dumps(trial.inputs) for trial in study.trials}) == 12
        assert study.best is not None

    @pytest.mark.parametrize(("T", "is_blamed"), [(399, True), (330, False)])
    def test_a_success_excuses_a_failure_only_at_its_own_inputs(self, T, is_blamed):
        point = {"black_box": "reactor", "size": 100, "T[1]": 330, "T[2]": 335, "T[3]": 399}
        sites = [{"T": 330, "load": 0.8}, {"T": 335, "load": 1.0}]
        rows = [point | site | plants.reactor_alone(site) for site in sites]
        study = gbo.Study(plants.periods_problem(), seed=0)
        study.tell_table(pd.DataFrame([*rows, point | {"T": T, "load": 0.8, "status": "failed"}]))
        with session_of(study).working() as state:
            assert len(state.model.observations.failed) == is_blamed

    def test_a_recommendation_without_a_margin_says_so(self, caplog):
        m = plants.periods()
        m.size.bounds = 100, 100
        m.converted = pyo.Constraint(expr=m.X[3] >= 0.45)
        law = gbo.Law("reactor", {"T": m.T, "load": m.duty}, {"X": m.X}, cost=1)
        study = gbo.Study(gbo.Problem(m, [m.size, m.T], [law]), seed=0)
        point = {"black_box": "reactor", "size": 100, "T[1]": 345, "T[2]": 345, "T[3]": 345}

        def recommended_after(site):
            study.tell_table(pd.DataFrame([point | site | plants.reactor_alone(site)]))
            caplog.clear()
            return study.recommend().x

        recommended_after({"T": 345, "load": 0.8})
        assert "may well break a limit" in caplog.text
        assert plants.every_period(recommended_after({"T": 345, "load": 1.2}))["X[3]"] >= 0.45
        assert "may well break a limit" not in caplog.text

    def test_a_trial_whose_readings_keep_the_limits_is_recommended_without_a_warning(self, caplog):
        m = plants.periods()
        x = {"size": 100, "T[1]": 345, "T[2]": 345, "T[3]": 345}
        m.size.bounds, m.T[3].bounds = (100, 100), (345, 345)  # so that no point has a margin
        m.converted = pyo.Constraint(expr=m.X[3] >= plants.every_period(x)["X[3]"])
        law = gbo.Law("reactor", {"T": m.T, "load": m.duty}, {"X": m.X}, cost=1)
        study = told(gbo.Problem(m, [m.size, m.T], [law]), plants.every_period, [x])
        assert study.recommend().x == x
        assert "may well break a limit" not in caplog.text

    def test_what_it_cannot_teach_is_refused(self):
        m = plants.periods()
        m.price = pyo.Var(initialize=1)
        m.profit.expr -= m.price * m.size
        law = gbo.Law("reactor", {"T": m.T, "load": m.duty}, {"X": m.X}, cost=1)
        study = gbo.Study(gbo.Problem(m, [m.size, m.T], [law, gbo.Parameter(m.price)]))
        with pytest.raises(gbo.StudyError, match="no run of a law alone can teach 'price'"):
            study.ask_black_box()
