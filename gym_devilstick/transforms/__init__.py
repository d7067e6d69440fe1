"""What the wrappers do to observations and actions, and the Gymnasium wrappers that apply such a transform.

A stored agent applies the same transforms itself, so that it can play in a bare env. Training, stored agents and users'
models all build them with `add_wrappers`, so an agent plays behind exactly what it has learnt behind.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, SupportsFloat, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorWrapper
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
from gym_devilstick.transforms.base import (
    MAX_HISTORY,
    MAX_SCALE,
    MIN_SCALE,
    RESIDUAL_SCALE,
    HistoryTransform,
    NormalizedActionTransform,
    ResidualTransform,
    Transform,
    TransformChain,
    unit_box,
)
from gym_devilstick.transforms.orbit_error import ERROR_LIMIT, goal_feature_count, orbit_transform
from gym_devilstick.utils.validation import Array, as_real_array

# Other packages take these from here too.
__all__ = [
    "ERROR_LIMIT",
    "MAX_HISTORY",
    "MAX_SCALE",
    "MIN_SCALE",
    "RESIDUAL_SCALE",
    "Batch",
    "ResidualTransform",
    "TransformChain",
    "goal_feature_count",
    "unit_box",
]

Inner = TypeVar("Inner", Env, VectorEnv, TransformChain)
_TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "History": HistoryTransform,
    "NormalizedAction": NormalizedActionTransform,
    "OrbitRelative": orbit_transform,
    "Residual": ResidualTransform,
}


def _check_actions(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Any:
    is_usual = type(value) is np.ndarray and value.dtype.char in "fd"  # the general check is slow
    actions: Any = value if is_usual else as_real_array(name, value)
    if actions.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {actions.shape}.")
    return actions


class _StepGuard:
    """Refuses a step before a reset, or after a state at another angle was assigned. It cannot see into a subprocess.

    The action that the agent corrects was chosen from the last observation, and is wrong at any other angle.
    """

    def __init__(self, env: Env | VectorEnv, transform: Transform) -> None:
        inner = env.unwrapped
        sticks = [each.unwrapped for each in inner.envs] if isinstance(inner, SyncVectorEnv) else [inner]
        self._watched = sticks if transform.corrects_an_action else []
        self._jumps: int | None = None

    def note_reset(self) -> None:
        self._jumps = sum(map(angle_jumps_of, self._watched))

    def check(self) -> None:
        jumps = 0
        for stick in self._watched:
            jumps += angle_jumps_of(stick)
        if self._jumps is None:
            raise ResetNeeded("Call reset() before step().")
        if jumps == self._jumps:
            return
        raise ResetNeeded(
            "A state at another angle was assigned after the last observation, so this step would correct the action "
            "of the old angle. To move the stick to another angle, call reset(options={'state': ...})."
        )


class TransformWrapper(gym.Wrapper[Observations, ArrayLike, Observations, ArrayLike]):
    """Applies a transform to a single env."""

    def __init__(self, env: Env, transform: Transform) -> None:
        if not isinstance(env, gym.Env):
            name = type(self).__name__
            raise TypeError(
                f"{name} wraps a single env. For a Gymnasium vector env, use Vector{name}. "
                f"For Stable-Baselines3, give that to gym_devilstick.agents.make_vec_env(wrapper=Vector{name})."
            )
        gym.Wrapper.__init__(self, env)
        self._transform = transform
        self._guard = _StepGuard(env, transform)
        self._memory: object = None
        self._autoresets = has_wrapper(env, gym.wrappers.Autoreset)
        self._has_ended = False
        self.observation_space = transform.observation_space
        self.action_space = transform.action_space
        self._action_shape = transform.action_space.shape

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Observations, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._has_ended = False
        seen, self._memory = self._transform.observe_one(np.asarray(observation), None)
        self._guard.note_reset()
        return seen, info

    def step(self, action: ArrayLike) -> tuple[Observations, SupportsFloat, bool, bool, Info]:
        numbers = _check_actions("action", action, self._action_shape).tolist()
        if not all(map(math.isfinite, numbers)):  # clipping would hide an infinity from the env
            raise ValueError(f"action must be finite, not {numbers}.")
        self._guard.check()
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


class VectorTransformWrapper(VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """Applies a transform to a vector env, in any autoreset mode. Around the compiled env, it is compiled too."""

    def __init__(self, env: VectorEnv, transform: Transform) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            name = type(self).__name__
            raise TypeError(
                f"{name} wraps a Gymnasium vector env. For a single env, use {name.removeprefix('Vector')}. "
                f"For Stable-Baselines3, use gym_devilstick.agents.make_vec_env(wrapper={name})."
            )
        if transform.corrects_an_action:
            check_one_task(env, f"put each env in {transform.name}, and make the batch of those")
        super().__init__(env)
        self._transform = transform
        compiled = None
        if isinstance(env.unwrapped, DevilStickVectorEnv):
            from gym_devilstick.transforms.compiled import compiled_version

            compiled = compiled_version(transform)
        self._observe = (compiled or transform).observe
        self._act = compiled.act if compiled else partial(_act_where_finite, transform)
        self._guard = _StepGuard(env, transform)
        self._resets_in_same_step = env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        self._remembers = transform.remembers
        self._ended: Flags | None = None
        self._memory = self._memory_before_observing = transform.zero_memory(env.num_envs)
        self.single_observation_space = transform.observation_space
        self.single_action_space = transform.action_space
        self.observation_space = batch_space(transform.observation_space, env.num_envs)
        self.action_space = batch_space(transform.action_space, env.num_envs)
        self._actions_shape = (env.num_envs, *transform.action_space.shape)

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
        self._guard.note_reset()
        return seen, info

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Flags, Flags, Info]:
        checked = _check_actions("actions", actions, self._actions_shape)
        self._guard.check()
        # The new memory is kept only once the env has accepted the actions.
        inner_actions, memory = self._act(checked, self._memory)
        observations, rewards, terminated, truncated, info = self.env.step(inner_actions)
        if "final_obs" in info:
            info = {**info, "final_obs": self._observe_finals(info["final_obs"], terminated | truncated, memory)}
        if self._remembers:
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
    is_ours = isinstance(wrapper, TransformWrapper | VectorTransformWrapper)
    return wrapper._transform if is_ours else None  # type: ignore[attr-defined]  # noqa: SLF001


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
    result: Inner = wrapped
    return result


def base_policies(env: Env) -> list[PolicyLike]:
    """Return the policies that act in an env's `Residual` wrappers."""
    transforms = map(transform_of, wrapper_chain(env))
    return [transform.policy for transform in transforms if isinstance(transform, ResidualTransform)]
