"""A pytest plugin that puts one solver behind IPOPT's names, and records each test's outcome."""

import json
from pathlib import Path

import idaes
import pyomo.environ as pyo
import pytest

from greybox_bo.idaes import use_as_default_solver
from greybox_bo.nlp import ipopt
from greybox_bo.nlp.solver.greybox_ipopt import GreyboxIpopt

records = {}
solves = []  # IPOPT's iterations in each of our solves since the last report


def pytest_addoption(parser):
    parser.addoption("--behind", choices=["ours", "cyipopt"])
    parser.addoption("--record", type=Path)
    parser.addoption("--linear-options", type=json.loads)


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if config.option.behind == "cyipopt":
        from benchmarks.wheel_tests_reference import Reference, ReferenceV2

        idaes.cfg.default_solver = "ipopt"
        pyo.SolverFactory.register("ipopt")(Reference)
        pyo.SolverFactory.register("ipopt_v2")(ReferenceV2)
        return
    if config.option.linear_options is not None:
        ipopt.MUMPS_OPTIONS.clear()
        ipopt.MUMPS_OPTIONS.update(config.option.linear_options)
    use_as_default_solver()
    for name in ("ipopt", "cyipopt"):
        pyo.SolverFactory.register(name)(GreyboxIpopt)
    solve = GreyboxIpopt.solve

    def counted(self, *arguments, **settings):
        solves.append(0)
        found = solve(self, *arguments, **settings)
        solves[-1] = (found[0] if isinstance(found, tuple) else found).solver.iterations
        return found

    GreyboxIpopt.solve = counted


def pytest_runtest_logreport(report):
    _note(report)


def pytest_collectreport(report):
    if not report.passed:
        _note(report)


def _note(report):
    name = report.nodeid.partition("::")[2] or "(import)"
    record = records.setdefault(name, {"outcome": "passed", "solves": 0, "iterations": 0})
    record["solves"] += len(solves)
    record["iterations"] += sum(solves)
    solves.clear()
    if not report.passed and record["outcome"] != "failed":
        crash = getattr(report.longrepr, "reprcrash", None)
        record["outcome"] = report.outcome
        record["message"] = (crash.message if crash else report.longreprtext)[-2000:]


def pytest_sessionfinish(session):
    session.config.option.record.write_text(json.dumps(records, indent=1))
