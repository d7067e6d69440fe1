"""The draws of many streams at once: the numbers of `rules.streams.Stream`, to about 1e-14, in SIMD lanes.

The C library's log, sin and cos take one number at a time, and would be most of a noisy step. These are
approximations without branches.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.engines.compiled.simd import inline
from gym_devilstick.mdp.random_stream import INCREMENT, scrambled
from gym_devilstick.utils.validation import Array

_fused = partial(inline, fastmath={"contract"})
inline(scrambled)

_ONCE, _TWICE = np.uint64(INCREMENT), np.uint64(2 * INCREMENT % 2**64)
_11, _52, _FRACTION = np.uint64(11), np.uint64(52), np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)
_LN_2 = math.log(2)

# Coefficients in x², lowest power first. atanh(x)/x is split into its even and odd terms, which run side by side.
_ATANH_EVEN, _ATANH_ODD = (tuple(1 / power for power in range(first, 18, 4)) for first in (1, 3))
# tan x = x·P/Q, from ten levels of Lambert's continued fraction.
_TAN_P = (654729075.0, -91891800.0, 2837835.0, -25740.0, 55.0)
_TAN_Q = (654729075.0, -310134825.0, 18918900.0, -315315.0, 1485.0, -1.0)


@inline
def _as_float(bits: np.uint64) -> float:
    return np.uint64(bits).view(np.float64)


@inline
def _uniform(state: np.uint64) -> float:
    """Return the top 53 bits of the output as a number in [−1, 1), without a conversion that AVX2 lacks."""
    bits = scrambled(state)
    return _as_float((bits >> _11) & _FRACTION | _ONE) - (1.0 if np.int64(bits) < 0 else 2.0)


@_fused
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total


@_fused
def _log(x: float) -> float:
    """Split x into 2ᵏ·m with m in [√½, √2), for which ln m = 2·atanh((m − 1)/(m + 1)) converges fast."""
    bits = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    power = _as_float(bits >> _52 | _TWO_TO_52) - (2.0**52 + 1023)
    m = _as_float((bits & _FRACTION) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    square = s * s
    series = _polynomial(_ATANH_EVEN, square * square) + square * _polynomial(_ATANH_ODD, square * square)
    return power * _LN_2 + 2.0 * s * series


@_fused
def _cos_sin(half_turns: float) -> tuple[float, float]:
    """Go by the tangent of half the angle, which is kept as a fraction because it has poles at the ends."""
    x = half_turns * (math.pi / 2)
    p, q = x * _polynomial(_TAN_P, x * x), _polynomial(_TAN_Q, x * x)
    scale = 1.0 / (q * q + p * p)
    return (q * q - p * p) * scale, 2.0 * p * q * scale


@inline
def fill(
    normal: tuple[bool, ...], needed: NDArray[np.uint32], states: NDArray[np.uint64], size: int, out: Array
) -> None:
    """Draw each pair of numbers, in the lanes whose bit for it is set in `needed`, into two rows of `out`.

    A lane that does not need a pair keeps its state. It gets finite numbers, which its world multiplies by 0.
    """
    anywhere = np.uint32(0)
    for i in range(size):
        anywhere = np.uint32(anywhere | needed[i])
    for pair in range(len(normal)):
        bit, first, second = np.uint32(1 << pair), out[2 * pair], out[2 * pair + 1]
        if not anywhere & bit:
            continue
        for i in range(size):
            state = states[i]
            first[i], second[i] = _uniform(state + _ONCE), _uniform(state + _TWICE)
            states[i] = state + _TWICE if np.uint32(needed[i] & bit) else state
        if normal[pair]:
            # Short loops let the processor overlap several lanes' chains of dependent operations.
            for i in range(size):
                first[i] = _log(0.5 - 0.5 * first[i])
            for i in range(size):
                first[i] = math.sqrt(-2.0 * first[i])
            for i in range(size):
                cos, sin = _cos_sin(second[i])
                first[i], second[i] = first[i] * cos, first[i] * sin
