"""Choices by name, superstructures, tariffs, and variables that the white box optimises."""

import copy
import itertools
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import approx_fprime, minimize_scalar

import greybox_bo as gbo
from greybox_bo.cli import main
from greybox_bo.gp.fitting import Likelihood, Settings
from greybox_bo.problem.problem import compiled
from greybox_bo.report import write_report
from tests.plants import ACTIVITY, PRICE, catalyst_model, catalysts, run_catalyst


def least(cost):
    return minimize_scalar(cost, bounds=(300, 400), options={"xatol": 1e-9}).fun


def least_with(name):
    made = lambda T: run_catalyst({"catalyst": name, "T": T})["made"]  # noqa: E731
    return least(lambda T: PRICE[name] + 0.5 * (T - 300) - 100 * made(T))


@pytest.mark.parametrize("method", ["bois", "opbo", gbo.MCBO(samples=8), "sbo"])
def test_the_best_option_is_found_by_name(method):
    best = gbo.Study(catalysts(), method, seed=0).optimize(run_catalyst, 16)
    assert best.x["catalyst"] == min(ACTIVITY, key=least_with) == "Pd"
    assert best.objective == pytest.approx(least_with("Pd"), rel=5e-3)


def test_what_is_learned_of_one_option_carries_over_to_another():
    study, curve = gbo.Study(catalysts()), lambda T: 0.5 + 0.3 * math.sin(T / 12)
    for T, name in zip(range(300, 401, 8), itertools.cycle(["Ni", "Pd"]), strict=False):
        study.tell({"catalyst": name, "T": T}, {"made": curve(T) + 0.05 * (name == "Pd")})
    study.tell({"catalyst": "Pt", "T": 310}, {"made": curve(310) + 0.1})
    predicted = study.predict({"catalyst": ["Pt", "Pt"], "T": [355, 390]}).made_mean
    assert list(predicted) == pytest.approx([curve(355) + 0.1, curve(390) + 0.1], abs=0.04)


def test_the_gradient_of_the_shared_length_scale_matches_differences():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.eye(3)[rng.integers(3, size=9)], rng.random(9)])
    settings = Settings(2.5, True, True, ((0, 1, 2),))
    likelihood = Likelihood(x, rng.standard_normal(9), np.zeros(9), settings)
    at = likelihood.centre + rng.normal(0, 0.7, len(likelihood.centre))
    differences = approx_fprime(at, lambda p: likelihood(p)[0], 1e-6)
    assert likelihood(at)[1] == pytest.approx(differences, rel=1e-3, abs=1e-4)


def test_many_choices_are_searched_without_listing_their_product():
    m, weights = pyo.ConcreteModel(), np.random.default_rng(0).random((8, 6))
    m.y, m.T = pyo.Var(), pyo.Var(bounds=(0, 1))
    for i in range(8):
        m.add_component(f"c{i}", pyo.Var(range(6), domain=pyo.Binary))
    picks = [m.component(f"c{i}") for i in range(8)]
    m.cost = pyo.Objective(
        expr=m.y + sum(weights[i, k] * picks[i][k] for i in range(8) for k in range(6))
    )
    problem = gbo.Problem(m, [*map(gbo.Choice, picks), m.T], gbo.Intermediate(m.y, [m.T]))
    best = gbo.Study(problem, seed=0).optimize(lambda x: {"y": (x["T"] - 0.3) ** 2}, 8)
    assert [best.x[pick.name] for pick in picks] == weights.argmin(axis=1).tolist()


def test_a_table_may_spell_an_option_loosely_but_not_wrongly():
    study = gbo.Study(catalysts())
    rows = pd.DataFrame({"catalyst": [" pd", "RU  BLACK "], "T": [350, 360], "made": [0.8, 0.5]})
    assert [trial.x["catalyst"] for trial in study.tell_table(rows)] == ["Pd", "Ru black"]
    assert list(study.history.catalyst) == ["Pd", "Ru black"] and not study.tell_table(rows)
    for tell in (
        lambda: study.tell_table(rows.assign(catalyst="Rh")),
        lambda: study.tell({"catalyst": "Rh", "T": 350}, {"made": 0.5}),
    ):
        with pytest.raises(gbo.GreyboxError, match=r"'Rh' is no option.*\['Ni', 'Pd', 'Pt'"):
            tell()


def test_the_file_keeps_names_when_options_are_reordered_or_added(tmp_path):
    with gbo.Study(catalysts(["Ni", "Pd"]), storage=tmp_path / "s.db") as study:
        study.tell({"catalyst": "Ni", "T": 350}, {"made": 0.8})
        study.amend(0, x={"catalyst": "Pd"})
    study = gbo.Study(catalysts(["Pd", "Pt", "Ni"]), storage=tmp_path / "s.db")
    assert (study.best.x["catalyst"], study.best.objective) == ("Pd", 4 + 25 - 80)
    assert list(study.corrections.iloc[0, 1:4]) == ["catalyst", "Ni", "Pd"]
    with pytest.raises(gbo.StorageError, match="'Ni' for 'catalyst'"):
        gbo.Study(catalysts(["Pd", "Pt"]), storage=tmp_path / "s.db")


def test_the_command_and_the_report_use_the_names(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "named.py").write_text("from tests.plants import catalysts as problem")
    common = ["named.py", "--study", "s.db"]
    assert main(["ask", *common, "-n", "4", "-o", "a.xlsx", "--seed", "0"]) == 0
    table = pd.read_excel("a.xlsx")
    table["made"] = [run_catalyst(row)["made"] for row in table.to_dict("records")]
    table.to_excel("a.xlsx", index=False)
    assert main(["tell", *common, "a.xlsx"]) == 0 and "Trials: 4 complete" in capfd.readouterr().out
    other = next(name for name in ACTIVITY if name != table.catalyst[0])
    assert main(["amend", *common, "0", f"catalyst={other.lower()}"]) == 0
    assert f"catalyst from {table.catalyst[0]} to {other}" in capfd.readouterr().out
    page = write_report(gbo.Study(catalysts(), storage="s.db"), "r.html").read_text("utf-8")
    assert "Ni, Pd, Pt, Ru black" in page and "could not be made" not in page


def routes_model():
    """Two heaters and two ways to recover; the membrane is a black box, and cannot take steam."""
    m = pyo.ConcreteModel()
    m.T, m.made = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(0, 1))
    m.heat, m.kept, m.passed = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 1))
    m.water, m.steam, m.flash, m.membrane = (Disjunct() for _ in range(4))
    m.water.cost = pyo.Constraint(expr=m.heat == 0.2 * (m.T - 300))
    m.water.limit = pyo.Constraint(expr=m.T <= 350)
    m.steam.duty = pyo.Var()
    m.steam.balance = pyo.Constraint(expr=m.steam.duty**3 == (m.T - 290) ** 2)
    m.steam.cost = pyo.Constraint(expr=m.heat == 2 + m.steam.duty)
    m.flash.split = pyo.Constraint(expr=m.kept == 0.8)
    m.membrane.split = pyo.Constraint(expr=m.kept == m.passed - 0.02)
    m.heating, m.recovery = (
        Disjunction(expr=[m.water, m.steam]),
        Disjunction(expr=[m.flash, m.membrane]),
    )
    m.cool = pyo.LogicalConstraint(expr=m.membrane.indicator_var.implies(~m.steam.indicator_var))
    m.cost = pyo.Objective(expr=m.heat - 100 * m.made * m.kept)
    return m


def routes(m=None):
    m = m or routes_model()
    choices = [gbo.Choice(m.heating), gbo.Choice(m.recovery)]
    return gbo.Problem(m, [*choices, m.T], gbo.Intermediate([m.made, m.passed], [m.T]))


def run_route(x):
    y = {"made": 1 - math.exp((295 - x["T"]) / 30)}
    return y | ({"passed": 1 - (x["T"] - 290) ** 2 / 3e4} if x["recovery"] == "membrane" else {})


def test_each_route_has_its_own_equations_and_limits():
    problem, y = copy.deepcopy(routes()), {"made": 0.5, "passed": 0.92}
    for heating, recovery, T, cost, broken in [
        ("water", "flash", 317, 3.4 - 40, []),
        ("steam", "flash", 317, 11 - 40, []),
        ("water", "membrane", 354, 10.8 - 45, ["water.limit"]),
        ("steam", "membrane", 354, 18 - 45, ["cool"]),
    ]:
        found = problem.evaluate({"heating": heating, "recovery": recovery, "T": T}, y)
        assert found.objective == pytest.approx(cost)
        assert [name for name in ("water.limit", "cool") if name in str(found.violations)] == broken


@pytest.mark.parametrize("method", ["bois", "opbo"])
def test_a_superstructure_reaches_its_enumerated_optimum(method):
    def cost(T):
        y = run_route({"T": min(T, 350), "recovery": "membrane"})
        return 0.2 * (min(T, 350) - 300) - 100 * y["made"] * (y["passed"] - 0.02) + max(T - 350, 0)

    study = gbo.Study(routes(m := routes_model()), method, seed=0)
    best = study.optimize(run_route, 14)
    assert best.objective == pytest.approx(least(cost), rel=1e-3)
    assert all(trial.feasible for trial in study.trials)
    assert all(("passed" in t.y) == (t.x["recovery"] == "membrane") for t in study.trials)
    study.load_best(m)
    assert m.membrane.indicator_var.value and not m.flash.indicator_var.value


def test_a_unit_is_learned_only_where_it_exists():
    study, x = gbo.Study(routes()), {"heating": "water", "T": 330}
    study.tell(x | {"recovery": "membrane"}, {"made": 0.6, "passed": 0.9})
    assert study.tell(x | {"recovery": "flash"}, {"made": 0.6, "passed": 0.0}).status == "complete"
    rows = pd.DataFrame([x | {"recovery": name, "made": 0.7} for name in ("flash", "membrane")])
    study.tell_table(rows.assign(T=340))
    assert [trial.status for trial in study.trials[2:]] == ["complete", "pending"]
    assert study.predict(x | {"recovery": "membrane"}).passed_mean[0] == pytest.approx(
        0.9, abs=1e-4
    )
    with pytest.raises(gbo.ProblemError, match=r"no value for \['passed'\]"):
        study.tell(x | {"recovery": "membrane", "T": 320}, {"made": 0.5})


def test_a_disjunct_may_set_the_intermediate_of_a_unit_that_is_not_built():
    m = pyo.ConcreteModel()
    m.T, m.y, m.size = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(0, 5))
    m.unit = Disjunction(expr=[[m.y == 0.25, m.size == 0], [m.size >= 1]])
    m.cost = pyo.Objective(expr=m.size + (m.T - 0.5) ** 2 - 4 * m.y)
    problem = gbo.Problem(m, [gbo.Choice(m.unit), m.T, m.size], [m.y])
    off = {"unit": "unit_disjuncts[0]", "T": 0.5, "size": 0}
    assert problem.evaluate(off, {}).objective == -1
    assert not problem.evaluate(off | {"size": 2}, {}).feasible
    best = gbo.Study(problem, seed=0).optimize(lambda x: {"y": 0.1 * x["size"]}, 10)
    assert (best.x["unit"], best.objective) == ("unit_disjuncts[0]", pytest.approx(-1, abs=1e-5))


def test_a_disjunction_may_stand_inside_a_disjunct():
    m = pyo.ConcreteModel()
    m.T, m.y, m.c = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.buy, m.make = Disjunct(), Disjunct()
    m.buy.price = pyo.Constraint(expr=m.c == 5)
    m.make.how = Disjunction(expr=[[m.c == 2 + m.T], [m.c == 7]])
    m.source, m.cost = Disjunction(expr=[m.buy, m.make]), pyo.Objective(expr=m.c + m.y)
    problem = gbo.Problem(m, [gbo.Choice(m.source), gbo.Choice(m.make.how), m.T], [m.y])
    points = itertools.product(["buy", "make"], ["make.how_disjuncts[0]", "make.how_disjuncts[1]"])
    costs = [
        problem.evaluate({"source": a, "make.how": b, "T": 1}, {"y": 0}).objective
        for a, b in points
    ]
    assert costs == [5, 5, 3, 7]


@pytest.mark.parametrize("how", [None, "gdp.bigm", "gdp.hull"])
def test_the_indicators_may_be_the_decisions_even_after_a_relaxation(how):
    m = pyo.ConcreteModel()
    m.T, m.y, m.c = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(0, 9))
    m.pick = Disjunction(expr=[[m.c == 1 + 4 * m.T], [m.c == 2 + m.T]])
    m.cost, binaries = (
        pyo.Objective(expr=m.c - m.y),
        [d.binary_indicator_var for d in m.pick.disjuncts],
    )
    if how:
        pyo.TransformationFactory(how).apply_to(m)
    problem = gbo.Problem(m, [m.T, *binaries], gbo.Intermediate(m.y, m.T))
    best = gbo.Study(problem, seed=0).optimize(lambda x: {"y": 3 * x["T"]}, 6)
    assert best.objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("form", ["SOS2", "INC"])
def test_a_piecewise_tariff_is_followed(form):
    m = pyo.ConcreteModel()
    m.T, m.y, m.tariff = pyo.Var(bounds=(0, 3)), pyo.Var(), pyo.Var()
    points = {"pw_pts": [0, 1, 2, 3], "f_rule": [0, 1, 4, 9], "pw_repn": form}
    m.curve = pyo.Piecewise(m.tariff, m.T, pw_constr_type="EQ", **points)
    m.cost = pyo.Objective(expr=m.tariff - m.y)
    problem = gbo.Problem(m, [m.T], [m.y])
    for T in (0, 0.4, 1, 2.5, 3):
        assert problem.evaluate({"T": T}, {"y": 0})["tariff"] == pytest.approx(
            np.interp(T, range(4), [0, 1, 4, 9])
        )
    best = gbo.Study(problem, seed=0).optimize(lambda x: {"y": 6 * x["T"] - x["T"] ** 2}, 9)
    assert best.x["T"] == pytest.approx(1.5, abs=0.02)


def epigraph():
    m = pyo.ConcreteModel()
    m.T, m.y, m.worst = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(-5, 5))
    m.first, m.second = pyo.Constraint(expr=m.worst >= m.y), pyo.Constraint(expr=m.worst >= m.T)
    m.cost = pyo.Objective(expr=m.worst)
    return m


def test_an_epigraph_is_optimised_once_the_result_is_known():
    m = epigraph()
    with pytest.raises(gbo.ProblemError, match=r"determines 'worst'.*Decision\(var, recourse=True"):
        gbo.Problem(m, [m.T], [m.y])
    study = gbo.Study(gbo.Problem(m, [m.T, gbo.Decision(m.worst, recourse=True)], [m.y]), seed=0)
    told = study.tell_table(pd.DataFrame({"T": [0.2], "y": [math.cos(0.2)]}))[0]
    assert told.x["worst"] == told.objective == pytest.approx(math.cos(0.2), abs=1e-7)
    assert study.ask().keys() == {"T"}
    best = study.optimize(lambda x: {"y": math.cos(x["T"])}, 8)
    assert all(trial.feasible for trial in study.trials)
    assert best.objective == pytest.approx(0.7390851, abs=1e-3)  # where cos(T) = T


def test_a_black_box_is_given_its_option_by_name():
    m = catalyst_model()
    unit = gbo.BlackBox("bed", [m.catalyst, m.T], m.made)
    study = gbo.Study(gbo.Problem(m, [gbo.Choice(m.catalyst), m.T], unit), seed=0)
    assert study.optimize({"bed": run_catalyst}, 14).objective == pytest.approx(
        least_with("Pd"), rel=5e-3
    )


def _without_a_split(m):
    m.flash.split.deactivate()
    m.total = pyo.Var()
    m.sum = pyo.Constraint(expr=m.total == m.kept)
    return routes(m)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda m: gbo.Choice(m.T), "'T' cannot be a Choice"),
        (lambda m: gbo.Problem(m, [m.heating, m.T], m.made), r"List it as Choice\(heating\)"),
        (lambda m: gbo.Problem(m, m.T, m.made), "nothing decides the Disjunction 'heating'"),
        (lambda m: gbo.Problem(m, [gbo.Choice(m.heating)] * 2, m.made), "listed twice"),
        (_without_a_split, "'flash' has 1 fewer equations than 'membrane'.*on 'kept'"),
    ],
)
def test_a_wrong_declaration_is_explained(mistake, message):
    with pytest.raises(gbo.ProblemError, match=message):
        mistake(routes_model())


def test_any_two_options_lie_equally_far_apart():
    points = np.array([[level, 350.0] for level in range(4)])
    assert compiled(catalysts()).domain.distances(points, points) == pytest.approx(1 - np.eye(4))


@pytest.mark.parametrize("is_beside", [False, True])
def test_a_descriptor_predicts_options_that_were_never_run(is_beside):
    polarity = dict(zip("abcdefghi", [0.5, 0.0, 0.9, 0.3, 1.0, 0.1, 0.6, 0.8, 0.2], strict=True))
    m = pyo.ConcreteModel()
    m.solvent, m.loss = pyo.Var(list(polarity), domain=pyo.Binary), pyo.Var()
    m.polarity = pyo.Expression(expr=sum(p * m.solvent[name] for name, p in polarity.items()))
    m.cost = pyo.Objective(expr=m.loss)
    loss = gbo.Intermediate(m.loss, inputs=[m.polarity, m.solvent] if is_beside else [m.polarity])
    study = gbo.Study(gbo.Problem(m, [gbo.Choice(m.solvent)], [loss]), seed=0)
    truth = {name: 1 - 2 * p for name, p in polarity.items()}
    for name in "abcdhi":
        study.tell({"solvent": name}, {"loss": truth[name]})
    e, g, f = (study.predict({"solvent": name}).loss_mean[0] for name in "egf")
    assert e + 0.1 < g < f - 0.1  # by the bare choice, all three would be alike
    if not is_beside:
        assert [e, g, f] == pytest.approx([truth[name] for name in "egf"], abs=0.1)
    assert study.ask()["solvent"] == "e"
