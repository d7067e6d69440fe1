"""A Stable-Baselines3 model or its zip as a policy. Loading a zip runs the pickles in its files."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.policies import sb3_guesses
from gym_devilstick.policies.input_descriptions import inputs_of_model
from gym_devilstick.policies.requirements import GivenWrappers, LoadedPolicy, Requirements, requirements_of
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors
from gym_devilstick.wrappers import History, OrbitRelative
from gym_devilstick.wrappers.builder import add_wrappers
from gym_devilstick.wrappers.space_notes import read_note
from gym_devilstick.wrappers.transform import TransformChain

# Acting needs no schedules, and they are the pickles most likely to fail on another machine.
_UNUSED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)


def _read_zip(path: Path) -> tuple[Any, sb3_guesses.Attributes]:
    """Return the model's network, and its other attributes."""
    require_extra("Loading a Stable-Baselines3 zip", "stable_baselines3")
    from stable_baselines3.common.save_util import load_from_zip_file

    try:
        attributes: Any
        attributes, parameters, _ = load_from_zip_file(path, custom_objects=_UNUSED, device="cpu")
        if "policy" in attributes:  # SBX pickles its whole policy, which has no torch weights
            return attributes["policy"], attributes
        options = dict(attributes["policy_kwargs"])
        if attributes.get("use_sde"):
            options["use_sde"] = True
        policy_class = attributes["policy_class"]
        arguments = [attributes["observation_space"], attributes["action_space"]]
        if "ARSPolicy" not in [base.__name__ for base in policy_class.__mro__]:
            arguments.append(lambda _: 0.0)  # the optimiser's learning rate. ARS has no optimiser
        network = policy_class(*arguments, **options)
        network.load_state_dict(parameters["policy"])
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"'{path}' is not a Stable-Baselines3 model that this Python can load ({error}). "
            "Install the library that trained it, or save it again under the same library versions."
        ) from error
    return network, attributes


def load_zip(path: Path, env: AnyEnv, given: GivenWrappers | None) -> LoadedPolicy:
    """Return a zip's policy for `env`."""
    network, attributes = _read_zip(path)
    find_normalizer = partial(sb3_guesses.normalizer_of_zip, path, attributes, task_of(env))
    return _load_network(f"'{path}'", network, attributes, env, given, find_normalizer)


def is_model(policy: object, env: AnyEnv) -> bool:
    """Whether it is a live model of Stable-Baselines3, or any other whose space names wrappers that `env` lacks."""
    space = getattr(policy, "observation_space", None)
    return hasattr(policy, "get_vec_normalize_env") or rebuild_wrappers(space, env) is not None


def policy_of_model(label: str, model: Any, env: AnyEnv, given: GivenWrappers | None = None) -> LoadedPolicy:
    """Return a live model's policy for `env`."""
    find_normalizer = partial(sb3_guesses.normalizer_of_model, label, model, task_of(env))
    return _load_network(label, model, vars(model), env, given, find_normalizer)


def _load_network(
    label: str,
    network: Any,
    attributes: sb3_guesses.Attributes,
    env: AnyEnv,
    given: GivenWrappers | None,
    find_normalizer: Callable[[], Any],
) -> LoadedPolicy:
    needs = requirements_of(network, given)
    wrappers = rebuild_wrappers(needs.observation_space, env)
    if wrappers is not None:
        not_rebuilt = [wrapper for wrapper in needs.wrappers if not issubclass(wrapper, OrbitRelative | History)]
        needs = replace(needs, wrappers=tuple(not_rebuilt))

    normalizer = None
    try:
        if given is None or not given.normalize:
            normalizer = find_normalizer()
    except (ValueError, FileNotFoundError) as error:
        needs = replace(needs, missing_statistics=error)
    if given is None and normalizer is None and sb3_guesses.saw_changed_observations(attributes, task_of(env)):
        needs = replace(needs, needs_changed_observations=True)

    policy: Policy = SB3Policy(wrappers or env, network, needs, attributes, normalizer)
    if wrappers is not None:
        policy = PolicyBehindWrappers(env, wrappers, policy)
    return LoadedPolicy(policy, label, needs, rebuilt_wrappers=wrappers)


class SB3Policy(Policy):
    """Runs the deterministic policy of any algorithm of Stable-Baselines3, sb3-contrib or SBX.

    Like a live model, it has `observation_space`, `action_space` and `ep_info_buffer`.
    """

    def __init__(
        self, env: AnyEnv, network: Any, needs: Requirements, attributes: sb3_guesses.Attributes, normalizer: Any
    ) -> None:
        self.task = task_of(env)
        self.observation_space = needs.observation_space
        self.action_space = needs.action_space
        self.ep_info_buffer = attributes.get("ep_info_buffer")
        self._network = network
        self._normalizer = normalizer
        self._could_normalize_twice = (
            normalizer is not None and normalizer.norm_obs and wrapper_checks.normalizes_observations(env)
        )

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, Memory | None]:
        """As `Policy.predict`, but for the model's own spaces and memory."""
        observations: Any = obs
        if isinstance(self.observation_space, Box):
            observations = as_finite_array("observation", obs).astype(np.float32)
        if self._could_normalize_twice and self._look_changed(observations):
            raise ValueError(wrapper_checks.CHANGED_OBSERVATION)
        if self._normalizer is not None:
            observations = self._normalizer.normalize_obs(observations)
        starts = None if episode_start is None else np.atleast_1d(episode_start)
        actions, state = self._network.predict(observations, state, starts, deterministic=True)
        return actions, state

    def _look_changed(self, observations: Array) -> bool:
        return sb3_guesses.observations_look_changed(observations, self.observation_space, self.task)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        actions, state = self.predict(observations, memory or None)
        return actions, state or ()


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
