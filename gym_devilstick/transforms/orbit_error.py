"""The formulas of `OrbitRelative`: the agent sees its error from the orbit, and corrects the orbit's own action.

They are plain functions of numbers, as in `mdp/step.py`. They run on floats in a single env, on NumPy's arrays
in a stored agent, under numba in the vector env, and under JAX in apg. Stored agents depend on every number here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_devilstick.baselines.prediction_model import Limits, action_of, fastest_spin, find_rows, limits_of
from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import Aim, OrbitTable, aim_at_rows, aim_of_goal, row_at
from gym_devilstick.model.array_ops import Boolean, Index, Real, clip, to_index, where
from gym_devilstick.model.dvhc import cos_and_sin
from gym_devilstick.model.dynamics import offset_for_spin

ERROR_GAIN = 4.0
"""An error of size 1 then halves the reward."""
SPIN_GAIN = 2.0
"""With `spin_action`, the action a asks for exp(SPIN_GAIN · action_scale · a) times the orbit's ω."""
ERROR_LIMIT = 50.0
"""Observations are clipped to this size. Only a stick that is about to fall reaches it."""
ERROR_SIZE = 7
TARGET_SIZE = 13
ALREADY_CHANGED = (
    "A wrapper has already changed this env's observations or actions, and OrbitRelative needs the task's own. "
    "Apply OrbitRelative first and the other wrapper outside it, as in History(OrbitRelative(env))."
)


class Constants(NamedTuple):
    """What the formulas need of a task. The first three are the inverses of R, Rω̂ and ω̂."""

    per_position: float
    per_velocity: float
    per_spin: float
    mass: float
    inertia: float
    gravity: float
    shortest_flight: float
    shows_target: bool
    limits: Limits


def constants_of(task: Task) -> Constants:
    radius, spin, stick = task.params.radius, task.params.peak_spin, task.parameters
    shortest_flight = 1.001 * task.params.min_flight_time  # with room for rounding errors
    scales = 1 / radius, 1 / (radius * spin), 1 / spin
    physics = stick.mass, stick.inertia, stick.gravity
    return Constants(*scales, *physics, shortest_flight, task.settings.shows_target, limits_of(task))


class Hit(NamedTuple):
    """What turns an agent's action into the env's: the orbit's I and r, the stick's ω, and the orbit's next flight."""

    impulse: Real
    offset: Real
    spin: Real
    next_spin: Real
    turn: Real


def exp(value: Real) -> Real:
    return math.exp(value) if type(value) is float else np.exp(value)


def find_aim(task: Task, cos: Real, sin: Real, goal: Sequence[Real]) -> tuple[Aim, OrbitTable, Index]:
    """Return what the orbit asks of an observed stick, and its table and row if the goal is not a target."""
    if task.settings.shows_target:  # this needs no table, so an agent can play patterns that its task does not have
        return aim_of_goal(task.parameters, goal, cos, sin), None, None
    table, rows = find_rows(task, cos, sin, goal)
    return aim_at_rows(table, rows, cos, sin), table, rows


def in_stick_frame(constants: Constants, motion: Sequence[Real], cos: Real, sin: Real, gain: float) -> tuple[Any, ...]:
    """Return h and v along and across the stick, and then ω, as `gain` times their size in the distance d."""
    hx, hy, vx, vy, spin = motion
    per_position = gain * constants.per_position
    per_velocity = gain * constants.per_velocity
    return (
        per_position * (hx * cos + hy * sin),
        per_position * (hy * cos - hx * sin),
        per_velocity * (vx * cos + vy * sin),
        per_velocity * (vy * cos - vx * sin),
        gain * constants.per_spin * spin,
    )


def difference(motion: Sequence[Real], other: Motion) -> tuple[Real, ...]:
    hx, hy, vx, vy, spin = motion
    return hx - other.hx, hy - other.hy, vx - other.vx, vy - other.vy, spin - other.spin


def error_features(constants: Constants, motion: Sequence[Real], cos: Real, sin: Real, aim: Aim) -> tuple[Any, ...]:
    """Return the five errors from the orbit, then cos θ and sin θ."""
    return (*in_stick_frame(constants, difference(motion, aim.motion), cos, sin, ERROR_GAIN), cos, sin)


def target_features(constants: Constants, goal: Sequence[Real], cos: Real, sin: Real) -> tuple[Any, ...]:
    """Return a goal of the form "target" as an agent sees it."""
    turn = goal[5]
    start = in_stick_frame(constants, goal[:5], cos, sin, 1.0)
    end = in_stick_frame(constants, goal[6:], cos, sin, 1.0)
    return (*start, turn * (1 / math.pi), *end, *cos_and_sin(turn))


def looks_plain(cos: Real, sin: Real) -> Boolean:
    """Whether these could be a cosine and a sine. The tolerance is wide, because a user's wrapper may add noise."""
    square = cos * cos + sin * sin
    return (square > 0.6**2) & (square < 1.4**2)


def hit_of(aim: Aim, spin: Real) -> Hit:
    return Hit(aim.impulse, aim.offset, spin, aim.next_spin, aim.turn)


def hit_after_delay(table: OrbitTable, row: Index, impulse_count: Real, delay: int) -> Hit:
    """With a delay, the stick has turned further than the observation shows. The orbit's ω stands in for its own."""
    for age in range(delay):
        row = where(impulse_count > age, to_index(row_at(table, row).next_row), row)
    hit = row_at(table, row)
    return Hit(hit.impulse, hit.offset, hit.spin, row_at(table, hit.next_row).spin, hit.turn)


def inputs_for_spin(constants: Constants, hit: Hit, impulse: Any, factor: Real, inertia: Real) -> tuple[Real, Real]:
    """Return the (I, r) that give `factor` times the orbit's next ω. The caller clips them to their limits.

    If the goal is a target, a weak impulse is raised until r is within its limit. A change of pattern may reverse a
    fast spin, and a hit that does so only in part drops the stick. The agents of other tasks have learnt without this.
    """
    fastest = fastest_spin(hit.turn, hit.next_spin, constants.shortest_flight)
    next_spin: Any = clip(hit.next_spin * factor, -fastest, fastest)
    if constants.shows_target:
        weakest = inertia * abs(next_spin - hit.spin) * (1 / constants.limits.max_offset)
        impulse = where(abs(impulse) < weakest, where(impulse < 0, -weakest, weakest), impulse)
    return impulse, offset_for_spin(impulse, hit.spin, next_spin, inertia)


def add_correction(base: Real, correction: Real, scale: float, low: float, high: float) -> Real:
    """Add to `base` a correction in [−1, 1], whose ends are `scale` times half the range from `low` to `high`."""
    return clip(base + clip(correction, -1.0, 1.0) * (0.5 * scale * (high - low)), low, high)


def corrected_action(constants: Constants, hit: Hit, action: Sequence[Real], scale: float) -> tuple[Real, Real]:
    """Return the env's action for the two numbers of the agent's."""
    limits = constants.limits
    impulse = add_correction(hit.impulse, action[0], scale, limits.min_impulse, limits.max_impulse)
    offset = add_correction(hit.offset, action[1], scale, -limits.max_offset, limits.max_offset)
    return action_of(limits, impulse, offset)


def action_for_spin(constants: Constants, hit: Hit, action: Sequence[Real], scale: float) -> tuple[Real, Real]:
    """The same with `spin_action`."""
    limits = constants.limits
    impulse = add_correction(hit.impulse, action[0], scale, limits.min_impulse, limits.max_impulse)
    spin_factor = exp(SPIN_GAIN * scale * clip(action[1], -1.0, 1.0))
    impulse, offset = inputs_for_spin(constants, hit, impulse, spin_factor, constants.inertia)
    return action_of(limits, impulse, offset)
