"""The vector env's memory, derived from the rules' records."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.engines.compiled.simd import LANES, STRIDE, table
from gym_devilstick.envs.engines.compiled.templates import (
    ACTION,
    ANCHOR,
    OBSERVATION,
    OUTCOME,
    START_DRAWS,
    STEP_DRAWS,
    STICK,
    WORLD,
    episode_like,
)
from gym_devilstick.mdp.noise import ResetNoise, StepNoise, sources

Blocks = NDArray[np.void]


START_PAIRS, STEP_PAIRS = (
    [source for source in sources(draws) for _ in range(len(source) // 2)] for draws in (ResetNoise, StepNoise)
)
"""The source of each pair of draws. In a `needed` word, bit k says that the lane draws pair k."""

WORLDS = np.dtype(
    [("world", *table(WORLD)), *((name, np.uint32, STRIDE) for name in ("start_needs", "placed_needs", "step_needs"))]
)
SCRATCH = np.dtype(
    [
        ("outcome", *table(OUTCOME)),
        ("observation", *table(OBSERVATION, np.float32)),
        ("reward", *table(0.0)),
        ("verdict", *table((0, 0), np.int32)),
        ("action", *table(ACTION)),
        ("step_draws", *table(STEP_DRAWS)),
        ("start_draws", *table(START_DRAWS)),
        ("stream", np.uint64, STRIDE),
        ("needed", np.uint32, STRIDE),
        ("waiting", np.uint32, STRIDE),
    ]
)


@cache
def block(delay: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("episode", *table(episode_like(delay))),
            ("observation", *table(OBSERVATION, np.float32)),
            ("steps", np.int32, STRIDE),
            ("ended", np.uint8, LANES),
            ("origin", *table(ANCHOR)),
            ("stick", *table(STICK)),
            ("stream", np.uint64, STRIDE),
        ]
    )


def aligned(count: int, dtype: np.dtype[np.void]) -> Blocks:
    """Return zeroed records that start on a cache line, so that no SIMD load straddles two."""
    memory = np.zeros(count * dtype.itemsize + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + count * dtype.itemsize].view(dtype)
