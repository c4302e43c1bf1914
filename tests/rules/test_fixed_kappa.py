"""A `kappa` that is given serves for every step."""

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from tests.plants import CORNER, line_model, proposal, run_slope, sampled, told, unit_square


@pytest.mark.parametrize("count", [5, 6])
def test_it_serves_in_the_whole_box(count):
    study = told(unit_square(), run_slope, CORNER[:count], gbo.BOIS(kappa=1.5))
    assert study.acquisition_model().acquisition.kappa.value == 1.5
    assert list(study.ask().values()) == [1, 1]


@pytest.mark.parametrize("count, deviations", [(5, 1), (6, -2)])
def test_steps_take_turns_to_keep_inside_a_limit_and_to_look_beyond_it(count, deviations):
    m = line_model(lambda m: -m.x)
    m.limit = pyo.Constraint(expr=m.y <= 0.6)
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=0.05)])
    study = sampled(problem, lambda x: x, [0, 0.2, 0.4, 0.8, 1, 0.1][:count], gbo.BOIS(kappa=2))
    at = study.predict(study.ask()).iloc[0]
    assert (0.6 - at["y_mean"]) / at["y_std"] == pytest.approx(deviations, abs=0.05)


def test_a_step_that_leads_to_a_known_point_is_repeated_with_a_larger_kappa():
    m = line_model()
    study = sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: x, [0, 0.5, 1], gbo.BOIS(kappa=0))
    point, result, *_ = proposal(study)  # the predicted optimum is x = 0
    assert (result.subproblem.kappa, result.subproblem.margin) == (3, -3)
    assert min(abs(point[0] - known) for known in (0, 0.5, 1)) > 1e-3
