"""Starts at which Newton's step is meaningless, and the linear solver's settings."""

import io
import math
import re

import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock

from greybox_bo.nlp.solver import greybox_ipopt as solver
from tests.plants import hs71

NAME = "greybox_ipopt"


@pytest.mark.parametrize(
    "temperature, flow, vapour",  # by Raoult's law, for equal parts of benzene and toluene
    [(366, 0.5, 0.1025), (366, 10, 0.1025), (368, 0.5, 0.3961), (368, 50, 0.3961)],
)
def test_a_mixture_that_starts_with_equal_phases_splits_in_two(temperature, flow, vapour):
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = BTXParameterBlock(
        valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal", state_vars="FcTP"
    )
    fs.states = fs.properties.build_state_block([0], defined_state=True, has_phase_equilibrium=True)
    state = fs.states[0]
    state.flow_mol_comp.fix(flow)
    state.temperature.fix(temperature)
    state.pressure.fix(101325)
    fs.states.initialize(solver=NAME)
    found = sum(state.flow_mol_phase_comp["Vap", :].value) / (2 * flow)
    assert found == pytest.approx(vapour, abs=1e-3)


def cold_reactor():
    """At the start the rate is 1e-23, so Newton's step asks for a volume of 1e22."""
    m = pyo.ConcreteModel()
    m.T, m.volume = pyo.Var(initialize=298), pyo.Var(initialize=1)
    m.rate = pyo.Var(initialize=math.exp(35 - 26000 / 298))
    m.heat = pyo.Constraint(expr=m.T == 750)
    m.arrhenius = pyo.Constraint(expr=m.rate == pyo.exp(35 - 26000 / m.T))
    m.extent = pyo.Constraint(expr=m.rate * m.volume == 0.3)
    return m


def test_a_reactor_that_starts_cold_gets_its_volume():
    m = cold_reactor()
    pyo.assert_optimal_termination(pyo.SolverFactory(NAME).solve(m))
    assert m.volume.value == pytest.approx(0.3 / math.exp(35 - 26000 / 750))


def test_no_iteration_means_no_step():
    m = cold_reactor()
    pyo.SolverFactory(NAME).solve(m, options={"max_iter": 0})
    assert (m.T.value, m.volume.value) == (298, 1)


@pytest.mark.parametrize("given, used", [({}, "0.01"), ({"mumps_pivtol": 1e-5}, "1e-05")])
def test_mumps_gets_our_settings_unless_the_user_has_others(given, used):
    log, options = io.StringIO(), {"print_user_options": "yes"} | given
    pyo.SolverFactory(NAME).solve(hs71(), tee=log, options=options)
    assert re.search(rf"mumps_pivtol = {used} +yes", log.getvalue())
    assert re.search(r"mumps_permuting_scaling = 0 +yes", log.getvalue())


def test_a_failure_after_our_own_steps_is_tried_again_from_the_users_start(monkeypatch):
    m, starts = pyo.ConcreteModel(), []
    m.x = pyo.Var(initialize=1.5)
    m.cubic = pyo.Constraint(expr=m.x**3 - 3 * m.x == 18)
    monkeypatch.setattr(solver, "regular_start", lambda nlp, x, options: x + 1e21)

    def note(nlp, mode, count, *_):
        starts.extend(nlp.get_primals() if count == 0 else [])

    pyo.assert_optimal_termination(pyo.SolverFactory(NAME).solve(m, intermediate_callback=note))
    assert starts == pytest.approx([1e21, 1.5]) and m.x.value == pytest.approx(3)
