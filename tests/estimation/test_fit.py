"""The rounds of a fit, and how a law passes from one prior to the next."""

from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pytest

import greybox_bo as gbo
from greybox_bo.estimation import fit
from greybox_bo.estimation.descent import Descent
from greybox_bo.estimation.functions import Weights
from greybox_bo.estimation.ranges import carried_over
from greybox_bo.study.study import session_of
from tests.law_plants import outlet, scattered, tanks_cost, tanks_problem


def after_six_runs():
    study = gbo.Study(tanks_problem(), seed=0)
    study.tell_table(pd.DataFrame([x | outlet(x) for x in scattered(6)]))
    return study


@pytest.mark.parametrize(("signal", "is_repeated"), [(1.0, True), (1e-3, False)])
def test_a_law_is_carried_over_as_closely_as_plausible_weights_allow(signal, is_repeated):
    with session_of(after_six_runs()).working() as state:
        estimate = state.laws
    prior, (inputs,) = estimate.weights.prior, estimate.readings.visited(estimate.states)
    rough = Weights(prior, prior.root @ np.random.default_rng(0).standard_normal(prior.size))
    (function,) = prior.functions
    offsets = function.offsets.copy()
    offsets[1] += np.log(signal)
    other = replace(prior, functions=(replace(function, offsets=offsets),))
    normal = carried_over(estimate.problem.white, rough, other, [inputs])
    change = function.basis.features(inputs) @ (other.root @ normal - rough.values)
    assert (abs(change).max() < 1e-3) == is_repeated
    assert abs(change).max() < 0.5
    assert np.sqrt(np.mean(normal**2)) < 1.1


def test_a_round_that_ends_badly_does_not_replace_a_better_one(monkeypatch):
    run, calls = Descent.run, count(1)

    def lost_in_the_last_round(descent, at, *least):
        if next(calls) % (1 + fit.ROUNDS):
            return run(descent, at, *least)
        return descent.moved(at.weights.prior, at.normal / 2, at.states)

    monkeypatch.setattr(fit, "SETTLED", 0.0)
    monkeypatch.setattr(Descent, "run", lost_in_the_last_round)
    predicted = after_six_runs().predict(pd.DataFrame(scattered(6)))["objective_mean"]
    assert predicted.tolist() == pytest.approx(list(map(tanks_cost, scattered(6))), rel=1e-4)
