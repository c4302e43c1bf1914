"""Files of every format open whole, and a migration is all or nothing."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u

import greybox_bo as gbo
from benchmarks import crashes
from greybox_bo.store import file_format
from tests.plants import reactor, reactor_model
from tests.support.files import DATA
from tests.support.processes import environment

VERSION_1 = [
    ("complete", {"T": 330, "tau": 2}, {"conversion": 0.17}, "", ""),
    ("complete", {"T": 390, "tau": 9}, {"conversion": 0.97}, "", ""),
    ("complete", {"T": 360, "tau": 5}, {"conversion": 0.63}, "", ""),
    ("failed", {"T": 320, "tau": 19.716463356853197}, {}, "pump tripped at 80 °C", ""),
    ("abandoned", {"T": 386.77474653892466, "tau": 1}, {}, "", ""),
    ("pending", {"T": 386.77474732798714, "tau": 1}, {}, "", ""),
]
VERSION_2 = [
    ("complete", {"T": 330, "tau": 2}, {"conversion": 0.17, "duty": 1.5}, "", "new catalyst, 5 µm"),
    ("complete", {"T": 390, "tau": 9}, {"conversion": 0.97, "duty": 12.5}, "", ""),
    ("retracted", {"T": 360, "tau": 5}, {"conversion": 0.99, "duty": 6.25}, "wrong vial", ""),
    ("failed", {"T": 353, "tau": 18}, {}, "pump tripped at 80 °C", ""),
    ("pending", {"T": 375, "tau": 12}, {"duty": 9.75}, "", ""),
    ("abandoned", {"T": 400, "tau": 6.5}, {}, "", ""),
    ("pending", {"T": 400, "tau": 3.5}, {}, "", ""),
]


def heated_reactor(duty_unit=u.kW):
    """The problem of study-v2.db."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(320, 400), units=u.K)
    m.tau = pyo.Var(bounds=(1, 20), units=u.min)
    m.conversion = pyo.Var(bounds=(0, 1))
    m.duty = pyo.Var(units=duty_unit)
    m.cost = pyo.Objective(expr=0.2 * m.T + 3 * m.tau - 150 * m.conversion + m.duty)
    return gbo.Problem(m, [m.T, m.tau], [m.conversion, m.duty])


def timed_reactor(unit, bounds):
    """The problem of study-v1.db, with a unit for tau."""
    m = pyo.ConcreteModel()
    m.T, m.tau = pyo.Var(bounds=(320, 400)), pyo.Var(bounds=bounds, units=unit)
    m.conversion = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.T + m.tau - m.conversion)
    return gbo.Problem(m, [m.T, m.tau], [m.conversion])


@pytest.fixture
def v1(tmp_path):
    return Path(shutil.copyfile(DATA / "study-v1.db", tmp_path / "study.db"))


@pytest.fixture
def v2(tmp_path):
    return Path(shutil.copyfile(DATA / "study-v2.db", tmp_path / "study.db"))


def contents(problem, path):
    with gbo.Study(problem, storage=path) as study:
        return [(t.status, t.x, t.y, t.reason, t.note) for t in study.trials]


def sql(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


def test_a_version_2_file_opens_whole_and_unchanged(v2):
    before = v2.read_bytes()
    assert contents(heated_reactor(), v2) == VERSION_2
    with gbo.Study(heated_reactor(), storage=v2) as study:
        assert study.corrections.iloc[:, :4].to_numpy().tolist() == [
            [1, "conversion", 0.79, 0.97],
            [2, "status", "complete", "retracted"],
        ]
        # The retracted trial would win, with -55.25.
        assert (study.best.number, study.best.objective) == (1, pytest.approx(-28))
    assert v2.read_bytes() == before


def test_a_version_2_file_goes_on_where_it_stopped(v2):
    with gbo.Study(heated_reactor(), storage=v2) as study:
        trial = study.tell({"T": 375, "tau": 12}, {"conversion": 0.9}, partial=True)
        assert (trial.number, trial.y) == (4, {"conversion": 0.9, "duty": 9.75})
        assert study.ask() not in [x for _, x, *_ in VERSION_2]


def test_a_version_2_file_becomes_version_3_with_its_first_change(v2):
    rows = sql(v2, "SELECT * FROM measurements")
    with gbo.Study(heated_reactor(), storage=v2) as study:
        study.amend(0, std={"duty": 0.1})
    assert sql(v2, "PRAGMA user_version") == [(3,)]
    assert sql(v2, "SELECT * FROM measurements")[:-1] == rows
    assert contents(heated_reactor(), v2) == VERSION_2


def test_a_version_2_file_gets_its_runs_inputs_when_it_is_first_opened(path, caplog):
    crashes.write_format_2(path)
    assert gbo.Study(crashes.problem(), storage=path).best and "no record of" in caplog.text
    assert sql(path, "PRAGMA user_version") == [(3,)]
    assert gbo.Study(crashes.problem(factor=2), storage=path).best is None


def test_a_migration_from_version_2_that_fails_leaves_the_old_file(path, monkeypatch):
    def disk_full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    calls, before = crashes.write_format_2(path), path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(file_format, "put_settings", disk_full)  # after the version and the inputs
        assert len(gbo.Study(crashes.problem(), storage=path).trials) == len(calls)
    assert path.read_bytes() == before


def test_a_version_3_file_opens_whole_and_unchanged(path, caplog):
    before = Path(shutil.copyfile(DATA / "study-v3.db", path)).read_bytes()
    with gbo.Study(crashes.problem(), storage=path) as study:
        assert [(t.status, t.x, t.y, t.std, t.others) for t in study.trials] == [
            ("complete", {"x": 0.25, "feed": 1}, {"y": 1, "z": 2}, {"z": 0.1}, {"lot": "A7"}),
            ("complete", {"x": 0.5, "feed": 1.5}, {"y": 3, "z": 4}, {}, {"hot spot": 401.5}),
            ("pending", {"x": 0.75, "feed": 2}, {"y": 5}, {}, {}),
        ]
    assert not caplog.records
    reason = gbo.Study(crashes.problem(factor=2), storage=path).trials[1].reason
    assert "'inlet' was 2.25 and would now be 4.5" in reason and path.read_bytes() == before


def test_the_units_in_a_version_2_file_are_converted_or_refused(v2):
    duties = [y["duty"] for _, _, y, *_ in contents(heated_reactor(u.W), v2) if y]
    assert duties == pytest.approx([1500, 12500, 6250, 9750])
    with pytest.raises(gbo.StorageError, match="'duty' in the unit kW"):
        gbo.Study(heated_reactor(u.kg), storage=v2)


def test_a_version_1_file_is_migrated_whole_and_once(v1):
    settings = sql(v1, "SELECT * FROM settings")
    assert contents(reactor(), v1) == VERSION_1
    assert sql(v1, "PRAGMA user_version") == [(3,)]
    assert sql(v1, "SELECT * FROM settings") == settings
    assert sql(v1, "SELECT owner, changed_at FROM trials WHERE number = 5") == [
        ("workstation 4242 1797750000", "2026-12-20T06:58:59+00:00")
    ]
    migrated = v1.read_bytes()
    assert contents(reactor(), v1) == VERSION_1 and v1.read_bytes() == migrated


def test_a_migration_stores_the_models_units_and_says_so(v1, caplog):
    assert contents(timed_reactor(u.min, (1, 20)), v1) == VERSION_1
    assert "format 1" in caplog.text and "tau [min]" in caplog.text
    in_seconds = contents(timed_reactor(u.s, (60, 1200)), v1)
    assert [x["tau"] for _, x, *_ in in_seconds[:3]] == pytest.approx([120, 540, 300])


def test_a_version_1_file_of_another_problem_is_not_migrated(v1):
    m, before = reactor_model(), v1.read_bytes()
    m.tau.fix(1)
    with pytest.raises(gbo.StorageError, match="another problem"):
        gbo.Study(gbo.Problem(m, [m.T], [m.conversion]), storage=v1)
    assert v1.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM trials WHERE number = 1",
        "UPDATE trials SET x = '{\"T\": 39' WHERE number = 1",
        "UPDATE trials SET x = '{\"T\": 390}' WHERE number = 1",
        'UPDATE trials SET y = \'{"conversion": "high"}\' WHERE number = 1',
        "UPDATE trials SET y = '0.97' WHERE number = 1",
    ],
)
def test_a_damaged_version_1_file_is_refused_untouched(v1, damage):
    sql(v1, damage)
    before = v1.read_bytes()
    with pytest.raises(gbo.StorageError, match="damaged"):
        gbo.Study(reactor(), storage=v1)
    assert v1.read_bytes() == before


def test_a_read_only_version_1_file_opens_and_stays_as_it_is(v1, monkeypatch):
    before, connect = v1.read_bytes(), sqlite3.connect
    v1.chmod(0o444)

    def read_only(target, *args, **options):
        target = f"{v1.as_uri()}?mode=ro" if target == v1 else target
        return connect(target, *args, uri=True, **options)

    with suppress(PermissionError), v1.open("r+b"):  # root may write to any file, also under Wine
        monkeypatch.setattr(sqlite3, "connect", read_only)
    assert contents(reactor(), v1) == VERSION_1
    with gbo.Study(reactor(), storage=v1) as study:
        assert study.best.number == 1
        with pytest.raises(gbo.StorageError, match="read-only.*Not stored"):
            study.tell({"T": 350, "tau": 5}, {"conversion": 0.5})
    assert v1.read_bytes() == before and list(v1.parent.iterdir()) == [v1]


def test_a_migration_that_fails_leaves_the_old_file(v1, monkeypatch):
    def disk_full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    before = v1.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(file_format, "append", disk_full)  # by then the old table has been dropped
        with pytest.raises(gbo.StorageError, match="disk is full"):
            gbo.Study(reactor(), storage=v1)
    assert v1.read_bytes() == before
    assert contents(reactor(), v1) == VERSION_1


def test_a_process_that_dies_in_a_migration_leaves_the_old_file(v1):
    script = (
        "import os, sys, greybox_bo as gbo\n"
        "from tests.plants import reactor\n"
        "from greybox_bo.store import file_format\n"
        "file_format.append = lambda *_: os._exit(9)\n"
        "gbo.Study(reactor(), storage=sys.argv[1])"
    )
    rows = sql(v1, "SELECT * FROM trials")
    assert subprocess.run([sys.executable, "-c", script, v1], env=environment()).returncode == 9
    assert sql(v1, "PRAGMA user_version") == [(1,)] and sql(v1, "SELECT * FROM trials") == rows
    assert contents(reactor(), v1) == VERSION_1


@pytest.mark.parametrize("version", [1, 2])
def test_kills_during_migrations_lose_nothing(tmp_path, version):
    counts = crashes.kill_migrations(tmp_path, 2, version)
    assert counts["acknowledged"] >= 2 * crashes.OLD_TRIALS
    assert counts["lost"] == counts["damaged"] == 0


def test_the_crash_benchmark_notices_a_loss(tmp_path):
    path = tmp_path / "study.db"
    calls = crashes.write_format_1(path)
    assert crashes.count_lost(path, calls) == 0
    first = next(call for call in calls if call.status == "complete")
    assert crashes.count_lost(path, [first, first._replace(status="retracted")]) == 2
    sql(path, f"UPDATE measurements SET value = 7 WHERE name = 'z' AND value = {first.y['z']!r}")
    assert crashes.count_lost(path, calls) == 1
