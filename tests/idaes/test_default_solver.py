"""`use_as_default_solver()`: the names that it serves, with the settings that belong to each."""

import os
import re
import subprocess
import sys

import idaes
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.core.solvers import SolverWrapper, get_solver
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import PFR
from pyomo.common import Executable
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr import ExternalFunctionExpression
from pyomo.util.check_units import assert_units_consistent

from greybox_bo.idaes import use_as_default_solver
from tests.plants import reactor, run_reactor, told
from tests.support.processes import environment

NAME = "greybox_ipopt"
IDAES_OPTIONS = {"nlp_scaling_method": "gradient-based", "tol": 1e-6, "max_iter": 200}


@pytest.fixture
def folder(tmp_path):
    """The only place where executables are looked for."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        patch.setattr("pyomo.common.envvar.PYOMO_CONFIG_DIR", str(tmp_path))
        yield tmp_path
    Executable("ipopt").rehash()


@pytest.fixture
def ours(folder):
    with use_as_default_solver():
        yield


@pytest.mark.parametrize(("cube", "root"), [(27.0, 3.0), (-8.0, -2.0)])
def test_a_missing_cube_root_becomes_its_formula_while_the_change_lasts(folder, cube, root):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=cube / 2, units=pyo.units.K**3)
    m.cbrt = pyo.ExternalFunction(library=None, function="cbrt", arg_units=[pyo.units.K**3])
    m.other = pyo.ExternalFunction(library=None, function="h_liq")
    with use_as_default_solver(), use_as_default_solver():
        m.mean = pyo.Constraint(expr=m.cbrt(m.x) == root)
        assert isinstance(m.other(m.x), ExternalFunctionExpression)
    assert isinstance(m.cbrt(m.x), ExternalFunctionExpression)
    assert_units_consistent(m.mean)
    pyo.assert_optimal_termination(pyo.SolverFactory(NAME).solve(m))
    assert m.x.value == pytest.approx(cube)


def steep():
    """Slopes of 2000 and 4000 at the start, or 500 and 1000 in the scaled variables."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.first = pyo.Constraint(expr=1000 * m.x**2 == 4000)
    m.second = pyo.Constraint(expr=2000 * m.y**2 == 4500)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 4), (m.y, 4), (m.second, 0.5)])
    return m


def logged_solve(solver, folder):
    """(IPOPT's log, the factors that it applied to the constraints)."""
    m, log = steep(), folder / "log"
    options = {"file_print_level": 10, "print_user_options": "yes"}
    pyo.assert_optimal_termination(solver.solve(m, logfile=str(log), options=options))
    assert (m.x.value, m.y.value) == pytest.approx((2, 1.5))
    text = log.read_text()
    return text, [float(f) for f in re.findall(r"c scaling vector\[.*\]= (\S+)", text)]


def test_idaes_keeps_its_default_options(ours):
    assert get_solver().name == NAME
    assert dict(get_solver().options) == IDAES_OPTIONS
    assert dict(get_solver(options={"tol": 1e-3}).options) == IDAES_OPTIONS | {"tol": 1e-3}
    assert dict(pyo.SolverFactory(NAME).options) == {}
    second = get_solver("ipopt_v2")
    assert dict(second.options) == IDAES_OPTIONS | {"linear_solver": "ma57"}
    assert dict(second.config.writer_config) == {"scale_model": True, "linear_presolve": True}


def test_later_changes_of_the_configuration_are_followed(ours):
    with idaes.temporary_config_ctx():
        idaes.cfg.ipopt.options.max_iter = 7
        idaes.cfg[NAME]["options"]["tol"] = 1e-3
        assert dict(get_solver().options) == IDAES_OPTIONS | {"max_iter": 7, "tol": 1e-3}
    assert dict(get_solver().options) == IDAES_OPTIONS


def test_everything_is_put_back(folder):
    def state():
        names = [name for name in pyo.SolverFactory if name in ("ipopt", "ipopt_v2")]
        return idaes.cfg.value(), [pyo.SolverFactory.get_class(name) for name in names]

    with idaes.temporary_config_ctx():
        idaes.cfg[NAME] = {"options": {"tol": 1e-3}}
        before = state()
        with use_as_default_solver(), use_as_default_solver():
            assert dict(get_solver().options) == IDAES_OPTIONS | {"tol": 1e-3}
        assert state() == before
    with use_as_default_solver():
        assert NAME in idaes.cfg
    assert NAME not in idaes.cfg


def test_a_name_that_idaes_configures_stays_configured(ours):
    with idaes.temporary_config_ctx():
        idaes.cfg.use_idaes_solver_config = True
        SolverWrapper("ipopt")
        with use_as_default_solver():
            assert dict(pyo.SolverFactory("ipopt").options) == IDAES_OPTIONS


@pytest.mark.parametrize(
    "name, factors",
    [("ipopt", [0.05, 0.025]), ("ipopt_v2", [0.2, 0.1]), ("ipopt-watertap", [0.2, 0.5])],
)
def test_each_name_scales_as_its_owner_does(ours, folder, name, factors):
    assert logged_solve(pyo.SolverFactory(name), folder)[1] == pytest.approx(factors)


def test_watertaps_options_apply_under_the_users(ours, folder):
    solver = pyo.SolverFactory("ipopt-watertap", options={"constr_viol_tol": 1e-5})
    solver.options.update({"ignore_variable_scaling": True, "ignore_constraint_scaling": True})
    log, factors = logged_solve(solver, folder)
    assert factors == pytest.approx([0.05, 0.025])
    assert re.search(r"bound_relax_factor = 0\s", log) and "constr_viol_tol = 1e-05" in log
    assert "honor_original_bounds = no" in log


def test_watertap_is_served_even_by_a_solver_made_before(folder):
    watertap = pytest.importorskip("watertap_solvers")
    early = watertap.get_solver()
    with use_as_default_solver():
        for solver in (early, watertap.get_solver()):
            assert logged_solve(solver, folder)[1] == pytest.approx([0.2, 0.5])
    assert type(watertap.get_solver()) is type(early)
    assert early.solve.__module__.startswith("watertap")


@pytest.mark.skipif(os.name != "posix", reason="its stand-in for ipopt is a shell script")
def test_a_real_executable_keeps_its_name(folder):
    script = folder / "elsewhere"
    script.write_text('#!/bin/sh\necho "Ipopt 3.14.0"\n')
    script.chmod(0o755)
    with use_as_default_solver():
        assert pyo.SolverFactory("ipopt", executable=str(script)).executable() == str(script)
    script = script.rename(folder / "ipopt")
    with use_as_default_solver():
        assert pyo.SolverFactory("ipopt").executable() == str(script)


def test_a_study_takes_the_borrowed_name_for_the_built_in_route(ours):
    points = [(330, 3), (390, 17), (350, 12), (375, 6), (395, 2)]
    study = told(reactor(), run_reactor, points, solver="ipopt")
    assert len(list(study.acquisition_model().component_objects(ExternalGreyBoxBlock))) == 1
    assert study.ask() == told(reactor(), run_reactor, points).ask()


def test_a_plug_flow_reactor_initialises(ours):
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    fs.unit = unit = PFR(
        property_package=fs.properties,
        reaction_package=fs.reactions,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
        has_pressure_change=True,
    )
    unit.inlet.conc_mol_comp.fix(1e-8)
    for species, concentration in {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100}.items():
        unit.inlet.conc_mol_comp[0, species].fix(concentration)
    unit.inlet.flow_vol.fix(1)
    unit.inlet.temperature.fix(303.15)
    unit.inlet.pressure.fix(101325)
    unit.length.fix(0.5)
    unit.area.fix(0.1)
    unit.heat_duty.fix(0)
    unit.deltaP.fix(0)
    unit.initialize()
    # The value in IDAES's own test of this reactor.
    assert unit.outlet.conc_mol_comp[0, "EthylAcetate"].value == pytest.approx(62.29, abs=0.01)


def test_a_long_log_reaches_idaess_logger_once():
    """The logger prints to the process's output, and the log is more than a pipe holds."""
    code = """
import logging, idaes.logger, pyomo.environ as pyo
from tests.plants import hs71
log = idaes.logger.getSolveLogger("long", logging.DEBUG)
with idaes.logger.solver_log(log, logging.DEBUG) as capture:
    pyo.SolverFactory("greybox_ipopt").solve(hs71(), tee=capture.tee, options={"print_level": 8})
"""
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=300)
    assert len(done.stdout) > 2**16 and done.stdout.count("EXIT: Optimal") == 1
