"""A function that is evaluated at many points at once agrees with CasADi."""

import casadi as ca
import numpy as np
import pytest

from greybox_bo.nlp.translation.batch import MANY, BatchFunction


def smooth(a, b):
    waves = ca.sin(a) * ca.cos(b) - ca.tanh(a / b)
    return [waves, -(a**2) + 2 * b, 1 / a + ca.exp(b), ca.sqrt(a), ca.log(b), a**b, b**0.3, a, 7]


def kinked(a, b):
    return [ca.if_else(a < b, ca.fabs(a), ca.sqrt(b)), ca.atan(a)]


def switched(a, b):
    tests = (a < b) + (a <= 0) + ca.eq(a, b) + ca.logic_not(a)
    return [-tests, ca.if_else(a < b, ca.fabs(a), ca.sqrt(b)), ca.floor(a) * ca.sign(b)]


@pytest.mark.parametrize("count", [1, 5, 45, MANY])
@pytest.mark.parametrize("outputs", [smooth, kinked, switched])
def test_a_batch_equals_casadi_point_by_point_also_outside_the_domain(outputs, count):
    x = ca.SX.sym("x", 2)
    expressions = outputs(x[0], x[1])
    points = np.random.default_rng(0).uniform(-2, 2, (count, 2))
    points[0] = 0
    reference = ca.Function("reference", [x], [ca.vertcat(*expressions)])
    expected = [reference(point).full().ravel() for point in points]
    np.testing.assert_allclose(BatchFunction(x, expressions)(points), expected, rtol=1e-12)


def test_batches_of_different_sizes_leave_nothing_to_each_other():
    x = ca.SX.sym("x", 2)
    function = BatchFunction(x, [x[0] * x[1]])
    rng = np.random.default_rng(0)
    batches = [rng.random((count, 2)) for count in (7, 40, 1, 7, 0, 33)]
    results = [function(points) for points in batches]
    for points, result in zip(batches, results, strict=True):
        np.testing.assert_array_equal(result[:, 0], points.prod(axis=1))
