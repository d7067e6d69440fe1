"""The native vector environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from gym_devilstick._checks import Array, integer, real_array, unknown
from gym_devilstick.envs.resets import check_options, check_seed
from gym_devilstick.envs.streams import MASK
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.viewing import METADATA, Viewer, make_viewer, warn_no_render_mode

MAX_ENVS = 10_000_000
MAX_RENDERED_ENVS = 1024
_NO_LIMIT = 2**31  # above any int32 step counter

Observations = NDArray[np.float32]
Flags = NDArray[np.bool_]
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_BOOL, _INT8 = np.dtype(np.bool_), np.dtype(np.int8)
_NO_ROWS = np.empty((0, 0))

kernels: Any = None


def _load_kernels() -> None:
    """Import numba, which takes longer than all the rest of the package, once a vector env needs it."""
    global kernels
    from gym_devilstick.envs import kernels


def _autoreset_mode(mode: Any) -> AutoresetMode:
    for known in AutoresetMode:
        if mode is known or str(mode).lower().replace("_", "").replace("-", "") == known.value.lower():
            return known
    raise ValueError(unknown("autoreset_mode", mode, [known.value for known in AutoresetMode]))


class DevilStickVectorEnv(VectorEnv[Observations, Any, Any]):
    """Many `DevilStickEnv`s in one compiled loop; `gym.make_vec` builds it.

    For the same seeds and actions it gives what Gymnasium's `SyncVectorEnv` of the single env gives.

    Args:
        num_envs: How many envs, up to 10 million (1024 with a render mode).
        max_episode_steps: The time limit; None or −1 for none.
        autoreset_mode: An `AutoresetMode`, or its value: "NextStep", "SameStep" or "Disabled".
        full_info: Give all of the single env's info, not only `is_success` and `failure`.
        render_mode: As in the single env. `render` returns a tuple, and "human" shows the first env.
        **arguments: Those of `DevilStickEnv`.
    """

    metadata: dict[str, Any] = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _viewers: Sequence[Viewer] = ()  # Gymnasium 1.2 closes an env whose arguments were refused, too

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = 120,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        full_info: bool = False,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        name = "num_envs, with a render_mode," if render_mode else "num_envs"
        self.num_envs = n = integer(name, num_envs, 1, MAX_RENDERED_ENVS if render_mode else MAX_ENVS)
        self._limit = _NO_LIMIT
        if max_episode_steps not in (None, -1):
            self._limit = integer("max_episode_steps", max_episode_steps, 1, _NO_LIMIT - 1)
        if not isinstance(full_info, bool):
            raise ValueError(f"full_info must be True or False, not {full_info!r}.")
        mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": mode}
        self._same_step, self._manual = mode is AutoresetMode.SAME_STEP, mode is AutoresetMode.DISABLED
        self.task = task = Task(arguments)
        self.render_mode = render_mode
        shown = range(1 if render_mode in (None, "human") else n)
        self._viewers = [viewer for _ in shown if (viewer := make_viewer(task, render_mode))]

        self.single_action_space = task._action_space()
        self.single_observation_space = task._observation_space()
        self.action_space = batch_space(self.single_action_space, n)
        self.observation_space = batch_space(self.single_observation_space, n)

        _load_kernels()
        self._full_info = full_info
        self._constants = np.array(task._constants)
        self._cycle = task._settings.impulses_per_cycle
        self._blocks = _aligned(-(-n // kernels.LANES), kernels.BLOCK)
        self._scratch = _aligned(1, kernels.SCRATCH)
        self._details = np.zeros((n if full_info or self._viewers else 0, 6 + len(kernels.DETAILS)))
        self._action_shape, self._observation_shape = (n, 2), (n, 7)
        self._stream_source: np.random.Generator | None = None
        self._blocked = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        _load_kernels()
        vars(self).update(state)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: One seed, of which env i takes seed + i, or a list with a seed or None for each env.
            options: `reset_mask`, booleans that choose the envs; `state`, one start or one for each env.
        """
        chosen = check_options(options, ("state", "reset_mask"))
        mask = self._check_mask(chosen.get("reset_mask"))
        given = self._check_starts(chosen.get("state"), mask)
        seeds, seeded = self._check_seeds(seed)

        if seeded.any():
            self._np_random, self._np_random_seed = seeding.np_random(int(seeds[seeded.argmax()]))
        if self._stream_source is None or (not seeded.any() and self.np_random is not self._stream_source):
            entropy, others = np.random.default_rng() if seeded.any() else self.np_random, np.flatnonzero(~seeded)
            kernels.seed(self._blocks, others, entropy.integers(2**63, size=len(others), dtype=np.uint64))
        self._stream_source = self.np_random
        kernels.seed(self._blocks, np.flatnonzero(seeded & mask), seeds[seeded & mask])

        observations = np.empty(self._observation_shape, _FLOAT32)
        if not mask.all():
            kernels.repeat(self._blocks, self._constants, observations)
        self._restart(mask, given, observations)
        self._blocked = self._manual and bool(self._field("ended").any())
        return observations, self._info(np.zeros_like(mask), np.zeros(self.num_envs, _INT8), mask)

    def _field(self, name: str) -> NDArray[Any]:
        return self._blocks[name].reshape(-1)[: self.num_envs]

    def _check_mask(self, value: Any) -> Flags:
        mask = np.ones(self.num_envs, _BOOL) if value is None else np.asarray(value)
        if mask.dtype != _BOOL or mask.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} values of shape {mask.shape}."
            )
        if self._stream_source is None and not mask.all():
            raise ResetNeeded("The first reset() must reset every env. Leave reset_mask out.")
        return mask

    def _check_starts(self, value: Any, mask: Flags) -> Array:
        if value is None:
            return _NO_ROWS
        states = real_array("The start state", value)
        if states.shape not in ((6,), (self.num_envs, 6)):
            raise ValueError(
                f"The start state must have shape (6,) or ({self.num_envs}, 6), with the columns "
                f"(hx, hy, theta, vx, vy, omega), not {states.shape}."
            )
        used = self.task._check_starts(np.broadcast_to(states, (self.num_envs, 6))[mask], batch=True)
        given = np.zeros((self.num_envs, 9))
        given[mask] = np.column_stack([used, *self.task._locate(used[:, 2])])
        return given

    def _check_seeds(self, seed: Any) -> tuple[NDArray[np.uint64], Flags]:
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

    def _restart(self, mask: Flags, given: Array, observations: Observations) -> None:
        which = mask.nonzero()[0]
        kernels.reset(self._blocks, self._constants, self.task._rows, which, given, observations, self._details)
        if self._viewers:
            self._show(which, np.zeros(self.num_envs, _INT8))

    def step(self, actions: Any) -> tuple[Observations, Array, Flags, Flags, dict[str, Any]]:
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
        n = self.num_envs
        observations, rewards = np.empty(self._observation_shape, _FLOAT32), np.empty(n)
        flags, failures = np.empty((5, n), _BOOL), np.empty(n, _INT8)
        ended = kernels.step(
            self._blocks,
            self._scratch,
            self._constants,
            self.task._rows,
            self._cycle,
            self._limit,
            actions,
            observations,
            rewards,
            flags,
            failures,
            self._details,
        )
        if ended < 0:
            bad = -1 - ended
            raise ValueError(f"The action for env {bad} must be finite, not {actions[bad].tolist()}.")
        if self._viewers:
            self._show(range(n), failures)

        terminated, truncated = flags[0], flags[1]
        if ended and self._same_step:
            info = self._restart_now(terminated | truncated, observations, flags[2], failures)
        elif self._full_info:
            info = self._info(flags[2], failures, flags[3])
        else:
            info = {"is_success": flags[2], "_is_success": flags[3], "failure": failures, "_failure": flags[4]}
        if ended and self._manual:
            self._blocked = True
        return observations, rewards, terminated, truncated, info

    def _check_actions(self, value: Any) -> Array:
        actions = real_array("actions", value)
        if actions.shape != self._action_shape:
            raise ValueError(
                f"actions must have shape {self._action_shape}, an (impulse, offset) for each env, not {actions.shape}."
            )
        return np.array(actions, order="C")

    def _reset_needed(self) -> ResetNeeded:
        if self._stream_source is None:
            return ResetNeeded("Call reset() before step().")
        return ResetNeeded(
            f"Env {self._field('ended').argmax()} has ended and autoreset is disabled. "
            "Call reset(options={'reset_mask': terminated | truncated}) before step()."
        )

    def _restart_now(
        self, done: Flags, observations: Observations, success: Flags, failures: NDArray[np.int8]
    ) -> dict[str, Any]:
        final = {"final_obs": final_observations(observations, done), "final_info": self._info(success, failures, done)}
        self._restart(done, _NO_ROWS, observations)
        info = self._info(success & ~done, np.zeros(len(done), _INT8), done | True)
        return {**info, **final, "_final_obs": done, "_final_info": done.copy()}

    def _info(self, success: Flags, failures: NDArray[np.int8], mask: Flags) -> dict[str, Any]:
        values: dict[str, Any] = {"is_success": success, "failure": failures}
        if self._full_info:
            values |= _named(self._details)
        info = {}
        for key, column in values.items():
            info[key], info[f"_{key}"] = (column.T * mask).T, mask.copy()
        return info

    def _show(self, which: Any, failures: NDArray[np.int8]) -> None:
        steps = self._field("steps")
        for index in which:
            if index < len(self._viewers):
                viewer, info = (self._viewers[index], {**_named(self._details[index]), "failure": failures[index]})
                (viewer.add if steps[index] else viewer.start)(info)

    def render(self) -> Any:
        """Return a tuple with what the single env's `render` returns, for each env."""
        if not self._viewers:
            return warn_no_render_mode()
        frames = tuple(viewer.render() for viewer in self._viewers)
        return None if self.render_mode == "human" else frames

    def close_extras(self, **kwargs: Any) -> None:
        for viewer in self._viewers:
            viewer.close()


def final_observations(observations: Observations, done: Flags) -> NDArray[np.object_]:
    """Return `final_obs` as Gymnasium gives it: a copy of the row of each env that is done, and None for the rest."""
    final = np.empty(len(done), object)
    final[done] = np.fromiter(observations[done], object)
    return final


def _named(details: Array) -> dict[str, Array]:
    return {"state": details[..., :6]} | {key: details[..., 6 + at] for at, key in enumerate(kernels.DETAILS)}


def _aligned(count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return zeroed records that start on a cache line, so that no SIMD load straddles two."""
    memory = np.zeros(count * dtype.itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + count * dtype.itemsize].view(dtype)
