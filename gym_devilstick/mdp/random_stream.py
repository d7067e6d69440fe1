"""One random number generator for each env: SplitMix64 (Steele, Lea and Flood, 2014).

A NumPy generator for each of a million envs would cost seconds and hundreds of MB, whereas this state is one integer.
The single and the vector env both use it. So a seed gives the same episodes in each, whatever a batch's other envs do.
"""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

UINT64_MASK = 2**64 - 1
INCREMENT = 0x9E3779B97F4A7C15
"""Each state is the last one plus this."""
NORMAL_BOUND = 9.0
"""No normal number is this large: √(−2·ln 2⁻⁵³) is 8.6."""

States = TypeVar("States", np.uint64, NDArray[np.uint64])
_NEXT_256_INCREMENTS = np.arange(1, 257, dtype=np.uint64) * np.uint64(INCREMENT)


def mix_bits(z: States) -> States:
    """Return the output for a state. It also turns a seed into a state, so that neighbouring seeds are unrelated."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


class RandomStream:
    """The single env's generator. NumPy computes 256 numbers at a time, which are then handed out."""

    def __init__(self, seed: int) -> None:
        self._states = mix_bits(np.array([seed & UINT64_MASK], np.uint64))
        self._buffer: list[float] = []

    def uniform(self, count: int) -> list[float]:
        """Return numbers in [−1, 1)."""
        if len(self._buffer) < count:
            self._states = self._states[-1:] + _NEXT_256_INCREMENTS
            top_53_bits = mix_bits(self._states) >> np.uint64(11)
            self._buffer += (top_53_bits * 2.0**-52 - 1.0).tolist()
        numbers = self._buffer[:count]
        del self._buffer[:count]
        return numbers

    def normal(self, count: int) -> list[float]:
        """Return an even count of standard normal numbers, by the Box–Muller transform."""
        uniform = self.uniform(count)
        numbers = []
        for first in range(0, count, 2):
            radius = math.sqrt(-2.0 * math.log(0.5 - 0.5 * uniform[first]))
            angle = math.pi * uniform[first + 1]
            numbers += [radius * math.cos(angle), radius * math.sin(angle)]
        return numbers
