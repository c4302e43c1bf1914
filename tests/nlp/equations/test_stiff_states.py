"""States that Newton's method cannot jump to are walked to, and are kept once found."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.nlp.equations import continuation
from greybox_bo.nlp.equations.newton import WALKING, Attempt
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import solve_order
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.problem.whitebox import roots
from tests.plants import told

RATE = 500  # Newton's method gains about 1 of this in an iteration
NEAR_ZERO = [[0.0], [0.01], [0.03]]


def stiff_model(driver=lambda m: m.x):
    """z = -RATE * driver, written so that only a start nearby converges."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.z = pyo.Var(initialize=0, bounds=(-2 * RATE, 1))
    m.state = pyo.Constraint(expr=pyo.exp(m.z + RATE * driver(m)) == 1)
    m.cost = pyo.Objective(expr=m.y / 10 + m.z / RATE)
    return m


def identity(x):
    return {"y": x["x"]}


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo"])
@pytest.mark.parametrize("driver", [lambda m: m.x, lambda m: (9 * m.x + m.y) / 10], ids=["x", "y"])
def test_a_steps_optimum_far_from_every_observation_is_suggested(method, driver):
    m = stiff_model(driver)
    study = told(gbo.Problem(m, [m.x], [m.y]), identity, NEAR_ZERO, method)
    x = study.ask()
    assert x == {"x": 1.0}
    assert study.tell(x, identity(x)).objective == pytest.approx(-0.9)


def test_the_acquisition_model_starts_from_the_states_that_the_step_found():
    m = stiff_model()
    nlp = told(gbo.Problem(m, [m.x], [m.y]), identity, NEAR_ZERO).acquisition_model()
    assert (nlp.x.value, nlp.z.value) == pytest.approx((1, -RATE))


def test_another_solvers_optimum_is_kept():
    m = stiff_model()
    solver = pyo.SolverFactory("greybox_ipopt")
    study = told(gbo.Problem(m, [m.x], [m.y]), identity, NEAR_ZERO, solver=solver)
    assert study.ask()["x"] == pytest.approx(1)


def test_a_limit_behind_stiff_equations_holds_at_every_suggestion():
    m = stiff_model()
    m.x.value = 0
    m.floor = pyo.Constraint(expr=m.z >= -0.6 * RATE)
    m.unreachable = pyo.Constraint(expr=m.y >= 5)  # pulls the other way, and harder
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]), seed=0)
    study.optimize(identity, 7)
    assert 0.599 < study.history["x"].max() <= 0.6 + 1e-7


def test_the_first_points_find_a_narrow_band_behind_implicit_equations():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var([0, 1], bounds=(0, 9)), pyo.Var(), pyo.Var(initialize=1)
    m.state = pyo.Constraint(expr=m.z**3 + m.z == m.x[0] + m.x[1])
    m.band = pyo.Constraint(expr=(2, m.z, 2 + 1e-5))
    m.cost = pyo.Objective(expr=m.y)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]), seed=0)
    study.optimize(lambda x: {"y": (x["x[0]"] - 4) ** 2}, 6)
    assert list(study.history["x[0]"] + study.history["x[1]"]) == pytest.approx([10] * 6, abs=2e-4)


@pytest.mark.parametrize("initialised", [True, False])
def test_evaluate_walks_from_the_initial_values(initialised):
    m = stiff_model()
    m.x.value = 0 if initialised else None
    assert gbo.Problem(m, [m.x], [m.y]).evaluate({"x": 0.9}, {"y": 0})["z"] == pytest.approx(-450)


def test_predictions_exist_all_over_the_box():
    m = stiff_model()
    x = np.linspace(0, 1, 50)
    study = told(gbo.Problem(m, [m.x], [m.y]), lambda x: {"y": 0.0}, NEAR_ZERO)
    predicted = study.predict(pd.DataFrame({"x": x}))["objective_mean"]
    np.testing.assert_allclose(predicted, -x, atol=1e-7)


def test_a_walk_ends_where_the_solution_does_and_the_equation_is_named():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=1, bounds=(-1, 1)), pyo.Var(), pyo.Var(initialize=1)
    m.square = pyo.Constraint(expr=m.z**2 == m.x)
    m.cost = pyo.Objective(expr=m.y + m.z)
    with pytest.raises(gbo.WhiteBoxError, match="no solution for 'z' in 'square'"):
        gbo.Problem(m, [m.x], [m.y]).evaluate({"x": -0.5}, {"y": 0})


def test_a_walk_turns_the_corner_at_which_a_phase_vanishes(monkeypatch):
    """Beyond it, flow = drive is nearly a root too, and the one that carries straight on."""
    # Too few iterations within the bounds to turn it in one long stride, as in a real flash.
    short = WALKING._replace(attempts=(Attempt(8, True, False), *WALKING.attempts[1:]))
    monkeypatch.setattr(continuation, "WALKING", short)
    m = pyo.ConcreteModel()
    m.drive, m.flow = pyo.Var(), pyo.Var(bounds=(0, None))
    m.phase = pyo.Constraint(expr=m.flow - 0.01 / m.flow == m.drive)
    compiled = CompiledModel(m)
    drive, flow = compiled.slots([m.drive, m.flow])
    system = SquareSystem(compiled, solve_order(compiled.rows, [flow]), compiled.variable_bounds())
    known, values = np.full((2, 1, 2), 1000.0)
    values[0, drive] = -1000
    assert continuation.walk(system, known, values, 200).reached[0]
    assert values[0, flow] == pytest.approx(1e-5)


def cascade(stages=150):
    """Enough coupled equations for sparse factors, and for fewer candidates."""
    m = pyo.ConcreteModel()
    m.feed, m.y = pyo.Var(bounds=(0.1, 2)), pyo.Var()
    m.level = pyo.Var(range(stages), initialize=1, bounds=(0, None))

    def stage(m, j):
        beside = m.level[(j - 1) % stages] + m.level[(j + 1) % stages]
        return m.level[j] ** 2 + 2 * m.level[j] == beside + m.y

    m.stage = pyo.Constraint(range(stages), rule=stage)  # so each level is sqrt(y)
    m.most = pyo.Constraint(expr=m.level[0] <= 1.2)
    m.profit = pyo.Objective(expr=m.level[7] - m.feed / 10, sense=pyo.maximize)
    return gbo.Problem(m, [m.feed], [m.y])


def test_a_large_model_reaches_its_optimum_and_resumes_exactly(tmp_path):
    def simulate(x):
        return {"y": np.expm1(x["feed"])}

    unbroken = gbo.Study(cascade(), seed=0)
    best = unbroken.optimize(simulate, 9)
    assert best.objective == pytest.approx(1.2 - np.log1p(1.44) / 10, rel=1e-3)
    for budget in (4, 9):
        resumed = gbo.Study(cascade(), seed=0, storage=tmp_path / "study.db")
        resumed.optimize(simulate, budget)
    assert resumed.history.equals(unbroken.history)


def test_the_walks_to_one_point_of_a_large_model_share_their_strides(monkeypatch):
    """The levels have no solution below y = 0, so every walk is in vain."""
    white, taken = cascade()._compiled.white, []
    earlier = [white.solve([x], [x]) for x in (0.5, 1.0, 1.5)]

    def counting(*arguments):
        taken.append(continuation.walk(*arguments))
        return taken[-1]

    monkeypatch.setattr(roots, "STRIDES", 30)
    monkeypatch.setattr(roots, "walk", counting)
    monkeypatch.setattr(roots.RootFinder, "_by_ipopt", lambda *_: np.empty((0, len(white.start))))
    assert not white.solve([1.0], [-1.0], earlier).exists
    assert len(taken) > 1 and sum(walked.strides for walked in taken) == 30
