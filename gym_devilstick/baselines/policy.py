"""The base class of all policies. It gives them Stable-Baselines3's `predict`, for one observation or a batch."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs.input_checks import check_seed
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Flags
from gym_devilstick.envs.wrapper_checks import check_is_plain
from gym_devilstick.utils.validation import Array, as_vectors

Actions = NDArray[np.float32]
Memory = tuple[Array, ...]
"""Arrays with one row for each env, all zero at the start of an episode."""
NO_STATE: Any = ...
"""The default of `predict`'s state. Unlike None, it does not say that an episode starts."""


class Policy(ABC):
    """A controller for one task, whose parameters and action units it takes from `env`.

    A subclass implements `act`, and sets `memory_widths` if it has a memory. The env's observations and actions must
    be the task's own, so a wrapper that changes them is refused.

    Attributes:
        task: The env's nominal `Task`.
        memory_widths: The number of columns of each array of the memory.
    """

    memory_widths: tuple[int, ...] = ()
    _lacked_state = False  # Whether the last call of `predict` got no state.
    _privilege: str | None = None  # See `privilege_of`.
    _inputs: str | None = None  # See `inputs_of`.

    def __init__(self, env: AnyEnv) -> None:
        self.task = task_of(env)
        check_is_plain(env, type(self).__name__)

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = NO_STATE,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, Memory | None]:
        """Choose an action within the limits.

        Args:
            obs: One plain observation of the env, or a batch of them.
            state: What the last call returned, or None at the start of an episode. A policy with a memory refuses two
                calls in a row that leave out both this and `episode_start`.
            episode_start: For each env, whether `obs` is the first of its episode.
            deterministic: Ignored. It is accepted for compatibility with Stable-Baselines3.

        Returns:
            The action or actions, and the state for the next call (None without memory).
        """
        observations = as_vectors("observation", obs, self.task.observation_names)
        batch = observations.reshape(-1, observations.shape[-1])
        state = self._given_state(state, episode_start, bool(self.memory_widths))
        memory = self._memory_for_batch(len(batch), state, episode_start)
        actions, memory = self.act(batch, memory)
        return np.asarray(actions).reshape(*observations.shape[:-1], 2), memory or None

    def _given_state(self, state: Any, episode_start: ArrayLike | None, has_memory: bool) -> Any:
        """Return the state that `predict` was given, or None. Refuse a loop that throws the memory away."""
        lacks_state = state is NO_STATE or state is None
        says_start = state is None if episode_start is None else lacks_state and np.any(episode_start)
        if has_memory and self._lacked_state and lacks_state and not says_start:
            raise ValueError(
                "This policy has a memory, so predict needs the state that its last call returned: "
                "action, state = policy.predict(obs, state). At the start of an episode, give state=None."
            )
        self._lacked_state = lacks_state
        return None if lacks_state else state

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
        return memory

    @abstractmethod
    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        """Return the actions for a checked batch of observations, and the new memory.

        `memory` has an array for each of `memory_widths`, with a row for each observation, which is zero at the
        start of an episode. It must not be modified.
        """


def privilege_of(policy: object) -> str | None:
    """Return what a policy had access to that others do not have: "truth", "gradients" or None."""
    return policy._privilege if isinstance(policy, Policy) else None  # noqa: SLF001


def inputs_of(policy: object) -> str | None:
    """Return what a learned agent was given, such as "orbit error, history of 4". A controller has None."""
    return policy._inputs if isinstance(policy, Policy) else None  # noqa: SLF001


def bind_to_env(policy: object, env: AnyEnv) -> object:
    """Return the policy that should play in `env`. For the oracle, this is a copy that reads from that env."""
    return policy._bind_to_env(env) if isinstance(policy, Policy) else policy  # noqa: SLF001


def replace_last_action(policy: object, memory: Memory, actions: Actions) -> Memory:
    """Correct the memory that a policy has just returned, when `actions` are applied instead of its own."""
    if isinstance(policy, Policy) and memory:
        return policy._replace_last_action(memory, actions)  # noqa: SLF001
    return memory


class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`, or with one that takes fewer of its arguments."""

    @property
    def predict(self) -> Callable[..., Any]: ...


PolicyLike: TypeAlias = Predictor | Callable[[NDArray[Any]], ArrayLike]
Predict = Callable[[NDArray[Any], object, Flags], tuple[Any, Any]]
"""(observations, state, episode_start) -> (actions, state)"""


def full_predict(policy: PolicyLike) -> Predict:
    """Return a policy's deterministic `predict`, with all of its arguments and both of its results."""
    if not hasattr(policy, "predict"):
        return partial(_call_for_each, policy)
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    accepted = [name for name in ("state", "episode_start", "deterministic") if takes_any or name in parameters]
    return partial(_predict, policy, accepted)


def _call_for_each(function: Any, observations: Array, *_: object) -> tuple[Any, Any]:
    return [function(observation) for observation in observations], None


def _predict(policy: Any, accepted: list[str], observations: Array, state: object, starts: Flags) -> tuple[Any, Any]:
    offered = {"state": state, "episode_start": starts, "deterministic": True}
    result = policy.predict(observations, **{name: offered[name] for name in accepted})
    return (result[0], result[1]) if isinstance(result, tuple) else (result, None)


class Random(Policy):
    """Draws actions uniformly within the limits, with its own random number generator."""

    def __init__(self, env: AnyEnv, seed: int | None = 0) -> None:
        super().__init__(env)
        self._generator = np.random.default_rng(check_seed(seed))

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        space = self.task.action_space
        actions = self._generator.uniform(space.low, space.high, (len(observations), 2))
        return actions.astype(np.float32), memory
