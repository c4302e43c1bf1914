"""IDAES with no extensions installed: initialisation, the surrogate, and the examples."""

import io
import json
import logging
import math
import sys

import idaes.logger as idaeslog
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.core.initialization import (
    BlockTriangularizationInitializer,
    SingleControlVolumeUnitInitializer,
)
from idaes.core.solvers import get_solver
from idaes.core.surrogate.metrics import compute_fit_metrics
from idaes.core.surrogate.surrogate_block import SurrogateBlock
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples import BT_ideal
from idaes.models.unit_models import CSTR, Compressor, Flash, Heater
from pyomo.environ import units as u
from pyomo.util.check_units import assert_units_consistent

import greybox_bo as gbo
from examples import idaes_blocks, idaes_flowsheet
from examples.idaes_gas import ideal_gas_package
from flowsheets.blocks import IdealGas
from greybox_bo.idaes import GaussianProcessSurrogate, use_as_default_solver

NAME = "greybox_ipopt"


def benzene_and_toluene(fs, kind, temperature):
    fs.properties = GenericParameterBlock(**BT_ideal.configuration)
    fs.unit = unit = kind(property_package=fs.properties)
    unit.inlet.flow_mol.fix(1)
    unit.inlet.mole_frac_comp.fix(0.5)
    unit.inlet.temperature.fix(temperature)
    unit.inlet.pressure.fix(101325)
    return unit


def flash(fs):
    unit = benzene_and_toluene(fs, Flash, 368)
    unit.heat_duty.fix(0)
    unit.deltaP.fix(0)
    outlet = unit.vap_outlet
    return [outlet.flow_mol[0], outlet.mole_frac_comp[0, "benzene"]], [0.39612, 0.63398]


def heater(fs):
    """Boils the liquid up to the flash's state."""
    unit = benzene_and_toluene(fs, Heater, 360)
    unit.outlet.temperature.fix(368)
    return [unit.control_volume.properties_out[0].flow_mol_phase["Vap"]], [0.39612]


def compressor(fs):
    fs.properties = ideal_gas_package({"diatomic": IdealGas(3.5)})
    fs.unit = unit = Compressor(property_package=fs.properties)
    unit.inlet.flow_mol_phase_comp.fix(1)
    unit.inlet.temperature.fix(300)
    unit.inlet.pressure.fix(1e5)
    unit.ratioP.fix(3)
    unit.efficiency_isentropic.fix(0.8)
    return [unit.outlet.temperature[0]], [300 + 300 * (3 ** (2 / 7) - 1) / 0.8]


def tank(fs):
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    fs.unit = unit = CSTR(property_package=fs.properties, reaction_package=fs.reactions)
    feed = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 1, "Ethanol": 1}
    for species, concentration in feed.items():
        unit.inlet.conc_mol_comp[0, species].fix(concentration)
    unit.inlet.flow_vol.fix(1e-3)
    unit.inlet.temperature.fix(303.15)
    unit.inlet.pressure.fix(101325)
    unit.volume.fix(1.5e-3)
    # Isothermal and of second order: 100 - c = k tau c².
    k_tau = 1.5 * 3.132e6 * math.exp(-43000 / (8.314462618 * 303.15))
    return [unit.outlet.conc_mol_comp[0, "NaOH"]], [(math.sqrt(1 + 400 * k_tau) - 1) / (2 * k_tau)]


def by_default(initialize):
    def run(unit):
        with use_as_default_solver():
            initialize(unit)

    return run


WAYS = {
    "method": lambda unit: unit.initialize(solver=NAME),
    "triangular": lambda unit: BlockTriangularizationInitializer(block_solver=NAME).initialize(
        unit
    ),
    "method by default": by_default(lambda unit: unit.initialize()),
    "one volume": by_default(lambda unit: SingleControlVolumeUnitInitializer().initialize(unit)),
    "default initializer": by_default(lambda unit: unit.default_initializer().initialize(unit)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("build", [heater, flash, compressor, tank])
def test_unit_models_initialise(build, way):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    found, expected = build(m.fs)
    WAYS[way](m.fs.unit)
    assert [pyo.value(v) for v in found] == pytest.approx(expected, rel=2e-5)


def root_of_two():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.square = pyo.Constraint(expr=1000 * m.x**2 == 2000)
    return m


def test_get_solver_hands_on_options_and_the_log_reaches_idaes(caplog, capsys):
    m, log = root_of_two(), logging.getLogger("a.solve")
    solver = get_solver(NAME, {"max_iter": 1, "linear_solver": "ma57"}, {"linear_presolve": True})
    with caplog.at_level(logging.DEBUG), idaeslog.solver_log(log, logging.DEBUG) as capture:
        results = solver.solve(m, tee=capture.tee)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    logged = [record.message for record in caplog.records if record.name == "a.solve"]
    if sys.platform == "win32":  # there IDAES captures nothing while pytest runs
        logged = capsys.readouterr().out.splitlines()
    assert any("EXIT: Maximum Number" in line for line in logged)


@pytest.mark.parametrize("factor, applied", [(1 / 512, "1.953125"), (1, "5.0000")])
def test_scale_model_applies_the_suffix_and_then_ipopts_own_scaling(tmp_path, factor, applied):
    m, log = root_of_two(), tmp_path / "ipopt.log"
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.square] = factor  # at 1 the slope of 2000 is brought down to 100
    get_solver(NAME, {"file_print_level": 10}, {"scale_model": True}).solve(m, logfile=str(log))
    assert f"c scaling vector[    1]= {applied}" in log.read_text()
    assert m.x.value == pytest.approx(math.sqrt(2))


def truth(count, seed):
    T, P = np.random.default_rng(seed).uniform((300, 1), (400, 5), (count, 2)).T
    rate, cost = np.exp(T / 40 - 8) * P**1.5, ((T - 340) / 30) ** 2 + np.cos(P) - 1
    return pd.DataFrame({"T": T, "P": P, "rate": rate, "cost": cost}, index=range(5, 5 + count))


@pytest.fixture(scope="module")
def surrogate():
    labels = ["T", "P"], ["rate", "cost"]
    return GaussianProcessSurrogate.train(truth(25, 0), *labels, positive_inputs=[True, True])


def test_the_surrogate_predicts_new_data_and_knows_how_well(surrogate):
    new = truth(40, 1)
    assert all(fit["R2"] > 0.99 for fit in compute_fit_metrics(surrogate, new).values())
    errors = surrogate.evaluate_surrogate(new) - new[["rate", "cost"]]
    variances = surrogate.evaluate_variance(new)
    assert (errors**2 < 9 * variances).mean().min() > 0.8
    assert surrogate.evaluate_variance(truth(25, 0))["cost"].max() < variances["cost"].mean() / 10


@pytest.mark.parametrize("formulation", ["algebra", "grey box"])
def test_the_block_holds_the_mean_and_the_variance(surrogate, formulation):
    m = pyo.ConcreteModel()
    m.T, m.P = pyo.Var(units=u.K), pyo.Var(units=u.bar, initialize=0)
    m.y = pyo.Var(["rate", "cost"], units=u.kg)
    m.gp = SurrogateBlock()
    m.gp.build_model(surrogate, [m.T, m.P], [m.y], formulation=formulation)
    if formulation == "algebra":
        assert_units_consistent(m)
    m, point = m.clone(), pd.DataFrame({"T": [390.0], "P": [1.3]})
    m.T.fix(390)
    m.P.fix(1.3)
    assert degrees_of_freedom(m) == 0
    pyo.assert_optimal_termination(pyo.SolverFactory(NAME).solve(m))
    for label in m.y:
        assert m.y[label].value == pytest.approx(surrogate.evaluate_surrogate(point)[label][0])
        variance = surrogate.evaluate_variance(point)[label][0]
        assert pyo.value(m.gp.variance[label]) == pytest.approx(variance, rel=1e-2, abs=0)


@pytest.mark.parametrize(
    "solver, formulation",
    [(NAME, "algebra"), (NAME, "grey box"), ("cyipopt", "grey box"), ("ipopt", "algebra")],
)
def test_solvers_optimise_over_the_block(surrogate, solver, formulation, request):
    settings = {}
    if solver != NAME:
        script = request.getfixturevalue("executable") / "ipopt"
        settings = {"executable": str(script)} if solver == "ipopt" else {}
    m = pyo.ConcreteModel()
    m.gp = SurrogateBlock()
    m.gp.build_model(surrogate, formulation=formulation)
    m.cautious = pyo.Objective(expr=m.gp.outputs["cost"] + m.gp.variance["cost"])
    pyo.assert_optimal_termination(pyo.SolverFactory(solver, **settings).solve(m))
    assert [v.value for v in m.gp.inputs.values()] == pytest.approx([340, math.pi], rel=5e-3)


def test_a_surrogate_can_be_part_of_a_problems_white_box(surrogate):
    m = pyo.ConcreteModel()
    m.gp = SurrogateBlock()
    m.gp.build_model(surrogate)
    m.y = pyo.Var()
    m.cost = pyo.Objective(expr=m.gp.outputs["cost"] + m.y)
    result = gbo.Problem(m, [m.gp.inputs], [m.y]).evaluate(
        {"gp.inputs[T]": 340, "gp.inputs[P]": math.pi}, {"y": 1}
    )
    assert result.objective == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("nu, kind", [(1.5, "log"), (math.inf, "log"), (2.5, "asinh")])
def test_a_saved_surrogate_predicts_the_same(tmp_path, nu, kind):
    data, new = truth(12, 0), truth(5, 1)
    gp = gbo.GaussianProcess(nu=nu, transform=kind, noise="learn", positive_inputs=[False, True])
    saved = GaussianProcessSurrogate({"rate": gp.fit(data[["T", "P"]], data["rate"])}, ["T", "P"])
    expected = gp.predict(new[["T", "P"]], return_std=True)
    gp.fit(new[["T", "P"]], new["rate"])  # must not reach the surrogate
    saved.save_to_file(tmp_path / "gp.json")
    loaded = GaussianProcessSurrogate.load_from_file(tmp_path / "gp.json")
    assert loaded.evaluate_surrogate(new)["rate"].tolist() == pytest.approx(expected[0], rel=1e-9)
    assert loaded.evaluate_variance(new)["rate"].tolist() == pytest.approx(expected[1] ** 2)


VERSION_1 = """{"format": "greybox-bo GP surrogate", "version": 1, "input_labels": ["x"],
"input_bounds": {"x": [10, 12]}, "outputs": [{"label": "y",
"posterior": {"inputs": [[0]], "targets": [3], "noise": [1], "lengths": [0.5], "signal": 2,
    "nu": "inf", "bias": 0, "white": 0, "linear": 0, "quadratic": 0},
"scaling": {"origin": [10], "span": [2], "logged": [false]},
"transform": {"kind": "log", "offset": 0, "factor": 1, "shift": 1, "rate": 1}}]}"""


def test_the_first_version_of_the_format_still_loads():
    loaded = GaussianProcessSurrogate.load(io.StringIO(VERSION_1))
    covariance, point = 2 * math.exp(-1 / 2), pd.DataFrame({"x": [11]})
    mean = math.exp(1 + covariance)
    assert loaded.input_bounds() == {"x": (10, 12)}
    assert loaded.evaluate_surrogate(point)["y"][0] == pytest.approx(mean)
    variance = mean**2 * (2 - covariance**2 / 3)
    assert loaded.evaluate_variance(point)["y"][0] == pytest.approx(variance)
    written = io.StringIO()
    loaded.save(written)
    assert json.loads(written.getvalue()) == json.loads(VERSION_1)


@pytest.mark.parametrize(
    "text, message",
    [
        (VERSION_1.replace('"version": 1', '"version": 2'), "Upgrade"),
        (VERSION_1[:-20], "damaged"),
        (VERSION_1.replace("[3]", "[3, 4]"), "inconsistent"),
        (VERSION_1.replace("[3]", "[null]"), "lacks a number"),
        ('{"model_encoding": {}}', "holds no greybox-bo GP surrogate"),
    ],
    ids=["newer", "cut short", "sizes", "null", "another kind"],
)
def test_a_file_that_cannot_be_read_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        GaussianProcessSurrogate.load(io.StringIO(text))


def test_mistakes_with_a_surrogate_are_named(surrogate):
    data, m = truth(6, 0), pyo.ConcreteModel()
    m.gp = SurrogateBlock()
    narrow = gbo.GaussianProcess().fit(data[["T"]], data["cost"])
    for mistake, message in [
        (
            lambda: GaussianProcessSurrogate({"y": gbo.GaussianProcess()}, ["T"]),
            "'y' has no fitted",
        ),
        (lambda: GaussianProcessSurrogate({"y": narrow}, ["T", "P"]), "'y' has 1 inputs"),
        (lambda: GaussianProcessSurrogate({"y": narrow}, ["T"], {"t": (0, 1)}), "names 't'"),
        (lambda: GaussianProcessSurrogate({"y": narrow}, ["T"], {"T": (0, None)}), "finite"),
        (lambda: GaussianProcessSurrogate.train(data, ["T"], ["yield"]), "no column .'yield'"),
        (lambda: surrogate.evaluate_surrogate(data[["T"]]), "no column .'P'"),
        (lambda: m.gp.build_model(surrogate, formulation="greybox"), "'greybox' is unknown"),
    ]:
        with pytest.raises(ValueError, match=message):
            mistake()


def test_bois_reaches_the_optimum_of_the_flowsheet_with_the_true_reactor():
    profit, optimum = idaes_flowsheet.main()
    assert optimum * (1 - 1e-3) <= profit <= optimum * (1 + 1e-6)


def test_our_blocks_differ_from_idaes_as_the_example_explains():
    difference = idaes_blocks.main()["difference, %"]
    rounded_constant = pytest.approx(100 * (8.314 / 8.314462618 - 1), abs=1e-5)
    assert difference["heater", "duty, kW"] == rounded_constant
    assert difference["isentropic_compressor", "power, kW"] == rounded_constant
    assert difference["isentropic_compressor", "outlet, K"] == pytest.approx(0, abs=1e-5)
    assert 5 < difference["fitted_compressor", "power, kW"] < 15
