"""A declaration is never changed after it is made: neither the user's, nor a copy of it."""

import copy
import inspect
import pickle

import cloudpickle
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Port

import greybox_bo as gbo
from greybox_bo.problem.declaration import changed

X = {"T": 350, "catalyst": "Pt", "route": "polish"}
Y = {"conversion": 0.5, "outlet.flow": 4.0, "recovery": 0.75}
COST = 3.5 + 2 - 4 * 0.5 * 0.75  # heat, the catalyst, and the product that is recovered


def plant():
    """A reactor that runs alone and has a Port, and then a polisher that may be left out."""
    m = pyo.ConcreteModel()
    m.T, m.conversion = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(0, 1))
    m.catalyst = pyo.Var(["Pd", "Pt"], domain=pyo.Binary)
    m.flow, m.product, m.recovery = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Var(bounds=(0, 1))
    m.outlet = Port(initialize={"flow": m.flow})
    m.polish, m.bypass = Disjunct(), Disjunct()
    m.polish.balance = pyo.Constraint(expr=m.product == m.flow * m.conversion * m.recovery)
    m.bypass.balance = pyo.Constraint(expr=m.product == 0.5 * m.flow * m.conversion)
    m.route = Disjunction(expr=[m.polish, m.bypass])
    m.cost = pyo.Objective(expr=0.01 * m.T + 2 * m.catalyst["Pt"] - m.product)
    conversion = gbo.Intermediate(m.conversion, [m.T], prior=m.T / 500)
    reactor = gbo.BlackBox("reactor", [m.T, m.catalyst], [conversion, m.outlet])
    recovery = gbo.Intermediate(m.recovery, [m.outlet], prior=1 - m.flow / 20)
    decisions = [gbo.Decision(m.T, step=5), gbo.Choice(m.catalyst), gbo.Choice(m.route)]
    return m, decisions, [reactor, recovery]


def identity(value):
    """By id, since == on Pyomo components builds an expression."""
    return id(value), [id(part) for part in value] if isinstance(value, list) else None


def snapshot(declarations):
    return [{name: identity(value) for name, value in vars(d).items()} for d in declarations]


@pytest.fixture
def changes(monkeypatch):
    """A function that lists each attribute that was set, or altered in place, too late."""
    late, first = [], []

    def watched(self, name, value):
        caller = inspect.currentframe().f_back
        local = caller.f_locals
        is_constructing = caller.f_code is type(self).__init__.__code__ and local["self"] is self
        is_copying = caller.f_code is changed.__code__ and local["declaration"] is not self
        if is_constructing or is_copying:
            first.append((self, name, identity(value)))
        else:
            late.append(f"{type(self).__name__}.{name}")
        object.__setattr__(self, name, value)

    def found():
        altered = [(d, name) for d, name, then in first if identity(vars(d)[name]) != then]
        return late + [f"{type(d).__name__}.{name}, in place" for d, name in altered]

    for kind in (gbo.Decision, gbo.Intermediate, gbo.BlackBox, gbo.Choice):
        monkeypatch.setattr(kind, "__setattr__", watched)
    return found


def test_building_a_problem_changes_no_finished_declaration(changes):
    gbo.Problem(*plant())
    assert changes() == []


def test_the_watch_sees_an_assignment_and_a_list_that_grows(changes):
    m, (temperature, *_), (_, recovery) = plant()
    temperature.earlier = None
    recovery.inputs.append(m.T)
    assert changes() == ["Decision.earlier", "Intermediate.inputs, in place"]


def test_the_users_declarations_stay_as_they_are_and_serve_a_second_problem():
    m, decisions, intermediates = plant()
    own = [*decisions, *intermediates, *intermediates[0].outputs]
    before = snapshot(own)
    for _ in range(2):
        problem = gbo.Problem(m, decisions, intermediates)
        assert snapshot(own) == before
        assert problem.evaluate(X, Y).objective == pytest.approx(COST)


@pytest.mark.parametrize(
    "passed_on",
    [lambda problem: problem, copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))],
    ids=["built", "copied", "pickled"],
)
def test_a_problem_holds_what_each_pass_has_returned(passed_on):
    problem = passed_on(gbo.Problem(*plant()))
    conversion, flow, recovery = problem.intermediates
    assert [conversion.name, flow.name, recovery.name] == list(Y)
    assert conversion.prior.name == "prior of conversion" and flow.prior is None
    assert recovery.presence.on == ((("route", 0),),)
    assert problem.black_boxes[0].outputs == [conversion, flow]


def test_a_user_may_still_assign_to_a_declaration():
    m, decisions, (reactor, recovery) = plant()
    recovery.noise, reactor.cost = 0.01, 3.0
    problem = gbo.Problem(m, decisions, [reactor, recovery])
    assert (problem.intermediates[-1].noise, problem.black_boxes[0].cost) == (0.01, 3.0)


def test_a_problem_is_pickled_as_the_plain_tuple_that_earlier_pickles_hold():
    state = cloudpickle.loads(gbo.Problem(*plant(), caution=0.9).__getstate__())
    assert type(state) is tuple
    model, decisions, intermediates, ((box, twins),), goals, *_, caution = state
    assert [x.name for x in decisions] == list(X) and [y.name for y in intermediates] == list(Y)
    assert (box.name, twins[0] is model.T, goals, caution) == ("reactor", True, [], 0.9)
    earlier = object.__new__(gbo.Problem)  # from before there were laws
    earlier.__setstate__(cloudpickle.dumps((*state[:5], caution)))
    assert earlier.evaluate(X, Y) == gbo.Problem(*plant()).evaluate(X, Y)
