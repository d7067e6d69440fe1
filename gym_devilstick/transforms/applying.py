"""The Gymnasium wrappers that apply a transform.

Training, stored agents and users' models all use `add_wrappers`, so an agent plays behind exactly what it has learnt
behind.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, SupportsFloat, TypeVar, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import Memory, PolicyLike
from gym_devilstick.baselines.prediction_model import Batch
from gym_devilstick.envs.attributes import angle_jumps_of
from gym_devilstick.envs.spaces import WrapperList
from gym_devilstick.envs.types import Env, Flags, Info, Observations, Seeds, VectorEnv
from gym_devilstick.envs.unwrapping import has_wrapper, wrapper_chain
from gym_devilstick.envs.vector import DevilStickVectorEnv
from gym_devilstick.envs.wrapper_checks import check_one_task
from gym_devilstick.transforms import (
    HistoryTransform,
    NormalizedActionTransform,
    OrbitTransform,
    ResidualTransform,
    Transform,
    TransformChain,
)
from gym_devilstick.utils.validation import Array, as_real_array


class _AppliesTransform:
    """What the single and the vector wrapper share."""

    def __init__(self, env: Env | VectorEnv, transform: Transform, kind: type) -> None:
        if not isinstance(env, kind):
            raise TypeError(
                f"For a single env, use {transform.name}. For a Gymnasium vector env, use Vector{transform.name}. "
                f"For Stable-Baselines3, use gym_devilstick.agents.make_vec_env(wrapper=Vector{transform.name})."
            )
        self._transform = transform
        self._action_shape = transform.action_space.shape
        inner = env.unwrapped
        sticks = [each.unwrapped for each in inner.envs] if isinstance(inner, gym.vector.SyncVectorEnv) else [inner]
        self._watched = sticks if transform.corrects_an_action else []
        self._jumps: int | None = None

    def _note_reset(self) -> None:
        self._jumps = sum(map(angle_jumps_of, self._watched))

    def _check_step(self, action: ArrayLike) -> Any:
        """Return the action as an array. An angle that is assigned in a subprocess goes unnoticed."""
        is_usual = type(action) is np.ndarray and action.dtype.char in "fd"  # the general check is slow
        array: Any = action if is_usual else as_real_array("action", action)
        if array.shape != self._action_shape:
            raise ValueError(f"action must have shape {self._action_shape}, not {array.shape}.")
        jumps = 0
        for stick in self._watched:
            jumps += angle_jumps_of(stick)
        if jumps == self._jumps:
            return array
        if self._jumps is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        raise gym.error.ResetNeeded(
            "A state at another angle was assigned after the last observation, so this step would correct the action "
            "of the old angle. To move the stick to another angle, call reset(options={'state': ...})."
        )


class TransformWrapper(_AppliesTransform, gym.Wrapper[Observations, ArrayLike, Observations, ArrayLike]):
    """Applies a transform to a single env."""

    def __init__(self, env: Env, transform: Transform) -> None:
        _AppliesTransform.__init__(self, env, transform, gym.Env)
        gym.Wrapper.__init__(self, env)
        self._memory: object = None
        self._autoresets = has_wrapper(env, gym.wrappers.Autoreset)
        self._has_ended = False
        self.observation_space = transform.observation_space
        self.action_space = transform.action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Observations, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._has_ended = False
        seen, self._memory = self._transform.observe_one(np.asarray(observation), None)
        self._note_reset()
        return seen, info

    def step(self, action: ArrayLike) -> tuple[Observations, SupportsFloat, bool, bool, Info]:
        numbers = self._check_step(action).tolist()
        if not all(map(math.isfinite, numbers)):  # clipping would hide an infinity from the env
            raise ValueError(f"action must be finite, not {numbers}.")
        # The new memory is kept only once the env has accepted the action.
        inner_action, memory = self._transform.act_one(numbers, self._memory)
        observation, reward, terminated, truncated, info = self.env.step(inner_action)
        if self._has_ended and self._autoresets:
            memory = None
        self._has_ended = terminated or truncated
        seen, self._memory = self._transform.observe_one(np.asarray(observation), memory)
        return seen, reward, terminated, truncated, info


def _act_where_finite(transform: Transform, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
    """Pass on actions that are not finite. The env refuses them, unless it ignores them after an episode's end."""
    is_finite = np.isfinite(actions)
    if is_finite.all():
        return transform.act(actions, memory)
    inner_actions, memory = transform.act(np.where(is_finite, actions, 0.0), memory)
    return np.where(is_finite, inner_actions, actions), memory


class VectorTransformWrapper(_AppliesTransform, gym.vector.VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """Applies a transform to a vector env, in any autoreset mode. Around the compiled env, it is compiled too."""

    def __init__(self, env: VectorEnv, transform: Transform) -> None:
        _AppliesTransform.__init__(self, env, transform, gym.vector.VectorEnv)
        gym.vector.VectorWrapper.__init__(self, env)
        if transform.corrects_an_action:
            check_one_task(env, f"put each env in {transform.name}, and make the batch of those")
        compiled = None
        if isinstance(env.unwrapped, DevilStickVectorEnv):
            from gym_devilstick.transforms.compiled import compiled_version

            compiled = compiled_version(transform)
        self._observe = (compiled or transform).observe
        self._act = compiled.act if compiled else partial(_act_where_finite, transform)
        self._resets_in_same_step = env.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.SAME_STEP
        self._ended: Flags | None = None
        self._memory = self._memory_before_observing = transform.zero_memory(env.num_envs)
        self.single_observation_space = transform.observation_space
        self.single_action_space = transform.action_space
        self.observation_space = batch_space(transform.observation_space, env.num_envs)
        self.action_space = batch_space(transform.action_space, env.num_envs)
        self._action_shape = (env.num_envs, *transform.action_space.shape)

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
        self._ended = None if self._ended is None else self._ended & ~mask
        # The envs outside the mask repeat their last observation, so they get their last result again.
        self._memory_before_observing = self._forget(self._memory_before_observing, mask)
        seen, self._memory = self._observe(observations, self._memory_before_observing)
        self._note_reset()
        return seen, info

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Flags, Flags, Info]:
        # The new memory is kept only once the env has accepted the actions.
        inner_actions, memory = self._act(self._check_step(actions), self._memory)
        observations, rewards, terminated, truncated, info = self.env.step(inner_actions)
        if "final_obs" in info:
            info = {**info, "final_obs": self._observe_finals(info["final_obs"], terminated | truncated, memory)}
        if self._transform.remembers:
            # This is ten times as quick as `any`.
            ended = terminated | truncated if True in terminated.tobytes() + truncated.tobytes() else None
            starting, self._ended = ended if self._resets_in_same_step else self._ended, ended
            if starting is not None:
                memory = self._forget(memory, starting)
        self._memory_before_observing = memory
        seen, self._memory = self._observe(observations, memory)
        return seen, rewards, terminated, truncated, info

    def _observe_finals(self, finals: Batch, ended: Flags, memory: Memory) -> Batch:
        of_ended = tuple(array[ended] for array in memory[: len(self._transform.memory_widths)])
        seen, _ = self._observe(np.array(finals[ended].tolist()), of_ended)
        transformed = np.empty(len(ended), object)
        transformed[ended] = np.fromiter(seen, object)
        return transformed

    def _forget(self, memory: Memory, mask: Flags) -> Memory:
        """Return the memory with zeros in the rows of the mask."""
        arrays = tuple(array.copy(order="K") for array in memory[: len(self._transform.memory_widths)])
        for array in arrays:
            array[mask] = 0
        return arrays + memory[len(arrays) :]


def transform_of(wrapper: object) -> Any:
    """Return the transform that a wrapper applies, or None if it is not one of ours."""
    return wrapper._transform if isinstance(wrapper, _AppliesTransform) else None  # noqa: SLF001


Inner = TypeVar("Inner", Env, VectorEnv, TransformChain)
_TRANSFORMS = {
    kind.name: kind for kind in (HistoryTransform, NormalizedActionTransform, OrbitTransform, ResidualTransform)
}


def add_wrappers(inner: Inner, wrappers: WrapperList) -> Inner:
    """Put the wrappers around a single env, a vector env, or the chain of transforms that a policy applies itself."""
    wrapped: Any = inner
    for name, arguments in wrappers:
        transform = _TRANSFORMS[name](wrapped, **arguments)
        if isinstance(wrapped, TransformChain):
            wrapped = TransformChain(wrapped.task, [*wrapped.transforms, transform])
        elif isinstance(wrapped, gym.Env):
            wrapped = TransformWrapper(wrapped, transform)
        else:
            wrapped = VectorTransformWrapper(wrapped, transform)
    return cast(Inner, wrapped)


def base_policies(env: Env) -> list[PolicyLike]:
    """Return the policies that act in an env's `Residual` wrappers."""
    transforms = map(transform_of, wrapper_chain(env))
    return [transform.policy for transform in transforms if isinstance(transform, ResidualTransform)]
