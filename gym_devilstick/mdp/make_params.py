"""Computing the parameters of a step from a task's arguments, its target and its limits."""

from __future__ import annotations

import math

import numpy as np

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.limits import Limits
from gym_devilstick.mdp.noise import NORMAL_BOUND
from gym_devilstick.mdp.params import MAX_DISTANCE, MAX_SPIN, MIN_SPIN, TaskParams
from gym_devilstick.mdp.target import Target
from gym_devilstick.model.patterns import ANGLE_TOLERANCE, MAX_TURN


def velocity_limit(arguments: TaskArguments, target: Target, gravity: float) -> float:
    """Return a bound on each component of v, for a flight that starts and ends within the task's limits."""
    radius, peak_spin = arguments.length_scale or target.scales[0], arguments.spin_scale or target.scales[1]
    turns = np.abs(target.hits.turn)
    shortest_turn, longest_turn = turns.min(), turns.max()
    if arguments.shows_target:  # the spaces must then be the same for any list of patterns
        shortest_turn = max(arguments.min_flight_time * MAX_SPIN * peak_spin, ANGLE_TOLERANCE)
        longest_turn = MAX_TURN
    longest_path = 2 * MAX_DISTANCE * radius
    mean_speed = longest_path * MAX_SPIN * peak_spin / shortest_turn
    gain_by_falling = gravity * longest_turn / (2 * MIN_SPIN * peak_spin)
    return float(mean_speed + gain_by_falling)


def make_params(arguments: TaskArguments, target: Target, limits: Limits) -> TaskParams:
    radius, peak_spin = limits.radius, limits.peak_spin
    max_velocity = velocity_limit(arguments, target, target.orbits[0].parameters.gravity)
    spin_high = MAX_SPIN * peak_spin + max(peak_spin, NORMAL_BOUND * arguments.spin_noise)
    lowest_forward_spin = min(0.0, MIN_SPIN * peak_spin - NORMAL_BOUND * arguments.spin_noise)
    low, high = (sign * limits.max_impulse for sign in limits.impulse_signs)
    is_si = arguments.action_units == "si"
    return TaskParams(
        radius=radius,
        peak_spin=peak_spin,
        period=float(len(target.table)),
        min_spin=MIN_SPIN * peak_spin,
        max_spin=MAX_SPIN * peak_spin,
        min_flight_time=arguments.min_flight_time,
        max_velocity=max_velocity,
        max_distance_squared=(MAX_DISTANCE * radius) ** 2,
        success_distance_squared=arguments.success_distance**2,
        success_steps=float(len(target.table) if arguments.has_patterns else arguments.impulses_per_cycle),
        command_count=float(len(target.names)),
        hits_per_command=float(arguments.hits_per_command),
        sequence_length=float(len(arguments.sequence or ())),
        position_weight=radius**-2,
        velocity_weight=(radius * peak_spin) ** -2,
        spin_weight=peak_spin**-2,
        impulse_sign=math.copysign(1.0, arguments.phase),
        impulse_action_low=low if is_si else -1.0,
        impulse_action_high=high if is_si else 1.0,
        offset_action_limit=limits.max_offset if is_si else 1.0,
        impulse_scale=1.0 if is_si else (high - low) / 2,
        impulse_centre=0.0 if is_si else (high + low) / 2,
        offset_scale=1.0 if is_si else limits.max_offset,
        # The margins hold the Robust task's sensor noise, so that the tasks on the circle share one space.
        position_bound=MAX_DISTANCE * radius + max(radius, NORMAL_BOUND * arguments.position_noise),
        velocity_bound=max_velocity + max(radius * peak_spin, NORMAL_BOUND * arguments.velocity_noise),
        spin_low=-spin_high if limits.spin_reverses else lowest_forward_spin,
        spin_high=spin_high,
        goal=(0.0,) * len(target.goal_names),
        delay=(0.0,) * arguments.observation_delay,
    )
