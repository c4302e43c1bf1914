"""Streams: mass flows for the bioprocess blocks, and molar flows by species for the gas blocks."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units as u
from pyomo.network import Port

TONNES_PER_YEAR = u.metric_ton / u.year
KMOL_PER_HOUR = u.kmol / u.hour


def mass_flow(doc: str) -> pyo.Var:
    """A flow in t/yr. It has no bounds, because a bound on a state is a constraint."""
    return pyo.Var(initialize=1, units=TONNES_PER_YEAR, doc=doc)


def inlet_stream(species: Iterable[str]) -> pyo.Block:
    """A stream of Vars, for the user to fix or an Arc to determine."""
    names = list(species)
    if not names:
        raise ValueError("a stream has no species. Name at least one.")
    s = pyo.Block(concrete=True)
    s.flow = pyo.Var(names, initialize=1, units=KMOL_PER_HOUR)
    s.temperature = pyo.Var(initialize=300, units=u.K)
    s.pressure = pyo.Var(initialize=1, units=u.bar)
    return s


def outlet_stream(flow: Mapping[str, Any], temperature: Any, pressure: Any) -> pyo.Block:
    """A stream of Expressions, which adds no states."""
    s = pyo.Block(concrete=True)
    s.flow = pyo.Expression(list(flow), initialize={i: flow[i] for i in flow})
    s.temperature = pyo.Expression(expr=u.convert(temperature, u.K))
    s.pressure = pyo.Expression(expr=u.convert(pressure, u.bar))
    return s


def port(stream: pyo.Block) -> Port:
    members = ("flow", "temperature", "pressure")
    return Port(initialize={name: stream.component(name) for name in members})
