"""The JAX env. It stores an episode in a pytree, draws noise from keys, and calls the functions in `mdp`."""

from __future__ import annotations

import copy
import sys
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.envs.attributes import hidden_values, make_info, true_state, update_world
from gym_devilstick.envs.input_checks import check_states, to_stick_state
from gym_devilstick.envs.making import is_plain_id, merge_arguments, resolve_id, strip_module
from gym_devilstick.envs.task import ACTION, Task
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.mdp.noise import Noise, NoisePlan, NoisePlans, ResetNoise, StepNoise, plan_noise
from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.mdp.state import EnvState, Observation, StepResult
from gym_devilstick.mdp.step import Rules, ideal_impact, reset, step
from gym_devilstick.mdp.target import NO_REQUEST, Routine
from gym_devilstick.model.array_ops import where
from gym_devilstick.model.parameters import STATE
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER
from gym_devilstick.utils.validation import as_vectors, check_integer, unknown_name_message

Info = dict[str, jax.Array]
NO_LIMIT = 2**31 - 1
"""The time limit of an env that has none: the largest value of its int32 step counter."""


class State(NamedTuple):
    """An episode between two steps. Its fields are private: read it with `Env.true_state` and `Env.hidden`."""

    env_state: EnvState
    observation: Observation
    result: StepResult
    steps: jax.Array


class Env:
    """A task as pure functions, for `jit`, `vmap`, `scan` and `grad`. `make` builds it.

    Attributes:
        task: What policies are told.
        world: The world parameters, as a named tuple. To change one, pass `world._replace(mass=0.11)` to `reset` and
            `step`.
        max_episode_steps: The time limit, or None.
        observation_space: The same as in the single env.
        action_space: The same as in the single env.
    """

    def __init__(
        self, *, max_episode_steps: int | None = MAX_EPISODE_STEPS, world: object = None, **arguments: object
    ) -> None:
        self.task = Task(arguments)
        has_limit = max_episode_steps not in (None, -1)
        limit = check_integer("max_episode_steps", max_episode_steps, 1, NO_LIMIT) if has_limit else None
        self.max_episode_steps = limit
        changes = world._asdict() if isinstance(world, WorldParams) else world
        self.world = update_world(self.task.start_limits, self.task.world, changes)
        self.observation_space = copy.deepcopy(self.task.observation_space)
        self.action_space = copy.deepcopy(self.task.action_space)

    def __setattr__(self, name: str, value: object) -> None:
        # Functions that JAX has already compiled would ignore the new value.
        if name in ARGUMENTS or hasattr(self, name):
            raise AttributeError("A JAX env never changes. Pass env.world._replace(...) to step, or make another.")
        super().__setattr__(name, value)

    def reset(
        self, key: jax.Array, world: WorldParams | None = None, start: ArrayLike | None = None
    ) -> tuple[jax.Array, State]:
        """Return the first observation and state of an episode, from `start` = (hx, hy, θ, vx, vy, ω) if given."""
        world = self._check_world(world)
        if start is not None and not is_traced(start):
            check_states(self.task, "The start state", start)
        given_start = None if start is None else to_stick_state(self.task, as_vector("start", start, STATE))
        plans = _noise_plans(world)
        noise = _sample_noise(ResetNoise, key, plans.random_start if start is None else plans.given_start)
        outcome = reset(self._rules(), world, given_start, NO_REQUEST, noise, self._lot(key))
        state = _with_fixed_dtypes(State(*outcome, steps=jnp.asarray(0)))
        return jnp.stack(state.observation), state

    def step(
        self, key: jax.Array, state: State, action: ArrayLike, world: WorldParams | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        """Return the observation, the state, the reward, terminated, truncated, and the single env's info.

        It does not reset. An episode that has ended stays as it is, with a reward of 0.
        """
        return self._step(key, state, action, world, self.max_episode_steps or NO_LIMIT)

    def _step(
        self, key: jax.Array, state: State, action: ArrayLike, world: WorldParams | None, time_limit: int
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        if not isinstance(state, State):
            raise TypeError("step takes (key, state, action). Get the state with obs, state = env.reset(key).")
        world = self._check_world(world)
        checked_action = as_vector("action", action, ACTION)
        noise = _sample_noise(StepNoise, key, _noise_plans(world).step)
        stepped = step(self._rules(), world, state.env_state, checked_action, noise, self._lot(key))

        # Compiled code cannot skip the step of an episode that has ended, so its outcome is discarded.
        had_ended: Any = (state.result.failure != 0) | (state.steps >= time_limit)
        idle_result = state.result._replace(reward=0.0, flight_time=0.0, impulse=0.0, offset=0.0)
        unchanged = (state.env_state, state.observation, idle_result)
        env_state, observation, result = where(had_ended, unchanged, stepped)
        steps = state.steps + ~had_ended
        state = _with_fixed_dtypes(State(env_state, observation, result, steps))

        info = make_info(self.task.params, self.true_state(state), state.env_state, state.result)
        reward = jnp.asarray(state.result.reward)
        terminated = info["failure"] != 0
        truncated = state.steps >= time_limit
        return jnp.stack(state.observation), state, reward, terminated, truncated, info

    def true_state(self, state: State) -> jax.Array:
        """Return (hx, hy, θ, vx, vy, ω), for one state or a batch."""
        return jnp.stack(true_state(jnp.asarray(self.task.table), state.env_state), axis=-1)

    def hidden(self, state: State, world: WorldParams | None = None) -> Info:
        """Return the episode's true mass, inertia, friction and offset bias."""
        values = hidden_values(self._check_world(world), state.env_state.hidden)
        return {name: jnp.asarray(value) for name, value in values.items()}

    def autoresetting(self) -> Autoresetting:
        """Return this env with the interface of gymnax 0.0.9, which rejax and PureJaxRL use."""
        return Autoresetting(self)

    def _rules(self) -> Rules:
        routine = self.task.routine and Routine._make(map(jnp.asarray, self.task.routine))
        return Rules(self.task.params, jnp.asarray(self.task.table), routine, ideal_impact)

    def _lot(self, key: jax.Array) -> Any:
        """Return the number that chooses a routine's next command."""
        return jax.random.uniform(jax.random.fold_in(key, 1), minval=-1.0) if self.task.routine else 0.0

    def _check_world(self, world: WorldParams | None) -> WorldParams:
        """Return the world to use. The range of a parameter is checked unless it is traced."""
        if world is None or world is self.world:
            return self.world
        if not isinstance(world, WorldParams):
            raise TypeError(f"world must be env.world, or env.world._replace(...) of it, not {world!r}.")
        if any(jnp.ndim(value) for value in world):
            raise ValueError("Each world parameter must be one number. For a batch, use jax.vmap.")
        concrete_values = {name: np.asarray(value) for name, value in world._asdict().items() if not is_traced(value)}
        update_world(self.task.start_limits, self.world, concrete_values)  # raises an error for a bad value
        return world


def make(env_id: str = PROPELLER, **arguments: object) -> Env:
    """Return the JAX env of a task, by its id or short name. It takes the arguments of `gym.make`."""
    env_id = resolve_id(env_id) if isinstance(env_id, str) else env_id
    if not is_plain_id(env_id):
        raise ValueError(f"JAX cannot trace {env_id}. Give a task without MuJoCo, or an id that only sets arguments.")

    spec = gym.spec(strip_module(env_id))
    merged = merge_arguments(spec.kwargs, arguments)
    if merged.get("max_episode_steps") is None:
        merged["max_episode_steps"] = spec.max_episode_steps
    if merged.pop("render_mode", None) is not None:
        raise ValueError("The JAX env does not draw. Leave out render_mode, and film a policy with rollout.")
    return Env(**merged)


class Params(NamedTuple):
    """What gymnax calls `EnvParams`: the values that may change without a new compilation."""

    world: WorldParams
    max_steps_in_episode: int

    def replace(self, **changes: Any) -> Params:
        """Return a copy with another `max_steps_in_episode`, `world` or world parameter, such as `gravity=9.0`."""
        for name in changes.keys() - {*self._fields, *WorldParams._fields}:
            raise TypeError(unknown_name_message("parameter", name, (*self._fields, *WorldParams._fields)))
        max_steps_in_episode = changes.pop("max_steps_in_episode", self.max_steps_in_episode)
        world = changes.pop("world", self.world)
        return Params(world._replace(**changes) if changes else world, max_steps_in_episode)


class Box(NamedTuple):
    """A box space whose methods are JAX functions."""

    low: Any
    high: Any
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all((self.low <= value) & (value <= self.high))


def _to_jax_space(space: gym.spaces.Box) -> Box:
    """Return gymnax's own `Box` if the program has imported gymnax, whose wrappers accept no other class."""
    gymnax_spaces = sys.modules.get("gymnax.environments.spaces")
    kind: type[Box] = Box if gymnax_spaces is None else gymnax_spaces.Box
    return kind(space.low, space.high, space.shape, space.dtype)


class Autoresetting:
    """The env that `Env.autoresetting` returns. When an episode ends, the same step starts a new, random one.

    Attributes:
        default_params: A named tuple of `world` and `max_steps_in_episode`. Its `replace` returns a changed copy.
        name: "DevilStick".
    """

    name = "DevilStick"

    def __init__(self, env: Env) -> None:
        self._env = env
        self.default_params = Params(env.world, env.max_episode_steps or NO_LIMIT)

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, State]:
        """Return the first observation and state of an episode."""
        return self._env.reset(key, self._check_params(params).world)

    def step(
        self, key: jax.Array, state: State, action: ArrayLike, params: Params | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
        """Return the observation, the state, the reward, done and info.

        If done is true, the observation and the state belong to the new episode. Info has `terminated`, `truncated`
        and `final_obs`, which is the observation before the reset.
        """
        params = self._check_params(params)
        step_key, reset_key = jax.random.split(key)
        final_observation, state, reward, terminated, truncated, info = self._env._step(  # noqa: SLF001 (of this module)
            step_key, state, action, params.world, params.max_steps_in_episode
        )
        done: Any = terminated | truncated
        observation, state = where(done, self._env.reset(reset_key, params.world), (final_observation, state))
        info |= {"terminated": terminated, "truncated": truncated, "final_obs": final_observation}
        return observation, state, reward, done, info

    def observation_space(self, params: Params | None = None) -> Box:
        """Return a box with `low`, `high`, `shape`, `sample` and `contains`."""
        return _to_jax_space(self._env.observation_space)

    def action_space(self, params: Params | None = None) -> Box:
        """Return a box, as `observation_space` does."""
        return _to_jax_space(self._env.action_space)

    def _check_params(self, params: Params | None) -> Params:
        if params is None:
            return self.default_params
        if not isinstance(params, Params):
            raise TypeError("params must be env.default_params, or default_params.replace(...) of it.")
        if not isinstance(params.max_steps_in_episode, jax.Array):
            check_integer("max_steps_in_episode", params.max_steps_in_episode, 1, NO_LIMIT)
        return params


def _noise_plans(world: WorldParams) -> NoisePlans:
    """A traced parameter may have any value, so treat it as switched on."""
    return plan_noise(WorldParams._make(1.0 if is_traced(value) else float(value) for value in world))


def _sample_noise(kind: type[Noise], key: jax.Array, plan: NoisePlan) -> Noise:
    """Draw the fields of `kind` that the plan needs. The other fields are zero."""
    if not any(is_needed for _, is_needed in plan):
        return kind()

    # Unused fields keep their place in this array, so a key gives the same noise in every world.
    uniform = jax.random.uniform(key, (sum(len(source) for source, _ in plan),), minval=-1.0)
    uniform = jnp.maximum(uniform, np.finfo(uniform.dtype).epsneg - 1.0)  # −1 would give an infinite normal number
    remaining = iter(uniform)
    fields = []
    for source, is_needed in plan:
        numbers = tuple(islice(remaining, len(source)))
        if is_needed and source.is_normal:  # by inverse transform sampling
            numbers = tuple(2**0.5 * jax.lax.erf_inv(number) for number in numbers)
        fields.append(numbers if is_needed else tuple(source))
    return kind._make(fields)


def is_traced(value: object) -> bool:
    """Whether any part of `value` is a JAX tracer. A tracer has a shape, but its numbers cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_vector(name: str, value: ArrayLike, components: tuple[str, ...]) -> Any:
    """Return `value` as one vector with these components. If it is traced, only its shape is checked."""
    if not is_traced(value):
        return jnp.asarray(as_vectors(name, value, components, batch=False), float)
    array = jnp.asarray(value, float)
    if array.shape != (len(components),):
        raise ValueError(f"{name} must have shape ({len(components)},), not {array.shape}. For a batch, use jax.vmap.")
    return array


def _with_fixed_dtypes(state: State) -> State:
    """Make each leaf an array of floats, booleans or int32. `scan` needs the same dtypes before and after a step."""
    dtypes = {"f": float, "b": bool, "i": jnp.int32}
    converted: State = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtypes[jnp.result_type(leaf).kind]), state)
    return converted
