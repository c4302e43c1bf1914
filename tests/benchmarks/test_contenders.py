from dataclasses import replace

import numpy as np
import pytest

from benchmarks import harness, local, suite
from benchmarks.constrained import CONSTRAINED

METHODS = [local.cobyqa, local.trust_region]


def recorded_run(method, name, budget, enough=-1.0):
    """The regrets, and the points that the black box was given."""
    case, points = CONSTRAINED[name], []

    def simulate(x):
        points.append(tuple(x.values()))
        return case.simulate(x)

    starts = harness.random_points(case.problem(), 2, seed=0)
    return method(replace(case, simulate=simulate), starts, budget, enough), points


@pytest.mark.parametrize("method", METHODS)
def test_a_local_method_pays_for_each_simulation_until_it_is_at_the_optimum(method):
    regrets, points = recorded_run(method, "bazaraa", budget=100, enough=1e-3)
    assert len(regrets) == len(points) == len(set(points))
    assert regrets[-1] <= 1e-3 < min(regrets[:-1])
    assert points[-1] == pytest.approx((0.86822553, 0.65887234), abs=2e-3)
    for regret, (a, b) in zip(regrets, points, strict=True):
        assert np.isfinite(regret) == (max(5 * a + b - 5, 2 * b**2 - a) <= 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_local_method_keeps_its_budget(method):
    regrets, points = recorded_run(method, "spring", budget=7)
    assert len(regrets) == len(points) == 7


def test_finite_differences_are_paid_for_the_inputs_of_the_black_box_alone():
    _, points = recorded_run(local.trust_region, "rosen_suzuki", budget=5)
    start = min(points[:2], key=lambda point: np.abs(np.subtract(point, points[2])).max())
    moved = [np.flatnonzero(np.subtract(point, start)).tolist() for point in points[2:]]
    assert moved == [[2], [3], [0, 1, 2, 3]]


def test_the_ratio_is_over_the_better_rival_where_both_get_there():
    def seeds(*evaluations):
        return [
            {"regret": [1.0] * (count - 1) + [0.0] if count else [1.0]} for count in evaluations
        ]

    runs = {
        "bazaraa": {"bois": seeds(4, 5, 0), "cobyqa": seeds(20), "trust_region": seeds(40)},
        "ex211": {"bois": seeds(2), "cobyqa": seeds(0), "trust_region": seeds(50)},
        "g09": {"bois": seeds(0), "cobyqa": seeds(10), "trust_region": seeds(10)},
        "booth": {"bois": seeds(3), "cobyqa": seeds(0), "trust_region": seeds(0)},
    }
    table = suite.local_ratio_table(runs)
    assert "| geometric mean | 0.10 over 2 | 0.10 over 2 |" in table  # of 5/20 and 2/50
    assert "| of those held out | 0.04 over 1 | 0.04 over 1 |" in table
