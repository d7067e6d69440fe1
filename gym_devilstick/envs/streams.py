"""One random stream for each env: SplitMix64 (Steele, Lea and Flood, 2014).

A NumPy generator for each of a million envs would cost seconds and hundreds of MB; this state is one integer.
The same code runs on Python ints and under numba, so a seed means the same episodes in the single and the
vector env, whatever the other envs of a batch do.
"""

from __future__ import annotations

import math

MASK = 2**64 - 1


def _scramble(z: int) -> int:
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & MASK
    return z ^ (z >> 31)


def seeded(seed: int) -> int:
    """Return a stream's first state. Neighbouring seeds give unrelated streams."""
    return _scramble(seed & MASK)


def uniform(stream: int) -> tuple[int, float]:
    """Return the next state, and a number in [−1, 1)."""
    stream = (stream + 0x9E3779B97F4A7C15) & MASK
    return stream, (_scramble(stream) >> 11) * 2.0**-52 - 1.0


NORMAL_BOUND = 9.0
"""No draw of `normal_pair` is this large: √(−2·ln 2⁻⁵³) is 8.6."""


def normal_pair(stream: int) -> tuple[int, float, float]:
    """Return the next state and two independent standard normal numbers, by the Box–Muller transform."""
    stream, first = uniform(stream)
    stream, second = uniform(stream)
    size = math.sqrt(-2.0 * math.log(0.5 - 0.5 * first))
    return stream, size * math.cos(math.pi * second), size * math.sin(math.pi * second)
