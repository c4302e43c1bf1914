"""The plant's constants. The defaults are those of González and Zavala's simulator."""

from dataclasses import dataclass

from flowsheets._ranges import (
    Fraction,
    NonNegative,
    Positive,
    PositiveFraction,
    ProperFraction,
    check_fields,
)
from flowsheets.costing import CostCurve


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The constants of the plant and its economics. Override any of them by keyword.

    Pass the same object to ``problem`` and ``simulate``: both use the feed and the calendar.
    """

    # Feed and digestion
    manure: Positive = 20832  # t/yr
    operating_days: Positive = 365  # d/yr
    biogas_yield: PositiveFraction = 1 / 21  # t/t manure
    co2_fraction: Fraction = 0.3488  # t/t biogas
    h2s_fraction: Fraction = 0.0024  # t/t biogas
    methane_heating_value: Positive = 35.3 / 716.8  # MMBTU/kg
    methane_share_burnt: Fraction = 1 / 3
    generator_efficiency: Fraction = 0.3
    # t/t digestate: 9.64 t/yr reach the reactors from 19840 t/yr
    phosphorus_yield: PositiveFraction = 0.91 * 1.8e6 / (77245 * 2.2) / 19840
    nitrogen_to_phosphorus: NonNegative = 1.1  # t/t in the liquid

    # Growth, which only the black box knows
    photon_yield: Positive = 2.02e-9  # kg/µmol
    maintenance_demand: Positive = 917.5 / 3.6  # µmol/(kg s)
    photon_efficiency: PositiveFraction = 0.23538
    incident_light: Positive = 350  # µmol/(m² s)
    light_factor: Positive = 1 / 3.11  # scales the incident light
    initial_titer: NonNegative = 0.03  # g/L

    # Bags and harvest
    bag_volume: Positive = 0.355  # m³
    bag_lit_area: Positive = 4.48 * 1.22  # m², in the base design
    bag_footprint: Positive = 5.08  # m² of land
    nitrogen_content: Fraction = 0.05  # t/t biomass
    clarifier_solids: PositiveFraction = 0.016  # t/t slurry
    filter_solids: PositiveFraction = 0.27  # t/t cake

    # Installed cost. A curve is (USD, size, exponent, cost index of the quote).
    cost_index: Positive = 596.2  # of the year in which the plant is built
    digester_curve: CostCurve = CostCurve(937.1, 1, 0.6, 539.1)  # t/yr manure
    digester_base_cost: NonNegative = 75355  # USD, at the curve's index
    generator_cost_ratio: NonNegative = 0.67  # of the digester's cost, if all methane is burnt
    separator_curve: CostCurve = CostCurve(3.75, 1, 1, 556.8)  # t/yr digestate
    separator_log_slope: NonNegative = 1786.9  # USD per ln(lb/h), at the curve's index
    separator_log_offset: NonNegative = 9506.6  # USD taken off, at the curve's index
    scrubber_curve: CostCurve = CostCurve(13.1352e6, 226300, 0.8, 444.2)  # t/yr biogas
    reactor_curve: CostCurve = CostCurve(279, 0.355, 0.6, 556.8)  # m³
    flocculator_curve: CostCurve = CostCurve(114700, 266939, 0.6, 585.7)  # t/yr biomass
    clarifier_curve: CostCurve = CostCurve(2.5e6, 266939, 0.6, 585.7)  # t/yr biomass
    filter_curve: CostCurve = CostCurve(137000, 6482.4, 0.6, 381.8)  # t/yr cake
    dryer_curve: CostCurve = CostCurve(706427, 1891.43, 0.6, 539.1)  # t/yr cake
    offsites: NonNegative = 0.4  # share of ISBL
    engineering: NonNegative = 0.5  # with contingency; share of ISBL and off-sites
    land_price: NonNegative = 5890  # USD/acre

    # Operating cost
    digester_upkeep: NonNegative = 0.096  # share of its installed cost, per year
    separator_upkeep: NonNegative = 0.1  # share of its logarithmic cost term, per year
    separation_cost: NonNegative = 0.488  # USD/t digestate
    co2_removal_cost: NonNegative = 40  # USD/t CO2
    h2s_removal_cost: NonNegative = 66.7  # USD/t biogas
    bag_cost: NonNegative = 5147  # USD/(acre yr)
    mixing_cost: NonNegative = 33.154  # USD/(ha d)
    bag_surcharge: NonNegative = 3  # relative rise of those two per relative rise of lit area
    inoculum_cost: NonNegative = 1590  # USD/(acre yr)
    water_delivery_cost: NonNegative = 0.088  # USD/(ha d)
    urea_price: NonNegative = 500  # USD/t
    flocculation_cost: NonNegative = 100  # USD/t biomass
    clarification_cost: NonNegative = 0.43  # USD/t biomass
    filtration_cost: NonNegative = 0.033  # USD/t slurry
    drying_cost: NonNegative = 19.272  # USD/t water
    labour_cost: NonNegative = 9.34e6 / 2428  # USD/(acre yr)
    standard_batch_time: Positive = 30  # d
    short_batch_labour: NonNegative = 50000  # USD/yr per day under the standard batch time
    overhead: NonNegative = 0.125  # maintenance, fees and overhead; share of ISBL per year

    # Income and finance
    gas_price: NonNegative = 5.84  # USD/MMBTU
    power_price: NonNegative = 0.11  # USD/kWh
    rin_credit: NonNegative = 0.839  # USD/kg methane sold
    lcfs_credit: NonNegative = 0.548  # USD/kg methane sold
    sales_cap: Positive = 175  # t/yr biomass
    discount_rate: NonNegative = 0.15  # per year
    tax_rate: ProperFraction = 0.21
    lifetime: Positive = 10  # yr

    def __post_init__(self) -> None:
        check_fields(self)
        if self.biogas_yield == 1:
            raise ValueError("Parameters.biogas_yield must be below 1, or no digestate is left.")
        if self.co2_fraction + self.h2s_fraction > 1:
            raise ValueError("Parameters.co2_fraction and h2s_fraction must add up to at most 1.")
        if self.clarifier_solids > self.filter_solids:
            raise ValueError(
                "Parameters.clarifier_solids must not exceed filter_solids: a filter adds no water."
            )


DEFAULTS = Parameters()
