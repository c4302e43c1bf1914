"""Imports run down the layers, packages keep out of each other, and heavy ones load when used.

The tests mirror the packages, and keep out of each other too.
"""

import ast
import re
import subprocess
import sys
from collections import defaultdict

import networkx as nx
import pytest

from greybox_bo.acquisition.methods import METHODS
from greybox_bo.cli import arguments
from tests.support.files import ROOT, TESTS

LAYERS = ["nlp", "gp", "problem", "tables", "store", "intake", "observations"]
LAYERS += [
    "estimation",
    "model",
    "acquisition",
    "optimise",
    "rules",
    "analysis",
    "simulators",
    "run",
    "study",
]
LAYERS += ["report", "cli"]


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


def test_only_the_hybrid_model_fits_a_studys_gps(ours):
    def users(*names):
        calls = [(m, n.func) for m, t in ours.items() for n in ast.walk(t) if type(n) is ast.Call]
        return {module for module, func in calls if ast.unparse(func).endswith(names)}

    assert users("Fitter") == {"greybox_bo.study.workspace"}  # made once, and handed to each model
    assert users("fitter.intermediate", "fitter.outcomes", "fitter.success") == {
        "greybox_bo.model.hybrid"
    }
    assert users("CompiledFormulation") == {"greybox_bo.model.hybrid"}


def test_no_files_import_each_other_in_a_circle(ours):
    assert circles(ours) == []
    assert circles(modules(ROOT / "flowsheets")) == []


def test_no_module_reads_the_underscore_names_of_another_package(ours):
    pyomos_own = [
        ("greybox_bo.idaes.cube_root", "_function"),
        ("greybox_bo.problem.rewrite.cloning", "_data"),
    ]
    assert foreign_underscores(ours) == pyomos_own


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


def imported_test_modules(tree):
    """The test modules that a file imports, itself or in source text for another interpreter."""
    statements = []
    for node in ast.walk(tree):
        match node:
            case ast.Import() | ast.ImportFrom():
                statements.append(ast.unparse(node))
            case ast.Constant(str(text)):
                statements += re.findall(r"(?:\bfrom +[\w.]+ +)?\bimport +(?:\([^)]*|.*)", text)
    return re.findall(r"\btest_\w+", " ".join(statements))


def test_nothing_imports_a_test_module():
    """What is shared belongs in plants.py, conftest.py or support/."""
    found = {module: imported_test_modules(tree) for module, tree in modules(TESTS).items()}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "code",
    [
        "import tests.gp.{}",
        "from tests.gp import {}",
        "def f():\n    from .{} import plant",
        "script = 'import sys; from tests.gp.{} import plant'",
        "script = f'import sys, {}; sys.exit({{status}})'",
    ],
)
def test_the_check_sees_an_imported_test_module(code):
    assert imported_test_modules(ast.parse(code.format("test_other"))) == ["test_other"]


def folders_of_tests():
    """Each folder under tests/ that holds Python files at any depth, relative to tests/."""
    files = [path.relative_to(TESTS) for path in TESTS.rglob("*.py")]
    return sorted({folder for file in files for folder in file.parents if folder.parts})


def test_each_folder_of_tests_mirrors_a_package():
    extra = {"benchmarks", "docs", "flowsheets", "support"}
    strays = [
        folder.as_posix()
        for folder in folders_of_tests()
        if folder.parts[0] not in extra
        if not (ROOT / "greybox_bo" / folder / "__init__.py").exists()
    ]
    assert strays == []


def test_each_folder_of_tests_is_a_package():
    """Otherwise pytest puts it on the path, and files of the same name collide."""
    assert [f for f in folders_of_tests() if not (TESTS / f / "__init__.py").exists()] == []
