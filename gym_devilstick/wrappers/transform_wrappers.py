"""Gymnasium wrappers, single and vector, that apply any `Transform` and keep its memory."""

from __future__ import annotations

import warnings
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import Memory
from gym_devilstick.envs.attributes import angle_jumps_of
from gym_devilstick.envs.input_checks import check_seeds
from gym_devilstick.envs.types import AnyEnv, Env, Flags, Info, Observations, Seeds, VectorEnv
from gym_devilstick.envs.unwrapping import has_wrapper
from gym_devilstick.envs.vector import final_observations
from gym_devilstick.envs.wrapper_checks import check_one_task
from gym_devilstick.utils.validation import Array, as_real_array
from gym_devilstick.wrappers.transform import Batch, Transform, zero_memory


def _check_shape(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    actions = as_real_array(name, value)
    if actions.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {actions.shape}.")
    return actions


def _act(transform: Transform, actions: Batch, memory: Memory | None) -> tuple[Batch, Memory]:
    if memory is None:
        raise ResetNeeded("Call reset() before step().")
    is_finite = np.isfinite(actions)
    if is_finite.all():
        return transform.act(actions, memory)
    # Clipping would hide an infinity from the env, which decides whether it is an error.
    inner_actions, memory = transform.act(np.where(is_finite, actions, 0.0), memory)
    return np.where(is_finite, inner_actions, actions), memory


def _with_rows(array: Batch, mask: Flags, rows: Batch) -> Batch:
    changed = array.copy()
    changed[mask] = rows
    return changed


class TransformWrapper(gym.Wrapper[Observations, ArrayLike, Observations, ArrayLike]):
    """Applies a transform to a single env, as to a batch of one."""

    def __init__(self, env: Env, transform: Transform) -> None:
        if not isinstance(env, gym.Env):
            name = type(self).__name__
            raise TypeError(
                f"{name} wraps a single env. For a Gymnasium vector env, use Vector{name}. "
                f"For Stable-Baselines3, give that to gym_devilstick.agents.make_vec_env(wrapper=Vector{name})."
            )
        gym.Wrapper.__init__(self, env)
        self._transform = transform
        self._angle_watch = AngleWatch(transform.corrects_an_action)
        self._memory: Memory | None = None
        self._next_step_resets = False
        self.observation_space = transform.observation_space
        self.action_space = transform.action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Observations, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._transform.seed(seed)
        self._next_step_resets = False
        return self._observe(observation, zero_memory(self._transform, 1)), info

    def step(self, action: ArrayLike) -> tuple[Observations, SupportsFloat, bool, bool, Info]:
        checked = _check_shape("action", action, self._transform.action_space.shape)
        self._angle_watch.warn_of_jump(self.env)
        # The new memory is kept only once the env has accepted the action.
        inner_actions, memory = _act(self._transform, checked[None], self._memory)
        observation, reward, terminated, truncated, info = self.env.step(inner_actions[0])
        if self._next_step_resets:
            memory = zero_memory(self._transform, 1)
        self._next_step_resets = bool(terminated or truncated) and has_wrapper(self.env, gym.wrappers.Autoreset)
        return self._observe(observation, memory), reward, terminated, truncated, info

    def _observe(self, observation: Observations, memory: Memory) -> Observations:
        observations, self._memory = self._transform.observe(np.asarray(observation)[None], memory)
        self._angle_watch.note_observation(self.env)
        transformed: Observations = observations[0]
        return transformed


class VectorTransformWrapper(VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """Applies a transform to a vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv, transform: Transform) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            name = type(self).__name__
            raise TypeError(
                f"{name} wraps a Gymnasium vector env. For a single env, use {name.removeprefix('Vector')}. "
                f"For Stable-Baselines3, use gym_devilstick.agents.make_vec_env(wrapper={name})."
            )
        if transform.reads_task:
            check_one_task(env, f"put each env in {transform.name}, and make the batch of those")
        super().__init__(env)
        self._transform = transform
        self._angle_watch = AngleWatch(transform.corrects_an_action)
        self._resets_in_same_step = env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        self._ended = np.zeros(env.num_envs, bool)
        self._memory: Memory | None = None
        self.single_observation_space = transform.observation_space
        self.single_action_space = transform.action_space
        self.observation_space = batch_space(transform.observation_space, env.num_envs)
        self.action_space = batch_space(transform.action_space, env.num_envs)
        self._observations = np.zeros((env.num_envs, *transform.observation_space.shape), self.observation_space.dtype)

    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Observations, Info]:
        # Some wrappers take the mask out of the options, so it is read first.
        given_mask = options.get("reset_mask") if isinstance(options, dict) else None
        observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        if self._resets_in_same_step and not isinstance(info, dict):
            name = type(self).__name__
            raise TypeError(
                f"{name} must transform final_obs, so it needs the info as a dict, not as a list. "
                f"Apply it first, as in DictInfoToList({name}(envs))."
            )
        mask = np.ones(self.num_envs, bool) if given_mask is None else np.asarray(given_mask)
        seeds, has_seed = check_seeds(seed, self.num_envs)
        if has_seed.any():
            self._transform.seed(int(seeds[has_seed][0]))
        self._angle_watch.note_observation(self.env)
        self._ended = self._ended & ~mask
        self._start_episodes(mask, observations)
        return self._observations.copy(), info

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Flags, Flags, Info]:
        checked = _check_shape("actions", actions, (self.num_envs, *self._transform.action_space.shape))
        self._angle_watch.warn_of_jump(self.env)
        # The new memory is kept only once the env has accepted the actions.
        inner_actions, memory = _act(self._transform, checked, self._memory)
        observations, rewards, terminated, truncated, info = self.env.step(inner_actions)
        self._angle_watch.note_observation(self.env)

        ended = terminated | truncated
        starting = ended if self._resets_in_same_step else self._ended
        self._ended = ended
        if "final_obs" in info:
            reached = _with_rows(observations, ended, np.stack(info["final_obs"][ended]))
            self._observations, self._memory = self._transform.observe(reached, memory)
            info = {**info, "final_obs": final_observations(self._observations, ended)}
        else:
            self._observations, self._memory = self._transform.observe(observations, memory)
        if starting.any():
            self._start_episodes(starting, observations)
        return self._observations.copy(), rewards, terminated, truncated, info

    def _start_episodes(self, mask: Flags, observations: Batch) -> None:
        """Replace the rows of the mask, in the observations and in the memory, by those of new episodes."""
        if self._memory is None:
            self._memory = zero_memory(self._transform, self.num_envs)
        if not mask.any():
            return
        first, new_memory = self._transform.observe(observations[mask], zero_memory(self._transform, int(mask.sum())))
        self._observations = _with_rows(self._observations, mask, first)
        arrays = tuple(_with_rows(old, mask, new) for old, new in zip(self._memory, new_memory, strict=False))
        self._memory = arrays + self._memory[len(arrays) :]


def transform_of(wrapper: object) -> Any:
    """Return the transform that a wrapper applies, or None if it is not one of ours."""
    is_ours = isinstance(wrapper, TransformWrapper | VectorTransformWrapper)
    return wrapper._transform if is_ours else None  # type: ignore[attr-defined]  # noqa: SLF001


class AngleWatch:
    """Compares the env's count of such assignments with that at the last observation. It cannot see into a subprocess.

    Args:
        is_needed: Whether the wrapper chooses an action from the last observation. If not, nothing is watched.
    """

    def __init__(self, is_needed: bool) -> None:
        self._is_needed = is_needed
        self._jumps = 0

    def note_observation(self, env: AnyEnv) -> None:
        if self._is_needed:
            self._jumps = _count_jumps(env)

    def warn_of_jump(self, env: AnyEnv) -> None:
        if self._is_needed and _count_jumps(env) != self._jumps:
            warnings.warn(
                "A state at another angle was assigned after the last observation, so this step corrects the action "
                "of the old angle. To move the stick to another angle, call reset(options={'state': ...}).",
                stacklevel=3,
            )


def _count_jumps(env: AnyEnv) -> int:
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "envs"):
        return sum(angle_jumps_of(each.unwrapped) for each in inner.envs)
    return angle_jumps_of(inner)
