"""The plant against results of González and Zavala's simulator, and its blocks on their own."""

import csv
import dataclasses
import pickle
from functools import partial

import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u
from pyomo.network import Arc
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from scipy.integrate import solve_ivp

from flowsheets import blocks, photobioreactor
from flowsheets._initialize import initialize_states
from flowsheets.photobioreactor import Parameters, build_model, problem, simulate
from tests.plants import flowsheet_at
from tests.support.files import DATA, pick

DECISIONS = ["surface_to_volume", "batch_time", "P_content"]
INTERMEDIATES = ["volume", "titer"]
ECONOMICS = ["capital.isbl", "capital.total", "operating.total", "selling.price"]
POINT = {"surface_to_volume": 17.0, "batch_time": 26.0, "P_content": 0.03}


def reference_rows():
    text = (DATA / "photobioreactor.csv").read_text(encoding="utf-8")
    _credit, _header, *rows = csv.reader(text.splitlines())
    names = DECISIONS + INTERMEDIATES + ECONOMICS
    return [dict(zip(names, map(float, row), strict=True)) for row in rows]


plant_at = partial(flowsheet_at, photobioreactor)


@pytest.mark.parametrize("row", reference_rows())
def test_simulator_matches_the_original(row):
    assert simulate(pick(row, DECISIONS)) == approx(pick(row, INTERMEDIATES), rel=1e-9)


@pytest.mark.parametrize("row", reference_rows())
def test_economics_match_the_original(row):
    m = plant_at(pick(row, DECISIONS), pick(row, INTERMEDIATES))
    found = {name: m.find_component(name).value for name in ECONOMICS}
    assert found == approx(pick(row, ECONOMICS), rel=1e-4)


def test_problem_evaluates_to_the_original_price():
    plant = problem()
    assert [v.name for v in plant.decisions] == DECISIONS
    assert [y.name for y in plant.intermediates] == INTERMEDIATES
    for row in reference_rows():
        result = plant.evaluate(pick(row, DECISIONS), pick(row, INTERMEDIATES))
        assert result.feasible
        assert result.objective == approx(row["selling.price"], rel=1e-4)
        assert pick(result.values, ECONOMICS) == approx(pick(row, ECONOMICS), rel=1e-4)


def test_problem_takes_overrides():
    # The paper prints no methane credits; without them the original's best price is 9.467.
    row = reference_rows()[0]
    plant = problem(parameters=Parameters(rin_credit=0, lcfs_credit=0))
    result = plant.evaluate(pick(row, DECISIONS), pick(row, INTERMEDIATES))
    assert result.objective == approx(9.467, abs=1e-3)


def test_units_are_consistent():
    assert_units_consistent(build_model())


def test_only_decisions_and_intermediates_have_bounds():
    variables = build_model().component_data_objects(pyo.Var)
    assert {v.name: v.bounds for v in variables if v.has_lb() or v.has_ub()} == {
        "surface_to_volume": approx((11.547042, 19.245070)),
        "batch_time": (22.5, 37.5),
        "P_content": (0.0128, 0.154),
        "volume": (1e-6, 1e6),
        "titer": (1e-6, 10),
    }


def test_new_model_is_square_and_satisfies_its_equations():
    m = build_model()
    equations = list(m.component_data_objects(pyo.Constraint, active=True))
    free = [v for v in m.component_data_objects(pyo.Var) if not v.fixed]
    assert len(free) - len(equations) == len(DECISIONS + INTERMEDIATES)
    assert max(abs(c.slack()) for c in equations) < 1e-6


def test_mass_is_conserved():
    m = plant_at(POINT)
    gas = m.generator.exported + m.generator.burnt + m.scrubber.co2_removed + m.scrubber.h2s_removed
    assert pyo.value(gas) == approx(992)
    assert pyo.value(gas + m.separator.feed) == approx(20832)
    water = m.clarifier.water_removed + m.filter.water_removed + m.dryer.water_removed
    assert pyo.value(water + m.dryer.biomass) == approx(m.volume.value * 365 / 26)


@pytest.mark.parametrize("overrides", [{}, {"manure": 30000, "operating_days": 300}])
def test_product_holds_all_the_phosphorus_and_the_nitrogen_it_needs(overrides):
    m = plant_at(POINT, **overrides)
    product = m.dryer.biomass.value
    assert m.reactor.phosphorus.value == approx(9.6387527 * m.digester.feed.value / 20832)
    assert POINT["P_content"] * product == approx(m.reactor.phosphorus.value)
    assert pyo.value(m.reactor.nitrogen + 28 / 60 * m.reactor.urea) == approx(0.05 * product)


def test_production_follows_the_intermediates_it_is_given():
    m = plant_at(POINT, {"volume": 5200, "titer": 2})
    assert m.dryer.biomass.value == approx(10.4 * 365 / 26)


@pytest.mark.parametrize(
    ("overrides", "price"), [({"land_price": 0}, 5.703), ({"labour_cost": 0}, 5.124)]
)
def test_dropping_a_cost_gives_the_reference_price(overrides, price):
    m = plant_at(pick(reference_rows()[0], DECISIONS), **overrides)
    assert pyo.value(m.msp) == approx(price, abs=1e-3)


def test_every_parameter_has_an_effect():
    def outcome(**overrides):
        m = plant_at(POINT, **overrides)
        return pyo.value(m.msp), pyo.value(m.scrubber.methane)

    unchanged = outcome()
    for name, value in vars(Parameters()).items():
        is_curve = dataclasses.is_dataclass(value)
        changed = dataclasses.replace(value, cost=0.9 * value.cost) if is_curve else 0.9 * value
        assert outcome(**{name: changed}) != approx(unchanged, rel=1e-9), name


def test_titer_solves_the_growth_equation_under_other_light():
    def growth(_, titer):
        return 2.02e-9 * (0.23538 * 500 * 17 / 3.11 - 917.5 / 3.6 * titer)

    expected = solve_ivp(growth, (0, 26 * 86400), [0.03], rtol=1e-9, atol=1e-12).y[0, -1]
    assert simulate(POINT, parameters=Parameters(incident_light=500))["titer"] == approx(expected)


def test_simulate_can_be_sent_to_another_process():
    sent, parameters = pickle.loads(pickle.dumps((simulate, Parameters(manure=1e4))))
    y = sent(POINT, parameters)
    assert y["volume"] == approx(simulate(POINT)["volume"] * 1e4 / 20832)
    assert [(name, type(value)) for name, value in y.items()] == [
        ("volume", float),
        ("titer", float),
    ]


@pytest.mark.parametrize(
    "x", [{"surface_to_volume": 15, "batch_time": 30}, POINT | {"P_content": 0}]
)
def test_a_bad_point_names_the_decision(x):
    with pytest.raises(ValueError, match="P_content"):
        simulate(x)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("manure", -1),
        ("tax_rate", 21),
        ("sales_cap", float("inf")),
        ("urea_price", "500"),
        ("biogas_yield", 1),
        ("co2_fraction", 0.999),
        ("clarifier_solids", 0.5),
        ("dryer_curve", 7e5),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"Parameters.{name}"):
        Parameters(**{name: value})


def test_blocks_make_another_plant_in_other_units():
    m = pyo.ConcreteModel()
    m.pond = blocks.bag_photobioreactor(
        volume=2e6 * u.L,
        titer=500 * u.mg / u.L,
        batch_time=240 * u.hour,
        operating_days=300,
        nitrogen_content=0.07,
    )
    m.pond.phosphorus.fix(1)
    m.pond.nitrogen.fix(0.7)
    m.centrifuge = blocks.thickener(solids_fraction=0.2)
    m.broth = Arc(source=m.pond.outlet, destination=m.centrifuge.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    initialize_states(m)

    assert_units_consistent(m)
    assert m.pond.biomass.value == approx(30)  # 30 batches of one tonne
    assert m.pond.urea.value == approx(3)  # 1.4 t of nitrogen
    assert pyo.value(m.centrifuge.water_removed) == approx(60000 - 150)


def test_generator_alone_turns_heat_into_power():
    m = pyo.ConcreteModel()
    m.engine = blocks.generator(share_burnt=0.25, efficiency=0.4, heating_value=0.05)
    m.engine.feed.fix(8)
    initialize_states(m)

    assert m.engine.exported.value == approx(6)
    power = pyo.value(u.convert(m.engine.power, u.GJ / u.year))
    assert power == approx(0.4 * 100 * 1.05506, rel=1e-4)  # 100 MMBTU are burnt
