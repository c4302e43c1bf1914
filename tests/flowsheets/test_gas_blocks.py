"""The gas blocks against closed forms and quadrature, alone and in another flowsheet."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u
from pyomo.network import Arc
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from scipy.integrate import quad

import greybox_bo as gbo
from flowsheets import blocks, costing
from flowsheets._initialize import initialize_states
from flowsheets.costing import USD

R = 8.314
SIMPLE = {"argon": blocks.IdealGas(2.5), "air": blocks.IdealGas(3.5)}
AMMONIA = {"NH3": blocks.IdealGas(3.578, 3.020e-3, -18600)}
LOOP = {
    "stoichiometry": {"CO": -1, "H2": -2, "methanol": 1},
    "key": "CO",
    "conversion": 0.9,
    "purge_share": {"CO": 0.8, "H2": 1, "methanol": 0.1},
    "recycle_share": 0.75,
    "temperature": 310 * u.K,
    "pressure": 5 * u.MPa,
}


def ammonia_heat_capacity(t):
    return R * (3.578 + 3.020e-3 * t - 18600 / t**2)


def fix(stream, flow, temperature=300, pressure=2):
    for species, value in flow.items():
        stream.flow[species].fix(value)
    stream.temperature.fix(temperature)
    stream.pressure.fix(pressure)


def state(stream):
    flow = {species: pyo.value(value) for species, value in stream.flow.items()}
    return flow | {"T": pyo.value(stream.temperature), "P": pyo.value(stream.pressure)}


def solved(block, flow=None):
    m = pyo.ConcreteModel()
    m.unit = block
    if flow:
        fix(block.feed, flow)
    initialize_states(m)
    assert_units_consistent(m)
    return m


@pytest.mark.parametrize("temperature", [700, 250])
def test_heater_duty_is_the_integral_of_the_heat_capacity(temperature):
    m = solved(blocks.heater(AMMONIA, outlet_temperature=temperature * u.K), {"NH3": 40})
    expected = 40 * quad(ammonia_heat_capacity, 300, temperature)[0] / 1000
    assert pyo.value(m.unit.duty) == approx(expected)
    assert state(m.unit.product) == {"NH3": 40, "T": temperature, "P": 2}


def test_isentropic_compressor_matches_the_closed_form():
    flow = {"argon": 18, "air": 18}  # 10 mol/s with Cp = 3 R
    compressor = blocks.isentropic_compressor(
        SIMPLE, outlet_pressure=1.6 * u.MPa, efficiency=0.8, motor_efficiency=0.9
    )
    m = solved(compressor, flow)
    rise = 300 * (8 ** (1 / 3) - 1) / 0.8
    assert state(m.unit.product) == approx(flow | {"T": 300 + rise, "P": 16})
    assert pyo.value(m.unit.power) == approx(10 * 3 * R * rise / 0.9 / 1000)


def test_isentropic_compressor_conserves_entropy_and_energy_as_heat_capacity_varies():
    compressor = blocks.isentropic_compressor(AMMONIA, outlet_pressure=20 * u.bar, efficiency=0.7)
    m = solved(compressor, {"NH3": 3600})  # 1 kmol/s, so that J/mol is kW
    ideal, actual = m.unit.isentropic_temperature.value, m.unit.outlet_temperature.value
    assert quad(lambda t: ammonia_heat_capacity(t) / t, 300, ideal)[0] == approx(R * math.log(10))
    assert pyo.value(m.unit.power) == approx(quad(ammonia_heat_capacity, 300, actual)[0])
    assert pyo.value(m.unit.power) == approx(quad(ammonia_heat_capacity, 300, ideal)[0] / 0.7)


def test_fitted_compressor_with_an_ideal_fit_matches_the_closed_form():
    fit = blocks.CompressorFit(m0=0.4, c0=2.5 * R)
    compressor = blocks.fitted_compressor(
        ["argon"], fit=fit, outlet_pressure=6.4 * u.MPa, efficiency=0.9, motor_efficiency=0.5
    )
    m = solved(compressor, {"argon": 3600})
    assert state(m.unit.product) == approx({"argon": 3600, "T": 1300, "P": 64})  # 32**0.4 is 4
    assert pyo.value(m.unit.power) == approx(2.5 * R * 1000 / 0.5)


def test_mixer_conserves_species_and_energy():
    mixer = blocks.mixer(SIMPLE)
    fix(mixer.side, {"argon": 0, "air": 10}, temperature=600, pressure=3)
    m = solved(mixer, {"argon": 21, "air": 5})  # twice the side stream's heat capacity
    assert state(m.unit.product) == approx({"argon": 21, "air": 15, "T": 400, "P": 2})


def test_splitter_conserves_species():
    m = solved(blocks.splitter(SIMPLE, side_share=0.25), {"argon": 4, "air": 8})
    assert state(m.unit.side) == {"argon": 1, "air": 2, "T": 300, "P": 2}
    assert state(m.unit.product) == {"argon": 3, "air": 6, "T": 300, "P": 2}


def test_recycle_loop_balances_another_reaction():
    loop = blocks.recycle_loop(**LOOP)
    fix(loop.feed_CO, {"CO": 100})
    fix(loop.feed_H2, {"H2": 230})
    m = solved(loop)
    separator = {"T": 310, "P": 50}
    assert state(m.unit.product) == approx({"CO": 2, "H2": 0, "methanol": 81} | separator)
    assert state(m.unit.purge) == approx({"CO": 8, "H2": 50, "methanol": 9} | separator)
    assert state(m.unit.recycle) == approx({"CO": 24, "H2": 150, "methanol": 27} | separator)


def test_hourly_cost_converts_units_and_subtracts_income():
    m = pyo.ConcreteModel()
    m.cost = costing.hourly_cost(
        {"power": 0.1 * USD / u.kWh * 2 * u.MW, "rent": 48 * USD / u.day},
        income={"sales": 1 * USD / u.minute},
    )
    assert pyo.value(m.cost.total) == approx(200 + 2 - 60)


def test_blocks_make_a_two_stage_compressor_whose_best_ratios_are_equal():
    m = pyo.ConcreteModel()
    m.middle = pyo.Var(bounds=(2, 32), initialize=20, units=u.bar)
    m.first = blocks.isentropic_compressor(SIMPLE, outlet_pressure=m.middle, efficiency=0.8)
    m.cooler = blocks.heater(SIMPLE, outlet_temperature=300 * u.K)
    m.second = blocks.isentropic_compressor(SIMPLE, outlet_pressure=32 * u.bar, efficiency=0.8)
    fix(m.first.feed, {"argon": 18, "air": 18})
    m.hot = Arc(source=m.first.outlet, destination=m.cooler.inlet)
    m.cooled = Arc(source=m.cooler.outlet, destination=m.second.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.cost = costing.hourly_cost({"power": 0.1 * USD / u.kWh * (m.first.power + m.second.power)})
    m.objective = pyo.Objective(expr=m.cost.total)

    assert_units_consistent(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    stage = 10 * 3 * R * 300 * (4 ** (1 / 3) - 1) / 0.8 / 1000
    assert m.middle.value == approx(8, rel=1e-5)
    assert pyo.value(m.objective) == approx(0.1 * 2 * stage)
    assert pyo.value(m.cooler.duty) == approx(-3.6 * stage, rel=1e-5)


def test_blocks_make_a_white_box_with_a_closed_recycle():
    m = pyo.ConcreteModel()
    m.spill = pyo.Var(bounds=(0, 0.8))
    m.efficiency = pyo.Var(bounds=(0.1, 1))
    m.mixer = blocks.mixer(SIMPLE)
    m.compressor = blocks.isentropic_compressor(
        SIMPLE, outlet_pressure=16 * u.bar, efficiency=m.efficiency
    )
    m.cooler = blocks.heater(SIMPLE, outlet_temperature=300 * u.K)
    m.tee = blocks.splitter(SIMPLE, side_share=m.spill)
    fix(m.mixer.feed, {"argon": 18, "air": 18})
    m.suction = Arc(source=m.mixer.outlet, destination=m.compressor.inlet)
    m.discharge = Arc(source=m.compressor.outlet, destination=m.cooler.inlet)
    m.cooled = Arc(source=m.cooler.outlet, destination=m.tee.inlet)
    m.spillback = Arc(source=m.tee.side_outlet, destination=m.mixer.side_inlet)
    m.power = pyo.Objective(expr=m.compressor.power)

    problem = gbo.Problem(m, decisions=[m.spill], intermediates=[m.efficiency])
    result = problem.evaluate({"spill": 0.5}, {"efficiency": 0.75})
    assert result.objective == approx(20 * 3 * R * 300 / 0.75 / 1000)  # twice the feed


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("IdealGas.alpha", lambda: blocks.IdealGas(math.nan)),
        ("species", lambda: blocks.heater({}, outlet_temperature=300 * u.K)),
        (
            "efficiency",
            lambda: blocks.isentropic_compressor(SIMPLE, outlet_pressure=u.bar, efficiency=80),
        ),
        (
            "condensable",
            lambda: blocks.fitted_compressor(
                ["air"],
                fit=blocks.CompressorFit(m0=0.3, c0=29),
                outlet_pressure=u.bar,
                efficiency=1,
                condensable="water",
            ),
        ),
        ("side_share", lambda: blocks.splitter(SIMPLE, side_share=2)),
        ("key", lambda: blocks.recycle_loop(**LOOP | {"key": "methanol"})),
        ("purge_share", lambda: blocks.recycle_loop(**LOOP | {"purge_share": {"CO": 1}})),
        ("recycle_share", lambda: blocks.recycle_loop(**LOOP | {"recycle_share": 1})),
    ],
)
def test_a_bad_argument_is_named(name, build):
    with pytest.raises(ValueError, match=name):
        build()
