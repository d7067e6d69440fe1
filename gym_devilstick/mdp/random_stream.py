"""One random stream for each env: SplitMix64 (Steele, Lea and Flood, 2014).

A NumPy generator for each of a million envs would cost seconds and hundreds of MB; this state is one integer. The
single and the vector env both use it, so a seed means the same episodes in each, whatever other envs of a batch do.
"""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

MASK, INCREMENT = 2**64 - 1, 0x9E3779B97F4A7C15
NORMAL_BOUND = 9.0
"""No normal draw is this large: √(−2·ln 2⁻⁵³) is 8.6."""

Words = TypeVar("Words", np.uint64, NDArray[np.uint64])
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_30, _27, _31, _11 = (np.uint64(bits) for bits in (30, 27, 31, 11))
_AHEAD = np.arange(1, 257, dtype=np.uint64) * np.uint64(INCREMENT)


def scrambled(z: Words) -> Words:
    """Return the output for a state, or the first state for a seed: neighbouring seeds give unrelated streams."""
    z = (z ^ (z >> _30)) * _FIRST
    z = (z ^ (z >> _27)) * _SECOND
    return z ^ (z >> _31)


class RandomStream:
    """The single env's. Each state is the last plus a constant, so NumPy can make many outputs at once."""

    def __init__(self, seed: int) -> None:
        self._states = scrambled(np.array([seed & MASK], np.uint64))
        self._ready: list[float] = []

    def uniform(self, count: int) -> list[float]:
        """Return numbers in [−1, 1)."""
        if len(self._ready) < count:
            self._states = self._states[-1:] + _AHEAD
            self._ready += ((scrambled(self._states) >> _11) * 2.0**-52 - 1.0).tolist()
        numbers = self._ready[:count]
        del self._ready[:count]
        return numbers

    def normal(self, count: int) -> list[float]:
        """Return an even count of standard normal numbers, by the Box–Muller transform."""
        numbers = self.uniform(count)
        for at in range(0, count, 2):
            size, angle = math.sqrt(-2.0 * math.log(0.5 - 0.5 * numbers[at])), math.pi * numbers[at + 1]
            numbers[at], numbers[at + 1] = size * math.cos(angle), size * math.sin(angle)
        return numbers
