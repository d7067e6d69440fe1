"""`OrbitRelative` and `History` for the compiled vector env: numba's loops around the same formulas."""

from __future__ import annotations

import hashlib
import inspect
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from numba.extending import overload

from gym_devilstick.baselines import prediction_model
from gym_devilstick.baselines.policy import Memory
from gym_devilstick.baselines.prediction_model import Batch, nearest_row
from gym_devilstick.envs.compiled.simd import OPTIONS, Typed, compile_kernel, inline, load, store
from gym_devilstick.mdp.target import TARGET_GOAL, aim_at_rows, aim_of_goal
from gym_devilstick.model.array_ops import clip, tree_leaves
from gym_devilstick.model.dvhc import cos_and_sin
from gym_devilstick.transforms import HistoryTransform, OrbitTransform, Transform, orbit_error
from gym_devilstick.transforms.orbit_error import ERROR_SIZE, Hit, hit_after_delay, hit_of

_MODULES = (prediction_model, orbit_error)
for _module in _MODULES:
    for _name, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__ and _function is not orbit_error.exp:
            inline(_function, fastmath={"contract"})


def _exp(value: float) -> float:
    """For |value| ≤ 4, this is right to 1e-11. A call of the C library would keep a loop from using SIMD."""
    x = value * (1 / 32)
    root = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))))))
    for _ in range(5):
        root *= root
    return root


_INLINE = {**OPTIONS, "forceinline": True, "fastmath": {"contract"}}
overload(orbit_error.exp, jit_options=_INLINE, strict=False)(lambda value: _exp)
overload(cos_and_sin, jit_options=_INLINE, strict=False)(lambda angle: lambda angle: (np.cos(angle), np.sin(angle)))

_CONSTANTS = orbit_error.Constants._make([*[0.0] * 7, False, prediction_model.Limits._make([0.0] * 6)])
_STICK = (0.0,) * ERROR_SIZE
_TARGET = (0.0,) * len(TARGET_GOAL)
_HIT = Hit(0.0, 0.0, 0.0, 0.0, 0.0)
_HIT_SIZE = len(_HIT)
_LIMIT: Typed = np.float32(orbit_error.ERROR_LIMIT)
_FLOAT32 = np.dtype(np.float32)


def _compile(function: Callable[..., int], *variant: object) -> Callable[..., int]:
    files = [Path(__file__), *(Path(inspect.getfile(module)) for module in _MODULES)]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return compile_kernel(function, "_".join(map(str, (*variant, digest[:16]))))


@cache
def _observe_kernel(goal_size: int, shows_target: bool, delay: int) -> Callable[..., int]:
    width = ERROR_SIZE + goal_size
    seen_width = ERROR_SIZE + orbit_error.TARGET_SIZE if shows_target else width

    def observe(
        numbers: Typed, rows: Typed, first_rows: Typed, observations: Typed, counts: Typed, seen: Typed, hits: Typed
    ) -> int:
        """Write what the agent sees and the hits. Return whether all observations are plain."""
        if observations.shape[1] != width:
            return 0
        constants, size = load(_CONSTANTS, numbers, 0), len(seen)
        observations, seen, hits = observations.reshape(-1), seen.reshape(-1), hits.reshape(-1)
        table = rows.reshape(-1)
        are_plain: Typed = True
        for env in range(size):
            hx, hy, cos, sin, vx, vy, spin = load(_STICK, observations, width * env)
            are_plain &= orbit_error.looks_plain(cos, sin)
            if shows_target:
                goal = load(_TARGET, observations, width * env + ERROR_SIZE)
                aim = aim_of_goal(constants, goal, cos, sin)
                store(seen, seen_width * env + ERROR_SIZE, orbit_error.target_features(constants, goal, cos, sin))
                hit = hit_of(aim, spin)
            else:
                command = 0
                for index in range(goal_size):
                    flag = load(0.0, observations, width * env + ERROR_SIZE + index)
                    store(seen, width * env + ERROR_SIZE + index, flag)
                    command = index if flag > 0.5 else command
                row = nearest_row(rows, first_rows[command], first_rows[command + 1], cos, sin)
                aim = aim_at_rows(table, row, cos, sin)
                hit = hit_after_delay(table, row, counts[env, 0], delay) if delay else hit_of(aim, spin)
            store(seen, seen_width * env, orbit_error.error_features(constants, (hx, hy, vx, vy, spin), cos, sin, aim))
            store(hits, _HIT_SIZE * env, hit)
        for index in range(len(seen)):
            seen[index] = min(max(seen[index], -_LIMIT), _LIMIT)
        return int(are_plain)

    return _compile(observe, goal_size, shows_target, delay)


@cache
def _act_kernel(asks_for_spin: bool) -> Callable[..., int]:
    inner_action = orbit_error.action_for_spin if asks_for_spin else orbit_error.corrected_action

    def act(numbers: Typed, scale: float, hits: Typed, actions: Typed, inner_actions: Typed) -> int:
        constants = load(_CONSTANTS, numbers, 0)
        size = len(actions)
        hits, actions, inner_actions = hits.reshape(-1), actions.reshape(-1), inner_actions.reshape(-1)
        for env in range(size):
            hit = load(_HIT, hits, _HIT_SIZE * env)
            first, second = load((0.0, 0.0), actions, 2 * env)
            impulse, offset = inner_action(constants, hit, (first, second), scale)
            impulse = impulse if abs(first) < math.inf else first
            offset = offset if abs(second) < math.inf else second
            store(inner_actions, 2 * env, (impulse, offset))
        return 0

    return _compile(act, asks_for_spin)


class _CompiledOrbitError:
    def __init__(self, transform: OrbitTransform) -> None:
        task = transform.task
        # With unsigned rows, numba need not check for negative indices.
        self._task = np.array(tree_leaves(transform.constants)), task.table, task.target.first_rows.astype(np.uint64)
        self._scale = transform.scale
        self._observe_variant = (len(task.goal_names), task.settings.shows_target, transform.delay)
        self._asks_for_spin = transform.asks_for_spin
        self._seen_width = transform.observation_space.shape[0]

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        size = len(observations)
        seen, hits = np.empty((size, self._seen_width), _FLOAT32), np.empty((size, _HIT_SIZE))
        observations = np.ascontiguousarray(observations, _FLOAT32)
        # Without a delay, the kernel does not read the last array of the memory.
        if not _observe_kernel(*self._observe_variant)(*self._task, observations, memory[-1], seen, hits):
            raise ValueError(orbit_error.ALREADY_CHANGED)
        return seen, (hits,) if len(memory) == 1 else (hits, memory[1] + 1.0)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        actions, inner_actions = np.ascontiguousarray(actions), np.empty(actions.shape, _FLOAT32)
        _act_kernel(self._asks_for_spin)(self._task[0], self._scale, memory[0], actions, inner_actions)
        return inner_actions, memory


@cache
def _history_kernel(width: int, action_size: int) -> Callable[..., int]:
    def extend(limits: Typed, observations: Typed, actions: Typed, last_seen: Typed, seen: Typed, kept: Typed) -> int:
        if observations.shape != (len(seen), width):
            return 0
        # One long copy shifts all rows at once. What spills into the next row is then overwritten.
        flat, source, kept = seen.reshape(-1), last_seen.reshape(-1), kept.reshape(-1)
        shifted = flat[width + action_size :]
        for index in range(len(shifted)):
            shifted[index] = source[index]
        for env in range(len(seen)):
            for index in range(width):
                seen[env, index] = observations[env, index]
            for index in range(action_size):
                seen[env, width + index] = clip(actions[env, index], limits[0, index], limits[1, index])
        for index in range(len(flat)):  # on some processors, NumPy's copy can take ten times as long
            kept[index] = flat[index]
        return 1

    return _compile(extend, width, action_size)


class _CompiledHistory:
    """It clips the last action only when it observes. So the action space must include 0, which starts an episode."""

    def __init__(self, transform: HistoryTransform) -> None:
        self._variant = (transform.inner_width, transform.memory_widths[1])
        self._limits = np.array([transform.action_space.low, transform.action_space.high], _FLOAT32)

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        last_seen, actions = memory
        seen: Batch = np.empty(last_seen.shape, _FLOAT32)
        kept: Batch = np.empty(last_seen.shape, _FLOAT32)
        if not _history_kernel(*self._variant)(self._limits, observations, actions, last_seen, seen, kept):
            raise ValueError(f"The env's observations have the shape {observations.shape}, which is not their space's.")
        return seen, (kept, actions)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        return actions, (memory[0], actions.copy())


def compiled_version(transform: Transform) -> _CompiledHistory | _CompiledOrbitError | None:
    """Return a quicker `observe` and `act`, if there are any. That `act` passes on actions that are not finite."""
    if isinstance(transform, HistoryTransform):
        space = transform.action_space
        return _CompiledHistory(transform) if np.all((space.low <= 0) & (space.high >= 0)) else None
    return _CompiledOrbitError(transform) if isinstance(transform, OrbitTransform) and not transform.filter else None
