"""Pyomo's own grey-box examples, unchanged, with our solver in the place of theirs.

The expected values are those of Pyomo's test suite.
"""

from importlib import import_module
from io import StringIO

import pyomo.environ as pyo
import pytest

import greybox_bo  # noqa: F401


def example(name):
    return import_module(f"pyomo.contrib.pynumero.examples.{name}")


@pytest.fixture(autouse=True)
def by_our_name(monkeypatch):
    factory = pyo.SolverFactory
    monkeypatch.setattr(pyo, "SolverFactory", lambda name: factory("greybox_ipopt"))


def test_reactor_with_outputs():
    m = example("external_grey_box.react_example.maximize_cb_outputs").maximize_cb_outputs()
    assert m.reactor.inputs["sv"].value == pytest.approx(1.34381, abs=5e-4)
    assert m.reactor.outputs["cb"].value == pytest.approx(1072.4372, abs=5e-3)


@pytest.mark.parametrize(
    "variant",
    ["output", "output_scaling", "hessian_with_output", "obj", "pyomo_variables"],
)
def test_reactor_with_residuals(variant):
    module = example("external_grey_box.react_example.maximize_cb_ratio_residuals")
    m = getattr(module, f"maximize_cb_ratio_residuals_with_{variant}")()
    assert m.reactor.inputs["sv"].value == pytest.approx(1.26541996, abs=5e-4)
    assert m.reactor.inputs["cb"].value == pytest.approx(1071.7410089, abs=5e-3)


@pytest.mark.parametrize(
    "variant, expected",
    [
        ("unconstrained", (-2, 2)),
        ("constrained", (-0.42630275, 0.65291864)),
        ("constrained_with_hessian", (-0.42630275, 0.65291864)),
    ],
)
def test_grey_box_objective(variant, expected):
    m = getattr(example("external_grey_box.external_with_objective"), f"solve_{variant}")()
    assert [v.value for v in m.grey_box.inputs.values()] == pytest.approx(expected)


@pytest.mark.parametrize("variant", ["external", "pyomo_only"])
def test_parameter_estimation(variant):
    module = example("external_grey_box.param_est.perform_estimation")
    table = example("external_grey_box.param_est.generate_data").generate_data(5, 200, 5, 42)
    data = StringIO(table.to_csv())
    m = getattr(module, f"perform_estimation_{variant}")(data, solver_trace=True)
    assert m.UA.value == pytest.approx(204.43761, abs=5e-4)


def test_iteration_callbacks():
    halted = example("callback.cyipopt_callback_halt").main()
    assert halted.solver.termination_condition == pyo.TerminationCondition.userInterrupt
    residuals = example("callback.cyipopt_functor_callback").main().drop(columns="iter")
    assert residuals.iloc[-1].abs().max() < 1e-5 < residuals.iloc[0].abs().max()
