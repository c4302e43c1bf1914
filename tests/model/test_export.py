"""`hybrid_model()`: the user's model with the learned means as plain algebra."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock

import greybox_bo as gbo
from tests import feed_plants, law_plants
from tests.plants import (
    LOADS,
    catalysts,
    loaded,
    loaded_model,
    reactor_model,
    run_catalyst,
    run_loaded,
    run_reactor,
    told,
    two_objectives,
)

POINTS = [(330, 3), (390, 18), (350, 10), (370, 2), (395, 6), (325, 15), (365, 14)]


def solved(model, **fixed):
    for name, value in fixed.items():
        model.find_component(name).fix(value)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(model))
    return model


def test_a_pickled_clone_has_the_optimum_and_suits_any_solvers_file(tmp_path):
    m = loaded_model()
    m.spare = pyo.Constraint([1, 2], rule=lambda m, i: m.a <= 5 * i)  # pickle cannot name a lambda
    model = pickle.loads(pickle.dumps(told(loaded(m), run_loaded, LOADS).hybrid_model().clone()))
    model.write(str(tmp_path / "model.nl"))
    assert (tmp_path / "model.nl").read_text().splitlines()[5].split()[1] == "0"  # no functions
    model.a, model.b = 0.2, 0.2
    solved(model)
    assert [model.a(), model.b(), model.cost()] == pytest.approx([1.5, 1, 6.25], abs=1e-3)
    assert m.a.value is None and not hasattr(m, "learned")


@pytest.mark.parametrize(
    "settings", [lambda m: {"transform": "log"}, lambda m: {"prior": m.tau / (3 + m.tau)}]
)
def test_the_algebra_is_the_mean_that_the_study_predicts(settings):
    m = reactor_model()
    problem = gbo.Problem(m, [m.T, m.tau], [gbo.Intermediate(m.conversion, **settings(m))])
    study, x = told(problem, run_reactor, POINTS), {"T": 345.0, "tau": 5.0}
    expected = study.predict(x).conversion_mean[0]
    assert solved(study.hybrid_model(), **x).conversion() == pytest.approx(expected, rel=1e-5)


def test_a_law_is_written_at_each_of_its_sites():
    study = law_plants.told(law_plants.tanks_problem(), law_plants.outlet, law_plants.scattered(8))
    model = solved(study.hybrid_model(), T=350, hours=1)
    inputs = {"T": [350] * 3, "c": [c() for c in model.c.values()]}
    expected = study.predict_law("kinetics", inputs).k_mean.tolist()
    assert [k() for k in model.k.values()] == pytest.approx(expected, rel=1e-3)
    assert solved(study.hybrid_model()).cost() == pytest.approx(law_plants.tanks_optimum(), 0.01)


def test_constants_are_fixed_at_their_estimates():
    study = law_plants.told(law_plants.first_order(), law_plants.converts, law_plants.scattered(5))
    model = solved(study.hybrid_model())
    assert [model.k(), model.E()] == pytest.approx([0.8, 4000], rel=1e-3)


def test_a_choice_is_fixed_as_recommended():
    study = gbo.Study(catalysts(), seed=0)
    study.optimize(run_catalyst, 10)
    model, found = solved(study.hybrid_model()), study.recommend()
    assert not any(v.is_integer() and not v.fixed for v in model.component_data_objects(pyo.Var))
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    assert objective() == pytest.approx(found.objective, rel=1e-3)


def test_the_users_own_param_and_fixed_variable_set_the_conditions():
    points = [{"T": T, "feed": f} for T in np.linspace(320, 420, 7) for f in (80, 120, 160)]
    model = law_plants.told(feed_plants.fed(), feed_plants.run_fed, points).hybrid_model()
    assert solved(model).profit() == pytest.approx(feed_plants.best_profit(), rel=0.01)
    model.price = 8
    assert solved(model, feed=140).profit() == pytest.approx(feed_plants.best_profit(140, 8), 0.01)


def test_of_several_objectives_the_first_is_active():
    study = told(two_objectives(), lambda x: {"y": x["a"]}, [(0, 0), (0.5, 1), (1, 0.3)])
    active = study.hybrid_model().component_data_objects(pyo.Objective, active=True)
    assert [objective.name for objective in active] == ["cost"]


def test_a_solution_beyond_the_data_warns_and_can_be_kept_within(caplog):
    model = told(loaded(), run_loaded, LOADS).hybrid_model()
    assert solved(model).learned.beyond_the_data() == 0 and "beyond" not in caplog.text
    model.b.setub(3)
    assert solved(model).b() == pytest.approx(1.25, abs=0.01)
    assert "beyond the data: 'b' is 1.2" in caplog.text and model.learned.beyond_the_data() > 0.1
    model.learned.within_the_data.activate()
    assert solved(model).b() == pytest.approx(1, abs=1e-6)


def test_a_model_with_idaes_blocks_can_be_pickled_too():
    m = loaded_model()
    m.fs = FlowsheetBlock(dynamic=False)
    model = pickle.loads(pickle.dumps(told(loaded(m), run_loaded, LOADS).hybrid_model()))
    assert solved(model.clone()).cost() == pytest.approx(6.25, abs=1e-3)
    assert model.fs.time.first() == 0


def line(lower=None):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(lower, None))
    m.cost = pyo.Objective(expr=m.y)
    return gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, transform="none")])


def test_a_mean_stays_within_the_intermediates_bounds():
    study = told(line(lower=0), lambda x: {"y": 0.7 - x["x"]}, [[0], [0.2], [0.4], [0.6]])
    assert solved(study.hybrid_model(), x=1).y() == pytest.approx(0, abs=0.01)  # the trend is -0.3


def test_the_optimum_keeps_away_from_where_runs_have_failed():
    study = told(line(), lambda x: {"y": 2 - x["x"]}, [[0], [0.2], [0.4], [0.6]])
    for x in (0.8, 0.9, 1.0):
        study.tell_failure({"x": x}, "it boiled over")
    model = study.hybrid_model()
    assert 0.5 < solved(model).x() < 0.8
    model.learned.likely_success.deactivate()
    assert solved(model).x() == pytest.approx(1)


def test_ipopt_starts_at_the_recommendation_though_a_learned_value_is_near_its_bound():
    study = told(line(lower=0), lambda x: {"y": 1e-4 * (2 - x["x"])}, [[0], [0.3], [0.6], [1]])
    model = study.hybrid_model()
    pyo.SolverFactory("greybox_ipopt").solve(model, options={"max_iter": 0})
    assert model.y() == pytest.approx(1e-4, rel=0.01)
