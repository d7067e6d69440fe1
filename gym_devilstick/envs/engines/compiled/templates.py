"""A record of each kind, filled with zeros, from which an engine learns what it has to store."""

from __future__ import annotations

from itertools import repeat

import numpy as np

from gym_devilstick.mdp.noise import ResetNoise, StepNoise
from gym_devilstick.mdp.params import TaskParams, WorldParams
from gym_devilstick.mdp.reset import reset
from gym_devilstick.mdp.state import EnvState, StickState
from gym_devilstick.model.array_ops import Value, tree_unflatten


def _zeros(record: Value) -> Value:
    return tree_unflatten(record, repeat(0.0))


TASK = TaskParams._make(repeat(0.0, len(TaskParams._fields)))._replace(shape=(0.0,) * 5)
WORLD = WorldParams._make(repeat(0.0, len(WorldParams._fields)))
START_DRAWS, STEP_DRAWS = _zeros((ResetNoise(), StepNoise()))
STICK, ANCHOR, (_EPISODE, OBSERVATION, OUTCOME) = _zeros(
    reset(TASK._replace(period=1.0), WORLD, np.ones((1, 3)), 0, None, ResetNoise())
)
PLACEMENT, ACTION = StickState(_EPISODE.motion, 0.0, ANCHOR), (0.0, 0.0)


def episode_like(delay: int) -> EnvState:
    return _EPISODE._replace(delayed=(OBSERVATION,) * delay)
