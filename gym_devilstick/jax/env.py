"""The JAX engine: it keeps an episode as a pytree, draws from keys, and leaves the rest to the rules."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.envs import spaces
from gym_devilstick.envs.task import ACTION, Task, definition_of
from gym_devilstick.factory.env_ids import resolve_id, strip_module
from gym_devilstick.factory.make_env import is_plain_id, merge_arguments
from gym_devilstick.jax.autoresetting import Autoresetting, Params
from gym_devilstick.mdp.noise import ResetNoise, StepNoise, noise_sources
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.physics import ideal_impact
from gym_devilstick.mdp.reset import reset as begin
from gym_devilstick.mdp.state import AngleOrigin, EnvState, Observation, StepResult
from gym_devilstick.mdp.state_access import hidden_values, make_info, true_state
from gym_devilstick.mdp.step import step
from gym_devilstick.mdp.world import update_world
from gym_devilstick.model.array_ops import Value, where
from gym_devilstick.model.parameters import STATE
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER
from gym_devilstick.utils.validation import as_vectors, check_integer

Draws = TypeVar("Draws", ResetNoise, StepNoise)
Info = dict[str, jax.Array]
NO_LIMIT = 2**31 - 1


class State(NamedTuple):
    """An episode between two steps. Its fields are private: `Env.true_state` and `Env.hidden` read it."""

    hidden: HiddenParams
    origin: AngleOrigin
    env_state: EnvState
    observation: Observation
    result: StepResult
    steps: jax.Array


def _is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _steady(record: Value) -> Value:
    """Give each number the one type that it has in every state, as `scan` demands."""

    def cast(value: ArrayLike) -> jax.Array:
        array = jnp.asarray(value)
        return array.astype({"f": float, "b": bool}.get(array.dtype.kind, jnp.int32))

    steady: Value = jax.tree.map(cast, record)
    return steady


def _drawn(kind: type[Draws], key: jax.Array, world: WorldParams, *, placed: bool = False) -> Draws:
    """Draw all that may be needed. A traced parameter may have any value."""
    assumed = WorldParams._make(1.0 if _is_traced(value) else float(value) for value in world)
    wanted = [source.is_needed(assumed, start_is_given=placed) for source in noise_sources(kind)]
    if not any(wanted):
        return kind()
    # A number's place does not depend on which others are used, so a key means the same noise in every world.
    numbers = jax.random.uniform(key, (sum(map(len, noise_sources(kind))),), minval=-1.0)
    numbers = jnp.maximum(numbers, np.finfo(numbers.dtype).epsneg - 1.0)  # erf⁻¹(−1) is infinite
    fields, first = [], 0
    for source, needed in zip(noise_sources(kind), wanted, strict=True):
        own = [numbers[first + index] for index in range(len(source))]
        own = [2**0.5 * jax.lax.erf_inv(number) for number in own] if source.is_normal else own
        fields.append(tuple(own if needed else source))
        first += len(source)
    return kind._make(fields)


def _vector(name: str, value: ArrayLike, components: tuple[str, ...]) -> jax.Array:
    if not _is_traced(value):
        return jnp.asarray(as_vectors(name, value, components, batch=False), float)
    array = jnp.asarray(value, float)
    if array.shape != (len(components),):
        raise ValueError(f"{name} must have shape ({len(components)},), not {array.shape}. For a batch, use jax.vmap.")
    return array


class Env:
    """One episode as pure functions, for `jit`, `vmap`, `scan` and `grad`. `make` builds it.

    It computes in float32, or in float64 where JAX has that enabled. Values are checked as in the other envs, unless
    they are traced: then a NaN among them shows in the results.

    Attributes:
        task: What policies are told.
        world: The world parameters, as a named tuple. Change one by `world._replace(mass=0.11)`, and pass that on.
        max_episode_steps: The time limit, or None.
        observation_space: The single env's.
        action_space: The single env's.
    """

    task: Task
    world: WorldParams
    max_episode_steps: int | None
    observation_space: gym.spaces.Box
    action_space: gym.spaces.Box

    def __init__(
        self, *, max_episode_steps: int | None = MAX_EPISODE_STEPS, world: object = None, **arguments: object
    ) -> None:
        task = Task(arguments)
        self._definition = definition = definition_of(task)
        limit = (
            None
            if max_episode_steps in (None, -1)
            else check_integer("max_episode_steps", max_episode_steps, 1, NO_LIMIT)
        )
        own = world._asdict() if isinstance(world, WorldParams) else world
        vars(self).update(task=task, world=update_world(definition, definition.world, own), max_episode_steps=limit)
        vars(self).update(
            observation_space=spaces.observation_space(definition), action_space=spaces.action_space(definition)
        )

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):  # compiled code would not notice
            raise AttributeError(
                f"A JAX env never changes. Pass env.world._replace(...) to reset and step, "
                f"or make a new env with another {name}."
            )
        super().__setattr__(name, value)

    def _checked(self, world: WorldParams | None) -> WorldParams:
        if world is None or world is self.world:
            return self.world
        if not isinstance(world, WorldParams):
            raise TypeError(f"world must be env.world, or env.world._replace(...) of it, not {world!r}.")
        known: dict[str, object] = {}
        for name, value in world._asdict().items():
            if jnp.ndim(value):
                raise ValueError(
                    f"world.{name} must be one number, not shape {jnp.shape(value)}. For a batch, use jax.vmap."
                )
            known |= {} if _is_traced(value) else {name: np.asarray(value)}
        update_world(self._definition, self.world, known)
        return world

    def reset(
        self, key: jax.Array, world: WorldParams | None = None, start: ArrayLike | None = None
    ) -> tuple[jax.Array, State]:
        """Return the first observation and state of an episode, from `start` = (hx, hy, θ, vx, vy, ω) if given."""
        d, world, given = self._definition, self._checked(world), None
        if start is not None:
            given = d.to_stick_state(_vector("start", start if _is_traced(start) else d.check_states(start), STATE))  # type: ignore[arg-type]
        draws = _drawn(ResetNoise, key, world, placed=start is not None)
        rows: Any = jnp.asarray(d.orbit_table)
        first = begin(d.params, world, rows, d.arguments.observation_delay, given, draws)
        state = _steady(State(*first, jnp.asarray(0)))
        return jnp.stack(state.observation), state

    def step(
        self, key: jax.Array, state: State, action: ArrayLike, world: WorldParams | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        """Return the observation, the state, the reward, terminated, truncated, and the single env's info.

        It does not reset. An episode that has ended stays as it is, with a reward of 0.
        """
        if not isinstance(state, State):
            raise TypeError("step takes (key, state, action), with the state that reset or step returned.")
        return self._step(key, state, action, world, self.max_episode_steps or NO_LIMIT)

    def _step(
        self, key: jax.Array, state: State, action: ArrayLike, world: WorldParams | None, limit: int
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        d, world = self._definition, self._checked(world)
        pair: Any = _vector("action", action, ACTION)
        rows: Any = jnp.asarray(d.orbit_table)
        after = step(d.params, world, rows, *state[:3], pair, _drawn(StepNoise, key, world), ideal_impact)
        idle = state.result._replace(reward=0.0, flight_time=0.0, impulse=0.0, offset=0.0)
        ended: Any = (state.result.failure != 0) | (state.steps >= limit)
        kept = where(ended, (state.env_state, state.observation, idle), after)
        state = _steady(State(state.hidden, state.origin, *kept, state.steps + ~ended))
        info: Any = make_info(self.true_state(state), state.env_state, state.result)
        reward = jnp.asarray(state.result.reward)
        return jnp.stack(state.observation), state, reward, info["failure"] != 0, state.steps >= limit, info

    def true_state(self, state: State) -> jax.Array:
        """Return (hx, hy, θ, vx, vy, ω), for one state or a batch."""
        return jnp.stack(true_state(self._definition.params, state.origin, state.env_state), axis=-1)

    def hidden(self, state: State, world: WorldParams | None = None) -> Info:
        """Return the episode's true mass, inertia, friction and offset bias."""
        return {name: jnp.asarray(value) for name, value in hidden_values(self._checked(world), state.hidden).items()}

    def autoresetting(self) -> Autoresetting:
        """Return this env with the five-value interface that rejax and PureJaxRL take."""
        params = Params(self.world, self.max_episode_steps or NO_LIMIT)
        return Autoresetting(self.reset, self._step, params, self.observation_space, self.action_space)


def make(env_id: str = PROPELLER, **arguments: object) -> Env:
    """Return a task, by its id or short name, with the arguments that `gym.make` takes."""
    if not (isinstance(env_id, str) and is_plain_id(env_id := resolve_id(env_id))):
        raise ValueError(f"JAX cannot trace {env_id}. Give a task's id, or one that only presets its arguments.")
    spec = gym.spec(strip_module(env_id))
    given = merge_arguments(spec.kwargs, arguments)
    given["max_episode_steps"] = (
        spec.max_episode_steps if given.get("max_episode_steps") is None else given["max_episode_steps"]
    )
    if given.pop("render_mode", None) is not None:
        raise ValueError(
            "The JAX env does not draw. Leave out render_mode, and film a policy with gym_devilstick.rollout."
        )
    return Env(**given)
