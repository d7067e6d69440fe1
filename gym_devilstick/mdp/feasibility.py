"""Whether a task's arguments allow an orbit and starts within its limits, and if not, what to change."""

from __future__ import annotations

import math

import numpy as np

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import MIN_SPIN, REACH, WorldParams
from gym_devilstick.mdp.reset import ORBIT_START_NOISE, REST_SPIN, REST_START_NOISE
from gym_devilstick.model import Orbit, slowest_orbit
from gym_devilstick.model.orbits import find_orbit
from gym_devilstick.utils.validation import check_number


def _default_limits(orbit: Orbit) -> tuple[float, float]:
    p = orbit.parameters
    return (
        5 * p.mass * p.radius * float(orbit.states[:, 5].max()) * math.sin(p.step_angle / 2),
        min(1.2 * p.inertia / (p.mass * p.radius), p.length / 2),
    )


def _objection(orbit: Orbit, max_impulse: float, max_offset: float) -> str | None:
    """Say why the task cannot follow `orbit` within these limits, if it cannot."""
    pushes = orbit.impulses * math.copysign(1, orbit.parameters.phase)
    if pushes.min() <= 0:
        return "near the top it needs an impulse of the opposite sign"
    if pushes.max() > max_impulse:
        return f"it needs an impulse of {pushes.max():.4g} N·s, and max_impulse is {max_impulse:.4g}"
    if (offset := np.abs(orbit.offsets).max()) > max_offset:
        return f"it needs an offset of {offset:.4g} m, and max_offset is {max_offset:.4g}"
    if orbit.states[:, 5].min() <= MIN_SPIN * orbit.states[:, 5].max():
        return "its slowest point counts as a stall"
    return None


def _feasible(orbit: Orbit) -> bool:
    return _objection(orbit, *_default_limits(orbit)) is None


def orbit_and_limits(settings: TaskArguments) -> tuple[Orbit, float, float]:
    parameters = settings.parameters()
    orbit = find_orbit(parameters, settings.target_speed)
    problem: str | None = "the stick is too slow to get over the top, so no periodic orbit exists"
    if orbit is not None:
        max_impulse, max_offset = _default_limits(orbit)
        if settings.max_impulse is not None:
            max_impulse = check_number("max_impulse", settings.max_impulse, 1e-30, 1e6 * max_impulse)
        if settings.max_offset is not None:
            name = "max_offset (at most half the length)"
            max_offset = check_number(name, settings.max_offset, 1e-30, parameters.length / 2)
        problem = _objection(orbit, max_impulse, max_offset)
        if problem is None:
            return orbit, max_impulse, max_offset
    if orbit is not None and _feasible(orbit):
        remedy = "Raise that limit, or leave it out."
    else:
        slowest = float(slowest_orbit(parameters, accept=_feasible).states[0, 5])
        remedy = f"Raise target_speed to {1.001 * slowest:.4g} or more."
        if (settings.max_impulse, settings.max_offset) != (None, None):
            remedy += " That speed is for the default max_impulse and max_offset."
    raise ValueError(f"No usable orbit has target_speed={settings.target_speed:g}: {problem}. {remedy}")


def check_start_spread(world: WorldParams, orbit: Orbit) -> None:
    def widest(noise: tuple[float, float, float], slowest: float) -> float:
        return min((REACH - 1) / (math.sqrt(2) * noise[0]), (slowest - MIN_SPIN) / noise[2])

    spins = orbit.states[:, 5]
    spread, rest = np.broadcast_arrays(world.start_spread, world.rest_start_probability)
    most = np.minimum(
        np.where(rest < 1, widest(ORBIT_START_NOISE, spins.min() / spins.max()), np.inf),
        np.where(rest > 0, widest(REST_START_NOISE, REST_SPIN), np.inf),
    )
    if (wide := spread > most).any():
        raise ValueError(
            f"start_spread={spread[wide][0]:g} would start some episodes stalled or out of reach. "
            f"Lower it to {math.floor(100 * most[wide][0]) / 100:g} or less."
        )
