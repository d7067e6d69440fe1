"""What `NAME@TASK` means: a policy is built for the disturbances of a named task, whichever env it plays in."""

from __future__ import annotations

from collections.abc import Mapping

from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.task import Task, definition_of, task_of
from gym_devilstick.envs.task_with_spaces import TaskWithSpaces
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.registration import CONTACT, CONTACT_DISTURBANCES, TASK_ARGUMENTS


class NamedTask(Task):
    """An env's stick, orbit and units, with the disturbances and the delay of the task that the user has named.

    A policy that is built for it gets no warning when it plays with other disturbances, since the user chose that.
    """

    __slots__ = ()

    def __init__(self, env: AnyEnv, task_id: str) -> None:
        named = TaskArguments.from_mapping(TASK_ARGUMENTS[task_id])
        changes = {name: getattr(named, name) for name in (*DISTURBANCES, "observation_delay")}
        super().__init__(task_of(env).arguments | changes)
        if task_id == CONTACT:
            definition_of(self).expected_disturbances = CONTACT_DISTURBANCES


class EnvWithNamedTask(TaskWithSpaces):
    """Stands in for `env` while a policy is built. The policy still notices wrappers that change the env's spaces."""

    def __init__(self, env: AnyEnv, task_id: str) -> None:
        super().__init__(NamedTask(env, task_id))
        self.env = env
        observation_space, action_space = wrapper_checks.spaces_of(env)
        self.action_space = action_space  # type: ignore[assignment]
        if wrapper_checks.changes_observations(env):
            self.observation_space = observation_space  # type: ignore[assignment]


def task_for_transforms(task: Task, filter_disturbances: Mapping[str, float] | None) -> TaskWithSpaces:
    """Return the task for which to build a trained agent's transforms, when it plays `task`.

    A network can use only the kind of estimate that it has learnt from. So its Kalman filter expects the disturbances
    that it expected in training, unless the user has named a task.
    """
    if filter_disturbances is None or isinstance(task, NamedTask):
        return TaskWithSpaces(task)
    return TaskWithSpaces(Task({**task.arguments, **filter_disturbances}))
