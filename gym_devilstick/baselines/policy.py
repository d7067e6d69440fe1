"""What all policies share: Stable-Baselines3's `predict`, for one observation or a batch."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs import inspection
from gym_devilstick.envs.task import OBSERVATION, definition_of, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.utils.validation import Array, as_vectors

Actions = NDArray[np.float32]
Memory = tuple[Array, ...]
"""Arrays with one row for each env, all zero at the start of an episode."""


class Policy(ABC):
    """A controller for one task, whose parameters and action units it takes from `env`.

    A subclass writes `act`, and sets `memory_widths` if it has a memory.

    Attributes:
        task: The env's nominal `Task`.
        memory_widths: The number of columns of each array of the memory.
    """

    memory_widths: tuple[int, ...] = ()
    _act: ClassVar[Callable[..., tuple[Actions, Memory]]]
    _wrapped_observations = False
    _privilege: str | None = None
    _assumptions: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: object) -> None:
        """`_act` and `_memory_widths` are the older names, which subclasses may still write and call."""
        super().__init_subclass__(**options)
        for name, other in (("_act", "act"), ("act", "_act")):
            if name in vars(cls) and other not in vars(cls):
                setattr(cls, other, vars(cls)[name])
        if "_memory_widths" in vars(cls):
            cls.memory_widths = vars(cls)["_memory_widths"]
            del cls._memory_widths

    @property
    def _memory_widths(self) -> tuple[int, ...]:
        return self.memory_widths

    @_memory_widths.setter
    def _memory_widths(self, widths: tuple[int, ...]) -> None:
        self.memory_widths = widths

    def __init__(self, env: AnyEnv) -> None:
        self.task = task_of(env)
        self._definition = definition_of(self.task)
        self._wrapped_observations = inspection.changes_observations(env)
        if wrapper_warning := inspection.wrapper_warning(env):
            warnings.warn(wrapper_warning, stacklevel=3)

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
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
        if self._wrapped_observations:
            inspection.check_plain(obs)
        observations = as_vectors("observation", obs, OBSERVATION)
        batch = observations.reshape(-1, len(OBSERVATION))
        answer, memory = self._act(batch, self._memory_for_batch(len(batch), state, episode_start))
        actions = np.asarray(answer)
        if actions.size != 2 * len(batch) or actions.shape[-1] != 2:
            raise ValueError(
                f"act must return (actions, memory), with actions of shape ({len(batch)}, 2), not {actions.shape}."
            )
        return actions.reshape(*observations.shape[:-1], 2), memory or None

    def _memory_for_batch(self, size: int, state: Memory | None, episode_start: ArrayLike | None) -> Memory:
        shapes = [(size, width) for width in self.memory_widths]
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

    def _bind_to_env(self, env: AnyEnv) -> Policy:
        """Return the policy that is to play in `env`, for one that looks into its env."""
        return self

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        """Return the memory that `act` has just returned, for the case that these other actions are applied."""
        return memory

    @abstractmethod
    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        """Return the actions for a checked batch of observations, and the new memory.

        `memory` has an array for each of `memory_widths`, with a row for each observation, which is zero at the
        start of an episode. It must not be modified.
        """


# What the rest of this package asks of a policy, which may be anything with `predict`, beyond its public interface.


def privilege_of(policy: object) -> str | None:
    """Return "truth" or "gradients" for a policy that had what others have not."""
    return policy._privilege if isinstance(policy, Policy) else None  # noqa: SLF001


def assumptions_of(policy: object) -> tuple[str, ...]:
    """Return the task's arguments that a policy was designed on, beyond the orbit and the limits."""
    return policy._assumptions if isinstance(policy, Policy) else ()  # noqa: SLF001


def bind_to_env(policy: object, env: AnyEnv) -> object:
    return policy._bind_to_env(env) if isinstance(policy, Policy) else policy  # noqa: SLF001


def replace_last_action(policy: object, memory: Memory, actions: Actions) -> Memory:
    return policy._replace_last_action(memory, actions) if isinstance(policy, Policy) and memory else memory  # noqa: SLF001
