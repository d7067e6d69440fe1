"""Where the tips of the juggler's two hand sticks are at any time.

Each tip has a waypoint at every hit, and follows a cubic Bézier curve from one to the next. A waypoint depends only on
its own hit. So a flight can be drawn as soon as it is simulated, and older flights may be forgotten.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.model.parameters import THETA, VELOCITY
from gym_devilstick.rendering.canvas import Point
from gym_devilstick.rendering.geometry import centre_of, state_after_impulse

SIDES = (-1, 1)
"""The hand on the left of the picture, and the hand on the right."""

# These lengths are fractions of the juggler's height.
_BACKSWING = 0.2
_FOLLOW_THROUGH = 0.06
_SHARED_ZONE = 0.05
"""Within this distance of the middle, the hit goes to the hand toward which the stick moves."""
_FULL_SWING_SECONDS = 0.25
"""A shorter flight has time only for a smaller swing."""


class _Waypoint(NamedTuple):
    """Where a tip is at the time of a hit, and its direction of motion. That is 0 for the hand that waits."""

    position: Point
    direction: Point = 0j


def hand_stick_tips(
    trajectory: Trajectory, time: float, height: float, gap: float, last_target: Orbit | None
) -> list[Point]:
    """Return the centre of each tip, in the order of `SIDES`.

    Args:
        trajectory: The hits.
        time: In s. After the end of the trajectory, the tips stay where they are.
        height: The juggler's height, in m.
        gap: The distance in m from the stick's axis to the centre of a tip that touches the stick.
        last_target: The target at the trajectory's last state. The hands prepare for its hit.
    """
    times = trajectory.times
    time = min(time, times[-1])
    end = int(np.searchsorted(times, time))
    arrivals = _waypoints(trajectory, end, height, gap, last_target)
    if end == 0:
        return [arrival.position for arrival in arrivals]

    departures = _waypoints(trajectory, end - 1, height, gap, last_target)
    flight_time = float(times[end] - times[end - 1])
    progress = float(time - times[end - 1]) / flight_time
    swing = height * min(1.0, flight_time / _FULL_SWING_SECONDS)
    return [_between(*waypoints, progress, swing) for waypoints in zip(departures, arrivals, strict=True)]


def _between(departure: _Waypoint, arrival: _Waypoint, progress: float, swing: float) -> Point:
    """Return a point of the curve that leaves one waypoint and reaches the next, each in its own direction."""
    follow_through = departure.position + _FOLLOW_THROUGH * swing * departure.direction
    backswing = arrival.position - _BACKSWING * swing * arrival.direction
    rest = 1 - progress
    return (
        rest**3 * departure.position
        + 3 * rest**2 * progress * follow_through
        + 3 * rest * progress**2 * backswing
        + progress**3 * arrival.position
    )


def _waypoints(
    trajectory: Trajectory, index: int, height: float, gap: float, last_target: Orbit | None
) -> list[_Waypoint]:
    """Return the waypoint of each hand at `trajectory.times[index]`."""
    is_last = index == len(trajectory.impulses)
    state = trajectory.states[index] if is_last else state_after_impulse(trajectory, index)
    centre = centre_of(state)
    waiting = [_Waypoint(height * _waiting_place(centre / height, side)) for side in SIDES]
    if is_last and trajectory.stop is not None:
        return waiting

    impulse, offset = _hit(trajectory, index, last_target)
    along_stick = cmath.rect(1, state[THETA])
    direction = 1j * along_stick * math.copysign(1, impulse)
    hitting = _Waypoint(centre + offset * along_stick - gap * direction, direction)
    vx, _ = trajectory.states[index, VELOCITY]
    is_on_the_right = centre.real + math.copysign(_SHARED_ZONE * height, vx) > 0
    return [waiting[0], hitting] if is_on_the_right else [hitting, waiting[1]]


def _hit(trajectory: Trajectory, index: int, last_target: Orbit | None) -> tuple[float, float]:
    """Return I and r of a hit. For the hit after the last state, which is not known yet, return the likely ones."""
    if index < len(trajectory.impulses):
        return float(trajectory.impulses[index]), float(trajectory.offsets[index])
    if last_target is None:
        return math.sin(trajectory.parameters.phase), 0.0  # toward the centre of the circle
    row = last_target.nearest(trajectory.states[index, THETA])
    return float(last_target.impulses[row]), float(last_target.offsets[row])


def _waiting_place(stick: Point, side: int) -> Point:
    """Return where a tip waits, in units of the height. The nearer the stick is to the middle, the nearer it waits."""
    distance = min(abs(stick.real), 0.45)
    level = min(max(stick.imag, -0.45), 0.45)
    return complex(side * (0.2 + 0.3 * distance), 0.03 + level * (0.85 - distance))
