"""The intervals agree with theory, and cover the true mean as often as they claim."""

import json

import numpy as np
import pytest
from scipy import stats

from gym_devilstick.agents.sweep import Group, Summary
from gym_devilstick.evaluation import statistics


def test_intervals_match_theory():
    samples = np.random.default_rng(0).normal(3, 2, 900)
    assert statistics.estimate(samples)[1:] == pytest.approx(
        stats.ttest_1samp(samples, 0).confidence_interval(), abs=0.02
    )
    assert statistics.rate_estimate(np.zeros(100)) == pytest.approx((0, 0, 1 - 0.025**0.01))
    assert statistics.estimate(samples[:1])[1:] == (None, None)
    assert statistics.interquartile_mean(np.array([0.0, 117, 118, 119, 120])).mean == 118


def test_the_interquartile_mean_is_neither_the_mean_nor_the_median():
    assert statistics.interquartile_mean(np.array([0.0, 1, 10, 11, 12, 19, 100, 500])).mean == 13


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
def test_every_interval_that_a_sweep_prints_covers_the_true_mean(seeds):
    covered = []
    for scores in np.random.default_rng(seeds).normal(100, 3, (400, seeds)):
        summary = Summary(1, 0, [Group.of("task", "ppo", dict(enumerate(scores)))], {})
        cells = str(summary).splitlines()[-1].split("|")
        intervals = [json.loads(cell[cell.index("[") :]) for cell in cells if "[" in cell]
        covered.append([low <= 100 <= high for low, high in intervals])
    assert np.shape(covered) == (400, 2 if seeds == 10 else 1)
    assert np.mean(covered, axis=0).min() >= 0.9
