"""What a point adds to the volume behind a front."""

import itertools
import tracemalloc

import moocore
import numpy as np
import pytest

from greybox_bo.rules import hypervolume
from greybox_bo.rules.hypervolume import Hypervolume


def scattered(count, width, levels=None):
    """Points of which some are beaten, and some beyond 1. With few `levels`, many costs tie."""
    rng = np.random.default_rng(0)
    points = rng.dirichlet(np.ones(width), count) * rng.uniform(1, 1.5, (count, 1))
    return points if levels is None else np.round(points * levels) / levels


@pytest.mark.parametrize("levels", [None, 5])
@pytest.mark.parametrize("width", [2, 3, 4, 5])
def test_a_certain_point_gains_the_volume_that_it_adds(width, levels, monkeypatch):
    monkeypatch.setattr(hypervolume, "ENTRIES_AT_ONCE", 500)
    front, reference = scattered(30, width, levels), np.ones(width)
    costs = np.random.default_rng(1).uniform(-0.2, 0.7, (41, width))
    volume = moocore.Hypervolume(ref=reference)
    expected = [volume(np.vstack([front, row])) - volume(front) for row in costs]
    gains = Hypervolume(front, reference).expected_gains(costs, np.zeros_like(costs))
    np.testing.assert_allclose(gains, expected, atol=1e-12)


def test_the_first_point_gains_its_whole_box():
    volume = Hypervolume(np.empty((0, 3)), np.array([2.0, 3.0, 4.0]))
    assert volume.expected_gains(np.ones((1, 3)), np.zeros((1, 3))) == pytest.approx([6])


@pytest.mark.parametrize("width", [2, 3, 4])
def test_the_expected_gain_is_the_mean_gain_of_samples(width):
    rng = np.random.default_rng(0)
    front, reference = rng.dirichlet(np.ones(width), 7), np.full(width, 1.1)
    mean, std = np.full((1, width), 0.8 / width), rng.uniform(0.05, 0.3, (1, width))
    volume = moocore.Hypervolume(ref=reference)
    samples = [volume(np.vstack([front, row])) for row in rng.normal(mean, std, (20_000, width))]
    gain = Hypervolume(front, reference).expected_gains(mean, std)[0]
    assert gain == pytest.approx(np.mean(samples) - volume(front), rel=0.03)


@pytest.mark.parametrize("width", [2, 3, 4])
def test_the_corners_are_those_of_the_largest_empty_boxes(width):
    front = scattered(6, width) / 2
    grid = np.array(list(itertools.product(*np.vstack([front, np.ones(width)]).T)))
    empty = grid[~(front < grid[:, None]).all(axis=2).any(axis=1)]
    largest = empty[(empty >= empty[:, None]).all(axis=2).sum(axis=1) == 1]
    assert sorted(Hypervolume(front, np.ones(width)).corners().tolist()) == sorted(largest.tolist())


@pytest.mark.parametrize(("width", "count"), [(2, 1500), (3, 700), (4, 400), (5, 200)])
def test_a_large_front_needs_less_memory_than_a_table_of_candidates_by_boxes(width, count):
    front = np.random.default_rng(0).dirichlet(np.ones(width), count)
    tracemalloc.start()
    try:
        Hypervolume(front, np.ones(width)).expected_gains(front, np.full_like(front, 0.1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 7e6
