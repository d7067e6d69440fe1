"""The networks of stored agents. They run on NumPy's arrays in play, and on JAX's while apg trains them.

Stored agents depend on every number here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

from numpy.typing import NDArray

from gym_devilstick.envs.task import OBSERVATION, Task, rows_of
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.step import simulate_impulse
from gym_devilstick.mdp.target import Aim, aim_at_rows, aim_of_goal, crossing_at, lead_over, row_at
from gym_devilstick.model.array_ops import Real, array_namespace, to_index, where
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.transforms.orbit_error import (
    constants_of,
    difference,
    error_features,
    hit_of,
    in_stick_frame,
    inputs_for_spin,
    target_features,
)
from gym_devilstick.utils.validation import Array

Layers = Sequence[tuple[NDArray[Any], NDArray[Any]]]
"""The weights and the bias of each layer."""
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": lambda x: array_namespace(x).tanh(x),
    "relu": lambda x: array_namespace(x).maximum(x, 0),
    "silu": lambda x: 0.5 * x * (1 + array_namespace(x).tanh(0.5 * x)),
}
_INNOVATION_GAIN = 8.0
_SPIN_RANGE = 1.5
"""With `spin_action`, a network can ask for between exp(−this) and exp(this) times the orbit's ω."""


def perceptron(layers: Layers, activation: str, signal: NDArray[Any]) -> Array:
    for weight, bias in layers[:-1]:
        signal = ACTIVATIONS[activation](signal @ weight.T + bias)
    output: Array = signal @ layers[-1][0].T + layers[-1][1]
    return output


def error_inputs(memory: int, commands: int) -> int:
    """Return how many inputs an `ErrorFeedback`'s network has."""
    return commands + (19 + memory if memory else 7)


class Pose(NamedTuple):
    motion: Motion
    cos: Real
    sin: Real
    aim: Aim


def pose_of(task: Task, observations: Array) -> Pose:
    hx, hy, cos, sin, vx, vy, spin, *goal = unstack(observations)
    if task.settings.shows_target:
        aim = aim_of_goal(task.parameters, goal, cos, sin)
    else:
        aim = aim_at_rows(array_namespace(cos).asarray(task.table), rows_of(task, observations), cos, sin)
    return Pose(Motion(hx, hy, vx, vy, spin), cos, sin, aim)


class ErrorFeedback:
    """The policy of an apg agent: it gives a network the error from the orbit, and keeps its recurrent state.

    With a recurrent state, the error is that which the nominal stick would have by now, after the task's delay. The
    network then also gets its last action, and the innovation: how the newest observation differs from the nominal
    model's prediction of it.

    Attributes:
        memory_widths: The recurrent state, the last observation, the recent actions (oldest first), and the count of
            impulses.
    """

    def __init__(self, task: Task, memory: int, spin_action: bool = False) -> None:
        if spin_action and task.settings.observation_delay and not memory:
            raise ValueError("spin_action needs the present ω, and this task has a delay. Give the agent a memory.")
        self._task = task
        self._constants = constants_of(task)
        self._asks_for_spin = spin_action
        self._delay = task.settings.observation_delay
        self.memory_widths = (memory, len(task.observation_names), 2 * (self._delay + 1), 1) if memory else ()

    def __call__(
        self,
        network: Callable[[Array], Array],
        observations: Array,
        memory: tuple[Array, ...],
        inertia_scale: Real = 1.0,
    ) -> tuple[Array, tuple[Array, ...]]:
        """Return normalised actions for a batch, and the new memory. Only training scales the nominal J."""
        xp = array_namespace(observations)
        observed = pose_of(self._task, observations)
        goal = unstack(observations[:, len(OBSERVATION) :])
        if self._task.settings.shows_target:
            goal = target_features(self._constants, goal, observed.cos, observed.sin)
        if not self.memory_widths:
            errors = self._errors(observed)
            return self._actions(network(xp.stack([*errors, *goal], axis=-1)), observed, inertia_scale), ()

        recurrent, last_observations, recent_actions, impulse_count = memory
        present = self._predict_across_delay(observations, recent_actions, impulse_count) if self._delay else observed
        # Until the delay has passed, the env only repeats its first observation.
        is_new = impulse_count[:, 0] > self._delay
        before = pose_of(self._task, last_observations)
        innovation = self._innovation_features(before, recent_actions[:, :2], observed.motion)
        inputs = [
            *self._errors(present),
            *unstack(recent_actions[:, -2:]),
            *(is_new * feature for feature in innovation),
            *goal,
        ]

        output = network(xp.concatenate([xp.stack(inputs, axis=-1), recurrent], axis=-1))
        actions = self._actions(output[:, :2], present, inertia_scale)
        gate, candidate = xp.split(xp.tanh(output[:, 2:]), 2, axis=-1)
        recurrent = recurrent + 0.5 * (1 + gate) * (candidate - recurrent)
        recent_actions = xp.concatenate([recent_actions[:, 2:], actions], axis=-1)
        return actions, (recurrent, observations, recent_actions, impulse_count + 1)

    def _errors(self, pose: Pose) -> tuple[Real, ...]:
        return error_features(self._constants, pose.motion, pose.cos, pose.sin, pose.aim)

    def _actions(self, outputs: Array, pose: Pose, inertia_scale: Real) -> Array:
        xp = array_namespace(outputs)
        task = self._task
        aim = pose.aim
        shifted = outputs
        if task.settings.has_patterns:
            # A pattern's hits differ too much for one initial guess. So an output of 0 gives the orbit's own action.
            orbit_actions = xp.stack([aim.impulse / task.max_impulse, aim.offset / task.max_offset], axis=-1)
            shifted = outputs + xp.arctanh(xp.clip(orbit_actions, -0.99, 0.99)).astype(outputs.dtype)
        actions: Array = xp.tanh(shifted)
        if not self._asks_for_spin:
            return actions
        spin_factor = xp.exp(_SPIN_RANGE * xp.tanh(outputs[:, 1]))
        impulse_scale = task.input_scales[0].item()
        asked_impulse = actions[:, 0] * impulse_scale + task.input_centre[0].item()
        inertia = task.parameters.inertia * inertia_scale
        hit = hit_of(aim, pose.motion.spin)
        impulse, offset = inputs_for_spin(self._constants, hit, asked_impulse, spin_factor, inertia)
        impulse_action = actions[:, 0] + (impulse - asked_impulse) / impulse_scale
        return cast(Array, xp.clip(xp.stack([impulse_action, offset / task.max_offset], axis=-1), -1, 1))

    def replace_last_action(self, actions: Array, memory: tuple[Array, ...]) -> tuple[Array, ...]:
        """Correct the memory that a call has just returned, when these normalised actions are applied instead."""
        if not memory:
            return memory
        recurrent, observations, recent_actions, impulse_count = memory
        recent_actions = array_namespace(actions).hstack([recent_actions[:, :-2], actions])
        return recurrent, observations, recent_actions, impulse_count

    def _innovation_features(self, before: Pose, actions: Array, observed: Motion) -> list[Real]:
        """Return the innovation, and what explains it: the sliding speed, the action, cos θ and a constant."""
        task = self._task
        motion, cos, sin, _ = before
        predicted = self._fly(before, actions)
        innovation = in_stick_frame(self._constants, difference(observed, predicted), cos, sin, _INNOVATION_GAIN)
        sliding_speed = motion.vx * cos + motion.vy * sin
        sliding = array_namespace(cos).tanh(sliding_speed * _INNOVATION_GAIN / task.error_scales[2].item())
        return [*innovation, sliding, *unstack(actions), cos, 1.0]

    def _fly(self, pose: Pose, actions: Array) -> Motion:
        """Return the nominal stick's next motion, for the normalised action in the first two columns."""
        task = self._task
        xp = array_namespace(actions)
        impulse, offset = unstack(actions[:, :2] * xp.asarray(task.input_scales) + xp.asarray(task.input_centre))
        motion, cos, sin, aim = pose
        return simulate_impulse(
            task.params, task.world, HiddenParams(), motion, cos, sin, aim.turn, impulse, offset, None
        ).motion

    def _predict_across_delay(self, observations: Array, recent_actions: Array, impulse_count: Array) -> Pose:
        """Return the nominal stick's pose after the hits that the observation does not show yet."""
        table = array_namespace(observations).asarray(self._task.table)
        pose = pose_of(self._task, observations)
        rows = to_index(rows_of(self._task, observations))
        for age in range(self._delay, 0, -1):
            row = row_at(table, rows)
            next_rows = to_index(row.next_row)
            cos, sin, _ = crossing_at(row_at(table, next_rows), *lead_over(row, pose.cos, pose.sin))
            motion = self._fly(pose, recent_actions[:, -2 * age :])
            next_pose = Pose(motion, cos, sin, aim_at_rows(table, next_rows, cos, sin))
            was_applied = impulse_count[:, 0] >= age
            pose, rows = where(was_applied, (next_pose, next_rows), (pose, rows))
        return pose
