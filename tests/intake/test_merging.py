"""Rows find their trials, nothing is told twice, and an export comes back as it left."""

import csv
import io
import math

import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import greybox_bo as gbo
from greybox_bo.problem.problem import compiled
from greybox_bo.store.database import Database
from greybox_bo.store.records import Record
from greybox_bo.study.study import session_of
from greybox_bo.study.trial import export_table
from greybox_bo.tables import writing
from tests.support.files import disk_full

ASKED = [(1.234567, 8.765432), (5.432109, 2.345678), (9.012345, 5.678901)]


@pytest.fixture(scope="module")
def problem():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.y, m.z = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.y + m.z)
    return gbo.Problem(m, [m.a, m.b], [m.y, m.z])


@pytest.fixture
def study(problem):
    study = gbo.Study(problem)
    for a, b in ASKED:
        add_pending(study, {"a": a, "b": b})
    return study


def add_pending(study, x):
    with session_of(study).store.writing() as draft:
        draft.put(Record(len(draft.trials), "pending", x), "ask")


def table(*rows, numbered=True):
    columns = ["trial", "a", "b", "y", "z", "status", "reason"][0 if numbered else 1 :]
    return pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows])


def statuses(study):
    return list(study.history["status"])


@pytest.mark.parametrize("columns", [["trial"], []])
def test_a_sheet_is_told_again_and_again_as_it_fills_up(study, columns):
    sheet = table(*((i, *x, math.nan, math.nan) for i, x in enumerate(ASKED)))
    sheet = sheet[[*columns, "a", "b", "y", "z"]].iloc[::-1]
    assert study.tell_table(sheet) == []
    sheet.loc[1, ["y", "z"]] = 1.23456, 7.65432
    assert [trial.number for trial in study.tell_table(sheet)] == [1]
    assert study.tell_table(sheet) == study.tell_table(sheet.round(1)) == []
    sheet.loc[2, ["y", "z"]] = 3.14159, 2.71828
    assert [trial.number for trial in study.tell_table(sheet.round(2))] == [2]
    assert study.tell_table(sheet) == []
    assert statuses(study) == ["pending", "complete", "complete"]
    assert study.history.loc[1, "y"] == 1.23456


def test_replicates_are_all_kept_once(study):
    twice = [(0, *ASKED[0], 1.5, 2.5)] * 2
    assert [trial.number for trial in study.tell_table(table(*twice))] == [0, 3]
    assert study.tell_table(table(*twice)) == []
    assert len(study.tell_table(table(*twice, twice[0], (0, *ASKED[0], 1.6, 2.5)))) == 2


@pytest.mark.parametrize("first, second", [(0.52, 0.5), (0.5, 0.502), (0.501, 0.5), (0.5, 0.5004)])
def test_a_lone_replicate_with_a_near_result_is_new(problem, first, second):
    study = gbo.Study(problem)
    for y in (first, second):
        study.tell_table(table((1, 2, y, 3), numbered=False))
    assert list(study.history["y"]) == [first, second]


def test_the_setpoints_that_were_run_replace_those_asked_for(study):
    sheet = table((0, 1.5, 8.0, 1, 2), (1, ASKED[1][0], 9.0, 3, 4))
    assert [(t.number, t.x["b"]) for t in study.tell_table(sheet)] == [(0, 8), (1, 9)]
    blank = table(*((i, *x, None, None) for i, x in enumerate(ASKED)))
    assert study.tell_table(sheet) == study.tell_table(blank) == []


def test_trial_numbers_of_another_study_overwrite_nothing(study, caplog):
    study.tell({"a": ASKED[0][0], "b": ASKED[0][1]}, {"y": 1, "z": 2})
    before = study.history
    foreign = table((0, 7, 7, 5, 6), (1, 5, 3, 7, 8), (2, 1, 1, 9, 9), (40, 2, 2, 3, 3))
    assert [trial.number for trial in study.tell_table(foreign)] == [3, 4, 5, 6]
    pd.testing.assert_frame_equal(study.history[:3], before)
    assert "trial 1 of this study is another point" in caplog.text
    assert study.tell_table(foreign) == []


@pytest.mark.parametrize(
    "row, message",
    [
        ((0, *ASKED[0], 1.9, 2), "column 'y': trial 0 is complete with 1.0"),
        ((0, 1.5, ASKED[0][1], 1, 2), "column 'a'"),
        ((0, *ASKED[0], None, None, "failed"), "is complete, not failed"),
    ],
)
def test_a_row_that_contradicts_a_finished_trial_stops_the_whole_table(study, row, message):
    study.tell_table(table((0, *ASKED[0], 1, 2)))
    with pytest.raises(gbo.StudyError, match=message):
        study.tell_table(table((1, *ASKED[1], 3, 4), row))
    assert statuses(study) == ["complete", "pending", "pending"]


def test_part_of_a_result_is_kept_until_the_rest_arrives(study, caplog):
    half = table((0, *ASKED[0], 1.5, math.nan))
    assert study.tell_table(half) == []
    assert (statuses(study)[0], study.history.loc[0, "y"]) == ("pending", 1.5)
    assert "(z) is blank" in caplog.text
    (trial,) = study.tell_table(table((0, *ASKED[0], None, 2.5)))
    assert (trial.number, trial.objective) == (0, 4)
    assert study.tell_table(half) == []


def test_runs_are_marked_as_failed_or_abandoned(study):
    sheet = table(
        (0, *ASKED[0], 1.5, None, " FAILED", "foam"),
        (1, *ASKED[1], "failed: no power", None),
        (2, *ASKED[2], None, None, "skipped"),
    )
    assert [(t.status, t.reason, t.y) for t in study.tell_table(sheet)] == [
        ("failed", "foam", {"y": 1.5}),
        ("failed", "no power", {}),
        ("abandoned", "", {}),
    ]
    study.abandon(1)
    assert study.tell_table(sheet) == []


def test_a_write_that_fails_half_way_leaves_nothing(study, monkeypatch):
    insert = Database.insert
    monkeypatch.setattr(Database, "insert", lambda *a: insert(*a) if "changes" in a else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        study.tell_table(table((0, *ASKED[0], 1, 2), (1, *ASKED[1], 3, 4)))
    assert statuses(study) == ["pending"] * 3


@pytest.fixture(scope="module")
def awkward():
    m = pyo.ConcreteModel()
    m.T, m.t = pyo.Var(bounds=(0, 10), units=pyo.units.K), pyo.Var(bounds=(0, 10))
    m.flow = pyo.Var([(0, "A"), (1, 'b,"c"')], units=pyo.units.m**3 / pyo.units.s)
    m.status = pyo.Var()
    m.add_component("=é", pyo.Var())
    results = [*m.flow.values(), m.status, m.component("=é")]
    m.cost = pyo.Objective(expr=sum(results) + m.T - m.t)
    return gbo.Problem(m, [m.T, m.t], results)


TEXT = st.text(st.sampled_from("=+-@' \t\r\n;,\"a\x00é") | st.characters(codec="utf-8"), max_size=8)
TRIAL = st.tuples(
    st.sampled_from(["complete", "complete", "failed", "partial", "pending", "abandoned"]),
    st.lists(st.floats(0, 10) | st.sampled_from([1.234, 5.0]), min_size=2, max_size=2),
    st.lists(st.floats(-1e12, 1e12) | st.sampled_from([1.234, 0.0]), min_size=4, max_size=4),
    TEXT | st.sampled_from(["=1+1", "_x0041_", "#N/A", "nan", "a;=1", "007"]),
)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", "frame"])
@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(trials=st.lists(TRIAL, max_size=6))
def test_an_export_comes_back_unchanged_and_only_once(awkward, tmp_path_factory, suffix, trials):
    study = gbo.Study(awkward)
    for kind, point, results, reason in trials:
        x = dict(zip(compiled(awkward).x_names, point, strict=True))
        y = dict(zip(compiled(awkward).y_names, results, strict=True))
        if kind in ("complete", "partial"):
            study.tell(x, y if kind == "complete" else y | {"status": math.nan})
        elif kind == "failed":
            study.tell_failure(x, reason)
        else:
            add_pending(study, x)
            if kind == "abandoned":
                study.abandon(len(study.history) - 1)
    source = history = study.history
    if suffix != "frame":
        source = tmp_path_factory.mktemp("export") / f"trials{suffix}"
        writing.save(exported(study), source)
    copy = gbo.Study(awkward)
    copy.tell_table(source)
    pd.testing.assert_frame_equal(copy.history, history, check_exact=True)
    assert copy.tell_table(source) == study.tell_table(source) == []
    pd.testing.assert_frame_equal(study.history, history, check_exact=True)


def exported(study):
    return export_table(compiled(study.problem), study.trials)


@pytest.mark.parametrize("reason", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "a;=1\n=2"])
def test_exported_text_is_no_formula(problem, reason):
    study = gbo.Study(problem)
    study.tell_failure({"a": 1, "b": 2}, reason)
    text = writing.encode(exported(study)).decode()
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    page = openpyxl.load_workbook(io.BytesIO(writing.encode(exported(study), ".xlsx"))).active
    assert (page["I2"].data_type, page["I2"].value) == ("s", reason)


def test_a_failed_save_leaves_the_old_file_and_no_other(study, tmp_path, monkeypatch):
    (path := tmp_path / "trials.csv").write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(gbo.StudyError, match="No space"):
        writing.save(exported(study), path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
