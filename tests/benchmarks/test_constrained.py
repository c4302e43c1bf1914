import pyomo.environ as pyo
import pytest

from benchmarks import reactor_series
from benchmarks.constrained import CONSTRAINED

# CUQB lists the first nine, but for ex2_1_2, whose solution is a vertex that a hand can check.
# The rest are the best of many runs of SLSQP.
SOLUTIONS = {
    "bazaraa": [0.86822553, 0.65887234],
    "rosen_suzuki": [0, 1, 2, -1],
    "ex211": [1, 1, 0, 1, 0],
    "ex212": [0, 0, 0, 0, 6.5, 20],
    "g09": [2.330499, 1.951372, -0.4775414, 4.365726, -0.624487, 1.038131, 1.5942267],
    "ex724": [6.345784, 2.341009, 0.6708686, 0.5347457, 5.952794, 5.316399, 1.043989, 0.4200858],
    "ex216": [1, 0, 0, 1, 1, 1, 0, 1, 1, 1],
    "bpv1": [27, 1, 0, 10],
    "ex314": [0.5, 0, 3],
    "colville": [78, 33, 29.99574, 45, 36.7753271],
    "rosenbrock_disc": [0.618795619, 0.381204381],
    "beale": [2.222636, 0.244722729],
    "booth": [1, 3],
    "styblinski_tang": [-2.903534, -2.903534],
    "vessel": [0.778027075, 0.382966695, 40.3122837, 200],
    "extraction": [0.15, 0.05],
    "himmelblau": [90.708408, 36.5899254, 39.0619379, 27, 45],
    "spring": [0.0516888828, 0.356713451, 11.2892172],
    "alkylation": [1923.69315, 91.7829198, 9.35700167],
    "welded_beam": [0.20572964, 3.47048866, 9.03662391, 0.20572964],
}


def model_at(name, values):
    """The case's own Pyomo model, with these decisions and the black box's results."""
    case = CONSTRAINED[name]
    m = case.problem().decisions[0].model()
    x = {f"x[{i}]": value for i, value in enumerate(values)}
    for variable, value in (x | case.simulate(x)).items():
        m.find_component(variable).set_value(value)
    return m


@pytest.mark.parametrize("name", CONSTRAINED)
def test_the_stated_optimum_is_attained_at_a_feasible_point(name):
    m = model_at(name, SOLUTIONS[name])
    assert pyo.value(m.f) == pytest.approx(CONSTRAINED[name].optimum, rel=1e-6, abs=1e-12)
    assert all(x.lb <= x.value <= x.ub for x in m.x.values())
    assert all(g.slack() >= -1e-6 * max(abs(pyo.value(g.body)), 1) for g in m.g.values())


@pytest.mark.parametrize("name", [name for name, case in CONSTRAINED.items() if case.inputs])
def test_an_output_depends_on_none_but_its_stated_inputs(name):
    case = CONSTRAINED[name]
    x = {f"x[{i}]": value + 0.1 for i, value in enumerate(SOLUTIONS[name])}
    before = case.simulate(x)
    for i, decision in enumerate(x):
        after = case.simulate(x | {decision: x[decision] + 1})
        for output, inputs in zip(before, case.inputs, strict=True):
            assert i in inputs or after[output] == before[output]


@pytest.mark.parametrize(("share", "is_pure"), [(1 + 1e-6, True), (1 - 1e-4, False)])
def test_the_reactor_series_needs_the_volume_that_gdplib_lists(share, is_pure):
    x = {f"unit[{n}]": f"tank[{n}]" for n in reactor_series.TANKS}
    x |= {"recycle_to": "tank 5", "recycle": 0.099585, "volume": share * reactor_series.OPTIMUM / 5}
    result = reactor_series.problem().evaluate(x, reactor_series.simulate(x))
    assert result.feasible == is_pure
    assert result.objective == pytest.approx(share * 3.0620145766)
