"""Imports run down the layout, and heavy optional packages load only when used."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = ["nlp", "gp", "problem", "acquisition", "study", "report", "cli"]


def imports(folder):
    text = "\n".join(path.read_text(encoding="utf-8") for path in folder.rglob("*.py"))
    return set(re.findall(r"^\s*(?:from|import) ([\w.]+)", text, re.MULTILINE))


def test_a_layer_imports_only_those_below_it():
    for level, layer in enumerate(LAYERS):
        above = tuple(f"greybox_bo.{name}" for name in LAYERS[level + 1 :]) + ("flowsheets",)
        assert [
            name for name in imports(ROOT / "greybox_bo" / layer) if name.startswith(above)
        ] == []


def test_flowsheets_use_only_public_names():
    assert {n for n in imports(ROOT / "flowsheets") if n.startswith("greybox_bo")} == {"greybox_bo"}


def test_importing_the_package_leaves_idaes_alone():
    code = "import sys, greybox_bo; sys.exit('idaes' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
