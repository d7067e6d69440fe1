"""A running least-squares estimate of the true mass and inertia, from observations and commands alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_devilstick.baselines.policy import Actions
from gym_devilstick.baselines.prediction_model import ModelParams
from gym_devilstick.envs.task import Task, inputs_of_action
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.array_ops import Index
from gym_devilstick.model.dynamics import apply_impulse, free_flight, stack, unstack
from gym_devilstick.utils.validation import Array

MEMORY_WIDTH = 13

_PRIOR_JUMP = 0.1
"""The prior: the nominal stick counts as one observed jump of this size, in units of Rω̂ or ω̂."""


class _EstimatorMemory(NamedTuple):
    """The columns of the estimator's memory, which is one array with a row for each env.

    Attributes:
        states: The last state (6 columns).
        rows: Its row of the orbit's table (1 column).
        inputs: The last (I, r).
        sums: Σx² and Σxy of the regression for the velocity, and then the same for ω.
    """

    states: Array
    rows: Array
    inputs: Array
    sums: Array


def _split_memory(memory: Array) -> _EstimatorMemory:
    return _EstimatorMemory(states=memory[:, :6], rows=memory[:, 6], inputs=memory[:, 7:9], sums=memory[:, 9:])


def estimate(task: Task, states: Array, memory: Array) -> tuple[ModelParams, Array]:
    """Learn from the flight that led to `states`. Return the estimated parameters and the new regression sums.

    Each observed jump y, in velocity and in ω, is regressed on the jump x that the nominal stick would have made. At
    the start of an episode the memory holds a zero impulse, which adds nothing to the sums.
    """
    last = _split_memory(memory)
    sums = last.sums + _regression_terms(task, last, states)
    velocity_xx, velocity_xy, spin_xx, spin_xy = unstack(sums)

    # The two slopes are m₀/m and J₀/J, where m₀ and J₀ are the nominal values.
    prior_weight = _PRIOR_JUMP**2
    mass_ratio = np.clip((velocity_xy + prior_weight) / (velocity_xx + prior_weight), 0.2, 20)
    # Inertia grows with mass, and the mass is known better. So the mass ratio is the prior for the inertia ratio.
    inertia_ratio = np.clip((spin_xy + prior_weight * mass_ratio) / (spin_xx + prior_weight), 0.2, 200)
    nominal = task.parameters
    return ModelParams(nominal.mass / mass_ratio, nominal.inertia / inertia_ratio, nominal.gravity), sums


def _regression_terms(task: Task, last: _EstimatorMemory, states: Array) -> Array:
    """Return what the last impulse adds to each of the four sums."""
    params = task.params
    nominal = task.parameters
    _, _, last_theta, last_vx, last_vy, last_spin = unstack(last.states)
    impulse, offset = unstack(last.inputs)
    nominal_jump_vx, nominal_jump_vy, nominal_jump_spin = apply_impulse(
        0, 0, 0, np.cos(last_theta), np.sin(last_theta), impulse, offset, nominal.mass, nominal.inertia
    )

    # Gravity has changed vy since the impulse, so the flight is undone first.
    _, _, _, vx, vy, spin = unstack(states)
    turn = row_at(task.table, last.rows).turn
    flight_time = np.abs(turn) / np.maximum(np.sign(turn) * spin, params.min_spin)
    _, _, vy_after_impulse = free_flight(0, 0, 0, vy, -flight_time, nominal.gravity)
    jump_vx = vx - last_vx
    jump_vy = vy_after_impulse - last_vy
    jump_spin = spin - last_spin

    return stack(
        params.velocity_weight * (nominal_jump_vx**2 + nominal_jump_vy**2),
        params.velocity_weight * (nominal_jump_vx * jump_vx + nominal_jump_vy * jump_vy),
        params.spin_weight * nominal_jump_spin**2,
        params.spin_weight * nominal_jump_spin * jump_spin,
    )


def make_memory(task: Task, states: Array, rows: Index, actions: Actions, sums: Array) -> Array:
    """Return the memory for the next step, given the actions that are about to be applied."""
    return np.column_stack(_EstimatorMemory(states, rows, inputs_of_action(task, actions), sums))


def replace_last_action(task: Task, memory: Array, actions: Actions) -> Array:
    last = _split_memory(memory)
    return make_memory(task, last.states, last.rows, actions, last.sums)
