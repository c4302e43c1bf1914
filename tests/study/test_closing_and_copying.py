"""Closing, locks, copies and reprs."""

import copy
import logging
import pickle
import signal
import sqlite3
import threading
from contextlib import closing, contextmanager

import pytest

import greybox_bo as gbo
from greybox_bo.store import database
from tests.plants import reactor, reactor_model, run_reactor, told

X, Y = {"T": 350.0, "tau": 10.0}, {"conversion": 0.8}
POINTS = [(330, 3), (350, 18), (370, 8), (395, 12)]

copiers = pytest.mark.parametrize(
    "copier",
    [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))],
    ids=["copy", "deepcopy", "pickle"],
)


@pytest.mark.parametrize(
    "write",
    [
        lambda study: study.ask(),
        lambda study: study.tell(X, Y),
        lambda study: study.retract(0),
        lambda study: study.optimize(run_reactor, 3),
    ],
    ids=["ask", "tell", "retract", "optimize"],
)
def test_a_closed_study_can_be_read_but_not_written(path, write):
    with gbo.Study(reactor(), storage=path) as study:
        study.tell(X, Y)
    study.close()  # a second time does no harm
    with pytest.raises(gbo.StorageError, match="is closed"):
        write(study)
    assert study.best.y == Y and len(study.history) == 1
    assert gbo.Study(reactor(), storage=path).trials == study.trials


def test_an_error_in_a_with_block_passes_and_the_study_is_closed(path):
    with pytest.raises(ZeroDivisionError), gbo.Study(reactor(), storage=path) as study:
        study.tell(X, {"conversion": 1 / 0})
    assert "closed" in repr(study)


def test_memory_is_no_file_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gbo.Study(reactor(), storage=":memory:").tell(X, Y)
    assert gbo.Study(reactor(), storage=":memory:").trials == []
    assert list(tmp_path.iterdir()) == []


@contextmanager
def being_read(path, once_waiting):
    """Another connection holds the file; `once_waiting` gets it when the study says it waits."""

    class Listener(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("waiting for"):
                once_waiting(reader)

    with closing(sqlite3.connect(path, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM trials").fetchall()
        logging.getLogger("greybox_bo").addHandler(listener := Listener())
        try:
            yield
        finally:
            logging.getLogger("greybox_bo").removeHandler(listener)


@pytest.fixture
def impatient(path, monkeypatch):
    study = gbo.Study(reactor(), storage=path)
    monkeypatch.setattr(database, "SHORT_WAIT", 0.0)
    monkeypatch.setattr(database, "LONGEST_WAIT", 10.0)  # so that a fault fails, and does not hang
    return study


def test_a_wait_for_a_locked_file_says_so_and_ends_with_the_lock(impatient, path, caplog):
    with being_read(path, lambda reader: reader.rollback()):
        assert impatient.tell(X, Y).status == "complete"
    (message,) = caplog.messages
    assert str(path) in message and "locked by another program" in message


def test_ctrl_c_ends_a_wait_and_gives_the_result_back(impatient, path, caplog):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with (
            being_read(path, lambda _: signal.raise_signal(signal.SIGINT)),
            pytest.raises(KeyboardInterrupt),
        ):
            impatient.tell(X, Y)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert f"Not stored, so keep it: x={X}, y={Y}" in caplog.text
    assert impatient.tell(X, Y).number == 0


def test_a_lock_that_never_ends_gives_the_result_back(impatient, path, monkeypatch):
    monkeypatch.setattr(database, "LONGEST_WAIT", 0.0)
    with (
        being_read(path, lambda _: None),
        pytest.raises(gbo.StorageError, match=r"locked.*Not stored, so keep it.*0\.8"),
    ):
        impatient.tell(X, Y)


@copiers
def test_a_copied_problem_gives_the_same_results(copier):
    problem = copier(reactor(noise=0.01))
    assert gbo.Study(problem).tell(X, Y).objective == pytest.approx(70 + 30 - 120)
    assert problem.intermediates[0].noise == 0.01


def test_a_problem_that_cannot_be_pickled_says_why():
    m = reactor_model()
    m.rig = threading.Lock()
    with pytest.raises(gbo.ProblemError, match="cannot be pickled.*storage="):
        pickle.dumps(gbo.Problem(m, [m.T, m.tau], [m.conversion]))


@copiers
def test_a_copied_study_suggests_the_same_and_then_goes_its_own_way(copier):
    study = told(reactor(noise=0), run_reactor, POINTS, gbo.BOIS(kappa=2))
    study.amend(0, y={"conversion": 0.25}, note="misread")
    twin = copier(study)
    assert twin.trials == study.trials and twin.corrections.equals(study.corrections)
    assert twin.ask() == pytest.approx(study.ask())
    twin.retract(0)
    assert study.trials[0].status == "complete"


@copiers
def test_a_study_in_a_file_says_why_it_is_not_copied(copier, path):
    with pytest.raises(gbo.StudyError, match="cannot be copied or pickled.*storage="):
        copier(gbo.Study(reactor(), storage=path))


def test_reprs_say_what_is_optimised_and_how_far_it_has_come(path):
    assert repr(gbo.Study(reactor())) == "<Study of 'cost' by BOIS, in memory: no trials>"
    study = told(reactor(), run_reactor, POINTS[:2], "opbo", storage=path)
    study.ask()
    assert repr(study) == f"<Study of 'cost' by OPBO, in '{path}': 1 pending, 2 complete>"
    assert all(word in repr(study.problem) for word in ("minimise 'cost'", "tau", "conversion"))


def test_a_method_that_is_set_makes_the_next_suggestion():
    bold, changed, kept = (
        told(reactor(noise=0), run_reactor, POINTS, gbo.BOIS(kappa=kappa)) for kappa in (50, 0, 0)
    )
    changed.method = method = gbo.BOIS(kappa=50)
    assert changed.method is method
    assert changed.ask() == pytest.approx(bold.ask()) != kept.ask()


def test_a_wrong_method_or_a_new_problem_is_refused():
    study = gbo.Study(reactor(), "opbo")
    with pytest.raises(gbo.GreyboxError, match="boys"):
        study.method = "boys"
    with pytest.raises(gbo.StudyError, match="cannot be replaced"):
        study.problem = reactor()
    assert isinstance(study.method, gbo.OPBO)
