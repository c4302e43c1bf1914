"""A step whose best point is of no use is solved again."""

import greybox_bo as gbo
from tests.plants import line_model, proposal, sampled


def test_a_step_that_leads_to_a_known_point_is_repeated_with_a_larger_kappa():
    m = line_model()
    study = sampled(gbo.Problem(m, [m.x], [m.y]), lambda x: x, [0, 0.5, 1])
    point, result, _ = proposal(study)  # exploiting would lead to x = 0
    assert (result.subproblem.kappa, result.subproblem.margin) == (3, -3)
    assert min(abs(point[0] - known) for known in (0, 0.5, 1)) > 1e-3
