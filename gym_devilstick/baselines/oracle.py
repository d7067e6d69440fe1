"""The oracle: an MPC with access to the true state and parameters."""

from __future__ import annotations

import copy

import numpy as np

from gym_devilstick.baselines.mpc_planner import CAUTIOUS, MPCPlanner
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.baselines.prediction_model import ModelParams
from gym_devilstick.envs.task import commands_of, nearest_rows
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import get_env_attrs
from gym_devilstick.model.parameters import STATE, THETA
from gym_devilstick.utils.validation import Array


class Oracle(Policy):
    """`EKFMPC`'s planner with access to the true state, hidden parameters and gravity, but not to future noise.

    It is a reference for the other policies, and does not compete with them. It reads the true values from `env`, so
    it can play only in that env. `evaluate` and `rollout` connect it to the envs that they make.
    """

    _privilege = "truth"

    def __init__(self, env: AnyEnv, horizon: int = 5, iterations: int = 20) -> None:
        super().__init__(env)
        self._env = env
        self._planner = MPCPlanner(self.task, horizon, iterations, CAUTIOUS)
        self.memory_widths = (self._planner.plan_width, len(self.task.observation_names), len(STATE))

    def _bind_to_env(self, env: AnyEnv) -> Oracle:
        bound = copy.copy(self)
        bound._env = env  # noqa: SLF001 (the copy is of this class)
        return bound

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        previous_plans, last_observations, last_states, *_ = memory
        env_states = get_env_attrs(self._env, "state")
        env_was_reset = env_states[0] is not None
        same_batch_size = len(env_states) == len(observations)
        # If the observations have changed and the env's state has not, they come from another env.
        env_stood_still = np.array_equal(env_states, last_states)
        observations_changed = not np.array_equal(observations, last_observations)
        if not env_was_reset or not same_batch_size or (env_stood_still and observations_changed):
            raise ValueError(
                "The oracle reads the env that it was made for, but these observations come from another env. "
                "Make an oracle for that env."
            )

        states = np.array(env_states)
        rows = nearest_rows(self.task, states[:, THETA], commands_of(self.task, observations))
        impulse, offset, plans = self._planner.plan(states, rows, self._true_model_params(), previous_plans)
        return self.task.action_for(impulse, offset), (plans, observations.copy(), states)

    def _true_model_params(self) -> ModelParams:
        hidden = get_env_attrs(self._env, "hidden")
        return ModelParams(
            mass=np.array([values["mass"] for values in hidden]),
            inertia=np.array([values["inertia"] for values in hidden]),
            gravity=np.array(get_env_attrs(self._env, "gravity")),
            friction=np.array([values["friction"] for values in hidden]),
            offset_bias=np.array([values["offset_bias"] for values in hidden]),
        )
