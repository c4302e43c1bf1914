"""Results that come in parts, at rounded set-points, or outside the limits."""

import math

import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.errors import ConflictError
from tests.plants import fitted_gps, reactor, run_reactor

X = {"T": 351.5}


@pytest.fixture
def study():
    m = pyo.ConcreteModel()
    m.T, m.conv, m.impurity = pyo.Var(bounds=(320, 400)), pyo.Var(), pyo.Var()
    m.pure = pyo.Constraint(expr=m.impurity <= 0.2)
    m.cost = pyo.Objective(expr=m.impurity - m.conv)
    results = [gbo.Intermediate(y, noise=0) for y in (m.conv, m.impurity)]
    return gbo.Study(gbo.Problem(m, [m.T], results), seed=0)


def held(study):
    return [(trial.status, trial.y) for trial in study.trials]


def tell_two_runs(study):
    study.tell({"T": 325}, {"conv": 0.2, "impurity": 0.05})
    study.tell({"T": 395}, {"conv": 0.3, "impurity": 0.15})


def test_a_trial_is_pending_until_its_last_part_arrives(study):
    x = study.ask()
    first = study.tell(x, {"conv": 0.62}, partial=True)
    assert (first.status, first.y) == ("pending", {"conv": 0.62}) and math.isnan(first.objective)
    assert study.pending == [x] and study.best is None
    study.tell(x, {"impurity": 0.1}, partial=True)
    assert held(study) == [("complete", {"conv": 0.62, "impurity": 0.1})]
    assert study.best.objective == pytest.approx(-0.52)


def test_a_part_is_refused_without_partial(study):
    with pytest.raises(gbo.ProblemError, match="impurity"):
        study.tell(X, {"conv": 0.62})
    with pytest.raises(gbo.ProblemError, match="misspelling of 'impurity'"):
        study.tell(X, {"conv": 0.62, "impurty": 0.1}, partial=True)
    assert study.trials == []


@pytest.mark.parametrize(
    "fate",
    [lambda s: None, lambda s: s.tell_failure(X, "vial dropped"), lambda s: s.abandon(2)],
    ids=["pending", "failed", "abandoned"],
)
def test_a_gp_learns_from_a_trial_that_is_not_complete(study, fate):
    tell_two_runs(study)
    study.tell(X, {"conv": 0.9}, partial=True)
    fate(study)
    at = study.predict(X).iloc[0]
    assert at.conv_mean == pytest.approx(0.9, abs=1e-3) and at.conv_std < 1e-2
    assert at.impurity_std > 1e-3


@pytest.mark.parametrize("status", ["failed", "abandoned", "retracted"])
def test_a_disowned_run_with_all_of_its_results_teaches_nothing(study, status):
    tell_two_runs(study)
    before = study.predict(X)
    study.tell_table(pd.DataFrame([X | {"conv": 0.9, "impurity": 0.01, "status": status}]))
    assert held(study)[2] == (status, {"conv": 0.9, "impurity": 0.01})
    pd.testing.assert_frame_equal(study.predict(X), before, rtol=1e-3)


def test_the_search_starts_although_no_trial_is_complete(study):
    tried = [330.0, 350.0, 370.0, 390.0]
    for i, T in enumerate(tried):
        study.tell({"T": T}, {["conv", "impurity"][i % 2]: T / 4000}, partial=True)
    assert study.predict({"T": 370}).conv_mean[0] == pytest.approx(370 / 4000, abs=1e-4)
    assert min(abs(study.ask()["T"] - T) for T in tried) > 1


def test_a_reading_teaches_once_the_inputs_of_its_gp_are_known():
    m = pyo.ConcreteModel()
    m.T, m.conv, m.left, m.loss = pyo.Var(bounds=(320, 400)), pyo.Var(), pyo.Var(), pyo.Var()
    m.balance = pyo.Constraint(expr=m.left == 1 - m.conv)
    m.cost = pyo.Objective(expr=m.loss)
    results = [gbo.Intermediate(m.conv, noise=0), gbo.Intermediate(m.loss, [m.left], noise=0)]
    study = gbo.Study(gbo.Problem(m, [m.T], results), seed=0)
    study.tell({"T": 325}, {"conv": 0.2, "loss": 0.4})
    study.tell({"T": 395}, {"conv": 0.8, "loss": 0.1})
    before = fitted_gps(study)["loss"].predict([[0.5]])
    study.tell(X, {"loss": 0.9}, partial=True)
    assert fitted_gps(study)["loss"].predict([[0.5]]) == pytest.approx(before, rel=1e-3)
    study.tell(X, {"conv": 0.5})
    assert fitted_gps(study)["loss"].predict([[0.5]]) == pytest.approx([0.9], abs=1e-3)


@pytest.mark.parametrize(
    ("later", "status", "added"),
    [
        (lambda s: s.tell(X, {"impurity": 0.1}), "complete", {"impurity": 0.1}),
        (lambda s: s.tell(X, {"conv": None, "impurity": 0.1}), "complete", {"impurity": 0.1}),
        (lambda s: s.tell(X, {"conv": 0.623, "impurity": 0.1}), "complete", {"impurity": 0.1}),
        (lambda s: s.tell(X, {"conv": None, "impurity": None}, partial=True), "pending", {}),
        (lambda s: s.tell(X, {"conv": None, "impurity": math.nan}), "failed", {}),
        (lambda s: s.tell_failure(X, "vial dropped"), "failed", {}),
        (
            lambda s: s.tell_table(pd.DataFrame([X | {"conv": None, "impurity": None}])),
            "pending",
            {},
        ),
        (
            lambda s: s.tell_table(pd.DataFrame([X | {"conv": None, "impurity": "failed"}])),
            "failed",
            {},
        ),
    ],
)
def test_nothing_that_comes_later_erases_a_reading(study, later, status, added):
    study.tell(X, {"conv": 0.6231}, partial=True)
    later(study)
    assert held(study) == [(status, {"conv": 0.6231} | added)]


def test_a_simulator_that_fails_erases_no_reading(study):
    tell_two_runs(study)
    study.tell(X, {"conv": 0.62}, partial=True)
    study.optimize(lambda x: None, 3)
    assert held(study)[2:] == [("failed", {"conv": 0.62})]


def test_other_results_at_a_half_measured_point_are_a_run_of_their_own(study, caplog):
    study.tell(X, {"conv": 0.62}, partial=True)
    study.tell(X, {"conv": 0.7, "impurity": 0.1})
    assert held(study) == [
        ("abandoned", {"conv": 0.62}),
        ("complete", {"conv": 0.7, "impurity": 0.1}),
    ]
    assert "trial 0 has other results at this point" in caplog.text
    assert study.best.y["conv"] == pytest.approx(0.66)


@pytest.mark.parametrize(
    ("x", "conv", "message"),
    [(X, 0.7, "0.62 for 'conv', not 0.7"), ({"T": 360}, 0.62, "351.5 for 'T', not 360")],
)
def test_a_named_trial_is_never_contradicted(study, x, conv, message):
    study.tell(X, {"conv": 0.62}, partial=True)
    with pytest.raises(ConflictError, match=message):
        study.tell(x, {"conv": conv, "impurity": 0.1}, trial=0)
    assert held(study) == [("pending", {"conv": 0.62})]


def test_a_reading_that_was_taken_out_does_not_return_with_its_sheet(study):
    sheet = pd.DataFrame([{"trial": 0, **X, "conv": 0.62, "impurity": None}])
    study.tell_table(sheet)
    study.tell(X, {"impurity": 0.1})
    study.amend(0, y={"conv": None})
    study.tell_table(sheet)
    assert held(study) == [("incomplete", {"impurity": 0.1})]
    study.tell_table(sheet.assign(conv=0.26))
    assert held(study) == [("complete", {"conv": 0.26, "impurity": 0.1})]


def test_a_blank_cell_is_reported_with_its_name_once(study, caplog, tmp_path):
    study.tell_table(pd.DataFrame([X | {"conv": 0.62, "impurity": None}]))
    assert "row 0, column 'impurity' (impurity) is blank, so trial 0 is pending" in caplog.text
    (tmp_path / "runs.csv").write_text("T,conv,impurity\n380,0.7,\n")
    study.tell_table(tmp_path / "runs.csv")
    assert "cell C2 (impurity) is blank, so trial 1 is pending" in caplog.text
    study.tell_table(pd.DataFrame([{"T": 330, "conv": 0.3}]), partial=True)
    assert "row 0 (impurity) is blank, so trial 2 is pending" in caplog.text


# Set-points.


@pytest.mark.parametrize("by_table", [False, True])
def test_a_rounded_set_point_finishes_its_pending_point(by_table):
    study, run = gbo.Study(reactor(noise=0), seed=0), []
    for asked in reversed(study.ask_batch(4)):
        run.insert(0, x := {name: round(value, 1) for name, value in asked.items()})
        if by_table:
            study.tell_table(pd.DataFrame([x | run_reactor(x)]))
        else:
            study.tell(x, run_reactor(x))
    assert [(trial.status, trial.x) for trial in study.trials] == [("complete", x) for x in run]


def test_a_named_trial_takes_the_decisions_that_were_really_run(study):
    first, second = study.ask_batch(2)
    trial = study.tell(first, {"conv": 0.5, "impurity": 0.1}, trial=study.trials[1])
    assert (trial.number, trial.x) == (1, first) and first != second
    assert [trial.status for trial in study.trials] == ["pending", "complete"]


def test_a_missed_set_point_is_a_new_trial_and_the_warning_says_how_to_name_it(study, caplog):
    x = study.ask()
    study.tell({"T": x["T"] + math.copysign(2, 360 - x["T"])}, {"conv": 0.5, "impurity": 0.1})
    assert [trial.status for trial in study.trials] == ["pending", "complete"]
    assert "name it with trial=0" in caplog.text


# Feasibility.


@pytest.fixture
def mixture():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c, m.loss = *(pyo.Var(bounds=(0, 1)) for _ in "abc"), pyo.Var()
    m.whole = pyo.Constraint(expr=m.a + m.b + m.c == 1)
    m.cost = pyo.Objective(expr=m.loss)
    return gbo.Problem(m, [m.a, m.b, m.c], [gbo.Intermediate(m.loss, noise=0)])


@pytest.mark.parametrize("by_table", [False, True])
@pytest.mark.parametrize(
    ("parts", "is_valid"),
    [
        ((0.333, 0.333, 0.333), True),
        ((0.167, 0.167, 0.667), True),
        ((0.33, 0.33, 0.33), True),
        ((0.332, 0.333, 0.333), False),  # rounding explains 0.0015 of the 0.002
        ((0.3331, 0.3331, 0.3331), False),
        ((0.3, 0.3, 0.3), False),
    ],
)
def test_a_mixture_is_judged_to_the_digits_written(mixture, tmp_path, parts, is_valid, by_table):
    study, x = gbo.Study(mixture, storage=tmp_path / "s.db"), dict(zip("abc", parts, strict=True))
    if by_table:
        study.tell_table(pd.DataFrame([x | {"loss": 0.1}]))
    else:
        study.tell(x, {"loss": 0.1})
    for opened in (study, gbo.Study(mixture, storage=tmp_path / "s.db")):
        assert opened.trials[0].feasible == (opened.best is not None) == is_valid
        assert opened.trials[0].reason == ("" if is_valid else "breaks whole")


def test_rounding_does_not_excuse_a_measured_result(study):
    assert not study.tell({"T": 350}, {"conv": 0.9, "impurity": 0.201}).feasible


def test_infeasible_rows_are_reported_with_their_count_and_causes(study, caplog):
    rows = [(330, 0.2, 0.1), (350, 0.9, 0.25), (370, 0.9, 0.5), (410, 0.9, 0.1)]
    study.tell_table(pd.DataFrame(rows, columns=["T", "conv", "impurity"]))
    (message,) = caplog.messages
    assert "3 of the table's 4 complete runs are infeasible (trials 1, 2, 3)" in message
    assert "in 2 of 4, constraint 'pure' is broken by 0.05 to 0.3" in message
    assert "in 1 of 4, 'T' is outside its bounds or domain by 10" in message
    assert study.best.number == 0
