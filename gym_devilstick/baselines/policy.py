"""What all policies share: Stable-Baselines3's `predict`, for one observation or a batch."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick._checks import Array, vectors
from gym_devilstick.envs.task import OBSERVATION, task_of

Actions = NDArray[np.float32]
Memory = tuple[Array, ...]
"""Arrays with one row for each env, all zero at the start of an episode."""


class Policy(ABC):
    """A controller for one task, whose parameters and action units it takes from `env`.

    Attributes:
        task: The env's nominal `Task`.
    """

    _memory_widths: tuple[int, ...] = ()

    def __init__(self, env: Any) -> None:
        self.task = task_of(env)
        if getattr(env, "single_action_space", env.action_space) != self.task._action_space():
            warnings.warn(
                "A wrapper changes this env's actions, but policies act in the task's own units.", stacklevel=3
            )

    def predict(
        self, obs: Any, state: Memory | None = None, episode_start: ArrayLike | None = None, deterministic: bool = True
    ) -> tuple[Actions, Memory | None]:
        """Choose an action within the limits.

        Args:
            obs: One plain observation of the env, or a batch of them.
            state: What the last call returned, or None to start afresh. Policies with memory need it.
            episode_start: For each env, whether `obs` is the first of its episode.
            deterministic: Accepted for Stable-Baselines3's sake, and ignored.

        Returns:
            The action or actions, and the state for the next call (None without memory).
        """
        observations = vectors("observation", obs, OBSERVATION)
        batch = observations.reshape(-1, len(OBSERVATION))
        actions, memory = self._act(batch, self._recall(len(batch), state, episode_start))
        return actions.reshape(*observations.shape[:-1], 2), memory or None

    def _recall(self, size: int, state: Memory | None, episode_start: ArrayLike | None) -> Memory:
        shapes = [(size, width) for width in self._memory_widths]
        if state is None or not shapes:
            return tuple(np.zeros(shape) for shape in shapes)
        if not isinstance(state, tuple) or [np.shape(part) for part in state] != shapes:
            raise ValueError(
                f"state does not fit this policy and a batch of {size}. Pass what predict last returned, or None."
            )
        if episode_start is None:
            return state
        fresh = np.reshape(episode_start, (-1, 1))
        if len(fresh) not in (1, size):
            raise ValueError(f"episode_start must have a flag for each of {size} observations, not {len(fresh)}.")
        return tuple(np.where(fresh, 0.0, part) for part in state)

    @abstractmethod
    def _act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        """Return the actions for a checked batch, and new memory. The old must not be modified."""
