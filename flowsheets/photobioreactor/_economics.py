"""What the plant's units cost and earn, and the selling price that follows."""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units as u

from flowsheets import costing
from flowsheets._smooth import smooth_max, smooth_min
from flowsheets.costing import USD, CostCurve
from flowsheets.photobioreactor._parameters import Parameters

TONNES_PER_YEAR = u.metric_ton / u.year
USD_PER_TONNE = USD / u.metric_ton

# Rounded as in the original simulator, so that its results are reproduced.
M2_PER_ACRE = 4046 * u.m**2 / u.acre
POUNDS_PER_TONNE = 2205 * u.lb / u.metric_ton

# The optimum lies on all three kinks. Rounding them raises its price by 0.005 %.
SURCHARGE_SMOOTHING = 1e-4
LABOUR_SMOOTHING = 1e-3 * u.day
SALES_SMOOTHING = 1e-2 * TONNES_PER_YEAR


def add_economics(m: pyo.ConcreteModel, p: Parameters) -> None:
    """Add the blocks ``capital``, ``operating`` and ``selling`` to a plant that has its units."""
    bags = m.volume / (p.bag_volume * u.m**3)
    m.land = pyo.Expression(expr=bags * p.bag_footprint * u.m**2 / M2_PER_ACRE)
    m.sales = pyo.Expression(
        expr=smooth_min(m.dryer.biomass, p.sales_cap * TONNES_PER_YEAR, SALES_SMOOTHING)
    )

    m.capital = costing.capital_cost(
        _installed_costs(m, p),
        offsites=p.offsites,
        engineering=p.engineering,
        land=p.land_price * USD / u.acre * m.land,
    )
    m.operating = costing.operating_cost(
        _digestion_costs(m, p) | _cultivation_costs(m, p) | _harvest_costs(m, p),
        isbl=m.capital.isbl,
        overhead=p.overhead,
        lifetime=p.lifetime,
    )
    m.selling = costing.minimum_selling_price(
        sales=m.sales,
        capital=m.capital.total,
        operating=m.operating.total,
        depreciation=m.operating.depreciation,
        other_income=_methane_income(m, p),
        discount_rate=p.discount_rate,
        tax_rate=p.tax_rate,
        lifetime=p.lifetime,
    )


def _installed_costs(m: pyo.ConcreteModel, p: Parameters) -> dict[str, Any]:
    def scaled(curve: CostCurve, size: Any, size_units: Any = TONNES_PER_YEAR) -> Any:
        return curve.scaled(size, size_units=size_units, cost_index=p.cost_index)

    digester_index = p.cost_index / p.digester_curve.cost_index
    separator_index = p.cost_index / p.separator_curve.cost_index
    digester_base = digester_index * p.digester_base_cost * USD
    digester = scaled(p.digester_curve, m.digester.feed) + digester_base
    separator_base = separator_index * _separator_log_term(m, p)
    return {
        "digester": digester,
        "separator": scaled(p.separator_curve, m.separator.feed) + separator_base,
        # The original applies the index again, to a digester cost that already has it.
        "generator": digester_index * p.generator_cost_ratio * p.methane_share_burnt * digester,
        "scrubber": scaled(p.scrubber_curve, m.scrubber.feed),
        "reactor": scaled(p.reactor_curve, m.volume, u.m**3),
        "flocculator": scaled(p.flocculator_curve, m.clarifier.biomass),
        "clarifier": scaled(p.clarifier_curve, m.clarifier.biomass),
        "filter": scaled(p.filter_curve, m.filter.concentrate),
        "dryer": scaled(p.dryer_curve, m.dryer.feed),
    }


def _separator_log_term(m: pyo.ConcreteModel, p: Parameters) -> Any:
    hours = 24 * p.operating_days * u.hour / u.year
    capacity = POUNDS_PER_TONNE * m.separator.feed / hours / (u.lb / u.hour)
    return (p.separator_log_slope * pyo.log(capacity) - p.separator_log_offset) * USD


def _digestion_costs(m: pyo.ConcreteModel, p: Parameters) -> dict[str, Any]:
    separator_upkeep = p.separator_upkeep * _separator_log_term(m, p) / u.year
    return {
        "digester": p.digester_upkeep * m.capital.installed["digester"] / u.year,
        "separator": p.separation_cost * USD_PER_TONNE * m.separator.feed + separator_upkeep,
        "co2_removal": p.co2_removal_cost * USD_PER_TONNE * m.scrubber.co2_removed,
        "h2s_removal": p.h2s_removal_cost * USD_PER_TONNE * m.scrubber.feed,
    }


def _cultivation_costs(m: pyo.ConcreteModel, p: Parameters) -> dict[str, Any]:
    per_acre_year = USD / (u.acre * u.year) * m.land
    hectares = u.convert(M2_PER_ACRE * m.land, u.hectare)
    per_hectare_day = USD / (u.hectare * u.day) * hectares * p.operating_days * u.day / u.year

    # Bags with more lit surface than the base design cost more to buy and to mix.
    base = p.bag_lit_area / p.bag_volume / u.m
    extra_surface = m.surface_to_volume / base - 1
    surcharge = smooth_max(1, 1 + p.bag_surcharge * extra_surface, SURCHARGE_SMOOTHING)
    days_short = smooth_max(p.standard_batch_time * u.day - m.batch_time, 0, LABOUR_SMOOTHING)
    return {
        "bags": surcharge * p.bag_cost * per_acre_year,
        "mixing": surcharge * p.mixing_cost * per_hectare_day,
        "inoculum": p.inoculum_cost * per_acre_year,
        "water_delivery": p.water_delivery_cost * per_hectare_day,
        "urea": p.urea_price * USD_PER_TONNE * m.reactor.urea,
        "labour": p.labour_cost * per_acre_year,
        "short_batch_labour": p.short_batch_labour * USD / (u.year * u.day) * days_short,
    }


def _harvest_costs(m: pyo.ConcreteModel, p: Parameters) -> dict[str, Any]:
    return {
        "flocculator": p.flocculation_cost * USD_PER_TONNE * m.clarifier.biomass,
        "clarifier": p.clarification_cost * USD_PER_TONNE * m.clarifier.biomass,
        "filter": p.filtration_cost * USD_PER_TONNE * m.filter.feed,
        "dryer": p.drying_cost * USD_PER_TONNE * m.dryer.water_removed,
    }


def _methane_income(m: pyo.ConcreteModel, p: Parameters) -> dict[str, Any]:
    sold = u.convert(m.generator.exported, u.kg / u.year)
    return {
        "gas": p.gas_price * USD / u.MBtu * p.methane_heating_value * u.MBtu / u.kg * sold,
        "power": p.power_price * USD / u.kWh * m.generator.power,
        "credits": (p.rin_credit + p.lcfs_credit) * USD / u.kg * sold,
    }
