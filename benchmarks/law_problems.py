"""Units whose balances are known and whose laws or constants are not.

A run reads states, such as the outlet, and never a law's own value. Each unit can be declared with
its laws, or as a black box: the outlet as functions of all decisions. Each model holds its true
laws in `truth`, which both declarations deactivate.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import brentq, root

import greybox_bo as gbo
from benchmarks.problems import Point

Model = Any  # a Pyomo model
Component = Any  # a Var or an Expression: scalar, indexed, or a list of members
Value = Any  # a number, or a Pyomo expression
Simulate = Callable[[Point], Point]

LIMIT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class TrueLaw:
    """The arguments of a `gbo.Law`, and the function that it is to learn."""

    name: str
    inputs: Mapping[str, Component]
    outputs: Mapping[str, Component]
    function: Callable[..., dict[str, Value]]  # takes and returns the short names

    def sites(self) -> list[tuple[dict[str, Component], dict[str, Component]]]:
        """The inputs and the outputs at each site."""

        def member(component: Component, position: int, index: Any) -> Component:
            if isinstance(component, list):
                return component[position]
            return component[index] if component.is_indexed() else component

        return [
            (
                {name: member(part, *place) for name, part in self.inputs.items()},
                {name: member(part, *place) for name, part in self.outputs.items()},
            )
            for place in enumerate(next(iter(self.outputs.values())))
        ]

    def write_into(self, equations: pyo.ConstraintList) -> None:
        for inputs, outputs in self.sites():
            for name, value in self.function(**inputs).items():
                equations.add(outputs[name] == value)


@dataclass(frozen=True)
class Unit:
    """A model with the objective `goal`, the inequalities `limit` and the equations `truth`.

    A declaration changes the model, so build a new unit for each.
    """

    model: Model
    decisions: list[Component]
    measured: list[Component]
    outlet: list[Component]  # what the objective and the limits need of `measured`
    run: Simulate  # the true unit's states by name, without Pyomo
    optimum: float
    laws: Sequence[TrueLaw] = ()
    constants: Sequence[Component] = ()

    def with_laws(self) -> tuple[gbo.Problem, Simulate]:
        self.model.truth.deactivate()
        unknowns = [gbo.Law(law.name, law.inputs, law.outputs) for law in self.laws]
        unknowns += [gbo.Parameter(constant) for constant in self.constants]
        problem = gbo.Problem(self.model, self.decisions, unknowns, measured=self.measured)
        return problem, partial(self._read, self.measured)

    def as_black_box(self) -> tuple[gbo.Problem, Simulate]:
        for constraint in self.model.component_objects(pyo.Constraint):
            if constraint is not self.model.limit:
                constraint.deactivate()
        problem = gbo.Problem(self.model, self.decisions, self.outlet)
        return problem, partial(self._read, self.outlet)

    def at(self, x: Point) -> Model:
        """A copy of the model that holds these decisions and the true states."""
        m = self.model.clone()
        for name, value in (self.run(x) | x).items():
            m.find_component(name).set_value(value, skip_validation=True)
        return m

    def regret(self, x: Point) -> float:
        """The true relative regret; infinite where a limit is broken."""
        m = self.at(x)
        if any(limit.slack() < -LIMIT_TOLERANCE for limit in m.limit.values()):
            return math.inf
        return m.goal.sense * (m.goal() - self.optimum) / abs(self.optimum)

    def law_inputs(self, x: Point) -> dict[str, pd.DataFrame]:
        """For each law, its true inputs by their short names, with a row for each site."""
        m = self.at(x)
        return {
            law.name: pd.DataFrame(
                {name: pyo.value(m.find_component(part)) for name, part in inputs.items()}
                for inputs, _ in law.sites()
            )
            for law in self.laws
        }

    def _read(self, variables: list[Component], x: Point) -> Point:
        states = self.run(x)
        return {variable.name: float(states[variable.name]) for variable in variables}


def frame(**box: tuple[float, float]) -> Model:
    """A model with these scalar decisions, and empty lists of constraints."""
    m = pyo.ConcreteModel()
    m.balance, m.truth, m.limit = pyo.ConstraintList(), pyo.ConstraintList(), pyo.ConstraintList()
    for name, bounds in box.items():
        m.add_component(name, pyo.Var(bounds=bounds))
    return m


def arrhenius(activation: Value, kelvin: Value, reference: float) -> Value:
    return pyo.exp(-activation * (1 / kelvin - 1 / reference))


def snar() -> Unit:
    """SnAr with its rate equations known. Four constants and four activation energies are not."""
    true = [(34.74, 33.3), (1.62, 35.3), (0.519, 38.9), (0.978, 44.8)]  # L/(mol min), kJ/mol

    def advance(now: Sequence[Value], constants: Any, celsius: Value, dt: Value) -> list[Value]:
        substrate, amine, product, isomer = now
        k = [k0 * arrhenius(E / 8.314e-3, celsius + 273.15, 363.15) for k0, E in constants]
        amine = amine / (1 + dt * ((k[0] + k[1]) * substrate + k[2] * product + k[3] * isomer))
        substrate = substrate / (1 + dt * (k[0] + k[1]) * amine)
        product = (product + dt * k[0] * substrate * amine) / (1 + dt * k[2] * amine)
        isomer = (isomer + dt * k[1] * substrate * amine) / (1 + dt * k[3] * amine)
        return [substrate, amine, product, isomer]

    m = frame(minutes=(0.5, 2), equivalents=(1, 5), feed=(0.1, 0.5), celsius=(30, 120))
    steps = range(1, 41)
    m.k0 = pyo.Var(range(4), bounds=(0.01, 1000), initialize=dict(enumerate((10, 1, 1, 1))))
    m.energy = pyo.Var(range(4), bounds=(0, 100), initialize=20)
    m.c = pyo.Var(steps, range(4), bounds=(0, None), initialize=0.1)
    m.product = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.left = pyo.Var(bounds=(0, 1), initialize=0.1)
    constants = list(zip(m.k0.values(), m.energy.values(), strict=True))
    now = [m.feed, m.equivalents * m.feed, 0, 0]
    for n in steps:
        dt = m.minutes * (2 * n - 1) / 1600
        for j, value in enumerate(advance(now, constants, m.celsius, dt)):
            m.balance.add(m.c[n, j] == value)
        now = [m.c[n, j] for j in range(4)]
    m.balance.add(m.product * m.feed == now[2])
    m.balance.add(m.left * m.feed == now[0])
    for j, (k0, energy) in enumerate(true):
        m.truth.add(m.k0[j] == k0)
        m.truth.add(m.energy[j] == energy)
    running = 4 * m.equivalents + (0.8 + 1.5 * m.minutes) / m.feed + 0.03 * (m.celsius - 30)
    m.goal = pyo.Objective(expr=(20 + running + 15 * m.left) / (m.product + 0.01))

    def run(x: Point) -> Point:
        now, states = [x["feed"], x["equivalents"] * x["feed"], 0.0, 0.0], {}
        for n in steps:
            now = advance(now, true, x["celsius"], x["minutes"] * (2 * n - 1) / 1600)
            states |= {f"c[{n},{j}]": value for j, value in enumerate(now)}
        return states | {"product": now[2] / x["feed"], "left": now[0] / x["feed"]}

    decisions, outlet = [m.minutes, m.equivalents, m.feed, m.celsius], [m.product, m.left]
    return Unit(m, decisions, outlet, outlet, run, 34.025723, constants=[m.k0, m.energy])


def cascade(sampled: bool = False) -> Unit:
    """Five stirred tanks with A -> B -> C, and ten decisions. Two rate constants are unknown laws.

    With `sampled`, every tank's outlet is read.
    """

    def k1(T: Value, a: Value) -> Value:
        inhibition = (1 + 3 * a * arrhenius(-2500, T, 350)) ** 2
        return 3 * arrhenius(5000, T, 350) * (a + 0.02) ** 0.5 / inhibition

    def k2(T: Value, b: Value) -> Value:
        return 0.04 * arrhenius(8000, T, 350) / (1 + 1.5 * b)

    m, tanks = frame(), range(1, 6)
    m.T, m.hours = pyo.Var(tanks, bounds=(310, 390)), pyo.Var(tanks, bounds=(0.2, 4))
    m.a = pyo.Var(tanks, bounds=(0, 1), initialize=0.4)
    m.b = pyo.Var(tanks, bounds=(0, 1), initialize=0.4)
    m.k1 = pyo.Var(tanks, bounds=(0, None), initialize=0.5)
    m.k2 = pyo.Var(tanks, bounds=(0, None), initialize=0.05)
    for n in tanks:
        a, b = (m.a[n - 1], m.b[n - 1]) if n > 1 else (1, 0)
        m.balance.add(m.a[n] * (1 + m.hours[n] * m.k1[n]) == a)
        m.balance.add(m.b[n] * (1 + m.hours[n] * m.k2[n]) == b + a - m.a[n])
    m.limit.add(sum(m.hours.values()) <= 12)
    costs = 40 * (1 - m.a[5] - m.b[5]) + sum(1.5 * h**0.6 for h in m.hours.values()) + 30
    m.goal = pyo.Objective(expr=100 * m.b[5] - costs, sense=pyo.maximize)
    laws = [
        TrueLaw("making", {"T": m.T, "a": m.a}, {"k": m.k1}, lambda T, a: {"k": k1(T, a)}),
        TrueLaw("decay", {"T": m.T, "b": m.b}, {"k": m.k2}, lambda T, b: {"k": k2(T, b)}),
    ]
    for law in laws:
        law.write_into(m.truth)

    def tank(T: float, hours: float, a_in: float, b_in: float) -> tuple[float, float]:
        a = brentq(lambda a: a * (1 + hours * k1(T, a)) - a_in, 0, a_in, xtol=1e-15)
        b = brentq(lambda b: b * (1 + hours * k2(T, b)) - (a_in + b_in) + a, 0, 1, xtol=1e-15)
        return a, b

    def run(x: Point) -> Point:
        a, b, states = 1.0, 0.0, {}
        for n in tanks:
            a, b = tank(x[f"T[{n}]"], x[f"hours[{n}]"], a, b)
            states |= {f"a[{n}]": a, f"b[{n}]": b}
        return states

    outlet = [m.a[5], m.b[5]]
    measured = [*m.a.values(), *m.b.values()] if sampled else outlet
    return Unit(m, [m.T, m.hours], measured, outlet, run, 43.19731, laws)


def fermenter(sampled: bool = False, count: int = 50) -> Unit:
    """A fed batch. Growth and production, per unit of sugar, are the two outputs of one law.

    With `sampled`, the titre and the cells are read at five times. The optimum is that of 50
    semi-implicit steps, whatever their `count`.
    """

    def kinetics(log_s: Value, T: Value, pH: Value) -> dict[str, Value]:
        s = pyo.exp(log_s) - 1
        growth = 0.3 * pyo.exp(-(((T - 32) / 7) ** 2)) / (1 + 10 ** (4.8 - pH) + 10 ** (pH - 7.2))
        making = 0.03 * pyo.exp(-(((T - 28) / 8) ** 2)) / (1 + 10 ** (5.6 - pH) + 10 ** (pH - 7.6))
        return {"growth": growth / (1 + s + s * s / 40), "making": making / (0.2 + s + s * s / 8)}

    def advance(now: Sequence[Value], g: Value, q: Value, feed: Value, dt: Value) -> list[Value]:
        cells, s, titre = now
        g, q = g * pyo.exp(-((cells / 35) ** 2)), q / (1 + titre / 25)
        s = (s + dt * feed) / (1 + dt * cells * (g / 0.5 + q / 0.7))
        return [cells * (1 + dt * g * s), s, (titre + dt * q * s * cells) / (1 + 0.004 * dt)]

    m = frame(sugar=(2, 60), feed=(0, 2), hours=(30, 150), T=(22, 38), pH=(5, 8), inoculum=(0.1, 2))
    steps = range(1, count + 1)
    m.cells = pyo.Var(steps, bounds=(0, None), initialize=5)
    m.s = pyo.Var(steps, bounds=(0, None), initialize=10)
    m.titre = pyo.Var(steps, bounds=(0, None), initialize=2)
    m.g = pyo.Var(steps, bounds=(0, None), initialize=0.01)
    m.q = pyo.Var(steps, bounds=(0, None), initialize=0.001)
    state = {0: [m.inoculum, m.sugar, 0]} | {n: [m.cells[n], m.s[n], m.titre[n]] for n in steps}
    m.log_s = pyo.Expression(steps, rule=lambda _, n: pyo.log(1 + state[n - 1][1]))
    for n in steps:
        after = advance(state[n - 1], m.g[n], m.q[n], m.feed, m.hours / count)
        for variable, value in zip(state[n], after, strict=True):
            m.balance.add(variable == value)
    costs = 0.4 * (m.sugar + m.feed * m.hours) + 0.6 * m.cells[count] + 8 * m.inoculum
    m.goal = pyo.Objective(expr=(costs - 10 * m.titre[count]) / (m.hours + 20))
    inputs = {"log_s": m.log_s, "T": m.T, "pH": m.pH}
    law = TrueLaw("kinetics", inputs, {"growth": m.g, "making": m.q}, kinetics)
    law.write_into(m.truth)

    def run(x: Point) -> Point:
        now, states = [x["inoculum"], x["sugar"], 0.0], {}
        for n in steps:
            rates = kinetics(math.log1p(now[1]), x["T"], x["pH"])
            now = advance(now, rates["growth"], rates["making"], x["feed"], x["hours"] / count)
            states |= dict(zip((f"cells[{n}]", f"s[{n}]", f"titre[{n}]"), now, strict=True))
        return states

    samples = steps[count // 5 - 1 :: count // 5] if sampled else [count]
    measured = [variable[n] for n in samples for variable in (m.titre, m.cells)]
    decisions = [m.sugar, m.feed, m.hours, m.T, m.pH, m.inoculum]
    return Unit(m, decisions, measured, measured[-2:], run, -1.888925, [law])


def batch_reactor() -> Unit:
    """Pyomo.DoE's A -> B -> C in Pyomo.DAE, with four temperatures in turn, read at its end.

    The second reaction's rate is one law at all 24 collocation points.
    """
    from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment

    def k1(T: Value) -> Value:
        return 84.79 * pyo.exp(-11e3 / (8.314 * T))

    def k2(T: Value) -> Value:
        return 371.72 * pyo.exp(-19e3 / (8.314 * T))

    elements, points, charge, switches = 8, 3, 5.0, (0, 0.25, 0.5, 0.75)
    data = {"CA0": charge, "CB0": 0, "CA_bounds": (1, 5), "t_range": [0, 1], "T_bounds": (300, 700)}
    data |= {"A1": 84.79, "A2": 371.72, "E1": 11, "E2": 19}
    data |= {"control_points": dict.fromkeys(switches, 400)}
    source = ReactorExperiment(data, elements, points)
    source.create_model()
    source.finalize_model()
    m = source.model
    m.CA[0].fix(charge)
    times = list(m.t)
    m.truth, m.limit = pyo.ConstraintList(), pyo.ConstraintList()
    m.r2 = pyo.Var(times[1:], bounds=(0, None), initialize=1)
    for t in m.r2:
        m.CB_rxn_ode[t].set_value(m.dCBdt[t] == m.k1[t] * m.CA[t] - m.r2[t])
    m.goal = pyo.Objective(expr=m.CB[1], sense=pyo.maximize)
    law = TrueLaw(
        "decay", {"T": m.T, "CB": m.CB}, {"rate": m.r2}, lambda T, CB: {"rate": k2(T) * CB}
    )
    law.write_into(m.truth)

    # Row k gives the slope at an element's k-th point, from its start and its points.
    slopes = elements * np.array(m.t.get_discretization_info()["adot"]).T[1:]

    def element(start: float, decay: np.ndarray, supply: np.ndarray | float) -> np.ndarray:
        return np.linalg.solve(slopes[:, 1:] + np.diag(decay), supply - slopes[:, 0] * start)

    def run(x: Point) -> Point:
        T = [x[m.T[max(s for s in switches if s <= t)].name] for t in times]
        a, b = [charge], [0.0]
        for kelvins in np.reshape(T[1:], (elements, points)).tolist():
            making, decay = (np.array([k(kelvin) for kelvin in kelvins]) for k in (k1, k2))
            a += element(a[-1], making, 0.0).tolist()
            b += element(b[-1], decay, making * a[-points:]).tolist()
        c = (charge - np.add(a, b)).tolist()
        profiles = [(m.T, T), (m.CA, a), (m.CB, b), (m.CC, c)]
        return {var[t].name: values[i] for var, values in profiles for i, t in enumerate(times)}

    decisions = [m.T[t] for t in switches]
    for name, value in run({T.name: T.value for T in decisions}).items():
        m.find_component(name).set_value(value, skip_validation=True)
    return Unit(m, decisions, [m.CA[1], m.CB[1], m.CC[1]], [m.CB[1]], run, 3.1765225, [law])


def extractor() -> Unit:
    """Cobalt is extracted from nickel in six counter-current stages, and the extract is read.

    The solvent leaves at stage 1, where the scrub enters; the feed joins at stage 3. The metals'
    distribution ratios are one law, and they compete for the extractant. The limit on the
    extract's nickel is active. Flows are relative to the feed's.
    """
    stages, feed_stage, feed = range(1, 7), 3, {"Co": 1.0, "Ni": 2.0}

    def equilibrium(pH: Value, T: Value, loading: Value) -> dict[str, Value]:
        free = 1 / (1 + (loading / 0.9) ** 2)
        cobalt = 20 * arrhenius(2200, T, 315) * free / (1 + 10 ** (1.3 * (5.1 - pH)))
        nickel = 3 * arrhenius(600, T, 315) * free**0.8 / (1 + 10 ** (1.1 * (5.5 - pH)))
        return {"Co": cobalt, "Ni": nickel}

    def water(n: int, scrub: Value) -> Value:
        return scrub + 1 if n >= feed_stage else scrub

    m = frame(
        solvent=(0.4, 3), scrub=(0.05, 1.5), pH_scrub=(3.5, 5), pH_feed=(4, 5.8), T=(295, 340)
    )
    m.aqueous = pyo.Var(list(feed), stages, bounds=(0, None), initialize=0.5)
    m.organic = pyo.Var(list(feed), stages, bounds=(0, None), initialize=0.3)
    m.D_Co = pyo.Var(stages, bounds=(0, None), initialize=2)
    m.D_Ni = pyo.Var(stages, bounds=(0, None), initialize=0.2)
    m.loading = pyo.Expression(stages, rule=lambda m, n: m.organic["Co", n] + m.organic["Ni", n])
    ratios = {"Co": m.D_Co, "Ni": m.D_Ni}
    for metal, ratio in ratios.items():
        for n in stages:
            entering = feed[metal] if n == feed_stage else 0
            if n > stages[0]:
                entering += water(n - 1, m.scrub) * m.aqueous[metal, n - 1]
            if n < stages[-1]:
                entering += m.solvent * m.organic[metal, n + 1]
            leaving = water(n, m.scrub) * m.aqueous[metal, n] + m.solvent * m.organic[metal, n]
            m.balance.add(entering == leaving)
            m.balance.add(m.organic[metal, n] == ratio[n] * m.aqueous[metal, n])
    outlet = [m.organic["Co", 1], m.organic["Ni", 1]]
    m.limit.add(200 * outlet[1] <= outlet[0])
    reagents = 6 * m.scrub * (1 + 10 ** (3.8 - m.pH_scrub)) + 2 * (m.pH_feed - 4)
    heating = 0.004 * (m.T - 295) ** 2
    costs = 12 * m.solvent + reagents + heating + 30
    m.goal = pyo.Objective(expr=100 * m.solvent * outlet[0] - costs, sense=pyo.maximize)
    acidity = [m.pH_feed if n >= feed_stage else m.pH_scrub for n in stages]
    inputs = {"pH": acidity, "T": m.T, "loading": m.loading}
    law = TrueLaw("equilibrium", inputs, ratios, equilibrium)
    law.write_into(m.truth)

    def profiles(x: Point, loading: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each metal in the two phases, with the distribution ratios of these loadings."""
        found, down = {}, np.array([water(n, x["scrub"]) for n in stages])
        D = [equilibrium(x[pH.name], x["T"], y) for pH, y in zip(acidity, loading, strict=True)]
        for metal in feed:
            ratio = np.array([stage[metal] for stage in D])
            up = x["solvent"] * ratio
            balances = np.diag(down + up) - np.diag(down[:-1], -1) - np.diag(up[1:], 1)
            aqueous = np.linalg.solve(balances, feed[metal] * np.equal(stages, feed_stage))
            found[metal] = aqueous, ratio * aqueous
        return found

    def run(x: Point) -> Point:
        def mismatch(log_loading: np.ndarray) -> np.ndarray:
            phases = profiles(x, np.exp(log_loading)).values()
            return np.log(sum(organic for _, organic in phases)) - log_loading

        start = np.full(len(stages), -1.0)
        for _ in range(30):  # damped substitution brings Newton's method near enough
            start += 0.2 * mismatch(start)
        solution = root(mismatch, start, method="lm", tol=1e-14).x
        if abs(mismatch(solution)).max() > 1e-10:
            raise RuntimeError(f"no steady state found at {x}")
        states = {}
        for metal, phases in profiles(x, np.exp(solution)).items():
            for n, aqueous, organic in zip(stages, *phases, strict=True):
                states |= {f"aqueous[{metal},{n}]": aqueous, f"organic[{metal},{n}]": organic}
        return states

    decisions = [m.solvent, m.scrub, m.pH_scrub, m.pH_feed, m.T]
    return Unit(m, decisions, outlet, outlet, run, 44.633737, [law])


TUNING: dict[str, Callable[[], Unit]] = {
    "snar": snar,
    "cascade": cascade,
    "cascade_sampled": partial(cascade, sampled=True),
    "fermenter": fermenter,
    "fermenter_sampled": partial(fermenter, sampled=True),
    "batch_reactor": batch_reactor,
    "extractor": extractor,
}
