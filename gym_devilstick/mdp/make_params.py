"""Computing the parameters of a step from a task's arguments, its orbits and its limits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.noise import NORMAL_BOUND
from gym_devilstick.mdp.params import MAX_DISTANCE, MAX_SPIN, MIN_SPIN, TaskParams
from gym_devilstick.mdp.routine import Routine
from gym_devilstick.mdp.target import Target
from gym_devilstick.model.patterns import ANGLE_TOLERANCE, MAX_TURN


def velocity_limit(arguments: TaskArguments, target: Target, gravity: float) -> float:
    """Return a bound on each component of v, for a flight that starts and ends within the task's limits."""
    radius, peak_spin = arguments.scales(target.orbits)
    turns = np.abs(target.hits.turn)
    shortest_turn, longest_turn = turns.min(), turns.max()
    if arguments.shows_target:  # the spaces must then be the same for any list of patterns
        shortest_turn = max(arguments.min_flight_time * MAX_SPIN * peak_spin, ANGLE_TOLERANCE)
        longest_turn = MAX_TURN
    longest_path = 2 * MAX_DISTANCE * radius
    mean_speed = longest_path * MAX_SPIN * peak_spin / shortest_turn
    gain_by_falling = gravity * longest_turn / (2 * MIN_SPIN * peak_spin)
    return float(mean_speed + gain_by_falling)


def make_params(arguments: TaskArguments, target: Target, max_impulse: float, max_offset: float) -> TaskParams:
    parameters = target.orbits[0].parameters
    row_count = len(target.table)
    radius, peak_spin = arguments.scales(target.orbits)
    max_velocity = velocity_limit(arguments, target, parameters.gravity)
    spin_high = MAX_SPIN * peak_spin + max(peak_spin, NORMAL_BOUND * arguments.spin_noise)
    if arguments.has_patterns:
        low, high = -max_impulse, max_impulse
        spin_low = -spin_high
        success_steps = row_count
    else:
        low, high = sorted((0.0, math.copysign(max_impulse, parameters.phase)))
        spin_low = min(0.0, MIN_SPIN * peak_spin - NORMAL_BOUND * arguments.spin_noise)
        success_steps = arguments.impulses_per_cycle
    return TaskParams(
        radius=radius,
        peak_spin=peak_spin,
        period=float(row_count),
        min_spin=MIN_SPIN * peak_spin,
        max_spin=MAX_SPIN * peak_spin,
        min_flight_time=arguments.min_flight_time,
        max_velocity=max_velocity,
        max_distance_squared=(MAX_DISTANCE * radius) ** 2,
        success_distance_squared=arguments.success_distance**2,
        success_steps=float(success_steps),
        command_count=0.0 if arguments.patterns is None else float(len(target.orbits)),
        goal=(0.0,) * target.goal_size,
        hits_per_command=float(arguments.hits_per_command),
        sequence_length=float(len(arguments.sequence or ())),
        position_weight=radius**-2,
        velocity_weight=(radius * peak_spin) ** -2,
        spin_weight=peak_spin**-2,
        impulse_sign=math.copysign(1.0, parameters.phase),
        **_action_params(arguments.action_units, low, high, max_offset),
        # The margins hold the Robust task's sensor noise, so that all registered tasks share one space.
        position_bound=MAX_DISTANCE * radius + max(radius, NORMAL_BOUND * arguments.position_noise),
        velocity_bound=max_velocity + max(radius * peak_spin, NORMAL_BOUND * arguments.velocity_noise),
        spin_low=spin_low,
        spin_high=spin_high,
    )


def _action_params(units: str, lowest_impulse: float, highest_impulse: float, max_offset: float) -> dict[str, float]:
    if units == "si":
        return {
            "impulse_action_low": lowest_impulse,
            "impulse_action_high": highest_impulse,
            "offset_action_limit": max_offset,
            "impulse_scale": 1.0,
            "impulse_centre": 0.0,
            "offset_scale": 1.0,
        }
    return {
        "impulse_action_low": -1.0,
        "impulse_action_high": 1.0,
        "offset_action_limit": 1.0,
        "impulse_scale": (highest_impulse - lowest_impulse) / 2,
        "impulse_centre": (highest_impulse + lowest_impulse) / 2,
        "offset_scale": max_offset,
    }


def make_routine(target: Target, sequence: Sequence[int]) -> Routine:
    tables = (sequence or [0], target.first_rows, target.common_rows)
    return Routine._make(np.reshape(table, (-1, 1)).astype(float) for table in tables)
