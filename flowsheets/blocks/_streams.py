"""Mass flows, as the bioprocess blocks measure them."""

import pyomo.environ as pyo

TONNES_PER_YEAR = pyo.units.metric_ton / pyo.units.year


def mass_flow(doc: str) -> pyo.Var:
    """A flow in t/yr. It has no bounds, because a bound on a state is a constraint."""
    return pyo.Var(initialize=1, units=TONNES_PER_YEAR, doc=doc)
