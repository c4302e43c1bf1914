"""Finite differences of Python functions, and AMPL libraries that do not load."""

import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.nlp.maps import ExternalCall, argument_bounds


def derivatives(function, point, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(len(point)), bounds=bounds), pyo.ExternalFunction(function)
    call = m.f(*m.x.values())
    template = [None if a.is_variable_type() else pyo.value(a) for a in call.args]
    jet = ExternalCall(m.f, template, argument_bounds(call))(np.array([point], dtype=float), 2)
    return jet.jacobian.squeeze(), jet.hessian.squeeze()


def tabulated(x):
    return math.exp(min(max(x, 0), 1))  # beyond the ends of its table it gives no warning


def checked(x):
    assert x >= 0
    return math.exp(x)


@pytest.mark.parametrize(
    "function, x, bounds, slope, curvature",
    [
        (lambda x: 1e5 + (x - 3) ** 2, 0, (None, None), -6, 2),
        (lambda x: 1e5 + (x - 3) ** 2, 1e-8, (None, None), -6, 2),
        (lambda x: math.exp(x) - 1, 1e-14, (None, None), 1, 1),
        (math.log, 1e-9, (None, None), 1e9, -1e18),
        (math.log, 1e9, (None, None), 1e-9, -1e-18),
        (lambda x: x / (1e-7 + x), 0, (0, None), 1e7, -2e14),
        (
            lambda x: math.exp(-((x / 1e-7) ** 2) / 2),
            2e-7,
            (0, 1),
            -2e7 / math.e**2,
            3e14 / math.e**2,
        ),
        (lambda x: math.sqrt(1 - x), 1 - 2**-30, (None, None), -(2**14), -(2**43)),
        (lambda x: (1 - x) ** 4.5 + x * x, 1, (None, None), 2, 2),
        (checked, 0, (None, None), 1, 1),
        (tabulated, 0, (0, 1), 1, 1),
        (tabulated, 1 - 1e-9, (0, 1), math.e, math.e),
    ],
)
def test_differences_match_the_closed_form(function, x, bounds, slope, curvature):
    found = derivatives(function, [x], bounds)
    assert found[0] == pytest.approx(slope, rel=1e-6, abs=0)
    assert found[1] == pytest.approx(curvature, rel=1e-2, abs=0)


def test_a_rounded_function_keeps_its_slope():
    slope = derivatives(lambda x: round(math.exp(x), 7), [0.3])[0]
    assert slope == pytest.approx(math.exp(0.3), rel=1e-3)


def test_mixed_derivatives_in_a_corner_stay_within_the_bounds():
    seen = []

    def function(a, b):
        seen.extend([a, b])
        return math.exp(a + 2 * b)

    gradient, hessian = derivatives(function, [0, 1], (0, 1))
    np.testing.assert_allclose(gradient / math.e**2, [1, 2], rtol=1e-6)
    np.testing.assert_allclose(hessian / math.e**2, [[1, 2], [2, 4]], rtol=1e-4)
    assert (min(seen), max(seen)) == (0, 1)


@pytest.mark.parametrize(
    "function, start, bounds, optimum",
    [
        (lambda x: 1e5 + (x - 3) ** 2, 1e-8, (-10, 10), 3),
        (lambda x: 1e5 + 3 * x, 0.5, (0, 1), 0),
        (lambda x: math.pow(1 - x, 2.5) - x, 0.5, (0, 1), 1),
        (lambda x: math.pow(x, 1.5) + x, 0.5, (0, 1), 0),
        (lambda x: x - 1e-4 * math.log(x), 0.5, (0, 1), 1e-4),
    ],
)
def test_the_solver_reaches_an_optimum_near_zero_or_at_a_bound(function, start, bounds, optimum):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(initialize=start, bounds=bounds), pyo.ExternalFunction(function)
    m.cost = pyo.Objective(expr=m.f(m.x))
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    assert m.x.value == pytest.approx(optimum, abs=1e-6)


def test_a_constant_argument_is_not_varied():
    m = pyo.ConcreteModel()
    m.x, m.grade = pyo.Var(), pyo.Param(initialize=2, mutable=True)
    m.f = pyo.ExternalFunction(lambda x, grade: (x - {1: 10, 2: 20}[grade]) ** 2)
    m.cost = pyo.Objective(expr=m.f(m.x, m.grade))
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    assert m.x.value == pytest.approx(20)


@pytest.mark.parametrize("library", [None, "absent.so", "text.so"])
@pytest.mark.parametrize("constant", [False, True])
def test_a_library_that_does_not_load_is_refused_at_once(library, constant, tmp_path):
    (tmp_path / "text.so").write_text("no library")
    library = library and str(tmp_path / library)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 9)), pyo.Var()
    m.root = pyo.ExternalFunction(library=library, function="cbrt")
    m.cost = pyo.Objective(expr=m.x + m.y * m.root(8 if constant else m.y))
    message = f"'root', used in 'cost'.*'cbrt'.*library.*{re.escape(str(library))}"
    with pytest.raises(gbo.ProblemError, match=message):
        gbo.Problem(m, [m.x], [m.y])
    with pytest.raises(gbo.GreyboxError, match=message):
        pyo.SolverFactory("greybox_ipopt").solve(m)
