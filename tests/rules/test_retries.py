"""A step whose best point is of no use is solved again."""

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from tests.plants import line_model, proposal, sampled


def test_a_step_that_leads_to_a_known_point_is_repeated_with_a_larger_kappa():
    m = line_model()
    study = sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: x, [0, 0.5, 1])
    point, result, _ = proposal(study)  # exploiting would lead to x = 0
    assert (result.subproblem.kappa, result.subproblem.margin) == (3, -3)
    assert min(abs(point[0] - known) for known in (0, 0.5, 1)) > 1e-3


def test_a_step_that_leads_to_a_run_which_just_broke_a_limit_aims_further_inside():
    m = line_model(lambda m: -m.x)
    m.limit = pyo.Constraint(expr=m.y <= 1)
    problem = gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, noise=0.003)])
    # Only the run at x = 1 breaks the limit, and the GP puts that down to noise.
    study = sampled(problem, lambda x: 1.0001 if x == 1 else 0.995 * x, np.linspace(0, 1, 21))
    at = study.predict({"x": 1}).iloc[0]
    assert at["y_mean"] + at["y_std"] < 0.9999
    assert 0.98 < study.ask()["x"] < 0.9999


def test_a_step_leaves_a_trust_region_in_which_all_has_been_tried():
    m = line_model()
    problem = gbo.Problem(m, [gbo.Decision(m.x, step=0.1)], [m.y])
    study = sampled(problem, lambda x: x, [0, 0.1, 0.2, 0.3])
    assert study.ask() == {"x": 0.4}  # the best that is left; a design would go to the far end
