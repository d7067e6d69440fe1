"""What an agent computes, on NumPy's arrays when it plays and on JAX's while apg trains it.

Stored agents depend on every number here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.physics import simulate_impulse
from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Real, array_namespace, where
from gym_devilstick.model.constraint import constraint_motion, rotate
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.utils.validation import Array

Layers = Sequence[tuple[NDArray[Any], NDArray[Any]]]
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": lambda x: array_namespace(x).tanh(x),
    "relu": lambda x: array_namespace(x).maximum(x, 0),
    "silu": lambda x: 0.5 * x * (1 + array_namespace(x).tanh(0.5 * x)),
}
_ERROR_GAIN, _SURPRISE_GAIN = 4.0, 8.0


def perceptron(layers: Layers, activation: str, signal: NDArray[Any]) -> Array:
    for weight, bias in layers[:-1]:
        signal = ACTIVATIONS[activation](signal @ weight.T + bias)
    output: Array = signal @ layers[-1][0].T + layers[-1][1]
    return output


def error_inputs(memory: int) -> int:
    """Return how many inputs an `ErrorFeedback`'s network has."""
    return 19 + memory if memory else 7


class ErrorFeedback:
    """Feeds a network the error from the orbit, in the stick's frame, and keeps its gated memory.

    With a memory, the error is that which the nominal stick would have by now, after the task's delay. The network
    then also gets its last action, and how the newest observation differs from the nominal stick's response to the
    action that caused it.

    Attributes:
        memory_widths: The gated memory, the last observation, the recent actions, and the count of impulses.
    """

    def __init__(self, task: TaskDefinition, memory: int) -> None:
        self._task, self._memory, self._delay = task, memory, task.arguments.observation_delay
        self.memory_widths = (memory, 7, 2 * (self._delay + 1), 1) if memory else ()

    def __call__(
        self, network: Callable[[Array], Array], observations: Array, memory: tuple[Array, ...]
    ) -> tuple[Array, tuple[Array, ...]]:
        """Return normalised actions for a batch, and the new memory."""
        xp, (hx, hy, cos, sin, vx, vy, spin) = array_namespace(observations), unstack(observations)
        now: tuple[Motion, Real, Real] = Motion(hx, hy, vx, vy, spin), cos, sin
        if not self._memory:
            return xp.tanh(network(xp.stack(self._error(*now), axis=-1))), ()
        gated, before, actions, count = memory
        hx, hy, cos, sin, vx, vy, spin = unstack(before)
        expected, informative = (
            self._after((Motion(hx, hy, vx, vy, spin), cos, sin), actions[:, :2])[0],
            count[:, 0] > self._delay,
        )
        surprise = [_SURPRISE_GAIN * part for part in self._difference(now[0], expected, cos, sin)]
        cause = [
            xp.tanh((vx * cos + vy * sin) * _SURPRISE_GAIN / self._task.error_scales[2].item()),
            *unstack(actions[:, :2]),
            cos,
            1.0,
        ]
        for age in range(self._delay, 0, -1):
            now = where(count[:, 0] >= age, self._after(now, actions[:, -2 * age :]), now)
        inputs = [
            *self._error(*now),
            *unstack(actions[:, -2:]),
            *(informative * part for part in (*surprise, *cause)),
        ]
        output = network(xp.concatenate([xp.stack(inputs, axis=-1), gated], axis=-1))
        action, (gate, candidate) = xp.tanh(output[:, :2]), xp.split(xp.tanh(output[:, 2:]), 2, axis=-1)
        gated = gated + 0.5 * (1 + gate) * (candidate - gated)
        return action, (gated, observations, xp.concatenate([actions[:, 2:], action], axis=-1), count + 1)

    def _after(self, now: tuple[Motion, Real, Real], actions: Array) -> tuple[Motion, Real, Real]:
        task, c = self._task, self._task.params
        impulse = (actions[:, 0] + math.copysign(1, task.parameters.phase)) * (task.max_impulse / 2)
        motion = simulate_impulse(
            c, task.world, HiddenParams(), *now, impulse, actions[:, 1] * task.max_offset, None
        ).motion
        return motion, *rotate(now[1], now[2], math.cos(c.step_angle), math.sin(c.step_angle))

    def _difference(self, motion: Motion, other: Motion, cos: Real, sin: Real) -> tuple[Real, ...]:
        scales = self._task.error_scales.tolist()
        hx, hy, vx, vy, spin = ((mine - its) / scale for mine, its, scale in zip(motion, other, scales, strict=True))
        return *rotate(hx, hy, cos, -sin), *rotate(vx, vy, cos, -sin), spin

    def _error(self, motion: Motion, cos: Real, sin: Real) -> tuple[Real, ...]:
        task, xp = self._task, array_namespace(cos)
        spin = xp.asarray(task.orbit_table[:, 2])[task.orbit.nearest(xp.arctan2(sin, cos))]
        target = Motion(*constraint_motion(cos, sin, spin, task.params.constraint), spin)
        return *(_ERROR_GAIN * part for part in self._difference(motion, target, cos, sin)), cos, sin
