"""Unit operations. Each function returns a Pyomo Block with Ports, to attach to a model.

A block is square once its inlets are fixed or connected by Arcs. Blocks hold balances only:
prices belong to the flowsheet that uses them.
"""

from flowsheets.blocks.balances import mixer, recycle_loop, splitter
from flowsheets.blocks.biogas import digester, gas_scrubber, generator, solids_separator
from flowsheets.blocks.biomass import bag_photobioreactor, dryer, thickener
from flowsheets.blocks.gas import CompressorFit, fitted_compressor, heater, isentropic_compressor
from flowsheets.blocks.ideal_gas import IdealGas

__all__ = [
    "CompressorFit",
    "IdealGas",
    "bag_photobioreactor",
    "digester",
    "dryer",
    "fitted_compressor",
    "gas_scrubber",
    "generator",
    "heater",
    "isentropic_compressor",
    "mixer",
    "recycle_loop",
    "solids_separator",
    "splitter",
    "thickener",
]
