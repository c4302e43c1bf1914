"""Ports and named Expressions as inputs and intermediates."""

import logging
import math
import threading

import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u
from pyomo.network import Arc, Port
from scipy.optimize import minimize_scalar

import greybox_bo as gbo
from greybox_bo.cli import main
from greybox_bo.report import write_report
from tests.plants import reactor_model, told

FLOW = u.mol / u.s


def stream(block, name):
    state = pyo.Block(concrete=True)
    block.add_component(f"{name}_state", state)
    state.flow = pyo.Var(["A", "B"], bounds=(0, None), initialize=1, units=FLOW)
    state.T = pyo.Var(initialize=350, units=u.K)
    state.P = pyo.Var(initialize=1e5, units=u.Pa)
    block.add_component(name, Port(initialize={"flow": state.flow, "T": state.T, "P": state.P}))
    return block.component(name)


def plant(recycle=0.0):
    """Feed and a share of the unreacted A -> heater -> reactor, which is cut out -> sink."""
    m = pyo.ConcreteModel()
    m.heater, m.reactor, m.sink = pyo.Block(), pyo.Block(), pyo.Block()
    hot, end = stream(m.heater, "outlet"), stream(m.sink, "inlet")
    into, out = stream(m.reactor, "inlet"), stream(m.reactor, "outlet")
    m.first, m.second = Arc(source=hot, destination=into), Arc(source=out, destination=end)
    hot.T.bounds = 320, 400
    hot.P.fix(), hot.flow["B"].fix(0)
    m.mixing = pyo.Constraint(expr=hot.flow["A"] == 2 + (recycle * end.flow["A"] if recycle else 0))
    m.reactor.law = pyo.Constraint(expr=out.flow["B"] == 0.1 * into.flow["A"])
    m.reactor.deactivate()
    m.cost = pyo.Objective(expr=0.01 * end.T - end.flow["B"])
    return m


def cut(m, outputs=None, inputs=None):
    y = gbo.Intermediate(outputs or m.reactor.outlet, inputs or m.reactor.inlet)
    return gbo.Problem(m, [m.heater.outlet.T], [y])


def names(parts):
    return [part.name for part in parts]


def outlet(T, recycle=0.0):
    left = math.exp(-math.exp(3000 * (1 / 360 - 1 / T)))
    entering = 2 / (1 - recycle * left)
    values = {"flow[A]": entering * left, "flow[B]": entering * (1 - left), "T": T, "P": 9e4}
    return {f"reactor.outlet.{name}": value for name, value in values.items()}


T = "heater.outlet_state.T"


def problem():
    return cut(plant())


def test_members_are_told_by_their_port_names_and_loaded_into_their_variables():
    m = plant()
    m.reactor.outlet.P.fix(1)  # a guess, to initialise what lies downstream
    problem, y = cut(m), outlet(360)
    assert names(problem.intermediates) == list(y)
    assert [y.var.bounds for y in problem.intermediates[1:3]] == [(0, None), (None, None)]
    result = problem.evaluate({T: 360}, y)
    assert result.objective == pytest.approx(3.6 - 2 * (1 - 1 / math.e))
    assert (result["reactor.inlet.flow[A]"], result["reactor.outlet.P"]) == (2, 9e4)
    result.load_into(m)
    assert (m.reactor.outlet_state.P.value, m.sink.inlet.T.value) == (9e4, 360)
    negative = problem.evaluate({T: 360}, y | {"reactor.outlet.flow[A]": -1}).violations
    assert negative.keys() == {"reactor.outlet.flow[A]", "sink.inlet_state.flow[A]"}


@pytest.mark.parametrize("recycle, inputs", [(0, [T]), (0.5, ["reactor.inlet.flow[A]", T])])
def test_the_inputs_are_the_members_that_can_vary(recycle, inputs, caplog):
    m = plant(recycle)
    with caplog.at_level(logging.INFO, "greybox_bo"):
        problem = cut(m, inputs=[m.reactor.inlet, m.heater.outlet, m.heater.outlet.T])
    assert names(problem.intermediates[0].inputs) == inputs
    assert "reactor.inlet.P" in caplog.text


def test_a_decision_inside_the_unit_is_an_input():
    m = plant()
    m.reactor.volume, m.elsewhere = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(1, 2))
    decisions = [m.heater.outlet.T, m.reactor.volume, m.elsewhere]
    problem = gbo.Problem(m, decisions, gbo.Intermediate(m.reactor.outlet, m.reactor.inlet))
    assert names(problem.intermediates[0].inputs) == [T, "reactor.volume"]


def test_a_unit_in_a_recycle_is_optimised_with_its_balance_closed():
    m = plant(0.5)
    into, out = m.reactor.inlet, m.reactor.outlet
    m.balance = pyo.Constraint(expr=sum(out.flow.values()) == sum(into.flow.values()))
    m.same = pyo.Constraint(["T", "P"], rule=lambda _, k: out.vars[k] == into.vars[k])
    problem = cut(m)
    assert names(problem.intermediates) == ["reactor.outlet.flow[A]"]
    study = gbo.Study(problem, seed=0)
    study.optimize(lambda x: outlet(x[T], 0.5), 7)
    truth = minimize_scalar(
        lambda t: 0.01 * t - outlet(t, 0.5)["reactor.outlet.flow[B]"], bounds=(320, 400)
    )
    assert study.best.objective == pytest.approx(truth.fun, rel=1e-3)


def test_a_member_that_is_listed_by_itself_keeps_its_name_and_settings():
    m = plant()
    noisy = gbo.Intermediate(m.reactor.outlet.T, noise=0.5)
    found = gbo.Problem(m, [m.heater.outlet.T], [m.reactor.outlet, noisy, m.sink.inlet])
    assert {y.name: y.noise for y in found.intermediates} == {
        "reactor.outlet.flow[A]": "auto",
        "reactor.outlet.flow[B]": "auto",
        "reactor.outlet.P": "auto",
        "reactor.outlet_state.T": 0.5,
    }


def test_members_that_always_change_together_are_not_both_learned():
    m = pyo.ConcreteModel()
    m.x, m.flow, m.extent = pyo.Var(bounds=(0, 1)), pyo.Var(list("ABCD")), pyo.Var([1, 2])
    both = m.extent[1] + m.extent[2]  # A + B -> C, and A + B -> D
    flows = {"A": 5 - both, "B": 7 - both, "C": m.extent[1], "D": m.extent[2]}
    m.balance = pyo.Constraint(list(flows), rule=lambda m, j: m.flow[j] == flows[j])
    m.out, m.cost = Port(initialize=[m.flow]), pyo.Objective(expr=m.x - m.flow["D"])
    problem = gbo.Problem(m, [m.x], [m.out])
    assert names(problem.intermediates) == ["out.flow[A]", "out.flow[C]"]
    assert problem.evaluate({"x": 0}, {"out.flow[A]": 2, "out.flow[C]": 1}).objective == -2


def test_an_indexed_port_of_references_slices_and_expressions():
    m = pyo.ConcreteModel()
    m.x, m.out = pyo.Var(bounds=(0, 1)), Port([1, 2])
    m.cell = pyo.Block([1, 2], ["top", "end"])
    for cell in m.cell.values():
        cell.a, cell.b, cell.c = pyo.Var(), pyo.Var(), pyo.Var()
    for i in m.out:
        m.out[i].add(pyo.Reference(m.cell[i, :].a), "a")
        m.out[i].add(m.cell[i, :].b, "b")
        m.out[i].add(2 * m.cell[i, "top"].c, "c")
        m.out[i].add(3, "constant")
    m.cost = pyo.Objective(expr=m.cell[1, "end"].a + m.cell[2, "top"].b + m.cell[2, "top"].c)
    members = ["a[top]", "a[end]", "b[top]", "b[end]", "c"]
    expected = [f"out[{i}].{member}" for i in (1, 2) for member in members]
    problem = gbo.Problem(m, [m.x], m.out)
    assert names(problem.intermediates) == expected
    y = dict(zip(expected, range(10), strict=True))
    assert problem.evaluate({"x": 0}, y).objective == 1 + 7 + 9 / 2


def test_an_expression_determines_its_open_variable_and_may_be_an_input():
    m = pyo.ConcreteModel()
    m.feed, m.left = pyo.Var(bounds=(1, 4), units=FLOW), pyo.Var(bounds=(0, 4), units=FLOW)
    m.used = pyo.Expression(expr=m.feed - m.left)
    m.time = pyo.Expression(expr=2 * u.mol / m.feed)
    m.cost = pyo.Objective(expr=m.left)
    problem = gbo.Problem(m, [m.feed], [gbo.Intermediate(m.used, m.time)])
    (y,) = problem.intermediates
    assert (y.name, str(y.var.get_units()), y.var.bounds) == ("used", "mol/s", (-3, 4))
    result = problem.evaluate({"feed": 4}, {"used": 1})
    assert (result["left"], result["time"]) == (3, 0.5)
    study = told(problem, lambda x: {"used": 1 / x["feed"]}, [[1], [1.3], [2], [4]])
    assert study.predict({"feed": 3}).objective_mean[0] == pytest.approx(3 - 1 / 3, abs=0.01)


@pytest.mark.parametrize("formula", [None, 0, "shortcut"])
def test_an_expression_that_only_holds_the_place_is_replaced(formula):
    m = pyo.ConcreteModel()
    m.x, m.unit = pyo.Var(bounds=(0, 1)), pyo.Block()
    m.unit.made = pyo.Expression(expr=0.7 * m.x if formula else formula)
    m.unit.out = Port(initialize=[m.unit.made])
    m.unit.deactivate()
    m.cost = pyo.Objective(expr=m.x - 2 * m.unit.made)
    for y, name in ((m.unit.made, "unit.made"), (m.unit.out, "unit.out.made")):
        assert gbo.Problem(m, [m.x], [y]).evaluate({"x": 1}, {name: 5}).objective == -9


def _unit_left_on(m):
    m.reactor.activate()
    out = m.reactor.outlet
    m.reactor.rest = pyo.Constraint(
        range(3), rule=lambda _, i: (out.flow["A"], out.T, out.P)[i] == 1
    )
    return cut(m)


def _law_left_on(m):
    m.double = pyo.Expression(expr=2 * m.sink.inlet.P)
    m.drop = pyo.Constraint(expr=m.reactor.outlet.P == 9e4)
    return cut(m, [m.reactor.outlet, m.double])


def _duty_still_used(m):
    m.reactor.duty = pyo.Var()
    m.reactor.energy = pyo.Constraint(expr=m.reactor.duty == m.reactor.outlet.T)
    m.cost.expr += m.reactor.duty
    return cut(m)


@pytest.mark.parametrize(
    "declare, message",
    [
        (_unit_left_on, "already determines every member of 'reactor.outlet'"),
        (lambda m: cut(m, m.reactor.outlet.flow), "all members of 'reactor.outlet'"),
        (_law_left_on, "'double' is listed as an intermediate, but the model already determines"),
        (_duty_still_used, "'reactor.duty'.*'reactor' is deactivated.*'reactor.energy'"),
        (lambda m: gbo.Problem(m, [m.heater.outlet], [m.reactor.outlet]), "no Pyomo Var"),
        (lambda m: cut(m, [m.reactor.outlet] * 2), "'reactor.outlet' is listed twice"),
        (lambda m: cut(m, [m.reactor.outlet.T + 1]), "put a formula in an Expression"),
    ],
)
def test_a_flawed_cut_is_refused_by_name(declare, message):
    with pytest.raises(gbo.ProblemError, match=message):
        declare(plant())


def test_an_inlet_on_which_no_decision_acts_is_refused():
    m = plant()
    m.heater.outlet.T.fix()
    m.speed = pyo.Var(bounds=(0, 1))
    with pytest.raises(gbo.ProblemError, match="'reactor.inlet'.*depend on no decision"):
        gbo.Problem(m, [m.speed], gbo.Intermediate(m.reactor.outlet, m.reactor.inlet))


def test_port_names_and_units_reach_tables_files_the_command_and_the_report(tmp_path, capsys):
    table, file, page = (tmp_path / name for name in ("lab.csv", "study.db", "report.html"))
    header = (
        "flow[A] [mol/min],reactor.outlet.flow[B],reactor.outlet.T [degC],reactor.outlet.P [bar]"
    )
    table.write_text(f"{T},reactor.outlet.{header}\n350,60,1,80,0.9\n380,30,1.5,110,0.9\n")
    main(["tell", __file__, str(table), "--study", str(file)])
    main(["status", __file__, "--study", str(file)])
    assert ["reactor.outlet.P", "90000", "Pa"] in map(
        str.split, capsys.readouterr().out.split("\n")
    )
    study = gbo.Study(problem(), storage=file)
    assert list(study.best.y.values()) == pytest.approx([0.5, 1.5, 383.15, 9e4])
    write_report(study, page)
    assert "reactor.outlet.flow[B]<small>mol/s" in page.read_text(encoding="utf-8")


class Simulator:
    def __init__(self):
        self.lock = threading.Lock()

    def price(self, T):
        with self.lock:
            return T / 10


def test_what_cannot_be_copied_is_shared_without_a_word(caplog):
    m = reactor_model()
    m.extra = pyo.Var(pyo.SetOf({"a": 1, "b": 2}.keys()), initialize=2)
    m.extra.fix()
    m.kinds = pyo.Set(initialize=pyo.SetOf({"c": 3}.keys()))  # in no block's list of components
    m.handle, m.price = threading.Lock(), pyo.ExternalFunction(Simulator().price)
    m.cost.set_value(m.price(m.T) + m.extra["b"] * m.conversion)
    problem = gbo.Problem(m, [m.T, m.tau], [m.conversion])
    assert problem.evaluate({"T": 350, "tau": 5}, {"conversion": 0.5}).objective == 36
    study = told(problem, lambda x: {"conversion": 0.5}, [[330, 2], [350, 9], [390, 5]])
    assert list(study.acquisition_model().extra.index_set()) == ["a", "b"]
    assert [record for record in caplog.records if record.levelno >= logging.WARNING] == []


def test_an_equation_that_was_repeated_is_not_advised_again():
    m = pyo.ConcreteModel()
    m.T, m.unit = pyo.Var(bounds=(0, 1)), pyo.Block()
    m.unit.made, m.unit.duty, m.unit.extent = pyo.Var(), pyo.Var(), pyo.Var()
    m.unit.outlet = Port(initialize={"made": m.unit.made})
    m.unit.energy = pyo.Constraint(expr=m.unit.duty == 3 * m.unit.extent + m.T)
    m.unit.mass = pyo.Constraint(expr=m.unit.made == m.unit.extent)
    m.cost = pyo.Objective(expr=m.unit.duty - m.unit.made)
    m.unit.deactivate()
    with pytest.raises(gbo.ProblemError, match="repeat one of 'unit.energy' outside"):
        gbo.Problem(m, [m.T], [m.unit.outlet])
    m.energy = pyo.Constraint(expr=m.unit.energy.expr)
    with pytest.raises(gbo.ProblemError, match="repeat one of 'unit.mass' outside"):
        gbo.Problem(m, [m.T], [m.unit.outlet])
