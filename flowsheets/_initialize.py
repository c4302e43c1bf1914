"""Starting values that satisfy a flowsheet's equations."""

from collections.abc import Sequence

import pyomo.environ as pyo
from pyomo.contrib.incidence_analysis import solve_strongly_connected_components
from pyomo.util.subsystems import TemporarySubsystemManager


def initialize_states(model: pyo.Block, known: Sequence[pyo.Var] = ()) -> None:
    """Solve a flowsheet without loops, one equation at a time, with ``known`` held constant."""
    with TemporarySubsystemManager(to_fix=list(known)):
        solve_strongly_connected_components(model)
