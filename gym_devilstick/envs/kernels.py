"""The vector env's compiled loops, over the same rules as the single env.

Envs are kept in blocks, one array for each field. The fields of a block lie at fixed offsets, so the compiler
can see that they do not overlap and uses SIMD; and a block stays in the cache between the short loops that
work on it. Table look-ups, random draws and resets have loops of their own, which keeps the others free of
branches.
"""

from __future__ import annotations

import hashlib
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple

from gym_devilstick.envs import rules, streams
from gym_devilstick.envs.rules import Constants
from gym_devilstick.model import constraint, dynamics

LANES = 512
_FLOATS = ("hx", "hy", "vx", "vy", "spin", "cos", "sin", "lead_cos", "lead_sin", "mass", "inertia")
BLOCK = np.dtype(
    [(name, np.float64, LANES) for name in _FLOATS]
    + [(name, np.int32, LANES) for name in ("row", "steps", "streak")]
    + [("ended", np.uint8, LANES), ("first_angle", np.float64, LANES)]
    + [("stream", np.uint64, LANES), ("sensor_stream", np.uint64, LANES)]
)
_WORK = ("impulse", "offset", "flight_time", "squared", "row_cos", "row_sin", "row_spin")
SCRATCH = np.dtype(
    [(name, np.float64, LANES) for name in _WORK] + [("failure", np.int32, LANES), ("waiting", np.uint32, LANES)]
)

# Rows of the flags that a step returns, and columns of the details, after the six of the state.
TERMINATED, TRUNCATED, SUCCESS, SUCCESS_MASK, FAILURE_MASK = range(5)
DETAILS = ("time", "flight_time", "impulse", "offset", "orbit_distance")
_TIME, _FLIGHT_TIME, _IMPULSE, _OFFSET, _DISTANCE = range(6, 11)
_SIZE = len(Constants._fields)

# Nothing here allocates, so reference counting (`_nrt`), which costs an atomic operation a view, can be off.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_inline: Callable[[Any], Any] = register_jitable(forceinline=True, **_OPTIONS)

for _function in (
    *(dynamics.kick, dynamics.fly, constraint.rotate, constraint.constrained),
    *(
        member
        for module in (rules, streams)
        for member in vars(module).values()
        if inspect.isfunction(member) and member.__module__ == module.__name__
    ),
):
    _inline(_function)


@_inline
def _motion(b: Any, i: int) -> rules.Motion:
    return b.hx[i], b.hy[i], b.vx[i], b.vy[i], b.spin[i]


@_inline
def _observe(c: Constants, b: Any, i: int, motion: rules.Motion, obs: Any, at: int) -> None:
    hx, hy, vx, vy, spin = rules.clipped(c, motion)
    at = np.uint64(7 * at)  # type: ignore[assignment]  # unsigned, so numba adds no test for negative indices
    for column, value in enumerate((hx, hy, b.cos[i], b.sin[i], vx, vy, spin)):
        obs[at + np.uint64(column)] = value


@_inline
def _sense(c: Constants, b: Any, i: int, obs: Any, at: int) -> None:
    """Observe with fresh sensor noise, and note where in the stream it came from, so that it can be repeated."""
    motion = _motion(b, i)
    if rules.is_blurred(c):
        b.sensor_stream[i] = b.stream[i]
        b.stream[i], motion = rules.blur(c, b.stream[i], motion)
    _observe(c, b, i, motion, obs, at)


@_inline
def _describe(b: Any, i: int, angle: float, squared: float, details: Any) -> None:
    details[0], details[1], details[2] = b.hx[i], b.hy[i], angle
    details[3], details[4], details[5] = b.vx[i], b.vy[i], b.spin[i]
    details[_DISTANCE] = math.sqrt(squared)


@_inline
def _start(c: Constants, rows: Any, b: Any, i: int, at: int, given: Any, obs: Any, details: Any) -> None:
    """Begin an episode in lane `i`, from row `at` of `given` (state, orbit row, lead) if that has rows."""
    stream, b.mass[i], b.inertia[i] = rules.draw_stick(c, b.stream[i])
    if len(given):
        g = given[at]
        motion, row, angle, lead_cos, lead_sin = (g[0], g[1], g[3], g[4], g[5]), int(g[6]), g[2], g[7], g[8]
    else:
        stream, row, motion = rules.draw_start(c, stream, rows)
        angle, lead_cos, lead_sin = row * c.step_angle, 1.0, 0.0
    b.hx[i], b.hy[i], b.vx[i], b.vy[i], b.spin[i] = motion
    b.row[i], b.first_angle[i], b.lead_cos[i], b.lead_sin[i] = row, angle, lead_cos, lead_sin
    b.cos[i], b.sin[i], target = rules.aim(c, (rows[row, 0], rows[row, 1], rows[row, 2]), lead_cos, lead_sin)
    b.steps[i], b.streak[i], b.ended[i] = 0, 0, False
    if len(details):
        _describe(b, i, angle, rules.distance_squared(c, motion, target), details[at])
        for column in (_TIME, _FLIGHT_TIME, _IMPULSE, _OFFSET):
            details[at, column] = 0.0
    b.stream[i] = stream
    _sense(c, b, i, obs, at)


@_inline
def _first_bad_action(blocks: Any, actions: Any) -> int:
    """Return the first env with a non-finite action that it would use, or −1."""
    finite = True
    for index in range(len(actions)):  # iterating the array itself would compile to slow gathers
        finite &= abs(actions[index]) < math.inf
    if not finite:
        for index in range(len(actions)):
            at = index // 2
            if not abs(actions[index]) < math.inf and not blocks[at // LANES].ended[at % LANES]:
                return at
    return -1


@_inline
def _act(c: Constants, rows: Any, b: Any, s: Any, size: int, actions: Any) -> None:
    """Apply one block's actions and fly."""
    for i in range(size):
        s.impulse[i], s.offset[i] = rules.command(c, actions[2 * i], actions[2 * i + 1])
    if rules.is_shaky(c):
        for i in range(size):
            if not b.ended[i]:
                b.stream[i], s.impulse[i], s.offset[i] = rules.shake(c, b.stream[i], s.impulse[i], s.offset[i])
    period = len(rows)
    for i in range(size):
        motion, s.flight_time[i], failure = rules.advance(
            c, _motion(b, i), b.cos[i], b.sin[i], s.impulse[i], s.offset[i], b.mass[i], b.inertia[i]
        )
        b.hx[i], b.hy[i], b.vx[i], b.vy[i], b.spin[i] = motion
        s.failure[i] = failure
        row = b.row[i] + (failure != rules.STALLED)
        b.row[i] = row if row < period else 0


@_inline
def _judge(c: Constants, rows: Any, b: Any, s: Any, size: int, rewards: Any) -> None:
    """Measure one block against the orbit."""
    for i in range(size):
        row = np.uint32(b.row[i])
        s.row_cos[i], s.row_sin[i], s.row_spin[i] = rows[row, 0], rows[row, 1], rows[row, 2]
    for i in range(size):
        b.cos[i], b.sin[i], target = rules.aim(
            c, (s.row_cos[i], s.row_sin[i], s.row_spin[i]), b.lead_cos[i], b.lead_sin[i]
        )
        s.squared[i] = rules.distance_squared(c, _motion(b, i), target)
    for i in range(size):
        rewards[i], b.streak[i] = rules.score(s.squared[i], s.failure[i], b.streak[i])
        b.steps[i] += 1


@_inline
def _list_ended(b: Any, s: Any, size: int) -> int:
    """Put the lanes whose episode has ended in `s.waiting`, and return how many they are."""
    any_ended = False
    for i in range(size):
        any_ended |= b.ended[i] != 0
    count = 0
    if any_ended:
        for i in range(size):
            s.waiting[count] = i
            count += b.ended[i]
    return count


def _compile(sources: str) -> tuple[Any, Any, Any, Any]:
    """Build the kernels. numba notices changes to this file only, but it keys its cache on closures too."""

    def step(
        blocks: Any,
        scratch: Any,
        constants: Any,
        rows: Any,
        cycle: int,
        limit: int,
        actions: Any,
        observations: Any,
        rewards: Any,
        flags: Any,
        failures: Any,
        details: Any,
    ) -> int:
        """Step every env, or restart it if it ended last time. Return how many end, or −1 − a bad env."""
        _ = sources
        c, s = Constants(*to_fixed_tuple(constants, _SIZE)), scratch[0]
        inputs, obs = actions.reshape(-1), observations.reshape(-1)
        bad: int = _first_bad_action(blocks, inputs)
        if bad >= 0:
            return -1 - bad
        total = 0
        for index in range(len(blocks)):
            b, first = blocks[index], index * LANES
            size = min(LANES, len(rewards) - first)
            waiting = _list_ended(b, s, size)
            _act(c, rows, b, s, size, inputs[2 * first :])
            _judge(c, rows, b, s, size, rewards[first:])

            block_obs = obs[7 * first :]
            if rules.is_blurred(c):
                for i in range(size):
                    if not b.ended[i]:
                        _sense(c, b, i, block_obs, i)
            else:
                for i in range(size):
                    _observe(c, b, i, _motion(b, i), block_obs, i)
            if len(details):
                for i in range(size):
                    d, flights = details[first + i], b.steps[i] - (s.failure[i] == rules.STALLED)
                    _describe(b, i, b.first_angle[i] + flights * c.step_angle, s.squared[i], d)
                    d[_TIME] += s.flight_time[i]
                    d[_FLIGHT_TIME], d[_IMPULSE], d[_OFFSET] = s.flight_time[i], s.impulse[i], s.offset[i]

            for i in s.waiting[:waiting]:
                _start(c, rows, b, i, first + i, details[:0], obs, details)
                rewards[first + i], s.failure[i] = 0.0, 0

            terminated, truncated = flags[TERMINATED, first:], flags[TRUNCATED, first:]
            success, failure = flags[SUCCESS, first:], failures[first:]
            for i in range(size):
                failure[i], terminated[i] = s.failure[i], s.failure[i] != 0
            for i in range(size):
                truncated[i], success[i] = b.steps[i] >= limit, b.streak[i] >= cycle
            for i in range(size):
                b.ended[i] = (s.failure[i] != 0) | (b.steps[i] >= limit)
                total += b.ended[i] != 0
        flags[SUCCESS_MASK:].reshape(-1)[:] = True
        return total

    def reset(blocks: Any, constants: Any, rows: Any, which: Any, given: Any, observations: Any, details: Any) -> None:
        """Begin an episode in each env that `which` lists."""
        _ = sources
        c, obs = Constants(*to_fixed_tuple(constants, _SIZE)), observations.reshape(-1)
        for at in which:
            _start(c, rows, blocks[at // LANES], at % LANES, at, given, obs, details)

    def repeat(blocks: Any, constants: Any, observations: Any) -> None:
        """Write every env's latest observation again."""
        _ = sources
        c, obs = Constants(*to_fixed_tuple(constants, _SIZE)), observations.reshape(-1)
        for at in range(len(observations)):
            b, i = blocks[at // LANES], at % LANES
            _observe(c, b, i, rules.blur(c, b.sensor_stream[i], _motion(b, i))[1], obs, at)

    def seed(blocks: Any, which: Any, seeds: Any) -> None:
        _ = sources
        for index, at in enumerate(which):
            blocks[at // LANES].stream[at % LANES] = streams.seeded(seeds[index])

    def jit(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # neither the installation nor the home folder is writable
            return numba.njit(**_OPTIONS)(function)

    return jit(step), jit(reset), jit(repeat), jit(seed)


step, reset, repeat, seed = _compile(
    hashlib.sha256(
        b"".join(Path(inspect.getfile(module)).read_bytes() for module in (rules, streams, dynamics, constraint))
    ).hexdigest()
)
