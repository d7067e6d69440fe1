"""A running least-squares estimate of the true mass and inertia, from observations and commands alone."""

from __future__ import annotations

import numpy as np

from gym_devilstick.baselines.policy import Actions
from gym_devilstick.baselines.prediction_model import ModelParams
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.model.dynamics import apply_impulse, free_flight, stack, unstack
from gym_devilstick.utils.validation import Array

MEMORY_WIDTH = 12
"""A memory row: the last state (6), the last (I, r), and Σx² and Σxy of the two regressions."""

_PRIOR = 0.1
"""The nominal stick counts as one jump of this size, in units of Rω̂ or ω̂."""


def estimate(task: TaskDefinition, states: Array, memory: Array) -> tuple[ModelParams, Array]:
    """Learn from the flight that led to `states`. Return the stick and the new sums.

    Each jump in velocity and in ω is regressed on the jump that the nominal stick would have made. A blank
    memory holds a zero impulse, which teaches nothing.
    """
    c, p = task.params, task.parameters
    _, _, theta, vx, vy, spin, impulse, offset = unstack(memory[:, :8])
    x_x, x_y, x_spin = apply_impulse(0, 0, 0, np.cos(theta), np.sin(theta), impulse, offset, p.mass, p.inertia)
    flight_time = c.step_angle / np.maximum(states[:, 5], c.min_spin)
    _, _, launch_vy = free_flight(0, 0, 0, states[:, 4], -flight_time, p.gravity)
    sums = memory[:, 8:] + stack(
        c.velocity_weight * (x_x**2 + x_y**2),
        c.velocity_weight * (x_x * (states[:, 3] - vx) + x_y * (launch_vy - vy)),
        c.spin_weight * x_spin**2,
        c.spin_weight * x_spin * (states[:, 5] - spin),
    )
    push = np.clip((sums[:, 1] + _PRIOR**2) / (sums[:, 0] + _PRIOR**2), 0.2, 20)
    # Inertia grows with mass, so the better known response to a push is the prior for that to a twist.
    twist = np.clip((sums[:, 3] + _PRIOR**2 * push) / (sums[:, 2] + _PRIOR**2), 0.2, 200)
    return ModelParams(p.mass / push, p.inertia / twist, p.gravity), sums


def make_memory(task: TaskDefinition, states: Array, actions: Actions, sums: Array) -> Array:
    return np.hstack([states, task.inputs_of(actions), sums])


def replace_last_action(task: TaskDefinition, memory: Array, actions: Actions) -> Array:
    return make_memory(task, memory[:, :6], actions, memory[:, 8:])
