"""The lab loop on the command line."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

import greybox_bo as gbo
from greybox_bo.cli import main
from greybox_bo.cli.target import Target
from tests.support.command import output_of
from tests.support.files import disk_full

PLANT = """
from tests.plants import hill

def problem():
    print("building")
    return hill()
"""


@pytest.fixture
def lab(tmp_path, monkeypatch, capsys):
    """Runs a command; returns its standard output, or its message if it is meant to fail."""
    monkeypatch.chdir(tmp_path)
    Path("plant.py").write_text(PLANT)

    def lab(line, *, code=0, study="plant.db"):
        command, *rest = line.split()
        return output_of([command, "plant.py", "--study", study, *rest], capsys, code)

    return lab


def frame(text):
    return pd.read_csv(io.StringIO(text))


def test_rounds_of_spreadsheets_find_the_optimum(lab):
    for number in range(4):
        lab(f"ask -n 2 --seed 0 -o {number}.xlsx")
        sheet = pd.read_excel(f"{number}.xlsx").round(3)
        assert list(sheet)[:6] == ["trial", "T [K]", "y", "status", "reason", "note"]
        sheet.assign(y=sheet["T [K]"] - 0.5).to_excel(f"{number}.xlsx", index=False)
        assert "New: 2 complete" in lab(f"tell {number}.xlsx")
    assert "New: nothing" in lab("tell 0.xlsx")
    state = json.loads(lab("status --json"))
    assert state["counts"] == {"pending": 0, "complete": 8, "failed": 0, "abandoned": 0}
    assert state["best"]["x"]["T"] == pytest.approx(0.5, abs=0.05)


def test_report_writes_a_page(lab):
    Path("old.csv").write_text("T,y\n0.1,0.4\n0.9,0.3\n1.2,0.7\n1.9,2\n")
    lab("tell old.csv")
    lab("report -o report.html")
    assert "profit" in Path("report.html").read_text(encoding="utf-8")


def test_pending_points_are_shown_written_again_and_abandoned(lab):
    asked = lab("ask -n 3")
    assert lab("ask --pending") == asked
    assert f"{frame(asked)['T [K]'][2]:.6g}" in lab("status")
    assert "trial 7" in lab("abandon 0 7", code=2)
    lab("abandon 1")
    state = json.loads(lab("status --json"))
    assert ([point["trial"] for point in state["pending"]], state["best"]) == ([0, 2], None)
    assert list(frame(lab("ask"))["trial"]) == [3]


def test_an_export_starts_another_study(lab):
    Path("old.csv").write_text("T,y,status\n1,0.5,\n2,,failed: =boom\n0.25,,\n")
    lab("tell old.csv")
    lab("export -o all.tsv")
    lab("tell all.tsv", study="copy.db")
    assert lab("export", study="copy.db") == lab("export")
    assert list(frame(lab("export"))["status"]) == ["complete", "failed", "pending"]


def test_paper_selects_the_settings_of_the_paper(lab):
    Path("old.csv").write_text("T,y\n0.1,0.4\n0.9,0.3\n1.2,0.7\n1.9,2\n")
    asked = []
    for name, flag, method in (("a.db", "--paper", gbo.BOIS.paper()), ("b.db", "", gbo.BOIS())):
        lab("tell old.csv --seed 1", study=name)
        asked.append(frame(lab(f"ask {flag}", study=name))["T [K]"][0])
        study = gbo.Study(Target("plant.py").problem(), method, seed=1)
        study.tell_table("old.csv")
        assert asked[-1] == pytest.approx(study.ask()["T"], rel=1e-12)
    assert asked[0] != pytest.approx(asked[1])


@pytest.mark.parametrize(
    "line, message",
    [
        ("status", "no study 'plant.db'"),
        ("export", "no study"),
        ("report -o report.html", "no study"),
        ("abandon 0", "no study"),
        ("ask --pending", "no study"),
        ("tell nowhere.csv", "cannot read"),
        ("tell results.csv", "cell B2"),
        ("ask -o results.csv", "may hold results"),
        ("ask -o nowhere/new.csv", "folder"),
        ("ask -o new.doc", ".xlsx"),
        ("report -o results.csv", ".html"),
    ],
)
def test_a_mistake_gets_a_message_and_touches_no_file(lab, line, message):
    Path("results.csv").write_text("T,y\n1,high\n")
    assert message in lab(line, code=2)
    assert {path.name for path in Path().glob("*.*")} == {"plant.py", "results.csv"}
    assert Path("results.csv").read_text() == "T,y\n1,high\n"


def test_export_replaces_a_file_only_by_force_and_never_the_study(lab):
    lab("ask -o round.csv", study="study.csv")
    assert "--force" in lab("export -o round.csv", code=2, study="study.csv")
    assert "study itself" in lab("export -o study.csv --force", code=2, study="study.csv")
    lab("export -o round.csv --force", study="study.csv")
    assert "objective" in Path("round.csv").read_text()


def test_points_that_could_not_be_written_can_be_had_again(lab, monkeypatch):
    monkeypatch.setattr("os.fsync", disk_full)
    assert "ask --pending" in lab("ask -n 2 -o round.csv", code=2)
    assert len(frame(lab("ask --pending"))) == 2


@pytest.mark.parametrize("name", ["run", "ask", "tell", "status", "export", "report", "abandon"])
def test_help_has_an_example(capsys, name):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"example:\n  greybox-bo {name} plant.py" in capsys.readouterr().out
