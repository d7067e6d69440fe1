"""A named tuple of each kind, filled with zeros. The engine learns from them what it has to store."""

from __future__ import annotations

from itertools import repeat

import numpy as np

from gym_devilstick.mdp.noise import ResetNoise, StepNoise
from gym_devilstick.mdp.params import TaskParams, WorldParams
from gym_devilstick.mdp.reset import reset
from gym_devilstick.mdp.state import EnvState, StickState
from gym_devilstick.mdp.target import Row
from gym_devilstick.model.array_ops import Value, tree_unflatten


def _zeros_like(tree: Value) -> Value:
    return tree_unflatten(tree, repeat(0.0))


PARAMS = TaskParams._make(repeat(0.0, len(TaskParams._fields)))
WORLD = WorldParams._make(repeat(0.0, len(WorldParams._fields)))
RESET_NOISE = _zeros_like(ResetNoise())
STEP_NOISE = _zeros_like(StepNoise())
ACTION = (0.0, 0.0)

# One reset shows the structure of everything that an episode consists of.
_ANY_EPISODE = reset(PARAMS._replace(period=1.0), WORLD, np.ones((1, len(Row._fields))), 0, None, ResetNoise())
HIDDEN, ORIGIN, _ENV_STATE, OBSERVATION, RESULT = _zeros_like(_ANY_EPISODE)
STICK_STATE = StickState(_ENV_STATE.motion, 0.0, ORIGIN)


def env_state(observation_delay: int) -> EnvState:
    return _ENV_STATE._replace(delayed_observations=(OBSERVATION,) * observation_delay)
