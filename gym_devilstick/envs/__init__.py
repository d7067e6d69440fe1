"""The environments, their task and their wrappers. See docs/tasks.md."""

from gym_devilstick.envs.history import History, VectorHistory
from gym_devilstick.envs.residual import Residual, VectorResidual
from gym_devilstick.envs.single import DevilStickEnv
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.vector import DevilStickVectorEnv
from gym_devilstick.rules.records import Failure

__all__ = [
    "DevilStickEnv",
    "DevilStickVectorEnv",
    "Failure",
    "History",
    "Residual",
    "Task",
    "VectorHistory",
    "VectorResidual",
    "task_of",
]
