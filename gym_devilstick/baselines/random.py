"""A policy that acts at random, which gives the lowest score to compare with."""

from __future__ import annotations

import numpy as np

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.reset_arguments import check_seed
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.utils.validation import Array


class Random(Policy):
    """Draws actions uniformly within the limits, with its own random number generator."""

    def __init__(self, env: AnyEnv, seed: int | None = 0) -> None:
        super().__init__(env)
        self._generator = np.random.default_rng(check_seed(seed))

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        space = self.task.action_space
        actions = self._generator.uniform(space.low, space.high, (len(observations), 2))
        return actions.astype(np.float32), memory
