"""The first points: the model's own operating point, and near what works while most fails."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from tests.plants import box_model, proposal, told


def model(start):
    m = box_model(*[(0, 1)] * 4)
    m.y.set_value(0)
    for variable, value in zip(m.x.values(), start, strict=True):
        variable.set_value(value, skip_validation=True)
    return m


def study_of(m, seed=0):
    return gbo.Study(gbo.Problem(m, [m.x], [m.y]), seed=seed)


def test_the_first_point_is_the_operating_point_brought_into_the_box():
    study = study_of(model([0.2, 0.3, 0.4, 1.5]))
    first, second = study.ask_batch(2)
    assert list(first.values()) == [0.2, 0.3, 0.4, 1]
    assert first != second


def test_the_operating_point_is_moved_onto_the_limits_on_decisions():
    m = model([0.5] * 4)
    m.mixture = pyo.Constraint(expr=sum(m.x.values()) == 1)
    assert list(study_of(m).ask().values()) == pytest.approx([0.25] * 4)


def test_without_a_value_for_every_decision_the_first_point_is_random():
    first, other = (study_of(model([0.2, 0.3, 0.4, None]), seed).ask() for seed in (0, 1))
    assert first["x[0]"] != other["x[0]"]


def test_an_operating_point_that_fails_is_not_tried_again():
    study = study_of(model([0.2] * 4))
    study.tell_failure(first := study.ask(), "no licence")
    assert study.ask() != first


@pytest.mark.parametrize("seed", range(3))
def test_the_search_stays_near_what_works_while_most_of_the_box_fails(seed):
    def simulate(x):  # works in 0.8 % of the box
        offsets = np.array(list(x.values())) - 0.2
        return {"y": float(((offsets - 0.05) ** 2).sum())} if abs(offsets).max() < 0.15 else None

    study = study_of(model([0.2] * 4), seed)
    best = study.optimize(simulate, 22)
    assert (study.history["status"] == "complete").sum() >= 10
    assert best.objective < 0.01  # the operating point's


@pytest.mark.parametrize("seed", range(3))
def test_the_second_point_keeps_the_states_within_their_bounds_as_far_as_is_known(seed):
    m = model([0.05] * 4)
    m.temperature = pyo.Var(bounds=(200, None))
    m.expansion = pyo.Constraint(expr=m.temperature == 300 + m.y - 1000 * m.x[0])
    study = study_of(m, seed)
    study.optimize(lambda x: {"y": 0.0}, 2)
    assert study.history["feasible"].all()


def test_points_are_found_where_a_large_model_has_a_solution_in_a_corner_only():
    m = model([0.5] * 4)
    m.z = pyo.Var(range(200), initialize=0.1, bounds=(0, None))
    room = 0.1 - sum(m.x.values())
    m.ring = pyo.Constraint(
        range(200), rule=lambda m, i: 2 * m.z[i] ** 2 + m.z[(i + 1) % 200] ** 2 == room
    )
    points = study_of(m).ask_batch(2)
    assert all(sum(point.values()) <= 0.1 for point in points) and points[0] != points[1]


@pytest.mark.parametrize("seed", range(3))
def test_after_two_points_the_start_fills_a_latin_hypercube(seed):
    study = study_of(model([None] * 4), seed)
    for level in (0.1, 0.7):
        study.tell({f"x[{i}]": level for i in range(4)}, {"y": level})
    study.optimize(lambda x: {"y": sum(x.values())}, 5)
    slices = np.floor(5 * study.history.iloc[:, :4].to_numpy())
    assert np.sort(slices, axis=0).T.tolist() == [[0, 1, 2, 3, 4]] * 4


@pytest.mark.parametrize("inputs, method", [(1, "bois"), (4, gbo.BOIS.paper())])
def test_steps_begin_after_two_points_with_one_input_or_the_papers_settings(inputs, method):
    m = model([None] * 4)
    m.cost.expr = m.y + 100 * m.x[3]
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, list(m.x.values())[:inputs])])
    study = gbo.Study(problem, method, seed=0)
    study.optimize(lambda x: {"y": x["x[0]"]}, 2)
    assert study.acquisition_model().x[3].value == study.ask()["x[3]"]


def test_with_priors_the_third_point_is_their_own_optimum():
    m = model([None] * 4)
    shortcut = 1 + sum((x - 0.3) ** 2 for x in m.x.values())
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, prior=shortcut)])
    study = told(
        problem,
        lambda x: {"y": 1 + sum((v - 0.3) ** 2 for v in x.values())},
        [[0.1] * 4, [0.9] * 4],
    )
    assert list(study.ask().values()) == pytest.approx([0.3] * 4, abs=0.01)


def screening(ruled_out=""):
    m = pyo.ConcreteModel()
    m.ligand = pyo.Var(list("ABCDEFGHIJKL"), domain=pyo.Binary)
    m.base = pyo.Var(list("pqrs"), domain=pyo.Binary)
    m.stages = pyo.Var(bounds=(1, 6), domain=pyo.Integers)
    m.T, m.loss = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=m.loss)
    m.banned = pyo.Constraint(list(ruled_out), rule=lambda m, name: m.ligand[name] <= 0)
    return gbo.Problem(m, [gbo.Choice(m.ligand), gbo.Choice(m.base), m.stages, m.T], [m.loss])


@pytest.mark.parametrize("size, seed", [(12, 0), (12, 1), (24, 2)])
def test_a_first_plate_tries_each_option_and_level_equally_often(size, seed):
    plate = pd.DataFrame(gbo.Study(screening(), seed=seed).ask_batch(size))
    for name, levels in (("ligand", 12), ("base", 4), ("stages", 6)):
        assert plate[name].value_counts().tolist() == [size // levels] * levels
    assert np.diff([0, *sorted(plate["T"]), 1]).max() < 3 / size


def test_it_stays_balanced_among_the_options_that_a_limit_leaves():
    plate = pd.DataFrame(gbo.Study(screening("ABCDEF"), seed=0).ask_batch(12))
    assert plate["ligand"].value_counts().to_dict() == dict.fromkeys("GHIJKL", 2)


def test_repeats_of_one_point_do_not_shorten_the_first_design():
    points = [[0.1] * 4, [0.9] * 4]
    study = told(study_of(model([None] * 4)).problem, lambda x: {"y": x["x[0]"]}, points * 3)
    assert proposal(study).result is None
