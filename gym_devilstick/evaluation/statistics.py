"""Means with 95 % intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.utils.validation import Array

RESAMPLES = 2000
FEW = 30
INTERQUARTILE_SEEDS = 10
"""The fewest samples from which the interquartile mean and its interval are worth showing."""


class Estimate(NamedTuple):
    """A statistic and its 95 % interval, whose ends are None where there was only one sample."""

    mean: float
    low: float | None
    high: float | None

    def text(self, digits: int = 2, scale: float = 1.0, sign: str = "") -> str:
        mean, low, high = (None if value is None else f"{value * scale:{sign}.{digits}f}" for value in self)
        return f"{mean}" if low is None else f"{mean} [{low}, {high}]"


def estimate(samples: Array) -> Estimate:
    """Return the mean. Its interval is the bootstrap's, which follows a skew, or for few samples Student's."""
    return student_estimate(samples) if len(samples) < FEW else _bootstrapped(samples, np.mean)


def student_estimate(samples: Array) -> Estimate:
    """Return the mean with Student's interval, which is exact for normal samples, however few."""
    from scipy.stats import t

    mean, size = float(np.mean(samples)), len(samples)
    if size < 2:
        return Estimate(mean, None, None)
    half = float(t.ppf(0.975, size - 1) * np.std(samples, ddof=1) / size**0.5)
    return Estimate(mean, mean - half, mean + half)


def _bootstrapped(samples: Array, statistic: Callable[..., float]) -> Estimate:
    """Return a statistic with its percentile interval. The same samples give the same interval."""
    from scipy.stats import bootstrap

    value = float(statistic(samples, axis=-1))
    if len(samples) < 2:
        return Estimate(value, None, None)
    if np.ptp(samples) == 0:
        return Estimate(value, value, value)
    low, high = bootstrap(
        (samples,),
        statistic,
        n_resamples=RESAMPLES,
        batch=max(1, 2_000_000 // len(samples)),
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval
    return Estimate(value, float(low), float(high))


def rate_estimate(events: Array | NDArray[np.bool_]) -> Estimate:
    """Return how often something happened, with the exact binomial interval.

    For rare events the bootstrap's is too narrow, and for those that never happened it claims certainty.
    """
    from scipy.stats import binomtest

    count, size = int(np.sum(events)), len(events)
    low, high = binomtest(count, size).proportion_ci()
    return Estimate(count / size, float(low), float(high))


def interquartile_mean(samples: Array) -> Estimate:
    """Return the mean of the middle half, which one stray seed cannot move far."""
    from scipy.stats import trim_mean

    return _bootstrapped(samples, lambda values, axis: trim_mean(values, 0.25, axis=axis))
