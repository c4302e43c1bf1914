"""Every code block in the README and docs/ runs, and prints what its page says."""

import ast
import os
import re
import runpy
import shlex
import sqlite3
import sys
from contextlib import closing, nullcontext
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import greybox_bo as gbo
from flowsheets import photobioreactor
from greybox_bo import cli, report
from greybox_bo.cli.arguments import parser
from greybox_bo.idaes import use_as_default_solver
from tests.plants import REACTOR_OPTIMUM
from tests.support.files import ROOT, TESTS

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}

# A Python block or a shell command that holds one of these is only compiled or parsed.
NOT_RUN = {
    "win32com": "needs Windows and Aspen Plus",
    "parameter_sweep": "needs WaterTAP",
    "SLURMCluster": "needs a cluster",
    "-m venv": "makes an environment",
    "pip install": "changes the environment",
    "bin/pytest": "would run this file",
    "bin/ruff": ".ci/run runs it",
    "bin/mypy": ".ci/run runs it",
    "bin/mkdocs": ".ci/run runs it",
    ".ci/wine": "would run this file",
    "-m benchmarks": "takes minutes",
    "examples/ammonia_loop.py": "test_cantera_example.py runs its search",
}
# These tests run the page's Python, and check its results against a reference.
RUN_ELSEWHERE = {
    "solvers.md": "optimise/test_other_solvers.py",
}
FULL_BUDGET = {
    "README.md",
    "tutorial.md",
    "kinetics.md",
    "answer.md",
    "choices.md",
    "conditions.md",
    "idaes.md",
}  # they show what the search finds
SMALL_BUDGET = 5
# Seven or more hex digits. A plain number or a word counts only after "commit".
COMMIT_HASH = re.compile(r"\b(?=\w*\d)(?=\w*[a-f])[0-9a-f]{7,40}\b|\b[Cc]ommit\W+[0-9a-f]{7,40}\b")
DOI = re.compile(r"doi\.org/\S+")
CONTINUES = "continues [the README's example]"


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page):
    """The language and the content of each fenced block."""
    return re.findall(r"^ *```(\w*)\n(.*?)^ *```$", text_of(page), re.DOTALL | re.MULTILINE)


def is_run(code):
    return not any(marker in code for marker in NOT_RUN)


class Reader:
    """Follows a page from top to bottom, in the current folder."""

    def __init__(self, page, capsys):
        self.page, self.capsys, self.names, self.ran = page, capsys, {"__name__": "page"}, False

    def read(self):
        if CONTINUES in text_of(self.page):
            self.python(next(code for kind, code in blocks("README.md") if kind == "python"))
        for language, code in blocks(self.page):
            if language:  # otherwise a diagram or a listing
                getattr(self, language)(code)
        return self.names

    def python(self, code):
        compiled, self.ran = compile(code, self.page, "exec"), is_run(code)
        self.capsys.readouterr()
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif self.ran:
            exec(compiled, self.names)

    def text(self, shown):
        assert not self.ran or self.capsys.readouterr().out == shown

    def sh(self, code):
        for line in code.splitlines():
            if table := re.match(r"# .* type the results into (\S+)\.$", line):
                fill_in(table[1])
            for command in line.split("&&"):
                self.command(command, shlex.split(command, comments=True))

    bash = sh

    def powershell(self, code):
        for line in code.splitlines():
            self.command(line, shlex.split(line.replace("\\", "/")))

    def command(self, line, words):
        if not words:
            return
        self.ran = is_run(line)
        if Path(words[0]).name != "greybox-bo":
            assert not self.ran, f"nothing runs {line!r}. Name it in NOT_RUN."
            benchmarks = re.findall(r"-m benchmarks[ .](\w+)", line)
            assert all(find_spec(f"benchmarks.{name}") for name in benchmarks)
            assert all((ROOT / word).exists() for word in words if word.endswith(".py"))
            return
        parser().parse_args(words[1:])
        if self.ran:
            self.capsys.readouterr()
            assert cli.main(words[1:]) == 0

    def csv(self, table):
        Path("table.csv").write_text(table, encoding="utf-8")
        study = gbo.Study(photobioreactor.problem())
        study.tell_table("table.csv")
        assert [trial.status for trial in study.trials] == ["complete", "failed", "pending"]

    def sql(self, query):
        with gbo.Study(photobioreactor.problem(), storage="study.db") as study:
            study.optimize(photobioreactor.simulate, 2)
        with closing(sqlite3.connect("study.db")) as db:
            assert db.execute(query).fetchall()


def fill_in(table):
    simulate, rows = runpy.run_path("plant.py")["simulate"], pd.read_excel(table)
    rows["conversion"] = [simulate(row)["conversion"] for row in rows.to_dict("records")]
    rows.to_excel(table, index=False)


def shrink_budgets(monkeypatch):
    optimize = gbo.Study.optimize

    def briefly(study, simulate, budget=None, **options):
        options["workers"] = min(options.get("workers", 1), 2)
        return optimize(study, simulate, min(budget or SMALL_BUDGET, SMALL_BUDGET), **options)

    monkeypatch.setattr(gbo.Study, "optimize", briefly)


def install_the_program_reactor(folder, monkeypatch):
    if os.name == "nt":
        pytest.skip("the stand-in for the program is a script with a #! line")
    template = next(code for _, code in blocks("simulators.md") if "{{T}}" in code)
    (folder / "case.template").write_text(template, encoding="utf-8")
    (folder / "reactor").write_text(
        f"#!{sys.executable}\n"
        "import sys\n"
        "_, T, _, tau = open(sys.argv[1]).read().split()\n"
        "print('conversion =', float(T) * float(tau) / 8000, file=open('case.out', 'w'))\n"
    )
    (folder / "reactor").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


def check_the_kinetics(names):
    def loss(point):
        x = dict(zip(names["recipe"].x, point, strict=True))
        return 4 * x["hours"] - 100 * names["true_batch"](x)["B[1]"]

    best = -minimize(loss, [350, 350, 2], bounds=[(320, 380), (320, 380), (0.5, 6)]).fun
    assert f"The best possible recipe gives {best:.1f}." in text_of("kinetics.md")
    assert names["true_profit"] > 0.99 * best


def check_the_tutorial(names):
    m = names["m"]
    found = pyo.value(m.cost)
    assert len(names["study"].history) == 14 and len(names["lab"].history) == 1
    rate = 0.2 * pyo.exp(3000 * (1 / 360 - 1 / m.T))
    m.truth = pyo.Constraint(expr=m.conversion == 1 - pyo.exp(-rate * m.tau))
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(m))
    assert found == pytest.approx(pyo.value(m.cost), rel=1e-2)


def check_the_idaes_page(names):
    assert names["flash"].vap_outlet.flow_mol[0]() == pytest.approx(0.39612, rel=2e-5)
    assert names["design"].gp.inputs["T"].value == pytest.approx(350, abs=1)

    plant, problems = names["plant"], [names[name] for name in ("problem", "closed", "kinetics")]
    for decision in names["problem"].decisions:
        plant.find_component(decision.name).unfix()
    plant.fs.tank.inlet.unfix()  # the page's last function has run the tank alone
    pyo.assert_optimal_termination(pyo.SolverFactory("greybox_ipopt").solve(plant))
    optimum = pyo.value(plant.fs.profit)
    assert pyo.value(names["m"].fs.profit) == pytest.approx(optimum, rel=1e-3)
    assert [len(problem.intermediates) for problem in problems] == [8, 2, 1]
    for problem in problems:
        x, y = (
            {part.name: pyo.value(plant.find_component(part.name)) for part in parts}
            for parts in (problem.decisions, problem.intermediates)
        )
        assert problem.evaluate(x, y).objective == pytest.approx(optimum)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p) and p not in RUN_ELSEWHERE])
def test_a_page_does_what_it_shows(page, tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # as for a script; it also undoes what the command adds
    if page not in FULL_BUDGET:
        shrink_budgets(monkeypatch)
    if page == "simulators.md":
        install_the_program_reactor(tmp_path, monkeypatch)
    # Leaving the block undoes the page's own call too.
    with use_as_default_solver() if page == "idaes.md" else nullcontext():
        names = Reader(page, capsys).read()
    if page == "idaes.md":
        check_the_idaes_page(names)
    if page == "README.md":
        found = [names["best"].objective, names["design"].objective]
        assert found == pytest.approx([REACTOR_OPTIMUM] * 2, rel=1e-3)
    if page == "kinetics.md":
        check_the_kinetics(names)
    if page == "tutorial.md":
        check_the_tutorial(names)
    if page != "tables.md":  # a broken `simulate` raises nothing: its trials fail
        assert not re.search(r"trial \d+ failed", caplog.text)


@pytest.mark.parametrize("page, test", RUN_ELSEWHERE.items())
def test_another_test_runs_all_of_the_page(page, test):
    assert {language for language, _ in blocks(page)} <= {"python", ""}
    assert re.search(rf'run_snippets\(.*"{page}"', (TESTS / test).read_text("utf-8"))


def test_nothing_is_excused_that_no_page_holds():
    everything = "".join(code for page in PAGES for _, code in blocks(page))
    assert [marker for marker in NOT_RUN if marker not in everything] == []


@pytest.mark.parametrize("page", PAGES)
def test_a_page_names_no_commit(page):
    assert COMMIT_HASH.findall(DOI.sub("", text_of(page))) == []


def test_troubleshooting_quotes_real_messages():
    texts = [
        node.value
        for path in ROOT.glob("greybox_bo/**/*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    source = "\n".join(texts)
    cells = re.findall(r"^\| (`.*?) \|", text_of("troubleshooting.md"), re.MULTILINE)
    quotes = [quote for cell in cells for quote in re.findall("`(.*?)`", cell)]
    parts = [part.strip() for quote in quotes for part in quote.split("…")]
    assert quotes and [part for part in parts if part not in source] == []


def test_the_architecture_names_real_files():
    files = re.findall(r"`([\w/]+\.py)`", text_of("architecture.md"))
    assert [
        f for f in files if not any((ROOT / top / f).exists() for top in ("greybox_bo", ""))
    ] == []


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", text_of("api.md"), re.MULTILINE))
    assert listed >= {f"{top.__name__}.{name}" for top in (gbo, report) for name in top.__all__}


def test_the_citation_has_the_version():
    assert f"\nversion: {gbo.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
