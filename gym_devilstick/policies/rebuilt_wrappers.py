"""A model that was trained behind `OrbitRelative`, as a policy for the plain env. Its spaces name the wrappers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.policies.input_descriptions import inputs_of_model
from gym_devilstick.utils.validation import Array, as_vectors
from gym_devilstick.wrappers.builder import add_wrappers
from gym_devilstick.wrappers.space_notes import read_note
from gym_devilstick.wrappers.transform import TransformChain


def rebuild_wrappers(observation_space: object, env: AnyEnv) -> TransformChain | None:
    """Return the wrappers that a model's space names, unless there are none or the env has wrappers of its own."""
    note = read_note(observation_space)
    if note is None or wrapper_checks.changes_observations(env) or wrapper_checks.changes_actions(env):
        return None
    return add_wrappers(TransformChain(task_of(env)), note.wrappers_to_build())


class PolicyBehindWrappers(Policy):
    """Takes plain observations. Its state holds the memory of the wrappers, and last the model's own state."""

    def __init__(self, env: AnyEnv, wrappers: TransformChain, model: Any) -> None:
        super().__init__(env)
        self.memory_widths = wrappers.memory_widths
        self.ep_info_buffer = getattr(model, "ep_info_buffer", None)
        self._wrappers = wrappers
        self._model = model
        self._inputs = inputs_of_model(model)

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, Memory | None]:
        observations = as_vectors("observation", obs, self.task.observation_names)
        batch = observations.reshape(-1, observations.shape[-1])
        memory = self._memory_for_batch(len(batch), state[:-1] if state else None, episode_start)
        model_state = state[-1] if state else None
        starts = None if episode_start is None else np.atleast_1d(episode_start)

        inputs, memory = self._wrappers.observe(batch, memory)
        outputs, model_state = self._model.predict(inputs, model_state, starts, deterministic=True)
        actions, memory = self._wrappers.act(outputs, memory)
        return actions.reshape(*observations.shape[:-1], 2), (*memory, model_state)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        actions, state = self.predict(observations, memory or None)
        return actions, state or ()

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        _, corrected = self._wrappers.replace_last_action(actions, memory[:-1])
        return *corrected, memory[-1]
