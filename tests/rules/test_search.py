"""A rule of one's own works with the first design, caution and single units, which wrap it."""

import re

import pytest

import greybox_bo as gbo
from greybox_bo.optimise.subproblem import Subproblem
from greybox_bo.rules.rule import step
from greybox_bo.study.study import session_of
from tests.plants import heated, line_model, loop, run_heated, run_tank, sampled, told
from tests.support.files import DOCS


def greatest_variance():
    """The rule that contributing.md shows."""
    page, names = (DOCS / "contributing.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"# greatest_variance.py\n(.*?)```", page, re.DOTALL)[1], names)
    return names["GreatestVariance"]()


def following(rule, study):
    session_of(study).workspace.rule = rule
    return study


def test_the_example_picks_the_point_of_greatest_variance():
    m = line_model()
    study = sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: (x - 0.1) ** 4, [0, 0.1, 0.2, 0.3, 1])
    stds = study.predict([{"x": i / 500} for i in range(501)])["objective_std"]
    x = following(greatest_variance(), study).ask()["x"]
    assert x == pytest.approx(stds.argmax() / 500, abs=0.004) and 0.5 < x < 0.9


def test_it_waits_for_the_first_design_and_can_run_units_alone():
    plain, own = (
        gbo.Study(loop(), seed=0),
        following(greatest_variance(), gbo.Study(loop(), seed=0)),
    )
    for study in plain, own:
        study.optimize({"tank": run_tank}, 6)
    same = [a.inputs == b.inputs for a, b in zip(plain.trials, own.trials, strict=True)]
    assert same[:3] == [True] * 3 and not all(same)


class Reckless:
    def propose(self, model, solver):
        return step(model, Subproblem(kappa=5, margin=-5), solver)


@pytest.mark.parametrize("caution, feed", [(None, 1), (0.95, 0.2 + 3 * 0.05)])
def test_caution_restrains_any_rule(caution, feed):
    study = told(heated(caution=caution), run_heated, [[0.1], [0.15], [0.2]])
    assert following(Reckless(), study).ask()["feed"] == pytest.approx(feed)
