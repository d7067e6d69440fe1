"""A task's target, its limits and the parameters of its step. Where they conflict, the error says what to change."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.noise import NORMAL_BOUND
from gym_devilstick.mdp.params import MAX_DISTANCE, MAX_SPIN, MIN_SPIN, TaskParams, WorldParams
from gym_devilstick.mdp.patterns import Patterns, cache_by_value, orbit_of_pattern, orbits_of_patterns, pattern_names
from gym_devilstick.mdp.step import ORBIT_START_NOISE, REST_SPIN, REST_START_NOISE
from gym_devilstick.mdp.target import Target, row_at
from gym_devilstick.model import Parameters
from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.orbits import find_orbit
from gym_devilstick.model.parameters import POSITION
from gym_devilstick.model.patterns import ANGLE_TOLERANCE, LIMIT_FACTOR, MAX_TURN, pattern_limits
from gym_devilstick.utils.validation import Array, check_number, round_down

_LEAST_USEFUL_SPREAD = 0.5
"""A pattern that allows no `start_spread` of this size leaves a policy no room for its errors."""


class Limits(NamedTuple):
    """The range of a task's actions and states, in SI units."""

    max_impulse: float
    max_offset: float
    radius: float  # R
    peak_spin: float  # ω̂


def make_target(arguments: TaskArguments) -> Target:
    stick = arguments.parameters()
    if arguments.patterns is not None:
        return _target_of_routine(stick, arguments.patterns, arguments.shows_target)
    if arguments.pattern is not None:
        return Target([orbit_of_pattern(stick, arguments.pattern)])
    orbit = find_orbit(stick, arguments.target_speed)
    if orbit is None or np.min(stick.phase * orbit.impulses) <= 0:
        raise ValueError(
            f"At {arguments.target_speed:g} rad/s, hits from one side cannot carry the stick over the top. "
            "Raise target_speed."
        )
    return Target([orbit])


@cache_by_value
def _target_of_routine(stick: Parameters, patterns: Patterns, shows_target: bool) -> Target:
    target = Target(orbits_of_patterns(stick, patterns), pattern_names(patterns), shows_target)
    if not len(target.common_rows):
        raise ValueError("The patterns need an angle in common, at which the command can change. Give each such a hit.")
    return target


def find_limits(target: Target, arguments: TaskArguments) -> Limits:
    limits = _limits_for_each_orbit(target, arguments)
    if arguments.max_offset is not None or len(target.orbits) == 1:
        return limits

    # At a change of pattern, one hit may have to reverse the spin. The default limit on r must allow that.
    hits = row_at(target.table, target.common_rows)
    next_spins = np.asarray(row_at(target.table, hits.next_row).spin)
    spins = np.asarray(hits.spin)
    spin_to_undo = np.where(next_spins > 0, -spins.min(axis=1)[:, None], spins.max(axis=1)[:, None])
    offset_per_spin = (spin_to_undo > 0) * target.orbits[0].parameters.inertia / np.maximum(np.abs(hits.impulse), 1e-30)
    least = np.max(offset_per_spin * (spin_to_undo + MIN_SPIN * limits.peak_spin))
    full = float(np.max(offset_per_spin * (spin_to_undo + np.abs(next_spins))))
    enough = min(LIMIT_FACTOR * full, arguments.length / 2)
    return limits._replace(max_offset=round_down(enough, 2)) if limits.max_offset < min(least, enough) else limits


def limits_of_version_1(arguments: Mapping[str, object]) -> dict[str, float]:
    """Return the limits to add to a stored task's arguments, so that it keeps the defaults that version 1 gave it."""
    settings = TaskArguments.from_mapping(arguments)
    target = make_target(settings)
    old_limits = _limits_for_each_orbit(target, settings)
    return {} if old_limits == find_limits(target, settings) else {"max_offset": old_limits.max_offset}


def _limits_for_each_orbit(target: Target, arguments: TaskArguments) -> Limits:
    """Return the limits that the user has given, and for the others defaults that suit each orbit alone."""
    stick, hits = target.orbits[0].parameters, target.hits
    radius, peak_spin = target.scales
    if arguments.has_patterns:
        max_impulse, max_offset = pattern_limits(hits.impulse, hits.offset, stick.length)
    else:
        max_impulse = 5 * stick.mass * stick.radius * peak_spin * math.sin(stick.step_angle / 2)
        max_offset = min(1.2 * stick.inertia / (stick.mass * stick.radius), stick.length / 2)
    patterns: Sequence[object] = arguments.patterns or [arguments.pattern]
    if arguments.shows_target or any(isinstance(each, dict) and "flight_times" in each for each in patterns):
        max_offset = stick.length / 2  # a fitted pattern's own offsets may be far less than a correction needs

    if arguments.max_impulse_per_mass is not None:
        max_impulse = arguments.max_impulse_per_mass * stick.mass
    if arguments.max_impulse is not None:
        max_impulse = check_number("max_impulse", arguments.max_impulse, 1e-30, 1e6 * max_impulse)
    if arguments.max_offset is not None:
        max_offset = check_number("max_offset (at most half the length)", arguments.max_offset, 1e-30, stick.length / 2)
    elif arguments.has_patterns and max_offset < 1e-9 * stick.length:
        raise ValueError("This pattern always hits the stick's centre, so r has no default limit. Give max_offset.")

    for name, needs, limit in (("impulse", hits.impulse, max_impulse), ("offset", hits.offset, max_offset)):
        if np.abs(needs).max() > limit:
            raise ValueError(
                f"The orbit needs an {name} of {np.abs(needs).max():.4g}, and max_{name} is {limit:.4g}. "
                f"Raise that limit, or {'change the pattern' if arguments.has_patterns else 'target_speed'}."
            )
    return Limits(max_impulse, max_offset, arguments.length_scale or radius, arguments.spin_scale or peak_spin)


class StartLimits(NamedTuple):
    """The largest `start_spread` with which no episode begins in a failure, for each kind of start."""

    near_orbit: float
    at_rest: float


def check_start_spread(world: WorldParams, limits: StartLimits) -> None:
    # In a vector env, each env may have its own values. A limit applies only if that kind of start can occur.
    near_orbit = np.where(world.rest_start_probability < 1, limits.near_orbit, np.inf)
    at_rest = np.where(world.rest_start_probability > 0, limits.at_rest, np.inf)
    limit = np.minimum(near_orbit, at_rest)
    if np.any(world.start_spread > limit):
        most = math.floor(100 * limit.min()) / 100
        raise ValueError(f"start_spread would start some episodes stalled or out of reach. Lower it to {most:g}.")


def _room(noise_widths: tuple[float, float, float], distance: Real, spin: Real) -> Array:
    """Return the `start_spread` at which a start is out of reach, stalled and overspun. The units are R and ω̂."""
    position_width, _, spin_width = noise_widths
    displacement = math.sqrt(2) * position_width  # when the noise is largest in both hx and hy
    return np.array(
        [(MAX_DISTANCE - distance) / displacement, (spin - MIN_SPIN) / spin_width, (MAX_SPIN - spin) / spin_width]
    )


def check_hits(target: Target, limits: Limits, arguments: TaskArguments) -> StartLimits:
    """Refuse an orbit on which, or next to which, an episode would end."""
    hits = target.hits
    times = np.asarray(hits.flight_time)
    if times.min() < arguments.min_flight_time:
        problem = f"a flight of {times.min():.3g} s begins. Make it longer, or lower min_flight_time below that."
        raise _error_at_hit(target, times.argmin(), problem)
    turns = np.abs(hits.turn)
    if arguments.shows_target and turns.max() > MAX_TURN:
        problem = "a flight of more than five turns begins, which no goal can show. Turn the stick less."
        raise _error_at_hit(target, turns.argmax(), problem)

    distances, spins = np.hypot(hits.hx, hits.hy), np.abs(hits.spin)
    room = _room(ORBIT_START_NOISE, distances / limits.radius, spins / limits.peak_spin)
    spread = arguments.start_spread if arguments.rest_start_probability < 1 else 0.0
    # With this much room, any fault is only in `start_spread`, and `check_start_spread` says so.
    if room.min() > 0 and room.min() >= min(spread, _LEAST_USEFUL_SPREAD):
        return StartLimits(room.min(), _room(REST_START_NOISE, distances.max() / limits.radius, REST_SPIN).min())

    cause, row = np.unravel_index(room.argmin(), room.shape)
    if cause > 0:
        remedy = "a stall. Turn it further, or lower" if cause == 1 else "being overspun. Turn it less, or raise"
        problem = f"the flight that ends there spins at {spins[row]:.3g} rad/s, too close to {remedy} spin_scale."
        raise _error_at_hit(target, row, problem)
    points = target.orbits[target.command_at(row)].states[:, POSITION]
    shift = -(points.min(axis=0) + points.max(axis=0)) / 2
    remedy = "Make the pattern smaller, or raise length_scale."
    if np.linalg.norm(shift) > 0.1 * distances[row]:
        remedy = f"Centre the pattern: add ({shift[0]:.2g}, {shift[1]:.2g}) to each of its positions."
    reach = MAX_DISTANCE * limits.radius
    problem = f"the stick is {distances[row]:.3g} m from (0, 0), and out of reach at {reach:.3g} m."
    raise _error_at_hit(target, row, f"{problem} {remedy}")


def _error_at_hit(target: Target, row: np.intp, problem: str) -> ValueError:
    command = target.command_at(row)
    pattern = f" of {target.names[command]!r}" if target.names else ""
    hit = row - target.first_rows[command] + 1
    return ValueError(f"The task cannot follow its orbit: at hit {hit}{pattern}, {problem}")


def make_params(arguments: TaskArguments, target: Target, limits: Limits) -> TaskParams:
    radius, peak_spin = limits.radius, limits.peak_spin

    # A bound on each component of v, for a flight that starts and ends within the task's limits.
    turns = np.abs(target.hits.turn)
    shortest_turn, longest_turn = turns.min(), turns.max()
    if arguments.shows_target:  # the spaces must then be the same for any list of patterns
        shortest_turn = max(arguments.min_flight_time * MAX_SPIN * peak_spin, ANGLE_TOLERANCE)
        longest_turn = MAX_TURN
    mean_speed = 2 * MAX_DISTANCE * radius * MAX_SPIN * peak_spin / shortest_turn
    gain_by_falling = target.orbits[0].parameters.gravity * longest_turn / (2 * MIN_SPIN * peak_spin)
    max_velocity = float(mean_speed + gain_by_falling)

    # On the circle, the stick is hit from one side and spins in one direction. In a pattern, both may change.
    low = -limits.max_impulse if arguments.has_patterns or arguments.phase < 0 else 0.0
    high = limits.max_impulse if arguments.has_patterns or arguments.phase > 0 else 0.0
    spin_high = MAX_SPIN * peak_spin + max(peak_spin, NORMAL_BOUND * arguments.spin_noise)
    lowest_forward_spin = min(0.0, MIN_SPIN * peak_spin - NORMAL_BOUND * arguments.spin_noise)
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
        spin_low=-spin_high if arguments.has_patterns else lowest_forward_spin,
        spin_high=spin_high,
        goal=(0.0,) * len(target.goal_names),
        delay=(0.0,) * arguments.observation_delay,
    )
