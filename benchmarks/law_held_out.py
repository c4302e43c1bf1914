"""A unit with unknown laws that is not to be run or read while the search is tuned."""

from collections.abc import Sequence

import pyomo.environ as pyo

from benchmarks.law_problems import TrueLaw, Unit, Value, arrhenius, frame
from benchmarks.problems import Point


def dryer() -> Unit:
    """A belt carries wet food through three zones of hot air, on 24 semi-implicit steps.

    The drying coefficient and the rate at which a vitamin is lost are unknown laws. A run reads
    the product's moisture, vitamin and temperature. The limit on the moisture is active.
    """
    zones, steps = range(1, 4), range(1, 25)
    fed = [1.5, 300.0, 1.0]  # kg of water for each kg of solid, K, share of the vitamin
    bound_water, latent_heat = 0.04, 2350  # kg/kg, kJ/kg

    def drying(moisture: Value, T: Value, speed: Value) -> dict[str, Value]:
        """1/h: diffusion through a solid that shrinks, in series with the air's film."""
        inside = 2.4 * arrhenius(3200, T, 330) * (0.3 + moisture / (0.5 + moisture))
        film = 5 * speed**0.6 * arrhenius(4500, T, 330)
        return {"k": 1 / (1 / inside + 1 / film)}

    def spoiling(moisture: Value, T: Value) -> dict[str, Value]:
        """1/h: fastest when half dry, where the solutes are concentrated and still mobile."""
        mobility = 0.15 + 3 * moisture**2 / (0.1 + moisture**2) / (1 + 2 * moisture)
        return {"k": 0.05 * arrhenius(7500, T, 330) * mobility}

    def advance(
        now: Sequence[Value], k_dry: Value, k_spoil: Value, air: Value, speed: Value, dt: Value
    ) -> list[Value]:
        moisture, T, vitamin = now
        drier = (moisture + dt * k_dry * bound_water) / (1 + dt * k_dry)
        capacity, transfer = 1.5 + 4.2 * moisture, dt * 75 * speed**0.5  # kJ/(kg K)
        evaporation = latent_heat * (moisture - drier)
        T = (capacity * T + transfer * air - evaporation) / (capacity + transfer)
        return [drier, T, vitamin / (1 + dt * k_spoil)]

    def zone(n: int) -> int:
        return 1 + (n - 1) * len(zones) // len(steps)

    m = frame(speed=(0.5, 4), hours=(0.8, 4))
    m.air = pyo.Var(zones, bounds=(320, 395))
    m.moisture = pyo.Var(steps, bounds=(0, None), initialize=0.5)
    m.T = pyo.Var(steps, bounds=(250, 400), initialize=325)
    m.vitamin = pyo.Var(steps, bounds=(0, 1), initialize=0.8)
    m.k_dry = pyo.Var(steps, bounds=(0, None), initialize=1)
    m.k_spoil = pyo.Var(steps, bounds=(0, None), initialize=0.1)
    state = {0: fed} | {n: [m.moisture[n], m.T[n], m.vitamin[n]] for n in steps}
    m.moisture_before = pyo.Expression(steps, rule=lambda _, n: state[n - 1][0])
    m.T_before = pyo.Expression(steps, rule=lambda _, n: state[n - 1][1])
    for n in steps:
        dt = m.hours / len(steps)
        after = advance(state[n - 1], m.k_dry[n], m.k_spoil[n], m.air[zone(n)], m.speed, dt)
        for variable, value in zip(state[n], after, strict=True):
            m.balance.add(variable == value)
    moisture, T, vitamin = state[steps[-1]]
    m.limit.add(10 * moisture <= 1.2)
    heating = 0.03 * m.speed * sum(air - 295 for air in m.air.values()) / len(zones)
    costs = m.hours * (8 + heating + 0.1 * m.speed**3) + 20
    m.goal = pyo.Objective(expr=100 * vitamin - costs, sense=pyo.maximize)
    solid = {"moisture": m.moisture_before, "T": m.T_before}
    laws = [
        TrueLaw("drying", solid | {"speed": m.speed}, {"k": m.k_dry}, drying),
        TrueLaw("spoiling", solid, {"k": m.k_spoil}, spoiling),
    ]
    for law in laws:
        law.write_into(m.truth)

    def run(x: Point) -> Point:
        now, states = fed, {}
        for n in steps:
            rates = drying(*now[:2], x["speed"])["k"], spoiling(*now[:2])["k"]
            now = advance(now, *rates, x[f"air[{zone(n)}]"], x["speed"], x["hours"] / len(steps))
            states |= {variable.name: value for variable, value in zip(state[n], now, strict=True)}
        return states

    decisions = [m.air, m.speed, m.hours]
    return Unit(m, decisions, [moisture, vitamin, T], [moisture, vitamin], run, 46.632208, laws)


HELD_OUT = {"dryer": dryer}
