"""Published models with an unknown law or unknown constants, for `benchmarks.law_checks`.

They are imported from PrOMMiS, WaterTAP and Pyomo as they are. An optimum is the best that IPOPT
finds for the whole model from several starts, with the true law in it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

import greybox_bo as gbo
from benchmarks.law_problems import Component, Model
from benchmarks.problems import Point
from benchmarks.whole_model import WholeModel, objective_of, quiet

LIMIT_TOLERANCE = 1e-4  # relative
SIEVING = {"Li": 1.3, "Co": 0.5}
CASCADE_FEED = {"Li": 1.7, "Co": 17.0}  # kg/m3
PERMEATE_PER_METRE = 0.15  # m3/h
TUBES = 10  # of a stage


@dataclass(frozen=True)
class Plant:
    """A model from which the law has been cut, and a copy that still has it."""

    model: Model
    decisions: list[Component]
    inputs: dict[str, Any]
    outputs: dict[str, list[Component]]
    whole: WholeModel
    optimum: float
    measured: list[Component] | None = None  # without these, the law is run alone

    def problem(self) -> gbo.Problem:
        law = gbo.Law("membrane", self.inputs, self.outputs, cost=None if self.measured else 1)
        return gbo.Problem(self.model, self.decisions, [law], measured=self.measured)

    def simulate(self, x: Point) -> Point:
        return self.whole.simulate(x, [variable.name for variable in self.measured])

    def regret(self, x: Point) -> float:
        """The true relative regret; infinite if a limit is broken or there is no steady state."""
        try:
            self.whole.simulate(x, [])
        except RuntimeError:
            return math.inf
        for limit in self.model.component_data_objects(pyo.Constraint, active=True):
            if not limit.equality:
                true = self.whole.model.find_component(limit)
                bound = true.lb if true.has_lb() else true.ub
                if true.slack() < -LIMIT_TOLERANCE * abs(bound):
                    return math.inf
        goal = self.whole.model.find_component(objective_of(self.model))
        return pyo.value(goal) / self.optimum - 1


def _within(variable: Component, lower: float, upper: float) -> Component:
    variable.bounds = lower, upper
    return variable


def diafiltration() -> Plant:
    """PrOMMiS's lithium and cobalt cascade, with two recycles. Its three stages are one law.

    The water flux and the balances are known. The law gives the retentate's concentrations. The
    third stage takes the cascade's feed as a side stream, whose flow is nil in the other two.
    """
    from greybox_bo.idaes import use_as_default_solver

    use_as_default_solver()
    with quiet():
        from prommis.nanofiltration import diafiltration as source

        m = source.build_model()
        source.add_costing(m)
        source.initialize_model(m)
        stages = [m.fs.stage1, m.fs.stage2, m.fs.stage3]
        for metres in (10, 200, 700):
            for stage in stages:
                stage.length.fix(metres)
            source.solve_model(m, tee=False)
        source.add_product_constraints(m, Li_recovery_bound=0.95, Co_recovery_bound=0.635)
        source.add_objective(m)
    box = [(200, 2000), (200, 1500), (300, 850)]
    lengths = [_within(stage.length, *ends) for stage, ends in zip(stages, box, strict=True)]
    whole = WholeModel(m, halvings=3, options={"max_iter": 100})

    side = m.fs.stage3.retentate_side_stream_state[0, TUBES]
    m.fs.known = pyo.ConstraintList()
    for stage in stages:
        for equation in stage.costing.component_data_objects(pyo.Constraint):
            m.fs.known.add(equation.expr)  # IDAES keeps a unit's costing inside the unit
        stage.deactivate()
        feeds = [stage.retentate_inlet_state[0], *([side] if stage is m.fs.stage3 else [])]
        kept, passed = stage.retentate[0, TUBES], stage.permeate[0, TUBES]
        m.fs.known.add(passed.flow_vol == m.Jw * m.w * stage.length)
        m.fs.known.add(sum(feed.flow_vol for feed in feeds) == kept.flow_vol + passed.flow_vol)
        for j in SIEVING:
            mass = [s.flow_vol * s.conc_mass_solute[j] for s in (*feeds, kept, passed)]
            m.fs.known.add(sum(mass[:-2]) == sum(mass[-2:]))
    inputs = {
        "feed": [stage.retentate_inlet for stage in stages],
        "length": lengths,
        "side_flow": [0, 0, side.flow_vol.value],
    }
    outputs = {j: [s.retentate[0, TUBES].conc_mass_solute[j] for s in stages] for j in SIEVING}
    return Plant(m, lengths, inputs, outputs, whole, 282518.69)


def diafiltration_stage(inputs: Point) -> Point:
    """PrOMMiS's stage in closed form. The side stream joins before the last tube.

    Raises:
        RuntimeError: if the retentate runs dry.
    """

    def feed(member: str) -> float:
        (value,) = (v for name, v in inputs.items() if name.startswith("feed.") and member in name)
        return value

    flow, side = feed("flow_vol"), inputs["side_flow"]
    per_tube = PERMEATE_PER_METRE * inputs["length"] / TUBES
    before_last = flow - (TUBES - 1) * per_tube
    mixed = before_last + side
    if min(before_last, mixed - per_tube) <= 0:
        raise RuntimeError("the retentate runs dry")
    retentate = {}
    for solute, sieving in SIEVING.items():
        concentration = feed(solute) * (before_last / flow) ** (sieving - 1)
        concentration = (before_last * concentration + side * CASCADE_FEED[solute]) / mixed
        retentate[solute] = concentration * (1 - per_tube / mixed) ** (sieving - 1)
    return retentate


def membrane() -> Plant:
    """The same cascade, with a law that is a piece of membrane and has no side stream.

    The third stage is two such pieces, with a mixer between them in the white box. A piece is set
    by the flow that it keeps, in the place of its length. This declaration was chosen after
    `diafiltration` had missed its target.
    """
    plant = diafiltration()
    m, third = plant.model, plant.model.fs.stage3
    stages, side = [m.fs.stage1, m.fs.stage2, third], third.retentate_side_stream_state[0, TUBES]
    fed = [stage.retentate_inlet_state[0] for stage in stages]
    ends = [stage.retentate[0, TUBES] for stage in stages]
    kept = [*ends[:2], third.retentate[0, TUBES - 1], ends[2]]
    before = kept[2]
    passed = m.Jw * m.w * third.length * (TUBES - 1) / TUBES
    m.fs.known.add(before.flow_vol == fed[2].flow_vol - passed)
    mixed = before.flow_vol + side.flow_vol
    inputs = {"flow": [*(state.flow_vol for state in fed), mixed]}
    for j in SIEVING:
        mass = sum(state.flow_vol * state.conc_mass_solute[j] for state in (before, side))
        inputs[f"{j}_fed"] = [*(state.conc_mass_solute[j] for state in fed), mass / mixed]
    inputs["kept"] = [state.flow_vol for state in kept]
    outputs = {j: [state.conc_mass_solute[j] for state in kept] for j in SIEVING}
    return replace(plant, inputs=inputs, outputs=outputs)


def membrane_piece(inputs: Point) -> Point:
    """Any number of PrOMMiS's tubes, in closed form.

    Raises:
        RuntimeError: if the retentate runs dry.
    """
    if (share := inputs["kept"] / inputs["flow"]) <= 0:
        raise RuntimeError("the retentate runs dry")
    return {j: inputs[f"{j}_fed"] * share ** (sieving - 1) for j, sieving in SIEVING.items()}


def reverse_osmosis() -> Plant:
    """WaterTAP's seawater plant with energy recovery, and a membrane of ten finite elements.

    The fluxes of water and salt are one law of the pressure and of the concentration at the
    membrane. A run reads the permeate's flows and the retentate's pressure. The recovery, which
    WaterTAP fixes, follows here from the pressure, the area and the width.
    """
    from greybox_bo.idaes import use_as_default_solver

    use_as_default_solver()
    with quiet():
        from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery as source

        m = source.build(RO_1D=True)
        source.set_operating_conditions(m, RO_1D=True)
        source.initialize_system(m)
        source.solve(m)
        source.optimize_set_up(m)
    unit = m.fs.RO
    unit.recovery_mass_phase_comp.unfix()
    decisions = [
        _within(m.fs.P1.control_volume.properties_out[0].pressure, 5e6, 8e6),
        _within(unit.area, 30, 110),
        _within(unit.width, 5, 20),
    ]
    options = {"max_iter": 100, "nlp_scaling_method": "user-scaling"}
    whole = WholeModel(m, halvings=3, options=options)

    unit.eq_flux_mass.deactivate()
    nodes, channel = list(unit.difference_elements), unit.feed_side
    at_membrane = [channel.properties_interface[0, x] for x in nodes]
    inputs = {
        "pressure": [channel.properties[0, x].pressure for x in nodes],
        "concentration": [state.conc_mass_phase_comp["Liq", "NaCl"] for state in at_membrane],
    }
    outputs = {}
    for name, species, guess in (("water", "H2O", 4e-3), ("salt", "NaCl", 1e-6)):  # kg/(m2 s)
        outputs[name] = [unit.flux_mass_phase_comp[0, x, "Liq", species] for x in nodes]
        for flux in outputs[name]:
            flux.set_value(guess)  # the solved profile would give the law away
    measured = [*unit.permeate.flow_mass_phase_comp.values(), unit.retentate.pressure[0]]
    return Plant(m, decisions, inputs, outputs, whole, 0.41294547, measured)


@dataclass(frozen=True)
class Estimation:
    """One of parmest's examples. Its results are tables by name, with `estimate` and `std`."""

    data: pd.DataFrame
    experiment: Callable[[int], Any]  # parmest's, for a row of `data`
    model: Model  # with a decision, an objective, and the first guesses and bounds
    decision: str
    constants: list[str]
    measured: list[str]
    noise: float  # of a reading, where it is declared

    def by_parmest(self, declared: bool) -> pd.DataFrame:
        """Where it estimates the noise, parmest counts an experiment as one datum, however much it
        reads. With four readings each, its errors are then about twice those of least squares."""
        from pyomo.contrib.parmest import parmest
        from pyomo.contrib.parmest.experiment import Experiment

        models = [self.experiment(row).get_labeled_model() for row in self.data.index]
        for m in models:
            for reading in m.measurement_error:
                m.measurement_error[reading] = self.noise if declared else None
        estimator = parmest.Estimator([Experiment(m) for m in models], obj_function="SSE")
        _, estimates = estimator.theta_est()
        covariance = estimator.cov_est()
        errors = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
        return pd.DataFrame({"estimate": estimates, "std": errors})

    def by_study(self, declared: bool) -> pd.DataFrame:
        m = self.model
        constants = [gbo.Parameter(m.component(name)) for name in self.constants]
        readings = [m.component(name) for name in self.measured]
        measured = [gbo.Measurement(readings, noise=self.noise if declared else "learn")]
        problem = gbo.Problem(m, [m.component(self.decision)], constants, measured=measured)
        study = gbo.Study(problem, seed=0)
        for row in self.data.to_dict("records"):
            study.tell({self.decision: row[self.decision]}, {y: row[y] for y in self.measured})
        return study.parameters


def rooney_biegler() -> Estimation:
    """The oxygen demand of six samples."""
    from pyomo.contrib.parmest.examples.rooney_biegler import rooney_biegler as source

    data = pd.DataFrame({"hour": [1.0, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]})
    m = source.rooney_biegler_model(data)
    m.asymptote.bounds, m.rate_constant.bounds = (0, 100), (0, 5)
    m.demand = pyo.Objective(expr=m.y, sense=pyo.maximize)

    def experiment(row: int) -> Any:
        return source.RooneyBieglerExperiment(data.loc[row])

    return Estimation(data, experiment, m, "hour", ["asymptote", "rate_constant"], ["y"], 2.5)


def reactor_design(noise: float = 0.0) -> Estimation:
    """Van de Vusse's reactor at 19 space velocities, with this much noise added.

    Pyomo's wheel lacks the example's data file. The table in its tests is the true outlet rounded
    to 0.1 mol/m3, which is computed here.
    """
    from pyomo.contrib.parmest.examples.reactor_design import reactor_design as source

    k1, k2, k3, fed = 5 / 6, 5 / 3, 1 / 6000, 10000.0
    sv = np.linspace(1.05, 1.95, 19)
    ca = (np.sqrt((sv + k1) ** 2 + 8 * k3 * sv * fed) - sv - k1) / (4 * k3)
    cb = k1 * ca / (sv + k2)
    outlet = pd.DataFrame({"ca": ca, "cb": cb, "cc": k2 * cb / sv, "cd": k3 * ca**2 / sv})
    outlet += np.random.default_rng(0).normal(0, noise, outlet.shape)
    data = outlet.round(1).assign(sv=sv, caf=fed)

    m = source.reactor_design_model()
    velocity = m.sv  # a Param, which cannot be a decision
    m.del_component(velocity)
    m.sv = pyo.Var(bounds=(1, 2), initialize=1.5)
    for balance in m.component_data_objects(pyo.Constraint):
        balance.set_value(replace_expressions(balance.expr, {id(velocity): m.sv}))
    guesses = {"k1": 0.5, "k2": 1.0, "k3": 1e-4}  # the example starts at the truth
    for name, guess in guesses.items():
        _within(m.component(name), guess / 100, guess * 100).set_value(guess)
    experiment = partial(source.ReactorDesignExperiment, data)
    error = math.hypot(noise, 0.1 / math.sqrt(12))
    return Estimation(data, experiment, m, "sv", list(guesses), list(outlet), error)


ESTIMATIONS = {
    "rooney_biegler": rooney_biegler,
    "reactor_design": reactor_design,
    "reactor_design_noisy": partial(reactor_design, noise=50.0),
}
