"""A named tuple of each kind, filled with zeros. The engine learns from them what it has to store."""

from __future__ import annotations

from itertools import repeat
from typing import NamedTuple

import numpy as np

from gym_devilstick.mdp.noise import ResetNoise, StepNoise
from gym_devilstick.mdp.params import TaskParams, WorldParams
from gym_devilstick.mdp.state import EnvState, Observation, StickState
from gym_devilstick.mdp.step import reset
from gym_devilstick.mdp.target import Row
from gym_devilstick.model.array_ops import Value, tree_unflatten


def _zeros_like(tree: Value) -> Value:
    return tree_unflatten(tree, repeat(0.0))


PARAMS = TaskParams._make(repeat(0.0, len(TaskParams._fields)))._replace(commands=())
WORLD = WorldParams._make(repeat(0.0, len(WorldParams._fields)))
RESET_NOISE = _zeros_like(ResetNoise())
STEP_NOISE = _zeros_like(StepNoise())
ACTION = (0.0, 0.0)

# One reset shows the structure of everything that an episode consists of.
_ANY_EPISODE = reset(
    PARAMS._replace(period=1.0), WORLD, np.ones((1, len(Row._fields))), None, 0, None, ResetNoise(), 0.0
)
HIDDEN, ORIGIN, _ENV_STATE, OBSERVATION, RESULT = _zeros_like(_ANY_EPISODE)
STICK_STATE = StickState(_ENV_STATE.motion, 0.0, ORIGIN)


class Variant(NamedTuple):
    """What decides the structure of an episode. Each variant has its own kernels."""

    observation_delay: int
    command_count: int  # 0 unless the task is a routine

    @property
    def params(self) -> TaskParams:
        return PARAMS._replace(commands=(0.0,) * self.command_count)

    @property
    def observation(self) -> Observation:
        return OBSERVATION + (0.0,) * self.command_count

    @property
    def env_state(self) -> EnvState:
        return _ENV_STATE._replace(delayed_observations=(self.observation,) * self.observation_delay)
