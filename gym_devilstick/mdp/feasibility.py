"""Whether a task's arguments allow an orbit and initial states within its limits, and if not, what to change."""

from __future__ import annotations

import math

import numpy as np

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import MAX_DISTANCE, MIN_SPIN, WorldParams
from gym_devilstick.mdp.reset import ORBIT_START_NOISE, REST_SPIN, REST_START_NOISE
from gym_devilstick.model import Orbit, slowest_orbit
from gym_devilstick.model.orbits import find_orbit
from gym_devilstick.utils.validation import check_number


def find_orbit_and_limits(arguments: TaskArguments) -> tuple[Orbit, float, float]:
    """Return the target orbit, `max_impulse` and `max_offset`, or raise an error that says what to change."""
    orbit = find_orbit(arguments.parameters(), arguments.target_speed)
    problem: str | None = "the stick is too slow to get over the top, so no periodic orbit exists"
    if orbit is not None:
        max_impulse, max_offset = _action_limits(orbit, arguments)
        problem = _why_infeasible(orbit, max_impulse, max_offset)
        if problem is None:
            return orbit, max_impulse, max_offset
    remedy = _suggest_remedy(orbit, arguments)
    raise ValueError(f"No usable orbit has target_speed={arguments.target_speed:g}: {problem}. {remedy}")


def _default_action_limits(orbit: Orbit) -> tuple[float, float]:
    stick = orbit.parameters
    peak_spin = float(orbit.states[:, 5].max())
    max_impulse = 5 * stick.mass * stick.radius * peak_spin * math.sin(stick.step_angle / 2)
    max_offset = min(1.2 * stick.inertia / (stick.mass * stick.radius), stick.length / 2)
    return max_impulse, max_offset


def _action_limits(orbit: Orbit, arguments: TaskArguments) -> tuple[float, float]:
    max_impulse, max_offset = _default_action_limits(orbit)
    if arguments.max_impulse is not None:
        max_impulse = check_number("max_impulse", arguments.max_impulse, 1e-30, 1e6 * max_impulse)
    if arguments.max_offset is not None:
        half_length = orbit.parameters.length / 2
        max_offset = check_number("max_offset (at most half the length)", arguments.max_offset, 1e-30, half_length)
    return max_impulse, max_offset


def _why_infeasible(orbit: Orbit, max_impulse: float, max_offset: float) -> str | None:
    """Say why the task cannot follow `orbit` within these limits, or return None if it can."""
    impulses = orbit.impulses * math.copysign(1, orbit.parameters.phase)
    largest_offset = np.abs(orbit.offsets).max()
    spins = orbit.states[:, 5]
    if impulses.min() <= 0:
        return "near the top it needs an impulse of the opposite sign"
    if impulses.max() > max_impulse:
        return f"it needs an impulse of {impulses.max():.4g} N·s, and max_impulse is {max_impulse:.4g}"
    if largest_offset > max_offset:
        return f"it needs an offset of {largest_offset:.4g} m, and max_offset is {max_offset:.4g}"
    if spins.min() <= MIN_SPIN * spins.max():
        return "its slowest point counts as a stall"
    return None


def _is_feasible_by_default(orbit: Orbit) -> bool:
    return _why_infeasible(orbit, *_default_action_limits(orbit)) is None


def _suggest_remedy(orbit: Orbit | None, arguments: TaskArguments) -> str:
    if orbit is not None and _is_feasible_by_default(orbit):
        return "Raise that limit, or leave it out."
    slowest = slowest_orbit(arguments.parameters(), accept=_is_feasible_by_default)
    remedy = f"Raise target_speed to {1.001 * slowest.states[0, 5]:.4g} or more."
    if arguments.max_impulse is not None or arguments.max_offset is not None:
        remedy += " That speed is for the default max_impulse and max_offset."
    return remedy


def check_start_spread(world: WorldParams, orbit: Orbit) -> None:
    """Refuse a `start_spread` with which an episode could begin in a failure."""
    spins = orbit.states[:, 5]
    limit_near_orbit = _max_start_spread(ORBIT_START_NOISE, spins.min() / spins.max())
    limit_at_rest = _max_start_spread(REST_START_NOISE, REST_SPIN)
    spread, rest_probability = np.broadcast_arrays(world.start_spread, world.rest_start_probability)
    limit = np.minimum(
        np.where(rest_probability < 1, limit_near_orbit, np.inf),
        np.where(rest_probability > 0, limit_at_rest, np.inf),
    )
    too_wide = spread > limit
    if too_wide.any():
        raise ValueError(
            f"start_spread={spread[too_wide][0]:g} would start some episodes stalled or out of reach. "
            f"Lower it to {math.floor(100 * limit[too_wide][0]) / 100:g} or less."
        )


def _max_start_spread(noise_widths: tuple[float, float, float], lowest_spin: float) -> float:
    position_width, _, spin_width = noise_widths
    within_reach = (MAX_DISTANCE - 1) / (math.sqrt(2) * position_width)
    not_stalled = (lowest_spin - MIN_SPIN) / spin_width
    return min(within_reach, not_stalled)
