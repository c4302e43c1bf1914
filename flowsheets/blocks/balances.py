"""Joining, dividing and recycling streams. The streams are those of ``flowsheets.blocks.gas``."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units as u

from flowsheets._ranges import Fraction, ProperFraction, check
from flowsheets.blocks._streams import inlet_stream, outlet_stream, port
from flowsheets.blocks.ideal_gas import IdealGas, mixture_enthalpy


def mixer(gases: Mapping[str, IdealGas]) -> pyo.Block:
    """Mix a ``side`` stream of ideal gas into the ``feed`` adiabatically, at the feed's pressure.

    The state ``outlet_temperature`` is implicit, and needs a total flow that is not zero.
    Ports: ``inlet``, ``side_inlet`` and ``outlet``, for ``feed``, ``side`` and ``product``.
    """
    b = pyo.Block(concrete=True)
    b.feed, b.side = inlet_stream(gases), inlet_stream(gases)
    b.outlet_temperature = pyo.Var(initialize=300, units=u.K)
    flow = {i: b.feed.flow[i] + b.side.flow[i] for i in gases}
    b.product = outlet_stream(flow, b.outlet_temperature, b.feed.pressure)

    feed, side, product = (
        mixture_enthalpy(gases, s.flow, s.temperature) / sum(flow.values())
        for s in (b.feed, b.side, b.product)
    )
    b.energy_balance = pyo.Constraint(expr=product == feed + side)

    b.inlet, b.side_inlet, b.outlet = port(b.feed), port(b.side), port(b.product)
    return b


def splitter(species: Iterable[str], *, side_share: Any) -> pyo.Block:
    """Draw ``side_share`` of the ``feed``, a number or an expression, into a ``side`` stream.

    Ports: ``inlet``, ``side_outlet`` and ``outlet``, for ``feed``, ``side`` and ``product``.
    """
    if isinstance(side_share, Real):
        check("side_share", side_share, Fraction)
    b = pyo.Block(concrete=True)
    b.feed = inlet_stream(species)
    b.side, b.product = (
        outlet_stream(
            {i: share * flow for i, flow in b.feed.flow.items()},
            b.feed.temperature,
            b.feed.pressure,
        )
        for share in (side_share, 1 - side_share)
    )

    b.inlet, b.side_outlet, b.outlet = port(b.feed), port(b.side), port(b.product)
    return b


def recycle_loop(
    stoichiometry: Mapping[str, float],
    *,
    key: str,
    conversion: Any,
    purge_share: Mapping[str, Any],
    recycle_share: Any,
    temperature: Any,
    pressure: Any,
) -> pyo.Block:
    """The overall balance round a reactor, a separator and a recycle, whatever is inside them.

    ``conversion`` is the share of the fresh reactant ``key`` that reacts. Of each species that
    leaves the loop, its ``purge_share`` is in the ``purge`` and the rest in the ``product``.
    ``recycle_share`` of the separator's vapour is the ``recycle``, which is given out so that its
    compressor and heater can be sized; it is not connected back. All three streams are at the
    separator's ``temperature`` and ``pressure``. Each reactant, say A, is fed pure as ``feed_A``.
    Ports: ``inlet_A`` and so on; ``product_outlet``, ``purge_outlet`` and ``recycle_outlet``.
    """
    reactants = [i for i, coefficient in stoichiometry.items() if coefficient < 0]
    if key not in reactants:
        raise ValueError(f"key must be one of the reactants {reactants}, not {key!r}.")
    if set(purge_share) != set(stoichiometry):
        raise ValueError(
            f"purge_share must hold the species {list(stoichiometry)}, not {list(purge_share)}."
        )
    if isinstance(recycle_share, Real):
        check("recycle_share", recycle_share, ProperFraction)

    b = pyo.Block(concrete=True)
    fresh = {}
    for i in reactants:
        feed = inlet_stream([i])
        b.add_component(f"feed_{i}", feed)
        b.add_component(f"inlet_{i}", port(feed))
        fresh[i] = feed.flow[i]

    b.extent = pyo.Expression(expr=conversion * fresh[key] / -stoichiometry[key])
    leaving = {i: fresh.get(i, 0) + nu * b.extent for i, nu in stoichiometry.items()}
    purge = {i: purge_share[i] * flow for i, flow in leaving.items()}
    product = {i: flow - purge[i] for i, flow in leaving.items()}
    recycle = {i: flow * recycle_share / (1 - recycle_share) for i, flow in purge.items()}

    b.purge, b.product, b.recycle = (
        outlet_stream(flow, temperature, pressure) for flow in (purge, product, recycle)
    )
    b.purge_outlet, b.product_outlet = port(b.purge), port(b.product)
    b.recycle_outlet = port(b.recycle)
    return b
