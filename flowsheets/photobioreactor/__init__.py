"""A biofertiliser plant that grows cyanobacteria on digested dairy manure.

The second case study of González and Zavala's BOIS paper. The photobioreactor is the black box,
and the objective is the minimum selling price of the dried biomass, in USD/kg.
"""

from flowsheets.photobioreactor._growth import simulate
from flowsheets.photobioreactor._parameters import Parameters
from flowsheets.photobioreactor._plant import build_model, problem

__all__ = ["Parameters", "build_model", "problem", "simulate"]
