"""The environments, their task and their wrappers. See docs/tasks.md."""

from typing import TYPE_CHECKING

from gym_devilstick.envs.single import DevilStickEnv
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.mdp.state import Failure
from gym_devilstick.utils.imports import lazy_attributes

if TYPE_CHECKING:
    from gym_devilstick.envs.vector import DevilStickVectorEnv
    from gym_devilstick.wrappers.history import History, VectorHistory
    from gym_devilstick.wrappers.residual import Residual, VectorResidual
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        history=("History", "VectorHistory"),
        residual=("Residual", "VectorResidual"),
        vector=("DevilStickVectorEnv",),
    )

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
