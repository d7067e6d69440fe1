"""Random numbers for many envs at once: those of `mdp.noise.RandomStream`, to about 1e-14, in SIMD lanes.

The C library's log, sin and cos take one number at a time, and would be most of a noisy step. These are
approximations without branches.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.compiled.simd import inline
from gym_devilstick.mdp.noise import INCREMENT, mix_bits
from gym_devilstick.utils.validation import Array

_fused = partial(inline, fastmath={"contract"})
inline(mix_bits)

_ONE_DRAW = np.uint64(INCREMENT)
_TWO_DRAWS = np.uint64(2 * INCREMENT % 2**64)
_UNUSED_BITS = np.uint64(11)
_FRACTION_BITS = np.uint64(52)
_FRACTION_MASK = np.uint64(2**52 - 1)
# The bit patterns of three floats.
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)
_LN_2 = math.log(2)

# Coefficients in x², lowest power first. atanh(x)/x is split into its even and odd terms, which run side by side.
_ATANH_EVEN = (1.0, 1 / 5, 1 / 9, 1 / 13, 1 / 17)
_ATANH_ODD = (1 / 3, 1 / 7, 1 / 11, 1 / 15)
# tan x = x·P/Q, from ten levels of Lambert's continued fraction.
_TAN_P = (654729075.0, -91891800.0, 2837835.0, -25740.0, 55.0)
_TAN_Q = (654729075.0, -310134825.0, 18918900.0, -315315.0, 1485.0, -1.0)


@inline
def _as_float(bits: np.uint64) -> float:
    return np.uint64(bits).view(np.float64)


@inline
def _uniform(state: np.uint64) -> float:
    """Return the top 53 bits of the output as a number in [−1, 1), without a conversion that AVX2 lacks."""
    bits = mix_bits(state)
    return _as_float((bits >> _UNUSED_BITS) & _FRACTION_MASK | _ONE) - (1.0 if np.int64(bits) < 0 else 2.0)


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
    power = _as_float(bits >> _FRACTION_BITS | _TWO_TO_52) - (2.0**52 + 1023)
    m = _as_float((bits & _FRACTION_MASK) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    square = s * s
    series = _polynomial(_ATANH_EVEN, square * square) + square * _polynomial(_ATANH_ODD, square * square)
    return power * _LN_2 + 2.0 * s * series


@_fused
def _cos_sin(half_turns: float) -> tuple[float, float]:
    """Go by the tangent of half the angle, which is kept as a fraction because it has poles at the ends."""
    x = half_turns * (math.pi / 2)
    p = x * _polynomial(_TAN_P, x * x)
    q = _polynomial(_TAN_Q, x * x)
    scale = 1.0 / (q * q + p * p)
    return (q * q - p * p) * scale, 2.0 * p * q * scale


@inline
def draw_noise(
    normal: tuple[bool, ...], needed: NDArray[np.uint32], states: NDArray[np.uint64], size: int, out: Array
) -> None:
    """Draw each pair of numbers, in the lanes whose bit for it is set in `needed`, into two rows of `out`.

    A lane that does not need a pair keeps its state. It gets finite numbers, which its world multiplies by 0.
    """
    needed_by_any = np.uint32(0)
    for i in range(size):
        needed_by_any = np.uint32(needed_by_any | needed[i])
    for pair in range(len(normal)):
        bit = np.uint32(1 << pair)
        first = out[2 * pair]
        second = out[2 * pair + 1]
        if not needed_by_any & bit:
            continue
        for i in range(size):
            state = states[i]
            first[i] = _uniform(state + _ONE_DRAW)
            second[i] = _uniform(state + _TWO_DRAWS)
            states[i] = state + _TWO_DRAWS if np.uint32(needed[i] & bit) else state
        if normal[pair]:
            # Short loops let the processor overlap several lanes' chains of dependent operations.
            for i in range(size):
                first[i] = _log(0.5 - 0.5 * first[i])
            for i in range(size):
                first[i] = math.sqrt(-2.0 * first[i])
            for i in range(size):
                cos, sin = _cos_sin(second[i])
                radius = first[i]
                first[i] = radius * cos
                second[i] = radius * sin
