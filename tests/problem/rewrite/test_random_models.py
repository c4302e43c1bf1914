"""Random linear models agree with Pyomo's own transformation and HiGHS, or are refused.

`python -m benchmarks.generated` runs more of them.
"""

from collections import Counter

import pytest

from benchmarks.generated import compare

MODELS = 12  # in each batch


@pytest.mark.parametrize("batch", [1, 2])
def test_feasibility_and_the_optimum_are_those_of_pyomo(batch, capfd):
    found = {seed: compare(seed) for seed in range(MODELS * batch, MODELS * (batch + 1))}
    assert {seed: why for seed, (verdict, why) in found.items() if verdict == "differs"} == {}
    assert Counter(verdict for verdict, _ in found.values())["agrees"] > MODELS / 2
    assert capfd.readouterr().out == ""
