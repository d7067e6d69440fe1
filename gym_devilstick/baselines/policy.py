"""The base class of all policies. It gives them Stable-Baselines3's `predict`, for one observation or a batch."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.input_checks import check_seed
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.utils.validation import Array, as_vectors

Actions = NDArray[np.float32]
Memory = tuple[Array, ...]
"""Arrays with one row for each env, all zero at the start of an episode."""


class Policy(ABC):
    """A controller for one task, whose parameters and action units it takes from `env`.

    A subclass implements `act`, and sets `memory_widths` if it has a memory.

    Attributes:
        task: The env's nominal `Task`.
        memory_widths: The number of columns of each array of the memory.
    """

    memory_widths: tuple[int, ...] = ()
    _act: ClassVar[Callable[..., tuple[Actions, Memory]]]
    _wrapped_observations = False  # Whether a wrapper of the env changes its observations.
    _privilege: str | None = None  # See `privilege_of`.
    _inputs: str | None = None  # See `inputs_of`.
    _assumptions: tuple[str, ...] = ()  # See `assumptions_of`.

    def __init_subclass__(cls, **options: object) -> None:
        """Let a subclass define and call `act` and `memory_widths` by their older names, with an underscore."""
        super().__init_subclass__(**options)
        defined = dict(vars(cls))
        for name, alias in (("_act", "act"), ("act", "_act")):
            if name in defined and alias not in defined:
                setattr(cls, alias, defined[name])
        if "_memory_widths" in defined:
            cls.memory_widths = defined["_memory_widths"]
            del cls._memory_widths

    @property
    def _memory_widths(self) -> tuple[int, ...]:
        return self.memory_widths

    @_memory_widths.setter
    def _memory_widths(self, widths: tuple[int, ...]) -> None:
        self.memory_widths = widths

    def __init__(self, env: AnyEnv) -> None:
        self.task = task_of(env)
        notice_wrappers(self, env)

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
            state: What the last call returned, or None to start with an empty memory. Policies with memory need it.
            episode_start: For each env, whether `obs` is the first of its episode.
            deterministic: Ignored. It is accepted for compatibility with Stable-Baselines3.

        Returns:
            The action or actions, and the state for the next call (None without memory).
        """
        if self._wrapped_observations:
            wrapper_checks.check_plain(self.task, obs)
        observations = as_vectors("observation", obs, self.task.observation_names)
        batch = observations.reshape(-1, observations.shape[-1])
        memory = self._memory_for_batch(len(batch), state, episode_start)
        actions, memory = self._act(batch, memory)
        actions = np.asarray(actions)
        if actions.size != 2 * len(batch) or actions.shape[-1] != 2:
            raise ValueError(
                f"act must return (actions, memory), with actions of shape ({len(batch)}, 2), not {actions.shape}."
            )
        actions = actions.reshape(*observations.shape[:-1], 2)
        if not memory:
            return actions, None
        return actions, memory

    def _memory_for_batch(self, size: int, state: Memory | None, episode_start: ArrayLike | None) -> Memory:
        """Check the `state` given to `predict`, and return it with zeros for each env whose episode starts."""
        shapes = [(size, width) for width in self.memory_widths]
        if state is None or not shapes:
            return tuple(np.zeros(shape) for shape in shapes)
        if not isinstance(state, tuple) or [np.shape(part) for part in state] != shapes:
            raise ValueError(
                f"state does not fit this policy and a batch of {size}. Pass what predict last returned, or None."
            )
        if episode_start is None:
            return state
        starts = np.reshape(episode_start, (-1, 1))
        if len(starts) not in (1, size):
            raise ValueError(f"episode_start must have a flag for each of {size} observations, not {len(starts)}.")
        return tuple(np.where(starts, 0.0, part) for part in state)

    def _bind_to_env(self, env: AnyEnv) -> Policy:
        """Return the policy that should play in `env`. Only a policy that reads from its env overrides this."""
        return self

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        """Correct the memory that `act` has just returned, when `actions` are applied instead of its own."""
        return memory

    @abstractmethod
    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        """Return the actions for a checked batch of observations, and the new memory.

        `memory` has an array for each of `memory_widths`, with a row for each observation, which is zero at the
        start of an episode. It must not be modified.
        """


# The rest of this package reaches a policy's private members only through the functions below. They accept any
# policy, also one that is not a `Policy`.


def notice_wrappers(policy: Policy, env: AnyEnv) -> None:
    """Let a policy guard against the wrappers of the env that it is to play in."""
    policy._wrapped_observations = wrapper_checks.changes_observations(env)  # noqa: SLF001
    wrapper_warning = wrapper_checks.wrapper_warning(env)
    if wrapper_warning:
        warnings.warn(wrapper_warning, stacklevel=4)


def privilege_of(policy: object) -> str | None:
    """Return what a policy had access to that others do not have: "truth", "gradients" or None."""
    if isinstance(policy, Policy):
        return policy._privilege  # noqa: SLF001
    return None


def inputs_of(policy: object) -> str | None:
    """Return what a learned agent was given, such as "orbit error, history of 4". A controller has None."""
    if isinstance(policy, Policy):
        return policy._inputs  # noqa: SLF001
    return None


def assumptions_of(policy: object) -> tuple[str, ...]:
    """Return the names of the task's arguments that a policy's design relies on, besides the orbit and the limits."""
    if isinstance(policy, Policy):
        return policy._assumptions  # noqa: SLF001
    return ()


def bind_to_env(policy: object, env: AnyEnv) -> object:
    """Return the policy that should play in `env`. For the oracle, this is a copy that reads from that env."""
    if isinstance(policy, Policy):
        return policy._bind_to_env(env)  # noqa: SLF001
    return policy


def replace_last_action(policy: object, memory: Memory, actions: Actions) -> Memory:
    """Correct the memory that a policy has just returned, when `actions` are applied instead of its own."""
    if isinstance(policy, Policy) and memory:
        return policy._replace_last_action(memory, actions)  # noqa: SLF001
    return memory


class Random(Policy):
    """Draws actions uniformly within the limits, with its own random number generator."""

    def __init__(self, env: AnyEnv, seed: int | None = 0) -> None:
        super().__init__(env)
        self._generator = np.random.default_rng(check_seed(seed))

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        space = self.task.action_space
        actions = self._generator.uniform(space.low, space.high, (len(observations), 2))
        return actions.astype(np.float32), memory
