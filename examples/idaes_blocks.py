"""Our compressors and heater against IDAES's, with the same ideal-gas heat capacities.

Run it with `python -m examples.idaes_blocks`. The differences that it prints have three causes:

- Our blocks round the gas constant to 8.314 J/(mol K), and IDAES has 8.314462618. Duty and power
  are proportional to it, so ours are 0.0056 % lower. It cancels out of the temperatures.
- `fitted_compressor` describes real nitrogen at 150 to 450 bar, which takes up more room than an
  ideal gas, and so needs more work to compress.
- Our `power` is the motor's and IDAES's `work_mechanical` the shaft's. Here the motor is lossless.
"""

import logging
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.unit_models import Compressor, Heater
from pyomo.environ import units as u

from examples.idaes_gas import GASES, ideal_gas_package
from flowsheets import blocks
from flowsheets.reactor_flash import Parameters

MIXTURE = {"N2": 900.0, "H2": 2700.0, "NH3": 180.0}  # kmol/h
NITROGEN = {"N2": 1000.0}  # kmol/h
INLET_TEMPERATURE, HEATED = 323, 843  # K
INLET_PRESSURE, COMPRESSED = 150, 350  # bar
EFFICIENCY = 0.75


def solved_by_us(block: Any, feed: dict[str, float]) -> Any:
    m = pyo.ConcreteModel()
    m.unit = block
    for species, flow in feed.items():
        block.feed.flow[species].fix(flow)
    block.feed.temperature.fix(INLET_TEMPERATURE)
    block.feed.pressure.fix(INLET_PRESSURE)
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    return m


def solved_by_idaes(kind: Any, feed: dict[str, float]) -> Any:
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.gas = ideal_gas_package({species: GASES[species] for species in feed})
    m.fs.unit = unit = kind(property_package=m.fs.gas)
    for species, flow in feed.items():
        unit.inlet.flow_mol_phase_comp[0, "Vap", species].fix(flow * u.kmol / u.hour)
    unit.inlet.temperature.fix(INLET_TEMPERATURE)
    unit.inlet.pressure.fix(INLET_PRESSURE * u.bar)
    if kind is Heater:
        unit.outlet.temperature.fix(HEATED)
    else:
        unit.ratioP.fix(COMPRESSED / INLET_PRESSURE)
        unit.efficiency_isentropic.fix(EFFICIENCY)
    unit.initialize(solver="greybox_ipopt", outlvl=logging.WARNING)
    return m


def main() -> pd.DataFrame:
    ours = solved_by_us(blocks.heater(GASES, outlet_temperature=HEATED * u.K), MIXTURE)
    theirs = solved_by_idaes(Heater, MIXTURE)
    duties = ours.unit.duty, theirs.fs.unit.heat_duty[0]
    rows = {("heater", "duty, kW"): [pyo.value(u.convert(duty, u.kW)) for duty in duties]}

    task = {"outlet_pressure": COMPRESSED * u.bar, "efficiency": EFFICIENCY}
    fitted = blocks.fitted_compressor(NITROGEN, fit=Parameters().compressor_A, **task)
    for name, block, feed in (
        ("isentropic_compressor", blocks.isentropic_compressor(GASES, **task), MIXTURE),
        ("fitted_compressor", fitted, NITROGEN),
    ):
        ours, theirs = solved_by_us(block, feed), solved_by_idaes(Compressor, feed)
        powers = ours.unit.power, theirs.fs.unit.work_mechanical[0]
        temperatures = ours.unit.product.temperature, theirs.fs.unit.outlet.temperature[0]
        rows[name, "power, kW"] = [pyo.value(u.convert(power, u.kW)) for power in powers]
        rows[name, "outlet, K"] = [pyo.value(temperature) for temperature in temperatures]

    table = pd.DataFrame(rows, index=["ours", "IDAES"]).T
    table["difference, %"] = 100 * (table["ours"] / table["IDAES"] - 1)
    print(table.to_string(float_format="{:.4f}".format))
    return table


if __name__ == "__main__":
    main()
