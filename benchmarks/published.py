"""The optima of flowsheets from IDAES and WaterTAP, each with one part made a black box.

The flowsheets are imported from idaes-examples and watertap as they are. An optimum is the local
one that IPOPT finds for the whole model, with the black box's true law in it. Running this module
computes the optima again, from several starts.
"""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import harness
from benchmarks.problems import Point
from benchmarks.whole_model import WholeModel, quiet

SECONDS_A_DAY = 24 * 3600
SECONDS_A_YEAR = 365 * SECONDS_A_DAY
SCALED = {"options": {"max_iter": 500}, "writer_config": {"scale_model": True}}


@dataclass(frozen=True)
class Flowsheet:
    """A built model with its true laws, and how to cut the black box out of it."""

    model: Any
    decisions: list[Any]
    intermediates: list[gbo.Intermediate]
    laws: list[Any]  # the constraints that the black box stands for
    simulate: Callable[[Point], Point]
    whole: WholeModel

    def problem(self) -> gbo.Problem:
        for law in self.laws:
            law.deactivate()
        return gbo.Problem(self.model, self.decisions, self.intermediates)


@dataclass(frozen=True)
class Published:
    title: str
    build: Callable[[], Flowsheet]
    optimum: float
    budget: int = 15
    maximised: bool = False
    held_out: bool = False  # not to be looked at while the search is tuned


@contextmanager
def _building() -> Iterator[None]:
    """The flowsheets initialise themselves with our solver, and without their reports."""
    from greybox_bo.idaes import use_as_default_solver

    use_as_default_solver()
    with quiet():
        yield


def _notebook_model(name: str, stop_at: str) -> Any:
    """The model of a flowsheet tutorial, before the first cell that contains `stop_at`."""
    folder = resources.files("idaes_examples") / "notebooks" / "docs" / "flowsheets"
    cells = json.loads((folder / name).read_text(encoding="utf-8"))["cells"]
    scripts = [
        "".join(cell["source"])
        for cell in cells
        if cell["cell_type"] == "code"
        and {"exercise", "testing"}.isdisjoint(cell["metadata"].get("tags", ()))
    ]
    end = [stop_at in script for script in scripts].index(True)
    namespace: dict[str, Any] = {}
    sys.path.append(str(folder))  # a notebook may import the files beside it
    try:
        for script in scripts[:end]:
            exec(script, namespace)
    finally:
        sys.path.remove(str(folder))
    return namespace["m"]


def _decision(var: Any, lower: float, upper: float) -> Any:
    var.setlb(lower)
    var.setub(upper)
    return var


def _with_formula(
    model: Any, decisions: list[Any], output: Any, inputs: list[Any], formula: Callable[..., Any]
) -> Flowsheet:
    """The black box is `output = formula(*inputs)`, and its inputs are decisions."""
    output.unfix()
    model.true_law = pyo.Constraint(expr=output == formula(*inputs))

    def simulate(x: Point) -> Point:
        return {output.name: formula(*(x[var.name] for var in inputs))}

    learned = [gbo.Intermediate(output, inputs)]
    options = {"max_iter": 100, "mumps_pivtol": 1e-2}  # the column needs careful pivoting
    whole = WholeModel(model, options=options)
    return Flowsheet(model, decisions, learned, [model.true_law], simulate, whole)


def _with_equations(
    model: Any,
    decisions: list[Any],
    learned: list[gbo.Intermediate],
    laws: list[Any],
    whole: WholeModel,
) -> Flowsheet:
    """The black box is some of the model's equations, so an experiment solves the whole model."""
    outputs = [intermediate.var.name for intermediate in learned]
    return Flowsheet(model, decisions, learned, laws, lambda x: whole.simulate(x, outputs), whole)


def _benzene_vapour(port: Any) -> Any:
    return port.flow_mol_phase_comp[0, "Vap", "benzene"]


def _limit_benzene_loss(fs: Any) -> None:
    overhead, made = _benzene_vapour(fs.F101.vap_outlet), _benzene_vapour(fs.R101.outlet)
    fs.benzene_loss = pyo.Constraint(expr=overhead <= 0.2 * made)


def hda_flash() -> Flowsheet:
    """Hydrodealkylation of toluene, with a recycle and two flashes. The conversion is learned."""
    with _building():
        from idaes_examples.notebooks.docs.flowsheets.hda_flowsheets_for_costing_notebook import (
            hda_with_flash,
        )

        m = hda_with_flash(tee=False)
    fs = m.fs
    heater, reactor, first, second = fs.H101, fs.R101, fs.F101, fs.F102
    reactor.heat_duty.unfix()
    second.deltaP.unfix()

    # The prices of cooling and heating, in $/J, and the limits are those of IDAES's tutorial.
    utilities = (
        0.212e-7 * (-first.heat_duty[0] - reactor.heat_duty[0])
        + 2.2e-7 * heater.heat_duty[0]
        + 1.9e-7 * second.heat_duty[0]
    )
    fs.yearly_cost = pyo.Objective(expr=SECONDS_A_YEAR * utilities)
    benzene = _benzene_vapour(second.vap_outlet)
    toluene = second.vap_outlet.flow_mol_phase_comp[0, "Vap", "toluene"]
    _limit_benzene_loss(fs)
    fs.least_product = pyo.Constraint(expr=benzene >= 0.15)
    fs.least_purity = pyo.Constraint(expr=benzene >= 0.8 * (benzene + toluene))

    decisions = [
        _decision(heater.outlet.temperature[0], 500, 600),
        reactor_temperature := _decision(reactor.outlet.temperature[0], 600, 800),
        _decision(first.vap_outlet.temperature[0], 298, 450),
        _decision(second.vap_outlet.temperature[0], 298, 450),
        _decision(second.vap_outlet.pressure[0], 105_000, 110_000),
    ]

    def stirred_tank(temperature: Any) -> Any:
        damkoehler = 3 * pyo.exp(4000 * (1 / 700 - 1 / temperature))
        return damkoehler / (1 + damkoehler)

    return _with_formula(m, decisions, reactor.conversion, [reactor_temperature], stirred_tank)


def hda_distillation() -> Flowsheet:
    """The same process with a column of ten trays. The conversion is learned."""
    with _building():
        m = _notebook_model("hda_flowsheet_with_distillation.ipynb", stop_at="m.fs.objective = ")
    fs = m.fs
    reactor, condenser = fs.R101, fs.D101.condenser
    reactor.cstr_performance_eqn.deactivate()
    reactor.outlet.temperature[0].bounds = (600, 900)

    fs.yearly_cost = pyo.Objective(expr=fs.operating_cost + fs.capital_cost)
    distillate = condenser.distillate
    _limit_benzene_loss(fs)
    fs.least_product = pyo.Constraint(expr=distillate.flow_mol[0] >= 0.18)
    fs.least_purity = pyo.Constraint(expr=distillate.mole_frac_comp[0, "benzene"] >= 0.99)

    inputs = [
        _decision(fs.H101.outlet.temperature[0], 500, 600),
        _decision(reactor.volume[0], 0.05, 1),
    ]
    decisions = [
        *inputs,
        _decision(fs.F101.vap_outlet.temperature[0], 298, 450),
        _decision(fs.H102.outlet.temperature[0], 350, 400),
        _decision(condenser.condenser_pressure[0], 101_325, 150_000),
        _decision(condenser.reflux_ratio, 0.1, 5),
        _decision(fs.D101.reboiler.boilup_ratio, 0.1, 5),
    ]

    def plug_flow(temperature: Any, volume: Any) -> Any:
        return 1 - pyo.exp(-9.07 * pyo.exp(1.26e-3 * (temperature - 568.9)) * volume)

    return _with_formula(m, decisions, reactor.conversion, inputs, plug_flow)


def methanol() -> Flowsheet:
    """Methanol synthesis with a recycle and costing. The flash's recovery is learned.

    The example ends at its own optimum. So the operating point, which a study tries first, is moved
    to the middle of the box, 12 % short of it. Only the turbine's pressure stays, since the
    simulator fails in the middle of its range.
    """
    with _building():
        from idaes_examples.notebooks.docs.flowsheets.methanol_flowsheet_w_recycle import main

        m = main(pyo.ConcreteModel())
    fs = m.fs
    flash = fs.F101.control_volume.properties_out[0]
    decisions = [
        conversion := _decision(fs.R101.conversion, 0.75, 0.85),
        _decision(fs.R101.control_volume.properties_out[0].temperature, 405, 505),
        turbine := _decision(fs.T101.outlet.pressure[0], 1e6, 4.08e6),
        pressure := _decision(flash.pressure, 1e6, 1e7),
        purge := _decision(fs.S101.split_fraction[0, "purge"], 0.1, 0.5),
    ]
    learned = [gbo.Intermediate(fs.F101.recovery, [conversion, pressure, purge])]
    laws = [flash.equilibrium_constraint["Vap", "Liq", "CH3OH"]]
    whole = WholeModel(m, **SCALED)
    middle = {var.name: (var.lb + var.ub) / 2 for var in decisions}
    _settle(m, middle | {turbine.name: turbine.value})
    return _with_equations(m, decisions, learned, laws, whole)


def desalination() -> Flowsheet:
    """Reverse osmosis with energy recovery. The fluxes through the membrane are learned."""
    with _building():
        from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery as source

        m = source.build()
        source.set_operating_conditions(m)
        source.initialize_system(m)
        source.solve(m)
        source.optimize_set_up(m)
    unit, pumped = m.fs.RO, m.fs.P1.control_volume.properties_out[0]
    decisions = [
        _decision(pumped.pressure, 5e6, pumped.pressure.ub),
        _decision(unit.recovery_mass_phase_comp[0, "Liq", "H2O"], 0.3, 0.6),
    ]
    learned = [gbo.Intermediate(flux) for flux in unit.flux_mass_phase_comp.values()]
    whole = WholeModel(m, options={"max_iter": 500, "nlp_scaling_method": "user-scaling"})
    return _with_equations(m, decisions, learned, [unit.eq_flux_mass], whole)


def electrodialysis() -> Flowsheet:
    """Electrodialysis with a recycle of concentrate, on 20 finite elements along the stack.

    What a test of the stack would measure is learned: the spacer's friction factor and Sherwood
    number, which follow WaterTAP's correlations, and the current utilisation, whose law is ours.
    """
    with _building():
        from watertap.flowsheets.electrodialysis.electrodialysis_1stack_conc_recirc import main

        m = main(ED_1D=True)
    fs, stack = m.fs, m.fs.EDstack
    decisions = [
        voltage := _decision(stack.voltage_applied[0], 10, 30),
        pairs := _decision(stack.cell_pair_num, 14, 40),
        _decision(stack.cell_length, 2, 7),
    ]
    # WaterTAP fixes the product at 100 ppm of salt. Here that is a limit.
    sodium = fs.prod.properties[0].conc_mol_phase_comp["Liq", "Na_+"]
    fs.most_salt = pyo.Constraint(expr=sodium <= sodium.value)
    sodium.unfix()

    # The higher the voltage across a cell pair, the more of the current splits water.
    utilisation = stack.current_utilization
    utilisation.unfix()
    stack.water_splitting = pyo.Constraint(
        expr=utilisation == 0.98 / (1 + (voltage / pairs / 3) ** 2.5)
    )
    learned = [
        gbo.Intermediate(stack.friction_factor, [stack.N_Re]),
        gbo.Intermediate(stack.N_Sh, [stack.N_Re]),
        gbo.Intermediate(utilisation, [voltage, pairs]),
    ]
    laws = [stack.eq_friction_factor, stack.eq_Sh, stack.water_splitting]
    _settle(m, {var.name: var.value for var in decisions})
    whole = WholeModel(m, legs=4, halvings=2, **SCALED)
    return _with_equations(m, decisions, learned, laws, whole)


def activated_sludge() -> Flowsheet:
    """Five tanks with ASM1 kinetics, a clarifier and two recycles, laid out as in BSM1.

    The share of the solids that escapes the clarifier is learned. WaterTAP fixes it; by our law it
    grows with the solids in the feed. The flowsheet has no objective, so we add an operating cost.
    The effluent limits and pumping energies are those of the IWA's benchmark plants.
    """
    with _building():
        from watertap.flowsheets.activated_sludge.ASM1_flowsheet import build_flowsheet

        m, _ = build_flowsheet()
    fs, clarifier = m.fs, m.fs.CL1
    decisions = [
        _decision(fs.R3.KLa, 4, 12),
        _decision(fs.R4.KLa, 4, 12),
        _decision(fs.SP5.split_fraction[0, "underflow"], 0.2, 0.75),
        _decision(fs.SP6.split_fraction[0, "recycle"], 0.979, 0.995),
    ]

    solids = ["X_I", "X_S", "X_BH", "X_BA", "X_P", "X_ND"]
    splits = {name: clarifier.split_fraction[0, "effluent", name] for name in solids}
    clarifier.escape = pyo.Var(initialize=splits["X_I"].value, bounds=(0, 1))
    clarifier.alike = pyo.Constraint(solids, rule=lambda b, name: splits[name] == b.escape)
    for split in splits.values():
        split.unfix()
    loading = clarifier.mixed_state[0].TSS / pyo.value(clarifier.mixed_state[0].TSS)
    clarifier.settling = pyo.Constraint(
        expr=clarifier.escape == clarifier.escape.value * pyo.exp(loading - 1)
    )

    # Flows are in m3/s, concentrations in kg/m3, KLa in 1/h, and each cost in kWh a day.
    saturation, waste = fs.S_O_eq, fs.Sludge.properties[0]
    deficit = saturation - fs.R5.outlet.conc_mass_comp[0, "S_O"]
    capacity = 24 * sum(tank.KLa * tank.volume[0] for tank in (fs.R3, fs.R4))
    capacity += SECONDS_A_DAY * fs.R5.injection[0, "Liq", "S_O"] / deficit
    aeration = saturation * capacity / 1.8  # at 1.8 kg of oxygen a kWh
    internal, returned = fs.SP5.underflow.flow_vol[0], fs.SP6.recycle.flow_vol[0]
    pumping = SECONDS_A_DAY * (0.004 * internal + 0.008 * returned + 0.05 * waste.flow_vol)
    disposal = 5 * SECONDS_A_DAY * waste.TSS * waste.flow_vol  # a kg of sludge counts as 5 kWh
    fs.daily_cost = pyo.Objective(expr=aeration + pumping + disposal)

    effluent = fs.Treated.properties[0]
    fs.most_ammonium = pyo.Constraint(expr=1e3 * effluent.conc_mass_comp["S_NH"] <= 4)
    fs.most_nitrogen = pyo.Constraint(expr=1e3 * effluent.Total_N <= 18)
    fs.most_solids = pyo.Constraint(expr=1e3 * effluent.TSS <= 30)

    # The equations have other roots, such as a plant without nitrifiers. Short legs of few
    # iterations stay off those branches.
    # IPOPT's default start would push the concentrations, near 1e-3, far from their values.
    options = {"max_iter": 12, "bound_push": 1e-9, "mu_init": 1e-8}
    whole = WholeModel(m, legs=8, halvings=6, options=options)
    learned = [gbo.Intermediate(clarifier.escape)]
    return _with_equations(m, decisions, learned, [clarifier.settling], whole)


def _settle(model: Any, x: Point) -> None:
    """Make these decisions the model's operating point, with its equations solved there."""
    names = [var.name for var in model.component_data_objects(pyo.Var)]
    for name, value in WholeModel(model, **SCALED).simulate(x, names).items():
        model.find_component(name).set_value(value, skip_validation=True)


PUBLISHED = {
    "hda_flash": Published("HDA with flashes", hda_flash, 312691.2),
    "hda_distillation": Published("HDA with a column", hda_distillation, 363976.96, budget=20),
    "methanol": Published("Methanol", methanol, 104278840.0, maximised=True),
    "desalination": Published("Reverse osmosis", desalination, 0.4146535),
    "electrodialysis": Published("Electrodialysis", electrodialysis, 0.71328037, held_out=True),
    "activated_sludge": Published("Activated sludge", activated_sludge, 12239.306, held_out=True),
}


def check_optimum(name: str, starts: int) -> list[Any]:
    """A row of the table: the whole model optimised from its operating point and random points."""
    published = PUBLISHED[name]
    sheet = published.build()
    problem = sheet.problem()
    operating_point = {var.name: float(np.clip(var.value, *var.bounds)) for var in sheet.decisions}
    found = []
    for start in [operating_point, *harness.random_points(problem, starts - 1, seed=0)]:
        try:
            found.append(sheet.whole.optimize(start))
        except RuntimeError:
            continue
    row = [published.title, f"{published.optimum:.8g}", f"{len(found)} of {starts}"]
    if not found:
        return [*row, "–", "–", "–"]
    best, x = (max if published.maximised else min)(found, key=lambda pair: pair[0])
    agreeing = sum(abs(value / best - 1) < 1e-5 for value, _ in found)
    try:
        cut = f"{problem.evaluate(x, sheet.simulate(x)).objective:.8g}"
    except (RuntimeError, gbo.WhiteBoxError):
        cut = "no solution"
    return [*row, f"{best:.8g}", agreeing, cut]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--starts", type=int, default=8, help="for each flowsheet (default: 8)")
    arguments = parser.parse_args()
    jobs = [(name, 1 if arguments.quick else arguments.starts) for name in arguments.problems]
    out = harness.folder(arguments, "published")
    rows = list(harness.run_jobs(check_optimum, jobs, out, arguments.jobs).values())
    header = ["", "reference", "starts solved", "best", "starts at the best", "as a grey box"]
    print(harness.markdown(header, rows))


if __name__ == "__main__":
    main()
