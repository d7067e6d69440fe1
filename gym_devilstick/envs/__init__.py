"""The environments and their task. See docs/tasks.md."""

from typing import TYPE_CHECKING

from gym_devilstick.envs.single import DevilStickEnv
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.mdp.state import Failure
from gym_devilstick.utils.imports import lazy_attributes

if TYPE_CHECKING:
    from gym_devilstick.envs.vector import DevilStickVectorEnv
else:
    __getattr__, __dir__ = lazy_attributes(__name__, vector=("DevilStickVectorEnv",))

__all__ = ["DevilStickEnv", "DevilStickVectorEnv", "Failure", "Task", "task_of"]
