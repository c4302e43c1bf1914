"""Which steps exploit, which explore, and how far they go."""

import numpy as np
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from tests.plants import CORNER, box_model, proposal, run_slope, told, unit_square


def kappa(study):
    return study.acquisition_model().acquisition.kappa.value


def test_steps_take_turns_to_exploit_in_the_box_and_to_explore_near_the_best_point():
    exploiting, exploring = (told(unit_square(), run_slope, CORNER[:count]) for count in (5, 6))
    assert (kappa(exploiting), kappa(exploring)) == (0, 1)
    assert list(exploiting.ask().values()) == [1, 1]
    assert list(exploring.ask().values()) == pytest.approx([0.5, 0.5])


def test_the_trust_region_shrinks_as_observations_gather_at_the_best_point():
    study = told(unit_square(), run_slope, [*CORNER, (0.25, 0.3), (0.3, 0.25)])
    assert list(study.ask().values()) == pytest.approx([0.37, 0.37])


def test_the_points_of_a_batch_take_turns():
    study, kappas = told(unit_square(), run_slope, CORNER[:5]), []
    for _ in range(2):
        kappas.append(kappa(study))
        study.ask()
    assert kappas == [0, 1.5]


@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_has_converged_leaves_its_local_minimum(seed):
    def wells(x):
        point = np.array(list(x.values()))
        near, far = (((point - centre) ** 2).sum() for centre in (0.2, 0.8))
        return {"y": -np.exp(-near / 0.05) - 2 * np.exp(-far / 0.05)}

    study = gbo.Study(unit_square(), seed=seed)
    for point in [*CORNER, (0.2, 0.2), (0.2001, 0.2)]:
        x = {"x[0]": point[0], "x[1]": point[1]}
        study.tell(x, wells(x))
    assert study.optimize(wells, 30).objective < -1.5


def with_a_choice(points):
    """A study of the same slope, with a choice whose second option only costs more."""
    m = box_model((0, 1), (0, 1))
    m.option = pyo.Var(["plain", "dear"], domain=pyo.Binary)
    m.cost.expr = m.y + 10 * m.option["dear"]
    problem = gbo.Problem(m, [m.x, gbo.Choice(m.option)], [gbo.Intermediate(m.y, [m.x])])
    study = gbo.Study(problem, seed=0)
    for point in points:
        x = {"x[0]": point[0], "x[1]": point[1], "option": "plain"}
        study.tell(x, run_slope(x))
    return study


def test_with_a_choice_an_exploring_step_has_no_trust_region():
    study = with_a_choice(CORNER)
    assert kappa(study) == 1
    assert study.ask() == {"x[0]": 1, "x[1]": 1, "option": "plain"}


@pytest.mark.parametrize(
    "study_of, kappas",
    [
        (lambda points: told(unit_square(), run_slope, points), [8, 0, 2, 4]),
        (with_a_choice, [1, 0, 2, 1]),
    ],
)
def test_after_a_tie_steps_go_in_rounds_of_four_that_are_milder_among_options(study_of, kappas):
    points = [*CORNER, (1, 1), (1, 1 - 1e-6), (0.5, 0.1), (0.1, 0.5), (0.6, 0.3)]
    proposals = [proposal(study_of(points[:count])) for count in range(8, 12)]
    assert [found.result.subproblem.kappa for found in proposals] == kappas
