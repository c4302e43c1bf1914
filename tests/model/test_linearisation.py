"""J against finite differences of the solved flowsheet."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from scipy.optimize import fsolve

import greybox_bo as gbo
from benchmarks import williams_otto
from benchmarks.problems import CASES
from tests.plants import fitted_gps, told

STEP = 1e-6
POINTS = np.random.default_rng(0).uniform(0.5, 2, (6, 2))


def simulate(x):
    return {"p": 1 + np.sin(2 * x["a"]) / 2, "q": x["a"] * x["b"]}


def base():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0.5, 2)), pyo.Var(bounds=(0.5, 2))
    m.p, m.q = pyo.Var(), pyo.Var()
    return m


def assert_jacobian_matches(m):
    problem = gbo.Problem(m, [m.a, m.b], [m.p, m.q])
    nlp = told(problem, simulate, POINTS).acquisition_model()
    solver = pyo.SolverFactory("greybox_ipopt")
    nlp.acquisition.objective.deactivate()
    for a, b in [(0.8, 0.7), (1.9, 1.6)]:  # away from the step's own point too
        nlp.a.fix(a), nlp.b.fix(b)
        pyo.assert_optimal_termination(solver.solve(nlp, options={"tol": 1e-9}))
        x, y = {"a": a, "b": b}, {"p": nlp.p.value, "q": nlp.q.value}
        for name in y:
            up, down = (problem.evaluate(x, y | {name: y[name] + h}) for h in (STEP, -STEP))
            expected = (up.objective - down.objective) / (2 * STEP)
            found = nlp.acquisition.sensitivity.jacobian[name].value
            assert found == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        lambda m: pyo.tanh(m.p * m.q) + pyo.tanh(900 * m.q),
        lambda m: pyo.sinh(m.p) * pyo.cosh(pyo.tanh(m.q)),
        lambda m: pyo.asinh(m.p) + pyo.acosh(1 + m.q) + pyo.atanh(m.p / 3),
        lambda m: abs(m.q - 1.5) * m.p + abs(0 * m.a * m.p),
        lambda m: pyo.Expr_if(m.q >= 1.5, m.p**2 * m.q, pyo.exp(m.p) - m.q),
        lambda m: m.p + pyo.Expr_if(m.q >= 1.5, pyo.sqrt(m.q - 1), m.q),
        lambda m: MaxExpression((m.p, m.q, 0.1)) * m.p + m.p**m.q,
        lambda m: pyo.sin(m.p) * pyo.cos(m.q) - pyo.tan(m.p / 2) * pyo.atan(m.q),
        lambda m: pyo.log(m.p) / pyo.log10(2 + m.q) + pyo.asin(m.p / 2) * pyo.acos(m.q / 5),
        lambda m: -((shared := m.p / m.q) ** 3) * shared + shared**-1.5 + 2**shared + m.p * m.p,
    ],
    ids=[
        "tanh",
        "sinh",
        "inverses",
        "abs",
        "Expr_if",
        "guarded root",
        "max",
        "waves",
        "logarithms",
        "shared powers",
    ],
)
def test_each_function_that_pyomo_lets_users_write(formula):
    m = base()
    m.named = pyo.Expression(expr=formula(m))
    m.z = pyo.Var()
    m.state = pyo.Constraint(expr=m.z == m.a * m.named)
    m.f = pyo.Objective(expr=m.z + m.named / 3)
    assert_jacobian_matches(m)


def test_an_implicit_model():
    m = base()
    m.u, m.v = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.first = pyo.Constraint(expr=m.u**3 + m.u + m.v == m.p + 4 * m.a)
    m.second = pyo.Constraint(expr=pyo.exp(m.v) - m.u / 3 == m.q)
    m.f = pyo.Objective(expr=m.u * m.v + m.q)
    assert_jacobian_matches(m)


def test_more_limits_than_intermediates_share_one_set_of_tangents():
    m = base()
    m.u, m.v, m.w = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var()
    m.first = pyo.Constraint(expr=m.u**3 + m.u + m.v == m.p + 4 * m.a)
    m.second = pyo.Constraint(expr=pyo.exp(m.v) - m.u / 3 == m.q)
    m.third = pyo.Constraint(expr=m.w == m.u * m.q)
    m.limit = pyo.Constraint([1, 2, 3], rule=lambda m, k: m.w**k <= 1e4)
    m.f = pyo.Objective(expr=m.u * m.v + m.q)
    assert_jacobian_matches(m)

    problem = gbo.Problem(m, [m.a, m.b], [m.p, m.q])
    nlp = told(problem, simulate, POINTS).acquisition_model()
    assert len(nlp.acquisition.tangent) == 2 * 5
    x, y = {"a": nlp.a.value, "b": nlp.b.value}, {"p": nlp.p.value, "q": nlp.q.value}
    for name, found in nlp.acquisition.limit_sensitivity["limit[2] (upper)"].jacobian.items():
        up, down = (problem.evaluate(x, y | {name: y[name] + h})["w"] for h in (STEP, -STEP))
        assert found.value == pytest.approx((up**2 - down**2) / (2 * STEP), rel=1e-5)


@pytest.mark.parametrize("implicit", [False, True])
def test_an_external_function(implicit):
    def fgh(args, order, fixed):
        s, t = args
        e = math.exp(s * t / 4)
        return e, [e * t / 4, e * s / 4], [e * t * t / 16, e / 4 + e * s * t / 16, e * s * s / 16]

    m = base()
    m.law, m.z = pyo.ExternalFunction(fgh=fgh), pyo.Var(initialize=1)
    call = m.law(m.z if implicit else m.p, 2 * m.q)
    m.state = pyo.Constraint(expr=m.z + call == 4 * m.p)
    m.f = pyo.Objective(expr=m.z**2 + m.law(m.p, 0.5) + m.law(m.a, m.b))
    assert_jacobian_matches(m)


def closed_loop_jacobian(study, nlp):
    """Solve the flowsheet with SciPy, each GP's mean shifted in turn, and take differences."""
    problem = study.problem
    x = {v.name: nlp.find_component(v.name).value for v in problem.decisions}
    names = [y.name for y in problem.intermediates]
    start = np.array([nlp.find_component(name).value for name in names])
    gps = fitted_gps(study)

    def objective(shift):
        def mismatch(y):
            values = problem.evaluate(x, dict(zip(names, y * start, strict=True))).values
            inputs = ([[values[u.name] for u in each.inputs]] for each in problem.intermediates)
            means = [gps[name].predict(u)[0] for name, u in zip(names, inputs, strict=True)]
            return y - (means + shift) / start

        y = fsolve(mismatch, np.ones(len(names)), epsfcn=1e-10, full_output=True)[0] * start
        return problem.evaluate(x, dict(zip(names, y, strict=True))).objective

    shifts = np.diag(1e-4 * start)
    slopes = [(objective(h) - objective(-h)) / (2 * h.sum()) for h in shifts]
    return dict(zip(names, slopes, strict=True))


@pytest.mark.parametrize("name, sign", [("reactor_flash", 1), ("williams_otto_b", -1)])
def test_nested_gps_and_a_recycle_through_the_black_box(name, sign):
    case = CASES[name]
    problem = case.problem()
    box = np.array([v.bounds for v in problem.decisions]).T
    points = np.random.default_rng(0).uniform(*box, (24, box.shape[1]))
    study = told(problem, case.simulate, points)
    nlp = study.acquisition_model()
    found = {key: sign * v.value for key, v in nlp.acquisition.sensitivity.jacobian.items()}
    assert found == pytest.approx(closed_loop_jacobian(study, nlp), rel=1e-3)


def test_tangents_pass_through_a_recycle():
    m = base()
    m.inlet = pyo.Var(initialize=1)
    m.mixer = pyo.Constraint(expr=m.inlet == m.a + m.b * m.p / 4)
    m.capacity = pyo.Constraint(expr=m.inlet <= 100)
    m.f = pyo.Objective(expr=(m.inlet - 2) ** 2 + m.p)
    problem = gbo.Problem(m, [m.a, m.b], [gbo.Intermediate(m.p, [m.inlet])])
    study = told(problem, lambda x: {"p": 0.8 * x["a"] / (1 - 0.2 * x["b"])}, POINTS)
    nlp = study.acquisition_model()
    assert len(nlp.acquisition.tangent) == 2
    found = {name: v.value for name, v in nlp.acquisition.sensitivity.jacobian.items()}
    assert found == pytest.approx(closed_loop_jacobian(study, nlp), rel=1e-3)


def test_a_loops_inputs_are_recovered_from_the_white_box():
    x = {"F_B": 5.0, "T": 85.0}
    result = williams_otto.learn_rates().evaluate(x, williams_otto.measure(x, williams_otto.RATES))
    rate = 1.6599e6 * math.exp(-6666.7 / 358.15) * 2105.2 * result["X[A]"] * result["X[B]"]
    assert rate == pytest.approx(result["r[1]"])
