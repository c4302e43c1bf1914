"""A stored study loses nothing, resumes exactly, and is never harmed by a mistake."""

import logging
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import greybox_bo as gbo
from benchmarks import crashes
from benchmarks.problems import CASES
from tests.plants import reactor, reactor_model, run_reactor
from tests.support.files import DATA
from tests.support.processes import environment

X = {"T": 350.0, "tau": 5.0}


def test_kills_lose_no_acknowledged_observation(tmp_path):
    acknowledged, lost = crashes.kill_repeatedly(tmp_path, 6)
    assert acknowledged >= 4 and lost == 0


def test_four_processes_telling_at_once_lose_nothing(tmp_path):
    assert crashes.write_at_once(tmp_path, 4, 30) == (120, 0)


@pytest.mark.parametrize(
    "name, method",
    [("reactor_flash", "bois"), ("williams_otto_b", "bois"), ("hydrology", "opbo")]
    + [("hydrology", "mcbo"), ("hydrology", "sbo")],
)
def test_a_resumed_study_makes_the_same_suggestions(path, name, method):
    case = CASES[name]
    unbroken = gbo.Study(case.problem(), method, seed=4)
    unbroken.optimize(case.simulate, 8)
    for budget, seed in [(1, 4), (5, None), (8, 4)]:
        resumed = gbo.Study(case.problem(), method, seed=seed, storage=path)
        resumed.optimize(case.simulate, budget)
    pd.testing.assert_frame_equal(resumed.history, unbroken.history, check_exact=True)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(st.sampled_from(["ask", "ask", "tell", "fail", "abandon", "own"]), st.booleans()),
        min_size=6,
        max_size=14,
    )
)
def test_any_sequence_of_calls_survives_reopening(calls):
    with tempfile.TemporaryDirectory() as folder:
        file, statuses = Path(folder) / "study.db", []
        unbroken, stored = gbo.Study(reactor(), seed=1), gbo.Study(reactor(), seed=1, storage=file)
        for i, (call, reopen) in enumerate(calls):
            if reopen:
                stored.close()
                stored = gbo.Study(reactor(), storage=file)
            call = call if "pending" in statuses or call == "own" else "ask"
            for study in (unbroken, stored):
                x = {"T": 321.0 + 5 * i, "tau": 3.0} if call in ("own", "ask") else study.pending[0]
                if call == "ask":
                    study.ask()
                elif call == "fail":
                    study.tell_failure(x, "fouled")
                elif call == "abandon":
                    study.abandon(x)
                else:
                    study.tell(x, run_reactor(x))
            if call in ("ask", "own"):
                statuses.append("pending" if call == "ask" else "complete")
            else:
                ending = {"tell": "complete", "fail": "failed", "abandon": "abandoned"}[call]
                statuses[statuses.index("pending")] = ending
        stored.close()  # Windows cannot delete an open file
        assert list(stored.history.status) == statuses
        pd.testing.assert_frame_equal(stored.history, unbroken.history, check_exact=True)


def test_new_prices_keep_the_observations_and_rank_them_anew(path):
    study = gbo.Study(reactor(), storage=path)
    study.tell({"T": 400, "tau": 5}, {"conversion": 0.9})
    study.tell({"T": 330, "tau": 5}, {"conversion": 0.4})
    assert study.best.number == 0
    m = reactor_model()
    m.cost.set_value(2 * m.T - 150 * m.conversion)
    dearer = gbo.Study(gbo.Problem(m, [m.tau, m.T], [m.conversion]), storage=path)
    assert list(dearer.history.objective) == [800 - 135, 660 - 60]
    assert dearer.best.x == {"T": 330, "tau": 5}


def test_a_point_left_by_a_crash_is_run_again_but_a_live_processs_is_not(path):
    script = (
        "import sys, greybox_bo as gbo\n"
        "from tests.plants import reactor\n"
        "gbo.Study(reactor(), seed=0, storage=sys.argv[1]).ask()\n"
        "print('asked', flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script, path], env=environment(), **pipes
    ) as other:
        other.stdout.readline()
        study = gbo.Study(reactor(), storage=path)
        (theirs,) = study.pending
        study.optimize(run_reactor, 1)
        assert study.pending == [theirs]
        other.kill()
    study.optimize(run_reactor, 2)
    assert list(study.history.status) == ["complete"] * 2


def test_an_abandoned_point_is_not_run_and_a_result_cannot_be_abandoned():
    study = gbo.Study(reactor(), seed=0)
    study.abandon(study.ask())
    study.optimize(run_reactor, 1)
    assert list(study.history.status) == ["abandoned", "complete"]
    with pytest.raises(gbo.StudyError, match="trial 1 is neither"):
        study.abandon(1)


def test_troubled_measurements_are_kept_and_reported(path, caplog):
    def unreliable(c):
        if c == 0.7:
            raise KeyError("property table")
        return c

    m = reactor_model()
    m.law = pyo.ExternalFunction(unreliable)
    m.cost.set_value(pyo.log(m.law(m.conversion) - 0.2))
    problem = gbo.Problem(m, [m.T, m.tau], [m.conversion])
    study = gbo.Study(problem, storage=path)
    with caplog.at_level(logging.WARNING):
        for tau, conversion in enumerate([1.3, 0.1, 0.7], 1):
            study.tell({"T": 350, "tau": tau}, {"conversion": conversion})
    history = gbo.Study(problem, storage=path).history
    assert list(history.conversion) == [1.3, 0.1, 0.7] and not history.feasible.any()
    assert "'conversion' is outside" in history.reason[0] and "undefined" in history.reason[1]
    assert all(f"trial {i} is kept" in caplog.text for i in range(3))
    assert study.best is None and study.ask()


def _newer(path):
    gbo.Study(reactor(), storage=path)
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 4")


def _other_database(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE samples (id)")


def _other_problem(path):
    m = reactor_model()
    m.P = pyo.Var(bounds=(1, 2))
    m.tau.fix(1)
    gbo.Study(gbo.Problem(m, [m.T, m.P], [m.conversion]), storage=path).ask()


def _truncated(path):
    gbo.Study(reactor(), storage=path).tell(X, {"conversion": 0.5})
    path.write_bytes(path.read_bytes()[:5000])


@pytest.mark.parametrize(
    "make, message",
    [
        (_newer, "format version 4.*Upgrade"),
        (_other_database, "not a greybox-bo study"),
        (lambda path: path.write_text("T,tau\n350,5\n" * 50), "not a greybox-bo study"),
        (lambda path: path.write_text("\n"), "not a greybox-bo study"),
        (_other_problem, "only in the file: P; decisions only in the problem: tau"),
        (_truncated, "damaged"),
    ],
)
def test_the_wrong_file_is_refused_untouched(path, make, message):
    make(path)
    before = path.read_bytes()
    with pytest.raises(gbo.StorageError, match=message):
        gbo.Study(reactor(), storage=path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(gbo.StorageError, match="nowhere.*folder exists"):
        gbo.Study(reactor(), storage=tmp_path / "nowhere" / "study.db")


def test_a_mistaken_tell_changes_nothing():
    study = gbo.Study(reactor(), seed=0)
    x = study.ask()
    with pytest.raises(gbo.ProblemError, match="'conversoin' a misspelling"):
        study.tell(x, {"conversoin": 0.5})
    assert study.pending == [x] and len(study.history) == 1


def test_a_version_1_file_opens_whole(path):
    shutil.copy(DATA / "study-v1.db", path)
    study = gbo.Study(reactor(), storage=path)
    history = study.history
    assert list(history.status) == ["complete"] * 3 + ["failed", "abandoned", "pending"]
    assert history.iloc[:3, :3].to_numpy().tolist() == [
        [330, 2, 0.17],
        [390, 9, 0.97],
        [360, 5, 0.63],
    ]
    assert history.reason[3] == "pump tripped at 80 °C"
    study.abandon(5)
    study.optimize(run_reactor, 6)
    assert list(study.history.status[6:]) == ["complete"] * 2
