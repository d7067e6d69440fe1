"""The vector env's memory, as NumPy structured types that are derived from the named tuples of `mdp`.

The templates are a named tuple of each kind, filled with zeros. The engine learns from them what it has to store.
"""

from __future__ import annotations

from functools import cache
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.engines.compiled.simd import LANES, STRIDE, table_type
from gym_devilstick.mdp.noise import ResetNoise, StepNoise
from gym_devilstick.mdp.params import TaskParams, WorldParams
from gym_devilstick.mdp.state import EnvState, StickState
from gym_devilstick.mdp.step import Rules, ideal_impact, reset
from gym_devilstick.mdp.target import Row
from gym_devilstick.model.array_ops import Value, tree_leaves, tree_unflatten


def _zeros_like(tree: Value) -> Value:
    return tree_unflatten(tree, repeat(0.0))


PARAMS = TaskParams._make(repeat(0.0, len(TaskParams._fields)))._replace(goal=(), delay=())
WORLD = WorldParams._make(repeat(0.0, len(WorldParams._fields)))
RESET_NOISE = _zeros_like(ResetNoise())
STEP_NOISE = _zeros_like(StepNoise())
ACTION = (0.0, 0.0)

# One reset shows the structure of everything that an episode consists of.
_ANY_RULES = Rules(PARAMS._replace(period=1.0), np.ones((1, len(Row._fields))), None, ideal_impact)
_ENV_STATE, OBSERVATION, RESULT = _zeros_like(reset(_ANY_RULES, WORLD, None, 0, ResetNoise()))
STICK_STATE = StickState(_ENV_STATE.motion, np.int32(0), _ENV_STATE.origin)
COMMAND_ROW = -len(tree_leaves(_ENV_STATE[-3:]))
"""Counted from the end of a state, whose last parts are the routine's, the origin and the hidden parameters."""


class Variant(NamedTuple):
    """What decides the structure of an episode. Each variant has its own kernels."""

    observation_delay: int
    goal_size: int  # 0 unless the task is a routine, which has no delay

    @property
    def params(self) -> TaskParams:
        return PARAMS._replace(goal=(0.0,) * self.goal_size, delay=(0.0,) * self.observation_delay)

    @property
    def env_state(self) -> EnvState:
        return _ENV_STATE._replace(delayed_observations=(OBSERVATION,) * self.observation_delay)


WORLD_BLOCK = np.dtype(
    [
        ("world", *table_type(WORLD)),
        ("random_start_mask", np.uint32, STRIDE),
        ("given_start_mask", np.uint32, STRIDE),
        ("step_mask", np.uint32, STRIDE),
    ]
)
"""The world parameters of a block of envs, and the noise masks that follow from them."""

SCRATCH = np.dtype(
    [
        ("result", *table_type(RESULT)),
        ("observation", *table_type(OBSERVATION, np.float32)),
        ("reward", *table_type(0.0)),
        ("failure_and_success", *table_type((0, 0), np.int32)),
        ("action", *table_type(ACTION)),
        ("step_noise", *table_type(STEP_NOISE)),
        ("reset_noise", *table_type(RESET_NOISE)),
        ("lots", *table_type((0.0, 0.0))),
        ("stream", np.uint64, STRIDE),
        ("noise_mask", np.uint32, STRIDE),
        ("lanes_to_reset", np.uint32, STRIDE),
    ]
)
"""Working memory, which every block uses in its turn."""


@cache
def env_block(variant: Variant) -> np.dtype[np.void]:
    """Return the type that holds the episodes of `LANES` envs."""
    return np.dtype(
        [
            ("env_state", *table_type(variant.env_state)),
            ("observation", *table_type(OBSERVATION, np.float32)),
            ("steps", np.int32, STRIDE),
            ("ended", np.uint8, LANES),
            ("stream", np.uint64, STRIDE),
        ]
    )


def aligned_zeros(count: int, dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """Return zeroed records that start on a cache line, so that no SIMD load straddles two."""
    memory = np.zeros(count * dtype.itemsize + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + count * dtype.itemsize].view(dtype)
