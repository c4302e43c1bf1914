"""Ideal-gas properties for IDAES, made from the `IdealGas` records that our own blocks use."""

from collections.abc import Mapping
from typing import Any

from idaes.core import Component, VaporPhase
from idaes.core.util.constants import Constants
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.eos.ideal import Ideal
from idaes.models.properties.modular_properties.pure import NIST
from idaes.models.properties.modular_properties.state_definitions import FpcTP
from pyomo.environ import units as u
from pyomo.environ import value

from flowsheets.blocks import IdealGas
from flowsheets.reactor_flash import Parameters

R = value(Constants.gas_constant)  # J/(mol K)
BASE_UNITS = {"time": u.s, "length": u.m, "mass": u.kg, "amount": u.mol, "temperature": u.K}
GASES = dict(zip(("N2", "H2", "NH3"), Parameters().gases.values(), strict=True))


def ideal_gas_package(gases: Mapping[str, IdealGas]) -> Any:
    """The state is `flow_mol_phase_comp` (mol/s), `temperature` (K) and `pressure` (Pa)."""
    return GenericParameterBlock(
        components={name: _component(gas) for name, gas in gases.items()},
        phases={"Vap": {"type": VaporPhase, "equation_of_state": Ideal}},
        base_units=BASE_UNITS,
        state_definition=FpcTP,
        state_bounds={
            "flow_mol_phase_comp": (0, 1, 1e5, u.mol / u.s),
            "temperature": (100, 400, 2000, u.K),
            "pressure": (1e4, 1e6, 1e8, u.Pa),
        },
        pressure_ref=(1e5, u.Pa),
        temperature_ref=(298.15, u.K),
    )


def _component(gas: IdealGas) -> dict[str, Any]:
    # Shomate's form, Cp = A + B t + C t² + D t³ + E / t² with t in kK, contains ours.
    shomate = {"A": R * gas.alpha, "B": R * gas.beta * 1e3, "E": R * gas.zeta / 1e6}
    t = 0.29815  # F makes the enthalpy zero here, where heats of reaction are given
    shomate["F"] = -(shomate["A"] * t + shomate["B"] * t**2 / 2 - shomate["E"] / t)
    return {
        "type": Component,
        "enth_mol_ig_comp": NIST,
        "entr_mol_ig_comp": NIST,
        "parameter_data": {"cp_mol_ig_comp_coeff": dict.fromkeys("ABCDEFGH", 0.0) | shomate},
    }
