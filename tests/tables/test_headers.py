"""Headers, and the rows under them, in the forms that laboratories and their programs write."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u

import greybox_bo as gbo


@pytest.fixture(scope="module")
def problem():
    m = pyo.ConcreteModel()
    m.hold_time = pyo.Var(bounds=(1, 600), units=u.min)
    m.pressure = pyo.Var(bounds=(1, 50), units=u.bar)
    m.titer = pyo.Var(bounds=(0, None), units=u.g / u.L)
    m.goal = pyo.Objective(expr=m.titer, sense=pyo.maximize)
    return gbo.Problem(m, [m.hold_time, m.pressure], [m.titer])


@pytest.fixture
def told(problem, tmp_path):
    """The trials of a new study after a table, given by its lines."""

    def told(*lines):
        study, path = gbo.Study(problem), tmp_path / "runs.csv"
        path.write_text("\n".join(lines), encoding="utf-8")
        study.tell_table(path)
        return study.trials

    return told


def values(trial):
    return [*trial.x.values(), *trial.y.values()]


FORMS = {
    "words for underscores": ["Hold Time,Pressure,Titer", "90,12,4.5"],
    "a byte-order mark": ["\ufeffhold_time,pressure,titer", "90,12,4.5"],
    "an unnamed index": [",hold_time,pressure,titer", "17,90,12,4.5"],
    "a column of names": ["strain,hold_time,pressure,titer", "K-12,90,12,4.5"],
    "a row of kinds": ["NAME,hold_time,pressure,titer", "TYPE,DATA,DATA,DATA", "0,90,12,4.5"],
    "a row of roles": ["hold_time,pressure,titer", "input,input,output", "90,12,4.5"],
    "kinds over units": ["hold_time,pressure,titer", "int,int,float", "h,bar,g/L", "1.5,12,4.5"],
    "units over kinds": ["hold_time,pressure,titer", "h,bar,g/L", "int,int,float", "1.5,12,4.5"],
    "a remark, then a unit": ["hold_time,pressure,titer (by HPLC) (mg/L)", "90,12,4500"],
    "a unit, then a remark": ["hold_time [h] (actual),pressure,titer", "1.5,12,4.5"],
    "full-width brackets": ["hold_time,pressure,titer （by HPLC） （mg/L）", "90,12,4500"],
    "capitals": ["HOLD TIME [H],PRESSURE [KPA],TITER [MG/L]", "1.5,1200,4500"],
    "slashes": ["Hold time /h,Pressure / (kPa),titer/mg/L", "1.5,1200,4500"],
    "a ratio beside it": ["hold_time,pressure,titer,titer/h", "90,12,4.5,3"],
    "two units": ["hold_time (h),hold_time (s),pressure,titer", "1.5,5400,12,4.5"],
    "two units, one rounded": ["hold_time (d),hold_time (s),pressure,titer", "0.06,5400,12,4.5"],
    "two units, one blank": ["hold_time (h),hold_time (s),pressure,titer", ",5400,12,4.5"],
    "a set-point beside it": [
        "hold_time,pressure (set) [bar],pressure [bar],titer",
        "90,10,12,4.5",
    ],
    "a deviation beside it": ["hold_time,pressure,titer (sd) (g/L),titer (g/L)", "90,12,0.2,4.5"],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_run_in_the_models_units(told, form):
    (trial,) = told(*FORMS[form])
    assert trial.status == "complete" and values(trial) == pytest.approx([90, 12, 4.5])


@pytest.mark.parametrize(
    "lines, message",
    [
        (
            ["hold_time (h),hold_time (s),pressure,titer", "1.5,6000,12,4.5"],
            "A2 and .*B2.*disagree",
        ),
        (["hold_time,pressure,titer (log) (g/L)", "90,12,0.65"], "no column for 'titer'"),
        (["hold_time,pressure,titer (std) (g/L)", "90,12,0.2"], "no column for 'titer'"),
        (["hold_time,pressure (gauge) [bar],titer", "90,11,4.5"], "cell B1.*'gauge'"),
        (["HOLD TIME,PRESSURE [MPA],TITER", "90,1.2,4.5"], "cell B1.*'MPA'"),
        (["hold_time,pressure,titer,titer", "90,12,4.5,4.7"], "both head 'titer'"),
        (["hold_time,pressure,titer/pressure", "90,12,0.375"], "no column for 'titer'"),
        (["hold_time,pressure /barg,titer", "90,11,4.5"], "gauge pressure"),
        (["hold_time,pressure,titer", "90,12,4.5", "Total,12,4.5"], "cell A3.*totals row"),
        (["run,hold_time,pressure,titer", "A,90,12,4.5", "Mean:,90,12,4.5"], "cell A3.*totals row"),
        (["90,12,4.5", "60,10,3.9"], "Head each column"),
    ],
)
def test_a_header_that_may_mean_something_else_is_refused(told, lines, message):
    with pytest.raises(gbo.StudyError, match=message):
        told(*lines)


def test_what_was_read_into_a_header_is_reported(told, caplog):
    told("HOLD TIME [H],pressure,titer (by HPLC) (g/L)", "1.5,12,4.5")
    assert "'H' is read as h" in caplog.text and "'by HPLC' is taken for a remark" in caplog.text


@pytest.mark.parametrize(
    "word, status",
    [("PENDING", "pending"), ("tbd", "pending"), ("Failed", "failed"), ("skipped", "abandoned")],
)
def test_a_word_in_place_of_a_result_gives_the_status(told, word, status):
    done, other = told("hold_time,pressure,titer", "90,12,4.5", f"60,10,{word}")
    assert (done.status, other.status, values(other)) == ("complete", status, [60, 10])


@pytest.mark.parametrize("heading", ["note", "Comments", "REMARKS", "reason"])
def test_a_remark_on_a_finished_run_is_its_note(told, heading):
    (trial,) = told(f"hold_time,pressure,titer,{heading}", "90,12,4.5,fresh inoculum")
    assert (trial.status, trial.reason, trial.note) == ("complete", "", "fresh inoculum")


def test_infeasible_rows_are_counted_with_their_cause(told, caplog):
    trials = told("hold_time,pressure,titer", "90,12,4.5", "60,55,3.9", "30,58,2.1", "45,9,-0.2")
    assert [trial.feasible for trial in trials] == [True, False, False, False]
    assert "3 of the table's 4 complete runs are infeasible (trials 1, 2, 3)" in caplog.text
    assert "in 2 of 4, 'pressure' is outside its bounds or domain by 5 to 8" in caplog.text
    assert "in 1 of 4, the lower bound 0 of 'titer' is broken by 0.2" in caplog.text


def test_a_label_that_many_runs_share_marks_no_totals_row(told):
    trials = told("reflux,hold_time,pressure,titer", "total,90,12,4.5", "total,60,10,3.9")
    assert len(trials) == 2


def test_a_heading_that_fits_two_variables_but_for_case_is_neither():
    m = pyo.ConcreteModel()
    m.Feed, m.FEED, m.loss = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9)), pyo.Var()
    m.goal = pyo.Objective(expr=m.loss)
    study = gbo.Study(gbo.Problem(m, [m.Feed, m.FEED], [m.loss]))
    with pytest.raises(gbo.StudyError, match="no column for 'FEED'"):
        study.tell_table(pd.DataFrame({"Feed": [1], "feed /kg": [2], "loss": [3]}))
