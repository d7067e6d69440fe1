"""The native vector environment."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs import spaces
from gym_devilstick.envs.attributes import ASSIGNABLE, EnvAttributes
from gym_devilstick.envs.recorder import RecordedStep
from gym_devilstick.envs.render_modes import METADATA, make_viewer, warn_no_render_mode
from gym_devilstick.envs.reset_arguments import check_options, check_seed
from gym_devilstick.envs.types import Arguments, Flags, Info, Observations, Seeds
from gym_devilstick.envs.viewer import Viewer
from gym_devilstick.envs.write_through import ReadOnlyDict
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.random_stream import MASK
from gym_devilstick.mdp.state_access import make_info
from gym_devilstick.model.array_ops import tree_leaves, tree_unflatten
from gym_devilstick.registration import MAX_EPISODE_STEPS
from gym_devilstick.utils.validation import Array, as_finite_array, as_real_array, check_integer, unknown_name_message

MAX_ENVS = 10_000_000
MAX_RENDERED_ENVS = 1024
_NO_LIMIT = 2**31  # above any int32 step counter

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_BOOL, _INT8 = np.dtype(np.bool_), np.dtype(np.int8)


def jit_is_disabled() -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "").strip() not in ("", "0")


def _autoreset_mode(mode: object) -> AutoresetMode:
    for known in AutoresetMode:
        if mode is known or str(mode).lower().replace("_", "").replace("-", "") == known.value.lower():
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
        full_info: Give all of the single env's info, not only `is_success` and `failure`.
        render_mode: As in the single env. `render` returns a tuple, and "human" shows the first env.
        world: As in the single env. A parameter may also have a value for each env.
        **arguments: Those of `DevilStickEnv`.
    """

    metadata: Info = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _viewers: Sequence[Viewer] = ()  # Gymnasium 1.2 closes an env whose arguments were refused, too
    _fixed = EnvAttributes._fixed | {"num_envs", "autoreset_mode", "full_info"}  # noqa: SLF001

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = MAX_EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        full_info: bool = False,
        render_mode: str | None = None,
        world: Arguments | None = None,
        **arguments: object,
    ) -> None:
        name = "num_envs, with a render_mode," if render_mode else "num_envs"
        self._size = n = check_integer(name, num_envs, 1, MAX_RENDERED_ENVS if render_mode else MAX_ENVS)
        limit = _NO_LIMIT
        if max_episode_steps not in (None, -1):
            limit = check_integer("max_episode_steps", max_episode_steps, 1, _NO_LIMIT - 1)
        if not isinstance(full_info, bool):
            raise ValueError(f"full_info must be True or False, not {full_info!r}.")
        mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": mode}
        self._same_step, self._manual = mode is AutoresetMode.SAME_STEP, mode is AutoresetMode.DISABLED
        fixed = {"max_episode_steps": max_episode_steps, "autoreset_mode": mode, "full_info": full_info}
        self._describe(arguments, world, num_envs=n, render_mode=render_mode, **fixed)
        shown = range(1 if render_mode in (None, "human") else n)
        self._viewers = [viewer for _ in shown if (viewer := make_viewer(self.task, render_mode))]

        self.single_action_space = spaces.action_space(self._definition)
        self.single_observation_space = spaces.observation_space(self._definition)
        self.action_space = batch_space(self.single_action_space, n)
        self.observation_space = batch_space(self.single_observation_space, n)

        if jit_is_disabled():
            raise ValueError(
                "The compiled vector env cannot run with NUMBA_DISABLE_JIT set. Unset that, or give gym.make_vec "
                "vectorization_mode='sync', which plays the same episodes."
            )
        # numba takes longer to import than all the rest of the package.
        from gym_devilstick.envs.engines.compiled.engine import NumbaEngine

        self._batch = NumbaEngine(self._definition, self._world, n, limit, detailed=full_info or bool(self._viewers))
        self._action_shape = (n, 2)
        self._stream_source: np.random.Generator | None = None
        self._blocked = True

    def _world_changed(self) -> None:
        self._batch.set_world(self._world)

    def _stick(self) -> HiddenParams | None:
        return None if self._stream_source is None else self._batch.sticks

    def _read_state(self) -> Array | None:
        return None if self._stream_source is None else self._batch.states(self._batch.episodes)

    def _write_state(self, value: ArrayLike) -> None:
        before = self._read_state()
        if before is None:
            raise ResetNeeded("No episode is under way. Call reset(), which takes options={'state': ...}.")
        states = as_finite_array("The state", self._one_for_each("The state", value))
        moved = (states != before).any(axis=1)
        # A dropped stick lies outside the limits, and must not stop a push to all the others.
        exempt = self._batch.ended & ~self._definition.within_limits(before)
        self._definition.check_states(states[moved & ~exempt], "The state", batch=True)
        self._batch.place(states)
        for index in np.flatnonzero(moved[: len(self._viewers)]).tolist():
            self._viewers[index].move(states[index])

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each env, as Gymnasium's own vector envs do."""
        value = getattr(self, f"single_{name}" if name in ("observation_space", "action_space") else name)
        if isinstance(value, ReadOnlyDict):
            rows = zip(*(column.tolist() for column in value.values()), strict=True)
            return tuple(ReadOnlyDict(dict(zip(value, row, strict=True))) for row in rows)
        if name in ASSIGNABLE and value is not None:
            return tuple(value if name == "state" else value.tolist())
        return (value,) * self.num_envs

    def set_attr(self, name: str, values: object) -> None:
        """Assign `state` or a world parameter: one value for all envs, or one for each."""
        if name not in (*ASSIGNABLE, *self._fixed, "hidden"):
            raise AttributeError(unknown_name_message("attribute", name, ASSIGNABLE))
        setattr(self, name, values)

    def get_wrapper_attr(self, name: str) -> Any:
        """Return an attribute of the whole batch."""
        return getattr(self, name)

    def set_wrapper_attr(self, name: str, value: object) -> None:
        """The same as `set_attr`."""
        self.set_attr(name, value)

    def reset(self, *, seed: Seeds = None, options: Arguments | None = None) -> tuple[Observations, Info]:
        """Start episodes.

        Args:
            seed: One seed, of which env i takes seed + i, or a list with a seed or None for each env.
            options: `reset_mask`, booleans that choose the envs; `state`, one start or one for each env.
        """
        chosen = check_options(options, ("state", "reset_mask"))
        mask = self._check_mask(chosen.get("reset_mask"))
        starts = None
        if (given := chosen.get("state")) is not None:
            starts = self._definition.check_states(self._one_for_each("The start state", given)[mask], batch=True)
        seeds, seeded = self._check_seeds(seed)

        if seeded.any():
            self._np_random, self._np_random_seed = seeding.np_random(int(seeds[seeded.argmax()]))
        if self._stream_source is None or (not seeded.any() and self.np_random is not self._stream_source):
            entropy, others = np.random.default_rng() if seeded.any() else self.np_random, np.flatnonzero(~seeded)
            self._batch.seed(others, entropy.integers(2**63, size=len(others), dtype=np.uint64))
        self._stream_source = self.np_random
        self._batch.seed(np.flatnonzero(seeded & mask), seeds[seeded & mask])

        observations = self._restart(mask, starts)
        self._blocked = self._manual and bool(self._batch.ended.any())
        return observations, self._info(np.zeros_like(mask), np.zeros(self.num_envs, _INT8), mask)

    def _check_mask(self, value: object) -> Flags:
        mask = np.ones(self.num_envs, _BOOL) if value is None else np.asarray(value)
        if mask.dtype != _BOOL or mask.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} values of shape {mask.shape}."
            )
        if self._stream_source is None and not mask.all():
            raise ResetNeeded("The first reset() must reset every env. Leave reset_mask out.")
        return np.array(mask)

    def _one_for_each(self, name: str, value: object) -> Array:
        states = as_real_array(name, value)
        if states.shape not in ((6,), (self.num_envs, 6)):
            raise ValueError(
                f"{name} must have shape (6,) or ({self.num_envs}, 6), with the columns "
                f"(hx, hy, theta, vx, vy, omega), not {states.shape}."
            )
        return np.broadcast_to(states, (self.num_envs, 6))

    def _check_seeds(self, seed: object) -> tuple[NDArray[np.uint64], Flags]:
        """Return each env's seed, and whether it has one."""
        n = self.num_envs
        if not isinstance(seed, list | tuple | range | np.ndarray):
            first = check_seed(seed)
            return np.arange(n, dtype=np.uint64) + np.uint64((first or 0) & MASK), np.full(n, first is not None)
        if len(seed) != n:
            raise ValueError(f"A list of seeds must have one for each of the {n} envs, not {len(seed)}.")
        seeds = [check_seed(each) for each in seed]
        keys = np.array([(each or 0) & MASK for each in seeds], np.uint64)
        return keys, np.array([each is not None for each in seeds])

    def _restart(self, mask: Flags, starts: Array | None = None) -> Observations:
        observations = self._batch.restart(mask, starts)
        if self._viewers:
            self._show(mask)
        return observations

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Flags, Flags, Info]:
        """Apply one impulse in each env."""
        if not (
            type(actions) is np.ndarray
            and actions.shape == self._action_shape
            and (actions.dtype is _FLOAT32 or actions.dtype is _FLOAT64)
            and actions.flags.carray
        ):
            actions = self._check_actions(actions)
        if self._blocked:
            raise self._reset_needed()
        ended, observations, rewards, flags, failures = self._batch.step(actions)
        if self._viewers:
            self._show(np.ones(self.num_envs, _BOOL))

        terminated, truncated = flags[0], flags[1]
        if ended and self._same_step:
            observations, info = self._restart_now(terminated | truncated, observations, flags[2], failures)
        elif self.full_info:
            info = self._info(flags[2], failures, flags[3])
        else:
            info = {"is_success": flags[2], "_is_success": flags[3], "failure": failures, "_failure": flags[4]}
        if ended and self._manual:
            self._blocked = True
        return observations, rewards, terminated, truncated, info

    def _check_actions(self, value: object) -> Array:
        actions = as_real_array("actions", value)
        if actions.shape != self._action_shape:
            raise ValueError(
                f"actions must have shape {self._action_shape}, an (impulse, offset) for each env, not {actions.shape}."
            )
        return np.array(actions, order="C")

    def _reset_needed(self) -> ResetNeeded:
        if self._stream_source is None:
            return ResetNeeded("Call reset() before step().")
        return ResetNeeded(
            f"Env {self._batch.ended.argmax()} has ended and autoreset is disabled. "
            "Call reset(options={'reset_mask': terminated | truncated}) before step()."
        )

    def _restart_now(
        self, done: Flags, observations: Observations, success: Flags, failures: NDArray[np.int8]
    ) -> tuple[Observations, Info]:
        final = {"final_obs": final_observations(observations, done), "final_info": self._info(success, failures, done)}
        observations = self._restart(done)
        info = self._info(success & ~done, np.zeros(len(done), _INT8), done | True)
        return observations, {**info, **final, "_final_obs": done, "_final_info": done.copy()}

    def _info(self, success: Flags, failures: NDArray[np.int8], mask: Flags) -> Info:
        values: Info = {}
        if self.full_info:
            episodes = self._batch.episodes
            values = {"state": self._batch.states(episodes), **make_info(episodes, self._batch.outcomes)}
        values |= {"is_success": success, "failure": failures}
        info = {}
        for key, column in values.items():
            info[key], info[f"_{key}"] = (column.T * mask).T, mask.copy()
        return info

    def _show(self, chosen: Flags) -> None:
        batch, episodes = self._batch, self._batch.episodes
        like, steps = RecordedStep(batch.states(episodes), episodes.time, self.gravity, batch.outcomes), batch.steps
        for index in np.flatnonzero(chosen[: len(self._viewers)]).tolist():
            viewer, moment = (
                self._viewers[index],
                tree_unflatten(like, (np.array(part)[index] for part in tree_leaves(like))),
            )
            (viewer.add if steps[index] else viewer.start)(moment)

    def render(self) -> Any:
        """Return a tuple with what the single env's `render` returns, for each env."""
        if not self._viewers:
            return warn_no_render_mode()
        frames = tuple(viewer.render() for viewer in self._viewers)
        return None if self.render_mode == "human" else frames

    def close_extras(self, **kwargs: object) -> None:
        for viewer in self._viewers:
            viewer.close()


def final_observations(observations: Observations, done: Flags) -> NDArray[np.object_]:
    """Return `final_obs` as Gymnasium gives it: a copy of the row of each env that is done, and None for the rest."""
    final = np.empty(len(done), object)
    final[done] = np.fromiter(observations[done], object)
    return final
