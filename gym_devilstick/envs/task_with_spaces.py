"""A task with its spaces, which stands in for an env where no episode is played."""

from __future__ import annotations

from gym_devilstick.envs import spaces
from gym_devilstick.envs.task import Task, definition_of


class TaskWithSpaces:
    """What a policy or a transform is built on, when it must not depend on an env's wrappers."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.observation_space = spaces.observation_space(definition_of(task))
        self.action_space = spaces.action_space(definition_of(task))
