"""Techno-economic analysis: equipment cost, capital, operating cost and minimum selling price.

The block functions return a Pyomo Block to attach to a model. Costs and flows are Pyomo
expressions with units of measure, and are converted to the units that each block states.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units as u

from flowsheets._ranges import NonNegative, Positive, ProperFraction, check, check_fields

__all__ = [
    "USD",
    "CostCurve",
    "capital_cost",
    "hourly_cost",
    "minimum_selling_price",
    "operating_cost",
]

if not hasattr(u, "USD"):
    # IDAES defines [currency] with USD_CE500 as its base. A second base unit of that dimension
    # would be interchangeable with it, whatever the year, so this one has its own dimension.
    u.load_definitions_from_strings(["USD = [nominal_currency]"])
USD = u.USD


@dataclass(frozen=True)
class CostCurve:
    """A power law through one quote: equipment of ``size`` cost ``cost`` USD at ``cost_index``."""

    cost: NonNegative
    size: Positive
    exponent: Positive
    cost_index: Positive

    def __post_init__(self) -> None:
        check_fields(self)

    def scaled(self, size: Any, *, size_units: Any, cost_index: float) -> Any:
        """The cost of ``size`` at ``cost_index``. The quote's size is in ``size_units``."""
        ratio = u.convert(size, size_units) / (self.size * size_units)
        return cost_index / self.cost_index * self.cost * USD * ratio**self.exponent


def capital_cost(
    installed: Mapping[str, Any],
    *,
    offsites: float,
    engineering: float,
    land: Any = 0 * USD,
) -> pyo.Block:
    """Capital from the ``installed`` cost of each piece of equipment.

    ``offsites`` is a share of the cost inside battery limits, and ``engineering`` (with
    contingency) a share of those two together. The states are ``isbl`` and ``total``, in USD.
    """
    b = pyo.Block(concrete=True)
    b.installed = _itemise(installed, USD)
    b.land = pyo.Expression(expr=u.convert(land, USD))
    b.isbl = pyo.Var(initialize=1e6, units=USD, doc="Installed cost inside battery limits")
    b.total = pyo.Var(initialize=1e6, units=USD, doc="Total capital investment")

    b.isbl_sum = pyo.Constraint(expr=b.isbl == sum(b.installed.values()))
    b.total_sum = pyo.Constraint(
        expr=b.total == (1 + offsites) * (1 + engineering) * b.isbl + b.land
    )
    return b


def operating_cost(
    direct: Mapping[str, Any], *, isbl: Any, overhead: float, lifetime: float
) -> pyo.Block:
    """The yearly cost of running a plant: ``direct`` costs, overhead and depreciation.

    ``overhead`` is the share of ``isbl`` spent each year on maintenance, fees and overhead.
    Depreciation is linear over ``lifetime`` years. The state is ``total``, in USD/yr.
    """
    check("lifetime", lifetime, Positive)
    isbl = u.convert(isbl, USD)

    b = pyo.Block(concrete=True)
    b.direct = _itemise(direct, USD / u.year)
    b.overhead = pyo.Expression(expr=overhead * isbl / u.year)
    b.depreciation = pyo.Expression(expr=isbl / (lifetime * u.year))
    b.total = pyo.Var(initialize=1e6, units=USD / u.year, doc="Total operating cost")

    b.total_sum = pyo.Constraint(
        expr=b.total == sum(b.direct.values()) + b.overhead + b.depreciation
    )
    return b


def hourly_cost(expenses: Mapping[str, Any], income: Mapping[str, Any] | None = None) -> pyo.Block:
    """The net cost of running a plant: ``total``, an Expression in USD/h. It has no states."""
    b = pyo.Block(concrete=True)
    b.expenses = _itemise(expenses, USD / u.hour)
    b.income = _itemise(income or {}, USD / u.hour)
    b.total = pyo.Expression(expr=sum(b.expenses.values()) - sum(b.income.values()))
    return b


def minimum_selling_price(
    *,
    sales: Any,
    capital: Any,
    operating: Any,
    depreciation: Any,
    discount_rate: float,
    tax_rate: float,
    lifetime: float,
    other_income: Mapping[str, Any] | None = None,
) -> pyo.Block:
    """The price of ``sales`` (mass per time) at which the net present value is zero.

    ``capital`` is spent at once, and the same cash flow follows at the end of each of
    ``lifetime`` years. ``operating`` includes ``depreciation``, which lowers the tax but is not
    paid out. The state is ``price``, in USD/kg.
    """
    check("discount_rate", discount_rate, NonNegative)
    check("tax_rate", tax_rate, ProperFraction)
    check("lifetime", lifetime, Positive)
    annuity = (1 - (1 + discount_rate) ** -lifetime) / discount_rate if discount_rate else lifetime
    yearly = USD / u.year

    b = pyo.Block(concrete=True)
    b.other_income = _itemise(other_income or {}, yearly)
    b.cash_flow = pyo.Expression(expr=u.convert(capital, USD) / (annuity * u.year))
    b.profit_before_tax = pyo.Expression(
        expr=(b.cash_flow - u.convert(depreciation, yearly)) / (1 - tax_rate)
    )
    b.revenue = pyo.Expression(
        expr=b.profit_before_tax + u.convert(operating, yearly) - sum(b.other_income.values())
    )
    b.price = pyo.Var(initialize=1, units=USD / u.kg, doc="Minimum selling price")

    b.break_even = pyo.Constraint(expr=b.price == b.revenue / u.convert(sales, u.kg / u.year))
    return b


def _itemise(items: Mapping[str, Any], units: Any) -> pyo.Expression:
    converted = {name: u.convert(item, units) for name, item in items.items()}
    return pyo.Expression(list(converted), initialize=converted)
