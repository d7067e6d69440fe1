"""A record of each kind, filled with zeros, from which an engine learns what it has to store."""

from __future__ import annotations

from itertools import repeat

import numpy as np

from gym_devilstick.mdp.noise import StartDraws, StepDraws
from gym_devilstick.mdp.params import Constants, World
from gym_devilstick.mdp.reset import start
from gym_devilstick.mdp.state import Episode, Placement
from gym_devilstick.model.array_ops import Value, rebuilt


def _zeros(record: Value) -> Value:
    return rebuilt(record, repeat(0.0))


TASK = Constants._make(repeat(0.0, len(Constants._fields)))._replace(shape=(0.0,) * 5)
WORLD = World._make(repeat(0.0, len(World._fields)))
START_DRAWS, STEP_DRAWS = _zeros((StartDraws(), StepDraws()))
STICK, ANCHOR, (_EPISODE, OBSERVATION, OUTCOME) = _zeros(
    start(TASK._replace(period=1.0), WORLD, np.ones((1, 3)), 0, None, StartDraws())
)
PLACEMENT, ACTION = Placement(_EPISODE.motion, 0.0, ANCHOR), (0.0, 0.0)


def episode_like(delay: int) -> Episode:
    return _EPISODE._replace(delayed=(OBSERVATION,) * delay)
