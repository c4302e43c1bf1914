"""What one more run may add to a front."""

import numpy as np

from greybox_bo.analysis import trade_off
from greybox_bo.study.study import session_of
from tests.plants import told, two_objectives


def test_gps_that_may_be_further_off_leave_more_to_gain(monkeypatch):
    def next_gain(deviations):
        monkeypatch.setattr(trade_off, "plausible_deviations", lambda _: np.array([deviations]))
        points = [(0, 0), (0.3, 0.8), (0.6, 0.2), (1, 0.6), (0.8, 1)]
        study = told(two_objectives(), lambda x: {"y": np.sin(5 * x["a"])}, points)
        with session_of(study).working() as state:
            return state.trade_off.next_gain

    assert 0 < next_gain(2.0) < next_gain(6.0) < np.inf
