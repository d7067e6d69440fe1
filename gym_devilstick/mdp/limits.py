"""Checks that a task's orbit and initial states lie within its limits. Each error says which argument to change."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, NoReturn

import numpy as np

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import MAX_DISTANCE, MAX_SPIN, MIN_SPIN, WorldParams
from gym_devilstick.mdp.patterns import orbit_of_pattern, orbits_of_set, pattern_names
from gym_devilstick.mdp.step import ORBIT_START_NOISE, REST_SPIN, REST_START_NOISE
from gym_devilstick.mdp.target import Row, Target, row_at
from gym_devilstick.model import Orbit, Parameters, slowest_orbit
from gym_devilstick.model.orbits import find_orbit, orbit_scales
from gym_devilstick.model.parameters import OMEGA
from gym_devilstick.model.patterns import LIMIT_FACTOR, MAX_TURN, common_rows, pattern_limits
from gym_devilstick.utils.validation import Array, check_number, round_down


def find_target_and_limits(arguments: TaskArguments) -> tuple[Target, float, float]:
    """Return the target, `max_impulse` and `max_offset`, or raise an error that says what to change."""
    if arguments.has_patterns:
        target = _target_of_patterns(arguments)
        max_impulse, max_offset = _limits_of_patterns(target.orbits, arguments)
    else:
        orbit, max_impulse, max_offset = _circle_and_limits(arguments)
        target = Target([orbit])
    _check_no_hit_fails(target, arguments)
    if arguments.patterns is not None and arguments.max_offset is None and max_offset < arguments.length / 2:
        max_offset = _offset_for_changes(target, arguments, max_offset)
    return target, max_impulse, max_offset


def limits_of_version_1(arguments: Mapping[str, object]) -> dict[str, float]:
    """Return the limits to add to a stored task's arguments, so that it keeps the defaults that version 1 gave it."""
    settings = TaskArguments.from_mapping(arguments)
    if settings.patterns is None:
        return {}
    target, _, max_offset = find_target_and_limits(settings)
    _, old_max_offset = _limits_of_patterns(target.orbits, settings)
    return {} if max_offset == old_max_offset else {"max_offset": old_max_offset}


def _circle_and_limits(arguments: TaskArguments) -> tuple[Orbit, float, float]:
    orbit = find_orbit(arguments.parameters(), arguments.target_speed)
    if orbit is None:
        raise _infeasible_orbit_error(
            "the stick is too slow to get over the top, so no periodic orbit exists", orbit, arguments
        )
    max_impulse, max_offset = _action_limits(_default_action_limits(orbit), arguments)
    problem = _why_infeasible_on_circle(orbit, max_impulse, max_offset)
    if problem is not None:
        raise _infeasible_orbit_error(problem, orbit, arguments)
    return orbit, max_impulse, max_offset


def _target_of_patterns(arguments: TaskArguments) -> Target:
    stick = arguments.parameters()
    if arguments.patterns is None:
        assert arguments.pattern is not None
        return Target([orbit_of_pattern(stick, arguments.pattern)])
    if isinstance(arguments.patterns, str):
        return _target_of_set(stick, arguments.patterns)

    names = pattern_names(arguments.patterns)
    orbits = []
    for name, pattern in zip(names, arguments.patterns, strict=True):
        try:
            orbits.append(orbit_of_pattern(stick, pattern))
        except ValueError as error:
            raise ValueError(f"{name!r} in patterns: {error}") from error
    target = Target(orbits, arguments.goal)
    if not len(target.common_rows):
        first_without = bisect_left(range(len(orbits)), True, key=lambda last: not len(common_rows(orbits[: last + 1])))
        raise ValueError(
            "The patterns of a routine need an angle in common, at which the command can change. "
            f"{names[first_without]!r} shares none with all those before it. "
            "Add a hit at such an angle, or leave it out."
        )
    return target


@lru_cache(maxsize=8)
def _target_of_set(stick: Parameters, name: str) -> Target:
    """An evaluation may make a thousand envs, and they should not each work out a thousand orbits."""
    return Target(orbits_of_set(stick, name), "target")


def _limits_of_patterns(orbits: Sequence[Orbit], arguments: TaskArguments) -> tuple[float, float]:
    default_impulse, default_offset = pattern_limits(*orbits)
    patterns: Sequence[object] = [arguments.pattern] if arguments.patterns is None else arguments.patterns
    if arguments.shows_target or any(isinstance(each, dict) and "flight_times" in each for each in patterns):
        default_offset = arguments.length / 2  # a fitted pattern's own offsets may be far less than a correction needs
    max_impulse, max_offset = _action_limits((default_impulse, default_offset), arguments)
    if arguments.max_offset is None and max_offset < 1e-9 * arguments.length:
        raise ValueError("This pattern always hits the stick's centre, so r has no default limit. Give max_offset.")
    problem = _why_beyond_limits(orbits, max_impulse, max_offset)
    if problem is not None:
        raise ValueError(f"The task cannot follow a pattern: {problem}. Change that limit, or the pattern.")
    return max_impulse, max_offset


def _check_no_hit_fails(target: Target, arguments: TaskArguments) -> None:
    """Refuse orbits on which an episode would end."""
    radius, peak_spin = arguments.scales(target.orbits)
    hits = target.hits
    spins = np.abs(np.asarray(hits.spin))
    distances = np.hypot(hits.hx, hits.hy)
    times = np.asarray(hits.flight_time)
    turns = np.abs(np.asarray(hits.turn))

    def refuse(row: np.intp, problem: str) -> NoReturn:
        command = int(np.searchsorted(target.first_rows, row, side="right")) - 1
        hit = f"hit {row - target.first_rows[command] + 1}"
        if arguments.patterns is not None:
            hit += f" of {pattern_names(arguments.patterns)[command]!r}"
        if arguments.shows_target and "_scale=" in problem:
            problem += " An agent that was trained with other scales is then refused."
        raise ValueError(f"The task cannot follow its orbit: at {hit}, {problem}")

    if spins.min() <= MIN_SPIN * peak_spin:
        advice = _spin_scale_advice(spins, arguments.start_spread)
        refuse(spins.argmin(), f"the stick spins at only {spins.min():.3g} rad/s, which counts as a stall. {advice}")
    if spins.max() >= MAX_SPIN * peak_spin:
        advice = _spin_scale_advice(spins, arguments.start_spread)
        refuse(spins.argmax(), f"the stick spins at {spins.max():.3g} rad/s, which counts as overspun. {advice}")
    if distances.max() >= MAX_DISTANCE * radius:
        advice = f"Centre the pattern on (0, 0), or give length_scale={distances.max():.2g}."
        refuse(distances.argmax(), f"the stick is {distances.max():.3g} m from the origin, and out of reach. {advice}")
    if times.min() < arguments.min_flight_time:
        advice = f"Make that flight longer, or give min_flight_time={round_down(0.9 * times.min(), 2):g}."
        problem = f"a flight of {times.min():.3g} s begins, and min_flight_time is {arguments.min_flight_time:g} s."
        refuse(times.argmin(), f"{problem} {advice}")
    if arguments.shows_target and turns.max() > MAX_TURN:
        refuse(turns.argmax(), "a flight of more than five turns begins, which no goal can show. Turn the stick less.")


def _spin_scale_advice(spins: Array, start_spread: float) -> str:
    """Advise a ω̂ with which no start near the orbit is stalled or overspun."""
    _, _, spin_width = ORBIT_START_NOISE
    spread = start_spread * spin_width
    scale = round_down(min(spins.max(), 0.99 * spins.min() / (MIN_SPIN + spread)), 2)
    if spins.max() / scale + spread < MAX_SPIN:
        return f"Give spin_scale={scale:g}, or change the pattern."
    return "Its spins differ too much for any spin_scale. Give the pattern another speed, or other flight times."


def _offset_for_changes(target: Target, arguments: TaskArguments, max_offset: float) -> float:
    """The default limit on r suits each pattern alone. But a change of direction must be made in a single hit."""
    _, peak_spin = arguments.scales(target.orbits)
    stick = target.orbits[0].parameters
    least_offset = full_offset = 0.0
    for rows in target.common_rows:
        spins = row_at(target.table, rows).spin
        for hit in map(Row._make, target.table[rows].tolist()):
            next_spin = float(row_at(target.table, hit.next_row).spin)
            spin_to_undo = np.max(-np.sign(next_spin) * spins)
            if spin_to_undo > 0:
                offset_per_spin = stick.inertia / float(np.abs(hit.impulse))
                least_offset = max(least_offset, offset_per_spin * (spin_to_undo + MIN_SPIN * peak_spin))
                full_offset = max(full_offset, offset_per_spin * (spin_to_undo + abs(next_spin)))
    enough = min(LIMIT_FACTOR * full_offset, stick.length / 2)
    return round_down(enough, 2) if max_offset < min(least_offset, enough) else max_offset


def _infeasible_orbit_error(problem: str, orbit: Orbit | None, arguments: TaskArguments) -> ValueError:
    remedy = _suggest_remedy(orbit, arguments)
    return ValueError(f"No usable orbit has target_speed={arguments.target_speed:g}: {problem}. {remedy}")


def _default_action_limits(orbit: Orbit) -> tuple[float, float]:
    """Return the default `max_impulse` and `max_offset`, which scale with the stick and the orbit."""
    stick = orbit.parameters
    peak_spin = float(orbit.states[:, OMEGA].max())
    max_impulse = 5 * stick.mass * stick.radius * peak_spin * math.sin(stick.step_angle / 2)
    max_offset = min(1.2 * stick.inertia / (stick.mass * stick.radius), stick.length / 2)
    return max_impulse, max_offset


def _action_limits(defaults: tuple[float, float], arguments: TaskArguments) -> tuple[float, float]:
    """Return `max_impulse` and `max_offset`: the checked arguments if they are given, or else the defaults."""
    max_impulse, max_offset = defaults
    if arguments.max_impulse_per_mass is not None:
        max_impulse = arguments.max_impulse_per_mass * arguments.mass
    if arguments.max_impulse is not None:
        max_impulse = check_number("max_impulse", arguments.max_impulse, 1e-30, 1e6 * max_impulse)
    if arguments.max_offset is not None:
        half_length = arguments.length / 2
        max_offset = check_number("max_offset (at most half the length)", arguments.max_offset, 1e-30, half_length)
    return max_impulse, max_offset


def _why_infeasible_on_circle(orbit: Orbit, max_impulse: float, max_offset: float) -> str | None:
    if np.min(orbit.parameters.phase * orbit.impulses) <= 0:
        return "near the top it needs an impulse of the opposite sign"
    problem = _why_beyond_limits([orbit], max_impulse, max_offset)
    spins = orbit.states[:, OMEGA]
    if problem is None and spins.min() <= MIN_SPIN * spins.max():
        return "its slowest point counts as a stall"
    return problem


def _why_beyond_limits(orbits: Sequence[Orbit], max_impulse: float, max_offset: float) -> str | None:
    """Say why the task cannot follow the orbits within these limits, or return None if it can."""
    largest_impulse = max(np.abs(orbit.impulses).max() for orbit in orbits)
    largest_offset = max(np.abs(orbit.offsets).max() for orbit in orbits)
    if largest_impulse > max_impulse:
        return f"it needs an impulse of {largest_impulse:.4g} N·s, and max_impulse is {max_impulse:.4g}"
    if largest_offset > max_offset:
        return f"it needs an offset of {largest_offset:.4g} m, and max_offset is {max_offset:.4g}"
    return None


def _is_feasible_by_default(orbit: Orbit) -> bool:
    max_impulse, max_offset = _default_action_limits(orbit)
    return _why_infeasible_on_circle(orbit, max_impulse, max_offset) is None


def _suggest_remedy(orbit: Orbit | None, arguments: TaskArguments) -> str:
    if orbit is not None and _is_feasible_by_default(orbit):
        return "Raise that limit, or leave it out."
    slowest = slowest_orbit(arguments.parameters(), accept=_is_feasible_by_default)
    speed = 1.001 * slowest.states[0, OMEGA]  # The margin keeps it feasible after rounding to four digits.
    remedy = f"Raise target_speed to {speed:.4g} or more."
    if arguments.max_impulse is not None or arguments.max_offset is not None:
        remedy += " That speed is for the default max_impulse and max_offset."
    return remedy


class StartLimits(NamedTuple):
    """The largest `start_spread` with which no episode begins in a failure, for each kind of start."""

    near_orbit: float
    at_rest: float


def find_start_limits(orbits: Sequence[Orbit], arguments: TaskArguments) -> StartLimits:
    radius, peak_spin = arguments.scales(orbits)
    states = np.vstack([orbit.states for orbit in orbits])
    spins = np.abs(states[:, OMEGA]) / peak_spin
    farthest = orbit_scales(*orbits)[0] / radius
    return StartLimits(
        near_orbit=_max_start_spread(ORBIT_START_NOISE, farthest, spins.min(), spins.max()),
        at_rest=_max_start_spread(REST_START_NOISE, farthest, REST_SPIN, REST_SPIN),
    )


def check_start_spread(world: WorldParams, limits: StartLimits) -> None:
    """Refuse a `start_spread` with which an episode could begin in a failure."""
    # In a vector env, each env may have its own values. A limit applies only if that kind of start can occur.
    spread, rest_probability = np.broadcast_arrays(world.start_spread, world.rest_start_probability)
    may_start_near_orbit = rest_probability < 1
    may_start_at_rest = rest_probability > 0
    limit = np.minimum(
        np.where(may_start_near_orbit, limits.near_orbit, np.inf),
        np.where(may_start_at_rest, limits.at_rest, np.inf),
    )
    too_wide = spread > limit
    if too_wide.any():
        refused_spread = spread[too_wide][0]
        rounded_limit = math.floor(100 * limit[too_wide][0]) / 100
        raise ValueError(
            f"start_spread={refused_spread:g} would start some episodes stalled or out of reach. "
            f"Lower it to {rounded_limit:g} or less."
        )


def _max_start_spread(
    noise_widths: tuple[float, float, float], farthest: float, lowest_spin: float, highest_spin: float
) -> float:
    """Return the largest spread with which no start is a failure. Lengths are in R, and spins in ω̂."""
    position_width, _, spin_width = noise_widths
    largest_displacement = math.sqrt(2) * position_width  # when the noise is largest in both hx and hy
    limit_for_reach = (MAX_DISTANCE - farthest) / largest_displacement
    limit_for_stall = (lowest_spin - MIN_SPIN) / spin_width
    limit_for_overspin = (MAX_SPIN - highest_spin) / spin_width
    return float(min(limit_for_reach, limit_for_stall, limit_for_overspin))
