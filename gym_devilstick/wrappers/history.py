"""Wrappers that show an agent its recent past, from which it can tell what stick it holds."""

from __future__ import annotations

from functools import partial
from typing import SupportsFloat, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs.spaces import require_box
from gym_devilstick.envs.types import Env, Flags, Info, Seeds, VectorEnv
from gym_devilstick.envs.vector import final_observations
from gym_devilstick.utils.validation import Array, as_real_array, check_integer

MAX_HISTORY = 64
Rows = NDArray[np.float32]
Float = TypeVar("Float", bound=np.floating)


def first_window(observation: NDArray[Float], length: int) -> NDArray[Float]:
    """Return the window at the start of an episode: the observation, then zeros for a past there is not."""
    past = np.zeros((*observation.shape[:-1], length * (observation.shape[-1] + 2)), observation.dtype)
    return np.concatenate([observation, past], axis=-1)


def next_window(window: NDArray[Float], action: Array, observation: NDArray[Float]) -> NDArray[Float]:
    """Return (o(k), a(k−1), o(k−1), a(k−2), …), dropping the oldest pair."""
    longer = np.concatenate([observation, action, window], axis=-1, dtype=window.dtype)
    return np.ascontiguousarray(longer[..., : window.shape[-1]])


class _Window:
    """The window's space, and how a step moves it, for one env or a batch."""

    def __init__(self, observation_space: object, action_space: object, length: int) -> None:
        observations, actions = require_box(observation_space), require_box(action_space)
        self.length = check_integer("length", length, 1, MAX_HISTORY)
        self._actions = actions
        low = np.minimum(np.tile(np.append(actions.low, observations.low), self.length), 0)
        high = np.maximum(np.tile(np.append(actions.high, observations.high), self.length), 0)
        self.space = Box(np.append(observations.low, low), np.append(observations.high, high), dtype=np.float32)

    def moved(self, window: Rows, action: ArrayLike, observation: Rows) -> Rows:
        applied = np.clip(as_real_array("action", action), self._actions.low, self._actions.high)
        return next_window(window, applied, observation)


class History(gym.Wrapper[Rows, ArrayLike, Rows, ArrayLike], RecordConstructorArgs):
    """Appends the last `length` actions and the observations they answered, newest first.

    The observation becomes (o(k), a(k−1), o(k−1), …, a(k−length), o(k−length)). Actions are clipped to the
    space, and what lies before the episode is zero.
    """

    def __init__(self, env: Env, length: int = 2) -> None:
        RecordConstructorArgs.__init__(self, length=length)
        gym.Wrapper.__init__(self, env)
        self._shape = _Window(env.observation_space, env.action_space, length)
        self.observation_space = self._shape.space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Rows, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._window = first_window(observation, self._shape.length)
        return self._window.copy(), info

    def step(self, action: ArrayLike) -> tuple[Rows, SupportsFloat, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._window = self._shape.moved(self._window, action, observation)
        return self._window.copy(), reward, terminated, truncated, info


class EpisodeStarts:
    """Works out which of a vector env's observations begin an episode, in any autoreset mode."""

    def __init__(self, env: VectorEnv) -> None:
        self._mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._ended = np.zeros(env.num_envs, bool)

    def chosen(self, options: object) -> NDArray[np.bool_]:
        """Return the envs that a reset applies to. Ask before it: some wrappers take the mask out."""
        mask = options.get("reset_mask") if isinstance(options, dict) else None
        return np.ones_like(self._ended) if mask is None else np.asarray(mask)

    def after_reset(self, chosen: NDArray[np.bool_]) -> None:
        self._ended = self._ended & ~chosen

    def after_step(self, ended: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if self._mode is AutoresetMode.SAME_STEP:
            return ended
        fresh, self._ended = self._ended, ended
        return fresh


class VectorHistory(VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """`History` for a vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv, length: int = 2) -> None:
        super().__init__(env)
        self._shape = _Window(env.single_observation_space, env.single_action_space, length)
        self.single_observation_space = self._shape.space
        self.observation_space = batch_space(self._shape.space, env.num_envs)
        self._starts = EpisodeStarts(env)
        self._window = np.zeros((env.num_envs, *self._shape.space.shape), np.float32)

    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Rows, Info]:
        chosen = self._starts.chosen(options)
        observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        self._starts.after_reset(chosen)
        self._window[chosen] = first_window(observations[chosen], self._shape.length)
        return self._window.copy(), info

    def step(self, actions: ArrayLike) -> tuple[Rows, Array, Flags, Flags, Info]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        fresh = self._starts.after_step(terminated | truncated)
        reached = observations.copy()
        if "final_obs" in info:
            reached[fresh] = list(info["final_obs"][fresh])
        self._window = self._shape.moved(self._window, actions, reached)
        if "final_obs" in info:
            info = {**info, "final_obs": final_observations(self._window, fresh)}
        self._window[fresh] = first_window(observations[fresh], self._shape.length)
        return self._window.copy(), rewards, terminated, truncated, info


def single_history(wrapper: VectorHistory) -> partial[History]:
    """Return what wraps a single env as `wrapper` does its batch."""
    return partial(History, length=wrapper._shape.length)  # noqa: SLF001
