"""A reactor, a flash and a recycle that make C from A and B.

The first case study of González and Zavala's BOIS paper. The reactor and the flash, with the loop
closed, are the black box, and the objective is the net operating cost, in USD/h.
"""

from flowsheets.reactor_flash._equilibrium import simulate
from flowsheets.reactor_flash._parameters import Parameters
from flowsheets.reactor_flash._plant import build_model, problem

__all__ = ["Parameters", "build_model", "problem", "simulate"]
