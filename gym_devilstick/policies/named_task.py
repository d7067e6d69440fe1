"""What `NAME@TASK` means: a policy is built for the disturbances of a named task, whichever env it plays in."""

from __future__ import annotations

from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.registration import TASKS


def named_task(env: AnyEnv, task_id: str) -> Task:
    """Return an env's stick, orbit and units, with the disturbances and the delay of the task that the user has named.

    A policy that is built for it gets no warning when it plays with other disturbances, since the user chose that.
    """
    record = TASKS[task_id]
    named = TaskArguments.from_mapping(record.arguments)
    changes = {name: getattr(named, name) for name in (*DISTURBANCES, "observation_delay")}
    task = Task(task_of(env).arguments | changes)
    task.is_named = True
    task.expected_disturbances = record.expected_disturbances
    return task
