"""Unit operations. Each function returns a Pyomo Block with Ports, to attach to a model.

A block is square once its inlets are fixed or connected by Arcs. Blocks hold balances only:
prices belong to the flowsheet that uses them.
"""

from flowsheets.blocks.biogas import digester, gas_scrubber, generator, solids_separator
from flowsheets.blocks.biomass import bag_photobioreactor, dryer, thickener

__all__ = [
    "bag_photobioreactor",
    "digester",
    "dryer",
    "gas_scrubber",
    "generator",
    "solids_separator",
    "thickener",
]
