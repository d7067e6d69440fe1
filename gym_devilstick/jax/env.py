"""The JAX env. It stores an episode in a pytree, draws noise from keys, and calls the functions in `mdp`."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.envs.factory.env_ids import resolve_id, strip_module
from gym_devilstick.envs.factory.make_env import is_plain_id, merge_arguments
from gym_devilstick.envs.input_checks import check_states
from gym_devilstick.envs.task import ACTION, Task, nearest_rows
from gym_devilstick.jax.autoresetting import NO_LIMIT, Autoresetting, Params
from gym_devilstick.mdp.noise import ResetNoise, StepNoise, noise_sources
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.routine import Routine
from gym_devilstick.mdp.state import AngleOrigin, EnvState, Observation, StepResult, StickState
from gym_devilstick.mdp.state_access import hidden_values, make_info, to_stick_state, true_state, update_world
from gym_devilstick.mdp.step import ideal_impact, reset, step
from gym_devilstick.model.array_ops import Value, where
from gym_devilstick.model.parameters import STATE, THETA
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER, TASKS
from gym_devilstick.utils.validation import as_vectors, check_integer

Info = dict[str, jax.Array]


class State(NamedTuple):
    """An episode between two steps. Its fields are private: read it with `Env.true_state` and `Env.hidden`."""

    hidden: HiddenParams
    origin: AngleOrigin
    env_state: EnvState
    observation: Observation
    result: StepResult
    steps: jax.Array


class Env:
    """A task as pure functions, for `jit`, `vmap`, `scan` and `grad`. `make` builds it.

    It computes in float32, or in float64 if that is enabled in JAX. Concrete values are checked as in the other envs.
    Traced values cannot be checked, so a NaN among them gives NaN results.

    Attributes:
        task: What policies are told.
        world: The world parameters, as a named tuple. To change one, pass `world._replace(mass=0.11)` to `reset` and
            `step`.
        max_episode_steps: The time limit, or None.
        observation_space: The same as in the single env.
        action_space: The same as in the single env.
    """

    task: Task
    world: WorldParams
    max_episode_steps: int | None
    observation_space: gym.spaces.Box
    action_space: gym.spaces.Box
    _is_frozen = False

    def __init__(
        self, *, max_episode_steps: int | None = MAX_EPISODE_STEPS, world: object = None, **arguments: object
    ) -> None:
        self.task = Task(arguments)

        if max_episode_steps in (None, -1):
            self.max_episode_steps = None
        else:
            self.max_episode_steps = check_integer("max_episode_steps", max_episode_steps, 1, NO_LIMIT)
        self._time_limit = self.max_episode_steps or NO_LIMIT

        if isinstance(world, WorldParams):
            world = world._asdict()
        self.world = update_world(self.task.start_limits, self.task.world, world)

        self.observation_space = copy.deepcopy(self.task.observation_space)
        self.action_space = copy.deepcopy(self.task.action_space)
        self._is_frozen = True

    def __setattr__(self, name: str, value: object) -> None:
        # Functions that JAX has already compiled would ignore the new value.
        if self._is_frozen and not name.startswith("_"):
            raise AttributeError(
                f"A JAX env never changes. Pass env.world._replace(...) to reset and step, "
                f"or make a new env with another {name}."
            )
        super().__setattr__(name, value)

    def reset(
        self, key: jax.Array, world: WorldParams | None = None, start: ArrayLike | None = None
    ) -> tuple[jax.Array, State]:
        """Return the first observation and state of an episode, from `start` = (hx, hy, θ, vx, vy, ω) if given."""
        task = self.task
        world = self._check_world(world)
        given_start = None if start is None else self._check_start(start)
        noise = sample_noise(ResetNoise, key, world, start_is_given=start is not None)
        orbit_table, goals = jnp.asarray(task.table), self._goals()
        delay = task.settings.observation_delay

        hidden, origin, env_state, observation, result = reset(
            task.params, world, orbit_table, goals, self._routine(), delay, given_start, noise, self._lot(key)
        )
        state = with_fixed_dtypes(State(hidden, origin, env_state, observation, result, steps=jnp.asarray(0)))
        return jnp.stack(state.observation), state

    def step(
        self, key: jax.Array, state: State, action: ArrayLike, world: WorldParams | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        """Return the observation, the state, the reward, terminated, truncated, and the single env's info.

        It does not reset. An episode that has ended stays as it is, with a reward of 0.
        """
        return self._step(key, state, action, world, self._time_limit)

    def _step(
        self, key: jax.Array, state: State, action: ArrayLike, world: WorldParams | None, time_limit: int
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        if not isinstance(state, State):
            raise TypeError(
                "step takes (key, state, action), with the state that reset or step returned. "
                "reset returns two values: obs, state = env.reset(key)."
            )
        params = self.task.params
        world = self._check_world(world)
        checked_action: Any = as_vector("action", action, ACTION)
        orbit_table = jnp.asarray(self.task.table)
        noise = sample_noise(StepNoise, key, world)
        stepped = step(
            params,
            world,
            orbit_table,
            self._goals(),
            self._routine(),
            state.hidden,
            state.origin,
            state.env_state,
            checked_action,
            noise,
            self._lot(key),
            ideal_impact,
        )

        # Compiled code cannot skip the step of an episode that has ended, so its outcome is discarded.
        had_ended: Any = (state.result.failure != 0) | (state.steps >= time_limit)
        idle_result = state.result._replace(reward=0.0, flight_time=0.0, impulse=0.0, offset=0.0)
        unchanged = (state.env_state, state.observation, idle_result)
        env_state, observation, result = where(had_ended, unchanged, stepped)
        steps = state.steps + ~had_ended
        state = with_fixed_dtypes(State(state.hidden, state.origin, env_state, observation, result, steps))

        info = make_info(self.task.params, self.true_state(state), state.env_state, state.result)
        reward = jnp.asarray(state.result.reward)
        terminated = info["failure"] != 0
        truncated = state.steps >= time_limit
        return jnp.stack(state.observation), state, reward, terminated, truncated, info

    def true_state(self, state: State) -> jax.Array:
        """Return (hx, hy, θ, vx, vy, ω), for one state or a batch."""
        return jnp.stack(true_state(jnp.asarray(self.task.table), state.origin, state.env_state), axis=-1)

    def hidden(self, state: State, world: WorldParams | None = None) -> Info:
        """Return the episode's true mass, inertia, friction and offset bias."""
        values = hidden_values(self._check_world(world), state.hidden)
        return {name: jnp.asarray(value) for name, value in values.items()}

    def autoresetting(self) -> Autoresetting:
        """Return this env with the interface of gymnax 0.0.9, which rejax and PureJaxRL use."""
        params = Params(self.world, self._time_limit)
        return Autoresetting(self.reset, self._step, params, self.observation_space, self.action_space)

    def _goals(self) -> jax.Array | None:
        goals = self.task.target.goals
        return None if goals is None else jnp.asarray(goals)

    def _routine(self) -> Routine | None:
        return self.task.routine and Routine._make(map(jnp.asarray, self.task.routine))

    def _lot(self, key: jax.Array) -> Any:
        """Return the number that chooses a routine's next command."""
        return jax.random.uniform(jax.random.fold_in(key, 1), minval=-1.0) if self.task.routine else 0.0

    def _check_world(self, world: WorldParams | None) -> WorldParams:
        """Return the world to use. The range of a parameter is checked unless it is traced."""
        if world is None or world is self.world:
            return self.world
        if not isinstance(world, WorldParams):
            raise TypeError(f"world must be env.world, or env.world._replace(...) of it, not {world!r}.")
        concrete_values = {}
        for name, value in world._asdict().items():
            if jnp.ndim(value) > 0:
                raise ValueError(
                    f"world.{name} must be one number, not shape {jnp.shape(value)}. For a batch, use jax.vmap."
                )
            if not is_traced(value):
                concrete_values[name] = np.asarray(value)
        update_world(self.task.start_limits, self.world, concrete_values)  # raises an error for a bad value
        return world

    def _check_start(self, start: ArrayLike) -> StickState:
        if not is_traced(start):
            start = check_states(self.task, start)
        vector: Any = as_vector("start", start, STATE)
        row = nearest_rows(self.task, vector[THETA], self.task.first_command)
        return to_stick_state(jnp.asarray(self.task.table), row, vector)


def make(env_id: str = PROPELLER, **arguments: object) -> Env:
    """Return the JAX env of a task, by its id or short name. It takes the arguments of `gym.make`."""
    if isinstance(env_id, str):
        env_id = resolve_id(env_id)
    if isinstance(env_id, str) and env_id in TASKS and not TASKS[env_id].is_ideal:
        raise ValueError(f"JAX cannot trace {env_id}, whose hits MuJoCo simulates. Use gym.make, or another task.")
    if not is_plain_id(env_id):
        raise ValueError(f"JAX cannot trace {env_id}. Give a task's id, or one that only presets its arguments.")

    spec = gym.spec(strip_module(env_id))
    merged = merge_arguments(spec.kwargs, arguments)
    if merged.get("max_episode_steps") is None:
        merged["max_episode_steps"] = spec.max_episode_steps
    render_mode = merged.pop("render_mode", None)
    if render_mode is not None:
        raise ValueError(
            "The JAX env does not draw. Leave out render_mode, and film a policy with gym_devilstick.rollout."
        )
    return Env(**merged)


Noise = TypeVar("Noise", ResetNoise, StepNoise)


def sample_noise(kind: type[Noise], key: jax.Array, world: WorldParams, *, start_is_given: bool = False) -> Noise:
    """Draw the fields of `kind` that this world may need. The other fields are zero."""
    # A traced parameter may have any value, so treat it as switched on.
    assumed_world = WorldParams._make(1.0 if is_traced(value) else float(value) for value in world)
    sources = noise_sources(kind)
    needed = [source.is_needed(assumed_world, start_is_given=start_is_given) for source in sources]
    if not any(needed):
        return kind()

    # Unused fields keep their place in this array, so a key gives the same noise in every world.
    uniform = _sample_uniform(key, sum(len(source) for source in sources))
    fields: list[tuple[float | jax.Array, ...]] = []
    first = 0
    for source, is_needed in zip(sources, needed, strict=True):
        numbers = [uniform[first + index] for index in range(len(source))]
        first += len(source)
        if not is_needed:
            fields.append((0.0,) * len(source))
        elif source.is_normal:
            fields.append(tuple(_uniform_to_normal(number) for number in numbers))
        else:
            fields.append(tuple(numbers))
    return kind._make(fields)


def _sample_uniform(key: jax.Array, count: int) -> jax.Array:
    """Return numbers in (−1, 1). They exclude −1, which would give an infinite normal number."""
    uniform = jax.random.uniform(key, (count,), minval=-1.0)
    just_above_minus_one = np.finfo(uniform.dtype).epsneg - 1.0
    return jnp.maximum(uniform, just_above_minus_one)


def _uniform_to_normal(uniform: jax.Array) -> jax.Array:
    """Turn a uniform number in (−1, 1) into a standard normal one, by inverse transform sampling."""
    return 2**0.5 * jax.lax.erf_inv(uniform)


def is_traced(value: object) -> bool:
    """Whether any part of `value` is a JAX tracer. A tracer has a shape, but its numbers cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_vector(name: str, value: ArrayLike, components: tuple[str, ...]) -> jax.Array:
    """Return `value` as one vector with these components. If it is traced, only its shape is checked."""
    if not is_traced(value):
        return jnp.asarray(as_vectors(name, value, components, batch=False), float)
    array = jnp.asarray(value, float)
    if array.shape != (len(components),):
        raise ValueError(f"{name} must have shape ({len(components)},), not {array.shape}. For a batch, use jax.vmap.")
    return array


def with_fixed_dtypes(tree: Value) -> Value:
    """Make each leaf an array of floats, booleans or int32. `scan` needs the same dtypes before and after a step."""
    converted: Value = jax.tree.map(_with_fixed_dtype, tree)
    return converted


def _with_fixed_dtype(value: ArrayLike) -> jax.Array:
    array = jnp.asarray(value)
    if array.dtype.kind == "f":
        return array.astype(float)
    if array.dtype.kind == "b":
        return array.astype(bool)
    return array.astype(jnp.int32)
