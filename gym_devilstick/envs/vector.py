"""The native vector environment."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs.attributes import ASSIGNABLE, NO_EPISODE, EnvAttributes, make_info
from gym_devilstick.envs.input_checks import (
    check_commands,
    check_options,
    check_seeds,
    check_states,
    to_stick_state,
    within_limits,
)
from gym_devilstick.envs.recorder import RecordedStep, Viewer
from gym_devilstick.envs.single import METADATA, make_viewer, own_metadata, warn_no_render_mode
from gym_devilstick.envs.types import Arguments, Flags, Info, Observations, Seeds
from gym_devilstick.envs.write_through import ReadOnlyDict
from gym_devilstick.mdp.state import EnvState, StickState
from gym_devilstick.mdp.target import NO_REQUEST
from gym_devilstick.model.array_ops import tree_leaves, tree_unflatten
from gym_devilstick.registration import MAX_EPISODE_STEPS
from gym_devilstick.utils.validation import (
    Array,
    as_finite_array,
    as_real_array,
    check_flag,
    check_integer,
    unknown_name_message,
)

MAX_ENVS = 10_000_000
MAX_RENDERED_ENVS = 1024
MAX_THREADS = 1024
_NO_LIMIT = 2**31  # above any int32 step counter
_FLOAT32 = np.dtype(np.float32)
_FLOAT64 = np.dtype(np.float64)


def jit_is_disabled() -> bool:
    from numba import config  # it takes longer to import than all the rest of the package

    return bool(config.DISABLE_JIT)


def parse_autoreset_mode(mode: object) -> AutoresetMode:
    spelling = str(mode).lower().replace("_", "").replace("-", "")
    for known in AutoresetMode:
        if mode is known or spelling == known.value.lower():
            return known
    raise ValueError(unknown_name_message("autoreset_mode", mode, [known.value for known in AutoresetMode]))


class DevilStickVectorEnv(EnvAttributes, VectorEnv[Observations, ArrayLike, Any]):
    """Many `DevilStickEnv`s in one compiled loop; `gym.make_vec` builds it.

    For the same seeds and actions it gives what Gymnasium's `SyncVectorEnv` of the single env gives. It has the
    single env's attributes too, with a value for each env.

    Args:
        num_envs: How many envs, up to 10 million (1024 with a render mode).
        max_episode_steps: The time limit; None or −1 for none.
        autoreset_mode: An `AutoresetMode`, or its value: "NextStep", "SameStep" or "Disabled".
        full_info: Give all of the single env's info, not only `is_success`, `failure` and a routine's `command`.
        render_mode: As in the single env. `render` returns a tuple, and "human" shows the first env.
        world: As in the single env. A parameter may also have a value for each env.
        num_threads: The most threads that a step may use. A small batch uses fewer. The results are the same.
        **arguments: Those of `DevilStickEnv`.
    """

    metadata: Info = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _viewers: Sequence[Viewer] = ()  # Gymnasium 1.2 closes an env whose arguments were refused, too
    _fixed_names = EnvAttributes._fixed_names | {"num_envs", "autoreset_mode", "full_info", "num_threads"}  # noqa: SLF001

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = MAX_EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        full_info: bool = False,
        render_mode: str | None = None,
        world: Arguments | None = None,
        num_threads: int = 1,
        **arguments: object,
    ) -> None:
        num_envs = check_integer("num_envs", num_envs, 1, MAX_ENVS)
        time_limit = _NO_LIMIT
        if max_episode_steps not in (None, -1):
            time_limit = check_integer("max_episode_steps", max_episode_steps, 1, _NO_LIMIT - 1)
        mode = parse_autoreset_mode(autoreset_mode)
        self._resets_in_same_step = mode is AutoresetMode.SAME_STEP
        self._user_resets = mode is AutoresetMode.DISABLED
        self._batch_size = num_envs
        self._init_attributes(
            arguments,
            world,
            num_envs=num_envs,
            render_mode=render_mode,
            max_episode_steps=max_episode_steps,
            autoreset_mode=mode,
            full_info=check_flag("full_info", full_info),
            num_threads=check_integer("num_threads", num_threads, 1, MAX_THREADS),
        )
        self.metadata = own_metadata(self.metadata, self.task, render_mode) | {"autoreset_mode": mode}
        if render_mode is not None:
            check_integer("num_envs, with a render_mode,", num_envs, 1, MAX_RENDERED_ENVS)
            shown = 1 if render_mode == "human" else num_envs
            self._viewers = [make_viewer(self.task, render_mode) for _ in range(shown)]

        self.single_action_space = copy.deepcopy(self.task.action_space)
        self.single_observation_space = copy.deepcopy(self.task.observation_space)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

        if jit_is_disabled():
            raise ValueError(
                "The compiled vector env cannot run while numba's DISABLE_JIT is set. Unset that, or give gym.make_vec "
                "vectorization_mode='sync', which plays the same episodes."
            )
        from gym_devilstick.envs.compiled.engine import NumbaEngine

        keeps_results = self.full_info or bool(self._viewers)
        self._engine = NumbaEngine(self.task, self._world, num_envs, time_limit, self.num_threads, keeps_results)
        self._has_commands = self.task.routine is not None
        self._no_commands = np.full(num_envs, NO_REQUEST)
        self._action_shape = (num_envs, 2)
        self._needs_reset = True

    @property
    def _has_started(self) -> bool:
        return self._seeded_from is not None

    def reset(self, *, seed: Seeds = None, options: Arguments | None = None) -> tuple[Observations, Info]:
        """Start episodes.

        Args:
            seed: One seed, of which env i takes seed + i, or a list with a seed or None for each env.
            options: `reset_mask`, booleans that choose the envs; `state`, and a routine's first `command`, each for
                all envs or with one for each env.
        """
        options = check_options(options, ("state", "command", "reset_mask"))
        mask = np.ones(self.num_envs, bool) if options.get("reset_mask") is None else np.array(options["reset_mask"])
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} of shape {mask.shape}.")
        if not self._has_started and not mask.all():
            raise ResetNeeded("The first reset() must reset every env. Leave reset_mask out.")
        commands, starts = self._no_commands.copy(), None
        if options.get("command") is not None:
            commands[:] = check_commands(self.task, options["command"], self.num_envs)
        if options.get("state") is not None:
            given = self._broadcast_states("The start state", options["state"])
            starts = check_states(self.task, "The start state", given[mask], commands[mask], batch=True)
        self._seed(seed, mask)

        observations = self._reset_envs(mask, commands, starts)
        self._needs_reset = self._user_resets and bool(self._engine.ended.any())
        return observations, self._info(np.zeros_like(mask), np.zeros(self.num_envs, np.int8), mask)

    def _seed(self, seed: Seeds, mask: Flags) -> None:
        seeds, has_seed = check_seeds(seed, self.num_envs)
        # An env without a seed keeps its stream, unless `np_random` has never been used, or the user has replaced it.
        if not has_seed.all() and self.np_random is not self._seeded_from:
            self._engine.seed(~has_seed, self.np_random.integers(2**63, size=(~has_seed).sum(), dtype=np.uint64))
        if has_seed.any():
            self._np_random, self._np_random_seed = seeding.np_random(int(seeds[has_seed][0]))
        self._seeded_from = self.np_random
        self._engine.seed(has_seed & mask, seeds[has_seed & mask])

    def _broadcast_states(self, name: str, value: object) -> Array:
        states = as_real_array(name, value)
        if states.shape not in ((6,), (self.num_envs, 6)):
            raise ValueError(f"{name} must have shape (6,) or ({self.num_envs}, 6), not {states.shape}.")
        return np.broadcast_to(states, (self.num_envs, 6))

    def _reset_envs(self, mask: Flags, commands: NDArray[np.int64], starts: StickState | None) -> Observations:
        observations = self._engine.reset(mask, commands, starts)
        if self._viewers:
            self._update_viewers(mask)
        return observations

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Flags, Flags, Info]:
        """Apply one impulse in each env."""
        kernel_takes_them = (
            type(actions) is np.ndarray
            and actions.shape == self._action_shape
            and actions.dtype in (_FLOAT32, _FLOAT64)
            and actions.flags.carray
        )
        if not kernel_takes_them:
            actions = self._convert_actions(actions)
        if self._needs_reset:
            advice = f"Env {self._engine.ended.argmax()} has ended. Reset it, with the option 'reset_mask'."
            raise ResetNeeded(advice if self._has_started else "Call reset() before step().")
        ended_count, observations, rewards, flags, failures = self._engine.step(actions)  # type: ignore[arg-type]
        if self._viewers:
            self._update_viewers(np.ones(self.num_envs, bool))

        # Unpacking the rows would take three times as long.
        terminated = flags[0]
        truncated = flags[1]
        success = flags[2]
        if ended_count and self._resets_in_same_step:
            observations, info = self._reset_in_same_step(terminated | truncated, observations, success, failures)
        elif self.full_info or self._has_commands:
            info = self._info(success, failures, flags[3])
        else:
            info = {"is_success": success, "_is_success": flags[3], "failure": failures, "_failure": flags[4]}
        if ended_count and self._user_resets:
            self._needs_reset = True
        return observations, rewards, terminated, truncated, info

    def _convert_actions(self, value: object) -> Array:
        actions = as_real_array("actions", value)
        if actions.shape != self._action_shape:
            raise ValueError(f"actions must have shape {self._action_shape}, an (I, r) each, not {actions.shape}.")
        return np.array(actions, order="C")

    def _reset_in_same_step(
        self, done: Flags, observations: Observations, success: Flags, failures: NDArray[np.int8]
    ) -> tuple[Observations, Info]:
        final_obs = np.full(self.num_envs, None)
        final_obs[done] = np.fromiter(observations[done], object)
        final_info = self._info(success, failures, done)
        observations = self._reset_envs(done, self._no_commands, None)
        info = self._info(success & ~done, np.zeros_like(failures), np.ones_like(done))
        info |= {"final_obs": final_obs, "_final_obs": done, "final_info": final_info, "_final_info": done.copy()}
        return observations, info

    def _info(self, success: Flags, failures: NDArray[np.int8], mask: Flags) -> Info:
        """Return the info in Gymnasium's form: each key has zeros outside the mask, and the mask under `_key`."""
        values: Info = {}
        if self.full_info:
            env_states = self._engine.env_states
            values = make_info(self.task.params, self._true_state(env_states), env_states, self._engine.results)
        values |= {"is_success": success, "failure": failures}
        if self._has_commands:
            values["command"] = self._engine.commands
        info = {}
        for key, column in values.items():
            info[key] = (column.T * mask).T
            info[f"_{key}"] = mask.copy()
        return info

    def _on_world_change(self) -> None:
        self._engine.set_world(self._world)

    def _get_episode(self) -> EnvState | None:
        return self._engine.env_states if self._has_started else None

    def _set_episode(self, episode: EnvState) -> None:
        self._engine.env_states = episode

    def _set_state(self, value: ArrayLike) -> None:
        if not self._has_started:
            raise ResetNeeded(NO_EPISODE)
        episode, commands = self._engine.env_states, self._engine.commands
        before = self._true_state(episode)
        states = as_finite_array("The state", self._broadcast_states("The state", value))
        is_moved = (states != before).any(axis=1)
        # A dropped stick lies outside the limits, and must not stop a push to all the others.
        is_dropped = self._engine.ended & ~within_limits(self.task, before)
        checked = is_moved & ~is_dropped
        check_states(self.task, "The state", states[checked], commands[checked], batch=True)
        self._move_stick(episode, to_stick_state(self.task, states, commands))
        for viewer, state, moved in zip(self._viewers, states, is_moved, strict=False):
            if moved:
                viewer.move(state)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of each env, or read an attribute of each, as Gymnasium's own vector envs do.

        The methods are `render`, `close`, `get_wrapper_attr`, `set_wrapper_attr` and `has_wrapper_attr`.
        """
        member = getattr(self, name)
        if not callable(member):
            return self.get_attr(name)
        if name == "get_wrapper_attr":
            return self.get_attr(*args, **kwargs)
        if name == "render":
            return self.render() or (None,) * self.num_envs
        if name in ("close", "has_wrapper_attr", "set_wrapper_attr"):
            return (member(*args, **kwargs),) * self.num_envs
        raise AttributeError(f"{name!r} cannot be called on each env. For that, give vectorization_mode='sync'.")

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each env, as Gymnasium's own vector envs do."""
        if name in ("observation_space", "action_space"):
            name = f"single_{name}"
        value = getattr(self, name)
        if isinstance(value, ReadOnlyDict):
            rows = zip(*(column.tolist() for column in value.values()), strict=True)
            return tuple(ReadOnlyDict(dict(zip(value, row, strict=True))) for row in rows)
        if name in ASSIGNABLE and value is not None:
            return tuple(value if name == "state" else value.tolist())
        return (value,) * self.num_envs

    def set_attr(self, name: str, values: object) -> None:
        """Assign `state`, `command` or a world parameter: one value for all envs, or one for each."""
        if name not in (*ASSIGNABLE, *self._fixed_names, "hidden"):
            raise AttributeError(unknown_name_message("attribute", name, ASSIGNABLE))
        setattr(self, name, values)

    def has_wrapper_attr(self, name: str) -> bool:
        """Return whether the batch has this attribute."""
        return hasattr(self, name)

    def get_wrapper_attr(self, name: str) -> Any:
        """Return an attribute of the whole batch."""
        return getattr(self, name)

    def set_wrapper_attr(self, name: str, value: object) -> bool:
        """The same as `set_attr`."""
        self.set_attr(name, value)
        return True

    def _update_viewers(self, mask: Flags) -> None:
        engine, episode = self._engine, self._engine.env_states
        batch = RecordedStep(self._true_state(episode), episode.time, self.gravity, engine.results, engine.commands)
        columns = [np.array(column) for column in tree_leaves(batch)]
        is_under_way = engine.is_under_way
        for index in np.flatnonzero(mask[: len(self._viewers)]).tolist():
            record = self._viewers[index].add if is_under_way[index] else self._viewers[index].start
            record(tree_unflatten(batch, (column[index] for column in columns)))

    def render(self) -> Any:
        """Return a tuple with what the single env's `render` returns, for each env."""
        if not self._viewers:
            return warn_no_render_mode()
        frames = tuple(viewer.render() for viewer in self._viewers)
        return None if self.render_mode == "human" else frames

    def close_extras(self, **kwargs: object) -> None:
        for viewer in self._viewers:
            viewer.close()


def assign_to_some(envs: DevilStickVectorEnv, name: str, indices: Sequence[int], values: Sequence[object]) -> None:
    """Assign one of `ASSIGNABLE` in some envs of a batch, and leave the others as they are."""
    # To assign an env's present command would be a request too, which begins that command anew.
    all_values = [None] * envs.num_envs if name == "command" else list(envs.get_attr(name))
    for index, value in zip(indices, values, strict=True):
        all_values[index] = value
    envs.set_attr(name, all_values)
