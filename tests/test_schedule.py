import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.acquisition import schedule


def kappa_after(costs, pending=0):
    """The next kappa, after these costs at points far apart. A cost below -5 breaks a limit."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=m.y)
    m.floor = pyo.Constraint(expr=m.y >= -5)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]), seed=0)
    for i, cost in enumerate(costs):
        study.tell({"x": 0.1 + 0.1 * i}, {"y": cost})
    for _ in range(pending):
        study.ask()
    evidence = study._step_inputs(study._journal.records())[0]
    return schedule.stance(None, evidence, study.problem._domain).kappa


@pytest.mark.parametrize(
    ("costs", "kappa"),
    [
        ([3, 4], 1),
        ([3, 4, 5], 0),
        ([3, 4, 5, 6], 1),
        ([3, 4, 5, 2], 0),
        ([3, 4, 5, 2, 1], 0),
        ([3, 4, 5, 2, 6], 1),
        ([3, 4, 5, -9], 0),
        ([-6, -7, -8, -9], 1),
    ],
)
def test_steps_take_turns_but_exploiting_goes_on_while_it_pays(costs, kappa):
    assert kappa_after(costs) == kappa


def test_the_points_of_a_batch_take_turns():
    assert [kappa_after([3, 4, 5, 2], pending) > 0 for pending in range(3)] == [False, True, False]
