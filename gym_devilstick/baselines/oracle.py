"""The yardstick: what the MPC achieves when nothing is hidden from it but the future."""

from __future__ import annotations

import copy

import numpy as np

from gym_devilstick.baselines.mpc_planner import CAUTIOUS, MPCPlanner
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.baselines.prediction_model import ModelParams
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import get_env_attrs
from gym_devilstick.utils.validation import Array


class Oracle(Policy):
    """`EKFMPC`'s planner, told the true state, hidden values and gravity, but not future noise.

    It is a yardstick, not a competitor. It reads them from `env`, so it plays in that env alone. `evaluate` and
    `rollout` show it their own.
    """

    _privilege = "truth"

    def __init__(self, env: AnyEnv, horizon: int = 5, iterations: int = 20) -> None:
        super().__init__(env)
        self._env, self._planner = env, MPCPlanner(self._definition, horizon, iterations, CAUTIOUS)
        self.memory_widths = (self._planner.width, 7, 6)

    def _bind_to_env(self, env: AnyEnv) -> Oracle:
        twin = copy.copy(self)
        vars(twin)["_env"] = env
        return twin

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        states, hidden, gravity = (get_env_attrs(self._env, name) for name in ("state", "hidden", "gravity"))
        elsewhere = states[0] is None or len(states) != len(observations)
        if elsewhere or (np.array_equal(states, memory[2]) and not np.array_equal(observations, memory[1])):
            raise ValueError(
                "The oracle reads the env that it was made for, and these observations are another's. "
                "Make one for that env."
            )
        true = np.array(states)
        values = {name: np.array([each[name] for each in hidden]) for name in ModelParams._fields if name != "gravity"}
        inputs, plans = self._planner(true, ModelParams(gravity=np.array(gravity), **values), memory[0])
        return self.task.action_for(*inputs), (plans, observations.copy(), true)
