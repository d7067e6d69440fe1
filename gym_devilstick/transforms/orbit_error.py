"""What `OrbitRelative` does: the agent sees its error from the target orbit, and corrects the orbit's own action.

The formulas are plain functions of numbers, as in `mdp/step.py`. They run on floats in a single env, on NumPy's arrays
in a stored agent, under numba in the vector env, and under JAX in apg. Stored agents depend on every number here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_devilstick.baselines.estimators import FilterMemory, KalmanFilter, assumed_disturbances
from gym_devilstick.baselines.policy import Memory
from gym_devilstick.baselines.prediction_model import (
    Batch,
    Limits,
    action_of,
    columns,
    fastest_spin,
    find_rows,
    from_columns,
    limits_of,
)
from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.spaces import wrapper_actions, wrapper_observations
from gym_devilstick.envs.task import Task, inputs_of_action, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import Aim, OrbitTable, aim_at_rows, aim_of_goal, row_at
from gym_devilstick.model.array_ops import Boolean, Index, Real, clip, to_index, where
from gym_devilstick.model.dvhc import cos_and_sin
from gym_devilstick.model.dynamics import offset_for_spin
from gym_devilstick.transforms.base import MAX_SCALE, MIN_SCALE, Transform, add_correction, correction_between
from gym_devilstick.utils.validation import check_flag, check_number

ERROR_GAIN = 4.0
"""An error of size 1 then halves the reward."""
SPIN_GAIN = 2.0
"""With `spin_action`, the action a asks for exp(SPIN_GAIN · action_scale · a) times the orbit's ω."""
ERROR_LIMIT = 50.0
"""Observations are clipped to this size. Only a stick that is about to fall reaches it."""
ERROR_SIZE = 7
TARGET_SIZE = 13
_MAX_LOOKUPS = 32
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


def goal_feature_count(task: Task) -> int:
    return TARGET_SIZE if task.settings.shows_target else len(task.goal_names)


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


class _OrbitTransform(Transform):
    """What both forms of `OrbitRelative` share. The first array of the memory holds the `Hit`."""

    name = "OrbitRelative"
    corrects_an_action = True
    _size: int

    def __init__(
        self, inner: AnyEnv, action_scale: float, spin_action: bool, filter_disturbances: dict[str, float] | None
    ) -> None:
        self.scale = check_number("action_scale", action_scale, MIN_SCALE, MAX_SCALE)
        self.asks_for_spin = check_flag("spin_action", spin_action)
        super().__init__(
            inner,
            action_scale=self.scale,
            estimate=filter_disturbances is not None,
            spin_action=self.asks_for_spin,
            filter_disturbances=filter_disturbances,
        )
        self.task = task_of(inner)
        if wrapper_checks.changes_observations(inner) or wrapper_checks.changes_actions(inner):
            raise ValueError(ALREADY_CHANGED)
        self.constants = constants_of(self.task)
        self._inner_action = action_for_spin if self.asks_for_spin else corrected_action

        high = np.full(self._size + goal_feature_count(self.task), ERROR_LIMIT, np.float32)
        high[5:7] = 1  # cos θ and sin θ
        low = -high
        if not self.constants.shows_target:
            low[self._size :], high[self._size :] = 0, 1
        self._low, self._high = low[None], high[None]
        self.observation_space = wrapper_observations(low, high, self.observation_space, self.name, self.arguments)
        corrected = "impulse and spin" if self.asks_for_spin else "action"
        corrects = f"the orbit's own {corrected} with action_scale={self.scale:g}"
        self.action_space = wrapper_actions(self.action_space, corrects)

    def _goal_features(self, cos: Real, sin: Real, goal: list[Real]) -> tuple[Real, ...]:
        """Check that an observation is plain, and return its goal as the agent sees it."""
        is_plain = looks_plain(cos, sin)
        if is_plain is not True and not np.all(is_plain):
            raise ValueError(ALREADY_CHANGED)
        return target_features(self.constants, goal, cos, sin) if self.constants.shows_target else tuple(goal)

    def _to_batch(self, features: tuple[Real, ...]) -> Batch:
        return np.minimum(np.maximum(from_columns(features, np.float32), self._low), self._high)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        inner_actions = self._inner_action(self.constants, Hit(*columns(memory[0])), columns(actions), self.scale)
        return from_columns(inner_actions, np.float32), memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        limits = self.constants.limits
        hit = Hit(*columns(memory[0]))
        impulse, offset = columns(inputs_of_action(self.task, applied))
        first = correction_between(hit.impulse, impulse, self.scale, limits.min_impulse, limits.max_impulse)
        if self.asks_for_spin:
            spin_factor = (hit.spin + impulse * offset / self.constants.inertia) / hit.next_spin
            second = np.log(np.maximum(spin_factor, 1e-9)) / (SPIN_GAIN * self.scale)
        else:
            second = correction_between(hit.offset, offset, self.scale, -limits.max_offset, limits.max_offset)
        return from_columns([first, second]), memory


class OrbitErrorTransform(_OrbitTransform):
    """With a delay, the count of impulses follows the `Hit` in the memory."""

    _size = ERROR_SIZE

    def __init__(self, inner: AnyEnv, action_scale: float, spin_action: bool) -> None:
        super().__init__(inner, action_scale, spin_action, None)
        self.delay = self.task.settings.observation_delay
        self.remembers = self.delay > 0
        self.memory_widths = (len(Hit._fields), 1) if self.delay else (len(Hit._fields),)
        # In a single env, the same angles and goals come again in every cycle.
        self._lookups: dict[tuple[float, ...], Any] = {}

    def _look_up(self, cos: Real, sin: Real, goal: list[Real]) -> tuple[Aim, tuple[Real, ...], OrbitTable, Index]:
        goal_features = self._goal_features(cos, sin, goal)
        if (
            self.constants.shows_target
        ):  # this needs no table, so an agent can play patterns that its task does not have
            return aim_of_goal(self.task.parameters, goal, cos, sin), goal_features, None, None
        table, rows = find_rows(self.task, cos, sin, goal)
        return aim_at_rows(table, rows, cos, sin), goal_features, table, rows

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        hx, hy, cos, sin, vx, vy, spin, *goal = columns(observations)
        aim, goal_features, table, rows = self._look_up(cos, sin, goal)
        seen = self._to_batch(error_features(self.constants, (hx, hy, vx, vy, spin), cos, sin, aim) + goal_features)
        if not self.delay:
            return seen, (from_columns(hit_of(aim, spin)),)
        return seen, (from_columns(hit_after_delay(table, rows, columns(memory[1])[0], self.delay)), memory[1] + 1)

    def observe_one(self, observation: Batch, memory: Any) -> tuple[Batch, Any]:
        hx, hy, cos, sin, vx, vy, spin, *goal = observation.tolist()
        impulse_count = memory[1] if memory else 0
        key = (cos, sin, *goal)
        lookup = self._lookups.get(key)
        if lookup is None:
            if len(self._lookups) == _MAX_LOOKUPS:
                self._lookups.clear()
            lookup = self._lookups[key] = self._look_up(cos, sin, goal)
        aim, goal_features, table, row = lookup
        features = error_features(self.constants, (hx, hy, vx, vy, spin), cos, sin, aim) + goal_features
        needs_clipping = math.hypot(*features) > ERROR_LIMIT  # clipping takes as long as all the rest
        seen = self._to_batch(features)[0] if needs_clipping else np.array(features, np.float32)
        hit = hit_after_delay(table, row, impulse_count, self.delay) if self.delay else hit_of(aim, spin)
        return seen, (hit, impulse_count + 1)

    def act_one(self, action: list[float], memory: Any) -> tuple[Batch, Any]:
        return np.array(self._inner_action(self.constants, memory[0], action, self.scale), np.float32), memory


class OrbitEstimateTransform(_OrbitTransform):
    """The memory holds the `Hit`, and then the Kalman filter's memory."""

    _size = ERROR_SIZE + 5

    def __init__(
        self, inner: AnyEnv, action_scale: float, spin_action: bool, filter_disturbances: dict[str, float]
    ) -> None:
        super().__init__(inner, action_scale, spin_action, filter_disturbances)
        self._filter = KalmanFilter(self.task, filter_disturbances)
        self.remembers = True
        self.memory_widths = (len(Hit._fields), *self._filter.memory_widths)

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        _, _, cos, sin, _, _, _, *goal = columns(observations)
        goal_features = self._goal_features(cos, sin, goal)
        (motion, cos, sin, table, rows, _), filter_memory = self._filter.update(observations, memory[1:])
        aim = aim_at_rows(table, rows, cos, sin)
        estimate = FilterMemory(*filter_memory)
        *_, mass_ratio, inertia_ratio, friction, offset_bias = columns(estimate.mean)
        [impulse_count] = columns(estimate.impulse_count)
        # These gains bring the Rough task's ranges to about 1.
        hidden = 8 * (mass_ratio - 1), 4 * (inertia_ratio - 1), 10 * friction, 8 * offset_bias / self.task.max_offset
        features = (*error_features(self.constants, motion, cos, sin, aim), *hidden, 2 / (1 + impulse_count))
        return self._to_batch(features + goal_features), (from_columns(hit_of(aim, motion.spin)), *filter_memory)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        inner_actions, _ = super().act(actions, memory)
        return inner_actions, (memory[0], *self._filter.remember_actions(memory[1:], inner_actions))

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        actions, _ = super().replace_last_action(applied, memory)
        return actions, (memory[0], *self._filter.replace_last_action(memory[1:], applied))


def orbit_transform(
    inner: AnyEnv,
    action_scale: float,
    estimate: bool,
    spin_action: bool = False,
    filter_disturbances: dict[str, float] | None = None,
) -> _OrbitTransform:
    """Return the transform of `OrbitRelative`. `filter_disturbances` are those that the filter expected in training.

    A network can use only the kind of estimate that it has learnt from. So its filter goes on expecting those
    disturbances, unless the user has named a task.
    """
    if not check_flag("estimate", estimate):
        return OrbitErrorTransform(inner, action_scale, spin_action)
    task = task_of(inner)
    if filter_disturbances is None or task.is_named:
        filter_disturbances = {}
    return OrbitEstimateTransform(inner, action_scale, spin_action, assumed_disturbances(task) | filter_disturbances)
