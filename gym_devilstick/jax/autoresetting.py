"""The JAX env in gymnax's older interface, without depending on gymnax."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.model.array_ops import Value, where
from gym_devilstick.utils.validation import check_integer


class Params(NamedTuple):
    world: WorldParams
    max_steps_in_episode: int


class Box:
    def __init__(self, space: gym.spaces.Box) -> None:
        self.low, self.high = space.low, space.high
        self.shape, self.dtype = space.shape, space.dtype

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all((self.low <= value) & (value <= self.high))


class Autoresetting:
    """What `Env.autoresetting` returns. An episode that ends is followed, in the same step, by one drawn afresh.

    Attributes:
        default_params: A named tuple of `world` and `max_steps_in_episode`, either of which may be replaced.
    """

    def __init__(
        self, reset: Callable[..., Any], step: Callable[..., Any], params: Params, *spaces: gym.spaces.Box
    ) -> None:
        self._reset, self._step, self.default_params = reset, step, params
        self._observations, self._actions = map(Box, spaces)

    def _unpacked(self, params: Params | None) -> Params:
        if not isinstance(params, Params | None):
            raise TypeError("params must be env.default_params, or default_params._replace(world=...) of it.")
        if params and not isinstance(params.max_steps_in_episode, jax.Array):
            check_integer("max_steps_in_episode", params.max_steps_in_episode, 1, 2**31 - 1)
        return params or self.default_params

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, Any]:
        """Return an observation and a state."""
        observation, state = self._reset(key, self._unpacked(params).world)
        return observation, state

    def step(
        self, key: jax.Array, state: Value, action: ArrayLike, params: Params | None = None
    ) -> tuple[jax.Array, Value, jax.Array, jax.Array, dict[str, jax.Array]]:
        """Return the observation, the state, the reward, done and info, which tells how an episode ended."""
        step_key, reset_key = jax.random.split(key)
        reached, state, reward, terminated, truncated, info = self._step(
            step_key, state, action, *self._unpacked(params)
        )
        done = terminated | truncated
        observation, state = where(done, self.reset(reset_key, params), (reached, state))
        return (
            observation,
            state,
            reward,
            done,
            info | {"terminated": terminated, "truncated": truncated, "final_obs": reached},
        )

    def observation_space(self, params: Params | None = None) -> Box:
        """Return a box with `low`, `high`, `shape`, `sample` and `contains`."""
        return self._observations

    def action_space(self, params: Params | None = None) -> Box:
        """Return a box, as `observation_space` does."""
        return self._actions
