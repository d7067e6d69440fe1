"""Wrappers in which the agent sees its error from the target orbit, and corrects the orbit's own action.

Stored agents and users' models depend on every number here.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs

from gym_devilstick.baselines.kalman_filter import (
    FilterMemory,
    KalmanFilter,
    assumed_disturbances,
    hidden_params_relative_to_nominal,
)
from gym_devilstick.baselines.policy import Memory
from gym_devilstick.envs import spaces, wrapper_checks
from gym_devilstick.envs.task import Task, aim_of, fastest_spin, inputs_for_spin, inputs_of_action, rows_of, task_of
from gym_devilstick.envs.types import AnyEnv, Env, VectorEnv
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import Aim, aim_at_rows, row_at
from gym_devilstick.model.array_ops import Real, array_namespace, to_index
from gym_devilstick.model.constraint import rotate
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import OMEGA, THETA
from gym_devilstick.utils.validation import Array, check_flag, check_number
from gym_devilstick.wrappers.space_notes import note_first_wrapper
from gym_devilstick.wrappers.transform import (
    MAX_SCALE,
    MIN_SCALE,
    Batch,
    Transform,
    add_correction,
    correction_between,
    unit_box,
)
from gym_devilstick.wrappers.transform_wrappers import TransformWrapper, VectorTransformWrapper

ERROR_GAIN = 4.0
"""An error of size 1 then halves the reward."""


def difference_in_stick_frame(task: Task, motion: Motion, other: Motion, cos: Real, sin: Real) -> tuple[Real, ...]:
    """Return `motion` − `other` in the units of the distance d: h and v along and across the stick, then ω."""
    scales = task.error_scales.tolist()
    hx, hy, vx, vy, spin = ((own - its) / scale for own, its, scale in zip(motion, other, scales, strict=True))
    return *rotate(hx, hy, cos, -sin), *rotate(vx, vy, cos, -sin), spin


def orbit_error_features(task: Task, motion: Motion, cos: Real, sin: Real, target: Motion) -> tuple[Real, ...]:
    """Return the five errors from the target, then cos θ and sin θ."""
    errors = difference_in_stick_frame(task, motion, target, cos, sin)
    return *(ERROR_GAIN * error for error in errors), cos, sin


def goal_features(task: Task, observations: Array) -> tuple[Real, ...]:
    """Return the goal as an agent sees it. A one-hot goal stays as it is, and a target is put in the stick's frame."""
    _, _, cos, sin, _, _, _, *goal = unstack(observations)
    if not task.settings.shows_target:
        return tuple(goal)
    xp = array_namespace(cos)
    at_rest = Motion(0.0, 0.0, 0.0, 0.0, 0.0)
    start, turn, end = Motion(*goal[:5]), goal[5], Motion(*goal[6:])
    features = [*difference_in_stick_frame(task, start, at_rest, cos, sin), turn / math.pi]
    features += difference_in_stick_frame(task, end, at_rest, cos, sin)
    return *features, xp.cos(turn), xp.sin(turn)


def goal_feature_count(task: Task) -> int:
    return len(goal_features(task, np.zeros(len(task.observation_names))))


ACTION_SCALE = 0.15
"""Stable-Baselines3's PPO starts with noise as wide as the action space. At this scale, the stick survives that."""
SPIN_GAIN = 2.0
"""With `spin_action`, the action a asks for exp(SPIN_GAIN · action_scale · a) times the orbit's ω."""
ERROR_LIMIT = 50.0
"""Observations are clipped to this size. Only a stick that is about to fall reaches it."""
ERROR_SIZE = 7
ESTIMATE_SIZE = 12
ANGLE_COLUMNS = slice(5, 7)

# These bring the Rough task's ranges of (m₀/m − 1, J₀/J − 1, μ, the bias as a fraction of r's limit) to about 1.
_HIDDEN_GAINS = np.array([8.0, 4.0, 10.0, 8.0])
_ALREADY_CHANGED = (
    "A wrapper has already changed this env's {}, and OrbitRelative needs the task's own. "
    "Apply OrbitRelative first and the other wrapper outside it, as in History(OrbitRelative(env))."
)


class _NextHit(NamedTuple):
    """What turns an agent's next action into the env's. `spin` is the stick's ω, and the rest is from the task."""

    impulse_action: Array
    offset_action: Array
    spin: Array
    orbit_next_spin: Array
    fastest_next_spin: Array


class OrbitErrorTransform(Transform):
    """The memory holds the `_NextHit`, and the count of impulses.

    Attributes:
        wrapper_arguments: Those of its `arguments` that `OrbitRelative` takes. Env specs and notes store them.
    """

    name = "OrbitRelative"
    corrects_an_action = True
    reads_task = True
    _size = ERROR_SIZE

    def __init__(
        self, inner: AnyEnv, action_scale: float, spin_action: bool, filter_disturbances: dict[str, float] | None = None
    ) -> None:
        self._scale = check_number("action_scale", action_scale, MIN_SCALE, MAX_SCALE)
        self._asks_for_spin = check_flag("spin_action", spin_action)
        # Without `spin_action`, the arguments are those that earlier releases have stored.
        self.wrapper_arguments: dict[str, Any] = {
            "action_scale": self._scale,
            "estimate": filter_disturbances is not None,
        }
        if self._asks_for_spin:
            self.wrapper_arguments["spin_action"] = True
        super().__init__(inner, **self.wrapper_arguments, filter_disturbances=filter_disturbances)
        self.task = task_of(inner)
        _check_env_is_plain(inner)
        self.remembers = filter_disturbances is not None or self.task.settings.observation_delay > 0
        self._inner_space = self.task.action_space
        self.memory_widths = (len(_NextHit._fields), 1)

        high = np.full(self._size, ERROR_LIMIT, np.float32)
        high[ANGLE_COLUMNS] = 1
        goal_high = np.full(goal_feature_count(self.task), ERROR_LIMIT if self.task.settings.shows_target else 1)
        goal_low = -goal_high if self.task.settings.shows_target else 0 * goal_high
        self.observation_space = Box(
            np.append(-high, goal_low).astype(np.float32), np.append(high, goal_high).astype(np.float32)
        )
        note_first_wrapper(self.observation_space, self.task, self.name, self.wrapper_arguments, filter_disturbances)
        self.action_space = unit_box()
        corrected = "impulse and spin" if self._asks_for_spin else "action"
        setattr(self.action_space, spaces.CORRECTS, f"the orbit's own {corrected} with action_scale={self._scale:g}")

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        _, impulse_count = memory
        self._check_plain(observations)
        states = self.task.state_of(observations)
        aim = aim_of(self.task, observations.astype(float))
        errors = self._errors(states, aim)
        spins: Real = states[:, OMEGA]
        if self.task.settings.observation_delay:
            aim = self._aim_after_delay(observations, impulse_count)
            spins = aim.motion.spin
        return self._to_observations(errors, observations), (self._next_hits(spins, aim), impulse_count)

    def _aim_after_delay(self, observations: Batch, impulse_count: Array) -> Aim:
        """With a delay, the stick has turned further than the observation shows."""
        rows = rows_of(self.task, observations)
        for age in range(self.task.settings.observation_delay):
            rows = np.where(impulse_count[:, 0] > age, to_index(row_at(self.task.table, rows).next_row), rows)
        row = row_at(self.task.table, rows)
        return aim_at_rows(self.task.table, rows, row.cos, row.sin)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        next_hits, impulse_count = memory
        return self._inner_actions(actions, next_hits), (next_hits, impulse_count + 1)

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        hit = _NextHit(*unstack(memory[0]))
        actions = correction_between(
            stack(hit.impulse_action, hit.offset_action), applied, self._scale, self._inner_space
        )
        if self._asks_for_spin:
            impulse, offset = unstack(inputs_of_action(self.task, applied))
            factor = (hit.spin + impulse * offset / self.task.parameters.inertia) / hit.orbit_next_spin
            actions[:, 1] = np.log(np.maximum(factor, 1e-9)) / (SPIN_GAIN * self._scale)
        return actions, memory

    def _next_hits(self, spins: Real, aim: Aim) -> Array:
        impulse_action, offset_action = unstack(self.task.action_for(aim.impulse, aim.offset).astype(float))
        return stack(
            impulse_action, offset_action, spins, aim.next_spin, fastest_spin(self.task, aim.turn, aim.next_spin)
        )

    def _inner_actions(self, actions: Batch, next_hits: Array) -> Batch:
        hit = _NextHit(*unstack(next_hits))
        corrected = add_correction(
            stack(hit.impulse_action, hit.offset_action), actions, self._scale, self._inner_space
        )
        if not self._asks_for_spin:
            return corrected
        asked_impulse, _ = unstack(inputs_of_action(self.task, corrected))
        next_spin = hit.orbit_next_spin * np.exp(SPIN_GAIN * self._scale * np.clip(actions[:, 1], -1, 1))
        next_spin = np.clip(next_spin, -hit.fastest_next_spin, hit.fastest_next_spin)
        impulse, offset = inputs_for_spin(self.task, asked_impulse, hit.spin, next_spin, self.task.parameters.inertia)
        return self.task.action_for(impulse, offset)

    def _check_plain(self, observations: Batch) -> None:
        # The tolerance is wide, because a user's wrapper may add noise to cos θ and sin θ.
        if not wrapper_checks.looks_plain(self.task, observations, tolerance=0.4):
            raise ValueError(_ALREADY_CHANGED.format("observations"))

    def _errors(self, states: Array, aim: Aim) -> Array:
        hx, hy, theta, vx, vy, spin = unstack(states)
        motion = Motion(hx, hy, vx, vy, spin)
        return stack(*orbit_error_features(self.task, motion, np.cos(theta), np.sin(theta), aim.motion))

    def _to_observations(self, features: Array, plain_observations: Batch) -> Batch:
        features = np.column_stack([features, *goal_features(self.task, plain_observations)])
        return np.clip(features, -ERROR_LIMIT, ERROR_LIMIT).astype(np.float32)


class OrbitEstimateTransform(OrbitErrorTransform):
    """The memory holds the `_NextHit`, and then the Kalman filter's memory."""

    _size = ESTIMATE_SIZE

    def __init__(
        self, inner: AnyEnv, action_scale: float, spin_action: bool, filter_disturbances: dict[str, float]
    ) -> None:
        super().__init__(inner, action_scale, spin_action, filter_disturbances)
        self._filter = KalmanFilter(self.task, filter_disturbances)
        self.memory_widths = (len(_NextHit._fields), *self._filter.memory_widths)

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        filter_memory = FilterMemory(*memory[1:])
        self._check_plain(observations)
        estimate = self._filter.update(observations, filter_memory)
        states, rows = self._filter.present(estimate, filter_memory)
        aim = aim_at_rows(self.task.table, rows, np.cos(states[:, THETA]), np.sin(states[:, THETA]))

        hidden = _HIDDEN_GAINS * hidden_params_relative_to_nominal(self.task, estimate.mean)
        uncertainty = 2 / (1 + filter_memory.impulse_count)
        features = np.hstack([self._errors(states, aim), hidden, uncertainty])
        filter_memory = self._filter.remember_estimate(estimate, filter_memory)
        return self._to_observations(features, observations), (self._next_hits(states[:, OMEGA], aim), *filter_memory)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        inner_actions = self._inner_actions(actions, memory[0])
        return inner_actions, (memory[0], *self._filter.remember_actions(inner_actions, memory[1:]))

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        actions, _ = super().replace_last_action(applied, memory)
        return actions, (memory[0], *self._filter.replace_last_action(memory[1:], applied))


def orbit_transform(
    inner: AnyEnv,
    action_scale: float,
    estimate: bool,
    spin_action: bool = False,
    filter_disturbances: dict[str, float] | None = None,
) -> OrbitErrorTransform:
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


def _check_env_is_plain(env: AnyEnv) -> None:
    if wrapper_checks.changes_observations(env):
        changed = "observations"
    elif wrapper_checks.changes_actions(env):
        changed = "actions"
    else:
        return
    raise ValueError(_ALREADY_CHANGED.format(changed))


class OrbitRelative(TransformWrapper, RecordConstructorArgs):
    """Shows the agent its error from the target orbit, and lets its action correct the orbit's own action.

    The observation has seven numbers: the errors in h and in v, along and across the stick; the error in ω; cos θ;
    and sin θ. The errors are scaled so that a total error of 1 halves the reward.

    A routine's goal comes last. A one-hot goal is passed on as it is. A target becomes thirteen numbers: its eleven, in
    the stick's frame and in units of R, Rω̂, ω̂ and π, and then the cosine and the sine of its turn.

    The action is in [−1, 1]². Zero is the orbit's own (I, r) for this impulse, which has no feedback in it.

    With `estimate`, five more numbers follow the first seven. m₀ and J₀ are the task's nominal values.

    | index | meaning |
    |---|---|
    | 7 | 8·(m₀/m − 1), where m is the estimated mass |
    | 8 | 4·(J₀/J − 1), the same for the moment of inertia |
    | 9 | 10·μ, where μ is the estimated coefficient of friction |
    | 10 | 8 times the estimated bias of r, in normalised units |
    | 11 | 2/(1 + steps), which tells the agent how new the estimate is |

    The orbit's action is chosen from the last observation. If you then assign a state at another angle, the next step
    is wrong. It gives a warning, except through an `AsyncVectorEnv`. Use `reset(options={"state": ...})` instead.

    Args:
        env: An env with plain observations and actions. Put other wrappers, such as `History`, outside this one.
        action_scale: The largest correction, in normalised action units. The default suits untuned learners. A small
            scale cannot recover from far away, so tuned recipes use about 1.
        estimate: Use an extended Kalman filter's estimate of the present state, in place of the noisy and delayed
            observation. The filter uses only the observations, the actions and the task's nominal values.
        spin_action: Let the second number, a, ask for the next flight's ω: exp(2·action_scale·a) times the orbit's.
            The wrapper computes r from that, with the observed ω and the nominal J. Use this where ω must change a
            lot, as on a routine. With a delay and without `estimate`, the orbit's ω stands in for the present one.
            It never asks for a flight that is shorter than the task's `min_flight_time`. If the goal is a target,
            as on Freestyle, it also raises an impulse that is too weak to give this ω.
    """

    def __init__(
        self, env: Env, action_scale: float = ACTION_SCALE, estimate: bool = False, spin_action: bool = False
    ) -> None:
        transform = orbit_transform(env, action_scale, estimate, spin_action)
        RecordConstructorArgs.__init__(self, **transform.wrapper_arguments)
        TransformWrapper.__init__(self, env, transform)


class VectorOrbitRelative(VectorTransformWrapper):
    """`OrbitRelative` for a vector env, in any autoreset mode.

    It knows one task, so it refuses a batch whose envs differ in the orbit, the gravity, the action limits or the
    delay. Wrap each of those envs instead. Their worlds may differ. Put `DictInfoToList` outside this wrapper.
    """

    def __init__(
        self, env: VectorEnv, action_scale: float = ACTION_SCALE, estimate: bool = False, spin_action: bool = False
    ) -> None:
        super().__init__(env, orbit_transform(env, action_scale, estimate, spin_action))
