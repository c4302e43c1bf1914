"""Pyomo's stock grey-box route, solver executables and AMPL libraries, against our own route.

`.ci/stock-route` installs what these tests need. Without it most of them skip.
"""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common import Executable
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

import greybox_bo as gbo
from benchmarks.routes import moved_aside, solved
from flowsheets import photobioreactor, reactor_flash
from greybox_bo.nlp.translation.compiled import CompiledModel
from greybox_bo.optimise.external import IPOPT_OPTIONS, add_scaling
from tests.plants import (
    BEST_WHEN_OFF,
    REACTOR_OPTIMUM,
    optional_unit,
    reactor,
    run_optional_unit,
    run_reactor,
    told,
)
from tests.support.files import DOCS, SUPPORT
from tests.support.processes import environment
from tests.support.snippets import run_snippets
from tests.support.stock_route import require

HEADERS = Path("/usr/include/ampl-netlib-solvers")
POINTS = [(330, 3), (390, 17), (350, 12), (375, 6), (395, 2)]


@pytest.fixture
def on_path(executable):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(executable), prepend=os.pathsep)
        Executable("ipopt").rehash()
        yield executable
    Executable("ipopt").rehash()


@pytest.fixture(scope="module")
def ampl_library(tmp_path_factory):
    require((HEADERS / "funcadd.h").exists() and shutil.which("cc"), "cc and AMPL's headers")
    library = tmp_path_factory.mktemp("ampl") / "blend.so"
    source = SUPPORT / "ampl_function.c"
    subprocess.run(
        ["cc", "-shared", "-fPIC", f"-I{HEADERS}", source, "-o", library, "-lm"], check=True
    )
    return str(library)


def in_new_process(code, folder):
    """What `code` prints where the only solver binaries are those in `folder`/bin."""
    bare = environment(
        IDAES_DATA=str(folder),
        PYOMO_CONFIG_DIR=str(folder / "pyomo"),
        LD_LIBRARY_PATH="",
        PATH=str(folder / "empty"),
    )
    start = "import sys, greybox_bo as gbo, pyomo.environ as pyo\n"
    start += "from tests.plants import reactor, run_reactor, told\n"
    command = [sys.executable, "-c", start + code]
    done = subprocess.run(command, env=bare, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("method", [gbo.BOIS, gbo.OPBO])
@pytest.mark.parametrize("case", [photobioreactor, reactor_flash], ids=["algae", "flash"])
def test_the_stock_route_agrees_with_ours(stock_library, case, method):
    """On one of the first two designs at which IPOPT converges.

    At a kink it often does not, and rounding can send two builds of it to either side of one.
    """
    problem, partings = case.problem(), []
    box = np.array([v.bounds for v in problem.decisions]).T
    for seed in range(6):
        points = np.random.default_rng(seed).uniform(*box, (8, box.shape[1]))
        nlp, x = moved_aside(told(problem, case.simulate, points, method(kappa=1)))
        add_scaling(nlp, CompiledModel(nlp))
        ours = solved(nlp, x, "greybox_ipopt", **IPOPT_OPTIONS)
        if ours and (stock := solved(nlp, x, "cyipopt", **IPOPT_OPTIONS)):
            if partings or stock[1] == pytest.approx(ours[1], abs=1e-6):
                break
            partings.append(seed)
    else:
        pytest.fail("the two routes never converged to one point")
    assert ours[0] != pytest.approx(pyo.value(nlp.acquisition.objective), rel=1e-4)
    assert stock[0] == pytest.approx(ours[0], rel=1e-6)
    assert stock[1] == pytest.approx(ours[1], abs=1e-6)


@pytest.mark.parametrize("method", ["bois", "opbo", "sbo"])
def test_both_formulations_have_one_optimum_on_the_stock_route(on_path, method):
    found = {}
    for solver, boxes in (("cyipopt", 1), ("ipopt", 0)):
        kind = {"bois": gbo.BOIS, "opbo": gbo.OPBO, "sbo": gbo.SBO}[method]
        study = told(reactor(), run_reactor, POINTS, kind(kappa=1, starts=0), solver=solver)
        assert len(list(study.acquisition_model().component_objects(ExternalGreyBoxBlock))) == boxes
        objective, x = solved(*moved_aside(study), "cyipopt")
        found[solver] = [objective, *x]
    assert found["ipopt"] == pytest.approx(found["cyipopt"], rel=1e-6, abs=1e-6)


def test_a_study_on_the_stock_route_finds_the_optimum_in_silence(stock_library, capfd):
    study = gbo.Study(reactor(), gbo.BOIS(starts=2), seed=0, solver="cyipopt")
    assert study.optimize(run_reactor, 14).objective == pytest.approx(REACTOR_OPTIMUM, rel=1e-3)
    assert capfd.readouterr().out == ""


def suggestion(solver, starts=1):
    method = gbo.BOIS(kappa=1, starts=starts)
    return told(reactor(), run_reactor, POINTS, method, solver=solver).ask()


@pytest.mark.parametrize("solver", ["cyipopt", "ipopt"])
def test_another_solver_suggests_what_ours_does(on_path, solver):
    expected = suggestion(None)
    assert suggestion(None, starts=0) != pytest.approx(expected, rel=1e-4)
    assert suggestion(solver) == pytest.approx(expected, rel=1e-4)
    if solver == "ipopt":
        assert "-AMPL" in (on_path / "calls").read_text()


def test_a_solver_object_is_used_as_it_is():
    iterations = []
    solver = pyo.SolverFactory(
        "greybox_ipopt",
        options={"max_iter": 2},
        intermediate_callback=lambda nlp, mode, count, *_: iterations.append(count),
    )
    assert suggestion(solver) == suggestion(None, starts=0)  # the best candidate, unrefined
    assert max(iterations) == 2


@pytest.mark.skipif(os.name != "posix", reason="its stand-in for ipopt is a shell script")
def test_an_executable_that_crashes_costs_only_the_refinement(tmp_path, caplog):
    script = tmp_path / "ipopt"
    script.write_text('#!/bin/sh\necho "Ipopt 3.14.0"\ntest "$2" != -AMPL\n')
    script.chmod(0o755)
    solver = pyo.SolverFactory("ipopt", executable=str(script))
    assert suggestion(solver) == suggestion(None, starts=0)
    assert "the solver failed" in caplog.text


def test_the_extensions_folder_is_searched(executable, stock_library, tmp_path):
    shutil.copy(stock_library, executable)
    code = f"""
from pyomo.contrib.pynumero.asl import AmplInterface
assert not AmplInterface.available() and not pyo.SolverFactory("ipopt").available(False)
for solver in ("cyipopt", "ipopt"):
    told(reactor(), run_reactor, {POINTS}, gbo.BOIS(kappa=1, starts=1), solver=solver).ask()
print(AmplInterface.libname, AmplInterface.ASLib is not None)
"""
    printed = in_new_process(code, tmp_path)
    assert f"{executable / Path(stock_library).name} True" in printed
    assert "-AMPL" in (executable / "calls").read_text()


MESSAGES = """
for solver in {}:
    try:
        gbo.Study(reactor(), solver=solver)
    except gbo.SolverError as error:
        print(error)
"""


def test_a_missing_solver_is_named_with_what_to_install(tmp_path):
    code = "sys.modules['cyipopt'] = None" + MESSAGES.format(["ipopt", "cyipopt", "ipotp", 3])
    executable, package, misspelt, number = in_new_process(code, tmp_path).splitlines()
    assert "'ipopt' is not available" in executable and "idaes get-extensions" in executable
    assert "pip install cyipopt" in package
    assert "'ipotp' is not available" in misspelt
    assert "no Pyomo solver" in number


def test_cyipopt_without_its_library_is_refused_at_once(stock_library, tmp_path):
    message = in_new_process(MESSAGES.format(["cyipopt"]), tmp_path)
    assert "pynumero_ASL" in message and "idaes get-extensions" in message


def test_our_solver_calls_an_ampl_library(ampl_library, tmp_path):
    m = pyo.ConcreteModel()
    m.blend = pyo.ExternalFunction(library=ampl_library, function="blend")
    m.a, m.b = pyo.Var(bounds=(0.1, 5), initialize=1), pyo.Var(bounds=(-5, 5), initialize=1)
    m.tie = pyo.Constraint(expr=m.blend("square", m.a, m.b) == 4)
    m.cost = pyo.Objective(expr=m.blend("cube", m.a, m.b) + m.b)  # 4 a + log(4 / a²)
    log = tmp_path / "ipopt.log"
    options = {"derivative_test": "second-order", "point_perturbation_radius": 0}
    results = pyo.SolverFactory("greybox_ipopt").solve(m, options=options, logfile=str(log))
    pyo.assert_optimal_termination(results)
    assert "No errors detected by derivative checker" in log.read_text()
    assert (m.a.value, m.b.value) == pytest.approx((0.5, math.log(16)))


def test_j_through_an_ampl_library_matches_finite_differences(ampl_library):
    m = pyo.ConcreteModel()
    m.blend = pyo.ExternalFunction(library=ampl_library, function="blend")
    m.x, m.y, m.z = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(initialize=1)
    m.state = pyo.Constraint(expr=m.blend("cube", m.z, m.x * m.y) + m.z == 2 + m.y)
    m.cost = pyo.Objective(expr=m.blend("square", m.y, m.z) + 10 * (m.x - 0.4) ** 2)
    problem = gbo.Problem(m, [m.x], [m.y])
    study = told(problem, lambda x: {"y": 1 + math.sin(3 * x["x"]) / 4}, [[0.1], [0.5], [0.9]])
    nlp, step = study.acquisition_model(), 1e-5
    for x in (0.3, 0.7):  # the second shows that J is a function, and no frozen slope
        nlp.x.fix(x)
        pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(nlp))
        up, down = (problem.evaluate({"x": x}, {"y": nlp.y.value + h}) for h in (step, -step))
        expected = (up.objective - down.objective) / (2 * step)
        assert nlp.acquisition.sensitivity.jacobian["y"].value == pytest.approx(expected, rel=1e-6)


def test_the_page_on_solvers_runs():
    m = run_snippets(DOCS / "solvers.md")["m"]
    assert m.dual[m.least] == pytest.approx(4)


def test_cyipopt_is_not_started_at_a_root_of_zero(stock_library):
    points = [[T, 1] for T in (320, 340, 360, 380, 400)]
    study = told(optional_unit(), run_optional_unit, points, gbo.BOIS(kappa=0.1), solver="cyipopt")
    assert study.ask() == {"T": pytest.approx(BEST_WHEN_OFF.x, abs=2), "n": 0}
