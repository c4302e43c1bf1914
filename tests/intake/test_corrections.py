"""Amending and retracting trials, by call, by table and by command; and notes."""

import json
import math
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import pytest

import greybox_bo as gbo
from greybox_bo.errors import ConflictError
from greybox_bo.report import write_report
from tests.plants import reactor
from tests.support.command import output_of

# The cost is 0.2 T + 3 tau - 150 conversion. The last run read 0.18, and was typed as 0.81.
RUNS = [(340.0, 15.0, 0.841), (390.0, 8.0, 0.952), (360.0, 4.0, 0.551), (331.0, 2.0, 0.81)]
TYPO, TRUE_BEST = 3, 1


@pytest.fixture
def sheet():
    return pd.DataFrame(RUNS, columns=["T", "tau", "conversion"]).rename_axis("trial").reset_index()


@pytest.fixture
def study(path, sheet):
    with gbo.Study(reactor(noise=0), seed=0, storage=path) as study:
        study.tell_table(sheet)
        yield study


def changes(study):
    table = study.corrections[["trial", "name", "before", "after"]]
    return list(table.itertuples(index=False, name=None))


def edited(sheet, row, **cells):
    rows = sheet.to_dict("records")
    rows[row] |= cells
    return pd.DataFrame(rows)


def test_an_amended_typo_is_no_longer_the_best(study):
    assert study.best.number == TYPO
    trial = study.amend(study.best, y={"conversion": 0.18})
    assert (trial.number, trial.status, trial.y) == (TYPO, "complete", {"conversion": 0.18})
    assert trial.objective == pytest.approx(66.2 + 6 - 27)
    assert study.best.number == TRUE_BEST and len(study.trials) == len(RUNS)


def test_the_gp_learns_the_amended_values(study):
    assert study.predict({"T": 331, "tau": 2}).conversion_mean[0] == pytest.approx(0.81, abs=1e-3)
    study.amend(TYPO, x={"tau": 2.5}, y={"conversion": 0.18})
    assert study.trials[TYPO].x == {"T": 331, "tau": 2.5}
    assert study.predict({"T": 331, "tau": 2.5}).conversion_mean[0] == pytest.approx(0.18, abs=1e-3)


def test_a_retracted_trial_is_neither_ranked_nor_learned_from(study, sheet):
    trial = study.retract(TYPO, "wrong vial")
    assert (trial.status, trial.reason, trial.feasible) == ("retracted", "wrong vial", False)
    assert trial.y == {"conversion": 0.81} and math.isnan(trial.objective)
    assert study.best.number == TRUE_BEST
    without = gbo.Study(reactor(noise=0), seed=0)
    without.tell_table(sheet.drop(TYPO))
    pd.testing.assert_frame_equal(study.predict(trial.x), without.predict(trial.x), rtol=1e-3)


def test_a_retracted_trial_gives_its_place_in_the_budget_back(study):
    study.retract(TYPO)
    study.optimize(lambda x: {"conversion": 0.5}, len(RUNS))
    assert [trial.status for trial in study.trials[TYPO:]] == ["retracted", "complete"]


def test_a_retracted_trial_counts_again_with_new_values_but_not_with_a_note(study):
    study.retract(TYPO, "wrong vial")
    assert study.amend(TYPO, note="vial found").status == "retracted"
    trial = study.amend(TYPO, y={"conversion": 0.18})
    assert (trial.status, trial.reason, trial.feasible) == ("complete", "", True)


def test_a_failure_is_amended_to_a_result(study):
    failed = study.tell_failure({"T": 400, "tau": 5}, "no peak")
    trial = study.amend(failed, y={"conversion": 0.95})
    assert (trial.status, trial.reason) == ("complete", "")
    assert trial.objective == pytest.approx(80 + 15 - 142.5)


def test_corrections_are_listed_in_order_with_their_time_after_reopening(study, path):
    assert list(study.corrections) == ["trial", "name", "before", "after", "changed_at"]
    start = datetime.now(UTC).replace(microsecond=0)
    study.amend(TYPO, y={"conversion": 0.18})
    study.amend(TYPO, x={"T": 331.0})  # as it was
    study.retract(0)
    study.amend(TYPO, x={"T": 333.0}, note="see the log")
    again = gbo.Study(reactor(noise=0), storage=path)
    assert changes(again) == [
        (TYPO, "conversion", 0.81, 0.18),
        (0, "status", "complete", "retracted"),
        (TYPO, "T", 331, 333),
        (TYPO, "note", "", "see the log"),
    ]
    times = map(datetime.fromisoformat, again.corrections.changed_at)
    assert all(start <= time <= datetime.now(UTC) for time in times)


def test_a_correction_only_appends_to_the_file(study, path):
    def measurements():
        with closing(sqlite3.connect(path)) as db:
            return db.execute("SELECT name, value FROM measurements ORDER BY revision").fetchall()

    before = measurements()
    study.amend(TYPO, y={"conversion": 0.18})
    study.retract(0)
    assert ("conversion", 0.81) in before
    assert measurements() == [*before, ("conversion", 0.18)]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda s: s.amend(9, y={"conversion": 0.1}), "no trial 9.*from 0 to 4"),
        (lambda s: s.retract(-1), "no trial -1"),
        (lambda s: s.retract(True), "is no trial"),
        (lambda s: s.amend(0), "nothing to amend"),
        (lambda s: s.amend(0, y={"conversoin": 0.1}), "misspelling of 'conversion'"),
        (lambda s: s.amend(0, y={"T": 350}), "'T' is not among the intermediates"),
        (lambda s: s.amend(0, y={"conversion": math.inf}), "finite number"),
        (lambda s: s.amend(0, x={"T": None}), "'T'"),
        (lambda s: s.amend(4, y={"conversion": 0.1}), "pending and has no result to correct"),
        (lambda s: s.retract(4), "pending and has no result to retract"),
        (lambda s: s.abandon(0), "taken back with retract"),
    ],
)
def test_a_mistaken_correction_is_explained_and_changes_nothing(study, path, mistake, message):
    study.tell({"T": 350, "tau": 10}, {}, partial=True)
    before = path.read_bytes()
    with pytest.raises(gbo.GreyboxError, match=message):
        mistake(study)
    assert path.read_bytes() == before


# Tables.


def test_a_corrected_table_is_refused_whole_unless_asked_for(study, sheet):
    sheet.loc[4] = [4, 380.0, 10.0, 0.955]
    with pytest.raises(ConflictError, match=r"trial 3 .* 0.81 .* not 0.18.* amend=True"):
        study.tell_table(edited(sheet, TYPO, conversion=0.18))
    assert [(*t.x.values(), *t.y.values()) for t in study.trials] == RUNS


@pytest.mark.parametrize("dropped", [[], ["trial"]])
def test_a_corrected_table_amends_only_what_differs(study, sheet, dropped):
    sheet = edited(sheet, TYPO, conversion=0.18).drop(columns=dropped)
    assert [trial.number for trial in study.tell_table(sheet, amend=True)] == [TYPO]
    assert changes(study) == [(TYPO, "conversion", 0.81, 0.18)]
    assert study.tell_table(sheet, amend=True) == study.tell_table(sheet) == []


@pytest.mark.parametrize("word", ["retracted", "abandoned"])
def test_a_row_that_is_struck_out_retracts_its_trial(study, sheet, word):
    sheet = edited(sheet, TYPO, status=word)
    with pytest.raises(ConflictError, match=f"trial 3 is complete, not {word}"):
        study.tell_table(sheet)
    study.tell_table(sheet, amend=True)
    assert changes(study) == [(TYPO, "status", "complete", "retracted")]
    assert study.tell_table(sheet) == []


def test_a_correction_that_fits_two_replicates_needs_a_number(study):
    study.tell({"T": 331.0, "tau": 2.0}, {"conversion": 0.2})
    with pytest.raises(ConflictError, match=r"any of the trials \[3, 4\]"):
        study.tell_table(pd.DataFrame([{"T": 331, "tau": 2, "conversion": 0.18}]), amend=True)


def test_a_row_of_another_study_corrects_nothing(study):
    foreign = pd.DataFrame([{"trial": 0, "T": 377.0, "tau": 11.0, "conversion": 0.3}])
    with pytest.raises(ConflictError, match="shares no value with trial 0"):
        study.tell_table(foreign, amend=True)


CORRECTIONS = {
    "result": lambda study: study.amend(TYPO, y={"conversion": 0.18}),
    "decision": lambda study: study.amend(TYPO, x={"tau": 20.0}),
    "withdrawn": lambda study: study.amend(TYPO, y={"conversion": None}),
    "retracted": lambda study: study.retract(TYPO),
}


@pytest.mark.parametrize("amend", [False, True])
@pytest.mark.parametrize("dropped", [[], ["trial"]])
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_an_old_sheet_does_not_bring_a_mistake_back(
    study, sheet, caplog, correction, dropped, amend
):
    CORRECTIONS[correction](study)
    before = study.history
    assert study.tell_table(sheet.drop(columns=dropped), amend=amend) == []
    pd.testing.assert_frame_equal(study.history, before)
    assert "since corrected or retracted: the DataFrame, row 3 (trial 3)" in caplog.text


def test_an_old_sheet_can_correct_one_trial_without_undoing_another(study, sheet):
    study.amend(TYPO, y={"conversion": 0.18})
    study.tell_table(edited(sheet, 0, conversion=0.814), amend=True)
    assert list(study.history.conversion) == [0.814, 0.952, 0.551, 0.18]


def test_an_edited_row_of_an_old_sheet_keeps_the_correction_of_its_other_cell(study, sheet):
    study.amend(TYPO, y={"conversion": 0.18})
    study.tell_table(edited(sheet, TYPO, tau=2.5), amend=True)
    assert changes(study) == [(TYPO, "conversion", 0.81, 0.18), (TYPO, "tau", 2, 2.5)]


def test_a_row_with_a_new_value_brings_a_retracted_trial_back(study, sheet, caplog):
    study.retract(TYPO)
    (trial,) = study.tell_table(edited(sheet, TYPO, conversion=0.18), amend=True)
    assert (trial.number, trial.status, trial.y) == (TYPO, "complete", {"conversion": 0.18})
    assert "skipped" not in caplog.text


@pytest.mark.parametrize("amend", [False, True])
def test_an_old_sheet_does_not_fail_a_run_whose_result_was_found(study, amend):
    sheet = pd.DataFrame([{"trial": 4, "T": 400, "tau": 5, "conversion": "failed"}])
    study.tell_table(sheet)
    study.amend(4, y={"conversion": 0.95})
    assert study.tell_table(sheet, amend=amend) == []
    assert study.trials[4].status == "complete"


def test_a_sheet_is_current_again_once_a_correction_is_undone(study, sheet, caplog):
    study.amend(TYPO, y={"conversion": 0.18})
    study.amend(TYPO, y={"conversion": 0.81})
    assert study.tell_table(sheet) == study.tell_table(sheet, amend=True) == []
    assert "skipped" not in caplog.text


def test_an_old_sheet_does_not_bring_a_replaced_note_back(study, sheet):
    sheet = edited(sheet, 0, note="lot 12")
    study.tell_table(sheet)
    study.amend(0, note="lot 21")
    study.tell_table(sheet)
    study.tell_table(sheet, amend=True)
    assert study.trials[0].note == "lot 21"


# Notes.


def test_notes_add_up_and_have_a_column_only_while_there_is_one(study):
    assert "note" not in study.history
    x = {"T": 350, "tau": 10}
    study.tell(x, {}, partial=True, note="new catalyst")
    study.tell(x, {"conversion": 0.8}, note="cloudy")
    assert list(study.history.note) == [""] * 4 + ["new catalyst; cloudy"]
    study.amend(4, note="")
    assert "note" not in study.history


def test_a_note_is_kept_although_its_letters_occur_in_an_earlier_one(study, sheet):
    for note in ("lot 12", "lot 1", "lot 12"):
        study.tell_table(edited(sheet, 0, note=note))
    assert study.trials[0].note == "lot 12; lot 1"


def test_the_report_shows_notes_and_corrections(study, tmp_path):
    study.amend(TYPO, y={"conversion": 0.18}, note="pH <b>7")
    write_report(study, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    history, corrections = page.split("<h2>History</h2>")[1].split("<h2>Corrections</h2>")
    assert "pH &lt;b&gt;7" in history and "0.18" in history and "0.81" not in history
    assert "0.81" in corrections


# The command.

PLANT = """
import pyomo.environ as pyo
import greybox_bo as gbo

def problem():
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(300, 400), units=pyo.units.K)
    m.conv, m.loss = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.loss - m.conv)
    return gbo.Problem(m, [m.T], [gbo.Intermediate(y, noise=0) for y in (m.conv, m.loss)])
"""
TABLE = "trial,T,conv,loss,note\n0,310,0.81,0.01,\n1,350,0.55,0.02,stirrer slow\n2,390,0.7,0.3,\n"


@pytest.fixture
def lab(tmp_path, monkeypatch, capsys):
    """Runs a command; returns its standard output, or its message if it is meant to fail."""
    monkeypatch.chdir(tmp_path)
    Path("plant.py").write_text(PLANT)
    Path("runs.csv").write_text(TABLE)

    def lab(command, *rest, code=0, study="plant.db"):
        return output_of([command, "plant.py", *rest, "--study", study], capsys, code)

    assert "Best: trial 0" in lab("tell", "runs.csv")
    return lab


def test_the_amend_command_shows_what_changed_and_status_remembers(lab):
    shown = lab("amend", "0", "conv=0.18", "T=311.5")
    lines = "  trial 0: T from 310 K to 311.5 K\n  trial 0: conv from 0.81 to 0.18\n"
    assert shown.startswith(f"Corrected\n{lines}") and "Best: trial 1" in shown
    assert lab("amend", "0", "conv=0.18").startswith("Nothing changed.")
    assert f"Corrections\n{lines}" in lab("status") + "\n"
    listed = json.loads(lab("status", "--json"))["corrections"]
    assert [(c["before"], c["after"]) for c in listed] == [(310, 311.5), (0.81, 0.18)]


def test_the_amend_command_takes_out_a_reading_that_is_given_no_value(lab):
    shown = lab("amend", "0", "conv=")
    assert "conv from 0.81 to nothing" in shown and "2 complete, 1 incomplete" in shown


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["amend", "0"], "nothing to amend"),
        (["amend", "0", "conv=0,18"], "is not NAME=VALUE"),
        (["amend", "0", "yield=0.18"], "'yield' is no variable"),
        (["retract", "0", "7"], "no trial 7"),
    ],
)
def test_a_mistaken_command_changes_nothing(lab, words, message):
    before = Path("plant.db").read_bytes()
    assert message in lab(*words, code=2)
    assert Path("plant.db").read_bytes() == before


def test_the_retract_command_takes_several_trials_and_a_reason(lab):
    shown = lab("retract", "1", "0", "--reason", "wrong vial")
    assert "trial 0: status from complete to retracted" in shown and "Best: trial 2" in shown
    assert lab("export").count("retracted,wrong vial") == 2


def test_tell_corrects_only_with_amend_and_shows_the_change(lab):
    Path("runs.csv").write_text(TABLE.replace("0.81", "0.18") + ",370,0.6,0.1,\n")
    refusal = lab("tell", "runs.csv", code=2)
    assert "cell C2" in refusal and "--amend" in refusal and "Nothing was recorded" in refusal
    shown = lab("tell", "runs.csv", "--amend")
    assert "New: 1 complete\nCorrected\n  trial 0: conv from 0.81 to 0.18\n" in shown


def test_tell_takes_one_analysis_at_a_time_with_partial(lab):
    Path("conv.csv").write_text("T,conv\n370,0.95\n")
    Path("loss.csv").write_text("T,loss\n370,0.05\n")
    assert "--partial" in lab("tell", "conv.csv", code=2)
    assert "New: 1 pending" in lab("tell", "conv.csv", "--partial")
    pending = json.loads(lab("status", "--json"))["pending"]
    assert pending == [{"trial": 3, "x": {"T": 370}, "y": {"conv": 0.95}}]
    shown = lab("tell", "loss.csv", "--partial")
    assert "New: 1 complete" in shown and "Best: trial 3" in shown


@pytest.mark.parametrize("name", ["all.csv", "all.xlsx"])
def test_notes_are_shown_and_survive_an_export(lab, name):
    assert "Its note: 5 µm, dry" in lab("amend", "0", "--note", "5 µm, dry")
    assert "Notes\n  trial 0: 5 µm, dry\n  trial 1: stirrer slow" in lab("status")
    lab("export", "-o", name)
    lab("tell", name, study="new.db")
    assert json.loads(lab("status", "--json", study="new.db"))["notes"] == [
        {"trial": 0, "note": "5 µm, dry"},
        {"trial": 1, "note": "stirrer slow"},
    ]
