"""A run keeps the inputs at which it was made, whatever becomes of the model."""

import sqlite3
from contextlib import closing

import pytest

import greybox_bo as gbo
from greybox_bo.study.study import session_of
from tests.feed_plants import (
    best_profit,
    conversion,
    recycle,
    recycle_model,
    run_recycle,
    run_unit,
    true_inlet,
    true_profit,
    with_an_inlet,
)
from tests.support.command import output_of

POINTS = [{"T": T, "purge": p} for T, p in [(330, 0.4), (360, 0.1), (385, 0.3), (400, 0.06)]]


def store(problem, path):
    with gbo.Study(problem, seed=0, storage=path) as study:
        for x in POINTS:
            study.tell(x, run_recycle(100)(x))
        return study.best


def inputs(study):
    with session_of(study).working() as state:
        return state.datasets[0].inputs


def test_a_raised_feed_leaves_the_old_runs_teaching_but_no_results(path, caplog):
    with gbo.Study(recycle(100), seed=0, storage=path) as study:
        study.optimize(run_recycle(100), 12)
    assert not caplog.records
    with gbo.Study(problem := recycle(130), storage=path) as study:
        assert study.best is None and not study.history["feasible"].any()
        assert study.history["objective"].isna().all()
        assert inputs(study)[:, 1] == pytest.approx([true_inlet(t.x, 100) for t in study.trials])
        answer = study.recommend()
        truth = problem.evaluate(answer.x, run_recycle(130)(answer.x))
        assert truth.feasible and abs(truth.objective - answer.objective) < 3 * answer.std
        best = study.optimize(run_recycle(130), 18)
    assert best.number >= 12 and best.objective == pytest.approx(366.916, rel=1e-3)
    (warning,) = caplog.records
    assert "'inlet'" in warning.message and "model_was_corrected()" in warning.message
    with gbo.Study(recycle(100), storage=path) as study:
        assert study.best.number < 12


def test_a_change_of_prices_is_silent_and_writes_nothing(path, caplog):
    store(recycle(100), path)
    before = path.read_bytes()
    with gbo.Study(recycle(100, price=9), storage=path) as study:
        x, y = study.best.x, study.best.y["conversion"]
        margin = 9 * y - 0.02 * (x["T"] - 300)
        assert study.best.objective == pytest.approx(true_inlet(x, 100) * margin)
    assert not caplog.records and path.read_bytes() == before


def test_a_corrected_model_gives_the_runs_its_own_inputs_for_good(path, caplog):
    store(recycle(100), path)
    with gbo.Study(recycle(104), storage=path) as study:
        assert [trial.number for trial in study.model_was_corrected([3])] == [3]
        assert study.best.number == 3
        assert [trial.number for trial in study.model_was_corrected()] == [0, 1, 2]
        assert inputs(study)[:, 1] == pytest.approx([1.04 * true_inlet(x, 100) for x in POINTS])
    caplog.clear()
    assert gbo.Study(recycle(104), storage=path).best and not caplog.records
    with closing(sqlite3.connect(path)) as db:
        query = "SELECT COUNT(*) FROM measurements WHERE name = '(input) inlet'"
        assert db.execute(query).fetchone() == (8,)


def test_a_feed_that_becomes_a_condition_brings_the_old_runs_back(path, caplog):
    best = store(recycle(100), path)
    m = recycle_model(130)
    learned = gbo.Intermediate(m.conversion, [m.T, m.inlet])
    problem = gbo.Problem(
        m, [m.T, m.purge], [learned], conditions=gbo.Decision(m.feed, earlier=100)
    )
    with gbo.Study(problem, storage=path) as study:
        assert study.trials[best.number].objective == pytest.approx(best.objective)
    assert "has changed" not in caplog.text


def test_an_amended_run_gets_new_inputs_unless_it_is_of_another_plant(path, caplog):
    store(recycle(100), path)
    x = POINTS[3] | {"purge": 0.4}
    with gbo.Study(recycle(100), storage=path) as study:
        study.amend(3, x=x, y=run_recycle(100)(x))
        assert study.trials[3].feasible
    assert not caplog.records
    with gbo.Study(recycle(130), storage=path) as study:
        assert inputs(study)[3, 1] == pytest.approx(true_inlet(x, 100))
        assert "another plant" in study.amend(3, y={"conversion": 0.95}).reason


def test_a_prior_is_taken_at_the_stored_inputs_and_may_change_freely(path, caplog):
    def problem(feed, factor):
        m = recycle_model(feed)
        learned = gbo.Intermediate(m.conversion, [m.T, m.inlet], prior=factor / m.inlet)
        return gbo.Problem(m, [m.T, m.purge], [learned])

    store(problem(100, 80), path)
    assert gbo.Study(problem(100, 90), storage=path).best and not caplog.records
    priors = inputs(gbo.Study(problem(130, 90), storage=path))[:, 2]
    assert priors == pytest.approx([90 / true_inlet(x, 100) for x in POINTS])


@pytest.mark.parametrize("alone", [True, False])
def test_a_fixed_inlet_that_changes_becomes_an_input(alone, path, caplog):
    def simulate(feed):
        return {"unit": run_unit} if alone else lambda x: run_unit(x | {"inlet.flow": feed})

    with gbo.Study(with_an_inlet(100, alone), seed=0, storage=path) as study:
        study.optimize(simulate(100), 10)
        assert inputs(study).shape == (10, 1) and not caplog.records
    with gbo.Study(with_an_inlet(130, alone), storage=path) as study:
        assert study.best is None and inputs(study)[:, 1].tolist() == [100] * 10
        answer = study.recommend()
        assert abs(answer.objective - true_profit(answer.x["T"], 130)) < 3 * answer.std
        best = study.optimize(simulate(130), 17)
        assert best.objective == pytest.approx(true_profit(best.x["T"], 130))
        assert best.objective == pytest.approx(best_profit(130), rel=1e-3)
    assert sum("'inlet.flow'" in record.message for record in caplog.records) == 1


def test_a_units_old_data_at_other_inlets_are_learned_as_such():
    study = gbo.Study(with_an_inlet(100, alone=True))
    for T in (340, 365, 390, 415):
        for flow in (70, 90, 120):
            study.tell(x := {"T": T, "inlet.flow": flow}, run_unit(x))
    predicted = study.predict({"T": 365})["conversion_mean"][0]
    assert predicted == pytest.approx(conversion(365, 100), abs=0.01) and study.best is None


def law(feed, guess=0.7, earlier=None):
    m = recycle_model(feed)
    m.conversion.value = guess
    learned = gbo.Law("reactor", {"T": m.T, "flow": m.inlet}, {"x": m.conversion})
    conditions = [gbo.Decision(m.feed, earlier=earlier)] if earlier else []
    return gbo.Problem(m, [m.T, m.purge], [learned], conditions=conditions)


def test_a_law_is_not_fitted_to_the_runs_of_another_plant(path, caplog):
    best, at = store(law(100), path), {"T": 360, "flow": true_inlet(POINTS[1], 100)}
    assert gbo.Study(law(100, guess=0.5), storage=path).best.number == best.number
    assert not caplog.records
    with gbo.Study(law(130), storage=path) as study:
        assert study.best is None and "set aside" in caplog.text
        assert study.predict_law("reactor", at)["x_std"][0] > 0.1
    with gbo.Study(law(130, earlier=100), storage=path) as study:
        found = study.predict_law("reactor", at)["x_mean"][0]
        assert found == pytest.approx(conversion(*at.values()), rel=1e-3)
    with gbo.Study(law(130), storage=path) as study:
        assert study.optimize(run_recycle(130), 12).objective == pytest.approx(366.916, rel=0.01)
        assert len(study.model_was_corrected()) == len(POINTS)
        assert study.history["objective"].notna().all()


def test_the_command_shows_the_change_and_takes_the_correction(path, capsys):
    store(recycle(100), path)
    plant = path.with_name("raised_feed.py")
    plant.write_text("from tests.feed_plants import recycle\nproblem = lambda: recycle(104)")
    files = [str(plant), "--study", str(path)]
    assert "not results of today's plant" in output_of(["status", *files], capsys)
    table = path.with_name("all.csv")
    output_of(["export", *files, "-o", str(table)], capsys)
    assert "New: nothing" in output_of(["tell", *files, str(table)], capsys)
    assert "trials 0, 1, 2, 3\nTrials: 4 complete\nBest" in output_of(["corrected", *files], capsys)
    assert not any(trial.note for trial in gbo.Study(recycle(104), storage=path).trials)
