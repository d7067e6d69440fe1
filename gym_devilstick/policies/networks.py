"""The networks of stored agents. They run on NumPy's arrays in play, and on JAX's while apg trains them.

Stored agents depend on every number here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.baselines import prediction_model
from gym_devilstick.baselines.policy import Memory
from gym_devilstick.envs.task import OBSERVATION, Task
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import Aim, aim_at_rows
from gym_devilstick.model.array_ops import Real, array_namespace
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.transforms import orbit_error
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
    aim, _, _ = orbit_error.find_aim(task, cos, sin, goal)
    return Pose(Motion(hx, hy, vx, vy, spin), cos, sin, aim)


class ErrorFeedback:
    """The policy of an apg agent: it gives a network the error from the orbit, and keeps its recurrent state.

    With a recurrent state, the error is that which the nominal stick would have by now, after the task's delay. The
    network then also gets its last action, and the innovation: how the newest observation differs from the nominal
    model's prediction of it.

    The memory holds the recurrent state, the last observation, the recent actions (oldest first), and the count of
    impulses.
    """

    def __init__(self, task: Task, memory: int, spin_action: bool = False) -> None:
        if spin_action and task.settings.observation_delay and not memory:
            raise ValueError("spin_action needs the present ω, and this task has a delay. Give the agent a memory.")
        self._task = task
        self._constants = orbit_error.constants_of(task)
        self._nominal = prediction_model.nominal_params(task)
        self._asks_for_spin = spin_action
        self._delay = task.settings.observation_delay
        self.memory_widths = (memory, len(task.observation_names), 2 * (self._delay + 1), 1) if memory else ()

    def __call__(
        self, network: Callable[[Array], Array], observations: Array, memory: Memory, inertia_scale: Real = 1.0
    ) -> tuple[Array, Memory]:
        """Return normalised actions for a batch, and the new memory. Only training scales the nominal J."""
        xp = array_namespace(observations)
        observed = pose_of(self._task, observations)
        goal = unstack(observations[:, len(OBSERVATION) :])
        goal_features = goal
        if self._task.settings.shows_target:
            goal_features = orbit_error.target_features(self._constants, goal, observed.cos, observed.sin)
        if not self.memory_widths:
            output = network(xp.stack([*self._errors(observed), *goal_features], axis=-1))
            return self._actions(output, observed, inertia_scale), ()

        recurrent, last_observations, recent_actions, impulse_count = memory
        present = self._present(observed, goal, recent_actions, impulse_count[:, 0]) if self._delay else observed
        # Until the delay has passed, the env only repeats its first observation.
        is_new = impulse_count[:, 0] > self._delay
        before = pose_of(self._task, last_observations)
        innovation = [is_new * each for each in self._innovation_features(before, recent_actions, observed.motion)]
        inputs = [*self._errors(present), *unstack(recent_actions[:, -2:]), *innovation, *goal_features]
        output = network(xp.concatenate([xp.stack(inputs, axis=-1), recurrent], axis=-1))
        actions = self._actions(output[:, :2], present, inertia_scale)
        gate, candidate = xp.split(xp.tanh(output[:, 2:]), 2, axis=-1)
        recurrent = recurrent + 0.5 * (1 + gate) * (candidate - recurrent)
        recent_actions = xp.concatenate([recent_actions[:, 2:], actions], axis=-1)
        return actions, (recurrent, observations, recent_actions, impulse_count + 1)

    def _errors(self, pose: Pose) -> tuple[Real, ...]:
        return orbit_error.error_features(self._constants, pose.motion, pose.cos, pose.sin, pose.aim)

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
        hit = orbit_error.hit_of(aim, pose.motion.spin)
        impulse, offset = orbit_error.inputs_for_spin(self._constants, hit, asked_impulse, spin_factor, inertia)
        impulse_action = actions[:, 0] + (impulse - asked_impulse) / impulse_scale
        return cast(Array, xp.clip(xp.stack([impulse_action, offset / task.max_offset], axis=-1), -1, 1))

    def replace_last_action(self, actions: Array, memory: Memory) -> Memory:
        """Correct the memory that a call has just returned, when these normalised actions are applied instead."""
        if not memory:
            return memory
        recurrent, observations, recent_actions, impulse_count = memory
        recent_actions = array_namespace(actions).hstack([recent_actions[:, :-2], actions])
        return recurrent, observations, recent_actions, impulse_count

    def _in_si_units(self, recent_actions: Array) -> Sequence[Real]:
        scales, centres = np.tile([self._task.input_scales, self._task.input_centre], self._delay + 1)
        return unstack(recent_actions * scales + centres)

    def _innovation_features(self, before: Pose, recent_actions: Array, observed: Motion) -> list[Real]:
        """Return the innovation, and what explains it: the sliding speed, the action, cos θ and a constant."""
        motion, cos, sin, aim = before
        impulse, offset, *_ = self._in_si_units(recent_actions)
        flight = prediction_model.predict_flight(self._task, self._nominal, motion, cos, sin, aim.turn, impulse, offset)
        surprise = orbit_error.difference(observed, flight.motion)
        innovation = orbit_error.in_stick_frame(self._constants, surprise, cos, sin, _INNOVATION_GAIN)
        sliding_speed = motion.vx * cos + motion.vy * sin
        sliding = array_namespace(cos).tanh(sliding_speed * _INNOVATION_GAIN / self._task.error_scales[2].item())
        return [*innovation, sliding, *unstack(recent_actions[:, :2]), cos, 1.0]

    def _present(self, observed: Pose, goal: Sequence[Real], recent_actions: Array, impulse_count: Array) -> Pose:
        motion, cos, sin, _ = observed
        table, rows = prediction_model.find_rows(self._task, cos, sin, goal)
        past = prediction_model.Estimate(motion, cos, sin, table, rows, self._nominal)
        inputs = self._in_si_units(recent_actions)
        motion, cos, sin, _, rows, _ = prediction_model.predict_across_delay(self._task, past, inputs, impulse_count)
        return Pose(motion, cos, sin, aim_at_rows(table, rows, cos, sin))
