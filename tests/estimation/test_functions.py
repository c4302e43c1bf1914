"""The spread that a law's terms get in the covariance."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import lognorm

import greybox_bo as gbo
from greybox_bo.estimation.functions import DOUBT, USUAL, Function
from greybox_bo.study.study import session_of
from tests.law_plants import tanks


def before_any_run(term):
    """The root mean square of a term's weight, whose own deviation is lognormal."""
    return lognorm(getattr(DOUBT, term), scale=getattr(USUAL, term)).moment(2) ** 0.5


@pytest.mark.parametrize(
    ("chosen", "widened"),
    [(0.01, 0.05), (0.5, None), (1.0, None), (3.0, 3.0)],
    ids=["fivefold at most", "shrunk", "usual", "never narrowed"],
)
def test_a_slope_gets_back_the_spread_that_the_evidence_took(chosen, widened):
    function = Function.usual(2.5, np.array([[1.0], [2.0]]), 1.0, False, np.array([True]))
    offsets = function.offsets.copy()
    offsets[2] = np.log(chosen)
    function = replace(function, offsets=offsets)
    assert function.root[1, 1] == pytest.approx(chosen * USUAL.slopes)
    expected = widened * USUAL.slopes if widened else before_any_run("slopes")
    assert function.root[1, 1] * function.widening[1] == pytest.approx(expected)


def test_a_reading_that_tells_nothing_leaves_each_term_that_spread():
    m = tanks()
    law = gbo.Law("kinetics", {"T": m.T}, {"k": gbo.Intermediate(m.k, noise=1e4)}, cost=1)
    study = gbo.Study(gbo.Problem(m, [m.T, m.hours], [law]))
    study.tell({"T": 350}, {"k": 0.5})
    with session_of(study).working() as state:
        deviations = np.linalg.norm(state.model.laws.root, axis=1)
    expected = [before_any_run(term) for term in ("constant", "slopes", "bends", "exponents")]
    assert deviations[:4] == pytest.approx(expected, rel=0.01)
