"""Any point that `ask` or a trial gives is taken everywhere, under any of its names."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.network import Port

import greybox_bo as gbo


def plant():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block()
    m.unit.T, m.unit.made = pyo.Var([0.0], bounds=(0, 1)), pyo.Var(bounds=(0, 10))
    m.heat, m.product = pyo.Reference(m.unit.T[:]), pyo.Reference(m.unit.made)
    m.outlet = Port(initialize={"flow": m.unit.made})
    m.catalyst = pyo.Var(["Pd", "Pt"], [1.5, 3], domain=pyo.Binary)
    m.bought = pyo.Var(bounds=(0, 10))
    m.demand = pyo.Constraint(expr=m.unit.made + m.bought >= 8)
    m.cost = pyo.Objective(expr=m.unit.T[0] + 2 * m.bought + m.catalyst["Pt", 3])
    decisions = [m.heat, gbo.Choice(m.catalyst), gbo.Decision(m.bought, recourse=True)]
    return gbo.Problem(m, decisions, [m.unit.made])


X = {"unit.T[0.0]": 0.5, "catalyst": ("Pt", 3)}


@pytest.mark.parametrize(
    "x, result",
    [
        (X, "unit.made"),
        (X | {"bought": 9}, "product"),
        ({"heat[0.0]": 0.5, "catalyst": ["Pt", 3.0]}, "outlet.flow"),
        ({"heat[0]": 0.5, "catalyst": "('pt', 3)"}, "product"),
    ],
)
def test_a_point_is_taken_in_every_spelling(x, result):
    study = gbo.Study(plant())
    trial = study.tell(x, {result: 5})
    assert (trial.x, trial.y, trial.objective) == (X | {"bought": 3}, {"unit.made": 5}, 7.5)
    assert study.problem.evaluate(x, {result: 5}).objective == 7.5
    for points in (x, [x], pd.DataFrame([x]), pd.Series(x), study.history.iloc[0], trial.x):
        assert list(study.predict(points).objective_mean) == [pytest.approx(7.5)]
    assert study.amend(trial, y={result: 6}).objective == 5.5
    assert study.tell_failure(x).x == X


def test_what_ask_and_recommend_give_is_taken_again():
    study = gbo.Study(plant(), seed=0)
    study.optimize(lambda x: {"product": 3 + 4 * x["unit.T[0.0]"]}, 5)
    for x in (study.ask(), study.recommend().x):
        assert len(study.predict(x)) == 1
        assert study.tell(x, {"unit.made": 6}).x["bought"] == 2


def test_a_dict_of_columns_is_still_several_points():
    study = gbo.Study(plant())
    study.tell(X, {"unit.made": 5})
    columns = {"heat[0]": (0.5, 0.5), "catalyst": (("Pt", 3), ("Pd", 3))}
    assert list(study.predict(columns).objective_mean) == pytest.approx([7.5, 6.5], abs=1e-3)


def test_a_table_may_be_headed_by_aliases():
    rows = pd.DataFrame({"heat[0]": [0.5], "catalyst": ["Pt, 3"], "outlet.flow": [5]})
    assert [trial.objective for trial in gbo.Study(plant()).tell_table(rows)] == [7.5]


def test_two_aliases_must_agree():
    with pytest.raises(gbo.ProblemError, match="'unit.made', which is given twice, as 5 and 6"):
        gbo.Study(plant()).tell(X, {"product": 5, "outlet.flow": 6})


def growing(options=None, **earlier):
    m = pyo.ConcreteModel()
    m.T, m.y, m.c = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var([1, 2])
    m.cost = pyo.Objective(expr=m.y)
    if options is None:
        return gbo.Problem(m, [m.T], [m.y])
    m.catalyst = pyo.Var(options, domain=pyo.Binary)
    m.route = Disjunction([1, 2], rule=lambda m, i: [[m.c[i] == 10 * i], [m.c[i] == 0]])
    m.cost.expr += 5 * m.catalyst["Pt"] + m.c[1] + m.c[2]
    choices = [gbo.Choice(part, earlier=earlier.get(part.name)) for part in (m.catalyst, m.route)]
    return gbo.Problem(m, [m.T, *choices], [m.y])


def test_a_choice_can_be_added_to_a_stored_study(tmp_path):
    path, routes = tmp_path / "s.db", {1: "route_disjuncts[1]", 2: "route_disjuncts[2]"}
    with gbo.Study(growing(), storage=path) as study:
        study.tell({"T": 0.5}, {"y": 1})
    with pytest.raises(gbo.StorageError, match=r"Choice\(catalyst, earlier=\.\.\.\)"):
        gbo.Study(growing(["Pd", "Pt"]), storage=path)
    with gbo.Study(growing(["Pd", "Pt"], catalyst="Pt", route=routes), storage=path) as study:
        assert study.best.objective == 26
        study.ask()
    with gbo.Study(growing(["Pt", "Ni", "Pd"]), storage=path) as study:
        assert (study.best.x["catalyst"], study.best.objective) == ("Pt", 26)
    with pytest.raises(gbo.ProblemError, match="'Rh' is no option of 'catalyst'"):
        growing(["Pd", "Pt"], catalyst="Rh")
