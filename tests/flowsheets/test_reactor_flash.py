"""The process against results of González and Zavala's simulator, and its balances."""

import csv
import dataclasses
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

from flowsheets import reactor_flash
from flowsheets.reactor_flash import Parameters, build_model, problem, simulate
from flowsheets.reactor_flash._equilibrium import START, build_black_box
from tests.plants import flowsheet_at
from tests.support.files import DATA, pick

BOX = {
    "T_rx": (673, 973),
    "P_rx": (250, 450),
    "T_s": (288, 338),
    "P_s": (140, 170),
    "R": (0.5, 0.9),
}
INTERMEDIATES = ["eta_A", "eta_B", "eta_C", "Q_reactor", "Q_separator"]
POINT = {"T_rx": 900.0, "P_rx": 345.1, "T_s": 300.0, "P_s": 160.0, "R": 0.8}
OPTIMUM = {"T_rx": 843.780, "P_rx": 345.954, "T_s": 288, "P_s": 170, "R": 0.9}


def reference_rows():
    text = (DATA / "reactor_flash.csv").read_text(encoding="utf-8")
    _credit, header, *rows = csv.reader(text.splitlines())
    names = [column.split()[0] for column in header]
    return [dict(zip(names, map(float, row), strict=True)) for row in rows]


def random_points(count):
    lower, upper = np.transpose(list(BOX.values()))
    points = np.random.default_rng(0).uniform(lower, upper, (count, len(BOX)))
    return [dict(zip(BOX, point, strict=True)) for point in points]


plant_at = partial(flowsheet_at, reactor_flash)


def flows(component):
    return np.array([pyo.value(component[i]) for i in "ABC"])


@pytest.fixture(scope="module")
def process():
    return problem()


@pytest.mark.parametrize("row", reference_rows())
def test_simulator_matches_the_original(row):
    y = simulate(pick(row, BOX))
    assert y == approx(pick(row, INTERMEDIATES), rel=1.5e-3)
    assert y["eta_B"] == approx(row["eta_B"], rel=1.5e-4)


@pytest.mark.parametrize("row", reference_rows())
def test_cost_matches_the_original(process, row):
    x = pick(row, BOX)
    for y in (pick(row, INTERMEDIATES), simulate(x)):
        result = process.evaluate(x, y)
        assert result.feasible
        assert result.objective == approx(row["cost"], abs=6)


@pytest.mark.parametrize("row", reference_rows()[1:4])
def test_each_unit_matches_the_original(row):
    m = plant_at(pick(row, BOX), pick(row, INTERMEDIATES))
    expected = [row[f"product_{i}"] for i in "ABC"]
    assert flows(m.loop.product.flow) == approx(expected, rel=1e-5, abs=1e-6)
    for name in ("A", "B", "recycle"):
        compressor, heater = m.component(f"compressor_{name}"), m.component(f"heater_{name}")
        assert pyo.value(compressor.power) == approx(row[f"W_{name}"], rel=2e-3)
        assert heater.feed.temperature.value == approx(row[f"T_out_{name}"], abs=1)
        assert pyo.value(heater.duty) == approx(row[f"Q_heater_{name}"], rel=3e-3)


def test_both_minima_have_their_reference_cost(process):
    second = OPTIMUM | {"T_rx": 880.98, "P_rx": 287.79}
    assert process.evaluate(OPTIMUM, simulate(OPTIMUM)).objective == approx(-1892.15, abs=0.01)
    # The reference has a sharp cap on sales. Rounding it loses 0.05 kmol/h at 8.5 USD/kmol.
    expected = -1850.67 + 0.425
    assert process.evaluate(second, simulate(second)).objective == approx(expected, abs=0.01)


def test_intermediates_are_nested_as_in_the_paper(process):
    assert [v.name for v in process.decisions] == list(BOX)
    assert [(y.name, [v.name for v in y.inputs]) for y in process.intermediates] == [
        ("eta_A", ["T_s", "P_s", "eta_B"]),
        ("eta_B", ["T_rx", "P_rx", "T_s", "R"]),
        ("eta_C", ["T_s", "P_s", "eta_B"]),
        ("Q_reactor", ["T_rx", "P_rx", "eta_A", "eta_B"]),
        ("Q_separator", ["T_rx", "T_s", "P_s", "R", "eta_B"]),
    ]


def test_problem_takes_overrides(process):
    y = simulate(POINT)
    dearer = problem(parameters=Parameters(price_A=7)).evaluate(POINT, y)
    assert dearer.objective - process.evaluate(POINT, y).objective == approx(1000)


def test_units_are_consistent():
    assert_units_consistent(build_model())
    assert_units_consistent(build_black_box(Parameters()))


def test_only_decisions_and_intermediates_have_bounds():
    variables = build_model().component_data_objects(pyo.Var)
    expected = BOX | dict.fromkeys(INTERMEDIATES, (1e-6, None)) | {"eta_B": (1e-6, 1)}
    assert {v.name: v.bounds for v in variables if v.has_lb() or v.has_ub()} == expected


def test_new_model_is_square_and_satisfies_its_equations():
    m = build_model()
    equations = list(m.component_data_objects(pyo.Constraint, active=True))
    free = [v for v in m.component_data_objects(pyo.Var) if not v.fixed]
    assert len(free) - len(equations) == len(BOX) + len(INTERMEDIATES)
    assert max(abs(c.slack()) for c in equations) < 1e-6


@pytest.mark.parametrize(("feed_A", "feed_B"), [(1000, 3000), (1500, 3000), (500, 2000)])
def test_both_boxes_conserve_mass_and_agree_on_the_streams(feed_A, feed_B):
    molar_mass, feed = np.array([28, 2, 17]), np.array([feed_A, feed_B, 0])
    black = build_black_box(Parameters(feed_A=feed_A, feed_B=feed_B))
    for name, value in (POINT | START).items():
        black.component(name).set_value(value)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(black))
    liquid, vapour, purge = flows(black.liquid), flows(black.vapour), flows(black.purge)
    assert molar_mass @ (liquid + purge) == approx(molar_mass @ feed)
    made = flows(black.effluent) - (feed + POINT["R"] * vapour)
    assert made / made[2] == approx([-0.5, -1.5, 1])

    white = plant_at(POINT, feed_A=feed_A, feed_B=feed_B)
    leaving = flows(white.loop.product.flow) + flows(white.loop.purge.flow)
    assert molar_mass @ leaving == approx(molar_mass @ feed)
    assert flows(white.loop.product.flow) == approx(liquid)
    assert flows(white.heater_recycle.product.flow) == approx(vapour - purge)


def test_simulator_converges_across_the_box():
    corners = [dict(zip(BOX, corner, strict=True)) for corner in itertools.product(*BOX.values())]
    # Here IPOPT stalls if the unknowns are kept in range by bounds.
    hard = dict(
        zip(
            BOX,
            (776.6567456683, 388.3525232113, 337.4232954687, 161.0528520633, 0.8626742925),
            strict=True,
        )
    )
    for x in [*corners, hard, *random_points(30)]:
        y = simulate(x)
        assert 0.026 < y["eta_B"] < 0.52
        assert min(y.values()) > 1e-6


def test_result_does_not_depend_on_earlier_calls_or_other_threads():
    points = random_points(24)
    in_order = [simulate(x) for x in points]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(simulate, points[::-1])) == in_order[::-1]


def test_a_flash_without_liquid_raises_and_spoils_nothing():
    before = simulate(POINT)
    with pytest.raises(RuntimeError, match="did not converge.*'P_s': 1.0"):
        simulate(POINT | {"P_s": 1})
    assert simulate(POINT) == before


def test_simulate_can_be_sent_to_another_process():
    sent, parameters = pickle.loads(pickle.dumps((simulate, Parameters(feed_A=500, feed_B=1500))))
    y, full = sent(POINT, parameters), simulate(POINT)
    assert (y["eta_B"], y["Q_reactor"]) == approx((full["eta_B"], full["Q_reactor"] / 2))
    assert [(name, type(value)) for name, value in y.items()] == [(n, float) for n in INTERMEDIATES]


def test_every_parameter_has_an_effect():
    def cost(**overrides):
        return pyo.value(plant_at(POINT, **overrides).net_cost)

    unchanged = cost()
    for name, value in vars(Parameters()).items():
        if dataclasses.is_dataclass(value):
            changed = type(value)(**{field: 0.99 * v for field, v in vars(value).items()})
        else:
            changed = 0.99 * value
        assert cost(**{name: changed}) != approx(unchanged, rel=1e-9), name


@pytest.mark.parametrize("x", [pick(POINT, list(BOX)[:-1]), POINT | {"R": 1}, POINT | {"R": None}])
def test_a_bad_point_names_the_decision(x):
    with pytest.raises(ValueError, match="'R'"):
        simulate(x)


@pytest.mark.parametrize(
    ("name", "value"),
    [("feed_A", 0), ("isentropic_efficiency", 75), ("reaction_enthalpy", np.nan), ("gas_C", 3.5)],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"Parameters.{name}"):
        Parameters(**{name: value})
