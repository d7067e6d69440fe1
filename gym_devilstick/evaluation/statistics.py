"""Means with 95 % intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.utils.validation import Array

RESAMPLES = 2000
BOOTSTRAP_SAMPLES = 30
"""The fewest samples for which the interval of a mean comes from the bootstrap."""
INTERQUARTILE_SEEDS = 10
"""The fewest samples from which the interquartile mean and its interval are worth showing."""


class Estimate(NamedTuple):
    """A statistic and its 95 % interval, whose ends are None where there was only one sample."""

    mean: float
    low: float | None
    high: float | None

    def text(self, digits: int = 2, scale: float = 1.0, sign: str = "") -> str:
        """Return "mean [low, high]", each multiplied by `scale`. With `sign="+"`, positive numbers have a sign too."""
        mean, *ends = (f"{value * scale:{sign}.{digits}f}" for value in self if value is not None)
        return f"{mean} [{', '.join(ends)}]" if ends else mean


def decimals_for(returns: Iterable[Estimate]) -> int:
    """Return how many decimals these returns need, when they may have any scale: two, or more if all are small."""
    largest = max((abs(value.mean) for value in returns), default=0.0)
    return 2 - math.floor(math.log10(largest)) if 0 < largest < 1 else 2


def estimate(samples: Array) -> Estimate:
    """Return the mean with the bootstrap's interval, which suits skewed samples. A few samples get Student's."""
    return student_estimate(samples) if len(samples) < BOOTSTRAP_SAMPLES else _bootstrap_estimate(samples, np.mean)


def student_estimate(samples: Array) -> Estimate:
    """Return the mean with Student's interval, which is exact for normal samples, however few."""
    from scipy.stats import t

    mean = float(np.mean(samples))
    size = len(samples)
    if size < 2:
        return Estimate(mean, None, None)
    half_width = float(t.ppf(0.975, size - 1) * np.std(samples, ddof=1) / size**0.5)
    return Estimate(mean, mean - half_width, mean + half_width)


def _bootstrap_estimate(samples: Array, statistic: Callable[..., float]) -> Estimate:
    """Return a statistic with its percentile interval. The same samples give the same interval."""
    from scipy.stats import bootstrap

    value = float(statistic(samples, axis=-1))
    if len(samples) < 2:
        return Estimate(value, None, None)
    if np.ptp(samples) == 0:
        return Estimate(value, value, value)
    batch = max(1, 2_000_000 // len(samples))  # it limits the memory
    generator = np.random.default_rng(0)
    result = bootstrap((samples,), statistic, n_resamples=RESAMPLES, batch=batch, method="percentile", rng=generator)
    low, high = result.confidence_interval
    return Estimate(value, float(low), float(high))


def rate_estimate(events: Array | NDArray[np.bool_]) -> Estimate:
    """Return how often something happened, with the exact binomial interval.

    For rare events the bootstrap's is too narrow, and for those that never happened it claims certainty.
    """
    from scipy.stats import binomtest

    low, high = binomtest(int(np.sum(events)), len(events)).proportion_ci()
    return Estimate(float(np.mean(events)), float(low), float(high))


def interquartile_mean(samples: Array) -> Estimate:
    """Return the mean of the middle half, which one outlier cannot move far."""
    from scipy.stats import trim_mean

    return _bootstrap_estimate(samples, lambda values, axis: trim_mean(values, 0.25, axis=axis))
