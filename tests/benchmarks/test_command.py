"""One command lists and runs the benchmarks, and the manual names only those."""

import re
import sys

from benchmarks.__main__ import benchmarks, run
from tests.support.files import ROOT


def test_the_list_has_every_benchmark_that_the_manual_names(capsys):
    text = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/*.md"))
    named = set(re.findall(r"-m benchmarks (\w+)", text)) - {"NAME"}
    assert run([]) == 0
    assert named == set(benchmarks()) <= set(capsys.readouterr().out.split())
    assert run(["harness"]) == 2


def test_a_benchmark_gets_its_options_and_keeps_its_results(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [])
    assert run(["generated", "--models", "1", "--jobs", "1", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.startswith("1 ") and (tmp_path / "model-0.json").exists()
