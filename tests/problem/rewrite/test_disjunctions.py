"""Disjunctions and logic mean what they mean in Pyomo. test_random_models.py has random ones."""

import copy
import itertools
import logging
import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Port

import greybox_bo as gbo

RELAXATIONS = [None, "gdp.bigm", "gdp.hull"]


def two_routes():
    """Route a costs 1, and route b costs 5."""
    m = pyo.ConcreteModel()
    m.T, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.c, m.e = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    m.a, m.b = Disjunct(), Disjunct()
    m.a.price, m.b.price = pyo.Constraint(expr=m.c == 1), pyo.Constraint(expr=m.c == 5)
    m.r = Disjunction(expr=[m.a, m.b])
    m.cost = pyo.Objective(expr=m.c + m.y + m.T)
    return m


def nested(home):
    """Route b has a second choice, which adds 32 or 27."""
    m = two_routes()
    home = m if home == "model" else m.b
    home.p, home.q = Disjunct(), Disjunct()
    home.p.price, home.q.price = pyo.Constraint(expr=m.e == 2), pyo.Constraint(expr=m.e == 7)
    m.b.s = Disjunction(expr=[home.p, home.q])
    m.cost.expr += m.e + 30 * home.p.binary_indicator_var + 20 * home.q.binary_indicator_var
    return m


def problem(m, how=None, leaving_out=()):
    found = m.component_data_objects(Disjunction, descend_into=(pyo.Block, Disjunct))
    choices = [gbo.Choice(part) for part in found if part.name not in leaving_out]
    if how:
        pyo.TransformationFactory(how).apply_to(m)
    return gbo.Problem(m, [m.T, *choices], [gbo.Intermediate(m.y, [m.T])])


def costs(problem, T=0, y=0):
    """For each combination of options in turn; None where that is infeasible."""
    choices, found = problem.decisions[1:], []
    for options in itertools.product(*(choice.options for choice in choices)):
        x = {choice.name: option for choice, option in zip(choices, options, strict=True)}
        solved = problem.evaluate(x | {"T": T}, {"y": y})
        found.append(pytest.approx(solved.objective) if solved.feasible else None)
    return found


@pytest.mark.parametrize("how", RELAXATIONS)
@pytest.mark.parametrize("home", ["model", "parent"])
def test_inner_options_are_off_where_their_disjunctions_parent_is(home, how):
    made = problem(nested(home), how)
    for same in (made, copy.deepcopy(made), pickle.loads(pickle.dumps(made))):
        assert costs(same) == [1, 1, 37, 32]


@pytest.mark.parametrize("home", ["model", "parent"])
def test_a_deactivated_parent_takes_its_inner_choice_with_it(home):
    m = nested(home)
    m.b.deactivate()
    assert costs(problem(m)) == [1, 1, None, None]
    assert costs(problem(m, leaving_out=["b.s"])) == [1, None]


def test_indicators_as_decisions_must_sum_to_their_parents():
    m = nested("parent")
    binaries = [d.binary_indicator_var for d in (m.a, m.b, m.b.p, m.b.q)]
    made = gbo.Problem(m, [m.T, *binaries], [m.y])
    feasible = {
        values
        for values in itertools.product((0, 1), repeat=4)
        if made.evaluate(
            {b.name: v for b, v in zip(binaries, values, strict=True)} | {"T": 0}, {"y": 0}
        ).feasible
    }
    assert feasible == {(1, 0, 0, 0), (0, 1, 1, 0), (0, 1, 0, 1)}


@pytest.mark.parametrize("how", RELAXATIONS)
def test_only_the_logic_that_the_user_left_active_holds(how):
    m = nested("parent")
    a, p, q = (d.indicator_var for d in (m.a, m.b.p, m.b.q))
    m.dropped = pyo.LogicalConstraint(expr=~q)
    m.no_p = pyo.LogicalConstraint(expr=~p)
    m.also_dropped = pyo.LogicalConstraint(expr=pyo.exactly(1, a, p))
    m.counted = pyo.LogicalConstraint(expr=pyo.exactly(1, a, q))
    m.dropped.deactivate()
    m.also_dropped.deactivate()
    made = problem(m, how)
    assert costs(made) == [1, 1, None, 32]
    assert "no_p[0]" in made.evaluate({"T": 0, "r": "b", "b.s": "p"}, {"y": 0}).violations


@pytest.mark.parametrize("how", RELAXATIONS)
def test_a_boolean_may_be_defined_by_an_equivalence(how):
    m = two_routes()
    m.cheap = pyo.BooleanVar()
    m.meaning = pyo.LogicalConstraint(expr=m.cheap.equivalent_to(m.a.indicator_var))
    m.rule = pyo.LogicalConstraint(expr=~m.cheap)
    assert costs(problem(m.clone(), how)) == [None, 5]
    m.meaning.deactivate()
    with pytest.raises(gbo.ProblemError, match="'rule' holds 'cheap', which no choice decides"):
        problem(m, how)


def test_a_disjunct_whose_logic_is_plainly_false_is_never_feasible():
    m = two_routes()
    m.permit = pyo.BooleanVar()
    m.permit.fix(False)
    m.a.needs = pyo.LogicalConstraint(expr=m.permit)
    assert costs(problem(m)) == [None, 5]


@pytest.mark.parametrize("how", RELAXATIONS)
@pytest.mark.parametrize("name, value, said", [("a", False, "never"), ("b", True, "always")])
def test_a_fixed_option_is_honoured_with_one_notice(name, value, said, how, caplog):
    m = two_routes()
    m.component(name).indicator_var.fix(value)
    study = gbo.Study(copy.deepcopy(problem(m, how)), seed=0)
    study.optimize(lambda x: {"y": 0.1 * x["T"]}, 4)
    assert set(study.history.r) == {"b"} and study.recommend().x["r"] == "b"
    assert [f"{said} chooses '{name}'" in text for text in caplog.messages] == [True]
    old = study.tell({"T": 0, "r": "a"}, {"y": 0})
    assert (old.objective, old.feasible) == (1, False)


def test_options_that_are_all_fixed_are_the_operating_point(caplog):
    m = two_routes()
    m.a.indicator_var.fix(False)
    m.b.indicator_var.fix(True)
    m.T.fix(3)
    assert gbo.Study(made := problem(m)).ask() == {"T": 3, "r": "b"}
    assert costs(made) == [1, 5] and not caplog.messages


def test_a_disjunction_that_fixing_has_decided_needs_no_choice():
    m = two_routes()
    m.a.indicator_var.fix(False)
    assert costs(problem(m, leaving_out=["r"])) == [5]


def test_fixed_members_of_many_choices_leave_points_to_find():
    m = pyo.ConcreteModel()
    m.T, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=m.y)
    picks = [pyo.Var(range(6), domain=pyo.Binary) for _ in range(9)]
    for i, pick in enumerate(picks):
        m.add_component(f"c{i}", pick)
        pick[i % 6].fix(1)
    made = gbo.Problem(m, [m.T, *map(gbo.Choice, picks)], gbo.Intermediate(m.y, m.T))
    best = gbo.Study(made, seed=0).optimize(lambda x: {"y": x["T"]}, 4)
    assert best.x == {"T": 0} | {f"c{i}": i % 6 for i in range(9)}


def with_a_recycle(logic):
    """A bypass repeats the zero that the other disjunction sets, as in GDPlib's reactor series."""
    m = two_routes()
    m.b.no_recycle = pyo.Constraint(expr=m.e == 0)
    m.recycle = Disjunction(expr=[[m.e == m.T * m.y], [2 * m.e == 0]])
    m.cost.expr -= m.e
    if logic:
        m.rule = pyo.Constraint(
            expr=m.recycle.disjuncts[0].binary_indicator_var <= m.a.binary_indicator_var
        )
    return m


def test_two_disjunctions_may_set_one_variable():
    assert costs(problem(with_a_recycle(logic=True)), T=2, y=3) == [0, 6, None, 10]
    without_logic = problem(with_a_recycle(logic=False))
    assert costs(without_logic, T=2, y=3) == [0, 6, None, 10]
    assert costs(without_logic, T=0, y=3) == [4, 4, 8, 8]


def test_a_split_may_follow_from_which_unit_is_off():
    m = pyo.ConcreteModel()
    m.T, m.y, m.flow = pyo.Var(bounds=(0, 10)), pyo.Var(), pyo.Var([1, 2], bounds=(0, 20))
    m.split = pyo.Constraint(expr=m.flow[1] + m.flow[2] == m.T)
    m.unit = Disjunction([1, 2], rule=lambda m, i: [[m.flow[i] >= 1], [m.flow[i] == 0]])
    m.one = pyo.LogicalConstraint(
        expr=pyo.exactly(1, [m.unit[i].disjuncts[0].indicator_var for i in (1, 2)])
    )
    m.cost = pyo.Objective(expr=m.y + 2 * m.flow[1] + 3 * m.flow[2])
    assert costs(problem(m), T=4) == [None, 8, 12, None]
    m.one.deactivate()
    with pytest.raises(gbo.ProblemError, match=r"fewer equations.*'flow\[1\]'"):
        problem(m)


def test_an_equation_of_a_unit_that_is_off_need_not_be_defined():
    m = two_routes()
    m.share, m.duty = pyo.Var(bounds=(0, 50), initialize=1), pyo.Var(initialize=1)
    m.a.flow = pyo.Constraint(expr=m.e == 1 + m.T)
    m.a.split = pyo.Constraint(expr=pyo.exp(m.share) == 1 + m.y / m.e + pyo.log(m.e))
    m.b.flow, m.b.split = pyo.Constraint(expr=m.e == 0), pyo.Constraint(expr=m.share == m.y)
    m.cost.expr += -m.y - 6 * m.b.binary_indicator_var + m.share
    assert costs(made := problem(m), y=2) == [1 + math.log(3), 1]
    study = gbo.Study(made, seed=0)
    best = study.optimize(lambda x: {"y": 4 * math.exp(-x["T"])}, 10)
    assert (best.x["r"], best.objective) == ("b", pytest.approx(math.log(4), abs=0.01))


@pytest.mark.parametrize("bounds", [(0, 100), (None, None)])
def test_a_cost_that_only_one_disjunct_has_is_zero_in_the_other(bounds):
    m = two_routes()
    m.e.bounds = bounds
    m.a.extra, m.budget = pyo.Constraint(expr=m.e == 3), pyo.Constraint(expr=m.e + m.c <= 50)
    m.cost.expr += m.e
    assert costs(problem(m)) == [4, 5]


def test_a_variable_is_held_for_each_of_several_objectives():
    m = two_routes()
    m.a.extra, m.waste = pyo.Constraint(expr=m.e == 3), pyo.Objective(expr=m.e + m.y)
    made = gbo.Problem(m, [m.T, gbo.Choice(m.r)], [m.y], objectives=[m.cost, m.waste])
    assert made.evaluate({"T": 0, "r": "b"}, {"y": 1}).objectives == {"cost": 6, "waste": 1}


@pytest.mark.parametrize("cause", ["cost", "b.least"])
def test_a_variable_that_pyomo_would_move_off_zero_is_refused(cause):
    m = two_routes()
    m.a.extra = pyo.Constraint(expr=m.e == 3)
    if cause == "cost":
        m.cost.expr -= m.e
    else:
        m.b.least = pyo.Constraint(expr=m.e >= 2)
    with pytest.raises(gbo.ProblemError, match=f"'b' has no equation for 'e'.*'{cause}' calls"):
        problem(m)


def test_an_intermediate_in_a_disjunct_is_zero_where_it_is_used_outside(caplog):
    m = two_routes()
    m.a.made = pyo.Var(bounds=(0, 1), initialize=0.7)
    m.cost.expr -= 10 * m.a.made
    made = gbo.Problem(m, [m.T, gbo.Choice(m.r)], [m.y, m.a.made])
    assert made.evaluate({"T": 0, "r": "b"}, {"y": 0}).objective == 5
    assert "'a.made' stands in a disjunct" in caplog.text


def test_two_disjuncts_that_set_an_intermediate_to_other_numbers_exclude_each_other():
    m = two_routes()
    m.b.off = pyo.Constraint(expr=m.y == 0)
    m.other = Disjunction(expr=[[m.y == 1], [m.T <= 5]])
    assert costs(problem(m), y=2) == [2, 3, None, 5]


def test_a_unit_in_a_disjunct_can_be_cut_out_by_its_port():
    m = two_routes()
    m.a.unit = unit = pyo.Block()
    unit.made, unit.costing = pyo.Var(bounds=(0, 9)), pyo.Block()
    unit.outlet = Port(initialize={"made": unit.made})
    unit.costing.capital = pyo.Var()
    unit.costing.law = pyo.Constraint(expr=unit.costing.capital == 2 * m.T)
    m.a.total = pyo.Constraint(expr=m.e == 10 + unit.costing.capital - unit.made)
    m.b.total = pyo.Constraint(expr=m.e == 0)
    m.cost.expr = m.c + m.e + m.T
    unit.deactivate()
    made = gbo.Problem(m, [m.T, gbo.Choice(m.r)], [unit.outlet])
    assert made.evaluate({"T": 1, "r": "a"}, {"a.unit.outlet.made": 4}).objective == 10
    assert made.evaluate({"T": 1, "r": "b"}, {}).objective == 6


def _sos(m, block):
    m.z = pyo.Var([1, 2], bounds=(0, 1))
    block.odd = pyo.SOSConstraint(var=m.z, sos=1)


def _complementarity(m, block):
    block.odd = Complementarity(expr=complements(m.T >= 0, m.y >= 0))


def _objective(m, block):
    block.odd = pyo.Objective(expr=m.T)


def _disjunct(m, block):
    block.odd = Disjunct()


@pytest.mark.parametrize("add", [_sos, _complementarity, _objective, _disjunct])
@pytest.mark.parametrize("place", ["a", "b.p", "b.p.inner"])
def test_a_component_that_cannot_be_honoured_is_refused_wherever_it_stands(add, place):
    m = nested("parent")
    m.b.p.inner = pyo.Block()
    add(m, m.find_component(place))
    with pytest.raises(gbo.ProblemError, match=f"'{place}.odd'"):
        problem(m)
    m.find_component(place).odd.deactivate()
    assert costs(problem(m)) == [1, 1, 37, 32]


def _shared_disjunct(m):
    m.again = Disjunction(expr=[m.a, [m.T >= 1]])


def _no_route(m):
    m.rule = pyo.LogicalConstraint(expr=pyo.land(m.a.indicator_var, m.b.indicator_var))


def _not_discretised(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.slope = DerivativeVar(m.level, bounds=(-9, 9))
    m.a.rate, m.b.rate = (pyo.Constraint(expr=m.slope[0] == k * m.T) for k in (1, 2))


def _law_left_in(m):
    m.a.law = pyo.Constraint(expr=m.y == 2 * m.T)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (_shared_disjunct, "'a' is in both 'r' and 'again'"),
        (_no_route, "no route through 'r' obeys the logic"),
        (_law_left_in, "'a.law' is one too many"),
        (lambda m: m.r.deactivate(), "'r' is deactivated, so a Choice would not switch"),
        (_not_discretised, "'slope\\[0\\]' of Pyomo.DAE is not discretised"),
    ],
)
def test_a_model_that_has_no_meaning_for_a_search_is_refused(mistake, message):
    mistake(m := two_routes())
    with pytest.raises(gbo.ProblemError, match=message):
        problem(m)


def test_many_disjunctions_are_checked_without_listing_their_routes(caplog):
    m, units = pyo.ConcreteModel(), range(30)
    m.T, m.y, m.c = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(units)
    m.unit = Disjunction(units, rule=lambda m, i: [[m.c[i] == i + m.T], [m.c[i] == 0]])
    m.cost = pyo.Objective(expr=m.y + sum(m.c.values()))
    x = {f"unit[{i}]": m.unit[i].disjuncts[i % 2].name for i in units}
    with caplog.at_level(logging.WARNING):
        assert problem(m).evaluate(x | {"T": 1}, {"y": 0}).objective == 15**2
    assert not caplog.messages
