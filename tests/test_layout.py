"""Imports run down the layers, packages keep out of each other, and heavy ones load when used."""

import ast
import subprocess
import sys
from collections import defaultdict

import networkx as nx
import pytest

from greybox_bo.acquisition.methods import METHODS
from greybox_bo.cli import arguments
from tests.support.files import ROOT

LAYERS = ["nlp", "gp", "problem", "tables", "store", "intake", "acquisition", "simulators"]
LAYERS += ["run", "study", "report", "cli"]


def modules(folder):
    """The syntax tree of each module, by its dotted name."""
    trees = {}
    for path in folder.rglob("*.py"):
        parts = path.relative_to(folder.parent).with_suffix("").parts
        trees[".".join(parts).removesuffix(".__init__")] = ast.parse(path.read_bytes())
    return trees


def package(module):
    return ".".join(module.split(".")[:2])


def imports(trees):
    """Who imports whom, anywhere in a file: in functions and under TYPE_CHECKING too."""
    graph = nx.DiGraph()
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph.add_edges_from((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    graph.add_edge(module, name if name in trees else node.module)
    return graph


def circles(trees):
    return [sorted(c) for c in nx.strongly_connected_components(imports(trees)) if len(c) > 1]


def foreign_underscores(trees):
    """Reads of underscore names that only other packages of ours define."""
    defined, read = defaultdict(set), set()
    for module, tree in trees.items():
        for node in ast.walk(tree):
            match node:
                case (
                    ast.FunctionDef(name=name)
                    | ast.ClassDef(name=name)
                    | ast.Name(id=name, ctx=ast.Store())
                    | ast.Attribute(ast.Name("self"), name, ast.Store())
                ):
                    defined[name].add(package(module))
                case ast.Attribute(ast.Name("self" | "cls")):
                    pass
                case (
                    ast.Attribute(attr=name)
                    | ast.alias(name=name)
                    | ast.Call(ast.Name("getattr" | "hasattr"), [_, ast.Constant(str(name)), *_])
                ):
                    read.add((module, name))
    return sorted(
        (module, name)
        for module, name in read
        if name.startswith("_") and not name.endswith("__")
        if defined[name] and package(module) not in defined[name]
    )


@pytest.fixture(scope="module")
def ours():
    return modules(ROOT / "greybox_bo")


def test_a_layer_imports_only_those_below_it(ours):
    order = [f"greybox_bo.{layer}" for layer in LAYERS] + ["flowsheets"]
    level = {name: i for i, name in enumerate(order)}
    assert {package(m) for m in ours if m.count(".") > 1} - level.keys() == {"greybox_bo.idaes"}
    upward = [
        (module, imported)
        for module, imported in imports(ours).edges
        if level.get(package(imported), level.get(imported.split(".")[0], -1))
        > level.get(package(module), len(order))
    ]
    assert upward == []


def test_no_files_import_each_other_in_a_circle(ours):
    assert circles(ours) == []
    assert circles(modules(ROOT / "flowsheets")) == []


def test_no_module_reads_the_underscore_names_of_another_package(ours):
    pyomos_own = ("greybox_bo.problem.rewrite.cloning", "_data")
    assert foreign_underscores(ours) == [pyomos_own]


@pytest.mark.parametrize(
    "code", ["def f():\n    import p.b.y", "if TYPE_CHECKING:\n    from p.b import y"]
)
def test_the_check_sees_a_hidden_circle(code):
    trees = {"p.a.x": ast.parse(code), "p.b.y": ast.parse("from p.a.x import f")}
    assert circles(trees) == [["p.a.x", "p.b.y"]]


@pytest.mark.parametrize("code", ["a.b._kept", "getattr(a, '_kept')", "from p.b.y import _kept"])
def test_the_check_sees_a_foreign_underscore(code):
    owner = ast.parse("def f(self):\n    self._kept = 1")
    trees = {"p.a.x": ast.parse(code), "p.b.y": owner, "p.b.z": ast.parse(code)}
    assert foreign_underscores(trees) == [("p.a.x", "_kept")]


def test_flowsheets_use_only_public_names():
    imported = imports(modules(ROOT / "flowsheets"))
    assert {name for name in imported if name.startswith("greybox_bo")} == {"greybox_bo"}


@pytest.mark.parametrize(
    "flags, status", [("--help", 0), ("--version", 0), ("run x --budgte 3", 2)]
)
def test_the_command_answers_without_loading_a_library(flags, status):
    words = [sys.executable, "-X", "importtime", "-m", "greybox_bo", *flags.split()]
    done = subprocess.run(words, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and "argparse" in loaded
    assert loaded.isdisjoint({"pyomo", "numpy", "casadi", "pandas"})


def test_the_command_knows_every_method():
    assert tuple(METHODS) == arguments.METHODS


@pytest.mark.parametrize("order", ["greybox_bo, pyomo.environ", "pyomo.environ, greybox_bo"])
def test_the_import_alone_makes_the_solver_known(order):
    code = f"import {order}; assert pyomo.environ.SolverFactory('greybox_ipopt').available()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_using_the_package_leaves_idaes_alone():
    code = "import sys; from greybox_bo import *; sys.exit('idaes' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
