"""The vector env's memory, as NumPy structured types that are derived from the named tuples of `mdp`."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.engines.compiled import state_templates
from gym_devilstick.envs.engines.compiled.simd import LANES, STRIDE, table_type
from gym_devilstick.mdp.noise import NoiseSource, ResetNoise, StepNoise, noise_sources


def _source_of_each_pair(kind: type[ResetNoise] | type[StepNoise]) -> list[NoiseSource]:
    return [source for source in noise_sources(kind) for _ in range(len(source) // 2)]


# Random numbers are drawn in pairs. In a noise mask, bit k says that an env needs pair k.
RESET_PAIRS = _source_of_each_pair(ResetNoise)
STEP_PAIRS = _source_of_each_pair(StepNoise)

WORLD_BLOCK = np.dtype(
    [
        ("world", *table_type(state_templates.WORLD)),
        ("random_start_mask", np.uint32, STRIDE),
        ("given_start_mask", np.uint32, STRIDE),
        ("step_mask", np.uint32, STRIDE),
    ]
)
"""The world parameters of a block of envs, and the noise masks that follow from them."""

SCRATCH = np.dtype(
    [
        ("result", *table_type(state_templates.RESULT)),
        ("observation", *table_type(state_templates.OBSERVATION, np.float32)),
        ("reward", *table_type(0.0)),
        ("failure_and_success", *table_type((0, 0), np.int32)),
        ("action", *table_type(state_templates.ACTION)),
        ("step_noise", *table_type(state_templates.STEP_NOISE)),
        ("reset_noise", *table_type(state_templates.RESET_NOISE)),
        ("lots", *table_type((0.0, 0.0))),
        ("stream", np.uint64, STRIDE),
        ("noise_mask", np.uint32, STRIDE),
        ("lanes_to_reset", np.uint32, STRIDE),
    ]
)
"""Working memory, which every block uses in its turn."""


@cache
def env_block(variant: state_templates.Variant) -> np.dtype[np.void]:
    """Return the type that holds the episodes of `LANES` envs."""
    return np.dtype(
        [
            ("env_state", *table_type(variant.env_state)),
            ("observation", *table_type(variant.observation, np.float32)),
            ("steps", np.int32, STRIDE),
            ("ended", np.uint8, LANES),
            ("origin", *table_type(state_templates.ORIGIN)),
            ("hidden", *table_type(state_templates.HIDDEN)),
            ("stream", np.uint64, STRIDE),
        ]
    )


def aligned_zeros(count: int, dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """Return zeroed records that start on a cache line, so that no SIMD load straddles two."""
    memory = np.zeros(count * dtype.itemsize + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + count * dtype.itemsize].view(dtype)
