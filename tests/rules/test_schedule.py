"""Which steps exploit, which explore, and how far they go."""

import numpy as np
import pytest

import greybox_bo as gbo
from tests.plants import box_model, told


def bowl():
    m = box_model((0, 1), (0, 1))
    return gbo.Problem(m, [m.x], [m.y])


def slope(x):
    return {"y": 5 - x["x[0]"] - x["x[1]"]}


CORNER = [(0.0, 0.1), (0.3, 0.0), (0.1, 0.3), (0.2, 0.1), (0.3, 0.3), (0.0, 0.3)]


def kappa(study):
    return study.acquisition_model().acquisition.kappa.value


def test_steps_take_turns_to_exploit_in_the_box_and_to_explore_near_the_best_point():
    exploiting, exploring = (told(bowl(), slope, CORNER[:count]) for count in (5, 6))
    assert (kappa(exploiting), kappa(exploring)) == (0, 1)
    assert list(exploiting.ask().values()) == [1, 1]
    assert list(exploring.ask().values()) == pytest.approx([0.5, 0.5])


def test_the_trust_region_shrinks_as_observations_gather_at_the_best_point():
    study = told(bowl(), slope, [*CORNER, (0.25, 0.3), (0.3, 0.25)])
    assert list(study.ask().values()) == pytest.approx([0.37, 0.37])


def test_a_kappa_that_is_given_serves_in_the_whole_box():
    study = told(bowl(), slope, CORNER, gbo.BOIS(kappa=1.5))
    assert kappa(study) == 1.5
    assert list(study.ask().values()) == [1, 1]


def test_the_points_of_a_batch_take_turns():
    study, kappas = told(bowl(), slope, CORNER[:5]), []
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

    study = gbo.Study(bowl(), seed=seed)
    for point in [*CORNER, (0.2, 0.2), (0.2001, 0.2)]:
        x = {"x[0]": point[0], "x[1]": point[1]}
        study.tell(x, wells(x))
    assert study.optimize(wells, 30).objective < -1.5
