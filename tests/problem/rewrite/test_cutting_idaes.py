"""IDAES's own units, cut out by their Ports, against the whole flowsheet solved by IPOPT."""

import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash

import greybox_bo as gbo
from examples import idaes_flowsheet


def solve(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))


def reproduced(problem, m):
    """The white box, told what the solved model `m` holds."""
    x = {v.name: m.find_component(v.name).value for v in problem.decisions}
    y = {y.name: pyo.value(m.find_component(y.name)) for y in problem.intermediates}
    return problem.evaluate(x, y)


def test_a_flash_with_ports_of_expressions_and_an_energy_balance_on_its_properties():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.btx = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    fs.flash = flash = Flash(property_package=fs.btx)
    for name, value in {"flow_mol": 1, "temperature": 368, "pressure": 101325}.items():
        flash.inlet.vars[name].fix(value)
    flash.inlet.mole_frac_comp.fix(0.5), flash.heat_duty.fix(2000), flash.deltaP.fix(0)
    flash.initialize(solver="greybox_ipopt")

    flash.deactivate()
    flash.heat_duty.unfix()
    flash.inlet.temperature[0].bounds = 360, 370
    fs.energy = pyo.Constraint(expr=flash.control_volume.enthalpy_balances[0].expr)
    fs.cost = pyo.Objective(expr=flash.heat_duty[0])
    outlets = gbo.Intermediate([flash.vap_outlet, flash.liq_outlet], flash.inlet)
    problem = gbo.Problem(m, [flash.inlet.temperature[0]], [outlets])
    units = {y.name: str(y.var.get_units()) for y in problem.intermediates}
    assert units["fs.flash.liq_outlet.flow_mol[0.0]"] == "mol/s"
    assert units["fs.flash.vap_outlet.temperature[0.0]"] == "K"
    assert "fs.flash.liq_outlet.temperature[0.0]" not in units  # it is the same variable
    assert reproduced(problem, m).objective == pytest.approx(2000, rel=1e-5)


def test_two_units_in_series_with_modular_properties():
    m = idaes_flowsheet.build_model()
    fs = m.fs
    fs.sintering.deactivate()
    solve(m)
    fs.reactor.deactivate(), fs.cooler.deactivate()
    cooled = fs.cooler.control_volume
    fs.energy = pyo.Constraint(expr=cooled.enthalpy_balances[0].expr)
    units = [
        gbo.Intermediate(fs.reactor.outlet, [fs.reactor.inlet, fs.catalyst]),
        gbo.Intermediate(fs.cooler.outlet, fs.cooler.inlet),
    ]
    problem = gbo.Problem(m, idaes_flowsheet.decisions(m), units)
    inputs = {u.name for u in problem.intermediates[0].inputs}
    assert inputs == {"fs.temperature", "fs.pressure", "fs.catalyst"}
    assert reproduced(problem, m).objective == pytest.approx(pyo.value(fs.profit))
