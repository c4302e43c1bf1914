"""greybox_ipopt behaves as users of Pyomo's other solvers expect."""

import math
import signal

import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
)
from pyomo.gdp import Disjunction
from pyomo.network import Arc, Port

import greybox_bo as gbo
from greybox_bo.nlp.solver import full_space
from greybox_bo.nlp.solver import greybox_ipopt as solver
from tests.plants import Square, boxed, hs71, nearest

Ending = pyo.TerminationCondition


@pytest.fixture
def ipopt():
    return pyo.SolverFactory("greybox_ipopt")


def test_published_optimum_of_a_textbook_problem(ipopt, capfd):
    m = hs71()
    results = ipopt.solve(m)
    pyo.assert_optimal_termination(results)
    assert [v.value for v in m.x.values()] == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082])
    assert results.solver.iterations <= 10  # exact Hessians
    assert capfd.readouterr() == ("", "")


def test_tee_shows_the_log(ipopt, capsys):
    ipopt.solve(hs71(), tee=True)
    assert "Optimal Solution Found" in capsys.readouterr().out


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_are_the_objectives_slopes(ipopt, sign):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(bounds=(3, None)), pyo.Var(bounds=(None, -4))
    m.floor = pyo.Constraint(expr=m.x >= 2)
    m.cost = pyo.Objective(expr=sign * (m.x**2 + m.y**2 + m.z**2), sense=sign)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    ipopt.solve(m)
    found = m.dual[m.floor], m.ipopt_zL_out[m.y], m.ipopt_zU_out[m.z]
    assert found == pytest.approx((4 * sign, 6 * sign, -8 * sign), abs=1e-5)


def test_solution_can_be_loaded_later(ipopt):
    m = hs71()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = ipopt.solve(m, load_solutions=False)
    assert m.x[1].value == 5
    m.solutions.load_from(results)
    assert m.x[1].value == pytest.approx(4.7429994)
    assert m.dual[m.product] == pytest.approx(0.55229366)


@pytest.mark.parametrize("way", ["options", "attribute", "config", "call", "factory", "text"])
def test_options_arrive_by_every_route(way):
    settings = {"options": {"max_iter": 1}}
    ipopt = pyo.SolverFactory("greybox_ipopt", **(settings if way == "factory" else {}))
    if way == "options":
        ipopt.options["max_iter"] = 1.0
    elif way == "attribute":
        ipopt.options.max_iter = 1
    elif way == "config":
        ipopt.config.options["max_iter"] = 1
    elif way == "text":
        ipopt.options = {"max_iter": "1", "tol": 1}
    results = ipopt.solve(hs71(), **(settings if way == "call" else {}))
    assert results.solver.termination_condition == Ending.maxIterations


def test_a_misspelt_option_is_named(ipopt):
    with pytest.raises(gbo.GreyboxError, match="max_itr"):
        ipopt.solve(hs71(), options={"max_itr": 3})


def test_infeasible_and_unbounded_are_told_apart(ipopt):
    m = nearest()
    m.impossible = pyo.Constraint(expr=m.x**2 <= -1)
    assert ipopt.solve(m).solver.termination_condition == Ending.infeasible
    m.impossible.deactivate()
    m.cost.set_value(-(m.x**2))
    m.x.value = 1
    assert ipopt.solve(m).solver.termination_condition == Ending.unbounded


def test_a_model_with_everything_fixed_is_only_checked(ipopt):
    m = nearest()
    m.limit = pyo.Constraint(expr=m.x <= 2)
    m.x.fix(1)
    assert pyo.check_optimal_termination(ipopt.solve(m))
    m.x.fix(5)
    results = ipopt.solve(m)
    assert results.solver.termination_condition == Ending.infeasible
    assert "limit" in results.solver.message


def test_new_values_reuse_the_translation_and_new_structure_does_not(ipopt, monkeypatch):
    built = []
    monkeypatch.setattr(
        solver, "FullSpaceNlp", lambda c: built.append(c) or full_space.FullSpaceNlp(c)
    )
    m = nearest()
    m.shift = pyo.Var()
    m.shift.fix(0)
    m.error = pyo.Expression(expr=m.x - m.target - m.shift)
    m.cost.set_value(m.error**2)

    def answer():
        ipopt.solve(m)
        return round(m.x.value, 5), len(built)

    assert answer() == (3, 1)
    m.target, m.shift.value = 4, 1
    assert answer() == (5, 1)
    m.x.setub(2)
    assert answer() == (2, 1)
    m.error.set_value(m.x + 1)
    assert answer() == (-1, 2)
    m.floor = pyo.Constraint(expr=m.x >= 0.5)
    assert answer() == (0.5, 3)


def test_units_and_every_operator_keep_their_value(ipopt):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(units=pyo.units.km)
    m.x.fix(0.3)
    u = m.x / pyo.units.km
    names = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh ceil floor"
    cases = [getattr(pyo, name)(u) for name in names.split()]
    cases += [abs(-u), 2**u, u**u, pyo.acosh(1 + u), pyo.units.convert(m.x, pyo.units.m)]
    cases += [pyo.Expr_if(u >= 1, pyo.log(u), 7), pyo.Expr_if(pyo.inequality(0, u, 1), u, 9)]
    m.y = pyo.Var(range(len(cases)))
    m.define = pyo.Constraint(range(len(cases)), rule=lambda m, i: m.y[i] == cases[i])
    ipopt.solve(m)
    assert [y.value for y in m.y.values()] == pytest.approx([pyo.value(c) for c in cases])


def test_deep_and_shared_expressions_translate(ipopt):
    m = nearest()
    chain = m.x
    for _ in range(3000):
        chain = 0.5 * (chain + abs(chain))  # 2^3000 paths
    m.cost.set_value((chain - 2) ** 2)
    ipopt.solve(m)
    assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize("derivatives", [True, False])
def test_external_function(ipopt, derivatives):
    def fgh(args, order, fixed):
        a, b = args
        return math.exp(a) * b, [math.exp(a) * b, math.exp(a)], [math.exp(a) * b, math.exp(a), 0]

    m = nearest()
    m.f = (
        pyo.ExternalFunction(fgh=fgh)
        if derivatives
        else pyo.ExternalFunction(lambda a, b: math.exp(a) * b)
    )
    m.cost.set_value(m.f(2 * m.x, 1.5) - 6 * m.x)
    pyo.assert_optimal_termination(ipopt.solve(m))
    assert m.x.value == pytest.approx(math.log(2) / 2)


def test_scaling_suffixes_of_sub_blocks_reach_ipopt(ipopt, tmp_path):
    m = pyo.ConcreteModel()
    m.part = hs71()
    m.part.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.part.scaling_factor[m.part.cost] = 0.125
    m.part.scaling_factor[m.part.sphere] = 42
    log = tmp_path / "ipopt.log"
    options = {"nlp_scaling_method": "user-scaling", "file_print_level": 10}
    ipopt.solve(m, options=options, logfile=str(log))
    assert "objective scaling factor = 0.125" in log.read_text()
    assert "c scaling vector[    1]= 4.2" in log.read_text()
    assert pyo.value(m.part.cost) == pytest.approx(17.0140173)


def test_grey_box_with_a_fixed_input_and_no_hessian(ipopt):
    m = boxed(Square())
    pyo.assert_optimal_termination(ipopt.solve(m))
    assert (m.box.inputs["a"].value, m.box.outputs["out"].value) == pytest.approx((2, 9))


def test_grey_box_with_a_fixed_output(ipopt):
    m = boxed(Square())
    m.box.inputs["a"].value = 1
    m.box.outputs["out"].fix(14)
    ipopt.solve(m)
    assert m.box.inputs["a"].value == pytest.approx(3)


def test_an_error_in_a_grey_box_reaches_the_caller(ipopt):
    class Broken(Square):
        def evaluate_outputs(self):
            raise KeyError("licence")

    with pytest.raises(KeyError, match="licence"):
        ipopt.solve(boxed(Broken()))


def test_an_evaluation_error_is_raised_only_on_request(ipopt):
    class Undefined(Square):
        def evaluate_outputs(self):
            raise PyNumeroEvaluationError("outside the table")

    assert not pyo.check_optimal_termination(ipopt.solve(boxed(Undefined())))
    with pytest.raises(PyNumeroEvaluationError, match="outside the table"):
        ipopt.solve(boxed(Undefined()), halt_on_evaluation_error=True)


def test_ctrl_c_stops_a_solve(ipopt):
    with pytest.raises(KeyboardInterrupt):
        ipopt.solve(hs71(), intermediate_callback=lambda *_: signal.raise_signal(signal.SIGINT))


def _integer(m):
    m.culprit = pyo.Var(domain=pyo.Integers)
    m.link = pyo.Constraint(expr=m.x == m.culprit)


def _arc(m):
    m.a, m.b = Port(initialize={"x": m.x}), Port(initialize={"x": m.x})
    m.culprit = Arc(source=m.a, destination=m.b)


@pytest.mark.parametrize(
    "spoil",
    [
        _integer,
        _arc,
        lambda m: m.add_component("culprit", pyo.Objective(expr=m.x)),
        lambda m: m.add_component("culprit", Disjunction(expr=[[m.x <= 0], [m.x >= 1]])),
        lambda m: m.add_component("culprit", ExternalGreyBoxBlock()),
    ],
)
def test_an_unsupported_component_is_named(ipopt, spoil):
    m = nearest()
    spoil(m)
    with pytest.raises(gbo.GreyboxError, match="culprit"):
        ipopt.solve(m)
