"""The JAX env with the interface of gymnax 0.0.9. It does not depend on gymnax."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.model.array_ops import Value, where
from gym_devilstick.utils.validation import check_integer, unknown_name_message

NO_LIMIT = 2**31 - 1
"""The time limit of an env that has none: the largest value of its int32 step counter."""


class Params(NamedTuple):
    """What gymnax calls `EnvParams`: the values that may change without a new compilation."""

    world: WorldParams
    max_steps_in_episode: int

    def replace(self, **changes: Any) -> Params:
        """Return a copy with another `max_steps_in_episode`, `world` or world parameter, such as `gravity=9.0`."""
        max_steps_in_episode = changes.pop("max_steps_in_episode", self.max_steps_in_episode)
        world = changes.pop("world", self.world)
        for name in changes:
            if name not in WorldParams._fields:
                raise TypeError(unknown_name_message("parameter", name, (*self._fields, *WorldParams._fields)))
        if changes:
            world = world._replace(**changes)
        return Params(world, max_steps_in_episode)


class Box:
    """A box space whose methods are JAX functions."""

    def __init__(self, space: gym.spaces.Box) -> None:
        self.low = space.low
        self.high = space.high
        self.shape = space.shape
        self.dtype = space.dtype

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all((self.low <= value) & (value <= self.high))


def _to_jax_space(space: gym.spaces.Box) -> Box:
    """Return gymnax's own `Box` if the program has imported gymnax, whose wrappers accept no other class."""
    gymnax_spaces = sys.modules.get("gymnax.environments.spaces")
    if gymnax_spaces is None:
        return Box(space)
    box: Box = gymnax_spaces.Box(space.low, space.high, space.shape, space.dtype)
    return box


class Autoresetting:
    """The env that `Env.autoresetting` returns. When an episode ends, the same step starts a new, random one.

    Attributes:
        default_params: A named tuple of `world` and `max_steps_in_episode`. Its `replace` returns a changed copy.
        name: "DevilStick".
    """

    name = "DevilStick"

    def __init__(
        self, reset: Callable[..., Any], step: Callable[..., Any], params: Params, *spaces: gym.spaces.Box
    ) -> None:
        self._reset = reset
        self._step = step
        self.default_params = params
        self._observation_space, self._action_space = spaces

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, Any]:
        """Return the first observation and state of an episode."""
        params = self._check_params(params)
        observation, state = self._reset(key, params.world)
        return observation, state

    def step(
        self, key: jax.Array, state: Value, action: ArrayLike, params: Params | None = None
    ) -> tuple[jax.Array, Value, jax.Array, jax.Array, dict[str, jax.Array]]:
        """Return the observation, the state, the reward, done and info.

        If done is true, the observation and the state belong to the new episode. Info has `terminated`, `truncated`
        and `final_obs`, which is the observation before the reset.
        """
        params = self._check_params(params)
        step_key, reset_key = jax.random.split(key)
        final_observation, state, reward, terminated, truncated, info = self._step(
            step_key, state, action, params.world, params.max_steps_in_episode
        )
        done = terminated | truncated
        observation, state = where(done, self._reset(reset_key, params.world), (final_observation, state))
        info |= {"terminated": terminated, "truncated": truncated, "final_obs": final_observation}
        return observation, state, reward, done, info

    def observation_space(self, params: Params | None = None) -> Box:
        """Return a box with `low`, `high`, `shape`, `sample` and `contains`."""
        return _to_jax_space(self._observation_space)

    def action_space(self, params: Params | None = None) -> Box:
        """Return a box, as `observation_space` does."""
        return _to_jax_space(self._action_space)

    def _check_params(self, params: Params | None) -> Params:
        if params is None:
            return self.default_params
        if not isinstance(params, Params):
            raise TypeError("params must be env.default_params, or default_params.replace(...) of it.")
        if not isinstance(params.max_steps_in_episode, jax.Array):
            check_integer("max_steps_in_episode", params.max_steps_in_episode, 1, NO_LIMIT)
        return params
