"""The tests that IDAES and Pyomo ship in their wheels, with our solver behind IPOPT's names.

A file with a failure that no missing binary explains is run again with cyipopt. That, and many of
the tests themselves, need what `.ci/stock-route` installs.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

from benchmarks import harness

SUITES = {  # name: (package, files)
    "unit models": ("idaes", ["models/unit_models/**/test_*.py"]),
    "columns": ("idaes", ["models_extra/column_models/tests/test_*.py"]),
    "PyNumero": (
        "pyomo",
        [
            f"contrib/pynumero/**/test_{part}.py"
            for part in (
                "*cyipopt*",
                "*grey_box*",
                "external_pyomo*",
                "dynamic_model",
                "implicit_functions",
            )
        ],
    ),
}
LONGEST_FILE = 1800  # seconds
QUICK = ("test_feed_flash", "test_cyipopt_examples")
NEEDS_BINARY = re.compile(
    r"(cubic root|helmholtz eos) external functions (are )?not available"
    r"|cannot load the pynumero asl|pynumero not available",
    re.IGNORECASE,
)
EXTENSIONS, BOTH, ONLY_OURS = "needs idaes-extensions", "fails with cyipopt too", "only ours fails"
NOT_COMPARED = "cyipopt is not installed"
COLUMNS = ("passed", "skipped", EXTENSIONS, BOTH, ONLY_OURS)


def package_folder(package):
    return Path(find_spec(package).origin).parent


def files(suite):
    """The suite's test files, as modules."""
    package, patterns = SUITES[suite]
    root = package_folder(package)
    paths = {path for pattern in patterns for path in root.glob(pattern)}
    return sorted(".".join(p.relative_to(root.parent).with_suffix("").parts) for p in paths)


def run_file(module, solver, linear_options=None):
    """{test: its record}. Each file has a process of its own, in a folder that is thrown away."""
    package, *parts = module.split(".")
    path = package_folder(package).joinpath(*parts).with_suffix(".py")
    search_path = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "record.json"
        command = [sys.executable, "-B", "-m", "pytest", str(path), "-q", "--tb=line"]
        command += ["-p", "no:cacheprovider", "-p", "benchmarks.wheel_tests_plugin"]
        command += [f"--confcutdir={package_folder(package)}"]
        command += [f"--behind={solver}", f"--record={record}"]
        if linear_options is not None:
            command.append(f"--linear-options={linear_options}")
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(search_path)}
        settings = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
        try:
            done = subprocess.run(command, timeout=LONGEST_FILE, **settings)
            message = f"pytest ended with {done.returncode}: {done.stderr[-2000:]}"
        except subprocess.TimeoutExpired as error:
            message = f"pytest was stopped after {error.timeout} s"
        if record.exists():
            return json.loads(record.read_text())
    return {"(import)": {"outcome": "failed", "solves": 0, "iterations": 0, "message": message}}


def verdict(name, ours, theirs):
    """What one of our records says. `theirs` holds cyipopt's for the same file, if it ran."""
    if ours["outcome"] != "failed":
        return ours["outcome"]
    if NEEDS_BINARY.search(ours["message"]):
        return EXTENSIONS
    if theirs is None:
        return NOT_COMPARED
    return BOTH if theirs.get(name, {}).get("outcome") == "failed" else ONLY_OURS


def has_cyipopt():
    from pyomo.contrib.pynumero.asl import AmplInterface

    return bool(find_spec("cyipopt")) and AmplInterface.available()


def report(suites, ours, theirs):
    """A table of verdicts by suite, and then each failure that no missing binary explains."""
    lines = ["| suite | tests | solves | iterations | " + " | ".join(COLUMNS) + " |"]
    lines.append("|---" * (4 + len(COLUMNS)) + "|")
    failures = []
    for suite, modules in suites.items():
        counts, work = Counter(), Counter()
        for module in modules:
            for name, record in ours[module].items():
                found = verdict(name, record, theirs.get(module))
                counts[found] += 1
                work.update(solves=record["solves"], iterations=record["iterations"])
                if found in (BOTH, ONLY_OURS, NOT_COMPARED):
                    cause = " ".join(record["message"].split())[:160]
                    failures.append(f"{found}: {module.rpartition('.')[2]}::{name}: {cause}")
        cells = [counts.total(), work["solves"], work["iterations"], *(counts[c] for c in COLUMNS)]
        lines.append(f"| {suite} | " + " | ".join(map(str, cells)) + " |")
    return "\n".join([*lines, "", *sorted(failures)])


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--match", default="", help="only files whose name matches this regex")
    parser.add_argument(
        "--linear-options",
        help="JSON to use in place of our settings for MUMPS",
    )
    arguments = parser.parse_args()
    out = harness.folder(arguments, "wheel-tests")
    wanted = re.compile("|".join(QUICK) if arguments.quick else arguments.match)
    suites = {suite: list(filter(wanted.search, files(suite))) for suite in SUITES}

    def run(modules, *settings):
        jobs = [(module, *settings) for module in modules]
        found = harness.run_jobs(run_file, jobs, out, arguments.jobs)
        return {job[0]: records for job, records in found.items()}

    trial = [arguments.linear_options] if arguments.linear_options else []
    ours = run([module for modules in suites.values() for module in modules], "ours", *trial)
    unexplained = [
        module
        for module, records in ours.items()
        if any(verdict(name, record, None) == NOT_COMPARED for name, record in records.items())
    ]
    print(report(suites, ours, run(unexplained, "cyipopt") if has_cyipopt() else {}))


if __name__ == "__main__":
    main()
