"""Scripts written for "cyipopt", "ipopt" and "ipopt_v2" run on greybox_ipopt."""

import copy
import ctypes
import io
import logging
import pickle
import re
import sys
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import greybox_bo as gbo
from greybox_bo.nlp import ipopt
from tests.plants import Square, boxed, hs71, nearest

Ending = pyo.TerminationCondition
OPTIMUM = [1, 4.7429994, 3.8211503, 1.3794082]


@pytest.fixture
def solver():
    return pyo.SolverFactory("greybox_ipopt")


def test_the_long_callback_reads_the_running_solve(solver):
    m, seen = hs71(), []

    def callback(nlp, problem, mode, count, cost, a, b, c, d, e, f, g, h):
        iterate, violations = problem.get_current_iterate(), problem.get_current_violations()
        order = nlp.get_primal_indices([m.x])
        assert nlp.get_duals() == pytest.approx(iterate["mult_g"])
        seen.append((iterate["x"][order], violations["g_violation"], cost, problem))

    solver.solve(m, intermediate_callback=callback)
    for x, violation, cost, _ in seen:
        assert cost == pytest.approx(x[0] * x[3] * x[:3].sum() + x[2])
        assert abs(violation[1]) == pytest.approx(abs(x @ x - 40), abs=1e-9)
    assert seen[-1][0] == pytest.approx(OPTIMUM)
    with pytest.raises(RuntimeError, match="has ended"):
        seen[-1][3].get_current_iterate()


def test_a_callback_of_another_length_is_refused(solver):
    with pytest.raises(ValueError, match="takes 2 positional"):
        solver.solve(hs71(), intermediate_callback=lambda nlp, count: True)


def described(name):
    """What the returned NLP says, in the model's own order."""
    m = hs71()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[2], 3), (m.sphere, 0.5), (m.cost, 2)])
    nlp = pyo.SolverFactory(name).solve(m, return_nlp=True)[1]
    rows = [m.product, m.sphere]
    x, c = nlp.get_primal_indices([m.x]), nlp.get_constraint_indices(rows)
    words = [nlp.primals_names()[i] for i in x] + [nlp.constraint_names()[i] for i in c]
    words += nlp.equality_constraint_names() + nlp.inequality_constraint_names()
    by_variable = "get_primals init_primals primals_lb primals_ub evaluate_grad_objective"
    by_row = "get_duals evaluate_constraints constraints_lb constraints_ub get_constraints_scaling"
    whole = """n_primals n_constraints n_eq_constraints n_ineq_constraints nnz_jacobian
        nnz_jacobian_eq nnz_hessian_lag evaluate_objective get_obj_scaling get_duals_eq ineq_lb
        get_duals_ineq evaluate_eq_constraints evaluate_ineq_constraints"""
    numbers = {f: getattr(nlp, f)()[x] for f in [*by_variable.split(), "get_primals_scaling"]}
    numbers |= {f: getattr(nlp, f)()[c] for f in by_row.split()}
    numbers |= {f: getattr(nlp, f)() for f in whole.split()}
    numbers["equations"] = nlp.evaluate_jacobian_eq().toarray()[:, x]
    nlp.set_primals(nlp.init_primals())
    nlp.set_obj_factor(3.0)
    numbers["jacobian"] = nlp.extract_submatrix_jacobian([m.x], rows).toarray()
    numbers["hessian"] = nlp.extract_submatrix_hessian_lag([m.x], [m.x]).toarray()
    return words, numbers


def test_the_returned_nlp_answers_as_cyipopts_does(stock_library):
    (our_words, ours), (words, theirs) = described("greybox_ipopt"), described("cyipopt")
    assert our_words == words
    for name, expected in theirs.items():
        assert ours[name] == pytest.approx(expected, abs=1e-5), name


def test_primals_come_in_the_order_of_an_nl_file(solver):
    m = pyo.ConcreteModel()
    m.flat, m.goal, m.row, m.both = (pyo.Var(initialize=1) for _ in range(4))
    m.tie = pyo.Constraint(expr=m.flat == m.row**2 + m.both**2)
    m.cost = pyo.Objective(expr=m.flat + (m.goal - 3) ** 2 + (m.both - 2) ** 2)
    nlp = solver.solve(m, return_nlp=True)[1]
    assert nlp.primals_names() == ["both", "row", "goal", "flat"]
    assert nlp.get_primals() == pytest.approx([1, 0, 3, 1], abs=1e-6)


def test_the_returned_nlp_stays_at_its_own_solution(solver):
    m = hs71()
    nlp = solver.solve(m, return_nlp=True)[1]
    m.x[1].setub(4)
    solver.solve(m)
    assert nlp.get_primals()[nlp.get_primal_indices([m.x])] == pytest.approx(OPTIMUM)
    assert nlp.get_duals() == pytest.approx([-0.55229366, 0.16146857])
    nlp.load_state_into_pyomo()
    assert m.x[1].value == pytest.approx(OPTIMUM[1])


def test_an_undefined_value_is_named_and_halts_only_on_request(solver):
    m = nearest()
    m.cost.set_value(10 * m.x - pyo.log(m.x))  # the first step is to x < 0
    with pytest.raises(PyNumeroEvaluationError, match="'cost'"):
        solver.solve(m, halt_on_evaluation_error=True)
    solver.solve(m)
    assert m.x.value == pytest.approx(0.1)
    m.y = pyo.Var(initialize=0)
    m.root = pyo.Constraint(expr=pyo.log(m.y) == m.x)
    assert "infinite: 'root'" in solver.solve(m).solver.message

    class Steep(Square):
        def evaluate_jacobian_outputs(self):
            return np.array([[np.inf, 1.0]])

    message = solver.solve(boxed(Steep())).solver.message
    assert "a derivative of 'box.output_constraints[out]'" in message


@pytest.mark.parametrize("kind", ["foreign", "ours"])
def test_a_grey_boxs_duals_have_cyipopts_names_and_the_short_ones(solver, kind):
    m, name = boxed(Square()), "out"
    if kind == "ours":
        m, name = pyo.ConcreteModel(), "mean"
        gp = gbo.GaussianProcess().fit([[0], [1], [2]], [1, 0, 1])
        m.box = ExternalGreyBoxBlock(external_model=gp.grey_box())
        m.cost = pyo.Objective(expr=m.box.outputs[name])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m)
    duals, full = m.dual[m.box], f"box.output_constraints[{name}]"
    assert next(iter(duals)) == full and name in duals
    assert duals[full] == duals[name] == duals.get(name) == pytest.approx(-1)


def test_the_log_reaches_files_streams_and_loggers(solver, tmp_path, caplog, capfd):
    files, stream = [tmp_path / name for name in "abc"], io.StringIO()
    solver.solve(hs71(), options={"output_file": str(files[0])})
    solver.solve(hs71(), options={"output_file": str(files[1])}, logfile=str(files[2]))
    with caplog.at_level(logging.INFO):
        solver.solve(hs71(), tee=[stream, logging.getLogger("a.log")])
    for text in (*(file.read_text() for file in files), stream.getvalue(), caplog.text):
        assert "Optimal Solution Found" in text
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_used_solver_its_results_and_the_model_can_be_copied(solver, duplicate):
    solver.options["max_iter"] = 2
    m = hs71()
    results = solver.solve(m)
    twin, m, results = map(duplicate, (solver, m, results))
    assert twin.solve(m).solver.iterations == results.solver.iterations == 2


def test_a_kernel_block_is_refused(solver):
    with pytest.raises(gbo.GreyboxError, match="pyomo.kernel|pyomo.core.kernel"):
        solver.solve(pyomo.kernel.block())


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver_options": {"max_iter": 1}},
        {"options_string": "tol=1e-9 max_iter=1"},
        {"options": {"OF_max_iter": 1, "OF_ma57_automatic_scaling": "yes", "tol": None}},
        {"options": {"max_iter": 1, "linear_solver": "MA27", "linear_system_scaling": "mc19"}},
        {"options": {"max_iter": 1, "wantsol": 1, "outlev": 3, "halt_on_ampl_error": "yes"}},
        {"options": {"max_iter": 1, "mumps_pivtolmax": 1e-4, "soc_method": 1}},
        {"options": {"max_iter": 1}, "suffixes": ["dual"], "solver_io": "nl", "timelimit": None},
    ],
)
def test_options_are_understood_in_every_spelling(solver, keywords, capfd):
    assert solver.solve(hs71(), **keywords).solver.termination_condition == Ending.maxIterations
    assert dict(solver.options) == {}
    ctypes.CDLL("msvcrt" if sys.platform == "win32" else None).fflush(None)
    assert capfd.readouterr().out == ""


def test_the_solvers_options_behave_as_a_dict(solver):
    solver.set_options("max_iter=1 tol=1e-3")
    solver.config.solver_options["mu_init"] = 0.5
    assert solver.options.get("mu_init") == solver.options.setdefault("mu_init", 2) == 0.5
    assert solver.solve(hs71(), options={"tol": 1e-9}).solver.iterations == 1
    solver.options = {"tol": 1e-4}
    assert solver.options.copy() == {"tol": 1e-4}
    solver.config.time_limit = 1e-9
    assert solver.solve(hs71()).solver.termination_condition == Ending.maxTimeLimit
    with pytest.raises(gbo.SolverError, match="name=value"):
        solver.set_options("max_iter 1")


def test_a_failure_raises_on_request(solver):
    solver.solve(hs71(), raise_exception_on_nonoptimal_result=True)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(hs71(), raise_exception_on_nonoptimal_result=True, options={"max_iter": 1})


def test_results_have_the_executables_fields_and_can_store_the_solution(solver):
    m = hs71()
    m.unused = pyo.Var(initialize=1)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = solver.solve(m)
    assert (results.solver.id, results.solver.error_rc) == (0, 0)
    assert results.solver.time == results.solver.wallclock_time > 0
    assert m.rc[m.x[0]] == pytest.approx(1.08787121)
    assert m.unused.stale and not m.x[0].stale
    m.solutions.store_to(results)
    assert results.solution.variable["x[1]"]["Value"] == pytest.approx(OPTIMUM[1])
    assert results.solution.constraint["product"]["Dual"] == pytest.approx(0.55229366)
    assert solver.solve(hs71(), options={"max_iter": 1}).solver.id == 400


def test_the_version_is_the_one_in_the_log_even_if_the_library_cannot_tell(solver, monkeypatch):
    log = io.StringIO()
    solver.solve(hs71(), tee=log)
    expected = tuple(map(int, re.search(r"version (\d+)\.(\d+)\.(\d+)", log.getvalue()).groups()))
    assert solver.version() == expected
    monkeypatch.setattr(ipopt, "library", SimpleNamespace)  # as the one in CasADi 3.7
    assert solver.version() == expected


def chain():
    """Linear equations give a = 0, on its bound, and then b; c takes IPOPT."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 1), initialize=0.3), pyo.Var(bounds=(0, 1), initialize=0.1)
    m.c = pyo.Var(bounds=(0, 9), initialize=1)
    m.second = pyo.Constraint(expr=m.a + 2 * m.b == 1)
    m.curved = pyo.Constraint(expr=m.c**2 == 8 * m.b)
    m.first = pyo.Constraint(expr=3 * m.a == 0)
    return m


@pytest.mark.parametrize("scale_model", [False, True])
@pytest.mark.parametrize("curved", [False, True])
def test_presolve_gives_exact_values(solver, curved, scale_model):
    m, log = chain(), io.StringIO()
    if not curved:
        m.curved.deactivate()
    writer = {"linear_presolve": True, "scale_model": scale_model}
    pyo.assert_optimal_termination(solver.solve(m, writer_config=writer, tee=log))
    assert (m.a.value, m.b.value) == (0, 0.5)
    assert m.c.value == pytest.approx(2 if curved else 1)
    assert not curved or re.search(r"number of equality constraints\.+: +1\n", log.getvalue())


def test_presolve_hides_no_infeasibility_no_step_and_no_dual(solver):
    m = chain()
    m.b.setub(0.4)
    assert solver.solve(m, linear_presolve=True).solver.termination_condition == Ending.infeasible
    m = nearest()
    m.y = pyo.Var(initialize=2.5, bounds=(2.2, 2.8))
    m.stepped = pyo.Constraint(expr=m.x + pyo.floor(m.y) == 3)
    solver.solve(m, linear_presolve=True)
    assert m.x.value == pytest.approx(1)
    m.stepped.set_value(m.x == 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m, linear_presolve=True)
    assert m.dual[m.stepped] == pytest.approx(-4)


@pytest.mark.parametrize("limit, ending", [(2, Ending.optimal), (1, Ending.infeasible)])
def test_a_model_held_by_equal_bounds_is_only_checked(solver, limit, ending):
    m = nearest()
    m.x.bounds = 2, 2
    m.limit = pyo.Constraint(expr=m.x <= limit)
    assert solver.solve(m).solver.termination_condition == ending
    assert m.x.value == 2


def balance(heat):
    """Terms of 1e10, whose rounding errors are far above IPOPT's tolerance."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(initialize=300, bounds=(250, 320))
    m.energy = pyo.Constraint(expr=heat == 4.1e7 * m.T + 7 * m.T**2 - 1.2e10)
    return m


def test_a_residual_that_is_only_rounding_counts_as_solved(solver):
    options = {"nlp_scaling_method": "none"}
    for heat in (0.1, 1e8 / 3, 7e8 / 9):
        m = balance(heat)
        pyo.assert_optimal_termination(solver.solve(m, options=options | {"acceptable_iter": 0}))
        assert m.T.value == pytest.approx(np.roots([7, 4.1e7, -1.2e10 - heat]).max(), rel=1e-10)
    just_out_of_reach = 4.1e7 * 320 + 7 * 320**2 - 1.2e10 + 1
    results = solver.solve(balance(just_out_of_reach), options=options | {"bound_relax_factor": 0})
    assert not pyo.check_optimal_termination(results)
