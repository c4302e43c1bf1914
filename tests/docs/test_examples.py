"""The examples run, and do what they say."""

import numpy as np
import pytest
from scipy.optimize import minimize

from examples import one_step, scenarios


def test_one_step_obeys_the_added_constraints():
    experiments = one_step.main()
    assert len(experiments) == 2
    for x in experiments:
        assert x["T_rx"] <= 800 and x["P_rx"] - x["P_s"] <= 150 + 1e-5


def test_the_scenarios_get_the_design_that_scipy_finds_on_the_true_law():
    feeds, chances = (np.array(list(d.values())) for d in (scenarios.FEEDS, scenarios.CHANCES))

    def conversions(x):
        extents = 0.5 * np.exp(3500 * (1 / 360 - 1 / x[1:])) * 100 * x[0] / feeds
        return extents / (1 + extents)

    def loss(x):
        return 40 * x[0] ** 0.7 - chances @ (feeds * (5 * conversions(x) - 0.03 * (x[1:] - 300)))

    limits = {"type": "ineq", "fun": lambda x: conversions(x) - 0.7}
    bounds = [(1, 12), *[(330, 400)] * 3]
    true = minimize(loss, [5, 380, 380, 380], bounds=bounds, constraints=limits, tol=1e-10)
    x = np.array(list(scenarios.main().x.values()))
    assert loss(x) == pytest.approx(true.fun, rel=2e-3) and conversions(x).min() >= 0.7
    assert x[1] < x[2] - 5  # each scenario has its own operation
