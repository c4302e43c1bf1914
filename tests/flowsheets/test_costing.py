"""The costing blocks on their own, against sums done by hand."""

import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.core.base.units_container import UnitsError
from pyomo.environ import units as u
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

from flowsheets._initialize import initialize_states
from flowsheets.costing import USD, CostCurve, capital_cost, minimum_selling_price, operating_cost
from tests.support.files import ROOT


def small_plant(discount_rate=0.1, tax_rate=0.3, lifetime=5):
    m = pyo.ConcreteModel()
    m.capital = capital_cost(
        {"tank": 600 * USD, "pump": 0.4 * u.kUSD}, offsites=0.2, engineering=0.5, land=200 * USD
    )
    m.operating = operating_cost(
        {"steam": 4 * USD / u.day}, isbl=m.capital.isbl, overhead=0.1, lifetime=5
    )
    m.selling = minimum_selling_price(
        sales=2 * u.metric_ton / u.year,
        capital=m.capital.total,
        operating=m.operating.total,
        depreciation=m.operating.depreciation,
        other_income={"scrap": 50 * USD / u.year},
        discount_rate=discount_rate,
        tax_rate=tax_rate,
        lifetime=lifetime,
    )
    initialize_states(m)
    return m


def test_cost_curve_scales_with_size_and_index_in_any_unit():
    curve = CostCurve(cost=1000, size=2, exponent=0.5, cost_index=400)
    cost = curve.scaled(18000 * u.L, size_units=u.m**3, cost_index=600)
    assert pyo.value(u.convert(cost, USD)) == approx(1000 * 3 * 1.5)


def test_capital_and_operating_cost_add_up():
    m = small_plant()
    assert_units_consistent(m)
    assert m.capital.isbl.value == approx(1000)
    assert m.capital.total.value == approx(2000)
    assert m.operating.total.value == approx(4 * 365.25 + 100 + 200)


@pytest.mark.parametrize("discount_rate", [0, 0.1])
def test_net_present_value_is_zero_at_the_minimum_selling_price(discount_rate):
    income = 2000 * small_plant(discount_rate).selling.price.value + 50
    paid_out = 4 * 365.25 + 100
    tax = 0.3 * (income - paid_out - 200)
    cash = sum((income - paid_out - tax) / (1 + discount_rate) ** year for year in range(1, 6))
    assert cash == approx(2000)


def test_an_item_of_the_wrong_dimension_is_refused():
    with pytest.raises(UnitsError):
        capital_cost({"rent": 5 * USD / u.year}, offsites=0, engineering=0)


@pytest.mark.parametrize(
    ("name", "value"), [("tax_rate", 1), ("discount_rate", -0.1), ("lifetime", 0)]
)
def test_impossible_finance_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        small_plant(**{name: value})


def test_a_cost_curve_needs_a_size():
    with pytest.raises(ValueError, match="CostCurve.size"):
        CostCurve(cost=1000, size=0, exponent=0.6, cost_index=400)


OURS = "import flowsheets.costing"
IDAES = "import idaes.core; idaes.core.register_idaes_currency_units()"
BOTH_WORK = """
import pytest
from pyomo.core.base.units_container import UnitsError
from pyomo.environ import units as u
from pyomo.util.check_units import assert_units_consistent
from flowsheets.photobioreactor import build_model

assert_units_consistent(build_model())
assert u.convert_value(1, u.USD_CE500, u.USD_2020) == pytest.approx(596.2 / 500)
with pytest.raises(UnitsError):
    u.convert(1 * u.USD, u.USD_CE500)
"""


@pytest.mark.parametrize("imports", [(OURS, IDAES), (IDAES, OURS)], ids=["ours", "idaes"])
def test_currency_coexists_with_idaes_whichever_comes_first(imports):
    script = "\n".join([*imports, BOTH_WORK])
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
