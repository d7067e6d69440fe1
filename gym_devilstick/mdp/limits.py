"""A task's target, its limits and the parameters of its step. Where they conflict, the error says what to change."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.noise import NORMAL_BOUND
from gym_devilstick.mdp.params import MAX_DISTANCE, MAX_SPIN, MIN_SPIN, TaskParams, WorldParams
from gym_devilstick.mdp.patterns import Patterns, cache_by_value, orbit_of_pattern, orbits_of_patterns, pattern_names
from gym_devilstick.mdp.step import ORBIT_START_NOISE, REST_SPIN, REST_START_NOISE
from gym_devilstick.mdp.target import Row, Target, row_at
from gym_devilstick.model import Orbit, Parameters, slowest_orbit
from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.orbits import find_orbit
from gym_devilstick.model.parameters import OMEGA, POSITION
from gym_devilstick.model.patterns import ANGLE_TOLERANCE, LIMIT_FACTOR, MAX_TURN, common_rows, pattern_limits
from gym_devilstick.utils.validation import Array, check_number, round_down

_LEAST_USEFUL_SPREAD = 0.5
"""A pattern that allows no `start_spread` of this size leaves a policy no room for its errors."""


class Limits(NamedTuple):
    """The range of a task's actions and states, in SI units."""

    max_impulse: float
    max_offset: float
    radius: float  # R
    peak_spin: float  # ω̂
    # On the circle, the stick is hit from one side and spins in one direction. In a pattern, both may change.
    impulse_signs: tuple[float, float] = (-1.0, 1.0)
    spin_reverses: bool = True


def find_target_and_limits(arguments: TaskArguments) -> tuple[Target, Limits]:
    if not arguments.has_patterns:
        return _circle_and_limits(arguments)
    if arguments.patterns is not None:
        target = _target_of_routine(arguments.parameters(), arguments.patterns, arguments.shows_target)
    else:
        assert arguments.pattern is not None
        target = Target([orbit_of_pattern(arguments.parameters(), arguments.pattern)])
    limits = _limits_of_patterns(target, arguments)
    if arguments.max_offset is None and len(target.orbits) > 1 and limits.max_offset < arguments.length / 2:
        limits = limits._replace(max_offset=_offset_for_changes(target, limits))
    return target, limits


def limits_of_version_1(arguments: Mapping[str, object]) -> dict[str, float]:
    """Return the limits to add to a stored task's arguments, so that it keeps the defaults that version 1 gave it."""
    settings = TaskArguments.from_mapping(arguments)
    if settings.patterns is None:
        return {}
    target, limits = find_target_and_limits(settings)
    old_limits = _limits_of_patterns(target, settings)
    return {} if old_limits == limits else {"max_offset": old_limits.max_offset}


def _choose_limits(target: Target, arguments: TaskArguments, max_impulse: float, max_offset: float) -> Limits:
    """Return the limits that the user has given, and these defaults for the others."""
    if arguments.max_impulse_per_mass is not None:
        max_impulse = arguments.max_impulse_per_mass * arguments.mass
    if arguments.max_impulse is not None:
        max_impulse = check_number("max_impulse", arguments.max_impulse, 1e-30, 1e6 * max_impulse)
    if arguments.max_offset is not None:
        half_length = arguments.length / 2
        max_offset = check_number("max_offset (at most half the length)", arguments.max_offset, 1e-30, half_length)
    radius, peak_spin = target.scales
    return Limits(max_impulse, max_offset, arguments.length_scale or radius, arguments.spin_scale or peak_spin)


def _why_beyond_limits(impulses: Real, offsets: Real, max_impulse: float, max_offset: float) -> str | None:
    if np.abs(impulses).max() > max_impulse:
        return f"it needs an impulse of {np.abs(impulses).max():.4g} N·s, and max_impulse is {max_impulse:.4g}"
    if np.abs(offsets).max() > max_offset:
        return f"it needs an offset of {np.abs(offsets).max():.4g} m, and max_offset is {max_offset:.4g}"
    return None


def _circle_and_limits(arguments: TaskArguments) -> tuple[Target, Limits]:
    orbit = find_orbit(arguments.parameters(), arguments.target_speed)
    problem: str | None = "the stick is too slow to get over the top, so no periodic orbit exists"
    if orbit is not None:
        target = Target([orbit])
        limits = _choose_limits(target, arguments, *_circle_limits(orbit))
        problem = _why_infeasible_on_circle(orbit, limits.max_impulse, limits.max_offset)
        if problem is None:
            signs = (0.0, 1.0) if arguments.phase > 0 else (-1.0, 0.0)
            return target, limits._replace(impulse_signs=signs, spin_reverses=False)

    if orbit is not None and _is_feasible_by_default(orbit):
        remedy = "Raise that limit, or leave it out."
    else:
        slowest = slowest_orbit(arguments.parameters(), accept=_is_feasible_by_default)
        speed = 1.001 * slowest.states[0, OMEGA]  # The margin keeps it feasible after rounding to four digits.
        remedy = f"Raise target_speed to {speed:.4g} or more, with the default max_impulse and max_offset."
    raise ValueError(f"No usable orbit has target_speed={arguments.target_speed:g}: {problem}. {remedy}")


def _circle_limits(orbit: Orbit) -> tuple[float, float]:
    """Return the default `max_impulse` and `max_offset`, which scale with the stick and the orbit."""
    stick = orbit.parameters
    peak_spin = float(orbit.states[:, OMEGA].max())
    max_impulse = 5 * stick.mass * stick.radius * peak_spin * math.sin(stick.step_angle / 2)
    max_offset = min(1.2 * stick.inertia / (stick.mass * stick.radius), stick.length / 2)
    return max_impulse, max_offset


def _why_infeasible_on_circle(orbit: Orbit, max_impulse: float, max_offset: float) -> str | None:
    if np.min(orbit.parameters.phase * orbit.impulses) <= 0:
        return "near the top it needs an impulse of the opposite sign"
    problem = _why_beyond_limits(orbit.impulses, orbit.offsets, max_impulse, max_offset)
    spins = orbit.states[:, OMEGA]
    if problem is None and spins.min() <= MIN_SPIN * spins.max():
        return "its slowest point counts as a stall"
    return problem


def _is_feasible_by_default(orbit: Orbit) -> bool:
    return _why_infeasible_on_circle(orbit, *_circle_limits(orbit)) is None


@cache_by_value
def _target_of_routine(stick: Parameters, patterns: Patterns, shows_target: bool) -> Target:
    orbits = orbits_of_patterns(stick, patterns)
    target = Target(orbits, pattern_names(patterns), shows_target)
    if not len(target.common_rows):
        first_without = bisect_left(range(len(orbits)), True, key=lambda last: not len(common_rows(orbits[: last + 1])))
        raise ValueError(
            "The patterns of a routine need an angle in common, at which the command can change. "
            f"{target.names[first_without]!r} shares none with all those before it. "
            "Add a hit at such an angle, or leave it out."
        )
    return target


def _limits_of_patterns(target: Target, arguments: TaskArguments) -> Limits:
    """Return the limits that suit each pattern alone."""
    hits = target.hits
    max_impulse, max_offset = pattern_limits(hits.impulse, hits.offset, arguments.length)
    patterns: Sequence[object] = arguments.patterns or [arguments.pattern]
    if arguments.shows_target or any(isinstance(each, dict) and "flight_times" in each for each in patterns):
        max_offset = arguments.length / 2  # a fitted pattern's own offsets may be far less than a correction needs
    if arguments.max_offset is None and max_offset < 1e-9 * arguments.length:
        raise ValueError("This pattern always hits the stick's centre, so r has no default limit. Give max_offset.")
    limits = _choose_limits(target, arguments, max_impulse, max_offset)
    if problem := _why_beyond_limits(hits.impulse, hits.offset, limits.max_impulse, limits.max_offset):
        raise ValueError(f"The task cannot follow a pattern: {problem}. Change that limit, or the pattern.")
    return limits


def _offset_for_changes(target: Target, limits: Limits) -> float:
    """Return a limit on r with which one hit can reverse the spin at a change of pattern, as it must."""
    stick = target.orbits[0].parameters
    least_offset = full_offset = 0.0
    for rows in target.common_rows:
        spins = row_at(target.table, rows).spin
        for hit in map(Row._make, target.table[rows].tolist()):
            next_spin = float(row_at(target.table, hit.next_row).spin)
            spin_to_undo = np.max(-np.sign(next_spin) * spins)
            if spin_to_undo > 0:
                offset_per_spin = stick.inertia / float(np.abs(hit.impulse))
                least_offset = max(least_offset, offset_per_spin * (spin_to_undo + MIN_SPIN * limits.peak_spin))
                full_offset = max(full_offset, offset_per_spin * (spin_to_undo + abs(next_spin)))
    enough = min(LIMIT_FACTOR * full_offset, stick.length / 2)
    return round_down(enough, 2) if limits.max_offset < min(least_offset, enough) else limits.max_offset


class StartLimits(NamedTuple):
    """The largest `start_spread` with which no episode begins in a failure, for each kind of start."""

    near_orbit: float
    at_rest: float


def check_start_spread(world: WorldParams, limits: StartLimits) -> None:
    # In a vector env, each env may have its own values. A limit applies only if that kind of start can occur.
    spread, rest_probability = np.broadcast_arrays(world.start_spread, world.rest_start_probability)
    limit = np.minimum(
        np.where(rest_probability < 1, limits.near_orbit, np.inf),
        np.where(rest_probability > 0, limits.at_rest, np.inf),
    )
    too_wide = spread > limit
    if too_wide.any():
        raise ValueError(
            f"start_spread={spread[too_wide][0]:g} would start some episodes stalled or out of reach. "
            f"Lower it to {math.floor(100 * limit[too_wide][0]) / 100:g} or less."
        )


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
        raise _error_at_hit(
            target,
            times.argmin(),
            f"a flight of {times.min():.3g} s begins, and min_flight_time is {arguments.min_flight_time:g} s. "
            f"Make that flight longer, or give min_flight_time={round_down(0.9 * times.min(), 2):g}.",
        )
    turns = np.abs(hits.turn)
    if arguments.shows_target and turns.max() > MAX_TURN:
        problem = "a flight of more than five turns begins, which no goal can show. Turn the stick less."
        raise _error_at_hit(target, turns.argmax(), problem)

    distances = np.hypot(hits.hx, hits.hy) / limits.radius
    room = _room(ORBIT_START_NOISE, distances, np.abs(hits.spin) / limits.peak_spin)
    spread = arguments.start_spread if arguments.rest_start_probability < 1 else 0.0
    # With more room, the fault is only in `start_spread`, and `check_start_spread` says so.
    if room.min() <= 0 or room.min() < min(spread, _LEAST_USEFUL_SPREAD):
        cause, row = np.unravel_index(room.argmin(), room.shape)
        explain = _explain_distance if cause == 0 else _explain_spin
        problem = explain(target, row, limits, spread)
        if arguments.shows_target and "_scale=" in problem:
            problem += " An agent that was trained with other scales is then refused."
        raise _error_at_hit(target, row, problem)
    return StartLimits(room.min(), _room(REST_START_NOISE, distances.max(), REST_SPIN).min())


def _error_at_hit(target: Target, row: np.intp, problem: str) -> ValueError:
    command = target.command_at(row)
    pattern = f" of {target.names[command]!r}" if target.names else ""
    hit = row - target.first_rows[command] + 1
    return ValueError(f"The task cannot follow its orbit: at hit {hit}{pattern}, {problem}")


def _explain_distance(target: Target, row: np.intp, limits: Limits, spread: float) -> str:
    points = target.orbits[target.command_at(row)].states[:, POSITION]
    distance = np.linalg.norm(points, axis=1).max()
    problem = (
        f"the stick is {distance:.3g} m from (0, 0), and it is out of reach at {MAX_DISTANCE * limits.radius:.3g} m."
    )
    shift = -(points.min(axis=0) + points.max(axis=0)) / 2
    centred_distance = np.linalg.norm(points + shift, axis=1).max()
    reach_room, _, _ = _room(ORBIT_START_NOISE, centred_distance / limits.radius, 1.0)
    if reach_room > spread:
        return f"{problem} Centre the pattern: add ({shift[0]:.2g}, {shift[1]:.2g}) to each of its positions."
    return f"{problem} Make the pattern smaller, or give length_scale={distance:.2g}."


def _explain_spin(target: Target, row: np.intp, limits: Limits, spread: float) -> str:
    spins = np.abs(target.hits.spin)
    problem = f"the flight that ends there spins at {spins[row]:.3g} rad/s"
    if spins[row] < limits.peak_spin:
        problem += f", and below {MIN_SPIN * limits.peak_spin:.3g} rad/s is a stall. Let that flight turn further"
    else:
        problem += f", and above {MAX_SPIN * limits.peak_spin:.3g} rad/s is overspun. Let that flight turn less"
    # With this ω̂, no start near the orbit is stalled.
    spin_noise = spread * ORBIT_START_NOISE[2]
    scale = round_down(min(spins.max(), 0.99 * spins.min() / (MIN_SPIN + spin_noise)), 2)
    if spins.max() / scale + spin_noise < MAX_SPIN:
        return f"{problem}, or give spin_scale={scale:g}."
    return f"{problem}, or change its time. The spins differ too much for any spin_scale."


def _velocity_limit(arguments: TaskArguments, target: Target, limits: Limits) -> float:
    """Return a bound on each component of v, for a flight that starts and ends within the task's limits."""
    radius, peak_spin = limits.radius, limits.peak_spin
    turns = np.abs(target.hits.turn)
    shortest_turn, longest_turn = turns.min(), turns.max()
    if arguments.shows_target:  # the spaces must then be the same for any list of patterns
        shortest_turn = max(arguments.min_flight_time * MAX_SPIN * peak_spin, ANGLE_TOLERANCE)
        longest_turn = MAX_TURN
    longest_path = 2 * MAX_DISTANCE * radius
    mean_speed = longest_path * MAX_SPIN * peak_spin / shortest_turn
    gain_by_falling = target.orbits[0].parameters.gravity * longest_turn / (2 * MIN_SPIN * peak_spin)
    return float(mean_speed + gain_by_falling)


def make_params(arguments: TaskArguments, target: Target, limits: Limits) -> TaskParams:
    radius, peak_spin = limits.radius, limits.peak_spin
    max_velocity = _velocity_limit(arguments, target, limits)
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
