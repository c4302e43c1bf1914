"""A sweep gives each case its optimum, marks the doubtful ones, and makes no run."""

import io

import numpy as np
import pandas as pd
import pytest

import greybox_bo as gbo
from greybox_bo.analysis.plausible import PlausibleModel
from greybox_bo.report import plot_sweep
from tests.feed_plants import best_profit, fed, run_fed, true_profit
from tests.support.command import output_of


@pytest.fixture(scope="module")
def study():
    study = gbo.Study(fed(), seed=0)
    for T in (330, 350, 370, 385, 400, 420):
        for feed in (80, 110, 140, 200, 290):
            study.tell(x := {"T": T, "feed": feed}, run_fed(x))
    return study


def test_each_case_gets_its_true_optimum_under_its_own_label(study):
    cases = pd.DataFrame({"price": [2.5, 5, 9, 5], "feed": [90, 125, 125, 170]}, index=list("abcd"))
    found = study.sweep(cases)
    assert list(found) == ["feed", "price", "T", "objective", "objective_std", "status"]
    assert list(found.index) == list("abcd") and set(found["status"]) == {"ok"}
    expected = [best_profit(**case) for case in cases.to_dict("records")]
    assert true_profit(found["T"], found["feed"], found["price"]) == pytest.approx(
        expected, rel=3e-3
    )
    assert (abs(found["objective"] - expected) < 4 * found["objective_std"] + 0.5).all()
    assert len(study.trials) == 30


def test_it_marks_the_cases_beyond_the_data_and_those_without_a_point_and_goes_on(study, caplog):
    assert best_profit(280) == -np.inf
    found = study.sweep([{"feed": 60}, {"feed": 280}, {"feed": 400}, {"T": 330}, {"price": 50}])
    assert found["status"].tolist() == [
        "beyond the data",
        "no feasible point",
        "beyond the data; no feasible point",
        "no feasible point",
        "ok",
    ]
    assert found["objective"].isna().tolist() == [False, True, True, True, False]
    assert found["feed"].tolist() == [60, 280, 400, 100, 100] and len(caplog.records) == 1


def test_a_case_starts_from_the_answer_of_the_nearest_one_before_it(study, monkeypatch):
    starts, predicted = [], PlausibleModel.predicted

    def spy(self, domain, margin, near=None):
        starts.append(near.tolist())
        return predicted(self, domain, margin, near)

    monkeypatch.setattr(PlausibleModel, "predicted", spy)
    found = study.sweep([{"feed": 85}, {"feed": 170}, {"feed": 90}])[["T", "feed", "price"]]
    assert starts == [[], *[found[:1].to_numpy().tolist()] * 2]


def test_a_bad_case_is_refused_and_an_empty_study_has_no_answer(study):
    with pytest.raises(gbo.ProblemError, match="'prize'.*misspelling of 'price'"):
        study.sweep(pd.DataFrame({"prize": [1]}))
    with pytest.raises(gbo.StudyError, match="no observation"):
        gbo.Study(fed()).sweep([{"feed": 90}])
    assert study.sweep([]).empty


def test_the_plot_has_a_line_for_each_price_and_shows_the_marks(study):
    found = study.sweep([{"feed": f, "price": p} for p in (3, 6) for f in (60, 100, 140, 280)])
    objective, temperature = plot_sweep(found).axes
    assert (objective.get_xlabel(), temperature.get_ylabel()) == ("feed", "T")
    legend = [text.get_text() for text in objective.get_legend().get_texts()]
    assert legend == ["3", "6", "in doubt", "infeasible"]
    line = temperature.lines[0].get_xydata()
    assert line == pytest.approx(found[["feed", "T"]][:4].to_numpy(), nan_ok=True)
    with pytest.raises(gbo.StudyError, match="no column 'fed'"):
        plot_sweep(found, x="fed")


def test_the_command_runs_asks_and_sweeps_over_cases(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "from tests.feed_plants import fed as problem, run_fed as simulate"
    (tmp_path / "fed_plant.py").write_text(code)
    (tmp_path / "cases.csv").write_text("Feed;price;note\n80;4,5;winter\n120;;summer\n")
    files = ["fed_plant.py", "--study", "s.db"]
    output_of(["run", *files, "--budget", "12", "--seed", "0", "--cases", "cases.csv"], capsys)
    table = output_of(["sweep", *files, "cases.csv", "--plot", "sweep.png"], capsys)
    found = pd.read_csv(io.StringIO(table))
    assert found[["feed", "price"]].to_numpy().tolist() == [[80, 4.5], [120, 5]]
    assert found["objective"].tolist() == pytest.approx(
        [best_profit(80, 4.5), best_profit(120)], 1e-3
    )
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "at these conditions" in output_of(["status", *files], capsys)
    assert "Conditions\n  feed" in output_of(["status", *files, "--given", "feed=120"], capsys)
    asked = pd.read_csv(io.StringIO(output_of(["ask", *files, "--given", "feed=95"], capsys)))
    assert asked["feed"].tolist() == [95]
    (tmp_path / "cases.csv").write_text("feed,prize\n80,4\n")
    assert "'prize'" in output_of(["sweep", *files, "cases.csv"], capsys, code=2)
