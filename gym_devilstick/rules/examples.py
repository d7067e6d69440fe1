"""A record of each kind, filled with zeros, from which an engine learns what it has to store."""

from __future__ import annotations

from itertools import repeat

from gym_devilstick.model.arithmetic import Value, rebuilt
from gym_devilstick.rules.definition import Definition
from gym_devilstick.rules.draws import StartDraws, StepDraws
from gym_devilstick.rules.episode import start
from gym_devilstick.rules.records import Episode, Placement


def _zeros(record: Value) -> Value:
    return rebuilt(record, repeat(0.0))


_SOME = Definition({})
TASK, WORLD, START_DRAWS, STEP_DRAWS = _zeros((_SOME.constants, _SOME.world, StartDraws(), StepDraws()))
STICK, ANCHOR, (_EPISODE, OBSERVATION, OUTCOME) = _zeros(
    start(_SOME.constants, _SOME.world, _SOME.rows, 0, None, StartDraws())
)
PLACEMENT, ACTION = Placement(_EPISODE.motion, 0.0, ANCHOR), (0.0, 0.0)


def episode_like(delay: int) -> Episode:
    return _EPISODE._replace(delayed=(OBSERVATION,) * delay)
