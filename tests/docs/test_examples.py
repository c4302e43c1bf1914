"""The examples run, and do what they say."""

from examples import one_step


def test_one_step_obeys_the_added_constraints():
    experiments = one_step.main()
    assert len(experiments) == 2
    for x in experiments:
        assert x["T_rx"] <= 800 and x["P_rx"] - x["P_s"] <= 150 + 1e-5
