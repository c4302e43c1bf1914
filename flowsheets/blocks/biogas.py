"""Anaerobic digestion, and the treatment of its gas and its digestate. Flows are in t/yr."""

import pyomo.environ as pyo
from pyomo.environ import units as u
from pyomo.network import Port

from flowsheets.blocks._streams import mass_flow

KWH_PER_MMBTU = 1e6 / 3412 * u.kWh / u.MBtu


def digester(*, biogas_yield: float) -> pyo.Block:
    """Turn the share ``biogas_yield`` of the feed's mass into biogas.

    Ports: ``inlet``, ``gas_outlet`` and ``digestate_outlet``, each with ``flow``.
    """
    b = pyo.Block(concrete=True)
    b.feed = mass_flow("Manure")
    b.biogas = mass_flow("Raw biogas")
    b.digestate = mass_flow("Digestate")

    b.gas_production = pyo.Constraint(expr=b.biogas == biogas_yield * b.feed)
    b.mass_balance = pyo.Constraint(expr=b.digestate == b.feed - b.biogas)

    b.inlet = Port(initialize={"flow": b.feed})
    b.gas_outlet = Port(initialize={"flow": b.biogas})
    b.digestate_outlet = Port(initialize={"flow": b.digestate})
    return b


def gas_scrubber(*, co2_fraction: float, h2s_fraction: float) -> pyo.Block:
    """Remove all CO2 and H2S, given as mass fractions of the biogas, and leave methane.

    Ports: ``inlet`` and ``outlet``, each with ``flow``.
    """
    b = pyo.Block(concrete=True)
    b.feed = mass_flow("Raw biogas")
    b.methane = mass_flow("Scrubbed gas")
    b.co2_removed = pyo.Expression(expr=co2_fraction * b.feed)
    b.h2s_removed = pyo.Expression(expr=h2s_fraction * b.feed)

    b.mass_balance = pyo.Constraint(expr=b.methane == b.feed - b.co2_removed - b.h2s_removed)

    b.inlet = Port(initialize={"flow": b.feed})
    b.outlet = Port(initialize={"flow": b.methane})
    return b


def generator(*, share_burnt: float, efficiency: float, heating_value: float) -> pyo.Block:
    """Burn a share of the methane for ``power`` (kWh/yr) and export the rest.

    ``heating_value`` is in MMBTU/kg. Ports: ``inlet`` and ``outlet``, each with ``flow``.
    """
    b = pyo.Block(concrete=True)
    b.feed = mass_flow("Methane")
    b.exported = mass_flow("Methane that is not burnt")
    b.burnt = pyo.Expression(expr=share_burnt * b.feed)

    b.mass_balance = pyo.Constraint(expr=b.exported == b.feed - b.burnt)

    heat = heating_value * u.MBtu / u.kg * u.convert(b.burnt, u.kg / u.year)
    b.power = pyo.Expression(expr=efficiency * KWH_PER_MMBTU * heat)

    b.inlet = Port(initialize={"flow": b.feed})
    b.outlet = Port(initialize={"flow": b.exported})
    return b


def solids_separator(*, phosphorus_yield: float, nitrogen_to_phosphorus: float) -> pyo.Block:
    """Take the solids out of digestate. The liquid is described by its nutrients alone.

    ``phosphorus_yield`` is the phosphorus left in the liquid per mass of digestate.
    Ports: ``inlet`` with ``flow``; ``outlet`` with ``phosphorus`` and ``nitrogen``.
    """
    b = pyo.Block(concrete=True)
    b.feed = mass_flow("Digestate")
    b.phosphorus = pyo.Expression(expr=phosphorus_yield * b.feed)
    b.nitrogen = pyo.Expression(expr=nitrogen_to_phosphorus * b.phosphorus)

    b.inlet = Port(initialize={"flow": b.feed})
    b.outlet = Port(initialize={"phosphorus": b.phosphorus, "nitrogen": b.nitrogen})
    return b
