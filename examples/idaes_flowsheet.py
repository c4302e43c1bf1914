"""An IDAES flowsheet whose reactor is a black box, optimised by BOIS.

    feed -> compressor -> heater -> adiabatic reactor -> cooler -> product

The gas is nitrogen and hydrogen, and makes ammonia. The kinetics and the prices are invented.
Run it with `python -m examples.idaes_flowsheet`.
"""

import logging
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.modular_properties import GenericReactionParameterBlock
from idaes.models.properties.modular_properties.reactions.dh_rxn import constant_dh_rxn
from idaes.models.unit_models import Compressor, Heater, StoichiometricReactor
from pyomo.environ import units as u
from pyomo.network import Arc

import greybox_bo as gbo
from examples.idaes_gas import BASE_UNITS, GASES, ideal_gas_package

FEED = {"N2": 100.0, "H2": 300.0, "NH3": 1.0}  # mol/s
HOTTEST = 860  # K: the catalyst sinters above this
AMMONIA_PRICE = 30.0  # USD/h for each mol/s
POWER_PRICE, HEAT_PRICE, COOLING_PRICE = 2e-4, 4e-5, 5e-6  # USD/h for each W
CATALYST_PRICE = 15.0  # USD/h for each m³


def conversion(temperature: Any, pressure: Any, catalyst: Any) -> Any:
    """Of nitrogen, from the inlet's K and Pa and the bed's m³. BOIS never sees this formula."""
    equilibrium = 0.6 * pyo.exp(5500 * (1 / temperature - 1 / 700)) * pressure / 2e7
    rate = 0.2 * pyo.exp(9000 * (1 / 700 - 1 / temperature)) * pyo.sqrt(pressure / 2e7)
    return equilibrium / (1 + equilibrium) * (1 - pyo.exp(-rate * catalyst))


def simulate(x: dict[str, float]) -> dict[str, float]:
    """Stands for the slow simulator or the experiment."""
    return {"fs.conversion": conversion(x["fs.temperature"], x["fs.pressure"], x["fs.catalyst"])}


def build_model() -> pyo.ConcreteModel:
    """The flowsheet, initialised, with its decisions and the conversion fixed at a guess."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.gas = ideal_gas_package(GASES)
    synthesis = {
        "stoichiometry": {("Vap", "N2"): -1, ("Vap", "H2"): -3, ("Vap", "NH3"): 2},
        "heat_of_reaction": constant_dh_rxn,
        "parameter_data": {"dh_rxn_ref": (-92e3, u.J / u.mol)},
    }
    fs.chemistry = GenericReactionParameterBlock(
        property_package=fs.gas, base_units=BASE_UNITS, rate_reactions={"synthesis": synthesis}
    )
    fs.compressor = Compressor(property_package=fs.gas)
    fs.heater = Heater(property_package=fs.gas)
    fs.reactor = StoichiometricReactor(
        property_package=fs.gas, reaction_package=fs.chemistry, has_heat_of_reaction=True
    )
    fs.cooler = Heater(property_package=fs.gas)
    fs.compressed = Arc(source=fs.compressor.outlet, destination=fs.heater.inlet)
    fs.heated = Arc(source=fs.heater.outlet, destination=fs.reactor.inlet)
    fs.reacted = Arc(source=fs.reactor.outlet, destination=fs.cooler.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    for species, flow in FEED.items():
        fs.compressor.inlet.flow_mol_phase_comp[0, "Vap", species].fix(flow)
    fs.compressor.inlet.temperature.fix(300)
    fs.compressor.inlet.pressure.fix(5e6)
    fs.compressor.efficiency_isentropic.fix(0.8)
    fs.cooler.outlet.temperature.fix(320)

    fs.temperature = pyo.Var(bounds=(580, 780), units=u.K)
    fs.pressure = pyo.Var(bounds=(1e7, 4e7), units=u.Pa)
    fs.catalyst = pyo.Var(bounds=(2, 30), units=u.m**3)
    fs.conversion = pyo.Var(bounds=(0, 1))
    for variable, guess in zip(decisions(m) + [fs.conversion], (700, 2e7, 10, 0.2), strict=True):
        variable.fix(guess)
    fs.compressor.target = pyo.Constraint(expr=fs.compressor.outlet.pressure[0] == fs.pressure)
    fs.heater.target = pyo.Constraint(expr=fs.heater.outlet.temperature[0] == fs.temperature)
    nitrogen = fs.reactor.inlet.flow_mol_phase_comp[0, "Vap", "N2"]
    fs.reactor.extent = pyo.Constraint(
        expr=fs.reactor.rate_reaction_extent[0, "synthesis"] == fs.conversion * nitrogen
    )

    for unit, arc in ((fs.compressor, fs.compressed), (fs.heater, fs.heated)):
        unit.initialize(solver="greybox_ipopt", outlvl=logging.WARNING)
        propagate_state(arc)
    fs.reactor.initialize(solver="greybox_ipopt", outlvl=logging.WARNING)
    propagate_state(fs.reacted)
    fs.cooler.initialize(solver="greybox_ipopt", outlvl=logging.WARNING)

    fs.sintering = pyo.Constraint(expr=fs.reactor.outlet.temperature[0] <= HOTTEST * u.K)
    made = fs.cooler.outlet.flow_mol_phase_comp[0, "Vap", "NH3"] * u.s / u.mol - FEED["NH3"]
    fs.profit = pyo.Objective(
        expr=AMMONIA_PRICE * made
        - POWER_PRICE * fs.compressor.work_mechanical[0] / u.W
        - HEAT_PRICE * fs.heater.heat_duty[0] / u.W
        + COOLING_PRICE * fs.cooler.heat_duty[0] / u.W
        - CATALYST_PRICE * fs.catalyst / u.m**3,
        sense=pyo.maximize,
    )
    return m


def decisions(m: pyo.ConcreteModel) -> list[pyo.Var]:
    return [m.fs.temperature, m.fs.pressure, m.fs.catalyst]


def true_optimum(model: pyo.ConcreteModel) -> float:
    """The best profit of a copy of the model with the true reactor written in."""
    m = model.clone()
    for variable in [*decisions(m), m.fs.conversion]:
        variable.unfix()
    plain = [variable / variable.get_units() for variable in decisions(m)]
    m.fs.kinetics = pyo.Constraint(expr=m.fs.conversion == conversion(*plain))
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    return pyo.value(m.fs.profit)


def main(seed: int = 0, budget: int = 30) -> tuple[float, float]:
    m = build_model()
    optimum = true_optimum(m)
    study = gbo.Study(gbo.Problem(m, decisions(m), [m.fs.conversion]), seed=seed)
    study.optimize(simulate, budget)
    study.load_best(m)
    m.fs.reactor.report()
    profit = pyo.value(m.fs.profit)
    print(f"BOIS: {profit:.2f} USD/h in {budget} evaluations. True optimum: {optimum:.2f} USD/h")
    return profit, optimum


if __name__ == "__main__":
    main()
